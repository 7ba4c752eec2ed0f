//! The task that owns the swarm.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use hashlink::LruCache;
use kith_identity::{MachineId, random};
use libp2p_core::Multiaddr;
use libp2p_swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p_swarm::{ConnectionId, Swarm, SwarmEvent};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior, timeout};

use crate::address::machine_id;
use crate::connection::Connection;
use crate::network::Core;
use crate::route::Way;
use crate::swarm::{self, Behaviour, BehaviourEvent, MAX_PASSING};
use crate::{
    DhtKey, DialError, Ending, Link, NetworkConfig, NetworkEvent, Path, Route, Standing,
    StreamProtocol, hello, nat, peer_id, tcp,
};

mod linking;
mod relays;
mod roaming;
mod twins;
mod watchdog;

use linking::Step;
use relays::Relays;
use roaming::Roaming;
pub(crate) use roaming::source_towards;
use twins::Twins;
use watchdog::{Health, Watchdog};

/// A link's silence, a sleep of the machine and a lease's end raise no event, so they take a timer.
const TICK: Duration = Duration::from_millis(500);
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a relay or its guest may go without a link, as it does when it restarts.
const RELINKING_TIME: Duration = Duration::from_secs(10);
const MAX_BANNED: usize = 1024;

pub(crate) enum Command {
    Dial(Option<MachineId>, Vec<Multiaddr>, Dial),
    Provide(DhtKey, bool),
    Search(DhtKey, mpsc::Sender<Route>),
}

/// A dial for a link. The DHT's own dials have none.
pub(crate) struct Dial {
    pub(crate) punched: bool,
    pub(crate) reply: oneshot::Sender<Result<Link, DialError>>,
}

struct Tracked {
    connection: Connection,
    opened_at: Instant,
    /// The link that it carries, or once carried.
    link: Option<Link>,
    watchdog: Watchdog,
    /// TCP has no watchdog but the kernel's.
    tcp: Option<tcp::Control>,
}

pub(crate) struct Driver {
    core: Arc<Core>,
    swarm: Swarm<Behaviour>,
    events: mpsc::Sender<NetworkEvent>,
    session: u64,
    protocols: Arc<[StreamProtocol]>,

    dials: HashMap<ConnectionId, Dial>,
    connections: HashMap<ConnectionId, Tracked>,
    steps: FuturesUnordered<BoxFuture<'static, Step>>,
    /// Machines that broke the protocol, and when.
    banned: LruCache<MachineId, Instant>,
    twins: Twins,

    relays: Relays,
    /// The machines that this one holds a reservation for.
    guests: HashSet<MachineId>,
    /// Relays and guests that have no link, and since when.
    unlinked: HashMap<MachineId, Instant>,
    roaming: Roaming,
}

impl Driver {
    pub(crate) fn new(
        core: Arc<Core>,
        config: &NetworkConfig,
        tcp: Vec<(SocketAddr, TcpListener)>,
    ) -> io::Result<(Self, mpsc::Receiver<NetworkEvent>)> {
        let own = [hello::PROTOCOL, hello::CARD_PROTOCOL, nat::PROBE_PROTOCOL, nat::PUNCH_PROTOCOL];
        let protocols: Arc<[_]> = config.protocols.iter().cloned().chain(own).collect();
        let (events, receiver) = mpsc::channel(config.max_links as usize + MAX_PASSING);
        let driver = Self {
            swarm: swarm::build(&core, config, protocols.clone(), tcp)?,
            roaming: Roaming::new(core.platform.now()),
            core,
            events,
            session: u64::from_le_bytes(random()),
            protocols,
            dials: HashMap::new(),
            connections: HashMap::new(),
            steps: FuturesUnordered::new(),
            banned: LruCache::new(MAX_BANNED),
            twins: Twins::new(),
            relays: Relays::default(),
            guests: HashSet::new(),
            unlinked: HashMap::new(),
        };
        Ok((driver, receiver))
    }

    /// Weak, since the end of the events tells the layer above that the driver has stopped.
    pub(crate) fn events(&self) -> mpsc::WeakSender<NetworkEvent> {
        self.events.downgrade()
    }

    pub(crate) async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        let core = self.core.clone();
        // Should this task ever panic, the rest of the network must not run on without it.
        let _stop = core.stop.clone().drop_guard();
        let mut position = core.position.subscribe();
        let mut network_changes = core.network_changes.subscribe();
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        position.mark_changed();
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_swarm_event(event),
                Some(step) = self.steps.next() => self.on_step(step),
                Some(command) = commands.recv() => self.on_command(command),
                Ok(()) = position.changed() => self.on_position(),
                Ok(()) = network_changes.changed() => self.relays.clear_refusals(),
                _ = tick.tick() => self.on_tick(),
                () = core.stop.cancelled() => break,
            }
        }
        core.links.send_replace(HashMap::new());
        drop((self, commands));
        let _ = timeout(CLOSE_TIMEOUT, core.endpoints.close()).await;
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Dial(machine, mut addresses, dial) => {
                let options = match machine {
                    Some(machine) => DialOpts::peer_id(peer_id(machine))
                        .addresses(addresses)
                        .condition(PeerCondition::Always)
                        .build(),
                    None => addresses.pop().unwrap_or_else(Multiaddr::empty).into(),
                };
                let id = options.connection_id();
                self.dials.insert(id, dial);
                if let Err(error) = self.swarm.dial(options) {
                    self.answer_dial(id, Err(error.into()));
                }
            }
            Command::Provide(key, listed) => self.swarm.behaviour_mut().dht.provide(key, listed),
            Command::Search(key, found) => self.swarm.behaviour_mut().dht.search(key, found),
        }
    }

    fn answer_dial(&mut self, id: ConnectionId, result: Result<Link, DialError>) {
        if let Some(dial) = self.dials.remove(&id) {
            let _ = dial.reply.send(result);
        }
    }

    fn on_swarm_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams((connection, inbound))) => {
                self.on_connection(connection, inbound);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Relay(event)) => self.on_relaying(event),
            SwarmEvent::ConnectionClosed {
                connection_id,
                peer_id,
                num_established,
                cause,
                endpoint,
            } => {
                if let Some(cause) = cause {
                    tracing::trace!(to = %endpoint.get_remote_address(), "{cause}");
                }
                self.on_closed(connection_id);
                if let Some(machine) = machine_id(&peer_id).filter(|_| num_established == 0) {
                    self.guests.remove(&machine);
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.answer_dial(connection_id, Err(error.into()));
            }
            SwarmEvent::IncomingConnectionError { send_back_addr, error, .. } => {
                tracing::debug!(from = %send_back_addr, ?error, "an inbound handshake failed");
            }
            SwarmEvent::NewListenAddr { listener_id, .. } if self.relays.granted(listener_id) => {
                if let Some(relay) = self.relays.over_renewing(listener_id, Instant::now()) {
                    self.core
                        .link(relay)
                        .inspect(|link| link.expel(&"it renews a reservation without end"));
                    self.banned.insert(relay, Instant::now());
                    let _ = self.swarm.disconnect_peer_id(peer_id(relay));
                }
                self.tend_relays()
            }
            SwarmEvent::ListenerClosed { listener_id, .. } => {
                self.relays.lost(listener_id, Instant::now());
                self.tend_relays();
            }
            SwarmEvent::NewListenAddr { address, .. } => _ = self.on_interface(&address, true),
            SwarmEvent::ExpiredListenAddr { address, .. } => _ = self.on_interface(&address, false),
            _ => {}
        }
    }

    fn on_closed(&mut self, id: ConnectionId) {
        let Some(Tracked { connection, link, .. }) = self.connections.remove(&id) else { return };
        if let Some(link) = link.filter(|link| link.connection().id == id) {
            // Only QUIC can tell a goodbye from a loss.
            let has_left = connection.way().path() == Path::Quic && !connection.is_stalled();
            link.end(if has_left { Ending::Closed } else { Ending::Silent });
        }
    }

    fn on_relaying(&mut self, event: libp2p_relay::Event) {
        use libp2p_relay::Event::{CircuitClosed, CircuitReqAccepted, ReservationReqAccepted};

        let ([source, destination], change) = match event {
            ReservationReqAccepted { src_peer_id, .. } => {
                return self.guests.extend(machine_id(&src_peer_id));
            }
            CircuitReqAccepted { src_peer_id, dst_peer_id } => ([src_peer_id, dst_peer_id], 1),
            CircuitClosed { src_peer_id, dst_peer_id, .. } => ([src_peer_id, dst_peer_id], -1),
            _ => return,
        };
        for (end, other) in [(source, destination), (destination, source)] {
            if let Some(link) = machine_id(&end).and_then(|end| self.core.link(end)) {
                link.count_circuit(other, change);
            }
        }
    }

    fn on_interface(&mut self, address: &Multiaddr, is_up: bool) -> Option<()> {
        let policy = &self.core.policy;
        let address =
            Way::parse(address)?.quic().filter(|address| policy.scope(*address).is_some())?;
        if self.core.position.borrow().listening.contains(&address) != is_up {
            self.core.update_position(|position| {
                position.listening.retain(|other| *other != address);
                position.listening.extend(is_up.then_some(address));
                position
                    .listening
                    .sort_by_key(|address| (Reverse(policy.scope(*address)), *address));
            });
            self.core.network_changes.send_replace(());
        }
        Some(())
    }

    fn on_position(&mut self) {
        let position = self.core.position.borrow().clone();
        // A relay gives these to those who reserve a reservation, who refuse a reservation with none.
        let wanted: Vec<_> = position.addresses.iter().map(|a| Way::Quic(*a).multiaddr()).collect();
        let held =
            self.swarm.external_addresses().filter(|a| Way::parse(a).and_then(Way::quic).is_some());
        for address in held.filter(|address| !wanted.contains(address)).cloned().collect::<Vec<_>>()
        {
            self.swarm.remove_external_address(&address);
        }
        wanted.into_iter().for_each(|address| self.swarm.add_external_address(address));

        let dht = &mut self.swarm.behaviour_mut().dht;
        dht.set_own_route(position.route(self.core.machine), position.has_udp == Some(false));
        dht.provide(DhtKey::RELAYS, position.is_relay);
        self.tend_relays();
    }

    fn on_tick(&mut self) {
        if self.roaming.has_moved(self.core.platform.now()) {
            self.core.network_changes.send_replace(());
        }
        self.core.windows.tidy();
        self.watch_connections();
        self.core.tcp_controls.tidy();
        self.swarm.behaviour_mut().dht.refresh_listings(Instant::now());
        self.tend_relays();
        self.end_unwanted_reservations();
    }

    /// A reservation on a relay lasts as long as its connection, which need not be the one with the
    /// link.
    fn end_unwanted_reservations(&mut self) {
        let guests = self.guests.iter().map(|machine| (*machine, true));
        let hosts = self.relays.machines().map(|machine| (machine, false));
        let earlier = std::mem::take(&mut self.unlinked);
        let now = Instant::now();
        for (machine, is_guest) in guests.chain(hosts) {
            let is_unwanted = match self.core.link(machine).map(|link| link.standing()) {
                None => {
                    let since = earlier.get(&machine).copied().unwrap_or(now);
                    self.unlinked.insert(machine, since);
                    now - since > RELINKING_TIME
                }
                Some(Standing::Unjudged) => false,
                Some(standing) if is_guest => !self.core.relays_for(standing),
                Some(standing) => standing == Standing::Rejected,
            };
            if is_unwanted {
                let _ = self.swarm.disconnect_peer_id(peer_id(machine));
            }
        }
    }

    fn watch_connections(&mut self) {
        // The swarm reports nothing if a connection's task panics.
        let gone = self.connections.iter().filter(|(_, tracked)| tracked.connection.is_gone());
        gone.map(|(id, _)| *id).collect::<Vec<_>>().into_iter().for_each(|id| self.on_closed(id));

        let ways = self.connections.values().map(|tracked| tracked.connection.way());
        let relays: Vec<_> =
            ways.filter(|way| way.path() == Path::Relayed).map(Way::address).collect();
        let hosts = self.relays.held();
        for (id, Tracked { connection, link, watchdog, tcp, .. }) in &mut self.connections {
            if let Some(tcp) = tcp {
                tcp.set_urgent(relays.contains(&connection.way().address()));
            }
            let Some(quic) = connection.probe.upgrade() else { continue };
            let stats = quic.stats();
            let is_host = hosts.iter().any(|relay| relay.machine == connection.machine);
            if let Some(borrower) = self.core.windows.tick(*id, &connection.probe, &stats, is_host)
            {
                tracing::debug!("closing a connection to take back its window");
                self.swarm.close_connection(borrower);
            }
            let health = watchdog.tick(&stats);
            if connection.set_stalled(health != Health::Answering) {
                self.core.links.send_modify(|_| {});
            }
            // Circuits can go through another relay, so a relay is given up on sooner.
            if health == Health::Dead
                || (health == Health::Stalled && relays.contains(&quic.remote_address()))
            {
                tracing::debug!(to = %quic.remote_address(), "a connection timed out");
                link.iter()
                    .filter(|_| connection.is_kept())
                    .for_each(|link| link.end(Ending::Silent));
                self.swarm.close_connection(*id);
            }
        }
    }

    fn tend_relays(&mut self) {
        let now = Instant::now();
        let wanted = self.core.position.borrow().needs_relays();
        let links = if wanted { self.core.all_links() } else { Vec::new() };
        while let Some((relay, address)) = self.relays.next_to_ask(&links, &self.core.policy, now) {
            self.relays.asked(self.swarm.listen_on(address).ok(), relay, now);
        }
        let held = self.relays.held();
        let candidates = self.relays.candidates(&links, &self.core.policy);
        self.core.update_position(|position| {
            position.relays = if wanted { held } else { Vec::new() };
            position.relay_candidates = candidates;
        });
    }
}
