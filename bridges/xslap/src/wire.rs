//! Records over a WebSocket.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use kith_node::Limits;
use tokio::io::{AsyncRead, AsyncReadExt, Join, ReadBuf, ReadHalf, Take, WriteHalf};
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use crate::frame::{Records, Splitter, Violation};

/// The socket's write buffer never shrinks, so a large message goes through it in pieces.
const FRAGMENT: usize = 8 * 1024;
/// All that is read from a client until it has shown a token.
const BEFORE_TOKEN: usize = 32 * 1024;
const READ_BUFFER: usize = 4 * 1024;
/// A client that takes no fragment for this long is dropped.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

type Io = TokioIo<Upgraded>;

/// Why a session ends.
#[derive(Debug)]
pub(crate) enum End {
    /// The client is not there to be told.
    Gone,
    /// The client asked to disconnect.
    Asked,
    /// Connecting again in the same way would end in the same way.
    Refused(String),
    /// The client may connect again.
    Interrupted(String),
}

impl From<Violation> for End {
    fn from(violation: Violation) -> Self {
        Self::Refused(violation.to_string())
    }
}

pub(crate) struct Wire {
    socket: WebSocketStream<Join<LimitedReader, WriteHalf<Io>>>,
    splitter: Splitter,
    limit: usize,
    /// What the next [`flush`](Self::flush) sends.
    pub(crate) records: Records,
    /// The rest of a message that has been begun.
    unsent: Bytes,
}

impl Wire {
    pub(crate) async fn new(stream: Upgraded, limits: &Limits) -> Self {
        // The largest payload, with its quotes escaped.
        let limit = 2 * limits.event_payload_bytes.max(limits.topic_message_bytes) + 64 * 1024;
        let config = WebSocketConfig::default()
            .read_buffer_size(READ_BUFFER)
            .write_buffer_size(0)
            .max_write_buffer_size(8 * FRAGMENT)
            .max_frame_size(Some(limit))
            .max_message_size(Some(limit));
        let (reader, writer) = tokio::io::split(TokioIo::new(stream));
        let stream = tokio::io::join(LimitedReader(reader.take(BEFORE_TOKEN as u64)), writer);
        let socket = WebSocketStream::from_raw_socket(stream, Role::Server, Some(config)).await;
        let splitter = Splitter::new(limit);
        Self { socket, splitter, limit, records: Records::default(), unsent: Bytes::new() }
    }

    /// Lets the client send as much as it likes.
    pub(crate) fn admit(&mut self) {
        self.socket.get_mut().reader_mut().0.set_limit(u64::MAX);
    }

    /// Waits for the client's next record. Cancel-safe.
    pub(crate) async fn receive(&mut self) -> Result<Bytes, End> {
        loop {
            if let Some(record) = self.splitter.pop()? {
                return Ok(record);
            }
            match self.socket.next().await {
                Some(Ok(Message::Text(text))) => self.splitter.push(text.as_bytes()),
                Some(Ok(Message::Binary(bytes))) => self.splitter.push(&bytes),
                Some(Err(Error::Capacity(_))) => return Err(Violation::TooLarge(self.limit).into()),
                Some(Err(_)) if self.socket.get_ref().reader().0.limit() == 0 => {
                    return Err(Violation::TooLarge(BEFORE_TOKEN).into());
                }
                Some(Ok(Message::Close(_)) | Err(_)) | None => return Err(End::Gone),
                Some(Ok(_)) => {}
            }
        }
    }

    /// Sends the records as one message. Cancel-safe: the next call goes on from there.
    pub(crate) async fn flush(&mut self) -> Result<(), End> {
        loop {
            let taken = timeout(WRITE_TIMEOUT, self.socket.flush()).await;
            taken.ok().and_then(Result::ok).ok_or(End::Gone)?;
            let kind = match (self.unsent.len(), self.records.len()) {
                (0, 0) => return Ok(()),
                (0, _) => {
                    self.unsent = self.records.take().into();
                    Data::Text
                }
                _ => Data::Continue,
            };
            let piece = self.unsent.split_to(self.unsent.len().min(FRAGMENT));
            let frame = Frame::message(piece, OpCode::Data(kind), self.unsent.is_empty());
            if self.unsent.is_empty() {
                self.unsent = Bytes::new();
            }
            // After a flush there is room, so this does not wait.
            self.socket.feed(Message::Frame(frame)).await.map_err(|_| End::Gone)?;
        }
    }

    /// Sends what is left, and waits briefly for the client's own close: bytes of its that were
    /// never read would have the system reset the connection, and the reason be lost.
    pub(crate) async fn close(mut self) {
        let closing = async {
            let _ = self.flush().await;
            let frame = CloseFrame { code: CloseCode::Normal, reason: "".into() };
            let _ = self.socket.close(Some(frame)).await;
            self.admit();
            tokio::io::copy(self.socket.get_mut(), &mut tokio::io::sink()).await
        };
        let _ = timeout(CLOSE_TIMEOUT, closing).await;
    }
}

/// Fails at its limit. If it ended there, the socket would send nothing more, not even the reason.
struct LimitedReader(Take<ReadHalf<Io>>);

impl AsyncRead for LimitedReader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.0.limit() {
            0 => Poll::Ready(Err(io::ErrorKind::QuotaExceeded.into())),
            _ => Pin::new(&mut self.0).poll_read(cx, buffer),
        }
    }
}
