//! Moving a link to a better path: off its relay by DCUtR, or from TCP to QUIC.
//!
//! libp2p's DCUtR handler speaks the protocol. Its behaviour is not in the swarm, because that
//! punches only once for a circuit, with the addresses of that moment, and dials any that it is
//! told.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::future;
use libp2p_core::multiaddr::Protocol;
use libp2p_core::transport::PortUse;
use libp2p_core::{Endpoint, Multiaddr};
use libp2p_dcutr::Behaviour;
use libp2p_swarm::derive_prelude::Either;
use libp2p_swarm::handler::{ConnectionEvent, FullyNegotiatedInbound, FullyNegotiatedOutbound};
use libp2p_swarm::{
    ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm, NetworkBehaviour,
    NewExternalAddrCandidate, THandlerOutEvent,
};
use tokio::time::sleep;

use crate::network::Core;
use crate::route::Way;
use crate::{Backoff, Link, Path, Scope, Standing, Stream, StreamProtocol, dial, peer_id};

pub(crate) const PUNCH_PROTOCOL: StreamProtocol = libp2p_dcutr::PROTOCOL_NAME;

/// Between opening a mapping and dialling through it, so that the peer has opened its own.
const HEAD_START: Duration = Duration::from_millis(30);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const MAX_CANDIDATES: usize = 6;

/// The handler's event, whose type libp2p does not export by name.
type Negotiation = <THandlerOutEvent<Behaviour> as Pair>::Left;

trait Pair {
    type Left;
}

impl<L, R> Pair for Either<L, R> {
    type Left = L;
}

/// Tries for a QUIC path until the link has one: at growing pauses, and whenever this machine's
/// addresses change.
pub(crate) async fn improve(core: Arc<Core>, link: Link) {
    let attempts = async {
        let mut position = core.position.subscribe();
        let mut backoff = Backoff::exact(FIRST_PAUSE, 4.0, LONGEST_PAUSE);
        // On the clock, one end is enough.
        let leads = core.machine < link.machine();
        let mut is_turn = leads;
        let _ = link.ping().await;
        while link.path() != Path::Quic {
            let pause = backoff.next_pause();
            let tried = candidates(&core);
            tokio::join!(dial_listeners(&core, &link), async {
                if is_turn && link.path() == Path::Relayed {
                    punch(&core, &link, None).await;
                }
            });
            let new_addresses = async {
                while position.changed().await.is_ok() && candidates(&core) == tried {}
                // Behind a symmetric NAT, every survey finds new ones.
                sleep(pause / 16).await;
            };
            is_turn = tokio::select! {
                () = new_addresses => true,
                () = sleep(pause) => leads,
            };
        }
    };
    tokio::select! {
        () = attempts => {}
        () = link.closed() => {}
    }
}

pub(crate) async fn answer_punch(core: &Core, link: &Link, stream: Stream) {
    if link.path() == Path::Relayed && link.standing() != Standing::Rejected {
        punch(core, link, Some(stream)).await;
    }
}

async fn dial_listeners(core: &Core, link: &Link) {
    let mut addresses = link.addresses();
    core.neighbours.lock().complete(link.machine(), &mut addresses);
    if !addresses.is_empty() {
        let _ = dial::directly(core, Some(link.machine()), addresses).await;
    }
}

/// Both ends learn each other's addresses and agree on a moment, and then both dial.
async fn punch(core: &Core, link: &Link, asked_on: Option<Stream>) -> Option<Link> {
    let theirs = negotiate(core, link, asked_on).await?;
    let mut theirs =
        core.policy.filter(theirs.iter().filter_map(|a| Way::parse(a)?.quic()), Scope::Global);
    theirs.truncate(MAX_CANDIDATES);
    theirs.retain(|address| core.endpoints.open_mapping(*address).is_ok());
    theirs.first()?;
    sleep(HEAD_START + link.rtt().unwrap_or_default() / 2).await;
    let addresses = theirs.into_iter().map(|address| Way::Quic(address).multiaddr()).collect();
    dial::once(core, Some(link.machine()), addresses, true).await.ok()
}

async fn negotiate(core: &Core, link: &Link, asked_on: Option<Stream>) -> Option<Vec<Multiaddr>> {
    let mut behaviour = Behaviour::new(peer_id(core.machine));
    for address in Some(candidates(core)).filter(|ours| !ours.is_empty())? {
        let addr = &Way::Quic(address).multiaddr();
        behaviour
            .on_swarm_event(FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr }));
    }
    // To DCUtR, the end that accepted a circuit is the one that asks.
    let id = ConnectionId::new_unchecked(0);
    let peer = peer_id(link.machine());
    let circuit = Protocol::P2pCircuit.into();
    let handler = match asked_on {
        None => behaviour.handle_established_inbound_connection(id, peer, &circuit, &circuit),
        Some(_) => behaviour.handle_established_outbound_connection(
            id,
            peer,
            &circuit,
            Endpoint::Dialer,
            PortUse::Reuse,
        ),
    };
    let mut handler = handler.ok()?.left()?;
    if let Some(stream) = asked_on {
        let opened = FullyNegotiatedInbound { protocol: future::Either::Left(stream), info: () };
        handler.on_connection_event(ConnectionEvent::FullyNegotiatedInbound(opened));
    }
    loop {
        match poll_fn(|cx| handler.poll(cx)).await {
            ConnectionHandlerEvent::OutboundSubstreamRequest { .. } => {
                let opened = FullyNegotiatedOutbound {
                    protocol: link.open(PUNCH_PROTOCOL).await.ok()?,
                    info: (),
                };
                handler.on_connection_event(ConnectionEvent::FullyNegotiatedOutbound(opened));
            }
            ConnectionHandlerEvent::NotifyBehaviour(
                Negotiation::InboundConnectNegotiated { remote_addrs }
                | Negotiation::OutboundConnectNegotiated { remote_addrs },
            ) => return Some(remote_addrs),
            _ => return None,
        }
    }
}

fn candidates(core: &Core) -> Vec<SocketAddr> {
    let position = core.position.borrow();
    let mut candidates: Vec<_> =
        position.observed.iter().chain(&position.addresses).copied().collect();
    candidates.sort();
    candidates.dedup();
    candidates.retain(|_| position.has_udp != Some(false));
    candidates
}
