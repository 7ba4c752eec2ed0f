//! libp2p's Kademlia, as a table of which machines provide what.
//!
//! It is wrapped so that every address in every message, either way, obeys the scope of the
//! connection that it crosses. Kademlia would otherwise dial whatever any peer names.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use kith_identity::MachineId;
use libp2p_core::transport::PortUse;
use libp2p_core::{Endpoint, Multiaddr, PeerId};
use libp2p_kad::store::RecordStore;
use libp2p_kad::{BucketInserts, Config, Event, KadPeer, Mode, QueryId, RecordKey};
use libp2p_swarm::{
    ConnectionDenied, ConnectionId, DialError, FromSwarm, NetworkBehaviour, NotifyHandler,
    THandler, THandlerInEvent, THandlerOutEvent, ToSwarm,
};
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::address::machine_id;
use crate::route::Way;
use crate::{AddressPolicy, Route, Scope, StreamProtocol, peer_id};

mod listings;
mod store;

use listings::Listings;
use store::Store;

const PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/kad/1");
/// Nodes in a bucket, and nodes that hold each listing. Half of libp2p's default, because each
/// new contact with one costs a 17 KB handshake.
const K: NonZeroUsize = NonZeroUsize::new(10).unwrap();
const PARALLELISM: NonZeroUsize = NonZeroUsize::new(4).unwrap();
const LISTING_LIFETIME: Duration = Duration::from_secs(3600);
const MAX_SEARCHES: usize = 64;
pub(crate) const MAX_RESULTS: usize = 64;

type Kademlia = libp2p_kad::Behaviour<Store>;
type Inward = THandlerOutEvent<Kademlia>;
type Outward = THandlerInEvent<Kademlia>;

/// What machines are listed under in the DHT: the hash of a name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct DhtKey(pub [u8; 32]);

impl DhtKey {
    /// The machines that relay for anyone.
    pub(crate) const RELAYS: Self = Self([0; 32]);

    fn record(self) -> RecordKey {
        RecordKey::new(&self.0)
    }
}

struct Search {
    found: mpsc::Sender<Route>,
    given: Vec<Route>,
}

/// The path that a message takes, which decides the addresses that it may hold.
struct Crossing {
    scope: Scope,
    /// Where it may be read, if it is leaving this machine.
    readers: Vec<SocketAddr>,
}

pub(crate) struct Dht {
    kademlia: Kademlia,
    policy: AddressPolicy,
    own: Route,
    udp_is_blocked: bool,
    /// A circuit that came in has no address of its own.
    connections: HashMap<ConnectionId, (PeerId, Option<Way>)>,
    listings: Listings,
    publishing: HashSet<QueryId>,
    searches: HashMap<QueryId, Search>,
}

impl Dht {
    pub(crate) fn new(machine: MachineId, policy: AddressPolicy) -> Self {
        let mut config = Config::new(PROTOCOL);
        config
            .set_kbucket_size(K)
            .set_replication_factor(K)
            .set_parallelism(PARALLELISM)
            .set_query_timeout(Duration::from_secs(20))
            .set_max_packet_size(32 * 1024)
            // Only machines that a stranger can dial belong in the table. The driver knows which.
            .set_kbucket_inserts(BucketInserts::Manual)
            .set_provider_record_ttl(Some(LISTING_LIFETIME))
            .set_provider_publication_interval(None)
            .set_replication_interval(None)
            .set_publication_interval(None)
            .set_periodic_bootstrap_interval(Some(LISTING_LIFETIME));
        let mut kademlia =
            Kademlia::with_config(peer_id(machine), Store::new(peer_id(machine)), config);
        kademlia.set_mode(Some(Mode::Server));
        Self {
            kademlia,
            policy,
            own: Route::new(machine, Vec::new()),
            udp_is_blocked: false,
            connections: HashMap::new(),
            listings: Listings::default(),
            publishing: HashSet::new(),
            searches: HashMap::new(),
        }
    }

    /// Offers the table a machine, in place of what it had for it.
    pub(crate) fn learn(&mut self, machine: MachineId, addresses: &[SocketAddr]) {
        let peer = peer_id(machine);
        let route = Route::new(machine, addresses.to_vec());
        let fresh: Vec<_> =
            route.to_multiaddrs().into_iter().filter_map(|a| a.with_p2p(peer).ok()).collect();
        for address in &fresh {
            self.kademlia.add_address(&peer, address.clone());
        }
        let bucket = self.kademlia.kbucket(peer).filter(|_| !fresh.is_empty());
        let held = bucket
            .iter()
            .flat_map(|bucket| bucket.iter())
            .filter(|entry| *entry.node.key.preimage() == peer);
        let held: Vec<_> = held.flat_map(|entry| entry.node.value.iter().cloned()).collect();
        for stale in held.iter().filter(|address| !fresh.contains(address)) {
            self.kademlia.remove_address(&peer, stale);
        }
        self.refresh_listings(Instant::now());
    }

    pub(crate) fn set_own_route(&mut self, own: Route, udp_is_blocked: bool) {
        self.udp_is_blocked = udp_is_blocked;
        if std::mem::replace(&mut self.own, own) != self.own {
            self.listings.renew_all(Instant::now());
            self.refresh_listings(Instant::now());
        }
    }

    pub(crate) fn provide(&mut self, key: DhtKey, listed: bool) {
        self.listings.set(key, listed, Instant::now());
        if !listed {
            self.kademlia.stop_providing(&key.record());
        }
        self.refresh_listings(Instant::now());
    }

    /// Publishes the listings that are due, a few at a time.
    pub(crate) fn refresh_listings(&mut self, now: Instant) {
        let table = self.kademlia.kbuckets().map(|bucket| bucket.num_entries()).sum();
        self.listings.note_table_size(table, now);
        while self.publishing.len() < PARALLELISM.get()
            && let Some(key) = self.listings.take_due(now)
        {
            self.publishing.extend(self.kademlia.start_providing(key.record()));
        }
    }

    pub(crate) fn search(&mut self, key: DhtKey, found: mpsc::Sender<Route>) {
        for (id, _) in self.searches.extract_if(|_, search| search.found.is_closed()) {
            self.kademlia.query_mut(&id).iter_mut().for_each(|query| query.finish());
        }
        if self.searches.len() < MAX_SEARCHES {
            let id = self.kademlia.get_providers(key.record());
            self.searches.insert(id, Search { found, given: Vec::new() });
            for record in self.kademlia.store_mut().providers(&key.record()) {
                self.report(id, record.provider, &record.addresses);
            }
        }
    }

    /// Kademlia's own results lack the addresses.
    fn report(&mut self, id: QueryId, provider: PeerId, addresses: &[Multiaddr]) -> Option<()> {
        let machine = machine_id(&provider).filter(|machine| *machine != self.own.machine)?;
        let search = self.searches.get_mut(&id)?;
        let route = Route::from_multiaddrs(machine, addresses);
        if search.found.is_closed() {
            self.kademlia.query_mut(&id)?.finish();
        } else if search.given.len() < MAX_RESULTS && !search.given.contains(&route) {
            search.found.try_send(search.given.push_mut(route).clone()).ok()?;
        }
        Some(())
    }

    fn screen(&self, peer: &mut KadPeer, crossing: &Crossing, keep_relays: bool) -> bool {
        let Some(machine) = machine_id(&peer.node_id) else { return false };
        let mut route = match machine == self.own.machine {
            true => self.own.clone(),
            false => Route::from_multiaddrs(machine, &peer.multiaddrs),
        };
        route.relays.retain(|_| keep_relays);
        for reader in &crossing.readers {
            route.addresses.retain(|address| self.policy.may_tell(*address, *reader));
        }
        peer.multiaddrs = route.within(&self.policy, crossing.scope).to_multiaddrs();
        !peer.multiaddrs.is_empty()
    }

    fn screen_all(&self, peers: &mut Vec<KadPeer>, crossing: &Crossing, keep_relays: bool) {
        peers.truncate(2 * K.get());
        peers.retain_mut(|peer| self.screen(peer, crossing, keep_relays));
    }

    /// A message may leave on any connection to a peer, so it suits them all or is global.
    fn crossing_to(&self, peer: PeerId, handler: &NotifyHandler) -> Crossing {
        let connections = self.connections.iter().filter(|(id, (other, _))| match handler {
            NotifyHandler::One(one) => *id == one,
            NotifyHandler::Any => *other == peer,
        });
        let ways = connections.map(|(_, (_, way))| *way);
        let readers = ways.clone().flatten().map(Way::address).collect();
        let mut scopes = ways.map(|way| self.scope(way));
        let first = scopes.next().unwrap_or(Scope::Global);
        let scope = if scopes.all(|scope| scope == first) { first } else { Scope::Global };
        Crossing { scope, readers }
    }

    fn screen_outward(&self, message: &mut Outward, crossing: &Crossing) {
        match message {
            Outward::FindNodeRes { closer_peers, .. }
            | Outward::GetRecordRes { closer_peers, .. } => {
                self.screen_all(closer_peers, crossing, false);
            }
            Outward::GetProvidersRes { closer_peers, provider_peers, .. } => {
                self.screen_all(closer_peers, crossing, false);
                self.screen_all(provider_peers, crossing, true);
            }
            Outward::AddProvider { provider, .. } => _ = self.screen(provider, crossing, true),
            _ => {}
        }
    }

    fn scope(&self, way: Option<Way>) -> Scope {
        way.map_or(Scope::Global, |way| way.scope(&self.policy))
    }

    fn note_connection(&mut self, id: ConnectionId, peer: PeerId, address: &Multiaddr) {
        self.connections.insert(id, (peer, Way::parse(address)));
    }
}

impl NetworkBehaviour for Dht {
    type ConnectionHandler = THandler<Kademlia>;
    type ToSwarm = Infallible;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.note_connection(id, peer, remote);
        self.kademlia.handle_established_inbound_connection(id, peer, local, remote)
    }

    fn handle_pending_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: Option<PeerId>,
        given: &[Multiaddr],
        role: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        let addresses = self.kademlia.handle_pending_outbound_connection(id, peer, given, role)?;
        let way = if self.udp_is_blocked { Way::Tcp } else { Way::Quic };
        Ok(addresses.iter().filter_map(|a| Some(way(Way::parse(a)?.quic()?).multiaddr())).collect())
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.note_connection(id, peer, address);
        self.kademlia.handle_established_outbound_connection(id, peer, address, role, port)
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        self.kademlia.on_swarm_event(event);
        match event {
            FromSwarm::ConnectionClosed(closed) => {
                _ = self.connections.remove(&closed.connection_id)
            }
            // Kademlia keeps a dead node until a live one wants its place, and asks it meanwhile.
            FromSwarm::DialFailure(failure) if matches!(failure.error, DialError::Transport(_)) => {
                let is_gone =
                    |peer: &PeerId| self.connections.values().all(|(other, _)| other != peer);
                failure.peer_id.filter(is_gone).and_then(|peer| self.kademlia.remove_peer(&peer));
            }
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, mut message: Inward) {
        let scope = self.scope(self.connections.get(&id).and_then(|(_, way)| *way));
        let crossing = Crossing { scope, readers: Vec::new() };
        match &mut message {
            Inward::FindNodeRes { closer_peers, .. }
            | Inward::GetRecordRes { closer_peers, .. } => {
                self.screen_all(closer_peers, &crossing, false);
            }
            Inward::GetProvidersRes { closer_peers, provider_peers, query_id } => {
                self.screen_all(closer_peers, &crossing, false);
                self.screen_all(provider_peers, &crossing, true);
                for provider in provider_peers {
                    self.report(*query_id, provider.node_id, &provider.multiaddrs);
                }
            }
            Inward::AddProvider { provider, .. } => _ = self.screen(provider, &crossing, true),
            // This would add the dialled address, which after a punch is good for nobody else.
            Inward::ProtocolConfirmed { .. } | Inward::ProtocolNotSupported { .. } => return,
            _ => {}
        }
        self.kademlia.on_connection_handler_event(peer, id, message);
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Outward>> {
        loop {
            match ready!(self.kademlia.poll(cx)) {
                ToSwarm::NotifyHandler { peer_id, handler, mut event } => {
                    self.screen_outward(&mut event, &self.crossing_to(peer_id, &handler));
                    return Poll::Ready(ToSwarm::NotifyHandler { peer_id, handler, event });
                }
                ToSwarm::Dial { opts } => return Poll::Ready(ToSwarm::Dial { opts }),
                ToSwarm::GenerateEvent(Event::OutboundQueryProgressed { id, step, .. })
                    if step.last =>
                {
                    self.searches.remove(&id);
                    if self.publishing.remove(&id) {
                        self.refresh_listings(Instant::now());
                    }
                }
                _ => {}
            }
        }
    }
}
