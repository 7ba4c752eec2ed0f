//! MCP in both directions, on a node's public API.
//!
//! A [`Bridge`] runs the MCP servers that its [`Config`] names, and offers what a [`Translator`]
//! makes of their tools as the node's services. The node checks each call's capability, as it does
//! any other's. The other way, the bridge's [`router`](Bridge::router) is an MCP server, whose tools
//! are the node's own and the contracts of the agents that the configuration names.

use std::future::ready;
use std::io;
use std::pin::Pin;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Sink, SinkExt, Stream, TryStreamExt};
use rmcp::service::{RxJsonRpcMessage, ServiceRole, TxJsonRpcMessage};
use rmcp::transport::Transport;
use rmcp::transport::sink_stream::SinkStreamTransport;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_util::codec::{AnyDelimiterCodec, FramedRead, FramedWrite, LinesCodec};

mod bridge;
mod config;
mod disclosure;
mod remote;
mod server;
mod source;
mod status;
mod translate;
mod upstream;

pub use bridge::{Bridge, StartError};
pub use config::{Config, ConfigError, LogFormat, LogLevel, LogOutput, Logging};
pub use server::{FolderTicket, MessageEvent};
pub use status::{RemoteStatus, SourceOffer, SourceStatus, State, Status};
pub use translate::{
    InvalidNamespace, Listing, LowQuality, Namespace, Rejection, Translation, Translator,
};

/// The longest MCP message, in either direction.
const MAX_MESSAGE_BYTES: usize = 16 << 20;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Starts or reaches one of the `mcp_sources`, with no node, and translates what it lists.
///
/// It gives `None` if there is no source of that name.
pub async fn inspect(config: &Config, name: &str) -> Option<(SourceStatus, Translation)> {
    let source = config.sources.iter().find(|source| source.name == name)?;
    let listing = async {
        let (upstream, _notices) = upstream::Upstream::connect(source).await?;
        let listing = timeout(source.timeout, upstream.listing(source)).await;
        listing.or(Err("it does not list its tools"))?.map_err(|failure| failure.to_string())
    };
    let (state, translation) = match listing.await {
        Ok(listing) => ((State::Up, None), source.translator.translate(&listing)),
        Err(reason) => ((State::Down, Some(reason)), Translation::default()),
    };
    Some((SourceStatus::new(source, state, &translation), translation))
}

/// Whether a character may be in a tool's name, for every client.
fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || c == '-'
}

/// The messages of MCP's stdio transport. An error says what came in place of one.
fn read_lines(reader: impl AsyncRead) -> impl Stream<Item = Result<Bytes, String>> {
    let codec = AnyDelimiterCodec::new_with_max_length(b"\n".into(), Vec::new(), MAX_MESSAGE_BYTES);
    FramedRead::new(reader, codec).map_err(|_| format!("a line of over {MAX_MESSAGE_BYTES} bytes"))
}

/// Writes each message as a line, for MCP's stdio transport.
fn write_lines(writer: impl AsyncWrite) -> impl Sink<String, Error = io::Error> {
    SinkExt::<String>::sink_map_err(FramedWrite::new(writer, LinesCodec::new()), io::Error::other)
}

/// A transport on which each message is one text. Both halves are boxed, since rmcp compiles its
/// whole service loop again for each type of transport.
fn text_transport<R: ServiceRole>(
    incoming: BoxStream<'static, RxJsonRpcMessage<R>>,
    outgoing: impl Sink<String, Error = io::Error> + Send + 'static,
) -> impl Transport<R> {
    let encode = |message: TxJsonRpcMessage<R>| {
        ready(serde_json::to_string(&message).map_err(io::Error::from))
    };
    let outgoing: Pin<Box<dyn Sink<TxJsonRpcMessage<R>, Error = io::Error> + Send>> =
        Box::pin(outgoing.with(encode));
    SinkStreamTransport::new(outgoing, incoming)
}

/// Runs work that is slow, or waits for the disk.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this future too.
        Err(Err(_)) => std::future::pending().await,
    }
}
