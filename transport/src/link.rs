use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use kith_identity::{MachineId, UnixTime};
use libp2p_core::PeerId;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::circuits::Circuits;
use crate::connection::{Connection, INBOUND_QUEUE, Inbound};
use crate::hello::{Held, Hello};
use crate::network::Core;
use crate::quic::Windows;
use crate::route::Way;
use crate::secure::Budget;
use crate::traffic::{Meter, Traffic};
use crate::{AddressPolicy, Path, Scope, Stream, StreamProtocol, decode_addresses, peer_id, tls};

/// libp2p's relay client fails any request for a circuit past its tenth on one connection.
const MAX_CIRCUIT_DIALS: usize = 8;

/// The one way to an authenticated peer. Clones refer to the same link.
///
/// A link outlives a move from a relay to a direct path. It ends when its peer goes away or
/// restarts, and the next one is a different link.
#[derive(Clone)]
pub struct Link(Arc<Inner>);

struct Inner {
    id: u64,
    machine: MachineId,
    policy: AddressPolicy,
    theirs: Hello,
    /// This machine's clocks when the peer's hello arrived.
    since: (Instant, UnixTime),
    current: watch::Sender<Connection>,
    streams: mpsc::Sender<(StreamProtocol, Stream)>,
    notes: Mutex<Notes>,
    circuit_dials: Semaphore,
    meter: Arc<Meter>,
    budget: Budget,
    windows: Windows,
    ending: OnceLock<Ending>,
    closed: CancellationToken,
}

#[derive(Default)]
struct Notes {
    addresses: Vec<SocketAddr>,
    standing: Standing,
    circuits: Circuits,
    /// The last that was timed, for paths that do not time themselves.
    rtt: Option<Duration>,
}

impl Link {
    /// How many paths one link can use in its life, each better than the last.
    pub const MAX_PATHS: usize = 3;

    pub(crate) fn new(
        id: u64,
        connection: &Connection,
        theirs: Hello,
        core: &Core,
    ) -> (Self, Incoming) {
        let closed = core.stop.child_token();
        let (streams, inbound) = mpsc::channel(INBOUND_QUEUE);
        let link = Self(Arc::new(Inner {
            id,
            machine: connection.machine,
            policy: core.policy.clone(),
            theirs,
            since: (Instant::now(), core.platform.now()),
            current: watch::Sender::new(connection.clone()),
            streams,
            notes: Mutex::default(),
            circuit_dials: Semaphore::new(MAX_CIRCUIT_DIALS),
            meter: core.meters.of(peer_id(connection.machine)),
            budget: core.budget.clone(),
            windows: core.windows.clone(),
            ending: OnceLock::new(),
            closed: closed.clone(),
        }));
        link.adopt(connection, &link.0.theirs);
        (link, Incoming { inbound, closed })
    }

    /// The machine that proved its key.
    pub fn machine(&self) -> MachineId {
        self.0.machine
    }

    /// Opens a stream on the best path. If the peer lacks `protocol`, reading from it fails.
    pub async fn open(&self, protocol: StreamProtocol) -> Result<Stream, LinkClosed> {
        self.connection().open(protocol).await
    }

    /// Ends when the link next moves to a better path, counting from this call.
    ///
    /// Streams stay where they were opened, and go on working. One that is meant to last should
    /// then be finished and opened again, so that the old path can close.
    pub fn moved(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut current = self.0.current.subscribe();
        let link = self.clone();
        async move {
            let _ = current.changed().await;
            drop(link);
        }
    }

    /// Whether the peer said that it speaks `protocol`.
    pub fn supports(&self, protocol: &StreamProtocol) -> bool {
        self.0.theirs.protocols.iter().any(|name| name == protocol.as_ref())
    }

    /// What the peer's upper layer put in its hello.
    pub fn greeting(&self) -> &Bytes {
        &self.0.theirs.greeting
    }

    /// Whether the peer says that another running machine has this one's key.
    pub fn reports_twin(&self) -> bool {
        self.0.theirs.has_twin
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

    /// Where the peer can be dialled: where it was, and where it says, within this path's scope.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.0.notes.lock().addresses.clone()
    }

    /// Where this link's packets go: to the peer, or to its relay.
    pub fn remote_address(&self) -> SocketAddr {
        self.way().address()
    }

    /// How far away the peer is.
    pub fn scope(&self) -> Scope {
        self.0.current.borrow().scope(&self.0.policy)
    }

    /// Whether the peer may be told of `address`, as far as subnets go: a private address is only
    /// for a contact, or for a peer on its own subnet.
    pub fn may_learn(&self, address: SocketAddr) -> bool {
        self.standing() == Standing::Contact
            || self.0.policy.may_tell(address, self.connection().proven_address())
    }

    /// How the peer is reached.
    pub fn path(&self) -> Path {
        self.way().path()
    }

    /// The round-trip time.
    pub fn rtt(&self) -> Option<Duration> {
        self.connection().probe.upgrade().map(|quic| quic.rtt()).or(self.0.notes.lock().rtt)
    }

    /// Whether the peer has left what was sent unanswered for a couple of seconds.
    pub fn is_stalled(&self) -> bool {
        self.0.current.borrow().is_stalled()
    }

    /// The key exchange that protects the link. No other can be negotiated.
    pub fn key_exchange(&self) -> &'static str {
        tls::KEY_EXCHANGE
    }

    /// Whether this machine dialled the link's present path, and did not have to punch for it.
    pub fn is_outbound(&self) -> bool {
        self.0.current.borrow().dialled
    }

    /// Whether this machine is relaying a circuit for the peer.
    pub fn is_relayed_for(&self) -> bool {
        self.0.notes.lock().circuits.any()
    }

    /// What has passed between the two machines since they connected, on every path.
    pub fn traffic(&self) -> Traffic {
        self.0.meter.read()
    }

    /// How long the link has been up.
    pub fn age(&self) -> Duration {
        self.0.since.0.elapsed()
    }

    /// What the layer above makes of the peer.
    pub fn standing(&self) -> Standing {
        self.0.notes.lock().standing
    }

    /// Says what the layer above makes of the peer, which decides whether it is relayed for, and
    /// how much it may send ahead.
    pub fn set_standing(&self, standing: Standing) {
        self.0.notes.lock().standing = standing;
        self.fit_window();
    }

    /// Ends the link. What has not yet arrived is lost.
    pub fn close(&self) {
        self.end(Ending::Closed);
    }

    /// Ends the link because the peer broke the protocol. It is turned away for a while after.
    pub fn expel(&self, fault: &dyn fmt::Display) {
        if self.0.ending.get().is_none() {
            tracing::info!(machine = %self.machine().short(), "disconnecting a peer: {fault}");
        }
        self.end(Ending::Expelled);
    }

    /// Why the link ended, if it has.
    pub fn ending(&self) -> Option<Ending> {
        self.is_closed().then(|| self.0.ending.get().copied().unwrap_or(Ending::Closed))
    }

    /// Whether the link has ended.
    pub fn is_closed(&self) -> bool {
        self.0.closed.is_cancelled()
    }

    /// Waits until the link has ended. Cancel-safe.
    pub async fn closed(&self) {
        self.0.closed.cancelled().await;
    }

    pub(crate) fn end(&self, ending: Ending) {
        let _ = self.0.ending.set(ending);
        self.0.closed.cancel();
    }

    /// Takes `connection` as the link's own, and moves to it if it is the best so far.
    pub(crate) fn attach(&self, connection: &Connection, theirs: &Hello) {
        let old = self.connection();
        if connection.way().is_better_than(old.way()) {
            old.keep(false);
            self.adopt(connection, theirs);
            self.0.current.send_replace(connection.clone());
            self.fit_window();
        }
    }

    fn fit_window(&self) {
        let standing = self.standing();
        let connection = self.connection();
        self.0.windows.set_standing(connection.id, &connection.probe, standing);
        self.0.budget.set_exempt(peer_id(self.machine()), standing == Standing::Contact);
    }

    fn adopt(&self, connection: &Connection, theirs: &Hello) {
        connection.keep(true);
        let way = connection.way();
        let policy = &self.0.policy;
        let mut addresses =
            policy.filter(decode_addresses(&theirs.listening), connection.scope(policy));
        if connection.dialled && !addresses.contains(&way.address()) {
            addresses.insert(0, way.address());
        }
        self.0.notes.lock().addresses = addresses;
    }

    /// Passes up a stream that the peer opened, or drops it if too many wait.
    pub(crate) fn deliver(&self, protocol: StreamProtocol, stream: Stream) {
        let _ = self.0.streams.try_send((protocol, stream));
    }

    /// Waits for a turn to ask the peer for a circuit.
    pub(crate) async fn circuit_turn(&self) -> SemaphorePermit<'_> {
        self.0.circuit_dials.acquire().await.expect("it is never closed")
    }

    pub(crate) fn admit_visit(&self, now: Instant) -> bool {
        self.0.notes.lock().circuits.admit_visit(now)
    }

    pub(crate) fn count_circuit(&self, other: PeerId, change: i32) {
        self.0.notes.lock().circuits.count(other, change);
    }

    pub(crate) fn note_rtt(&self, rtt: Duration) {
        self.0.notes.lock().rtt = Some(rtt);
    }

    pub(crate) fn connection(&self) -> Connection {
        self.0.current.borrow().clone()
    }

    pub(crate) fn way(&self) -> Way {
        self.0.current.borrow().way()
    }

    pub(crate) fn held(&self) -> Held {
        Held { link: self.0.id, session: self.0.theirs.session, age: self.age(), way: self.way() }
    }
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
pub struct Incoming {
    inbound: Inbound,
    closed: CancellationToken,
}

impl Incoming {
    /// The next stream, or `None` once the link has ended. Cancel-safe.
    pub async fn accept(&mut self) -> Option<(StreamProtocol, Stream)> {
        self.closed.run_until_cancelled(self.inbound.recv()).await?
    }
}

/// What the layer above makes of a peer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// It has not said yet.
    #[default]
    Unjudged,
    /// The peer gets no service.
    Rejected,
    /// The peer gets what is open to all.
    Stranger,
    /// The peer may use this machine as a relay.
    Contact,
}

/// Why a [`Link`] ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// One end closed it, or replaced it.
    Closed,
    /// The peer stopped answering. It may be gone, or only cut off.
    Silent,
    /// The peer broke the protocol.
    Expelled,
}

/// The link has ended, or would not open a stream in time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the link is closed")]
pub struct LinkClosed;
