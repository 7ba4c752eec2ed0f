//! Putting libp2p's parts together.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::num::{NonZeroU8, NonZeroU32};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use libp2p_core::muxing::StreamMuxerBox;
use libp2p_core::transport::OptionalTransport;
use libp2p_core::transport::timeout::TransportTimeout;
use libp2p_core::{ConnectedPoint, Multiaddr, PeerId, Transport, upgrade};
use libp2p_swarm::{NetworkBehaviour, Swarm};
use tokio::time::Instant;

use crate::address::machine_id;
use crate::contained::Contained;
use crate::dht::Dht;
use crate::handshakes::Handshakes;
use crate::limits::Limits;
use crate::network::Core;
use crate::quic::{Probes, Quic};
use crate::route::Way;
use crate::secure::secure;
use crate::streams::Streams;
use crate::tcp::Tcp;
use crate::{Link, NetworkConfig, RelayQuota, Standing, StreamProtocol, peer_id};

/// Connections that carry no link: for the DHT, a test of reach, or a link that is being agreed.
pub(crate) const MAX_PASSING: usize = 128;
/// How long such a connection stays open with no stream.
const IDLE_TIME: Duration = Duration::from_secs(5);
const MAX_CIRCUITS_PER_PEER: usize = 128;
/// Opening a circuit, and then TLS over it.
const CIRCUIT_TIMEOUT: Duration = Duration::from_secs(8);

#[derive(NetworkBehaviour)]
#[behaviour(prelude = "libp2p_swarm::derive_prelude")]
pub(crate) struct Behaviour {
    limits: Limits,
    streams: Streams,
    pub(crate) dht: Dht,
    relay: libp2p_relay::Behaviour,
    relay_client: Contained<libp2p_relay::client::Behaviour>,
}

pub(crate) fn build(
    core: &Arc<Core>,
    config: &NetworkConfig,
    protocols: Arc<[StreamProtocol]>,
    tcp: Vec<(SocketAddr, TcpListener)>,
) -> io::Result<Swarm<Behaviour>> {
    let local = peer_id(core.machine);
    let probes = Probes::default();
    let tcp_ways = Vec::from_iter(tcp.iter().map(|(address, _)| Way::Tcp(*address)));

    let (circuits, relay_client) = libp2p_relay::client::new(local);
    let tls = core.tls.clone();
    let budget = core.budget.clone();
    let handshakes = Handshakes::default();
    let circuits = circuits.and_then(move |plain, point| {
        let handshake = secure(plain, tls, budget, point.to_endpoint()).boxed();
        let ConnectedPoint::Listener { local_addr, .. } = point else { return handshake };
        match Way::parse(&local_addr) {
            Some(relay) => handshakes.admit(relay.address().ip(), handshake),
            None => handshake,
        }
    });
    let circuits = TransportTimeout::new(circuits, CIRCUIT_TIMEOUT);
    let meters = core.meters.clone();
    let tcp = Tcp::new(core.tls.clone(), core.budget.clone(), core.tcp_controls.clone(), tcp);
    let tcp = match core.platform.is_simulated() {
        true => OptionalTransport::none(),
        false => OptionalTransport::some(tcp),
    };
    let transport = Quic::new(core.endpoints.clone(), probes.clone())
        .or_transport(tcp)
        .map(|either, _| either.into_inner())
        .or_transport(circuits)
        .map(move |either, point| {
            let (peer, muxer) = either.into_inner();
            (peer, StreamMuxerBox::new(meters.attach(peer, muxer, point.is_relayed())))
        })
        .boxed();

    let mut relay = libp2p_relay::Behaviour::new(local, relay_config(core, config.relay_quota));
    relay.set_status(Some(libp2p_relay::Status::Enable));
    let behaviour = Behaviour {
        limits: Limits::new(config.max_links as usize + 2 * MAX_PASSING),
        streams: Streams::new(protocols, probes),
        dht: Dht::new(core.machine, core.policy.clone()),
        relay,
        relay_client: Contained::new(relay_client),
    };

    let settings = libp2p_swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(IDLE_TIME)
        .with_dial_concurrency_factor(const { NonZeroU8::new(32).unwrap() })
        // Lazy negotiation sends a stream's first bytes without waiting a round trip.
        .with_substream_upgrade_protocol_override(upgrade::Version::V1Lazy);
    let mut swarm = Swarm::new(transport, behaviour, local, settings);
    for way in core.endpoints.addresses().map(Way::Quic).chain(tcp_ways) {
        swarm.listen_on(way.multiaddr()).map_err(io::Error::other)?;
    }
    Ok(swarm)
}

/// libp2p's defaults cut a circuit after 128 KiB or two minutes, and refill a peer's allowance of
/// circuits by one in two minutes.
fn relay_config(core: &Arc<Core>, quota: RelayQuota) -> libp2p_relay::Config {
    let gate = |admits: fn(&Core, &Link) -> bool| {
        let core = core.clone();
        let limiter = move |peer: PeerId, _: &Multiaddr, _| {
            let link = machine_id(&peer).and_then(|machine| core.link(machine));
            link.is_some_and(|link| admits(&core, &link))
        };
        vec![Box::new(limiter) as Box<dyn libp2p_relay::RateLimiter>]
    };
    let config = libp2p_relay::Config {
        max_reservations: quota.reservations,
        // libp2p allows one more than each limit for a peer. Here that lets a new connection
        // reserve before the old one is known to be dead.
        max_reservations_per_peer: 1,
        // A reservation lasts as long as its connection, which is watched far more closely.
        reservation_duration: Duration::from_secs(30 * 24 * 3600),
        reservation_rate_limiters: gate(|core, link| {
            core.position.borrow().is_reachable == Some(true) && core.relays_for(link.standing())
        }),
        max_circuits: quota.circuits,
        max_circuits_per_peer: MAX_CIRCUITS_PER_PEER - 1,
        max_circuit_duration: quota.circuit_time,
        max_circuit_bytes: quota.circuit_bytes,
        circuit_src_rate_limiters: gate(|core, link| match link.standing() {
            Standing::Rejected => false,
            standing => core.relays_for(standing) || link.admit_visit(Instant::now()),
        }),
    };
    let burst = const { NonZeroU32::new(64).unwrap() };
    let refill = Duration::from_secs(1);
    config.reservation_rate_per_peer(burst, refill).circuit_src_per_peer(burst, refill)
}

impl Core {
    pub(crate) fn relays_for(&self, standing: Standing) -> bool {
        standing == Standing::Contact || (self.open_relay && standing == Standing::Stranger)
    }
}
