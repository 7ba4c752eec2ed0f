use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use futures::FutureExt;
use kith_identity::{MachineId, MachineKey};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::driver::{Command, Driver};
use crate::lan::{self, Neighbours};
use crate::quic::{Endpoints, Windows};
use crate::secure::Budget;
use crate::tls::Tls;
use crate::traffic::{Meters, Traffic};
use crate::{
    AddressPolicy, DhtKey, DialError, Incoming, Link, NatType, Platform, PortMapping, Position,
    Route, Sockets, StreamProtocol, dht, dial, nat, tcp,
};

/// What a [`Network`] starts from.
#[derive(Debug)]
#[non_exhaustive]
pub struct NetworkConfig {
    /// The key that every handshake proves.
    pub key: Arc<MachineKey>,
    /// Where to listen.
    pub sockets: Sockets,
    /// The protocols for which peers may open streams.
    pub protocols: Vec<StreamProtocol>,
    /// Put in every hello, for the peer's upper layer.
    pub greeting: Bytes,
    /// Which addresses are told to whom.
    pub policy: AddressPolicy,
    /// How many links the layer above will keep. There is room for a few more, for it to judge.
    pub max_links: u32,
    /// Whether to relay for strangers as well as contacts, once this machine proves reachable.
    pub open_relay: bool,
    /// How much to relay.
    pub relay_quota: RelayQuota,
    /// Whether to look for peers on the LAN. Never done when listening on loopback alone.
    pub mdns: bool,
    /// Whether to ask the router to forward the port. Never done when listening on loopback alone.
    pub port_mapping: bool,
    /// How often a machine behind a NAT tests whether it can be dialled.
    pub retest: Duration,
}

impl NetworkConfig {
    /// A network that speaks no protocol yet, and sends nothing to the LAN.
    pub fn new(key: Arc<MachineKey>, sockets: Sockets) -> Self {
        Self {
            key,
            sockets,
            protocols: Vec::new(),
            greeting: Bytes::new(),
            policy: AddressPolicy::default(),
            max_links: 256,
            open_relay: false,
            relay_quota: RelayQuota::default(),
            mdns: false,
            port_mapping: false,
            retest: Duration::from_secs(30),
        }
    }
}

/// How much a relay carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct RelayQuota {
    /// Machines that it holds a reservation for.
    pub reservations: usize,
    /// Circuits at once.
    pub circuits: usize,
    /// Bytes on one circuit, after which its ends open another.
    pub circuit_bytes: u64,
    /// The life of one circuit, likewise.
    pub circuit_time: Duration,
}

impl Default for RelayQuota {
    fn default() -> Self {
        let circuit_time = Duration::from_secs(24 * 3600);
        Self { reservations: 256, circuits: 1024, circuit_bytes: 16 << 30, circuit_time }
    }
}

/// A handle to the tasks that drive the swarm. They end with the last handle.
#[derive(Clone)]
pub struct Network {
    pub(crate) core: Arc<Core>,
    _stop: Arc<DropGuard>,
}

/// The tasks of a [prepared](Network::prepare) network, which have yet to start.
pub struct Launcher {
    core: Arc<Core>,
    config: NetworkConfig,
    tcp: Vec<(SocketAddr, std::net::TcpListener)>,
    is_outward: bool,
    commands: mpsc::Receiver<Command>,
    surveys: mpsc::Receiver<oneshot::Sender<bool>>,
}

impl Launcher {
    /// Starts listening. Peers may open streams for `protocols`, and for those in the
    /// configuration.
    pub fn launch(
        self,
        protocols: impl IntoIterator<Item = StreamProtocol>,
    ) -> io::Result<NetworkEvents> {
        let Self { core, mut config, tcp, is_outward, commands, surveys } = self;
        config.protocols.extend(protocols);
        let (driver, events) = Driver::new(core.clone(), &config, tcp)?;
        if is_outward {
            core.spawn(core.policy.subnets.clone().follow());
        }
        if config.mdns {
            core.spawn(lan::meet_neighbours(core.clone(), driver.events()));
        }
        core.tasks.spawn(driver.run(commands));
        core.spawn(nat::keep_surveying(core.clone(), config.retest, surveys));
        core.spawn(nat::seek_relays(core.clone()));
        if config.port_mapping {
            core.tasks.spawn(nat::keep_port_mapped(core.clone()));
        }
        Ok(NetworkEvents(events))
    }
}

/// What the network's tasks share.
pub(crate) struct Core {
    pub(crate) machine: MachineId,
    pub(crate) platform: Platform,
    pub(crate) policy: AddressPolicy,
    pub(crate) tls: Tls,
    pub(crate) budget: Budget,
    pub(crate) windows: Windows,
    pub(crate) endpoints: Arc<Endpoints>,
    pub(crate) tcp_controls: tcp::Controls,
    pub(crate) open_relay: bool,
    pub(crate) commands: mpsc::Sender<Command>,
    pub(crate) surveys: mpsc::Sender<oneshot::Sender<bool>>,
    pub(crate) greeting: Mutex<Bytes>,
    /// Written only by the driver.
    pub(crate) links: watch::Sender<HashMap<MachineId, Link>>,
    pub(crate) neighbours: Mutex<Neighbours>,
    pub(crate) meters: Arc<Meters>,
    pub(crate) position: watch::Sender<Position>,
    /// Changes when this machine may have come to be on another network.
    pub(crate) network_changes: watch::Sender<()>,

    pub(crate) tasks: TaskTracker,
    pub(crate) stop: CancellationToken,
}

impl Network {
    /// Starts listening, on the current tokio runtime.
    pub fn start(config: NetworkConfig) -> io::Result<(Self, NetworkEvents)> {
        let (network, launcher) = Self::prepare(config)?;
        Ok((network, launcher.launch([])?))
    }

    /// Makes the handle, for a caller that needs it before it knows all its protocols. No link is
    /// made or accepted until the [`Launcher`] has been used.
    pub fn prepare(config: NetworkConfig) -> io::Result<(Self, Launcher)> {
        let tls = Tls::new(&config.key);
        Self::prepare_with(config, tls)
    }

    pub(crate) fn prepare_with(
        mut config: NetworkConfig,
        tls: Tls,
    ) -> io::Result<(Self, Launcher)> {
        let listen = config.sockets.addresses();
        let platform = config.sockets.platform.clone();
        let is_outward =
            !platform.is_simulated() && listen.iter().any(|address| !address.ip().is_loopback());
        config.mdns &= is_outward;
        config.port_mapping &= is_outward;

        let mut udp = Vec::new();
        let mut tcp = Vec::new();
        for (address, socket, listener) in config.sockets.bound.drain(..) {
            udp.push(socket);
            tcp.extend(listener.map(|listener| (address, listener)));
        }
        let (commands, commands_rx) = mpsc::channel(64);
        let (surveys, surveys_rx) = mpsc::channel(8);
        let core = Arc::new(Core {
            machine: config.key.id(),
            policy: config.policy.clone(),
            endpoints: Arc::new(Endpoints::new(config.key.clone(), &tls, &platform, udp)?),
            platform,
            tls,
            budget: Budget::default(),
            windows: Windows::default(),
            tcp_controls: tcp::Controls::default(),
            open_relay: config.open_relay,
            commands,
            surveys,
            greeting: Mutex::new(config.greeting.clone()),
            links: watch::Sender::default(),
            neighbours: Mutex::default(),
            meters: Arc::default(),
            position: watch::Sender::default(),
            network_changes: watch::Sender::default(),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        });
        core.update_position(|position| {
            position.listening =
                listen.iter().copied().filter(|a| !a.ip().is_unspecified()).collect();
            position.mapping =
                if config.port_mapping { PortMapping::Searching } else { PortMapping::Off };
        });

        let network = Self { core: core.clone(), _stop: Arc::new(core.stop.clone().drop_guard()) };
        let launcher =
            Launcher { core, config, tcp, is_outward, commands: commands_rx, surveys: surveys_rx };
        Ok((network, launcher))
    }

    /// Links to a machine by the first way that opens, unless there is a link to it already.
    pub async fn dial(&self, route: Route) -> Result<Link, DialError> {
        dial::to_machine(&self.core, route).await
    }

    /// Links to whichever machine answers at `address`.
    pub async fn dial_unknown(&self, address: SocketAddr) -> Result<Link, DialError> {
        dial::directly(&self.core, None, vec![address]).await
    }

    /// Changes what later hellos carry.
    pub fn set_greeting(&self, greeting: Bytes) {
        *self.core.greeting.lock() = greeting;
    }

    /// All that has been carried since the start.
    pub fn traffic(&self) -> Traffic {
        self.core.meters.total()
    }

    /// Where this machine stands on the network, as that changes.
    pub fn position(&self) -> watch::Receiver<Position> {
        self.core.position.subscribe()
    }

    /// Measures the [`position`](Self::position) afresh, which takes a few seconds at most.
    pub async fn survey(&self) -> Position {
        let (done, surveyed) = oneshot::channel();
        let _ = self.core.surveys.send(done).await;
        let was_seen = surveyed.await == Ok(true);
        let mut position = self.core.position.borrow().clone();
        // The node goes on acting on what it last measured, but that is not what was asked for.
        if !was_seen {
            position.observed.clear();
            position.nat_type = NatType::Unknown;
            position.has_udp = None;
            position.is_reachable = None;
        }
        position
    }

    /// Changes when an interface has, or the machine has slept. What failed before may work now.
    pub fn network_changes(&self) -> watch::Receiver<()> {
        self.core.network_changes.subscribe()
    }

    /// The links. It also changes when one moves, [stalls](Link::is_stalled) or recovers.
    pub fn links(&self) -> watch::Receiver<HashMap<MachineId, Link>> {
        self.core.links.subscribe()
    }

    /// Lists this machine in the DHT under `key`, or takes it off. The listing is kept fresh.
    pub async fn provide(&self, key: DhtKey, listed: bool) {
        let _ = self.core.commands.send(Command::Provide(key, listed)).await;
    }

    /// Searches the DHT for the machines that are listed under `key`, until the receiver is
    /// dropped. A machine may come more than once, if the nodes that hold its listing disagree.
    pub async fn providers(&self, key: DhtKey) -> mpsc::Receiver<Route> {
        self.core.providers(key).await
    }

    /// Closes every link and socket, and gives peers a moment to hear of it.
    pub async fn shutdown(&self) {
        self.core.stop.cancel();
        self.core.tasks.close();
        self.core.tasks.wait().await;
    }
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Network").field(&self.core.machine).finish()
    }
}

impl Core {
    pub(crate) fn link(&self, machine: MachineId) -> Option<Link> {
        self.links.borrow().get(&machine).filter(|link| !link.is_closed()).cloned()
    }

    pub(crate) fn all_links(&self) -> Vec<Link> {
        self.links.borrow().values().filter(|link| !link.is_closed()).cloned().collect()
    }

    /// Changes the position, and wakes those who watch it if that made a difference.
    pub(crate) fn update_position(&self, change: impl FnOnce(&mut Position)) {
        self.position.send_if_modified(|position| {
            let before = position.clone();
            change(position);
            position.derive(&self.policy, self.open_relay);
            *position != before
        });
    }

    pub(crate) async fn providers(&self, key: DhtKey) -> mpsc::Receiver<Route> {
        let (found, providers) = mpsc::channel(dht::MAX_RESULTS);
        let _ = self.commands.send(Command::Search(key, found)).await;
        providers
    }

    /// Runs a task until it ends or the network stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task.boxed()));
    }
}

/// Something that a [`Network`] has found.
#[derive(Debug)]
#[non_exhaustive]
pub enum NetworkEvent {
    /// A link, whichever end dialled.
    Linked(Link, Incoming),
    /// A machine on the LAN.
    Nearby(Route),
    /// Two running machines have this one key, and one of them was refused a link.
    Twins(MachineId),
}

/// The events of a [`Network`].
#[derive(Debug)]
pub struct NetworkEvents(pub(crate) mpsc::Receiver<NetworkEvent>);

impl NetworkEvents {
    /// The next event, or `None` once the network has stopped. Cancel-safe.
    pub async fn next(&mut self) -> Option<NetworkEvent> {
        self.0.recv().await
    }
}
