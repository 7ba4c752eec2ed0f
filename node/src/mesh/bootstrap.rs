//! The peers that the operator named.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use kith_transport::{DialError, Link, Path};
use serde::Deserialize;
use tokio::time::timeout;

use super::Backoff;
use super::crowding::SPARE_AFTER;
use crate::context::Context;
use crate::status::Concern;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const MAX_ADDRESSES: usize = 8;

/// Where a node listens: `HOST:PORT`, with the host an IP address or a DNS name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct PeerAddress(String);

impl From<SocketAddr> for PeerAddress {
    fn from(address: SocketAddr) -> Self {
        Self(address.to_string())
    }
}

impl FromStr for PeerAddress {
    type Err = InvalidPeerAddress;

    fn from_str(text: &str) -> Result<Self, InvalidPeerAddress> {
        let text = text.trim();
        let valid = match (text.parse::<SocketAddr>(), text.rsplit_once(':')) {
            (Ok(address), _) => address.port() != 0 && !address.ip().is_unspecified(),
            (_, Some((host, port))) => {
                port.parse::<u16>().is_ok_and(|port| port != 0)
                    && host.contains(|c: char| c.is_ascii_alphabetic())
                    && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c))
            }
            _ => false,
        };
        if valid { Ok(Self(text.to_owned())) } else { Err(InvalidPeerAddress(text.to_owned())) }
    }
}

impl TryFrom<String> for PeerAddress {
    type Error = InvalidPeerAddress;

    fn try_from(text: String) -> Result<Self, InvalidPeerAddress> {
        text.parse()
    }
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Text that is not a [`PeerAddress`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a peer's HOST:PORT, such as 192.0.2.1:7420, [::1]:7420 or example.org:7420")]
pub struct InvalidPeerAddress(String);

/// Dials `peer` until it answers, and again whenever its link ends.
pub(crate) async fn stay_connected(context: Arc<Context>, peer: PeerAddress) {
    let (concern, mut backoff) = (Concern::Peer(peer.clone()), Backoff::up_to(LONGEST_PAUSE));
    let (mut upheavals, mut revivals) = (context.network.upheavals(), context.mesh.revivals());
    loop {
        upheavals.mark_unchanged();
        let dialled = tokio::select! {
            dialled = connect(&context, &peer) => dialled,
            Ok(()) = upheavals.changed() => continue,
        };
        let pause = match dialled {
            Ok(link) => {
                context.warnings.clear(&concern);
                while timeout(SPARE_AFTER / 2, link.closed()).await.is_err() {
                    context.mesh.peer_on(link.machine()).inspect(|peer| peer.touch());
                }
                revivals.mark_unchanged();
                backoff.after_link(link.age())
            }
            // The other connection of a pair that crossed is about to become the link.
            Err(DialError::Refused) if backoff.failures() < 2 => backoff.next(),
            Err(DialError::Stopped) => return,
            Err(error) => {
                let warning = format!("--peer {peer} is not connected: {error}. Trying again");
                context.warnings.raise(concern.clone(), warning);
                context.mesh.shorten(backoff.next())
            }
        };
        let _ = timeout(pause, revivals.changed()).await;
    }
}

async fn connect(context: &Context, peer: &PeerAddress) -> Result<Link, DialError> {
    let found = tokio::net::lookup_host(&peer.0).await;
    let found = found.map_err(|cause| DialError::Unreachable(cause.to_string()))?;
    let addresses: Vec<_> = found.take(MAX_ADDRESSES).collect();
    let peers = context.mesh.peers();
    let mut direct =
        peers.iter().map(|peer| &peer.link).filter(|link| link.path() != Path::Relayed);
    if let Some(link) = direct.find(|link| addresses.contains(&link.remote_address())) {
        return Ok(link.clone());
    }
    if addresses.is_empty() {
        return Err(DialError::NoRoute);
    }
    let dials = addresses.into_iter().map(|address| context.network.dial_unknown(address).boxed());
    Ok(select_ok(dials).await?.0)
}
