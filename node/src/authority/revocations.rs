//! The key revocations that this node holds.
//!
//! Those that bear on its contacts and callers are kept for good. Others are held only to be passed
//! on, and the oldest make way, since keys cost nothing to make and revoke.

use std::collections::BTreeMap;
use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::{Changes, Store, StoreError};
use kith_xprotocol::authority::{KeyRevocation, Revocations};
use kith_xprotocol::{Error, ErrorCode, Statement};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::{Node, service};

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

impl Node {
    /// Revokes a key that was certified under this agent, or else this agent's own. It cannot be
    /// undone. On return it is on disk and in force here, and on its way to every peer.
    pub async fn revoke_key(&self, key: AgentId, reason: &str) -> Result<Statement, Error> {
        if reason.len() > MAX_REASON_LEN {
            let words = format!("it is at most {MAX_REASON_LEN} bytes");
            return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("reason"));
        }
        let statement = self.sign(&KeyRevocation::new(key, reason))?;
        keep(&self.context, vec![(Revoked { revoker: self.agent_id(), key }, statement.clone())])
            .await?;
        Ok(statement)
    }

    /// Whether this node has heard that a key has revoked itself.
    pub fn is_revoked(&self, key: AgentId) -> bool {
        self.context.authority.check_key(key).is_err()
    }

    /// The revocations that this node holds.
    pub fn revoked_keys(&self) -> Vec<Revoked> {
        self.context.authority.feed.borrow().entries.values().copied().collect()
    }
}

/// The revocations in the order in which they were learnt, for each link to follow.
#[derive(Default)]
pub(super) struct Feed {
    pub(super) entries: BTreeMap<u64, Revoked>,
    last: u64,
}

impl Feed {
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
pub(super) fn is_wanted(context: &Context, Revoked { revoker, key }: Revoked) -> bool {
    let keeper = &context.authority;
    let own = keeper.rules.read().revocations.count(revoker);
    let all = keeper.feed.borrow().entries.len();
    let has_room = own < MAX_PER_REVOKER && (all < MAX_FROM_CALLERS || is_listed(context, revoker));
    bears_on(context, revoker) && (revoker == key || has_room)
}

fn bears_on(context: &Context, revoker: AgentId) -> bool {
    is_listed(context, revoker) || context.authority.callers.lock().involves(revoker)
}

fn is_listed(context: &Context, key: AgentId) -> bool {
    key == context.agent.id() || context.contacts.read().get(key).is_some()
}

pub(super) async fn statement(context: &Context, revoked: Revoked) -> Option<Statement> {
    context.warnings.check_store(context.store.record(SPACE, &revoked.name()).await)?
}

/// Takes a revocation that came by way of the mailbox, and says whether it is one that this node keeps.
pub(crate) async fn take_statement(
    context: &Arc<Context>,
    statement: Statement,
) -> Result<bool, StoreError> {
    let signed = statement.verify::<KeyRevocation>().ok();
    let revoked = signed.map(|signed| Revoked { revoker: signed.author, key: signed.claim.key });
    match revoked.filter(|revoked| is_wanted(context, *revoked)) {
        Some(revoked) => keep(context, vec![(revoked, statement)]).await.map(|()| true),
        None => Ok(false),
    }
}

/// Puts verified revocations on disk, into force, and into the feed.
pub(super) async fn keep(
    context: &Arc<Context>,
    mut new: Vec<(Revoked, Statement)>,
) -> Result<(), StoreError> {
    let node = Node::of(context);
    Node::of(context)
        .finish(async move {
            let (context, keeper) = (&node.context, &node.context.authority);
            let _turn = keeper.changing.lock().await;
            new.retain(|(r, _)| !keeper.rules.read().revocations.contains(r.revoker, r.key));
            if new.is_empty() {
                return Ok(());
            }
            let old = surplus(context);
            let changes =
                old.iter().fold(Changes::default(), |all, (_, r)| all.delete(SPACE, r.name()));
            node.apply(
                new.iter().fold(changes, |all, (r, signed)| all.put(SPACE, r.name(), signed)),
            )
            .await?;

            let mut rules = keeper.rules.write();
            old.iter().for_each(|(_, r)| rules.revocations.remove(r.revoker, r.key));
            new.retain(|(r, _)| rules.revocations.insert(r.revoker, r.key));
            drop(rules);
            keeper.feed.send_modify(|feed| {
                old.iter().for_each(|(place, _)| _ = feed.entries.remove(place));
                new.iter().for_each(|(revoked, _)| feed.push(*revoked));
            });
            context.mesh.peers().iter().for_each(|peer| peer.judge(context));
            node.spawn(service::review_subscriptions(node.clone()));
            Ok(())
        })
        .await
}

/// The oldest of those that are only passing through, beyond the room for them.
fn surplus(context: &Context) -> Vec<(u64, Revoked)> {
    let mut passing: Vec<_> = context.authority.feed.borrow().entries.clone().into_iter().collect();
    passing.retain(|(_, revoked)| !bears_on(context, revoked.revoker));
    passing.truncate(passing.len().saturating_sub(MAX_IN_PASSING));
    passing
}
