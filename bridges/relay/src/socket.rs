//! What both ends do with a connection.

use std::future::ready;
use std::io;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use kith_node::Pipe;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

use crate::tls::Io;

/// The header that ties requests over HTTP into one session.
pub(crate) const SESSION: &str = "xp-session";
/// A connection that has been idle this long is probed, which also keeps a NAT's mapping open.
const KEEP_ALIVE: Duration = Duration::from_secs(45);

pub(crate) fn tune(stream: &TcpStream) {
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE));
}

pub(crate) fn config(limit: usize) -> WebSocketConfig {
    // The last of these bounds the pongs that wait for a peer that only pings.
    let config = WebSocketConfig::default().read_buffer_size(32 * 1024).max_frame_size(Some(limit));
    config.max_message_size(Some(limit)).max_write_buffer_size(4 * limit)
}

pub(crate) fn pipe(socket: WebSocketStream<impl Io + 'static>) -> Pipe {
    let (sink, stream) = socket.split();
    let incoming = stream.take_while(|message| ready(message.is_ok())).filter_map(|message| {
        ready(match message {
            Ok(Message::Text(text)) => Some(text.to_string()),
            Ok(Message::Binary(bytes)) => Some(String::from_utf8_lossy(&bytes).into_owned()),
            _ => None,
        })
    });
    Pipe::new(
        incoming,
        sink.sink_map_err(io::Error::other).with(|text: String| ready(Ok(Message::text(text)))),
    )
}
