//! How many connections the swarm may have, and how many streams each.
//!
//! `libp2p-connection-limits` counts connections too, but never forgets a peer, and keys cost
//! nothing to make.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::task::{Context, Poll};

use libp2p_core::transport::PortUse;
use libp2p_core::{Endpoint, Multiaddr, PeerId};
use libp2p_swarm::dummy::ConnectionHandler;
use libp2p_swarm::{ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm};

use crate::handshakes;

/// In each direction. A relay carries each circuit on a stream.
pub(crate) const MAX_STREAMS: usize = 256;
const MAX_ARRIVING: usize = 4 * handshakes::MAX_PENDING;
const MAX_DIALS: usize = 256;
const MAX_PER_PEER: usize = 16;

#[derive(Default)]
pub(crate) struct Limits {
    max_established: usize,
    arriving: HashSet<ConnectionId>,
    dials: HashSet<ConnectionId>,
    established: HashMap<ConnectionId, PeerId>,
}

impl Limits {
    pub(crate) fn new(max_established: usize) -> Self {
        Self { max_established, ..Self::default() }
    }

    fn admit(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
    ) -> Result<ConnectionHandler, ConnectionDenied> {
        self.forget(id);
        check(self.established.len(), self.max_established)?;
        check(self.established.values().filter(|other| **other == peer).count(), MAX_PER_PEER)?;
        self.established.insert(id, peer);
        Ok(ConnectionHandler)
    }

    fn forget(&mut self, id: ConnectionId) {
        self.arriving.remove(&id);
        self.dials.remove(&id);
        self.established.remove(&id);
    }
}

fn check(count: usize, limit: usize) -> Result<(), ConnectionDenied> {
    if count < limit { Ok(()) } else { Err(ConnectionDenied::new("too many connections")) }
}

impl NetworkBehaviour for Limits {
    type ConnectionHandler = ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        check(self.arriving.len(), MAX_ARRIVING)?;
        self.arriving.insert(id);
        Ok(())
    }

    fn handle_pending_outbound_connection(
        &mut self,
        id: ConnectionId,
        _: Option<PeerId>,
        _: &[Multiaddr],
        _: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        check(self.dials.len(), MAX_DIALS)?;
        self.dials.insert(id);
        Ok(Vec::new())
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<ConnectionHandler, ConnectionDenied> {
        self.admit(id, peer)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<ConnectionHandler, ConnectionDenied> {
        self.admit(id, peer)
    }

    /// A connection that a later behaviour denies is reported as a failure.
    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ConnectionClosed(closed) => self.forget(closed.connection_id),
            FromSwarm::DialFailure(failure) => self.forget(failure.connection_id),
            FromSwarm::ListenFailure(failure) => self.forget(failure.connection_id),
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peer_id;

    #[test]
    fn a_peer_and_the_whole_each_have_a_limit() {
        let mut limits = Limits::new(MAX_PER_PEER + 1);
        let id = ConnectionId::new_unchecked;
        let mut admits = |n, peer: u8| limits.admit(id(n), peer_id([peer; 32].into())).is_ok();
        assert!((0..MAX_PER_PEER).all(|n| admits(n, 1)));
        assert_eq!([admits(100, 1), admits(101, 2), admits(102, 3)], [false, true, false]);
        (0..MAX_PER_PEER).chain([101]).for_each(|n| limits.forget(id(n)));
        assert!(limits.established.is_empty());
    }
}
