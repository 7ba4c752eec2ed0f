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
/// Past this many in all, a key that is not a contact can revoke only itself, even if it is a caller.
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
        keep(&self, vec![(Revoked { revoker: self.core.agent_id(), key }, statement.clone())])
            .await?;
        Ok(statement)
    }

    /// The revocations that this node holds.
    pub fn revoked_keys(&self) -> Vec<Revoked> {
        self.feed.borrow().entries.values().copied().collect()
    }
}

/// The revocations in the order in which they were learnt, for each link to follow.
#[derive(Default)]
pub(super) struct Feed {
    pub(super) entries: BTreeMap<u64, Revoked>,
    last: u64,
}

impl Feed {
    /// The order is as it was, since it decides which are kept for good.
    pub(super) async fn load(
        store: &Store,
        revocations: &mut Revocations,
    ) -> Result<Self, StoreError> {
        let mut feed = Self::default();
        for revoked in
            store.record_keys(SPACE).await?.iter().filter_map(|name| Revoked::from_name(name))
        {
            revocations.insert(revoked.revoker, revoked.key);
            feed.push(revoked);
        }
        Ok(feed)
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
    tie(authority, revoked.revoker).keeps(revoked, own, all)
}

/// What a revoker is to this node.
#[derive(Clone, Copy)]
enum Tie {
    Own,
    Contact,
    /// It is in the chain of a key that has called.
    Caller,
    None,
}

impl Tie {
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

fn tie(authority: &Authority, revoker: AgentId) -> Tie {
    if revoker == authority.core.agent.id() {
        Tie::Own
    } else if authority.core.contacts.read().get(revoker).is_some() {
        Tie::Contact
    } else if authority.callers.lock().involves(revoker) {
        Tie::Caller
    } else {
        Tie::None
    }
}

pub(super) async fn statement(authority: &Authority, revoked: Revoked) -> Option<Statement> {
    authority.core.store.record(SPACE, &revoked.name()).await.ok()?
}

impl Authority {
    /// Takes a revocation that came by way of the mailbox, and says whether it is one that this node keeps.
    pub(crate) async fn take_statement(
        self: &Arc<Self>,
        statement: Statement,
    ) -> Result<bool, StoreError> {
        let signed = statement.verify::<KeyRevocation>().ok();
        let revoked =
            signed.map(|signed| Revoked { revoker: signed.author, key: signed.claim.key });
        match revoked.filter(|revoked| is_wanted(self, *revoked)) {
            Some(revoked) => keep(self, vec![(revoked, statement)]).await.map(|()| true),
            None => Ok(false),
        }
    }
}

/// Puts verified revocations on disk, into force, and into the feed.
pub(super) async fn keep(
    authority: &Arc<Authority>,
    mut new: Vec<(Revoked, Statement)>,
) -> Result<(), StoreError> {
    let owned = authority.clone();
    authority
        .core
        .finish(async move {
            let authority = &owned;
            let _turn = authority.changing.lock().await;
            new.retain(|(r, _)| {
                !authority.core.gate.rules.read().revocations.contains(r.revoker, r.key)
            });
            if new.is_empty() {
                return Ok(());
            }
            let old = surplus(authority);
            let changes =
                old.iter().fold(Changes::default(), |all, (_, r)| all.delete(SPACE, r.name()));
            authority
                .core
                .apply(
                    new.iter().fold(changes, |all, (r, signed)| all.put(SPACE, r.name(), signed)),
                )
                .await?;

            let mut rules = authority.core.gate.rules.write();
            old.iter().for_each(|(_, r)| rules.revocations.remove(r.revoker, r.key));
            new.retain(|(r, _)| rules.revocations.insert(r.revoker, r.key));
            drop(rules);
            authority.feed.send_modify(|feed| {
                old.iter().for_each(|(place, _)| _ = feed.entries.remove(place));
                new.iter().for_each(|(revoked, _)| feed.push(*revoked));
            });
            authority.mesh.reconsider();
            authority.core.gate.note_change();
            authority.listeners.tell(Reassessment::KeyRevoked);
            Ok(())
        })
        .await
}

/// The oldest of those that are only passing through, beyond the room for them.
fn surplus(authority: &Authority) -> Vec<(u64, Revoked)> {
    let entries = authority.feed.borrow().entries.clone();
    let mut passing = in_passing(entries, |revoker| tie(authority, revoker));
    passing.truncate(passing.len().saturating_sub(MAX_IN_PASSING));
    passing
}

/// Those that had no room to be kept for good, given the ones before them.
fn in_passing(
    entries: BTreeMap<u64, Revoked>,
    tie: impl Fn(AgentId) -> Tie,
) -> Vec<(u64, Revoked)> {
    let mut counts = HashMap::new();
    let mut all = 0;
    let is_passing = |(_, revoked): &(u64, Revoked)| {
        let own = counts.entry(revoked.revoker).or_default();
        let is_kept = tie(revoked.revoker).keeps(*revoked, *own, all);
        *own = *own + usize::from(is_kept);
        all = all + usize::from(is_kept);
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
        for (tie, each, passing) in [
            (Tie::Own, MAX_PER_REVOKER + 1, 0),
            (Tie::Contact, MAX_PER_REVOKER, 0),
            (Tie::Contact, MAX_PER_REVOKER + 1, 6),
            (Tie::Caller, MAX_PER_REVOKER, 6 * MAX_PER_REVOKER - MAX_FROM_CALLERS),
            (Tie::None, 1, 6 + 1),
        ] {
            let others = (0..6 * each).map(|n| Revoked { revoker: id(n % 6), key: id(6 + n) });
            let of_itself = Revoked { revoker: id(0), key: id(0) };
            let entries = (0..).zip(others.chain([of_itself])).collect();
            assert_eq!(in_passing(entries, |_| tie).len(), passing);
        }
    }
}
