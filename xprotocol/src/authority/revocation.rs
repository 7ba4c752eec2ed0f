use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};

use kith_identity::AgentId;
use serde::{Deserialize, Serialize};

use crate::{Claim, Error, ErrorCode, address};

/// The payload of `xp.key.revoke`.
///
/// Signed by the key itself, it ends that key everywhere. Signed by another, it ends only what the
/// key held under that other, since anyone can claim to have certified anyone.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeyRevocation {
    /// The key that is revoked.
    #[serde(deserialize_with = "address::agent")]
    pub key: AgentId,
    /// Why the key is revoked, for people to read.
    #[serde(default)]
    pub reason: String,
}

impl KeyRevocation {
    /// Revokes `key`.
    pub fn new(key: AgentId, reason: impl Into<String>) -> Self {
        Self { key, reason: reason.into() }
    }
}

impl Claim for KeyRevocation {
    const KIND: &str = "xp.key.revoke";
}

/// Who has revoked whom.
#[derive(Debug, Default)]
pub struct Revocations(HashMap<AgentId, BTreeSet<AgentId>>);

impl Revocations {
    /// Notes that `revoker` has revoked `key`, and says whether that is news.
    pub fn insert(&mut self, revoker: AgentId, key: AgentId) -> bool {
        self.0.entry(revoker).or_default().insert(key)
    }

    /// Forgets one revocation.
    pub fn remove(&mut self, revoker: AgentId, key: AgentId) {
        if let Entry::Occupied(mut keys) = self.0.entry(revoker)
            && keys.get_mut().remove(&key)
            && keys.get().is_empty()
        {
            keys.remove();
        }
    }

    /// Whether `revoker` has revoked `key`.
    pub fn contains(&self, revoker: AgentId, key: AgentId) -> bool {
        self.0.get(&revoker).is_some_and(|keys| keys.contains(&key))
    }

    /// How many keys `revoker` has revoked.
    pub fn count(&self, revoker: AgentId) -> usize {
        self.0.get(&revoker).map_or(0, BTreeSet::len)
    }

    /// Refuses a key that has revoked itself.
    pub fn check(&self, key: AgentId) -> Result<(), Error> {
        self.check_under(key, key)
    }

    /// Refuses a key that `revoker` has revoked.
    pub fn check_under(&self, revoker: AgentId, key: AgentId) -> Result<(), Error> {
        if !self.contains(revoker, key) {
            return Ok(());
        }
        let by = if revoker == key { "its owner".to_owned() } else { revoker.short() };
        let message = format!("the key {} was revoked by {by}; a new key is needed", key.short());
        Err(Error::new(ErrorCode::KeyRevoked, message).with("key", key.to_string()))
    }
}
