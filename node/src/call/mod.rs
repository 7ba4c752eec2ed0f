//! Requests and their responses.
//!
//! A live call has a stream of its own, and touches neither outbox nor inbox. This is its calling
//! end, and [`service`](crate::service) its answering one.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::AgentId;
use kith_xprotocol::contract::Version;
use kith_xprotocol::{CorrelationId, Error, ErrorCode, Kind, Payload};
use serde::Serialize;

use crate::authority::Authority;
use crate::core::Core;
use crate::mail::Outbox;
use crate::mesh::Mesh;

mod caller;
mod chains;
mod exchange;
mod schemas;
mod slots;
pub(crate) mod wire;

pub(crate) use exchange::timed_out;
use schemas::Schemas;
pub(crate) use schemas::{SchemaRequest, SchemaResponse};
pub(crate) use slots::Slots;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
pub(crate) const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// Calls of one kind that a node has open to one peer, of twice as many in all. More wait their
/// turn.
pub(crate) const MAX_OPEN: usize = 64;

/// A request to make, and how long to try.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Call {
    /// The agent to ask.
    pub to: AgentId,
    /// The kind of the call, such as `acme.order.create`.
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

    pub(crate) fn request_id(&self) -> Result<Option<CorrelationId>, Error> {
        let words = "it must be 1 to 255 bytes with no control characters";
        let id = self.idempotency_key.as_deref().map(str::parse).transpose();
        id.map_err(|_| Error::new(ErrorCode::FieldInvalidType, words).at("idempotency_key"))
    }
}

/// One event in answer to a call.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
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

    pub(crate) fn into_result(self) -> Result<Self, Error> {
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
    /// The payload of the final response.
    pub payload: Payload,
    /// The chunks that came before it, in order.
    pub chunks: Vec<Payload>,
}

/// Makes calls to other agents.
pub(crate) struct Caller {
    core: Arc<Core>,
    mesh: Arc<Mesh>,
    authority: Arc<Authority>,
    pub(crate) schemas: Schemas,
}

impl Caller {
    pub(crate) fn new(mesh: &Arc<Mesh>, outbox: &Outbox, authority: &Arc<Authority>) -> Arc<Self> {
        let caller = Arc::new(Self {
            core: mesh.core.clone(),
            mesh: mesh.clone(),
            authority: authority.clone(),
            schemas: Schemas::default(),
        });
        let _ = outbox.preamble.set(Arc::<Self>::downgrade(&caller));
        caller.core.spawn_at_start(chains::keep_proofs_fresh(caller.clone()));
        caller
    }
}
