//! A contact's part: pinning plans, guarding shares, and moving to a successor.

use std::time::Duration;

use kith_node::{
    AgentId, Edit, ErrorCode, Node, Sealed, Statement, TrustLevel, UnixTime, UpdateError,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::plan::{Authority, Contacts, Deposit, Holding, Plan, SignedPlan, forged};
use super::{Fetch, Issue, Pin, Recover, Release, Successor};
use crate::Error;
use crate::ledger::{Entry, Ledger, out_of_turn, whole_second};
use crate::lock::Issuer;
use crate::notice::{Notice, check_opener};
use crate::post::Post;

/// What this node keeps for a contact.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "KeptPlan")]
#[non_exhaustive]
pub struct Kept {
    /// Its plan.
    pub plan: Plan,
    /// When the first under that recovery key came.
    pub pinned_at: UnixTime,
    /// Whether another recovery key was offered soon after, so that either may be a thief's.
    pub contested: bool,
    /// Whether this node has a share.
    pub is_guardian: bool,
    /// Whether it has what the passphrase opens.
    pub is_mailbox: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Pinned {
    kept: Kept,
    signed: SignedPlan,
    holding: Option<Statement>,
    contacts: Vec<Sealed>,
}

impl Entry for Pinned {
    type Id = AgentId;
    const SPACE: &str = "xp.recovery.pinned";
    const NOUN: &str = "recovery plan";
}

/// That a contact has a new key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Succession {
    /// The key that it had.
    pub old_key: AgentId,
    /// The one that it has now.
    pub new_key: AgentId,
    /// This node's name for it.
    pub label: Option<String>,
    /// Who said so.
    pub way: Way,
    /// Whether the contact has been moved.
    pub state: SuccessionState,
    /// When this node heard.
    pub heard_at: UnixTime,
}

/// Which of a plan's keys named a successor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RecoveryWay")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "they are the plan's fields")]
pub enum Way {
    RecoveryKey,
    Organization,
    Heir,
}

/// How a succession stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SuccessionState {
    /// The plan is new or contested, or the old key is blocked, so a person must accept it.
    Pending,
    /// It is accepted, and the contacts are being changed.
    Moving,
    /// The new key has the old one's trust level and label, and the old one is revoked.
    Moved,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Move {
    succession: Succession,
    trust_level: TrustLevel,
}

impl Entry for Move {
    type Id = AgentId;
    const SPACE: &str = "xp.recovery.successions";
    const NOUN: &str = "succession";
}

impl Plan {
    pub(super) fn way_of(&self, key: AgentId) -> Result<Way, Error> {
        let ways = [
            (Some(self.recovery_key), Way::RecoveryKey),
            (self.organization, Way::Organization),
            (self.heir.map(|it| it.agent_id), Way::Heir),
        ];
        let refusal = || {
            forged(&format!(
                "the plan of {} does not let {} name a successor",
                self.agent_id.short(),
                key.short()
            ))
        };
        ways.into_iter()
            .find(|(named, _)| *named == Some(key))
            .map(|(_, way)| way)
            .ok_or_else(refusal)
    }
}

/// What a node keeps for its contacts' recovery.
#[derive(Debug, Clone)]
pub struct Keeper {
    plans: Ledger<Pinned>,
    moves: Ledger<Move>,
    locks: Issuer,
    successor: Successor,
}

impl Keeper {
    pub(super) async fn start(
        post: &Post,
        locks: Issuer,
        successor: Successor,
    ) -> Result<Self, Error> {
        let this = Self {
            plans: Ledger::open(post).await?,
            moves: Ledger::open(post).await?,
            locks,
            successor,
        };
        let (unfinished, keeper) = (this.moves.all().await?, this.clone());
        post.node.spawn(async move {
            for begun in unfinished {
                let _ = keeper.finish(begun).await;
            }
        });
        Ok(this)
    }

    /// The plans that are pinned here.
    pub async fn all(&self) -> Result<Vec<Kept>, Error> {
        Ok(self.plans.all().await?.into_iter().map(|pinned| pinned.kept).collect())
    }

    /// The contacts that have moved, or have asked to.
    pub async fn successions(&self) -> Result<Vec<Succession>, Error> {
        Ok(self.moves.all().await?.into_iter().map(|it| it.succession).collect())
    }

    /// As a guardian, gives this node's share to `new`. A person must first have made sure that it is `old`'s owner.
    pub async fn release(&self, old: AgentId, new: AgentId) -> Result<(), Error> {
        let pinned = self.plans.get(old).await?;
        let release = pinned.kept.is_guardian.then(|| pinned.release()).flatten();
        let release =
            release.ok_or_else(|| out_of_turn("this agent is not one of its guardians"))?;
        if new == old {
            return Err(out_of_turn(
                "a share goes to a new key, and never to the one that it may replace",
            ));
        }
        self.plans.send(vec![release.letter(new, old)?]).await
    }

    /// As `old`'s organisation or heir, names `new` its successor. That may be this agent.
    pub async fn issue(&self, old: AgentId, new: AgentId) -> Result<(), Error> {
        let (node, pinned) = (self.node(), self.plans.get(old).await?);
        self.check_way(&pinned.kept, node.agent_id()).await?;
        let authority = Authority { old_key: old, new_key: new }.checked()?;
        let contacts =
            Contacts::among(&pinned.contacts, old, |sealed| node.open(sealed)).unwrap_or_default();
        let issue = Issue { plan: pinned.signed, authority: node.sign(&authority)?, contacts };
        if new != node.agent_id() {
            return self.plans.send(vec![issue.letter(new, old)?]).await;
        }
        self.successor.begin(old, new).await?;
        self.successor.on_issue(issue).await
    }

    /// Moves a contact whose succession is pending. `new` must be the key that asked.
    pub async fn accept(&self, old: AgentId, new: AgentId) -> Result<Succession, Error> {
        let trust_level = self.level_of(old);
        let accept = |it: &mut Move, _: &mut _| {
            if it.succession.new_key != new {
                return Err(out_of_turn("that is not the key that asked"));
            }
            if it.succession.state == SuccessionState::Pending {
                (it.succession.state, it.trust_level) = (SuccessionState::Moving, trust_level?);
            }
            Ok(())
        };
        self.finish(self.moves.change(old, accept).await?).await
    }

    /// Drops a contact's plan, with any share and any pending succession, so that it can pin another.
    pub async fn forget(&self, agent: AgentId) -> Result<(), Error> {
        let _ =
            self.moves.forget(agent, |it| it.succession.state == SuccessionState::Pending).await;
        self.plans.forget(agent, |_| true).await
    }

    pub(super) async fn on_pin(
        &self,
        sender: AgentId,
        Pin { plan: signed, deposit, contacts }: Pin,
    ) -> Result<(), Error> {
        let (node, plan, now) = (self.node(), signed.verify()?, UnixTime::now());
        check_opener(node, sender)?;
        if plan.agent_id != sender {
            return Err(forged("it is another agent's").at("plan"));
        }
        let holding = deposit
            .map(|sealed| node.open::<Deposit>(&sealed))
            .transpose()?
            .map(|it| it.claim.holding);
        let held =
            holding.as_ref().map(|it| Holding::verify(it, &plan, node.agent_id())).transpose()?;
        let (is_guardian, is_mailbox) =
            held.map_or((false, false), |it| (it.share.is_some(), it.locker.is_some()));
        let (recovery_key, has_role) =
            (plan.recovery_key, holding.is_some() || plan.way_of(node.agent_id()).is_ok());
        let kept = Kept {
            plan,
            pinned_at: UnixTime::from_secs(now.as_secs()),
            contested: false,
            is_guardian,
            is_mailbox,
        };
        let mut new = Pinned {
            kept,
            signed,
            holding,
            contacts: if has_role { contacts } else { Vec::new() },
        };
        let pin = |old: Option<Pinned>, _: &mut _| {
            let Some(mut old) = old else { return Ok(new) };
            if old.kept.plan.recovery_key != recovery_key {
                old.kept.contested |= !self.has_settled(&old.kept);
                return Ok(old);
            }
            // The same plan may bring newer contacts, but the everyday key must not be able to take a share away.
            Ok(match new.kept.plan.serial.cmp(&old.kept.plan.serial) {
                std::cmp::Ordering::Less => old,
                std::cmp::Ordering::Equal if new.contacts.len() < old.contacts.len() => old,
                std::cmp::Ordering::Equal => Pinned { contacts: new.contacts, ..old },
                std::cmp::Ordering::Greater => {
                    (new.kept.pinned_at, new.kept.contested) =
                        (old.kept.pinned_at, old.kept.contested);
                    new
                }
            })
        };
        if self.plans.put(sender, pin).await?.kept.plan.recovery_key != recovery_key {
            let words = "this contact has pinned another recovery key; only its operator can drop that, with `kith recovery forget`";
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words));
        }
        Ok(())
    }

    /// The same words whether or not anything is kept, so that a stranger learns nothing by asking.
    pub(super) async fn on_fetch(
        &self,
        Fetch { agent_id, proof }: Fetch,
    ) -> Result<Release, Error> {
        let release = self.plans.find(agent_id).await?.and_then(Pinned::release);
        let opens = |it: &Release| {
            it.holding
                .verify::<Holding>()
                .is_ok_and(|it| it.claim.locker.is_some_and(|it| it.takes(&proof)))
        };
        let words = "the passphrase is wrong, or this mailbox keeps nothing for that agent";
        release.filter(opens).ok_or_else(|| Error::new(ErrorCode::AuthorizationInsufficient, words))
    }

    pub(super) async fn on_recover(
        &self,
        sender: AgentId,
        Recover { authority }: Recover,
    ) -> Result<(), Error> {
        let signed = authority.verify::<Authority>().map_err(|error| error.at("authority"))?;
        let Authority { old_key, new_key } = signed.claim.checked()?;
        if new_key != sender {
            return Err(forged("it names another key than its sender").at("authority"));
        }
        let earlier = self
            .moves
            .find(old_key)
            .await?
            .filter(|it| it.succession.state != SuccessionState::Pending);
        if let Some(earlier) = earlier {
            return if earlier.succession.new_key == new_key {
                self.finish(earlier).await.map(drop)
            } else {
                Err(out_of_turn("that key has a successor already"))
            };
        }
        let kept = self.plans.get(old_key).await?.kept;
        let (way, trust_level) =
            (self.check_way(&kept, signed.author).await?, self.level_of(old_key)?);
        let is_blocked = self.node().trust_level(old_key) == TrustLevel::Blocked;
        let state = if self.has_settled(&kept) && !kept.contested && !is_blocked {
            SuccessionState::Moving
        } else {
            SuccessionState::Pending
        };
        let label = self.node().contact(old_key).and_then(|it| it.label.clone());
        let succession = Succession {
            old_key,
            new_key,
            label,
            way,
            state,
            heard_at: whole_second(UnixTime::now()),
        };
        let note = |old: Option<Move>, _: &mut _| {
            Ok(old
                .filter(|old| old.succession.state != SuccessionState::Pending)
                .unwrap_or(Move { succession, trust_level }))
        };
        self.finish(self.moves.put(old_key, note).await?).await.map(drop)
    }

    fn node(&self) -> &Node {
        self.plans.node()
    }

    /// A thief can make the first plan of an agent that had none. The delay gives the owner time to contest it.
    fn has_settled(&self, kept: &Kept) -> bool {
        UnixTime::now().since(kept.pinned_at)
            >= Duration::from_secs(self.node().limits().recovery_delay_secs.into())
    }

    /// A key that is reported stolen gets blocked, and its level is then no longer known.
    fn level_of(&self, agent: AgentId) -> Result<TrustLevel, Error> {
        if self.node().trust_level(agent) == TrustLevel::Blocked {
            return Ok(TrustLevel::Known);
        }
        check_opener(self.node(), agent)
            .map_err(|_| out_of_turn("the old key is not a contact here"))
            .map(|()| self.node().trust_level(agent))
    }

    /// This node may have been away itself, so it also looks for the agent before it believes in a silence.
    async fn check_way(
        &self,
        Kept { plan, pinned_at, .. }: &Kept,
        key: AgentId,
    ) -> Result<Way, Error> {
        let (node, way) = (self.node(), plan.way_of(key)?);
        if node.trust_level(key) == TrustLevel::Blocked || node.is_revoked(key) {
            let words = format!("{} is blocked or revoked, so it names no successor", key.short());
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words));
        }
        let Some(heir) = plan.heir.filter(|_| way == Way::Heir) else { return Ok(way) };
        let is_there = node.ping(plan.agent_id).await.is_ok();
        let last_heard = node
            .contact(plan.agent_id)
            .and_then(|it| it.last_seen)
            .unwrap_or_default()
            .max(*pinned_at);
        if is_there || UnixTime::now().since(last_heard) < heir.silence.duration() {
            let words = format!(
                "{} has not been silent for {} seconds",
                plan.agent_id.short(),
                heir.silence.seconds()
            );
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words));
        }
        Ok(way)
    }

    /// Each step can be done twice, so a crash between two does no harm.
    async fn finish(&self, Move { succession, trust_level }: Move) -> Result<Succession, Error> {
        let (node, Succession { old_key, new_key, label, state, .. }) =
            (self.node(), succession.clone());
        if state != SuccessionState::Moving {
            return Ok(succession);
        }
        let has_own_label = node.contact(new_key).is_some_and(|it| it.label.is_some());
        let trust_level = Some(trust_level).filter(|_| {
            !matches!(node.trust_level(new_key), TrustLevel::Trusted | TrustLevel::Blocked)
        });
        let edits = [
            (
                old_key,
                Edit::Revoke {
                    reason: format!("it was succeeded by {new_key}"),
                    revoker: node.agent_id(),
                },
            ),
            (old_key, Edit::Add { trust_level: None, label: Some(String::new()) }),
            (new_key, Edit::Add { trust_level, label: label.filter(|_| !has_own_label) }),
        ];
        for (agent, edit) in edits {
            node.edit_contact(agent, edit).await.map_err(unsaved)?;
        }
        if let Err(error) = self.locks.pass_on(old_key, new_key).await {
            tracing::warn!("cannot set a policy for {}: {error}", new_key.short());
        }
        tracing::info!("the contact {} has moved to the key {}", old_key.short(), new_key.short());
        Ok(self
            .moves
            .change(old_key, |it, _| {
                it.succession.state = SuccessionState::Moved;
                Ok(())
            })
            .await?
            .succession)
    }
}

impl Pinned {
    fn release(self) -> Option<Release> {
        Some(Release { plan: self.signed, holding: self.holding?, contacts: self.contacts })
    }
}

impl Authority {
    fn checked(self) -> Result<Self, Error> {
        (self.old_key != self.new_key)
            .then_some(self)
            .ok_or_else(|| out_of_turn("a key cannot succeed itself"))
    }
}

pub(super) fn unsaved(error: UpdateError) -> Error {
    tracing::warn!("cannot change a contact: {error}");
    Error::new(ErrorCode::InternalError, "a contact could not be changed; the node's log says why")
}
