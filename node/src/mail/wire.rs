//! The frames of an event stream, as `docs/protocol/events.md` gives them.

use std::fmt;

use bytes::Bytes;
use kith_identity::{AgentId, VerifyingKey};
use kith_store::Delivery;
use kith_transport::StreamProtocol;
use kith_xprotocol::{CompactEvent, Error, ErrorCode, EventId, InclusionProof, PqSignature};
use prost::Message;

use super::channel::KeyFrame;

/// The protocol on which one agent sends events to another, and gets a receipt for each.
pub(crate) const EVENTS_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/events/1");

/// Room in an [`EventFrame`] for everything but the body.
pub(crate) const EVENT_OVERHEAD: usize = 8 * 1024;
pub(super) const MAX_RECEIPT_LEN: usize = 2048;
const MAX_REASON_LEN: usize = 512;

/// The sender's key is not here: it crossed the link once, in the hello.
#[derive(Message)]
pub(crate) struct EventFrame {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(string, tag = "2")]
    body: String,
    #[prost(bytes = "vec", tag = "3")]
    signature: Vec<u8>,
    /// Empty if it is the same as the last on this stream.
    #[prost(bytes = "vec", tag = "4")]
    pq_signature: Vec<u8>,
    #[prost(uint32, tag = "5")]
    index: u32,
    #[prost(uint32, tag = "6")]
    size: u32,
    #[prost(bytes = "vec", tag = "7")]
    path: Vec<u8>,
    /// The event's own key, unless it is sealed to a lasting one.
    #[prost(message, optional, tag = "8")]
    pub(crate) key: Option<KeyFrame>,
}

/// One end's memory of the last ML-DSA signature on a stream.
#[derive(Default)]
pub(crate) struct Codec {
    pq_signature: Bytes,
}

impl Codec {
    pub(crate) fn encode_with(&mut self, event: CompactEvent, key: Option<KeyFrame>) -> EventFrame {
        EventFrame { key, ..self.encode(event) }
    }

    pub(crate) fn encode(&mut self, event: CompactEvent) -> EventFrame {
        let CompactEvent { id, body, signature, pq } = event;
        let mut frame = EventFrame {
            id: id.as_ref().into(),
            body,
            signature: signature.into(),
            ..Default::default()
        };
        if let Some(PqSignature { signature, proof, .. }) = pq {
            frame.index = proof.index;
            frame.size = proof.size;
            frame.path = proof.path.concat();
            if signature != self.pq_signature {
                frame.pq_signature = signature.to_vec();
                self.pq_signature = signature;
            }
        }
        frame
    }

    pub(crate) fn decode(
        &mut self,
        frame: EventFrame,
        key: &VerifyingKey<AgentId>,
    ) -> Option<CompactEvent> {
        if !frame.pq_signature.is_empty() {
            self.pq_signature = frame.pq_signature.into();
        }
        let (path, []) = frame.path.as_chunks() else { return None };
        Some(CompactEvent {
            id: frame.id[..].try_into().ok()?,
            body: frame.body,
            signature: frame.signature.try_into().ok()?,
            pq: Some(PqSignature {
                sender_key: key.clone(),
                signature: self.pq_signature.clone(),
                proof: InclusionProof { index: frame.index, size: frame.size, path: path.to_vec() },
            }),
        })
    }
}

/// What a recipient did with an event.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Receipt {
    /// It is on disk.
    Stored,
    /// It will never be taken. A duplicate is refused because it is on disk already.
    Refused(Error),
    /// It may be taken later. No event after it on the stream has been.
    Deferred(Error),
}

impl Receipt {
    /// What has become of the event, unless it was deferred.
    pub(crate) fn fate(self) -> Result<Delivery, Error> {
        match self {
            Self::Stored => Ok(Delivery::Delivered),
            Self::Refused(error) => Ok(match error.code() {
                ErrorCode::EventDuplicate => Delivery::Delivered,
                ErrorCode::EventExpired => Delivery::Expired,
                _ => Delivery::Refused(error),
            }),
            Self::Deferred(error) => Err(error),
        }
    }
}

/// It leaves out the error's message, which may quote the event.
impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stored => f.write_str("stored"),
            Self::Refused(error) => write!(f, "refused with {}", error.code()),
            Self::Deferred(error) => write!(f, "deferred with {}", error.code()),
        }
    }
}

#[derive(Message)]
pub(crate) struct ReceiptFrame {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) id: Vec<u8>,
    /// Empty if the event was stored.
    #[prost(string, tag = "2")]
    code: String,
    #[prost(string, tag = "3")]
    reason: String,
    #[prost(bool, tag = "4")]
    retry: bool,
}

impl ReceiptFrame {
    pub(crate) fn new(id: EventId, receipt: &Receipt) -> Self {
        let mut frame = Self { id: id.as_ref().into(), ..Self::default() };
        if let Receipt::Refused(error) | Receipt::Deferred(error) = receipt {
            frame.code = error.code().to_string();
            frame.reason = clip(error.message());
            frame.retry = matches!(receipt, Receipt::Deferred(_));
        }
        frame
    }

    pub(crate) fn receipt(&self) -> Receipt {
        let error = || Error::from_written(&clip(&self.code), clip(&self.reason));
        match (self.code.is_empty(), self.retry) {
            (true, _) => Receipt::Stored,
            (false, false) => Receipt::Refused(error()),
            (false, true) => Receipt::Deferred(error()),
        }
    }
}

/// A reason is a peer's text that ends up in logs and on terminals.
pub(super) fn clip(reason: &str) -> String {
    reason[..reason.floor_char_boundary(MAX_REASON_LEN)].replace(char::is_control, " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receipt_keeps_a_code_from_a_later_version() {
        let frame = ReceiptFrame { code: "NEW\n".into(), ..ReceiptFrame::default() };
        let Receipt::Refused(error) = frame.receipt() else { panic!("it is a refusal") };
        assert_eq!((error.code(), error.unknown_code()), (ErrorCode::InternalError, Some("NEW ")));
    }
}
