use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use kith_identity::{MachineId, UnixTime};
use tokio_util::sync::CancellationToken;

use crate::hello::{Held, Hello};
use crate::streams::{Connection, Inbound};
use crate::{AddressPolicy, Scope, Stream, StreamProtocol, decode_addresses, tls};

/// The one way to an authenticated peer. Clones refer to the same link.
///
/// A link ends when its peer goes away or restarts. The next one is a different link.
#[derive(Clone)]
pub struct Link(Arc<Inner>);

struct Inner {
    id: u64,
    connection: Connection,
    scope: Scope,
    theirs: Hello,
    addresses: Vec<SocketAddr>,
    /// This machine's clocks when the peer's hello arrived.
    since: (Instant, UnixTime),
    closed: CancellationToken,
    expelled: AtomicBool,
}

impl Link {
    pub(crate) fn new(
        id: u64,
        connection: Connection,
        theirs: Hello,
        policy: &AddressPolicy,
        closed: CancellationToken,
    ) -> Self {
        let scope = path_scope(&connection, policy);
        let addresses = policy.filter(decode_addresses(&theirs.listening), scope);
        let since = (Instant::now(), UnixTime::now());
        let expelled = AtomicBool::new(false);
        Self(Arc::new(Inner { id, connection, scope, theirs, addresses, since, closed, expelled }))
    }

    /// The machine that proved its key.
    pub fn machine(&self) -> MachineId {
        self.0.connection.machine
    }

    /// Opens a stream. If the peer lacks `protocol`, reading from the stream fails.
    pub async fn open(&self, protocol: StreamProtocol) -> Result<Stream, LinkClosed> {
        self.0.connection.open(protocol).await
    }

    /// Whether the peer said that it speaks `protocol`.
    pub fn supports(&self, protocol: &StreamProtocol) -> bool {
        self.0.theirs.protocols.iter().any(|name| name == protocol.as_ref())
    }

    /// What the peer's upper layer put in its hello.
    pub fn greeting(&self) -> &Bytes {
        &self.0.theirs.greeting
    }

    /// The peer's software, by its own account.
    pub fn version(&self) -> &str {
        let version = &self.0.theirs.version;
        &version[..version.floor_char_boundary(64)]
    }

    /// The peer's clock and this machine's, at the same moment.
    pub fn clocks(&self) -> (UnixTime, UnixTime) {
        (UnixTime::from_millis(self.0.theirs.time), self.0.since.1)
    }

    /// Where the peer says that it listens, less what it may not say over this path.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.0.addresses
    }

    /// Where the peer's packets come from.
    pub fn remote_address(&self) -> SocketAddr {
        let connection = &self.0.connection;
        connection.probe.upgrade().map_or(connection.remote, |quic| quic.remote_address())
    }

    /// Where the peer sees this machine.
    pub fn observed_address(&self) -> Option<SocketAddr> {
        decode_addresses(&self.0.theirs.observed).first().copied()
    }

    /// How far away the peer is.
    pub fn scope(&self) -> Scope {
        self.0.scope
    }

    /// How the peer is reached.
    pub fn path(&self) -> Path {
        Path::Direct
    }

    /// The smoothed round-trip time.
    pub fn rtt(&self) -> Option<Duration> {
        self.0.connection.probe.upgrade().map(|quic| quic.rtt())
    }

    /// The key exchange that protects the link. No other can be negotiated.
    pub fn key_exchange(&self) -> &'static str {
        tls::KEY_EXCHANGE
    }

    /// How long the link has been up.
    pub fn age(&self) -> Duration {
        self.0.since.0.elapsed()
    }

    /// Ends the link. What has not yet arrived is lost.
    pub fn close(&self) {
        self.0.closed.cancel();
    }

    /// Ends the link because the peer broke the protocol.
    pub fn expel(&self, fault: &dyn fmt::Display) {
        if !self.0.expelled.swap(true, Ordering::Relaxed) {
            tracing::info!(machine = %self.machine().short(), "disconnecting a peer: {fault}");
            self.close();
        }
    }

    /// Whether the link ended through [`expel`](Self::expel).
    pub fn was_expelled(&self) -> bool {
        self.0.expelled.load(Ordering::Relaxed)
    }

    /// Whether the link has ended.
    pub fn is_closed(&self) -> bool {
        self.0.closed.is_cancelled()
    }

    /// Waits until the link has ended. Cancel-safe.
    pub async fn closed(&self) {
        self.0.closed.cancelled().await;
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.0.connection
    }

    pub(crate) fn held(&self) -> Held {
        Held { link: self.0.id, session: self.0.theirs.session, age: self.age() }
    }
}

/// A path from an address that is never dialled, such as a link-local one, is trusted least.
pub(crate) fn path_scope(connection: &Connection, policy: &AddressPolicy) -> Scope {
    policy.scope(connection.remote).unwrap_or(Scope::Global)
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Link {}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Link").field(&self.machine()).finish()
    }
}

/// The streams that the peer opens on a [`Link`].
#[derive(Debug)]
pub struct Incoming(pub(crate) Inbound);

impl Incoming {
    /// The next stream, or `None` once the link has ended. Cancel-safe.
    pub async fn accept(&mut self) -> Option<(StreamProtocol, Stream)> {
        self.0.recv().await
    }
}

/// How a peer is reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Path {
    /// With no other node in between.
    Direct,
}

impl Path {
    /// The path's name in the API.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Direct => "direct",
        }
    }
}

/// The link has ended, or would not open a stream in time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the link is closed")]
pub struct LinkClosed;
