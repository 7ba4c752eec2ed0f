use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use serde::Deserialize;

/// Where a node listens: `HOST:PORT`, with the host an IP address or a DNS name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct PeerAddress(pub(crate) String);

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
