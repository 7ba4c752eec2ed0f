use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::{Address, Binary};
use rusqlite::{Connection, Result};
use serde::{Deserialize, Serialize};

use crate::rows::{self, Statements, millis};
use crate::threads::Durability;
use crate::{Store, StoreError};

/// How many are remembered that are not kept.
const MAX_STRANGERS: usize = 4096;
const MAX_RELAYS: usize = 4;

/// A party that is written to through a relay.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Correspondent {
    /// The party's address.
    pub address: Address,
    /// What to seal to, if the party has said.
    pub encryption_key: Option<Binary>,
    /// The relays at which the party collects, best first.
    pub relays: Vec<Address>,
    /// Whether the party opens envelopes, and answers them with receipts.
    pub opens_envelopes: bool,
}

impl Store {
    /// Adds to what is known of a party: for good if `keep` is ever set, and otherwise until others
    /// crowd it out.
    pub async fn correspond(
        &self,
        mut new: Correspondent,
        keep: bool,
        now: UnixTime,
    ) -> Result<(), StoreError> {
        self.write(Durability::Synced, move |connection| {
            let id = new.address.id();
            if let Some(mut old) = find(connection, id)? {
                old.relays.retain(|relay| !new.relays.contains(relay));
                new.relays.extend(old.relays);
                new.encryption_key = new.encryption_key.or(old.encryption_key);
                new.opens_envelopes |= old.opens_envelopes;
            }
            new.relays.truncate(MAX_RELAYS);
            let change = "INSERT INTO correspondents VALUES (?1, ?2, ?3, ?4)
                          ON CONFLICT DO UPDATE SET kept = max(kept, ?2), seen_at = ?3, value = ?4";
            connection.run(change, (id.as_bytes(), keep, millis(now), rows::to_json(&new)))?;
            let trim = "DELETE FROM correspondents WHERE rowid IN (
                SELECT rowid FROM correspondents WHERE kept = 0 ORDER BY seen_at DESC LIMIT -1 OFFSET ?)";
            connection.run(trim, [MAX_STRANGERS]).map(drop)
        })
        .await
    }

    /// What is known of a party, by its [id](Address::id).
    pub async fn correspondent(&self, id: AgentId) -> Result<Option<Correspondent>, StoreError> {
        self.read(move |connection| find(connection, id)).await
    }
}

fn find(connection: &Connection, id: AgentId) -> Result<Option<Correspondent>> {
    connection.json("SELECT value FROM correspondents WHERE id = ?", [id.as_bytes()])
}
