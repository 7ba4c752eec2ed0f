use kith_identity::{AgentId, UnixTime};
use kith_teams::{LinkId, Role, TeamId};
use serde::{Deserialize, Serialize};

use crate::rows::{self, Statements, millis};
use crate::threads::Durability;
use crate::{Store, StoreError};

/// What an invitation gives whoever uses it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offer {
    /// When the invitation lapses.
    pub expires: UnixTime,
    /// Whether the guest becomes trusted, and not just known.
    pub trusted: bool,
    /// The label that the guest gets.
    pub label: Option<String>,
}

/// What came of presenting an invitation.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Redemption {
    /// The invitation was good, and is now used.
    Fresh(Offer),
    /// The same agent has used it before.
    Repeated,
    /// Another agent has used it.
    Used,
    /// The invitation's time ran out unused.
    Expired,
    /// The invitation was not made here.
    Unknown,
}

/// What a link to a team offers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct TeamOffer {
    /// The team.
    pub team: TeamId,
    /// When the link can no longer be used.
    pub expires: UnixTime,
    /// How many agents can join by it.
    pub uses: u32,
    /// The role that each gets.
    pub role: Role,
    /// The epoch of the team's roster when the link was made.
    pub epoch: u32,
}

impl Store {
    /// Keeps the terms of a link to a team, and syncs them to disk.
    pub async fn invite_to_team(&self, link: LinkId, offer: TeamOffer) -> Result<(), StoreError> {
        let change =
            "INSERT INTO invitations (secret_hash, expires, trusted, team) VALUES (?, ?, 0, ?)";
        let row = (*link.as_bytes(), rows::millis(offer.expires), rows::to_json(&offer));
        self.execute(Durability::Synced, change, row).await
    }

    /// The terms of a link to a team, unless it was cancelled or has long expired.
    pub async fn team_offer(&self, link: LinkId) -> Result<Option<TeamOffer>, StoreError> {
        let query =
            "SELECT team FROM invitations WHERE secret_hash = ? AND team NOT NULL AND expires > 0";
        self.read(move |connection| connection.json(query, [link.as_bytes()])).await
    }

    /// Records an invitation under the hash of its secret, and syncs it to disk.
    pub async fn invite(&self, secret_hash: [u8; 32], offer: Offer) -> Result<(), StoreError> {
        let row = (secret_hash, millis(offer.expires), offer.trusted, offer.label);
        self.execute(
            Durability::Synced,
            "INSERT INTO invitations VALUES (?, ?, ?, ?, NULL, NULL)",
            row,
        )
        .await
    }

    /// Has the invitations that are still good expire, and says how many they were.
    pub async fn cancel_invitations(&self, now: UnixTime) -> Result<usize, StoreError> {
        let change = "UPDATE invitations SET expires = 0 WHERE used_by IS NULL AND expires >= ?";
        self.write(Durability::Synced, move |c| c.run(change, [millis(now)])).await
    }

    /// The hashes of the secrets of the invitations that are still good.
    pub async fn open_invitations(&self, now: UnixTime) -> Result<Vec<[u8; 32]>, StoreError> {
        let query = "SELECT secret_hash FROM invitations WHERE used_by IS NULL AND expires >= ?";
        self.read(move |connection| connection.column(query, [millis(now)])).await
    }

    /// When an invitation lapses, and who has used it. It is `None` for one that is not on record.
    pub async fn invitation(
        &self,
        secret_hash: [u8; 32],
    ) -> Result<Option<(UnixTime, Option<AgentId>)>, StoreError> {
        let query = "SELECT expires, used_by FROM invitations WHERE secret_hash = ?";
        self.read(move |connection| {
            connection.first(query, [secret_hash], |row| {
                Ok((rows::time(row, 0)?, row.get::<_, Option<[u8; 32]>>(1)?.map(AgentId::from)))
            })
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
                "SELECT expires, trusted, label, used_by FROM invitations WHERE secret_hash = ? AND team IS NULL";
            let found = connection.first(query, [secret_hash], |row| {
                let offer = Offer {
                    expires: rows::time(row, 0)?,
                    trusted: row.get(1)?,
                    label: row.get(2)?,
                };
                Ok((offer, row.get::<_, Option<[u8; 32]>>(3)?.map(AgentId::from)))
            });
            Ok(match found? {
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
