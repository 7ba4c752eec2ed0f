//! Making a plan, and seeing that every contact has it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::OptionFuture;
use kith_identity::PublicKey;
use kith_node::{AgentId, Changes, Node, Payload, Sealed, Statement, TrustLevel};
use kith_xprotocol::Binary;
use kith_xprotocol::secret::Secret;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::sync::{Mutex, Notify};
use tokio::time::Instant;

use super::kept::INTRODUCTION_TIME;
use super::lists::Contacts;
use super::plan::{Deposit, Heir, Holding, Passphrase, Plan, SignedPlan, recovery_key, split};
use super::{Pin, PlanError, successor};
use crate::protocol::Message;
use crate::{Result, ServiceError, check};

const SPACE: &str = "xp.recovery";
const OWN: &str = "own";
const TOLD: &str = "xp.recovery.told";
pub(super) const MIN_PASSPHRASE_LEN: usize = 12;
pub(super) const MAX_GUARDIANS: usize = 16;
/// Sealed, this much is within what a holder takes. Past it, the least trusted are left out.
const MAX_CONTACTS_BYTES: usize = 200 * 1024;
/// Between offers of the plan to the contacts that lack it.
const REVIEW_PAUSE: Duration = Duration::from_secs(30);
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(3600);
const CALL_TIME: Duration = Duration::from_secs(5);

/// What a plan is to allow.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Setup {
    /// A passphrase under which to leave the recovery secret with this agent's mailboxes.
    pub passphrase: Option<String>,
    /// The passphrase of the plan that this one replaces.
    pub current_passphrase: Option<String>,
    /// Contacts that each keep a share of the recovery secret.
    pub guardians: BTreeSet<AgentId>,
    /// How many guardians are enough: by default, more than half.
    pub threshold: Option<u8>,
    /// A contact that may name a successor at any time.
    pub organization: Option<AgentId>,
    /// A contact that may name a successor after a silence.
    pub heir: Option<Heir>,
}

/// This agent's plan, and how far it has got.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Arrangement {
    /// The plan that is in force.
    pub plan: Plan,
    /// The contacts that each keep a share.
    pub guardians: BTreeSet<AgentId>,
    /// The mailboxes that keep what the passphrase opens.
    pub mailboxes: BTreeSet<AgentId>,
    /// The contacts that have not yet said that they have the plan.
    pub unconfirmed: BTreeSet<AgentId>,
    /// How many contacts did not fit, and will not be told of a successor.
    pub left_out: usize,
}

/// Nothing in it helps to make the recovery key.
#[derive(Serialize, Deserialize)]
struct Own {
    plan: Plan,
    signed: SignedPlan,
    public_key: Binary,
    guardians: BTreeSet<AgentId>,
    mailboxes: BTreeSet<AgentId>,
    deposits: BTreeMap<AgentId, Sealed>,
}

#[derive(Serialize, Deserialize)]
struct Told {
    version: String,
    is_confirmed: bool,
}

/// A node's own plan.
#[derive(Debug, Clone)]
pub struct Owner {
    node: Node,
    /// When each contact last failed to confirm. Whoever holds this may change the plan or send it.
    refusals: Arc<Mutex<HashMap<AgentId, Instant>>>,
    /// Told when a plan has been made or replaced.
    replanned: Arc<Notify>,
}

impl Owner {
    pub(super) async fn start(node: &Node) -> Result<Self> {
        let this = Self { node: node.clone(), refusals: Arc::default(), replanned: Arc::default() };
        // A plan that cannot be read stops the start.
        this.own().await?;
        node.spawn(this.clone().keep_telling());
        Ok(this)
    }

    /// Makes a plan, or replaces one, and sends it to every contact.
    ///
    /// Each plan has a fresh recovery key, which is then forgotten. So what the holders of an
    /// earlier plan have is of no use at a contact that has this one.
    pub async fn set_up(&self, setup: Setup) -> Result<Arrangement, PlanError> {
        let node = &self.node;
        let agent_id = node.agent_id();
        let mut refusals = self.refusals.lock().await;
        let (threshold, mailboxes) = self.check(&setup)?;
        let old = self.own().await?;
        let replaced = match (&old, setup.current_passphrase) {
            (None, _) => None,
            (Some(old), Some(current)) if !old.mailboxes.is_empty() => {
                Some(self.unlock(old, current).await?)
            }
            _ => return Err(PlanError::PassphraseRequired),
        };
        let secret = Secret::random();
        let key = recovery_key(&secret);
        let now = node.core().now();
        // A restored backup may have forgotten later plans, so the clock is the better count.
        let serial = now.as_millis().max(old.as_ref().map_or(0, |old| old.plan.serial + 1));
        let plan = Plan {
            agent_id,
            recovery_key: key.id(),
            serial,
            threshold,
            organization: setup.organization,
            heir: setup.heir,
        };

        let shares = threshold.map(|it| split(&secret, it, &setup.guardians)).unwrap_or_default();
        let mut shares = BTreeMap::from_iter(shares);
        let stretching = setup.passphrase.map(|it| Passphrase::new(it, agent_id));
        let passphrase = OptionFuture::from(stretching).await.transpose()?;
        let mut deposits = BTreeMap::new();
        for holder in setup.guardians.union(&mailboxes).copied() {
            let passphrase = passphrase.as_ref().filter(|_| mailboxes.contains(&holder));
            let locker = passphrase.map(|it| it.lock(&secret, holder));
            let holding =
                Holding { agent_id, holder, serial, share: shares.remove(&holder), locker };
            let deposit = Deposit { holding: Statement::sign(&key, &holding, now)? };
            let reader = node.outbox().public_key(holder).await?;
            deposits.insert(holder, node.core().seal(&reader, &deposit)?);
        }
        let handovers = match replaced {
            Some((secret, signed)) => signed.hand_over(&recovery_key(&secret), &plan, now)?,
            None => Vec::new(),
        };
        let signed = SignedPlan {
            by_agent: node.core().sign(&plan)?,
            by_recovery_key: Statement::sign(&key, &plan, now)?,
            handovers,
        };
        let own = Own {
            plan,
            signed,
            public_key: Binary(key.public_key().to_bytes()),
            guardians: setup.guardians,
            mailboxes,
            deposits,
        };
        node.core().apply(Changes::default().put(SPACE, OWN, &own)).await?;
        self.replanned.notify_one();
        refusals.clear();
        self.tell(&own, &mut refusals).await?;
        Ok(self.describe(own).await?)
    }

    /// The plan, if there is one. Contacts that are at hand and lack it are told first.
    pub async fn get(&self) -> Result<Option<Arrangement>> {
        let mut refusals = self.refusals.lock().await;
        let Some(own) = self.own().await? else { return Ok(None) };
        refusals.clear();
        self.tell(&own, &mut refusals).await?;
        self.describe(own).await.map(Some)
    }

    async fn own(&self) -> Result<Option<Own>> {
        Ok(self.node.core().record(SPACE, OWN).await?)
    }

    /// The present plan and its recovery secret, from the first mailbox that has them.
    ///
    /// After a restore, a mailbox may have a later plan than `own`. An earlier one is of no use, since
    /// its key has handed over already.
    async fn unlock(
        &self,
        own: &Own,
        passphrase: String,
    ) -> Result<(Secret, SignedPlan), PlanError> {
        let Plan { agent_id, recovery_key, .. } = own.plan;
        let passphrase = Passphrase::new(passphrase, agent_id).await?;
        let mut failure = PlanError::NotDeposited;
        for mailbox in &own.mailboxes {
            match successor::fetch(&self.node, agent_id, &passphrase, *mailbox).await {
                Ok((secret, release)) => {
                    let held = release.plan.verify()?;
                    if held.plan.recovery_key == recovery_key
                        || held.retired_keys.contains(&recovery_key)
                    {
                        return Ok((secret, release.plan));
                    }
                }
                Err(error) => failure = error.into(),
            }
        }
        Err(failure)
    }

    /// Gives the threshold, and the mailboxes to use.
    fn check(&self, setup: &Setup) -> Result<(Option<u8>, BTreeSet<AgentId>), PlanError> {
        let node = &self.node;
        let count = setup.guardians.len();
        let mut named = Vec::from_iter(setup.guardians.iter().copied());
        named.extend(setup.organization.into_iter().chain(setup.heir.map(|it| it.agent_id)));
        if named.is_empty() && setup.passphrase.is_none() {
            return Err(PlanError::Empty);
        }
        named.into_iter().try_for_each(|agent| check::contact(node, agent))?;
        let threshold = setup.threshold.or((count > 0).then_some((count / 2 + 1) as u8));
        if count == 1 || count > MAX_GUARDIANS {
            return Err(PlanError::GuardianCount);
        }
        if threshold.is_some_and(|it| !(2..=count).contains(&usize::from(it))) {
            return Err(PlanError::InvalidThreshold);
        }
        let Some(passphrase) = &setup.passphrase else { return Ok((threshold, BTreeSet::new())) };
        if passphrase.chars().count() < MIN_PASSPHRASE_LEN {
            return Err(PlanError::ShortPassphrase);
        }
        let all = node.mailboxes().list().into_iter().map(|it| it.mailbox);
        let peers =
            all.filter(|it| it.is_announced && it.urls.is_empty()).map(|it| it.address.id());
        let mailboxes = BTreeSet::from_iter(peers.filter(|id| check::contact(node, *id).is_ok()));
        if mailboxes.is_empty() { Err(PlanError::NoMailbox) } else { Ok((threshold, mailboxes)) }
    }

    /// The contacts that fit, and how many do not.
    fn contacts(&self, own: &Own) -> (Contacts, usize) {
        let mut all = self.node.contacts().all();
        all.sort_by_key(|it| {
            (
                !own.has_role(it.agent_id),
                it.trust_level != TrustLevel::Trusted,
                it.trust_level != TrustLevel::Known,
            )
        });
        let mut bytes = 0;
        let fitting = all.iter().take_while(|it| {
            bytes += 84 + it.label.as_deref().map_or(0, escaped_len);
            bytes <= MAX_CONTACTS_BYTES
        });
        let contacts =
            Vec::from_iter(fitting.map(|it| (it.agent_id, it.trust_level, it.label.clone())));
        let left_out = all.len() - contacts.len();
        (Contacts { contacts }, left_out)
    }

    /// Each contact that lacks the latest, what that is called, and whether it has been sent.
    async fn behind(&self, own: &Own, contacts: &Contacts) -> Result<Vec<(AgentId, String, bool)>> {
        let told = HashMap::<_, Told>::from_iter(self.node.core().records(TOLD).await?);
        let digest = hex::encode(Sha256::digest(Payload::new(contacts)?.as_str()));
        let lacks = |agent: AgentId| {
            let list = if own.has_role(agent) { &digest } else { "" };
            let version = format!("{} {list}", own.plan.serial);
            let told = told.get(&agent.to_string()).filter(|told| told.version == version);
            told.is_none_or(|told| !told.is_confirmed).then_some((agent, version, told.is_some()))
        };
        let agents = contacts.contacts.iter().map(|(agent, ..)| *agent);
        Ok(agents.filter(|it| check::contact(&self.node, *it).is_ok()).filter_map(lacks).collect())
    }

    async fn describe(&self, own: Own) -> Result<Arrangement> {
        let (contacts, left_out) = self.contacts(&own);
        let unconfirmed =
            self.behind(&own, &contacts).await?.into_iter().map(|(agent, ..)| agent).collect();
        Ok(Arrangement {
            plan: own.plan,
            guardians: own.guardians,
            mailboxes: own.mailboxes,
            unconfirmed,
            left_out,
        })
    }

    /// Offers the plan for as long as a contact lacks it, and again after each change.
    async fn keep_telling(self) {
        // A backup's plan may have holders that were dropped since.
        self.node.restore().confirmed().await;
        loop {
            tokio::time::sleep(REVIEW_PAUSE).await;
            let edited = self.node.gate().changed();
            match self.review().await {
                Ok(0) => tokio::select! {
                    () = edited => {}
                    () = self.replanned.notified() => {}
                },
                Ok(_) => {}
                Err(error) => tracing::warn!("cannot send the recovery plan: {error}"),
            }
        }
    }

    /// Tells the contacts that lack the plan, and says how many did.
    async fn review(&self) -> Result<usize> {
        let mut refusals = self.refusals.lock().await;
        let Some(own) = self.own().await? else { return Ok(0) };
        self.tell(&own, &mut refusals).await
    }

    /// A contact that is at hand is called, which confirms. One that is away is written to, once.
    /// Says how many lacked the plan.
    async fn tell(&self, own: &Own, refusals: &mut HashMap<AgentId, Instant>) -> Result<usize> {
        let node = &self.node;
        let contacts = &self.contacts(own).0;
        // A new contact may be about to add this agent in turn.
        let age = |agent| node.contacts().get(agent).map(|it| node.core().now().since(it.added_at));
        let is_new = |agent| age(agent).is_some_and(|age| age < INTRODUCTION_TIME);
        refusals.retain(|agent, at| at.elapsed() < ASK_AGAIN_AFTER && !is_new(*agent));
        let linked = node.mesh().peers().into_iter().map(|peer| peer.agent_id);
        let near = &BTreeSet::from_iter(linked.filter(|it| !refusals.contains_key(it)));
        let mut behind = self.behind(own, contacts).await?;
        let count = behind.len();
        behind.retain(|(agent, _, was_sent)| !was_sent || near.contains(agent));
        let tell = |(agent, version, was_sent): (AgentId, String, bool)| async move {
            let pin = self.pin_for(own, agent, contacts).await?;
            let is_near = near.contains(&agent);
            let is_confirmed = is_near && node.call(pin.call(agent, CALL_TIME)?).await.is_ok();
            let event =
                (!is_confirmed && !was_sent).then(|| pin.event(agent, own.plan.recovery_key));
            let told = Changes::default().put(TOLD, agent, &Told { version, is_confirmed });
            node.outbox().commit(told, Vec::from_iter(event.transpose()?)).await?;
            Ok::<_, ServiceError>((is_near && !is_confirmed).then(|| (agent, Instant::now())))
        };
        let outcomes = futures::stream::iter(behind).map(tell).buffer_unordered(16);
        for refusal in outcomes.collect::<Vec<_>>().await {
            refusals.extend(refusal?);
        }
        Ok(count)
    }

    async fn pin_for(&self, own: &Own, agent: AgentId, contacts: &Contacts) -> Result<Pin> {
        let node = &self.node;
        let deposit = own.deposits.get(&agent).cloned();
        let mut readers = Vec::new();
        readers
            .extend(deposit.as_ref().and_then(|_| PublicKey::from_bytes(&own.public_key.0).ok()));
        if own.names(agent) {
            readers.push(node.outbox().public_key(agent).await?);
        }
        let seal = |reader| node.core().seal(reader, contacts);
        let contacts = readers.iter().map(seal).collect::<Result<_, _>>()?;
        Ok(Pin { plan: own.signed.clone(), deposit, contacts })
    }
}

/// The length of a text as JSON, without its quotes.
fn escaped_len(text: &str) -> usize {
    serde_json::Value::from(text).to_string().len() - 2
}

impl Own {
    fn names(&self, agent: AgentId) -> bool {
        self.plan.organization == Some(agent)
            || self.plan.heir.is_some_and(|heir| heir.agent_id == agent)
    }

    fn has_role(&self, agent: AgentId) -> bool {
        self.names(agent) || self.deposits.contains_key(&agent)
    }
}
