//! Keeps a panic in one of libp2p's connection handlers from leaking its connection.
//!
//! The relay client overflows a timer when a relay grants a reservation for billions of years. A
//! connection whose task has panicked is never reported as closed, and so would count against the
//! limits for good.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Context, Poll};

use libp2p_core::transport::PortUse;
use libp2p_core::{Endpoint, Multiaddr, PeerId};
use libp2p_swarm::handler::ConnectionEvent;
use libp2p_swarm::{
    CloseConnection, ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId,
    FromSwarm, NetworkBehaviour, SubstreamProtocol, THandler, THandlerInEvent, THandlerOutEvent,
    ToSwarm,
};

pub(crate) struct Contained<B> {
    inner: B,
    broken: Vec<(PeerId, ConnectionId)>,
}

impl<B> Contained<B> {
    pub(crate) fn new(inner: B) -> Self {
        Self { inner, broken: Vec::new() }
    }
}

impl<B: NetworkBehaviour> NetworkBehaviour for Contained<B> {
    type ConnectionHandler = Handler<THandler<B>>;
    type ToSwarm = B::ToSwarm;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner.handle_established_inbound_connection(id, peer, local, remote).map(Handler::new)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port_use: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner
            .handle_established_outbound_connection(id, peer, address, role, port_use)
            .map(Handler::new)
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        self.inner.on_swarm_event(event);
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        id: ConnectionId,
        event: THandlerOutEvent<Self>,
    ) {
        match event {
            Ok(event) => self.inner.on_connection_handler_event(peer, id, event),
            Err(Panicked) => self.broken.push((peer, id)),
        }
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ToSwarm<Self::ToSwarm, THandlerInEvent<Self>>> {
        match self.broken.pop() {
            Some((peer_id, id)) => Poll::Ready(ToSwarm::CloseConnection {
                peer_id,
                connection: CloseConnection::One(id),
            }),
            None => self.inner.poll(cx),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Panicked;

pub(crate) struct Handler<H> {
    inner: H,
    is_broken: bool,
}

impl<H> Handler<H> {
    fn new(inner: H) -> Self {
        Self { inner, is_broken: false }
    }
}

impl<H: ConnectionHandler> ConnectionHandler for Handler<H> {
    type FromBehaviour = H::FromBehaviour;
    type ToBehaviour = Result<H::ToBehaviour, Panicked>;
    type InboundProtocol = H::InboundProtocol;
    type OutboundProtocol = H::OutboundProtocol;
    type InboundOpenInfo = H::InboundOpenInfo;
    type OutboundOpenInfo = H::OutboundOpenInfo;

    fn listen_protocol(&self) -> SubstreamProtocol<H::InboundProtocol, H::InboundOpenInfo> {
        self.inner.listen_protocol()
    }

    fn connection_keep_alive(&self) -> bool {
        self.inner.connection_keep_alive()
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<H::OutboundProtocol, H::OutboundOpenInfo, Self::ToBehaviour>>
    {
        if self.is_broken {
            return Poll::Pending;
        }
        let polled = catch_unwind(AssertUnwindSafe(|| {
            self.inner.poll(cx).map(|event| event.map_custom(Ok))
        }));
        self.is_broken = polled.is_err();
        polled.unwrap_or(Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(Err(Panicked))))
    }

    fn on_behaviour_event(&mut self, event: H::FromBehaviour) {
        self.inner.on_behaviour_event(event);
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<
            '_,
            H::InboundProtocol,
            H::OutboundProtocol,
            H::InboundOpenInfo,
            H::OutboundOpenInfo,
        >,
    ) {
        self.inner.on_connection_event(event);
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;
    use std::task::Waker;

    use libp2p_swarm::dummy;

    use super::*;

    #[test]
    fn a_panic_closes_the_connection() {
        struct Fragile;

        impl ConnectionHandler for Fragile {
            type FromBehaviour = Infallible;
            type ToBehaviour = Infallible;
            type InboundProtocol = libp2p_core::upgrade::DeniedUpgrade;
            type OutboundProtocol = Self::InboundProtocol;
            type InboundOpenInfo = ();
            type OutboundOpenInfo = ();

            fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol> {
                dummy::ConnectionHandler.listen_protocol()
            }

            fn poll(
                &mut self,
                _: &mut Context<'_>,
            ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, (), Infallible>> {
                panic!("overflow when adding duration to instant")
            }

            fn on_behaviour_event(&mut self, _: Infallible) {}

            fn on_connection_event(
                &mut self,
                _: ConnectionEvent<'_, Self::InboundProtocol, Self::OutboundProtocol>,
            ) {
            }
        }

        let mut handler = Handler::new(Fragile);
        let mut behaviour = Contained::new(dummy::Behaviour);
        let cx = &mut Context::from_waker(Waker::noop());
        let id = ConnectionId::new_unchecked(7);
        let Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(event)) = handler.poll(cx) else {
            panic!()
        };
        assert!(handler.poll(cx).is_pending());
        behaviour.on_connection_handler_event(crate::peer_id([1; 32].into()), id, event);
        let closes = |it: &ToSwarm<_, _>| matches!(it, ToSwarm::CloseConnection { connection: CloseConnection::One(it), .. } if *it == id);
        assert!(matches!(behaviour.poll(cx), Poll::Ready(it) if closes(&it)));
    }
}
