//! SignalR's JSON hub protocol: records of JSON, each ended by the byte 0x1E.

use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio_util::codec::{AnyDelimiterCodec, Decoder};

const SEPARATOR: u8 = 0x1e;
const MAX_ID_LEN: usize = 255;

const INVOCATION: u8 = 1;
const COMPLETION: u8 = 3;
const STREAM_INVOCATION: u8 = 4;
const CANCEL_INVOCATION: u8 = 5;
const PING: u8 = 6;
const CLOSE: u8 = 7;

/// Finds the records in bytes, however the transport has cut them up.
pub(crate) struct Splitter {
    bytes: BytesMut,
    codec: AnyDelimiterCodec,
}

impl Splitter {
    pub(crate) fn new(limit: usize) -> Self {
        let codec = AnyDelimiterCodec::new_with_max_length(vec![SEPARATOR], Vec::new(), limit);
        Self { bytes: BytesMut::new(), codec }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    pub(crate) fn pop(&mut self) -> Result<Option<Bytes>, Violation> {
        let record = self.codec.decode(&mut self.bytes);
        if self.bytes.is_empty() {
            // An idle session must not keep the room that its largest message needed.
            self.bytes = BytesMut::new();
        }
        record.map_err(|_| Violation::TooLarge(self.codec.max_length()))
    }
}

/// Reads the first record of a connection.
pub(crate) fn check_handshake(record: &[u8]) -> Result<(), Violation> {
    #[derive(Deserialize)]
    struct Handshake {
        protocol: String,
        version: u32,
    }

    match serde_json::from_slice(record).map_err(|_| Violation::NoHandshake)? {
        // Version 2 adds only stateful reconnection, which negotiation does not offer.
        Handshake { protocol, version: 1 | 2 } if protocol.eq_ignore_ascii_case("json") => Ok(()),
        _ => Err(Violation::OtherProtocol),
    }
}

/// What a client can say after the handshake.
#[derive(Debug)]
pub(crate) enum Incoming {
    Invocation(Invocation),
    /// Every invocation is completed at once, so there is never one to cancel.
    Cancel,
    Ping,
    Close,
}

#[derive(Debug)]
pub(crate) struct Invocation {
    /// `None` if the client wants no completion.
    pub(crate) id: Option<String>,
    pub(crate) target: String,
    pub(crate) arguments: Vec<Box<RawValue>>,
    pub(crate) is_streamed: bool,
}

impl Incoming {
    pub(crate) fn read(record: &[u8]) -> Result<Self, Violation> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Written {
            r#type: u8,
            invocation_id: Option<String>,
            target: Option<String>,
            arguments: Option<Vec<Box<RawValue>>>,
            stream_ids: Option<Vec<String>>,
        }

        let Written { r#type, invocation_id: id, target, arguments, stream_ids } =
            serde_json::from_slice(record)?;
        if id.as_ref().is_some_and(|id| !(1..=MAX_ID_LEN).contains(&id.len())) {
            return Err(Violation::InvocationId);
        }
        match r#type {
            INVOCATION | STREAM_INVOCATION => {
                let (target, arguments) = target.zip(arguments).ok_or(Violation::Incomplete)?;
                let is_streamed =
                    r#type == STREAM_INVOCATION || stream_ids.is_some_and(|all| !all.is_empty());
                Ok(Self::Invocation(Invocation { id, target, arguments, is_streamed }))
            }
            CANCEL_INVOCATION => Ok(Self::Cancel),
            PING => Ok(Self::Ping),
            CLOSE => Ok(Self::Close),
            other => Err(Violation::Unexpected(other)),
        }
    }
}

/// How a client has broken the protocol.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Violation {
    #[error("a message is over {0} bytes; send anything that large as a file")]
    TooLarge(usize),
    #[error(r#"the first message must be the handshake, {{"protocol":"json","version":1}}"#)]
    NoHandshake,
    #[error("this hub speaks only the protocol `json`, in version 1")]
    OtherProtocol,
    #[error("a message is not SignalR's JSON: {:.200}", .0.to_string())]
    Malformed(#[from] serde_json::Error),
    #[error("an invocation needs `target` and `arguments`")]
    Incomplete,
    #[error("an invocationId has 1 to {MAX_ID_LEN} bytes")]
    InvocationId,
    #[error("this hub has asked for no message of type {0}")]
    Unexpected(u8),
}

/// Records on their way to a client.
#[derive(Debug, Default)]
pub(crate) struct Records(Vec<u8>);

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Outgoing<'a, T> {
    #[serde(skip_serializing_if = "Option::is_none")]
    r#type: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    invocation_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    #[serde(flatten)]
    more: T,
}

impl Records {
    pub(crate) fn handshake(&mut self, error: Option<&str>) -> &mut Self {
        self.push(Outgoing { error, more: (), ..Outgoing::default() })
    }

    /// Calls one of the client's methods, and asks for no completion.
    pub(crate) fn invoke(&mut self, target: &str, argument: &impl Serialize) -> &mut Self {
        #[derive(Serialize)]
        struct Call<'a, T> {
            target: &'a str,
            arguments: [T; 1],
        }

        let more = Call { target, arguments: [argument] };
        self.push(Outgoing { r#type: Some(INVOCATION), invocation_id: None, error: None, more })
    }

    pub(crate) fn complete(&mut self, call: &Invocation, result: &impl Serialize) -> &mut Self {
        #[derive(Serialize)]
        struct Done<T> {
            result: T,
        }

        self.completion(call, None, Done { result })
    }

    pub(crate) fn fail(&mut self, call: &Invocation, error: &str) -> &mut Self {
        self.completion(call, Some(error), ())
    }

    pub(crate) fn ping(&mut self) -> &mut Self {
        self.push(Outgoing { r#type: Some(PING), more: (), ..Outgoing::default() })
    }

    pub(crate) fn close(&mut self, error: Option<&str>, allow_reconnect: bool) -> &mut Self {
        let more = serde_json::json!({"allowReconnect": allow_reconnect});
        self.push(Outgoing { r#type: Some(CLOSE), invocation_id: None, error, more })
    }

    pub(crate) fn append(&mut self, others: &Self) {
        self.0.extend_from_slice(&others.0);
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn take(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.0)
    }

    fn completion(
        &mut self,
        call: &Invocation,
        error: Option<&str>,
        more: impl Serialize,
    ) -> &mut Self {
        match call.id.as_deref() {
            None => self,
            id => self.push(Outgoing { r#type: Some(COMPLETION), invocation_id: id, error, more }),
        }
    }

    /// JSON escapes every control character, so no text can end a record early.
    fn push(&mut self, record: Outgoing<'_, impl Serialize>) -> &mut Self {
        serde_json::to_writer(&mut self.0, &record).expect("plain data serialises into a vector");
        self.0.push(SEPARATOR);
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_the_same_wherever_they_are_cut() {
        let bytes = b"{\"type\":6}\x1e{\"type\":7}\x1e{";
        for size in 1..=bytes.len() {
            let mut splitter = Splitter::new(10);
            let mut records = Vec::new();
            for piece in bytes.chunks(size) {
                splitter.push(piece);
                records.extend(std::iter::from_fn(|| splitter.pop().unwrap()));
            }
            assert_eq!(records, [r#"{"type":6}"#, r#"{"type":7}"#]);
            splitter.push(b"0123456789");
            assert!(matches!(splitter.pop(), Err(Violation::TooLarge(10))));
        }
    }

    #[test]
    fn an_invocation_without_an_id_is_never_completed() {
        let record = br#"{"type":1,"target":"A","arguments":[],"headers":{"a":"b"}}"#;
        let Ok(Incoming::Invocation(mut call)) = Incoming::read(record) else { panic!() };
        let mut records = Records::default();
        assert_eq!(records.complete(&call, &1).fail(&call, "no").len(), 0);
        call.id = Some("\u{1e}".to_owned());
        let written = records.fail(&call, "no").take();
        assert_eq!(written, b"{\"type\":3,\"invocationId\":\"\\u001e\",\"error\":\"no\"}\x1e");
    }
}
