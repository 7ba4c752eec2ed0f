use std::sync::{Arc, Weak};
use std::time::Duration;

use kith_identity::{AgentId, PublicKey, UnixTime};
use kith_store::{Delivery, Enqueued, Idempotency, StoreError};
use kith_xprotocol::contract::Version;
use kith_xprotocol::{
    CorrelationId, Draft, Error, ErrorCode, EventId, Kind, LocalCause, Payload, RecipientKey,
};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::Outbox;
use super::writer::Submission;
use crate::core::{Concern, Core, Rejection, Stopped};
use crate::mail::channel;
use crate::mail::tracker::Waiter;

const DEFAULT_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
const MAX_KEY_LEN: usize = 255;

/// An event to send.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Outgoing {
    /// The recipient.
    pub to: AgentId,
    /// What it asks or says.
    pub kind: Kind,
    /// What only the recipient will read.
    pub payload: Payload,
    /// The id of the exchange that it belongs to. A new one is made if there is none.
    pub correlation_id: Option<CorrelationId>,
    /// How long it may wait for delivery: from a second to a year, and 30 days by default.
    pub expires_in: Duration,
    /// Sending to the same recipient again with the same key gives the first event, not a second.
    pub idempotency_key: Option<String>,
    /// The version of its kind's contract that it was written for: 1.0.0 by default.
    pub schema_version: Option<Version>,
    /// Whether it can count towards `limits.pair_turns`, as it does by default. Only a protocol
    /// that comes to an end by itself should say no.
    pub is_turn: bool,
    /// Whether it is among the outbox's failures if it is not delivered.
    pub(crate) is_watched: bool,
}

impl Outgoing {
    /// The most that `expires_in` can be.
    pub const LONGEST_LIFETIME: Duration = Duration::from_secs(365 * 24 * 3600);

    /// An event with the defaults.
    pub fn new(to: AgentId, kind: Kind, payload: Payload) -> Self {
        Self {
            to,
            kind,
            payload,
            correlation_id: None,
            expires_in: DEFAULT_LIFETIME,
            idempotency_key: None,
            schema_version: None,
            is_turn: true,
            is_watched: true,
        }
    }

    fn idempotency(&self) -> Result<Option<Idempotency>, SendError> {
        let Some(key) = &self.idempotency_key else { return Ok(None) };
        if !(1..=MAX_KEY_LEN).contains(&key.len()) {
            return Err(SendError::InvalidKey);
        }
        let mut hasher = blake3::Hasher::new();
        hasher
            .update(self.kind.as_str().as_bytes())
            .update(&[0])
            .update(self.payload.as_str().as_bytes());
        Ok(Some(Idempotency { key: key.clone(), fingerprint: hasher.finalize().into() }))
    }
}

impl Outbox {
    /// As [`Node::send`](crate::Node::send).
    pub(crate) async fn send(&self, mut outgoing: Outgoing) -> Result<Sent, SendError> {
        let policy = self.policy.read().clone();
        if let Some(policy) = policy.filter(|policy| policy.applies_to(&outgoing)) {
            outgoing = policy.apply(outgoing).await.map_err(SendError::Policy)?;
        }
        let to = outgoing.to;
        let limits = self.core.limits().events();
        let idempotency = outgoing.idempotency()?;
        limits.check(&outgoing.kind, &outgoing.payload).map_err(SendError::TooLarge)?;
        if !(Duration::from_secs(1)..=Outgoing::LONGEST_LIFETIME).contains(&outgoing.expires_in) {
            return Err(SendError::InvalidLifetime);
        }
        self.core.gate.check_recipient(to)?;
        if outgoing.is_turn && !self.inbox.take_turn(to) {
            let error = SendError::PairLimit(to);
            self.core.warnings.raise(Concern::Pair, &error);
            return Err(error);
        }
        let (key, is_foreign) = self.key_of(to).await?;

        let now = self.core.now();
        let payload = outgoing.payload.clone();
        let expires = self.core.clock.latest().max(now) + outgoing.expires_in;
        let mut draft = Draft::new(outgoing.kind, outgoing.payload, now, expires);
        draft.correlation_id = outgoing.correlation_id.unwrap_or(draft.correlation_id);
        draft.schema_version =
            outgoing.schema_version.map_or(draft.schema_version, |v| v.to_string());
        let own = RecipientKey::like(key.address(), self.core.agent.public_key());
        let sender = own.address();
        draft.reply_key = is_foreign.then_some(own);
        let (event, key) = if !is_foreign && self.channels.is_wanted(to).await? {
            let encrypted = channel::encrypt(draft, [sender.id(), to], &limits);
            encrypted.map(|(event, key)| (event, Some(key))).map_err(SendError::Seal)?
        } else {
            (draft.seal_as(sender, &key, &limits).map_err(SendError::Seal)?, None)
        };
        let mut sent = Sent {
            id: event.id(),
            correlation_id: event.header().correlation_id.clone(),
            expires: event.header().expires,
            waiter: self.tracker.waiters.watch(event.id()),
            core: Arc::downgrade(&self.core),
            stop: self.core.stop.clone(),
            is_foreign,
        };
        let (reply, enqueued) = oneshot::channel();
        tracing::debug!(event = %sent.id, to = %to.short(), "sending");
        let submission = Submission {
            event,
            key,
            payload,
            to,
            idempotency,
            is_watched: outgoing.is_watched,
            reply,
        };
        self.submissions.send(submission).await.or(Err(Stopped))?;
        match enqueued.await.or(Err(Stopped))?? {
            Enqueued::New => {}
            Enqueued::NoRoom => return Err(SendError::OutboxFull(to)),
            Enqueued::Conflict => return Err(SendError::KeyReused),
            Enqueued::Repeat { id, correlation_id, expires } => {
                sent = Sent {
                    id,
                    correlation_id,
                    expires,
                    waiter: self.tracker.waiters.watch(id),
                    ..sent
                };
                match self.core.store.delivery(id, self.core.clock.earliest()).await? {
                    None | Some((_, Delivery::Queued)) => {}
                    Some((_, settled)) => self.tracker.waiters.tell(id, settled),
                }
            }
        }
        Ok(sent)
    }

    /// An agent's public keys, which are looked for on the network if they are not known here.
    pub async fn public_key(&self, agent: AgentId) -> Result<PublicKey<AgentId>, SendError> {
        match self.key_of(agent).await? {
            (RecipientKey::Hybrid(key), _) => Ok(key),
            _ => Err(SendError::NotFound(agent)),
        }
    }

    /// What to seal to, and whether its owner is something other than a Kith node.
    async fn key_of(&self, agent: AgentId) -> Result<(RecipientKey, bool), SendError> {
        if let Some(key) = self.mesh.keys_of(agent).await? {
            return Ok((RecipientKey::Hybrid(key), false));
        }
        if let Some(party) = self.core.store.correspondent(agent).await? {
            let key =
                party.encryption_key.and_then(|key| RecipientKey::read(party.address, &key).ok());
            return Ok((key.ok_or(SendError::NoReplyKey(party.address))?, !party.opens_envelopes));
        }
        let Some(key) = self.mesh.search_keys(agent).await else {
            return Err(SendError::never_seen(&self.core, agent));
        };
        Ok((RecipientKey::Hybrid(key), false))
    }

    /// Each agent for which events wait, and how many.
    pub async fn backlog(&self) -> Result<Vec<(AgentId, u64)>, StoreError> {
        self.core.store.backlog(self.core.agent_id(), self.core.clock.earliest()).await
    }

    /// Why the events for an agent wait, if an attempt has failed.
    pub fn obstacle(&self, to: AgentId) -> Option<String> {
        let tracker = &self.tracker;
        let reasons =
            [&tracker.obstacles, &tracker.unmailboxed].map(|all| all.lock().get(&to).cloned());
        reasons.into_iter().flatten().reduce(|all, next| format!("{all}; {next}"))
    }

    /// What has become of each of some events, as [`progress`](Self::progress) has it.
    pub async fn deliveries(&self, ids: Vec<EventId>) -> Result<Vec<Option<Delivery>>, StoreError> {
        let found = self.core.store.deliveries(ids, self.core.clock.earliest()).await?;
        Ok(found.into_iter().map(|found| found.map(|(_, delivery)| delivery)).collect())
    }

    /// What has become of an event, or `None` if it was not sent from here or is long forgotten.
    pub async fn progress(&self, id: EventId) -> Result<Option<Progress>, StoreError> {
        let found = self.core.store.delivery(id, self.core.clock.earliest()).await?;
        Ok(found.map(|(to, delivery)| {
            let obstacle = self.obstacle(to).filter(|_| delivery == Delivery::Queued);
            Progress { to, delivery, obstacle }
        }))
    }
}

/// An event that is in the outbox. Dropping this does not call it back.
#[derive(Debug)]
pub struct Sent {
    id: EventId,
    correlation_id: CorrelationId,
    expires: UnixTime,
    waiter: Waiter,
    core: Weak<Core>,
    stop: CancellationToken,
    is_foreign: bool,
}

impl Sent {
    /// The event's id.
    pub fn id(&self) -> EventId {
        self.id
    }

    /// The id that a response will carry.
    pub fn correlation_id(&self) -> &CorrelationId {
        &self.correlation_id
    }

    /// Waits until the event is delivered, refused, cancelled or expired. It gives
    /// [`Queued`](Delivery::Queued) only if the node stops first, and
    /// [`Mailboxed`](Delivery::Mailboxed) only for a recipient that sends no receipts. Cancel-safe.
    pub async fn settled(&mut self) -> Delivery {
        match self.is_foreign {
            true => self.handed_over().await,
            false => self.past(&[Delivery::Queued, Delivery::Mailboxed]).await,
        }
    }

    /// As [`settled`](Self::settled), but it is enough that one of the recipient's mailboxes has the
    /// event. This node may then go offline.
    pub async fn handed_over(&mut self) -> Delivery {
        self.past(&[Delivery::Queued]).await
    }

    async fn past(&mut self, states: &[Delivery]) -> Delivery {
        let end = self.expires + Duration::from_secs(1);
        tokio::select! {
            biased;
            Some(delivery) = self.waiter.past(states) => delivery,
            () = self.stop.cancelled() => Delivery::Queued,
            () = surely_past(&self.core, end) => Delivery::Expired,
        }
    }
}

/// Waits until even the earliest that the time can be is past `end`.
async fn surely_past(core: &Weak<Core>, end: UnixTime) {
    let times = || core.upgrade().map(|it| (it.clock.earliest(), it.clock.latest()));
    while let Some((earliest, latest)) = times() {
        if earliest >= end {
            return;
        }
        // While the clock is in doubt, a peer may agree with it at any moment.
        let soonest = end.since(latest).max(Duration::from_secs(1));
        tokio::time::sleep(end.since(earliest).min(soonest)).await;
    }
    std::future::pending().await
}

/// How far an event has come.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Its recipient.
    pub to: AgentId,
    /// Its state.
    pub delivery: Delivery,
    /// Why it is still queued, if an attempt has failed.
    pub obstacle: Option<String>,
}

/// Why an event was not put in the outbox.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum SendError {
    #[error("{}", .0.message())]
    TooLarge(Error),
    #[error("an event's lifetime must be from 1 second to 365 days")]
    InvalidLifetime,
    #[error("an idempotency key is 1 to {MAX_KEY_LEN} bytes")]
    InvalidKey,
    #[error("that idempotency key was used for a different event to this agent; use a new key")]
    KeyReused,
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error(
        "this agent and {0:.12} have answered each other limits.pair_turns times without a pause, \
         and may be in a loop. Wait five minutes, or run `kith resume {0:.12}`"
    )]
    PairLimit(AgentId),
    #[error(
        "the outbox has reached limits.outbox_bytes, or the events for {0:.12} a quarter of that. \
         Wait for them to go, give some up with `kith outbox cancel --to`, or raise the limit"
    )]
    OutboxFull(AgentId),
    #[error(
        "agent {0} has never been seen, so there is no key to seal to. Check the id, and that both \
         nodes are running and share a peer"
    )]
    NotFound(AgentId),
    #[error(
        "{0} has given no key to seal to. It can send a `reply_key`, or give it with `kith correspondent`"
    )]
    NoReplyKey(kith_xprotocol::Address),
    #[error("the agent has never been seen, perhaps because {0}")]
    Clock(String),
    #[error("{}", .0.message())]
    Seal(Error),
    /// The policy that makes it a controlled message could not be applied.
    #[error("{}", .0.message())]
    Policy(Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Stopped(#[from] Stopped),
}

impl SendError {
    /// For an agent whose keys were looked for in vain, which a wrong clock would explain.
    pub(crate) fn never_seen(core: &Core, agent: AgentId) -> Self {
        core.warnings.get(&Concern::Clock).map_or(Self::NotFound(agent), Self::Clock)
    }
}

impl From<SendError> for Error {
    fn from(error: SendError) -> Self {
        let (code, cause) = match error {
            SendError::Store(error) => return error.into(),
            SendError::Rejected(rejection) => return rejection.into(),
            SendError::TooLarge(error) | SendError::Seal(error) | SendError::Policy(error) => {
                return error;
            }
            SendError::Stopped(_) => (ErrorCode::EndpointUnavailable, LocalCause::Stopping),
            SendError::NotFound(_) | SendError::NoReplyKey(_) => {
                (ErrorCode::KeyUnknown, LocalCause::AgentNotFound)
            }
            SendError::Clock(_) => (ErrorCode::KeyUnknown, LocalCause::ClockSkew),
            SendError::PairLimit(_) => (ErrorCode::RateLimitExceeded, LocalCause::PairLimit),
            SendError::OutboxFull(_) => {
                return Self::new(ErrorCode::QuotaExceeded, error.to_string());
            }
            _ => return Self::new(ErrorCode::ConstraintViolated, error.to_string()),
        };
        Self::new(code, error.to_string()).caused_by(cause)
    }
}
