//! The peers that the operator named.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use kith_transport::{DialError, Link};
use serde::Deserialize;
use tokio::time::sleep;

use super::Backoff;
use crate::context::Context;
use crate::status::Concern;

const LONGEST_PAUSE: Duration = Duration::from_secs(5);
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
    loop {
        let pause = match connect(&context, &peer).await {
            Ok(link) => {
                context.warnings.clear(&concern);
                link.closed().await;
                backoff.after_link(link.age())
            }
            // The other connection of a pair that crossed is about to become the link.
            Err(DialError::Refused) if backoff.failures() < 2 => backoff.next(),
            Err(error) => {
                let warning = format!("--peer {peer} is not connected: {error}. Trying again");
                context.warnings.raise(concern.clone(), warning);
                backoff.next()
            }
        };
        sleep(pause).await;
    }
}

async fn connect(context: &Context, peer: &PeerAddress) -> Result<Link, DialError> {
    let found = tokio::net::lookup_host(&peer.0).await;
    let found = found.map_err(|cause| DialError::Unreachable(cause.to_string()))?;
    let addresses: Vec<_> = found.take(MAX_ADDRESSES).collect();
    let peers = context.mesh.peers();
    if let Some(peer) = peers.iter().find(|peer| addresses.contains(&peer.link.remote_address())) {
        return Ok(peer.link.clone());
    }
    if addresses.is_empty() {
        return Err(DialError::NoAddress);
    }
    let dials = addresses.into_iter().map(|address| context.network.dial_unknown(address).boxed());
    Ok(select_ok(dials).await?.0)
}
