//! A libp2p behaviour that hands each connection's streams to tasks outside the swarm.
//!
//! `libp2p-stream` does this by peer, and picks a connection at random. Here the caller chooses.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};

use kith_identity::MachineId;
use libp2p_core::transport::PortUse;
use libp2p_core::upgrade::{InboundUpgrade, ReadyUpgrade, UpgradeInfo};
use libp2p_core::{Endpoint, Multiaddr, PeerId};
use libp2p_swarm::handler::{ConnectionEvent, FullyNegotiatedInbound, FullyNegotiatedOutbound};
use libp2p_swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, Stream, StreamProtocol, SubstreamProtocol, ToSwarm,
};
use tokio::sync::{mpsc, oneshot};

use crate::LinkClosed;
use crate::address::{machine_id, quic_socket_addr};
use crate::quic::{Probe, Probes};

/// Streams that a peer has opened and nobody has taken yet. Past this, new ones are dropped.
pub(crate) const INBOUND_QUEUE: usize = 128;
const OUTBOUND_QUEUE: usize = 16;

pub(crate) type Inbound = mpsc::Receiver<(StreamProtocol, Stream)>;

/// The outside of one authenticated connection.
#[derive(Debug, Clone)]
pub(crate) struct Connection {
    pub(crate) id: ConnectionId,
    pub(crate) machine: MachineId,
    pub(crate) remote: SocketAddr,
    pub(crate) probe: Probe,
    requests: mpsc::Sender<(StreamProtocol, oneshot::Sender<Stream>)>,
}

impl Connection {
    pub(crate) async fn open(&self, protocol: StreamProtocol) -> Result<Stream, LinkClosed> {
        let (reply, stream) = oneshot::channel();
        self.requests.send((protocol, reply)).await.or(Err(LinkClosed))?;
        stream.await.or(Err(LinkClosed))
    }

    /// Waits until the swarm has dropped the connection. Cancel-safe.
    pub(crate) async fn closed(&self) {
        self.requests.closed().await;
    }
}

pub(crate) struct Streams {
    protocols: Protocols,
    probes: Probes,
    established: VecDeque<(Connection, Inbound)>,
}

impl Streams {
    pub(crate) fn new(protocols: Arc<[StreamProtocol]>, probes: Probes) -> Self {
        Self { protocols: Protocols(protocols), probes, established: VecDeque::new() }
    }

    fn handler(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
    ) -> Result<Handler, ConnectionDenied> {
        let known = machine_id(&peer).zip(quic_socket_addr(address));
        let (machine, remote) = known.ok_or_else(|| ConnectionDenied::new("not a Kith path"))?;
        let (requests, outbound) = mpsc::channel(OUTBOUND_QUEUE);
        let (inbound, streams) = mpsc::channel(INBOUND_QUEUE);
        let probe = self.probes.take((peer, remote, role));
        self.established.push_back((Connection { id, machine, remote, probe, requests }, streams));
        Ok(Handler { protocols: self.protocols.clone(), inbound, outbound })
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = (Connection, Inbound);

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.handler(id, peer, remote, Endpoint::Listener)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        self.handler(id, peer, remote, Endpoint::Dialer)
    }

    fn on_swarm_event(&mut self, _: FromSwarm<'_>) {}

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    /// Needs no waker: the swarm polls its behaviour after each new connection.
    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, Infallible>> {
        self.established.pop_front().map(ToSwarm::GenerateEvent).map_or(Poll::Pending, Poll::Ready)
    }
}

pub(crate) struct Handler {
    protocols: Protocols,
    inbound: mpsc::Sender<(StreamProtocol, Stream)>,
    outbound: mpsc::Receiver<(StreamProtocol, oneshot::Sender<Stream>)>,
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = Protocols;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = oneshot::Sender<Stream>;

    fn listen_protocol(&self) -> SubstreamProtocol<Protocols> {
        SubstreamProtocol::new(self.protocols.clone(), ())
    }

    /// The driver decides when a connection ends.
    fn connection_keep_alive(&self) -> bool {
        true
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, Self::OutboundOpenInfo, Infallible>>
    {
        let Poll::Ready(Some((protocol, reply))) = self.outbound.poll_recv(cx) else {
            return Poll::Pending;
        };
        let protocol = SubstreamProtocol::new(ReadyUpgrade::new(protocol), reply);
        Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<'_, Protocols, Self::OutboundProtocol, (), Self::OutboundOpenInfo>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol, ..
            }) => {
                let _ = self.inbound.try_send(protocol);
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol,
                info,
            }) => {
                let _ = info.send(protocol);
            }
            // A failed request drops its reply channel, which tells the caller.
            _ => {}
        }
    }
}

/// Accepts any of a list of protocols, and says which.
#[derive(Clone)]
pub(crate) struct Protocols(Arc<[StreamProtocol]>);

impl UpgradeInfo for Protocols {
    type Info = StreamProtocol;
    type InfoIter = Vec<StreamProtocol>;

    fn protocol_info(&self) -> Vec<StreamProtocol> {
        self.0.to_vec()
    }
}

impl InboundUpgrade<Stream> for Protocols {
    type Output = (StreamProtocol, Stream);
    type Error = Infallible;
    type Future = Ready<Result<Self::Output, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, protocol: StreamProtocol) -> Self::Future {
        ready(Ok((protocol, stream)))
    }
}
