//! A contact's part: pinning plans, and guarding what they leave with it.

use std::time::Duration;

use kith_node::{
    AgentId, Changes, MachineId, Node, Payload, Sealed, Statement, TrustLevel, UnixTime, XpError,
};
use serde::{Deserialize, Serialize};

use super::kept::{Facts, Kept, Relation};
use super::lists::{Contacts, Lists, MAX_SEALED_BYTES, Revisions};
use super::plan::{Authority, Deposit, Holding, Lineage, SignedPlan, forged};
use super::succession::Move;
use super::{Fetch, Issue, KeeperError, Pin, Release, Successor};
use crate::lock::Issuer;
use crate::protocol::{Message, Origin};
use crate::table::{Row, Table, is_off_pin};
use crate::{Result, check};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Pinned {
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

impl Row for Pinned {
    type Id = AgentId;
    const SPACE: &str = "xp.recovery.pinned";
    const NOUN: &str = "recovery plan";

    /// A plan is needed most once its key has been blocked or revoked.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
    }
}

/// What a node keeps for its contacts' recovery.
#[derive(Debug, Clone)]
pub struct Keeper {
    plans: Table<Pinned>,
    pub(super) moves: Table<Move>,
    pub(super) locks: Issuer,
    successor: Successor,
}

impl Keeper {
    pub(super) async fn start(node: &Node, locks: Issuer, successor: Successor) -> Result<Self> {
        let plans = Table::open(node).await?;
        let this = Self { plans, moves: Table::open(node).await?, locks, successor };
        node.spawn(this.clone().resume(this.moves.all().await?));
        Ok(this)
    }

    /// The plans that are pinned here.
    pub async fn all(&self) -> Result<Vec<Kept>> {
        self.plans.list(|pinned| self.present(pinned)).await
    }

    /// The contacts whose plans a person should look at: those that are not followed unasked yet, and
    /// those that have lately changed.
    pub async fn news(&self) -> Result<Vec<AgentId>> {
        let is_news = |kept: &Kept| {
            let owner = kept.plan.agent_id;
            self.node().contacts().get(owner).is_some() && kept.is_news(self.facts(owner))
        };
        Ok(self.all().await?.into_iter().filter(is_news).map(|it| it.plan.agent_id).collect())
    }

    /// Has a contact's plan followed without asking. A person must have got `recovery_key` from the
    /// plan's owner, and not through Kith.
    pub async fn confirm(
        &self,
        agent: AgentId,
        recovery_key: AgentId,
    ) -> Result<Kept, KeeperError> {
        let mut pinned = self.plans.edit(agent).await?;
        if pinned.kept.plan.recovery_key != recovery_key {
            return Err(KeeperError::WrongRecoveryKey);
        }
        pinned.kept.confirm();
        pinned.machine = None;
        Ok(pinned.commit().await?.kept)
    }

    /// As a guardian, gives this node's share to `new`. A person must first have made sure that it is `old`'s owner.
    pub async fn release(&self, old: AgentId, new: AgentId) -> Result<(), KeeperError> {
        let pinned = self.plans.get(old).await?;
        let release = pinned.kept.is_guardian.then(|| pinned.release(self.facts(old))).flatten();
        let release = release.ok_or(KeeperError::NotGuardian)?;
        if new == old {
            return Err(KeeperError::ShareToOldKey);
        }
        Ok(self.node().outbox().commit(Changes::default(), vec![release.event(new, old)?]).await?)
    }

    /// As `old`'s organisation or heir, names `new` its successor. That may be this agent.
    pub async fn issue(&self, old: AgentId, new: AgentId) -> Result<(), KeeperError> {
        let node = self.node();
        let pinned = self.plans.get(old).await?;
        self.check_way(&pinned.kept, node.agent_id()).await?;
        let authority = Authority { old_key: old, new_key: new }.checked()?;
        let read =
            |copies: Vec<Sealed>| Contacts::read(copies.last()?, old, |it| node.core().open(it));
        let lists = pinned.lists(self.facts(old)).filter_map(read);
        let issue = Issue::new(pinned.signed, node.core().sign(&authority)?, lists);
        if new != node.agent_id() {
            let events = vec![issue.event(new, old)?];
            return Ok(node.outbox().commit(Changes::default(), events).await?);
        }
        self.successor.begin(old, new).await.map_err(XpError::from)?;
        let own = Origin { agent: new, machine: node.machine_id() };
        Ok(self.successor.on_issue(own, issue).await.map_err(XpError::from)?)
    }

    /// Drops a contact's plan, with any share and any pending succession, so that it can pin another.
    pub async fn forget(&self, agent: AgentId) -> Result<()> {
        self.drop_pending(agent).await;
        self.plans.forget(agent, |_| true).await
    }

    pub(super) async fn on_pin(&self, from: Origin, pin: Pin) -> Result<(), KeeperError> {
        let Origin { agent: sender, machine } = from;
        let Pin { plan: signed, deposit, contacts } = pin;
        let node = self.node();
        check::sender(node, sender)?;
        let lineage = signed.verify()?;
        if lineage.plan.agent_id != sender {
            return Err(forged("it is another agent's").at("plan").into());
        }
        let deposit = deposit.map(|sealed| node.core().open::<Deposit>(&sealed)).transpose()?;
        let holding = deposit.map(|it| it.claim.holding);
        let verify = |it| Holding::verify(it, &lineage.plan, node.agent_id());
        let held = holding.as_ref().map(verify).transpose()?;
        let is_named = lineage.plan.way_of(node.agent_id()).is_ok();
        let bytes = sealed_size(&contacts)?;

        let facts = self.facts(sender);
        // The agent key can send a plan again, so this only ever adds to what is held.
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
            return Err(KeeperError::RivalPlan);
        }
        Ok(())
    }

    /// Pins a plan if it is the first or a later one. If it is then the pinned one, `add` is called.
    pub(super) async fn offer(
        &self,
        signed: SignedPlan,
        lineage: Lineage,
        machine: Option<MachineId>,
        add: impl FnOnce(&mut Pinned) + Send,
    ) -> Result<Relation> {
        let owner = lineage.plan.agent_id;
        let facts = self.facts(owner);
        let mut entry = self.plans.entry(owner).await?;
        let (relation, mut pinned) = match entry.row.take() {
            None => (Relation::Same, Pinned::new(Kept::new(lineage, facts), signed, machine)),
            Some(mut old) => match old.kept.offer(lineage, facts) {
                Relation::Later => (Relation::Later, Pinned::new(old.kept, signed, old.machine)),
                other => (other, old),
            },
        };
        if matches!(relation, Relation::Same | Relation::Later) {
            add(&mut pinned);
        }
        entry.set(pinned).commit().await?;
        if relation == Relation::Later {
            self.drop_pending(owner).await;
        }
        Ok(relation)
    }

    /// The same words whether or not anything is kept, so that a stranger learns nothing by asking.
    pub(super) async fn on_fetch(&self, _: Origin, fetch: Fetch) -> Result<Release, KeeperError> {
        let Fetch { agent_id, proof } = fetch;
        let pinned = self.plans.find(agent_id).await?;
        let release = pinned.and_then(|it| it.release(self.facts(agent_id)));
        let opens = |it: &Release| {
            it.holding
                .verify::<Holding>()
                .is_ok_and(|it| it.claim.locker.is_some_and(|it| it.takes(&proof)))
        };
        release.filter(opens).ok_or(KeeperError::WrongPassphrase)
    }

    pub(super) fn node(&self) -> &Node {
        &self.plans.node
    }

    pub(super) fn facts(&self, owner: AgentId) -> Facts {
        let node = self.node();
        Facts {
            now: UnixTime::from_secs(node.core().earliest_time().as_secs()),
            delay: Duration::from_secs(node.limits().recovery_delay_secs.into()),
            met_at: node.contacts().get(owner).map(|it| it.added_at).unwrap_or_default(),
            is_revoked: node.gate().has_revoked_itself(owner),
            is_blocked: node.gate().trust_level(owner) == TrustLevel::Blocked,
        }
    }

    /// A contact's plan, as it is shown.
    pub(super) async fn kept(&self, owner: AgentId) -> Result<Kept> {
        Ok(self.present(self.plans.get(owner).await?))
    }

    /// A plan as it is shown, with what has become known since it was stored.
    fn present(&self, Pinned { kept, machine, .. }: Pinned) -> Kept {
        let owner = kept.plan.agent_id;
        let is_foreign = machine.is_some_and(|it| is_off_pin(self.node(), owner, it));
        Kept { contested: is_foreign || kept.is_contested(self.facts(owner)), ..kept }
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
fn sealed_size(copies: &[Sealed]) -> Result<usize, KeeperError> {
    let mut largest = 0;
    for copy in copies {
        largest = largest.max(Payload::new(copy)?.as_str().len());
    }
    if copies.len() > 2 || largest > MAX_SEALED_BYTES {
        return Err(KeeperError::ListsTooLarge);
    }
    Ok(largest)
}

impl Authority {
    pub(super) fn checked(self) -> Result<Self, KeeperError> {
        (self.old_key != self.new_key).then_some(self).ok_or(KeeperError::SameKey)
    }
}
