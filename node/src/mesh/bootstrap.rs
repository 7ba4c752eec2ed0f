//! The peers that the operator named.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use kith_transport::{Backoff, DialError, Link, Path};
use tokio::time::timeout;

use super::Mesh;
use super::crowding::SPARE_AFTER;
use crate::core::{Concern, PeerAddress};

const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const MAX_ADDRESSES: usize = 8;

/// Dials `peer` until it answers, and again whenever its link ends.
pub(crate) async fn stay_connected(mesh: Arc<Mesh>, peer: PeerAddress) {
    let concern = Concern::Peer(peer.clone());
    let mut backoff = Backoff::up_to(LONGEST_PAUSE);
    let mut network_changes = mesh.network.network_changes();
    let mut connectivity = mesh.connectivity();
    loop {
        network_changes.mark_unchanged();
        let dialled = tokio::select! {
            dialled = connect(&mesh, &peer) => dialled,
            Ok(()) = network_changes.changed() => continue,
        };
        let pause = match dialled {
            Ok(link) => {
                mesh.core.warnings.clear(&concern);
                while timeout(SPARE_AFTER / 2, link.closed()).await.is_err() {
                    mesh.peer_on(link.machine()).inspect(|peer| peer.touch());
                }
                connectivity.mark_unchanged();
                backoff.after_link(link.age())
            }
            // The other connection of a pair that crossed is about to become the link.
            Err(DialError::Refused) if backoff.failures() < 2 => backoff.next_pause(),
            Err(DialError::Stopped) => return,
            Err(error) => {
                let warning = format!("--peer {peer} is not connected: {error}. Trying again");
                mesh.core.warnings.raise(concern.clone(), warning);
                mesh.shorten(backoff.next_pause())
            }
        };
        let _ = timeout(pause, connectivity.changed()).await;
    }
}

async fn connect(mesh: &Mesh, peer: &PeerAddress) -> Result<Link, DialError> {
    let found = tokio::net::lookup_host(&peer.0).await;
    let found = found.map_err(|cause| DialError::Unreachable(cause.to_string()))?;
    let addresses: Vec<_> = found.take(MAX_ADDRESSES).collect();
    let peers = mesh.linked();
    let mut direct =
        peers.iter().map(|peer| &peer.link).filter(|link| link.path() != Path::Relayed);
    if let Some(link) = direct.find(|link| addresses.contains(&link.remote_address())) {
        return Ok(link.clone());
    }
    if addresses.is_empty() {
        return Err(DialError::NoRoute);
    }
    let dials = addresses.into_iter().map(|address| mesh.network.dial_unknown(address).boxed());
    Ok(select_ok(dials).await?.0)
}
