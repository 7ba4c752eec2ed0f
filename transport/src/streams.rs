//! A libp2p behaviour that hands each connection's streams to tasks outside the swarm.
//!
//! `libp2p-stream` does this by peer, and picks a connection at random. Here the caller chooses.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};

use libp2p_core::transport::PortUse;
use libp2p_core::upgrade::{InboundUpgrade, ReadyUpgrade, UpgradeInfo};
use libp2p_core::{Endpoint, Multiaddr, PeerId};
use libp2p_swarm::handler::ConnectionEvent;
use libp2p_swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, Stream, StreamProtocol, SubstreamProtocol, ToSwarm,
};
use tokio::sync::{mpsc, oneshot};

use crate::address::machine_id;
use crate::connection::{Connection, INBOUND_QUEUE, Inbound, Requests};
use crate::quic::Probes;
use crate::route::Way;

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
        let known = machine_id(&peer).zip(Way::parse(address));
        let (machine, way) = known.ok_or_else(|| ConnectionDenied::new("not a Kith path"))?;
        let (inbound, streams) = mpsc::channel(INBOUND_QUEUE);
        let probe =
            way.quic().map(|remote| self.probes.take((peer, remote, role))).unwrap_or_default();
        let (connection, outbound) = Connection::new(id, machine, way, role, probe);
        self.established.push_back((connection, streams));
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
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        // A circuit names its relay in the local address.
        let is_circuit = matches!(Way::parse(local), Some(Way::Relayed(_)));
        self.handler(id, peer, if is_circuit { local } else { remote }, Endpoint::Listener)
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
    outbound: Requests,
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

    fn connection_keep_alive(&self) -> bool {
        self.outbound.is_kept()
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, Self::OutboundOpenInfo, Infallible>>
    {
        while let Poll::Ready(Some(request)) = self.outbound.receiver.poll_recv(cx) {
            if let Some((protocol, reply)) = request {
                let protocol = SubstreamProtocol::new(ReadyUpgrade::new(protocol), reply);
                return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
            }
        }
        Poll::Pending
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<'_, Protocols, Self::OutboundProtocol, (), Self::OutboundOpenInfo>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(it) => _ = self.inbound.try_send(it.protocol),
            ConnectionEvent::FullyNegotiatedOutbound(it) => _ = it.info.send(it.protocol),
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
