//! Notices the changes of network that no interface reports.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use kith_identity::UnixTime;

/// A gap this long between two ticks means that the machine slept.
const SLEEP: Duration = Duration::from_secs(5);

pub(super) struct Roaming {
    last_tick: UnixTime,
    /// A peer on the internet, and the address from which the routing table last reached it.
    route: Option<(SocketAddr, Option<IpAddr>)>,
}

impl Roaming {
    pub(super) fn new(now: UnixTime) -> Self {
        Self { last_tick: now, route: None }
    }

    pub(super) fn note_route(&mut self, peer: SocketAddr) {
        self.route = Some((peer, source_towards(peer)));
    }

    /// Whether the machine has slept since the last call, or its route has returned or changed.
    pub(super) fn has_moved(&mut self, now: UnixTime) -> bool {
        let has_slept = now.abs_diff(std::mem::replace(&mut self.last_tick, now)) > SLEEP;
        let is_rerouted = self.route.as_mut().is_some_and(|(peer, source)| {
            std::mem::replace(source, source_towards(*peer)) != *source && source.is_some()
        });
        has_slept || is_rerouted
    }
}

/// The address that packets to `remote` would leave from. Nothing is sent.
pub(crate) fn source_towards(remote: SocketAddr) -> Option<IpAddr> {
    let any: IpAddr =
        if remote.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    Some(socket.connect(remote).and_then(|()| socket.local_addr()).ok()?.ip())
}
