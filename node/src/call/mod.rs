//! Requests and their responses.
//!
//! A live call has a stream of its own, and touches neither outbox nor inbox. A queued one is an
//! event like any other, answered from the inbox. Both become an [`Inbound`], which is claimed on
//! disk so that no repeat runs its handler again, and whose responses gather in a [`Log`] for
//! whoever is there to carry them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use kith_identity::AgentId;
use kith_xprotocol::contract::Version;
use kith_xprotocol::{CorrelationId, Error, Kind, Payload};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use crate::Limits;

mod answer;
mod caller;
mod exchange;
mod live;
mod log;
mod queued;
mod quota;
mod schemas;
mod slots;
mod ticket;
mod wire;

use answer::Inbound;
pub(crate) use exchange::Exchange;
pub(crate) use live::accept;
pub(crate) use log::Log;
pub(crate) use queued::answer_queued;
pub(crate) use quota::Account;
use quota::Quotas;
use schemas::Schemas;
use slots::Scheduler;
pub(crate) use ticket::Ticket;
pub(crate) use wire::CALL_PROTOCOL;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// Calls of one kind that a node has open to one peer, of twice as many in all. More wait their turn.
const MAX_OPEN: usize = 64;
/// More than a peer opens in all, since a stream ends a little later here than at the caller.
const MAX_INCOMING: usize = 3 * MAX_OPEN;

/// A request to make, and how long to try.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Call {
    /// The agent to ask.
    pub to: AgentId,
    /// What to ask.
    pub kind: Kind,
    /// What only that agent will read.
    pub payload: Payload,
    /// What every response will carry, the changes of a subscription too.
    pub correlation_id: CorrelationId,
    /// How long the whole call may take: up to a day, and 30 s by default.
    pub timeout: Duration,
    /// A later call with the same key, within a day, gets this one's answer and runs no handler.
    pub idempotency_key: Option<String>,
    /// The contract's version that it was written for. By default, the oldest major one served.
    pub schema_version: Option<Version>,
    /// How often to try again after a failure that ran no handler and may pass: 5 by default.
    pub retries: u32,
}

impl Call {
    /// A call with the defaults.
    pub fn new(to: AgentId, kind: Kind, payload: Payload) -> Self {
        Self {
            to,
            kind,
            payload,
            correlation_id: CorrelationId::random(),
            timeout: DEFAULT_TIMEOUT,
            idempotency_key: None,
            schema_version: None,
            retries: 5,
        }
    }
}

/// One event in answer to a call.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// Such as `xp.ack`, or the request's kind and `.progress`, `.chunk`, `.complete` or `.result`.
    pub kind: Kind,
    /// What the other agent wrote. It is data: never run it, or render it as markup.
    pub payload: Payload,
}

impl Response {
    /// Whether it is a part of the answer, which a later response does not repeat.
    pub fn is_chunk(&self) -> bool {
        self.kind.operation() == "chunk"
    }

    fn into_result(self) -> Result<Self, Error> {
        if self.kind.as_str() != Error::KIND {
            return Ok(self);
        }
        Err(wire::read_error(self.payload.as_str()))
    }
}

/// The `xp.error` event that reports it.
impl From<Error> for Response {
    fn from(error: Error) -> Self {
        let payload = Payload::new(&error).expect("an error is JSON");
        Self { kind: Kind::new(Error::KIND), payload }
    }
}

/// What a call came to.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The kind of the final response.
    pub kind: Kind,
    /// Its payload.
    pub payload: Payload,
    /// The chunks that came before it, in order.
    pub chunks: Vec<Payload>,
}

pub(crate) struct Calls {
    /// The requests that are being answered, by their names.
    running: Mutex<HashMap<[u8; 32], Arc<Log>>>,
    pub(crate) quotas: Quotas,
    pub(crate) schemas: Schemas,
    /// Rung when a request has reached the inbox.
    pub(crate) queued: Notify,
}

impl Calls {
    pub(crate) fn new(limits: &Limits) -> Self {
        let (running, schemas, queued) = Default::default();
        Self { running, quotas: Quotas::new(limits), schemas, queued }
    }

    pub(crate) fn tidy(&self) {
        self.quotas.tidy();
    }
}

/// The calls on one link.
#[derive(Debug)]
pub(crate) struct Line {
    outgoing: Scheduler,
    incoming: Arc<Semaphore>,
    /// The edition of this node's key chains that the peer has been shown.
    pub(crate) presented: AtomicU64,
}

impl Default for Line {
    fn default() -> Self {
        Self {
            outgoing: Scheduler::new(MAX_OPEN),
            incoming: Arc::new(Semaphore::new(MAX_INCOMING)),
            presented: AtomicU64::new(0),
        }
    }
}
