//! A contact's part: pinning plans, guarding shares, and moving to a successor.

use std::time::Duration;

use kith_node::{
    AgentId, Edit, ErrorCode, MachineId, Node, Payload, Sealed, Statement, TrustLevel, UnixTime,
    UpdateError,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::kept::{Facts, Kept, Relation};
use super::lists::{Contacts, Lists, MAX_SEALED_BYTES, Revisions};
use super::plan::{Authority, Deposit, Holding, Lineage, SignedPlan, Way, forged};
use super::{Fetch, Issue, Pin, Recover, Release, Successor};
use crate::Error;
use crate::ledger::{Entry, Ledger, is_off_pin, out_of_turn, whole_second};
use crate::lock::Issuer;
use crate::notice::{Notice, check_opener};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Pinned {
    kept: Kept,
    signed: SignedPlan,
    holding: Option<Statement>,
    /// The copies of the first list of contacts under this plan.
    contacts: Vec<Sealed>,
    #[serde(default)]
    revisions: Revisions<Vec<Sealed>>,
    /// The machine that brought the first of the plans, until a person confirms one.
    #[serde(default)]
    machine: Option<MachineId>,
}

impl Entry for Pinned {
    type Id = AgentId;
    const SPACE: &str = "xp.recovery.pinned";
    const NOUN: &str = "recovery plan";

    /// A plan is needed most once its key has been blocked or revoked.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
    }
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

/// How a succession stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SuccessionState {
    /// The plan is unconfirmed, new or contested, or the old key is blocked, so a person must accept it.
    Pending,
    /// It is accepted, and the contacts are being changed.
    Moving,
    /// The new key has the old one's trust level and label, and nothing more is taken from the old one.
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

    /// A person decides on a succession after blocking or revoking the old key.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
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
        node: &Node,
        locks: Issuer,
        successor: Successor,
    ) -> Result<Self, Error> {
        let this = Self {
            plans: Ledger::open(node).await?,
            moves: Ledger::open(node).await?,
            locks,
            successor,
        };
        let unfinished = this.moves.all().await?;
        let keeper = this.clone();
        node.spawn(async move {
            for begun in unfinished {
                let _ = keeper.mark_succeeded(&begun.succession).await;
                let _ = keeper.finish(begun).await;
            }
        });
        Ok(this)
    }

    /// The plans that are pinned here.
    pub async fn all(&self) -> Result<Vec<Kept>, Error> {
        Ok(self.plans.all().await?.into_iter().map(|pinned| self.present(pinned)).collect())
    }

    /// The contacts whose plans a person should look at: those that are not followed unasked yet, and
    /// those that have lately changed.
    pub async fn news(&self) -> Result<Vec<AgentId>, Error> {
        let is_news = |kept: &Kept| {
            let owner = kept.plan.agent_id;
            self.node().contacts().get(owner).is_some() && kept.is_news(self.facts(owner))
        };
        Ok(self.all().await?.into_iter().filter(is_news).map(|it| it.plan.agent_id).collect())
    }

    /// Has a contact's plan followed without asking. A person must have got `recovery_key` from the
    /// plan's owner, and not through Kith.
    pub async fn confirm(&self, agent: AgentId, recovery_key: AgentId) -> Result<Kept, Error> {
        let confirm = |Pinned { kept, machine, .. }: &mut Pinned, _: &mut _| {
            if kept.plan.recovery_key != recovery_key {
                let words = "the pinned plan has another recovery key, and may be a thief's; drop it with `kith recovery forget`";
                return Err(out_of_turn(words).at("recovery_key"));
            }
            kept.confirm();
            *machine = None;
            Ok(())
        };
        Ok(self.plans.change(agent, confirm).await?.kept)
    }

    /// The contacts that have moved, or have asked to.
    pub async fn successions(&self) -> Result<Vec<Succession>, Error> {
        Ok(self.moves.all().await?.into_iter().map(|it| it.succession).collect())
    }

    /// As a guardian, gives this node's share to `new`. A person must first have made sure that it is `old`'s owner.
    pub async fn release(&self, old: AgentId, new: AgentId) -> Result<(), Error> {
        let pinned = self.plans.get(old).await?;
        let release = pinned.kept.is_guardian.then(|| pinned.release(self.facts(old))).flatten();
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
        let node = self.node();
        let pinned = self.plans.get(old).await?;
        self.check_way(&pinned.kept, node.agent_id()).await?;
        let authority = Authority { old_key: old, new_key: new }.checked()?;
        let read =
            |copies: Vec<Sealed>| Contacts::read(copies.last()?, old, |it| node.core().open(it));
        let lists = pinned.lists(self.facts(old)).filter_map(read);
        let issue = Issue::new(pinned.signed, node.core().sign(&authority)?, lists);
        if new != node.agent_id() {
            return self.plans.send(vec![issue.letter(new, old)?]).await;
        }
        self.successor.begin(old, new).await?;
        self.successor.on_issue(new, issue).await
    }

    /// Moves a contact whose succession is pending. `new` must be the key that asked.
    pub async fn accept(&self, old: AgentId, new: AgentId) -> Result<Succession, Error> {
        let trust_level = self.level_of(old);
        let accept = |it: &mut Move, _: &mut _| {
            if it.succession.new_key != new {
                let words = "that is not the key that asked. Check the id with its owner, in person or by voice. If it is right, have the owner run `kith recovery announce` under that key, and try again";
                return Err(out_of_turn(words));
            }
            if it.succession.state == SuccessionState::Pending {
                it.succession.state = SuccessionState::Moving;
                it.trust_level = trust_level?;
            }
            Ok(())
        };
        self.finish(self.moves.change(old, accept).await?).await
    }

    /// Drops a contact's plan, with any share and any pending succession, so that it can pin another.
    pub async fn forget(&self, agent: AgentId) -> Result<(), Error> {
        self.drop_pending(agent).await;
        self.plans.forget(agent, |_| true).await
    }

    pub(super) async fn on_pin(
        &self,
        sender: AgentId,
        machine: MachineId,
        Pin { plan: signed, deposit, contacts }: Pin,
    ) -> Result<(), Error> {
        let node = self.node();
        check_opener(node, sender)?;
        let lineage = signed.verify()?;
        if lineage.plan.agent_id != sender {
            return Err(forged("it is another agent's").at("plan"));
        }
        let deposit = deposit.map(|sealed| node.core().open::<Deposit>(&sealed)).transpose()?;
        let holding = deposit.map(|it| it.claim.holding);
        let verify = |it| Holding::verify(it, &lineage.plan, node.agent_id());
        let held = holding.as_ref().map(verify).transpose()?;
        let is_named = lineage.plan.way_of(node.agent_id()).is_ok();
        let bytes = sealed_size(&contacts)?;

        let facts = self.facts(sender);
        // The everyday key can send a plan again, so this only ever adds to what is held.
        let add = |pinned: &mut Pinned| {
            if let Some(held) = held {
                pinned.kept.is_guardian = held.share.is_some();
                pinned.kept.is_mailbox = held.locker.is_some();
                pinned.holding = holding;
            }
            if contacts.is_empty() || !is_named && pinned.holding.is_none() {
                return;
            }
            if pinned.contacts.is_empty() {
                pinned.contacts = contacts;
            } else {
                pinned.revisions.push(contacts, bytes, facts.now, facts.delay);
            }
        };
        if self.offer(signed, lineage, Some(machine), add).await? == Relation::Rival {
            let words = "this contact has pinned another recovery key; only its operator can drop that, with `kith recovery forget`";
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words));
        }
        Ok(())
    }

    /// Pins a plan if it is the first or a later one. If it is then the pinned one, `add` is called.
    async fn offer(
        &self,
        signed: SignedPlan,
        lineage: Lineage,
        machine: Option<MachineId>,
        add: impl FnOnce(&mut Pinned) + Send,
    ) -> Result<Relation, Error> {
        let owner = lineage.plan.agent_id;
        let facts = self.facts(owner);
        let mut relation = Relation::Same;
        let pin = |old: Option<Pinned>, _: &mut _| {
            let mut pinned = match old {
                None => Pinned::new(Kept::new(lineage, facts), signed, machine),
                Some(mut old) => {
                    relation = old.kept.offer(lineage, facts);
                    match relation {
                        Relation::Earlier | Relation::Rival => return Ok(old),
                        Relation::Same => old,
                        Relation::Later => Pinned::new(old.kept, signed, old.machine),
                    }
                }
            };
            add(&mut pinned);
            Ok(pinned)
        };
        self.plans.put(owner, pin).await?;
        if relation == Relation::Later {
            self.drop_pending(owner).await;
        }
        Ok(relation)
    }

    async fn drop_pending(&self, agent: AgentId) {
        let _ =
            self.moves.forget(agent, |it| it.succession.state == SuccessionState::Pending).await;
    }

    /// The same words whether or not anything is kept, so that a stranger learns nothing by asking.
    pub(super) async fn on_fetch(
        &self,
        Fetch { agent_id, proof }: Fetch,
    ) -> Result<Release, Error> {
        let pinned = self.plans.find(agent_id).await?;
        let release = pinned.and_then(|it| it.release(self.facts(agent_id)));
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
        Recover { authority, plan }: Recover,
    ) -> Result<(), Error> {
        let signed = authority.verify::<Authority>().map_err(|error| error.at("authority"))?;
        let namer = signed.author;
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
        let trust_level = self.level_of(old_key)?;
        // Only the owner itself can bring a first plan.
        let mut kept = self.present(self.plans.get(old_key).await?);
        if let Some(signed) = plan {
            let lineage = signed.verify()?;
            if lineage.plan.agent_id != old_key {
                return Err(forged("it is another agent's").at("plan"));
            }
            // Any contact of the owner has a copy of the plan, and could cut its handovers off.
            lineage.plan.way_of(namer)?;
            self.offer(signed, lineage, None, |_| {}).await?;
            kept = self.present(self.plans.get(old_key).await?);
        }
        let way = self.check_way(&kept, namer).await?;
        let state = if kept.is_followed(self.facts(old_key)) {
            SuccessionState::Moving
        } else {
            SuccessionState::Pending
        };
        let label = self.node().contacts().get(old_key).and_then(|it| it.label.clone());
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

    fn facts(&self, owner: AgentId) -> Facts {
        let node = self.node();
        Facts {
            now: UnixTime::from_secs(node.core().earliest_time().as_secs()),
            delay: Duration::from_secs(node.limits().recovery_delay_secs.into()),
            met_at: node.contacts().get(owner).map(|it| it.added_at).unwrap_or_default(),
            is_revoked: node.gate().has_revoked_itself(owner),
            is_blocked: node.gate().trust_level(owner) == TrustLevel::Blocked,
        }
    }

    /// A plan as it is shown, with what has become known since it was stored.
    fn present(&self, Pinned { kept, machine, .. }: Pinned) -> Kept {
        let owner = kept.plan.agent_id;
        let is_foreign = machine.is_some_and(|it| is_off_pin(self.node(), owner, it));
        Kept { contested: is_foreign || kept.is_contested(self.facts(owner)), ..kept }
    }

    /// A key that is reported stolen gets blocked, and its level is then no longer known.
    fn level_of(&self, agent: AgentId) -> Result<TrustLevel, Error> {
        if self.node().gate().trust_level(agent) == TrustLevel::Blocked {
            return Ok(TrustLevel::Known);
        }
        check_opener(self.node(), agent)
            .map_err(|_| out_of_turn("the old key is not a contact here"))
            .map(|()| self.node().gate().trust_level(agent))
    }

    /// This node may have been away itself, so it also looks for the agent before it believes in a silence.
    async fn check_way(
        &self,
        Kept { plan, pinned_at, .. }: &Kept,
        key: AgentId,
    ) -> Result<Way, Error> {
        let node = self.node();
        let way = plan.way_of(key)?;
        if node.gate().check_recipient(key).is_err() {
            let words = format!("{} is blocked or revoked, so it names no successor", key.short());
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words));
        }
        let Some(heir) = plan.heir.filter(|_| way == Way::Heir) else { return Ok(way) };
        let is_there = node.mesh().ping(plan.agent_id).await.is_ok();
        let last_heard = node
            .contacts()
            .get(plan.agent_id)
            .and_then(|it| it.last_seen)
            .unwrap_or_default()
            .max(*pinned_at);
        if is_there || node.core().earliest_time().since(last_heard) < heir.silence.duration() {
            let words = format!(
                "{} has not been silent for {} seconds",
                plan.agent_id.short(),
                heir.silence.seconds()
            );
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words));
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
    async fn finish(&self, Move { succession, trust_level }: Move) -> Result<Succession, Error> {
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
    /// Nothing that was held under an earlier plan is kept.
    fn new(kept: Kept, signed: SignedPlan, machine: Option<MachineId>) -> Self {
        Self {
            kept: Kept { is_guardian: false, is_mailbox: false, ..kept },
            signed,
            holding: None,
            contacts: Vec::new(),
            revisions: Revisions::default(),
            machine,
        }
    }

    fn lists(&self, facts: Facts) -> Lists<Vec<Sealed>> {
        self.revisions.clone().lists(self.contacts.clone(), facts.now, facts.delay)
    }

    fn release(&self, facts: Facts) -> Option<Release> {
        let holding = self.holding.clone()?;
        let Lists { settled, recent } = self.lists(facts).filter_map(|it| it.into_iter().next());
        Some(Release {
            plan: self.signed.clone(),
            holding,
            contacts: settled,
            recent_contacts: recent,
        })
    }
}

/// The size of the largest copy of a list, which must leave room for others in a [`Release`].
fn sealed_size(copies: &[Sealed]) -> Result<usize, Error> {
    let mut largest = 0;
    for copy in copies {
        largest = largest.max(Payload::new(copy)?.as_str().len());
    }
    if copies.len() > 2 || largest > MAX_SEALED_BYTES {
        let words = format!("there are at most two copies, of {MAX_SEALED_BYTES} bytes each");
        return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("contacts"));
    }
    Ok(largest)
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
