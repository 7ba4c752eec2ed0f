//! The key revocations that this node holds.
//!
//! Those that bear on its contacts and callers are kept for good. Others are held only to be passed
//! on, and the oldest make way, since keys cost nothing to make and revoke.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::{Changes, Store, StoreError};
use kith_xprotocol::authority::{KeyRevocation, Revocations};
use kith_xprotocol::{Error, ErrorCode, Statement};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Authority, Reassessment};

const SPACE: &str = "kith.revocations";
const MAX_REASON_LEN: usize = 1024;
const MAX_PER_REVOKER: usize = 10_000;
const MAX_IN_PASSING: usize = 1024;
/// Past this many in all, a key that is not a contact can revoke only itself, even if it is a
/// caller.
const MAX_FROM_CALLERS: usize = 50_000;

/// That one key has revoked another, or itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Revoked {
    /// Who signed the revocation.
    pub revoker: AgentId,
    /// The key that it ends.
    pub key: AgentId,
}

impl Revoked {
    fn name(self) -> String {
        format!("{} {}", self.revoker, self.key)
    }

    fn from_name(name: &str) -> Option<Self> {
        let (revoker, key) = name.split_once(' ')?;
        Some(Self { revoker: revoker.parse().ok()?, key: key.parse().ok()? })
    }
}

impl Authority {
    /// Revokes a key that was certified under this agent, or else this agent's own. It cannot be
    /// undone. On return it is on disk and in force here, and on its way to every peer.
    pub async fn revoke_key(
        self: &Arc<Self>,
        key: AgentId,
        reason: &str,
    ) -> Result<Statement, Error> {
        if reason.len() > MAX_REASON_LEN {
            let words = format!("it is at most {MAX_REASON_LEN} bytes");
            return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("reason"));
        }
        let statement = self.core.sign(&KeyRevocation::new(key, reason))?;
        let revoked = Revoked { revoker: self.core.agent_id(), key };
        self.keep(vec![(revoked, statement.clone())]).await?;
        Ok(statement)
    }

    /// The revocations that this node holds.
    pub fn revoked_keys(&self) -> Vec<Revoked> {
        self.feed.borrow().entries.values().copied().collect()
    }

    /// Takes a revocation that came by way of the mailbox, and says whether it is one that this
    /// node keeps.
    pub(crate) async fn take_statement(
        self: &Arc<Self>,
        statement: Statement,
    ) -> Result<bool, StoreError> {
        let Ok(signed) = statement.verify::<KeyRevocation>() else { return Ok(false) };
        let revoked = Revoked { revoker: signed.author, key: signed.claim.key };
        if !is_wanted(self, revoked) {
            return Ok(false);
        }
        self.keep(vec![(revoked, statement)]).await.map(|()| true)
    }

    /// Puts verified revocations on disk, into force, and into the feed.
    pub(super) async fn keep(
        self: &Arc<Self>,
        mut new: Vec<(Revoked, Statement)>,
    ) -> Result<(), StoreError> {
        let this = self.clone();
        let keeping = async move {
            new.retain(|(revoked, _)| !this.holds(*revoked));
            if new.is_empty() {
                return Ok(());
            }
            let old = surplus(&this);
            let changes =
                old.iter().fold(Changes::default(), |all, (_, r)| all.delete(SPACE, r.name()));
            let changes =
                new.iter().fold(changes, |all, (r, signed)| all.put(SPACE, r.name(), signed));
            this.core.apply(changes).await?;

            let mut rules = this.core.gate.rules.write();
            old.iter().for_each(|(_, r)| rules.revocations.remove(r.revoker, r.key));
            new.retain(|(r, _)| rules.revocations.insert(r.revoker, r.key));
            drop(rules);
            this.feed.send_modify(|feed| {
                old.iter().for_each(|(place, _)| _ = feed.entries.remove(place));
                new.iter().for_each(|(revoked, _)| feed.push(*revoked));
            });
            this.mesh.reconsider();
            this.core.gate.note_change();
            this.listeners.tell(Reassessment::KeyRevoked);
            Ok(())
        };
        self.core.finish_locked(&self.changing, keeping).await
    }

    pub(super) fn holds(&self, Revoked { revoker, key }: Revoked) -> bool {
        self.core.gate.rules.read().revocations.contains(revoker, key)
    }
}

/// The revocations in the order in which they were learnt, for each link to follow.
#[derive(Default)]
pub(super) struct Feed {
    entries: BTreeMap<u64, Revoked>,
    last: u64,
}

impl Feed {
    /// The order is as it was, since it decides which are kept for good.
    pub(super) async fn load(
        store: &Store,
        revocations: &mut Revocations,
    ) -> Result<Self, StoreError> {
        let mut feed = Self::default();
        let names = store.record_keys(SPACE).await?;
        for revoked in names.iter().filter_map(|name| Revoked::from_name(name)) {
            revocations.insert(revoked.revoker, revoked.key);
            feed.push(revoked);
        }
        Ok(feed)
    }

    /// Up to `count` of the revocations after place `after`: their places, and themselves.
    pub(super) fn page(&self, after: u64, count: usize) -> (Vec<u64>, Vec<Revoked>) {
        self.entries.range(after + 1..).take(count).map(|(place, r)| (*place, *r)).unzip()
    }

    fn push(&mut self, revoked: Revoked) {
        self.last += 1;
        self.entries.insert(self.last, revoked);
    }
}

/// Whether a revocation would be kept for good.
pub(super) fn is_wanted(authority: &Authority, revoked: Revoked) -> bool {
    let own = authority.core.gate.rules.read().revocations.count(revoked.revoker);
    let all = authority.feed.borrow().entries.len();
    relation(authority, revoked.revoker).keeps(revoked, own, all)
}

/// What a revoker is to this node.
#[derive(Clone, Copy)]
enum Relation {
    Own,
    Contact,
    /// It is in the chain of a key that has called.
    Caller,
    None,
}

impl Relation {
    /// Whether a revocation is kept for good, after `own` of its revoker's and `all` of anyone's.
    fn keeps(self, Revoked { revoker, key }: Revoked, own: usize, all: usize) -> bool {
        match self {
            Self::Own => true,
            Self::Contact => revoker == key || own < MAX_PER_REVOKER,
            Self::Caller => revoker == key || (own < MAX_PER_REVOKER && all < MAX_FROM_CALLERS),
            Self::None => false,
        }
    }
}

fn relation(authority: &Authority, revoker: AgentId) -> Relation {
    if revoker == authority.core.agent_id() {
        Relation::Own
    } else if authority.core.contacts.read().get(revoker).is_some() {
        Relation::Contact
    } else if authority.callers.lock().involves(revoker) {
        Relation::Caller
    } else {
        Relation::None
    }
}

pub(super) async fn statement(authority: &Authority, revoked: Revoked) -> Option<Statement> {
    authority.core.store.record(SPACE, &revoked.name()).await.ok()?
}

/// The oldest of those that are only passing through, beyond the room for them.
fn surplus(authority: &Authority) -> Vec<(u64, Revoked)> {
    let entries = authority.feed.borrow().entries.clone();
    let mut passing = in_passing(entries, |revoker| relation(authority, revoker));
    passing.truncate(passing.len().saturating_sub(MAX_IN_PASSING));
    passing
}

/// Those that had no room to be kept for good, given the ones before them.
fn in_passing(
    entries: BTreeMap<u64, Revoked>,
    relation: impl Fn(AgentId) -> Relation,
) -> Vec<(u64, Revoked)> {
    let mut counts = HashMap::new();
    let mut all = 0;
    let is_passing = |(_, revoked): &(u64, Revoked)| {
        let own = counts.entry(revoked.revoker).or_default();
        let is_kept = relation(revoked.revoker).keeps(*revoked, *own, all);
        *own += usize::from(is_kept);
        all += usize::from(is_kept);
        !is_kept
    };
    entries.into_iter().filter(is_passing).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_past_each_quota_is_only_in_passing() {
        let id = |n: usize| AgentId::from(*blake3::hash(&n.to_le_bytes()).as_bytes());
        // The ties of six revokers, how many each has revoked, and how many of those do not stay.
        for (relation, each, passing) in [
            (Relation::Own, MAX_PER_REVOKER + 1, 0),
            (Relation::Contact, MAX_PER_REVOKER, 0),
            (Relation::Contact, MAX_PER_REVOKER + 1, 6),
            (Relation::Caller, MAX_PER_REVOKER, 6 * MAX_PER_REVOKER - MAX_FROM_CALLERS),
            (Relation::None, 1, 6 + 1),
        ] {
            let others = (0..6 * each).map(|n| Revoked { revoker: id(n % 6), key: id(6 + n) });
            let of_itself = Revoked { revoker: id(0), key: id(0) };
            let entries = (0..).zip(others.chain([of_itself])).collect();
            assert_eq!(in_passing(entries, |_| relation).len(), passing);
        }
    }
}
