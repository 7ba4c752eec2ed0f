//! Which peers this node is linked to, and how it comes to be.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use kith_discovery::QUERY_PROTOCOL;
use kith_identity::{AgentId, MachineId};
use kith_store::Store;
use kith_transport::{
    AddressPolicy, Backoff, Launcher, Network, NetworkConfig, Position, Route, Sockets,
};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::{Instant, timeout};

use crate::core::{Config, Core, StartError};

mod announcer;
mod bootstrap;
mod crowding;
mod dialler;
mod discovery;
mod link;
mod peer;
mod reach;
mod router;
mod search;

pub(crate) use announcer::Announced;
use announcer::Announcer;
pub use announcer::{AnnounceError, Disclosure};
use dialler::{Dialler, Lead};
use discovery::Discovery;
pub(crate) use peer::Peer;
pub use peer::PeerInfo;
pub use reach::{Ping, Unreachable};
pub(crate) use router::{Protocol, Router};

/// Searches that nobody is waiting for, at once.
const BACKGROUND_SEARCHES: usize = 8;
/// For this long after losing its last peer, a node retries often: the network may be back at
/// any moment, and need not say so.
const FAST_RETRY_TIME: Duration = Duration::from_secs(120);
const FAST_RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Time enough to link to an agent that is there.
pub(crate) const AWAY_AFTER: Duration = Duration::from_secs(1);

/// A node's links to its peers, and what it knows of the other agents on the network.
///
/// ```no_run
/// # use kith_node::{AgentId, Node, Unreachable};
/// # async fn example(node: Node, agent: AgentId) -> Result<(), Unreachable> {
/// let ping = node.mesh().ping(agent).await?;
/// println!("{:?} by {:?}, among {} peers", ping.rtt, ping.path, node.mesh().peers().len());
/// # Ok(()) }
/// ```
pub struct Mesh {
    pub(crate) core: Arc<Core>,
    pub(crate) network: Network,
    pub(crate) listen: Vec<SocketAddr>,
    pub(crate) policy: AddressPolicy,
    pub(crate) discovery: Discovery,
    pub(crate) announcer: Announcer,
    pub(crate) background: Semaphore,
    /// Also changes when the gate has judged the peers anew.
    peers: watch::Sender<Vec<Arc<Peer>>>,
    leads: mpsc::Sender<Lead>,
    /// Changes when what has failed may work again: on a new network, or when contact returns.
    connectivity: watch::Sender<()>,
    alone_since: Mutex<Option<Instant>>,
}

impl Mesh {
    /// Binds the sockets. No link is made until [`launch`](Self::launch).
    pub(crate) async fn bind(core: &Arc<Core>) -> Result<(Arc<Self>, Launcher), StartError> {
        let config = &core.config;
        let sockets = bind(config, &core.store).await?;
        let listen = sockets.addresses();
        let policy = AddressPolicy::new(&config.public_ranges);

        let mut network = NetworkConfig::new(core.machine.clone(), sockets);
        network.policy = policy.clone();
        network.max_links = config.limits.connections;
        network.relay_quota = config.limits.relay();
        network.open_relay = config.relay;
        network.retest = config.retest;
        network.mdns = config.mdns;
        network.port_mapping = config.port_mapping;
        let (network, launcher) = Network::prepare(network).map_err(StartError::Network)?;

        let (leads, dialler) = Dialler::new();
        let mesh = Arc::new(Self {
            core: core.clone(),
            network,
            listen,
            discovery: Discovery::new(&config.limits, policy.clone()),
            policy,
            announcer: Announcer::new(config),
            background: Semaphore::new(BACKGROUND_SEARCHES),
            peers: watch::Sender::default(),
            leads,
            connectivity: watch::Sender::default(),
            alone_since: Mutex::new(Some(Instant::now())),
        });
        core.spawn_at_start(dialler.run(mesh.clone()));
        for peer in &config.peers {
            core.spawn_at_start(bootstrap::stay_connected(mesh.clone(), peer.clone()));
        }
        Ok((mesh, launcher))
    }

    /// Starts to make and accept links, on which `router`'s protocols are served.
    pub(crate) async fn launch(
        self: &Arc<Self>,
        launcher: Launcher,
        mut router: Router,
    ) -> Result<(), StartError> {
        router.serve(Protocol::requests(QUERY_PROTOCOL), self, search::serve);
        announcer::start(self).await;
        let links = launcher.launch(router.names()).map_err(StartError::Network)?;
        self.core.spawn(link::accept_links(self.clone(), Arc::new(router), links));
        Ok(())
    }

    /// The peers that the node is linked to, in the order of their machines' ids.
    pub fn peers(&self) -> Vec<PeerInfo> {
        let describe = |Peer { link, key, .. }: &Peer| PeerInfo {
            machine_id: link.machine(),
            agent_id: key.id(),
            address: link.remote_address(),
            path: link.path(),
            key_exchange: link.key_exchange(),
            rtt: link.rtt(),
            is_stalled: link.is_stalled(),
            age: link.age(),
            traffic: link.traffic(),
            version: link.version().to_owned(),
        };
        let mut peers: Vec<_> = self.linked().iter().map(|peer| describe(peer)).collect();
        peers.sort_by_key(|peer| peer.machine_id);
        peers
    }

    /// Measures afresh where the node stands on the network, which takes a few seconds at most.
    pub async fn survey(&self) -> Position {
        self.network.survey().await
    }

    /// The peers, newest first.
    pub(crate) fn linked(&self) -> Vec<Arc<Peer>> {
        self.peers.borrow().iter().rev().filter(|peer| !peer.link.is_closed()).cloned().collect()
    }

    pub(crate) fn peer_on(&self, machine: MachineId) -> Option<Arc<Peer>> {
        let peers = self.peers.borrow();
        peers.iter().find(|peer| peer.link.machine() == machine && !peer.link.is_closed()).cloned()
    }

    /// Offers the dialler a machine to connect to, which it may ignore.
    pub(crate) fn suggest(&self, route: Route, is_contact: bool) {
        if !route.is_empty() {
            let _ = self.leads.try_send(Lead::Heard { route, is_contact });
        }
    }

    /// Judges every link again, and has those who wait for a peer look again, since trust has
    /// changed.
    pub(crate) fn reconsider(&self) {
        self.linked().iter().for_each(|peer| peer.judge(&self.core.gate));
        self.peers.send_modify(|_| {});
    }

    /// Changes when what has failed may work again: on a new network, or with a first peer.
    pub(crate) fn connectivity(&self) -> watch::Receiver<()> {
        self.connectivity.subscribe()
    }

    /// `pause`, or less if the node has just been cut off.
    fn shorten(&self, pause: Duration) -> Duration {
        let is_recent =
            self.alone_since.lock().is_some_and(|since| since.elapsed() < FAST_RETRY_TIME);
        if is_recent { pause.min(FAST_RETRY_PAUSE) } else { pause }
    }

    fn change_peers(&self, change: impl FnOnce(&mut Vec<Arc<Peer>>)) {
        self.peers.send_modify(|peers| {
            change(peers);
            let alone_since = peers.is_empty().then(Instant::now);
            let was_alone = std::mem::replace(&mut *self.alone_since.lock(), alone_since);
            if was_alone.is_some() && !peers.is_empty() {
                self.connectivity.send_replace(());
            }
        });
    }

    /// Waits until `find` has an answer. Cancel-safe.
    pub(crate) async fn wait_until<T>(&self, find: impl Fn() -> Option<T>) -> T {
        let mut peers = self.peers.subscribe();
        let mut links = self.network.links();
        loop {
            if let Some(found) = find() {
                return found;
            }
            tokio::select! {
                _ = peers.changed() => {}
                _ = links.changed() => {}
            }
        }
    }

    /// The peer that `agent` may be written to: of several, the one that announced itself last.
    pub(crate) fn peer_for(&self, agent: AgentId) -> Option<Arc<Peer>> {
        let peers = self.peers.borrow();
        let usable = peers.iter().filter(|peer| {
            peer.agent() == agent
                && !peer.link.is_closed()
                && !self.core.gate.trust(agent, peer.link.machine()).is_rejected()
        });
        usable.max_by_key(|peer| peer.announcement.validity().announced_at).cloned()
    }

    /// Waits until [`peer_for`](Self::peer_for) has an answer. Cancel-safe.
    pub(crate) async fn wait_for(&self, agent: AgentId) -> Arc<Peer> {
        self.wait_until(|| self.peer_for(agent)).await
    }

    /// Whether there is a link to `agent` that answers.
    pub(crate) fn is_near(&self, agent: AgentId) -> bool {
        agent == self.core.agent_id()
            || self.peer_for(agent).is_some_and(|peer| !peer.link.is_stalled())
    }

    /// Waits until there is a link to `agent` that answers, without dialling it. Cancel-safe.
    pub async fn near(&self, agent: AgentId) {
        self.wait_until(|| self.is_near(agent).then_some(())).await;
    }

    /// Waits until the link to `agent` is stalled, or there has been none for [`AWAY_AFTER`].
    pub(crate) async fn away(&self, agent: AgentId) {
        loop {
            self.wait_until(|| (!self.is_near(agent)).then_some(())).await;
            let is_stalled = self.peer_for(agent).is_some();
            if is_stalled || timeout(AWAY_AFTER, self.near(agent)).await.is_err() {
                return;
            }
        }
    }

    /// A link to `agent`, made if need be, that is noted as being of use.
    pub(crate) async fn link_to(&self, agent: AgentId) -> Result<Arc<Peer>, Unreachable> {
        let peer = match self.peer_for(agent) {
            Some(peer) => peer,
            None => self.reach(agent).await?,
        };
        peer.touch();
        Ok(peer)
    }

    /// Keeps a link to `agent`, and calls `on_link` for each new one. It never ends.
    pub(crate) async fn stay_linked(
        self: Arc<Self>,
        agent: AgentId,
        longest_pause: Duration,
        on_link: impl Fn(),
    ) {
        let mut pauses = Backoff::up_to(longest_pause);
        loop {
            let pause = match self.link_to(agent).await {
                Ok(peer) => {
                    on_link();
                    peer.link.closed().await;
                    pauses.after_link(peer.link.age())
                }
                Err(_) => pauses.next_pause(),
            };
            let _ = timeout(pause, self.wait_for(agent)).await;
        }
    }
}

async fn bind(config: &Config, store: &Store) -> Result<Sockets, StartError> {
    if !config.listen.is_empty() {
        return Ok(Sockets::bind_on(&config.platform, &config.listen)?);
    }
    let everywhere = |port| Sockets::bind_everywhere(&config.platform, port);
    let sockets = everywhere(store.port().await?.unwrap_or(Config::DEFAULT_PORT))
        .or_else(|_| everywhere(Config::DEFAULT_PORT))
        .or_else(|_| everywhere(0))?;
    store.set_port(sockets.addresses()[0].port()).await?;
    Ok(sockets)
}
