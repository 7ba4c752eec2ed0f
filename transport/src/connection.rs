use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kith_identity::MachineId;
use libp2p_core::Endpoint;
use libp2p_swarm::{ConnectionId, Stream, StreamProtocol};
use tokio::sync::{mpsc, oneshot};

use crate::quic::Probe;
use crate::route::Way;
use crate::{AddressPolicy, LinkClosed, Scope};

/// Streams that a peer has opened and nobody has taken yet. Past this, new ones are dropped.
pub(crate) const INBOUND_QUEUE: usize = 128;
const OUTBOUND_QUEUE: usize = 16;

pub(crate) type Inbound = mpsc::Receiver<(StreamProtocol, Stream)>;
type Request = (StreamProtocol, oneshot::Sender<Stream>);

/// The outside of one authenticated connection. Clones refer to the same one.
#[derive(Debug, Clone)]
pub(crate) struct Connection {
    pub(crate) id: ConnectionId,
    pub(crate) machine: MachineId,
    /// Whether this end dialled an address at which the peer takes any stranger's call.
    pub(crate) dialled: bool,
    pub(crate) probe: Probe,
    first_way: Way,
    flags: Arc<Flags>,
    /// `None` only wakes the handler, so that it looks at the flags again.
    requests: mpsc::Sender<Option<Request>>,
}

#[derive(Debug, Default)]
struct Flags {
    kept: AtomicBool,
    stalled: AtomicBool,
}

impl Connection {
    pub(crate) fn new(
        id: ConnectionId,
        machine: MachineId,
        way: Way,
        role: Endpoint,
        probe: Probe,
    ) -> (Self, Requests) {
        let (requests, receiver) = mpsc::channel(OUTBOUND_QUEUE);
        let flags = Arc::<Flags>::default();
        let dialled = role.is_dialer() && !matches!(way, Way::Relayed(_));
        let connection =
            Self { id, machine, dialled, probe, first_way: way, flags: flags.clone(), requests };
        (connection, Requests { receiver, flags })
    }

    /// Where it leads now: a QUIC peer may have moved.
    pub(crate) fn way(&self) -> Way {
        self.probe.upgrade().map_or(self.first_way, |quic| Way::Quic(quic.remote_address()))
    }

    /// A QUIC peer can claim to have moved to any address, so that never brings it nearer.
    pub(crate) fn scope(&self, policy: &AddressPolicy) -> Scope {
        self.way().scope(policy).max(self.first_way.scope(policy))
    }

    /// Where it led at its handshake. A QUIC peer can claim to have moved to any other address.
    pub(crate) fn proven_address(&self) -> SocketAddr {
        self.first_way.address()
    }

    /// Whether it has left the IP address that its handshake proved.
    pub(crate) fn has_moved(&self) -> bool {
        self.way().address().ip() != self.first_way.address().ip()
    }

    /// Whether the swarm has dropped its handler.
    pub(crate) fn is_gone(&self) -> bool {
        self.requests.is_closed()
    }

    pub(crate) async fn open(&self, protocol: StreamProtocol) -> Result<Stream, LinkClosed> {
        let (reply, stream) = oneshot::channel();
        self.requests.send(Some((protocol, reply))).await.or(Err(LinkClosed))?;
        stream.await.or(Err(LinkClosed))
    }

    /// A connection that is not kept is closed once it has had no stream for a while.
    pub(crate) fn keep(&self, kept: bool) {
        self.flags.kept.store(kept, Relaxed);
        let _ = self.requests.try_send(None);
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.flags.kept.load(Relaxed)
    }

    /// Says whether that is a change.
    pub(crate) fn set_stalled(&self, stalled: bool) -> bool {
        self.flags.stalled.swap(stalled, Relaxed) != stalled
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.flags.stalled.load(Relaxed)
    }
}

/// The inside of a [`Connection`], for its handler in the swarm.
pub(crate) struct Requests {
    pub(crate) receiver: mpsc::Receiver<Option<Request>>,
    flags: Arc<Flags>,
}

impl Requests {
    pub(crate) fn is_kept(&self) -> bool {
        self.flags.kept.load(Relaxed)
    }
}
