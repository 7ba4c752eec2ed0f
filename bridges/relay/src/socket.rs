//! What both ends do with a WebSocket.

use std::future::ready;
use std::io;

use futures::{SinkExt, StreamExt, TryStreamExt};
use kith_node::Pipe;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

/// The header that ties requests over HTTP into one session.
pub(crate) const SESSION: &str = "xp-session";

/// A connection, with or without TLS.
pub(crate) trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

pub(crate) fn config(limit: usize) -> WebSocketConfig {
    // The last of these bounds the pongs that wait for a peer that only pings.
    let config = WebSocketConfig::default().read_buffer_size(32 * 1024).max_frame_size(Some(limit));
    config.max_message_size(Some(limit)).max_write_buffer_size(4 * limit)
}

/// A message that is not UTF-8 ends the connection, whether it comes as text or as binary.
pub(crate) fn pipe(socket: WebSocketStream<impl Io + 'static>) -> Pipe {
    let (sink, stream) = socket.split();
    let incoming = stream
        .try_filter(|message| ready(message.is_text() || message.is_binary()))
        .scan((), |(), message| ready(message.and_then(Message::into_text).ok()))
        .map(|text| text.to_string());
    let sink = sink.sink_map_err(io::Error::other);
    Pipe::new(incoming, sink.with(|text: String| ready(Ok(Message::text(text)))))
}
