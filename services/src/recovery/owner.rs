//! Making a plan, and seeing that every contact has it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use kith_identity::PublicKey;
use kith_node::{
    AgentId, Call, Changes, ErrorCode, Kind, Node, Payload, Sealed, Statement, TrustLevel, UnixTime,
};
use kith_xprotocol::Binary;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

use super::kept::INTRODUCTION_TIME;
use super::lists::Contacts;
use super::plan::{Deposit, Heir, Holding, Passphrase, Plan, SignedPlan, recovery_key, split};
use super::{Pin, successor};
use crate::Error;
use crate::ledger::out_of_turn;
use crate::notice::{Notice, check_contact};
use crate::secret::Secret;

const SPACE: &str = "xp.recovery";
const OWN: &str = "own";
const TOLD: &str = "xp.recovery.told";
const MIN_PASSPHRASE_LEN: usize = 12;
const MAX_GUARDIANS: usize = 16;
/// Sealed, this much is within what a holder takes. Past it, the least trusted are left out.
const MAX_CONTACTS_BYTES: usize = 200 * 1024;
const REVIEW_PAUSE: Duration = Duration::from_secs(30);
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(3600);
const CALL_TIME: Duration = Duration::from_secs(5);

/// What a plan is to allow.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Setup {
    /// Leaves the recovery secret with this agent's mailboxes, under this.
    pub passphrase: Option<String>,
    /// That of the plan which this one replaces.
    pub current_passphrase: Option<String>,
    /// Contacts that each keep a share of it.
    pub guardians: BTreeSet<AgentId>,
    /// How many of them are enough: by default, more than half.
    pub threshold: Option<u8>,
    /// A contact that may name a successor at any time.
    pub organization: Option<AgentId>,
    /// One that may after a silence.
    pub heir: Option<Heir>,
}

/// This agent's plan, and how far it has got.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Arrangement {
    /// The plan.
    pub plan: Plan,
    /// Who keeps a share.
    pub guardians: BTreeSet<AgentId>,
    /// Who keeps what the passphrase opens.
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
}

impl Owner {
    pub(super) async fn start(node: &Node) -> Result<Self, Error> {
        let this = Self { node: node.clone(), refusals: Arc::default() };
        if this.own().await?.is_some() {
            node.spawn(this.clone().keep_telling());
        }
        Ok(this)
    }

    /// Makes a plan, or replaces one, and sends it to every contact.
    ///
    /// Each plan has a fresh recovery key, which is then forgotten. So what the holders of an
    /// earlier plan have is of no use at a contact that has this one.
    pub async fn set_up(&self, setup: Setup) -> Result<Arrangement, Error> {
        let node = self.node();
        let agent_id = node.agent_id();
        let mut refusals = self.refusals.lock().await;
        let (threshold, mailboxes) = self.check(&setup)?;
        let old = self.own().await?;
        let replaced = match (&old, setup.current_passphrase) {
            (None, _) => None,
            (Some(old), Some(current)) if !old.mailboxes.is_empty() => {
                Some(self.unlock(old, current).await?)
            }
            _ => {
                let words = "there is a plan, and only its passphrase can change it. Without one, recover to a new key and plan afresh";
                return Err(Error::new(ErrorCode::FieldRequired, words).at("current_passphrase"));
            }
        };
        let secret = Secret::random();
        let key = recovery_key(&secret);
        let now = UnixTime::now();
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

        let mut shares = BTreeMap::from_iter(
            threshold.map(|it| split(&secret, it, &setup.guardians)).unwrap_or_default(),
        );
        let passphrase = futures::future::OptionFuture::from(
            setup.passphrase.map(|it| Passphrase::new(it, agent_id)),
        )
        .await
        .transpose()?;
        let mut deposits = BTreeMap::new();
        for holder in setup.guardians.union(&mailboxes).copied() {
            let locker = passphrase
                .as_ref()
                .filter(|_| mailboxes.contains(&holder))
                .map(|it| it.lock(&secret, holder));
            let holding = Statement::sign(
                &key,
                &Holding { agent_id, holder, serial, share: shares.remove(&holder), locker },
                now,
            )?;
            deposits.insert(
                holder,
                node.core().seal(&node.outbox().public_key(holder).await?, &Deposit { holding })?,
            );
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
        if old.is_none() {
            node.spawn(self.clone().keep_telling());
        }
        refusals.clear();
        self.tell(&own, &mut refusals).await?;
        self.describe(own).await
    }

    /// The plan, if there is one. Contacts that are at hand and lack it are told first.
    pub async fn get(&self) -> Result<Option<Arrangement>, Error> {
        let mut refusals = self.refusals.lock().await;
        let Some(own) = self.own().await? else { return Ok(None) };
        refusals.clear();
        self.tell(&own, &mut refusals).await?;
        self.describe(own).await.map(Some)
    }

    fn node(&self) -> &Node {
        &self.node
    }

    async fn own(&self) -> Result<Option<Own>, Error> {
        Ok(self.node().core().record(SPACE, OWN).await?)
    }

    /// The present plan and its recovery secret, from the first mailbox that has them.
    ///
    /// After a restore, a mailbox may have a later plan than `own`. An earlier one is of no use, since
    /// its key has handed over already.
    async fn unlock(&self, own: &Own, passphrase: String) -> Result<(Secret, SignedPlan), Error> {
        let Plan { agent_id, recovery_key, .. } = own.plan;
        let passphrase = Passphrase::new(passphrase, agent_id).await?;
        let mut failure = out_of_turn(
            "no mailbox has the present plan yet; try again once `kith recovery` shows that one has",
        );
        for mailbox in &own.mailboxes {
            match successor::fetch(self.node(), agent_id, &passphrase, *mailbox).await {
                Ok((secret, release)) => {
                    let held = release.plan.verify()?;
                    if held.plan.recovery_key == recovery_key
                        || held.retired_keys.contains(&recovery_key)
                    {
                        return Ok((secret, release.plan));
                    }
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Gives the threshold, and the mailboxes to use.
    fn check(&self, setup: &Setup) -> Result<(Option<u8>, BTreeSet<AgentId>), Error> {
        let node = self.node();
        let count = setup.guardians.len();
        let out_of_range =
            |field, words: String| Err(Error::new(ErrorCode::FieldOutOfRange, words).at(field));
        let named = setup
            .guardians
            .iter()
            .copied()
            .chain(setup.organization)
            .chain(setup.heir.map(|it| it.agent_id));
        if named.clone().next().is_none() && setup.passphrase.is_none() {
            return Err(Error::new(
                ErrorCode::FieldRequired,
                "give a passphrase, guardians, an organisation or an heir",
            ));
        }
        named.into_iter().try_for_each(|agent| check_contact(node, agent))?;
        let threshold = setup.threshold.or((count > 0).then_some((count / 2 + 1) as u8));
        if count == 1 || count > MAX_GUARDIANS {
            return out_of_range("guardians", format!("name 2 to {MAX_GUARDIANS}, or none"));
        }
        if threshold.is_some_and(|it| !(2..=count).contains(&usize::from(it))) {
            let words = "it must be at least 2, and at most the number of guardians";
            return out_of_range("threshold", words.to_owned());
        }
        let Some(passphrase) = &setup.passphrase else { return Ok((threshold, BTreeSet::new())) };
        if passphrase.chars().count() < MIN_PASSPHRASE_LEN {
            return out_of_range(
                "passphrase",
                format!("it must be at least {MIN_PASSPHRASE_LEN} characters"),
            );
        }
        let peers = node
            .mailboxes()
            .list()
            .into_iter()
            .map(|it| it.mailbox)
            .filter(|it| it.is_announced && it.urls.is_empty());
        let mailboxes = BTreeSet::from_iter(
            peers.map(|it| it.address.id()).filter(|id| check_contact(node, *id).is_ok()),
        );
        match mailboxes.is_empty() {
            true => Err(out_of_turn(
                "a passphrase needs a mailbox that is a contact; add one with `kith mailboxes add`",
            )),
            false => Ok((threshold, mailboxes)),
        }
    }

    /// The contacts that fit, and how many do not.
    fn contacts(&self, own: &Own) -> (Contacts, usize) {
        let mut all = self.node().contacts().all();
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
    async fn behind(
        &self,
        own: &Own,
        contacts: &Contacts,
    ) -> Result<Vec<(AgentId, String, bool)>, Error> {
        let told = HashMap::<_, Told>::from_iter(self.node().core().records(TOLD).await?);
        let digest = hex::encode(Sha256::digest(Payload::new(contacts)?.as_str()));
        let behind = contacts
            .contacts
            .iter()
            .filter(|it| check_contact(self.node(), it.0).is_ok())
            .filter_map(|(agent, ..)| {
                let version = format!(
                    "{} {}",
                    own.plan.serial,
                    if own.has_role(*agent) { &digest } else { "" }
                );
                let told = told.get(&agent.to_string()).filter(|told| told.version == version);
                told.is_none_or(|told| !told.is_confirmed).then_some((
                    *agent,
                    version,
                    told.is_some(),
                ))
            });
        Ok(behind.collect())
    }

    async fn describe(&self, own: Own) -> Result<Arrangement, Error> {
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

    async fn keep_telling(self) {
        // A backup's plan may have holders that were dropped since.
        self.node().restore().confirmed().await;
        loop {
            tokio::time::sleep(REVIEW_PAUSE).await;
            let mut refusals = self.refusals.lock().await;
            let telling = async {
                self.tell(
                    &self.own().await?.ok_or_else(|| out_of_turn("it is gone"))?,
                    &mut refusals,
                )
                .await
            };
            if let Err(error) = telling.await {
                tracing::warn!("cannot send the recovery plan: {error}");
            }
        }
    }

    /// A contact that is at hand is called, which confirms. One that is away is written to, once.
    async fn tell(&self, own: &Own, refusals: &mut HashMap<AgentId, Instant>) -> Result<(), Error> {
        let node = self.node();
        let (contacts, _) = self.contacts(own);
        // A new contact may be about to add this agent in turn.
        let is_new = |agent| {
            node.contacts()
                .get(agent)
                .is_some_and(|it| UnixTime::now().since(it.added_at) < INTRODUCTION_TIME)
        };
        refusals.retain(|agent, at| at.elapsed() < ASK_AGAIN_AFTER && !is_new(*agent));
        let near = BTreeSet::from_iter(
            node.mesh()
                .peers()
                .iter()
                .map(|peer| peer.agent_id)
                .filter(|it| !refusals.contains_key(it)),
        );
        let due = self
            .behind(own, &contacts)
            .await?
            .into_iter()
            .filter(|(agent, _, was_sent)| !was_sent || near.contains(agent));
        let near = &near;
        let contacts = &contacts;
        let tell = |(agent, version, was_sent): (AgentId, String, bool)| async move {
            let pin = self.pin_for(own, agent, contacts).await?;
            let mut call = Call::new(agent, Kind::new(Pin::KIND), Payload::new(&pin)?);
            call.timeout = CALL_TIME;
            call.retries = 0;
            let is_confirmed = near.contains(&agent) && node.call(call).await.is_ok();
            let letters = Vec::from_iter(
                (!is_confirmed && !was_sent)
                    .then(|| pin.letter(agent, own.plan.recovery_key))
                    .transpose()?,
            );
            node.outbox()
                .commit(
                    Changes::default().put(TOLD, agent, &Told { version, is_confirmed }),
                    letters,
                )
                .await?;
            Ok::<_, Error>((near.contains(&agent) && !is_confirmed).then_some(agent))
        };
        let outcomes: Vec<_> = futures::stream::iter(Vec::from_iter(due.map(tell)))
            .buffer_unordered(16)
            .collect()
            .await;
        outcomes
            .into_iter()
            .try_for_each(|it| it.map(|refuser| refusals.extend(refuser.zip(Some(Instant::now())))))
    }

    async fn pin_for(&self, own: &Own, agent: AgentId, contacts: &Contacts) -> Result<Pin, Error> {
        let node = self.node();
        let deposit = own.deposits.get(&agent).cloned();
        let mut readers = Vec::new();
        readers
            .extend(deposit.as_ref().and_then(|_| PublicKey::from_bytes(&own.public_key.0).ok()));
        if own.names(agent) {
            readers.push(node.outbox().public_key(agent).await?);
        }
        let contacts = readers
            .iter()
            .map(|reader| node.core().seal(reader, contacts))
            .collect::<Result<_, _>>()?;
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
