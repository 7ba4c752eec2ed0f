//! The frames of a call's stream, as `docs/protocol/calls.md` gives them.

use kith_transport::StreamProtocol;
use kith_xprotocol::{CompactEvent, Draft, Error, ErrorCode, json, sign};
use prost::Message;

use crate::core::Core;
use crate::mail::{EVENT_OVERHEAD, EventFrame};
use crate::mesh::Peer;

pub(crate) const CALL_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/call/1");

#[derive(Message)]
pub(crate) struct RequestFrame {
    #[prost(message, optional, tag = "1")]
    pub(crate) event: Option<EventFrame>,
    /// How much longer the caller will wait, which needs no agreement between clocks.
    #[prost(uint32, tag = "2")]
    pub(crate) timeout_ms: u32,
    /// The index of the first response that the caller lacks.
    #[prost(uint32, tag = "3")]
    pub(crate) from: u32,
}

#[derive(Message)]
pub(crate) struct ResponseFrame {
    #[prost(message, optional, tag = "1")]
    pub(crate) event: Option<EventFrame>,
    #[prost(uint32, tag = "2")]
    pub(crate) index: u32,
    #[prost(bool, tag = "3")]
    pub(crate) last: bool,
    /// In place of an event, the payload of an `xp.error`. Refusing must cost no signature.
    #[prost(string, tag = "4")]
    pub(crate) error: String,
}

impl ResponseFrame {
    pub(crate) fn failure(error: &Error) -> Self {
        let error = serde_json::to_string(error).expect("an error is JSON");
        Self { last: true, error, ..Self::default() }
    }
}

pub(crate) fn frame_limit(core: &Core) -> usize {
    core.limits().events().body_bytes() + EVENT_OVERHEAD
}

pub(crate) fn read_error(text: &str) -> Error {
    json::decode(text).unwrap_or_else(|_| {
        Error::new(ErrorCode::InternalError, "the agent answered with an error that is malformed")
    })
}

/// Seals and signs an event for a peer, unless it is larger than that peer reads.
pub(crate) fn seal(core: &Core, draft: Draft, peer: &Peer) -> Result<CompactEvent, Error> {
    let event = draft.seal(core.agent_id(), &peer.key, &core.limits().events())?;
    if event.size() > peer.max_event {
        let words =
            "the event is over its recipient's limits.event_payload_bytes; send or ask for less";
        return Err(Error::new(ErrorCode::FieldOutOfRange, words));
    }
    Ok(sign(&core.agent, vec![event]).swap_remove(0))
}
