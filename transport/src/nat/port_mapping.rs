//! Asking the router, by UPnP, to forward this machine's port.
//!
//! A mapping is only a hint. It is announced once a peer has dialled through it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::random;
use tokio::time::{sleep, timeout};

use super::PortMapping;
use super::upnp::Gateway;
use crate::Scope;
use crate::driver::source_towards;
use crate::network::Core;

/// So that the mapping of a machine that was switched off goes by itself.
const LEASE: Duration = Duration::from_secs(3600);
/// A router that restarts forgets its mappings, and one that was missing may have come.
const RENEWAL: Duration = Duration::from_secs(600);
const MAPPING_TIMEOUT: Duration = Duration::from_secs(8);
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

struct Mapping {
    router: Gateway,
    port: u16,
}

pub(crate) async fn keep_port_mapped(core: Arc<Core>) {
    let mut network_changes = core.network_changes.subscribe();
    let mut held = None::<Mapping>;
    let renewing = async {
        loop {
            // Interfaces come up in bursts.
            sleep(Duration::from_millis(200)).await;
            network_changes.mark_unchanged();
            let renewed =
                timeout(MAPPING_TIMEOUT, map(&core, held.as_ref().map(|held| held.port))).await;
            // After a failure the last mapping may still stand, so it is kept to renew or remove.
            let state = match renewed.ok().flatten() {
                Some(mapping) => PortMapping::Mapped(held.insert(mapping).port),
                None => PortMapping::Unavailable,
            };
            core.update_position(|position| position.mapping = state);
            let _ = timeout(RENEWAL, network_changes.changed()).await;
        }
    };
    let _: Option<()> = core.stop.run_until_cancelled(renewing).await;
    if let Some(Mapping { router, port }) = held {
        let [udp, tcp] = ["UDP", "TCP"].map(|protocol| router.remove_port(protocol, port));
        let _ = timeout(CLOSE_TIMEOUT, futures::future::join(udp, tcp)).await;
    }
}

async fn map(core: &Core, earlier: Option<u16>) -> Option<Mapping> {
    let is_private = |address: &SocketAddr| {
        address.is_ipv4() && core.policy.scope(*address) == Some(Scope::Private)
    };
    let own: Vec<_> = core.position.borrow().listening.iter().copied().filter(is_private).collect();
    own.first()?;
    let facing = |router: SocketAddr| {
        let source = is_private(&router).then(|| source_towards(router))??;
        own.iter().copied().find(|own| own.ip() == source)
    };
    let router =
        timeout(MAPPING_TIMEOUT / 2, Gateway::search(|at| facing(at).is_some())).await.ok()??;
    let local = facing(router.address)?;

    // Another machine on the LAN may have the port.
    let any_high_port = std::iter::repeat_with(|| u16::from_le_bytes(random()) | 0x8000);
    for port in [earlier.unwrap_or(local.port())].into_iter().chain(any_high_port.take(3)) {
        if router.add_port("UDP", port, local, LEASE).await {
            router.add_port("TCP", port, local, LEASE).await;
            return Some(Mapping { router, port });
        }
    }
    None
}
