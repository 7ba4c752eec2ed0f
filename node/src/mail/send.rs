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

use super::Submission;
use super::waiters::Waiter;
use crate::context::Context;
use crate::status::Concern;
use crate::{Node, Stopped, channel, mesh};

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

impl Node {
    /// Encrypts and signs an event, and returns once it is synced to this node's disk.
    ///
    /// From then on it is delivered once, after those sent to the same agent before it, however
    /// often either side restarts. If the future is dropped, the event may still be sent.
    ///
    /// It sends the event as it is. `Services::send`, in `kith-services`, also applies the policy
    /// that makes a contact's messages controlled ones.
    pub async fn send(&self, outgoing: Outgoing) -> Result<Sent, SendError> {
        let (context, to, limits) = (&self.context, outgoing.to, self.limits().events());
        let idempotency = outgoing.idempotency()?;
        limits.check(&outgoing.kind, &outgoing.payload).map_err(SendError::TooLarge)?;
        if !(Duration::from_secs(1)..=Outgoing::LONGEST_LIFETIME).contains(&outgoing.expires_in) {
            return Err(SendError::InvalidLifetime);
        }
        context.check_recipient(to)?;
        if outgoing.is_turn {
            self.take_turn(to)?;
        }
        let (key, is_foreign) = self.key_of(to).await?;

        let now = UnixTime::now();
        let payload = outgoing.payload.clone();
        let expires = context.clock.latest().max(now) + outgoing.expires_in;
        let mut draft = Draft::new(outgoing.kind, outgoing.payload, now, expires);
        draft.correlation_id = outgoing.correlation_id.unwrap_or(draft.correlation_id);
        draft.schema_version =
            outgoing.schema_version.map_or(draft.schema_version, |v| v.to_string());
        let own = RecipientKey::like(key.address(), context.agent.public_key());
        let sender = own.address();
        draft.reply_key = is_foreign.then_some(own);
        let (event, key) = if !is_foreign && channel::is_wanted(context, to).await? {
            let encrypted = channel::encrypt(draft, [sender.id(), to], &limits);
            encrypted.map(|(event, key)| (event, Some(key))).map_err(SendError::Seal)?
        } else {
            (draft.seal_as(sender, &key, &limits).map_err(SendError::Seal)?, None)
        };
        let mut sent = Sent {
            id: event.id(),
            correlation_id: event.header().correlation_id.clone(),
            expires: event.header().expires,
            waiter: context.mail.waiters.watch(event.id()),
            context: Arc::downgrade(context),
            stop: context.stop.clone(),
            is_foreign,
        };
        let (reply, enqueued) = oneshot::channel();
        let submission = Submission {
            event,
            key,
            payload,
            to,
            idempotency,
            is_watched: outgoing.is_watched,
            reply,
        };
        context.mail.submissions.send(submission).await.or(Err(Stopped))?;
        match enqueued.await.or(Err(Stopped))?? {
            Enqueued::New => {}
            Enqueued::NoRoom => return Err(SendError::OutboxFull(to)),
            Enqueued::Conflict => return Err(SendError::KeyReused),
            Enqueued::Repeat { id, correlation_id, expires } => {
                sent = Sent {
                    id,
                    correlation_id,
                    expires,
                    waiter: context.mail.waiters.watch(id),
                    ..sent
                };
                match context.store.delivery(id, context.clock.earliest()).await? {
                    None | Some((_, Delivery::Queued)) => {}
                    Some((_, settled)) => context.mail.waiters.tell(id, settled),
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
        let context = &self.context;
        if let Some(key) = mesh::keys_of(context, agent).await? {
            return Ok((RecipientKey::Hybrid(key), false));
        }
        if let Some(party) = context.store.correspondent(agent).await? {
            let key =
                party.encryption_key.and_then(|key| RecipientKey::read(party.address, &key).ok());
            return Ok((key.ok_or(SendError::NoReplyKey(party.address))?, !party.opens_envelopes));
        }
        let Some(key) = mesh::search_keys(context, agent).await else {
            let clock = context.warnings.get(&Concern::Clock);
            return Err(clock.map_or(SendError::NotFound(agent), SendError::Clock));
        };
        Ok((RecipientKey::Hybrid(key), false))
    }

    /// Each agent for which events wait, and how many.
    pub async fn backlog(&self) -> Result<Vec<(AgentId, u64)>, StoreError> {
        self.context.store.backlog(self.agent_id(), self.context.clock.earliest()).await
    }

    /// Why the events for an agent wait, if an attempt has failed.
    pub fn obstacle(&self, to: AgentId) -> Option<String> {
        let mail = &self.context.mail;
        let reasons = [&mail.obstacles, &mail.unmailboxed].map(|all| all.lock().get(&to).cloned());
        reasons.into_iter().flatten().reduce(|all, next| format!("{all}; {next}"))
    }

    /// What has become of each of some events, as [`progress`](Self::progress) has it.
    pub async fn deliveries(&self, ids: Vec<EventId>) -> Result<Vec<Option<Delivery>>, StoreError> {
        let found = self.context.store.deliveries(ids, self.context.clock.earliest()).await?;
        Ok(found.into_iter().map(|found| found.map(|(_, delivery)| delivery)).collect())
    }

    /// What has become of an event, or `None` if it was not sent from here or is long forgotten.
    pub async fn progress(&self, id: EventId) -> Result<Option<Progress>, StoreError> {
        let found = self.context.store.delivery(id, self.context.clock.earliest()).await?;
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
    context: Weak<Context>,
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
            () = surely_past(&self.context, end) => Delivery::Expired,
        }
    }
}

/// Waits until even the earliest that the time can be is past `end`.
async fn surely_past(context: &Weak<Context>, end: UnixTime) {
    let times = || context.upgrade().map(|it| (it.clock.earliest(), it.clock.latest()));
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
    #[error("{0} is blocked; raise its trust level first")]
    Blocked(AgentId),
    /// The recipient's key is revoked, by itself or by this node's operator.
    #[error("{}", .0.message())]
    Revoked(Error),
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

impl From<SendError> for Error {
    fn from(error: SendError) -> Self {
        let (code, cause) = match error {
            SendError::Store(error) => return error.into(),
            SendError::TooLarge(error)
            | SendError::Revoked(error)
            | SendError::Seal(error)
            | SendError::Policy(error) => return error,
            SendError::Stopped(_) => (ErrorCode::EndpointUnavailable, LocalCause::Stopping),
            SendError::Blocked(_) => {
                (ErrorCode::AuthorizationInsufficient, LocalCause::RecipientBlocked)
            }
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
