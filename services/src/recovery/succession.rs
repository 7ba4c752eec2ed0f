//! A contact's part: moving to the successor that a plan's key has named.

use kith_node::{AgentId, Edit, TrustLevel, UnixTime, UpdateError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::error::unsaved;
use super::plan::{Authority, forged};
use super::{Keeper, KeeperError, Kept, Recover, Way};
use crate::protocol::Origin;
use crate::table::{Row, whole_second};
use crate::{Result, check};

/// That a contact has a new key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Succession {
    /// The key that the contact had.
    pub old_key: AgentId,
    /// The key that the contact has now.
    pub new_key: AgentId,
    /// This node's name for the contact.
    pub label: Option<String>,
    /// Which of the plan's keys named the successor.
    pub way: Way,
    /// Whether the contact has been moved.
    pub state: SuccessionState,
    /// When this node heard of the successor.
    pub heard_at: UnixTime,
}

/// How a succession stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SuccessionState {
    /// The plan is unconfirmed, new or contested, or the old key is blocked, so a person must accept it.
    Pending,
    /// The succession is accepted, and the contacts are being changed.
    Moving,
    /// The new key has the old one's trust level and label, and nothing more is taken from the old one.
    Moved,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Move {
    succession: Succession,
    trust_level: TrustLevel,
}

impl Row for Move {
    type Id = AgentId;
    const SPACE: &str = "xp.recovery.successions";
    const NOUN: &str = "succession";

    /// A person decides on a succession after blocking or revoking the old key.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
    }
}

impl Keeper {
    /// The contacts that have moved, or have asked to.
    pub async fn successions(&self) -> Result<Vec<Succession>> {
        self.moves.list(|it| it.succession).await
    }

    /// Moves a contact whose succession is pending. `new` must be the key that asked.
    pub async fn accept(&self, old: AgentId, new: AgentId) -> Result<Succession, KeeperError> {
        let mut it = self.moves.edit(old).await?;
        if it.succession.new_key != new {
            return Err(KeeperError::WrongSuccessor);
        }
        if it.succession.state == SuccessionState::Pending {
            it.succession.state = SuccessionState::Moving;
            it.trust_level = self.level_of(old)?;
        }
        Ok(self.finish(it.commit().await?).await?)
    }

    /// Finishes the moves that were under way when the node last stopped.
    pub(super) async fn resume(self, moves: Vec<Move>) {
        for begun in moves {
            let _ = self.mark_succeeded(&begun.succession).await;
            let _ = self.finish(begun).await;
        }
    }

    pub(super) async fn on_recover(&self, from: Origin, it: Recover) -> Result<(), KeeperError> {
        let Recover { authority, plan } = it;
        let signed = authority.verify::<Authority>().map_err(|error| error.at("authority"))?;
        let namer = signed.author;
        let Authority { old_key, new_key } = signed.claim.checked()?;
        if new_key != from.agent {
            return Err(forged("it names another key than its sender").at("authority").into());
        }
        let is_decided = |it: &Move| it.succession.state != SuccessionState::Pending;
        if let Some(earlier) = self.moves.find(old_key).await?.filter(is_decided) {
            if earlier.succession.new_key != new_key {
                return Err(KeeperError::AlreadySucceeded);
            }
            return Ok(self.finish(earlier).await.map(drop)?);
        }
        let trust_level = self.level_of(old_key)?;
        // Only the owner itself can bring a first plan.
        let mut kept = self.kept(old_key).await?;
        if let Some(signed) = plan {
            let lineage = signed.verify()?;
            if lineage.plan.agent_id != old_key {
                return Err(forged("it is another agent's").at("plan").into());
            }
            // Any contact of the owner has a copy of the plan, and could cut its handovers off.
            lineage.plan.way_of(namer)?;
            self.offer(signed, lineage, None, |_| {}).await?;
            kept = self.kept(old_key).await?;
        }
        let way = self.check_way(&kept, namer).await?;
        let state = if kept.is_followed(self.facts(old_key)) {
            SuccessionState::Moving
        } else {
            SuccessionState::Pending
        };
        let label = self.node().contacts().get(old_key).and_then(|it| it.label.clone());
        let heard_at = whole_second(self.node().core().now());
        let succession = Succession { old_key, new_key, label, way, state, heard_at };
        let mut entry = self.moves.entry(old_key).await?;
        entry.row.take_if(|earlier| !is_decided(earlier));
        let begun = entry.or_insert(Move { succession, trust_level }).commit().await?;
        Ok(self.finish(begun).await.map(drop)?)
    }

    pub(super) async fn drop_pending(&self, agent: AgentId) {
        let _ =
            self.moves.forget(agent, |it| it.succession.state == SuccessionState::Pending).await;
    }

    /// A key that is reported stolen gets blocked, and its level is then no longer known.
    fn level_of(&self, agent: AgentId) -> Result<TrustLevel, KeeperError> {
        match self.node().gate().trust_level(agent) {
            TrustLevel::Blocked => Ok(TrustLevel::Known),
            level => {
                check::contact(self.node(), agent).map(|()| level).or(Err(KeeperError::NotContact))
            }
        }
    }

    /// This node may have been away itself, so it also looks for the agent before it believes in a silence.
    pub(super) async fn check_way(&self, kept: &Kept, key: AgentId) -> Result<Way, KeeperError> {
        let node = self.node();
        let Kept { plan, pinned_at, .. } = kept;
        let way = plan.way_of(key)?;
        if node.gate().check_recipient(key).is_err() {
            return Err(KeeperError::AuthorityRejected { key });
        }
        let Some(heir) = plan.heir.filter(|_| way == Way::Heir) else { return Ok(way) };
        let is_there = node.mesh().ping(plan.agent_id).await.is_ok();
        let last_seen = node.contacts().get(plan.agent_id).and_then(|it| it.last_seen);
        let last_heard = last_seen.unwrap_or_default().max(*pinned_at);
        if is_there || node.core().earliest_time().since(last_heard) < heir.silence.duration() {
            let seconds = heir.silence.seconds().get();
            return Err(KeeperError::NotSilent { owner: plan.agent_id, seconds });
        }
        Ok(way)
    }

    /// A home from version 0.1.0 has a plain revocation for each key that was succeeded.
    async fn mark_succeeded(&self, succession: &Succession) -> Result<(), UpdateError> {
        let node = self.node();
        let Succession { old_key, new_key, state, .. } = *succession;
        let is_plain = node.contacts().revocation(old_key).is_some_and(|it| it.successor.is_none());
        if state == SuccessionState::Moved && is_plain && node.contacts().get(old_key).is_some() {
            let edit = Edit::Succeed { successor: new_key, revoker: node.agent_id() };
            node.edit_contact(old_key, edit).await?;
        }
        Ok(())
    }

    /// Each step can be done twice, so a crash between two does no harm.
    async fn finish(&self, Move { succession, trust_level }: Move) -> Result<Succession> {
        let node = self.node();
        let Succession { old_key, new_key, label, state, .. } = succession.clone();
        if state != SuccessionState::Moving {
            return Ok(succession);
        }
        let has_own_label = node.contacts().get(new_key).is_some_and(|it| it.label.is_some());
        let trust_level = Some(trust_level).filter(|_| {
            !matches!(node.gate().trust_level(new_key), TrustLevel::Trusted | TrustLevel::Blocked)
        });
        let retire = Edit::Succeed { successor: new_key, revoker: node.agent_id() };
        node.edit_contact(old_key, retire).await.map_err(unsaved)?;
        let unlabel = Edit::Add { trust_level: None, label: Some(String::new()) };
        node.edit_contact(old_key, unlabel).await.map_err(unsaved)?;
        let label = node.contacts().vacant_label(new_key, label.filter(|_| !has_own_label));
        node.edit_contact(new_key, Edit::Add { trust_level, label }).await.map_err(unsaved)?;
        if let Err(error) = self.locks.pass_on(old_key, new_key).await {
            tracing::warn!("cannot set a policy for {}: {error}", new_key.short());
        }
        tracing::info!("the contact {} has moved to the key {}", old_key.short(), new_key.short());
        let mut it = self.moves.edit(old_key).await?;
        it.succession.state = SuccessionState::Moved;
        Ok(it.commit().await?.succession)
    }
}
