//! Asking the router, by UPnP, to forward this machine's port.
//!
//! A mapping is only a hint. It is announced once a peer has dialled through it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use igd_next::aio::Gateway;
use igd_next::aio::tokio::{Tokio, search_gateway};
use igd_next::{PortMappingProtocol, SearchOptions};
use tokio::time::{sleep, timeout};

use super::PortMapping;
use crate::Scope;
use crate::driver::source_towards;
use crate::network::Core;

/// So that the mapping of a machine that was switched off goes by itself.
const LEASE: Duration = Duration::from_secs(3600);
/// A router that restarts forgets its mappings, and one that was missing may have come.
const RENEWAL: Duration = Duration::from_secs(600);
const PATIENCE: Duration = Duration::from_secs(8);
const GOODBYE: Duration = Duration::from_millis(500);
const DESCRIPTION: &str = "Kith";

struct Mapping {
    router: Gateway<Tokio>,
    port: u16,
}

pub(crate) async fn keep_port_mapped(core: Arc<Core>) {
    let (mut upheavals, mut held) = (core.upheavals.subscribe(), None::<Mapping>);
    let renewing = async {
        loop {
            // Interfaces come up in bursts.
            sleep(Duration::from_millis(200)).await;
            upheavals.mark_unchanged();
            let renewed = timeout(PATIENCE, map(&core, held.as_ref().map(|held| held.port))).await;
            // After a failure the last mapping may still stand, so it is kept to renew or remove.
            let state = match renewed.ok().flatten() {
                Some(mapping) => PortMapping::Mapped(held.insert(mapping).port),
                None => PortMapping::Unavailable,
            };
            core.update_position(|position| position.mapping = state);
            let _ = timeout(RENEWAL, upheavals.changed()).await;
        }
    };
    let _: Option<()> = core.stop.run_until_cancelled(renewing).await;
    if let Some(Mapping { router, port }) = held {
        let [udp, tcp] = [PortMappingProtocol::UDP, PortMappingProtocol::TCP]
            .map(|p| router.remove_port(p, port));
        let _ = timeout(GOODBYE, futures::future::join(udp, tcp)).await;
    }
}

async fn map(core: &Core, earlier: Option<u16>) -> Option<Mapping> {
    let is_private = |address: &SocketAddr| {
        address.is_ipv4() && core.policy.scope(*address) == Some(Scope::Private)
    };
    let own: Vec<_> = core.position.borrow().listening.iter().copied().filter(is_private).collect();
    own.first()?;
    let options = SearchOptions { timeout: Some(PATIENCE / 2), ..SearchOptions::default() };
    let router = search_gateway(options).await.ok().filter(|router| is_private(&router.addr))?;
    let facing = source_towards(router.addr)?;
    let local = own.into_iter().find(|own| own.ip() == facing)?;

    let (lease, wanted) = (LEASE.as_secs() as u32, earlier.unwrap_or(local.port()));
    let port =
        match router.add_port(PortMappingProtocol::UDP, wanted, local, lease, DESCRIPTION).await {
            Ok(()) => wanted,
            Err(_) => router
                .add_any_port(PortMappingProtocol::UDP, local, lease, DESCRIPTION)
                .await
                .ok()?,
        };
    let _ = router.add_port(PortMappingProtocol::TCP, port, local, lease, DESCRIPTION).await;
    Some(Mapping { router, port })
}
