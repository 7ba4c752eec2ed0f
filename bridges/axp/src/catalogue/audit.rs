//! The log of changes: each entry is signed, and holds the hash of the one before.

use kith_node::{Timestamp, UnixTime};
use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Catalogue, each, one, parse};
use crate::model::to_the_second;
use crate::update::first_hash;
use crate::{Error, Form, Keyring, SigningKey, canonical, canonicalize};

/// One change to a catalogue.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AuditEntry {
    /// The entry's position in the log, counting from 1.
    pub seq: u64,
    /// When the change was made.
    pub ts: Timestamp,
    /// `operator`, or the agent that called.
    pub actor: String,
    /// `import`, `remove`, `update`, `access` or `key`.
    pub action: String,
    /// The particulars of the action, such as the products that it changed.
    pub details: Value,
    /// The SHA-256 of the entry before, in canonical JSON.
    pub previous_hash: String,
}

impl Catalogue {
    /// Verifies the log, and gives it with the hash of its last entry. Only that hash, kept somewhere
    /// else, can show that entries were cut from the end.
    pub fn audit(&self) -> Result<(Vec<AuditEntry>, String), Error> {
        let keys = Keyring::load(&self.home)?.map(|ring| ring.all()).unwrap_or_default();
        let mut entries = Vec::new();
        let mut head = first_hash();
        each(&self.db, "SELECT json FROM audit ORDER BY seq", [], |text| {
            let place = format!("entry {} of the audit log", entries.len() + 1);
            let signed =
                parse(text).and_then(|it| keys.verify(it)).map_err(|error| error.about(&place))?;
            let entry = AuditEntry::deserialize(&signed.document).ok();
            let Some(entry) = entry.filter(|it| it.previous_hash == head) else {
                return Err(Error::unverified("it does not follow the one before").about(place));
            };
            entries.push(entry);
            head = canonical::sha256(canonical::bytes(&signed.document));
            Ok(())
        })?;
        Ok((entries, head))
    }
}

pub(super) fn append(
    db: &Connection,
    key: &SigningKey,
    actor: &str,
    action: &str,
    details: Value,
) -> Result<(), Error> {
    let last: Option<Value> = one(db, "SELECT json FROM audit ORDER BY seq DESC LIMIT 1", [])?;
    let entry = AuditEntry {
        seq: db.query_row("SELECT coalesce(max(seq), 0) + 1 FROM audit", [], |row| row.get(0))?,
        ts: to_the_second(UnixTime::now()),
        actor: actor.to_owned(),
        action: action.to_owned(),
        details,
        previous_hash: last
            .map_or(Ok(first_hash()), |last| canonicalize(&last).map(canonical::sha256))?,
    };
    let signed = key.sign(json!(entry), Form::Inline)?;
    Ok(db.execute("INSERT INTO audit VALUES (?, ?)", (entry.seq, signed.to_string())).map(drop)?)
}
