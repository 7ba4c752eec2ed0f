//! The frames of a call's stream, as `docs/protocol/calls.md` gives them.

use kith_identity::{AgentId, PublicKey};
use kith_transport::StreamProtocol;
use kith_xprotocol::{CompactEvent, Draft, Error, ErrorCode, json, sign};
use prost::Message;

use crate::context::Context;
use crate::mail::{EVENT_OVERHEAD, EventFrame};

pub(crate) const CALL_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/call/1");

#[derive(Message)]
pub(super) struct RequestFrame {
    #[prost(message, optional, tag = "1")]
    pub(super) event: Option<EventFrame>,
    /// How much longer the caller will wait, which needs no agreement between clocks.
    #[prost(uint32, tag = "2")]
    pub(super) timeout_ms: u32,
    /// The index of the first response that the caller lacks.
    #[prost(uint32, tag = "3")]
    pub(super) from: u32,
}

#[derive(Message)]
pub(super) struct ResponseFrame {
    #[prost(message, optional, tag = "1")]
    pub(super) event: Option<EventFrame>,
    #[prost(uint32, tag = "2")]
    pub(super) index: u32,
    #[prost(bool, tag = "3")]
    pub(super) last: bool,
    /// In place of an event, the payload of an `xp.error`. Refusing must cost no signature.
    #[prost(string, tag = "4")]
    pub(super) error: String,
}

impl ResponseFrame {
    pub(super) fn failure(error: &Error) -> Self {
        let error = serde_json::to_string(error).expect("an error is JSON");
        Self { last: true, error, ..Self::default() }
    }
}

pub(super) fn frame_limit(context: &Context) -> usize {
    context.config.limits.events().body_bytes() + EVENT_OVERHEAD
}

pub(super) fn read_error(text: &str) -> Error {
    json::decode(text).unwrap_or_else(|_| {
        Error::new(ErrorCode::InternalError, "the agent answered with an error that is malformed")
    })
}

/// Seals and signs an event for a peer that reads bodies of up to `max_event` bytes.
pub(super) fn seal(
    context: &Context,
    draft: Draft,
    (key, max_event): (&PublicKey<AgentId>, usize),
) -> Result<CompactEvent, Error> {
    let event = draft.seal(context.agent.id(), key, &context.config.limits.events())?;
    if event.size() > max_event {
        let words =
            "the event is over its recipient's limits.event_payload_bytes; send or ask for less";
        return Err(Error::new(ErrorCode::FieldOutOfRange, words));
    }
    Ok(sign(&context.agent, vec![event]).swap_remove(0))
}
