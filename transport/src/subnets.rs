//! The subnets that this machine's interfaces are on.

use std::net::SocketAddr;
use std::sync::Arc;

use futures::StreamExt;
use if_watch::IfEvent;
use if_watch::tokio::IfWatcher;
use ipnet::IpNet;
use parking_lot::Mutex;

use crate::driver::source_towards;

/// A handle to the list. Clones share it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Subnets(Arc<Mutex<Vec<IpNet>>>);

impl Subnets {
    /// Keeps the list up to date, for as long as the system reports changes.
    pub(crate) async fn follow(self) {
        let Ok(mut changes) = IfWatcher::new() else { return };
        while let Some(Ok(change)) = changes.next().await {
            let mut subnets = self.0.lock();
            match change {
                IfEvent::Up(subnet) => subnets.push(subnet),
                IfEvent::Down(subnet) => subnets.retain(|other| *other != subnet),
            }
        }
    }

    /// Whether `address` is on the same subnet as `peer`.
    ///
    /// The subnet of a peer behind a router or a point-to-point tunnel is not known here. What
    /// leaves by the same interface as packets for that peer then counts as on it.
    pub(crate) fn are_neighbours(&self, address: SocketAddr, peer: SocketAddr) -> bool {
        let subnets = self.0.lock();
        let around_peer = subnets.iter().filter(|subnet| subnet.contains(&peer.ip()));
        match around_peer.max_by_key(|subnet| subnet.prefix_len()) {
            Some(subnet) => subnet.contains(&address.ip()),
            None => source_towards(peer).is_some_and(|own| source_towards(address) == Some(own)),
        }
    }
}
