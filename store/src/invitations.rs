use kith_identity::{AgentId, UnixTime};
use rusqlite::OptionalExtension;

use crate::rows::{self, millis};
use crate::threads::Durability;
use crate::{Store, StoreError};

/// What an invitation gives whoever uses it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offer {
    /// When it lapses.
    pub expires: UnixTime,
    /// Whether they become trusted, and not just known.
    pub trusted: bool,
    /// The label that they get.
    pub label: Option<String>,
}

/// What came of presenting an invitation.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Redemption {
    /// It was good, and is now used.
    Fresh(Offer),
    /// The same agent has used it before.
    Repeated,
    /// Another agent has used it.
    Used,
    /// Its time ran out unused.
    Expired,
    /// It was not made here.
    Unknown,
}

impl Store {
    /// Records an invitation under the hash of its secret, and syncs it to disk.
    pub async fn invite(&self, secret_hash: [u8; 32], offer: Offer) -> Result<(), StoreError> {
        self.write(Durability::Synced, move |connection| {
            let row = (secret_hash, millis(offer.expires), offer.trusted, offer.label);
            connection.execute("INSERT INTO invitations VALUES (?, ?, ?, ?, NULL)", row).map(drop)
        })
        .await
    }

    /// Has the invitations that are still good expire, and says how many they were.
    pub async fn cancel_invitations(&self, now: UnixTime) -> Result<usize, StoreError> {
        let change = "UPDATE invitations SET expires = 0 WHERE used_by IS NULL AND expires >= ?";
        self.write(Durability::Synced, move |connection| connection.execute(change, [millis(now)]))
            .await
    }

    /// The hashes of the secrets of the invitations that are still good.
    pub async fn open_invitations(&self, now: UnixTime) -> Result<Vec<[u8; 32]>, StoreError> {
        let query = "SELECT secret_hash FROM invitations WHERE used_by IS NULL AND expires >= ?";
        self.read(move |connection| {
            connection.prepare(query)?.query_map([millis(now)], |row| row.get(0))?.collect()
        })
        .await
    }

    /// Uses an invitation up for `guest`, if it is good, and syncs that to disk.
    pub async fn redeem(
        &self,
        secret_hash: [u8; 32],
        guest: AgentId,
        now: UnixTime,
    ) -> Result<Redemption, StoreError> {
        self.write(Durability::Synced, move |connection| {
            let query =
                "SELECT expires, trusted, label, used_by FROM invitations WHERE secret_hash = ?";
            let found = connection.query_row(query, [secret_hash], |row| {
                let offer = Offer {
                    expires: rows::time(row, 0)?,
                    trusted: row.get(1)?,
                    label: row.get(2)?,
                };
                Ok((offer, row.get::<_, Option<[u8; 32]>>(3)?.map(AgentId::from)))
            });
            Ok(match found.optional()? {
                None => Redemption::Unknown,
                Some((_, Some(user))) if user == guest => Redemption::Repeated,
                Some((_, Some(_))) => Redemption::Used,
                Some((offer, None)) if offer.expires < now => Redemption::Expired,
                Some((offer, None)) => {
                    let change = "UPDATE invitations SET used_by = ? WHERE secret_hash = ?";
                    connection.execute(change, (guest.as_bytes(), secret_hash))?;
                    Redemption::Fresh(offer)
                }
            })
        })
        .await
    }
}
