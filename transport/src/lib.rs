//! Post-quantum links between machines, wherever they are.
//!
//! A [`Network`] runs libp2p's swarm over quinn and rustls. Both ends of every connection prove
//! their hybrid machine key, the only key exchange is X25519MLKEM768, and a peer's id is its
//! [`MachineId`](kith_identity::MachineId). That holds on QUIC, on TCP and through a relay alike.
//!
//! The swarm may hold several connections to a peer, some of them dead. The layers above see none
//! of that. They get one [`Link`] for each peer, agreed by both ends in the `hello` exchange, and
//! they speak their protocols on its streams, in their own tasks. So nothing that they do can
//! stall the swarm. A link starts on whichever [`Path`] opens first, and moves to better ones.
//!
//! The network also measures its own [`Position`], keeps relays if it is behind a NAT, and takes
//! part in a Kademlia table of who provides what.

mod address;
mod backoff;
mod circuits;
mod connection;
mod contained;
mod dht;
mod dial;
mod driver;
pub mod frame;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod handshakes;
mod hello;
// Shared by the port mapper, the bridges and the CLI.
#[doc(hidden)]
pub mod http;
mod lan;
mod limits;
mod link;
mod nat;
mod network;
mod platform;
mod pressure;
mod quic;
mod route;
mod secure;
mod sockets;
mod streams;
mod subnets;
mod swarm;
mod tcp;
mod tls;
mod traffic;
mod weak_map;

pub use address::{AddressPolicy, Scope, decode_addresses, encode_addresses, peer_id};
pub use backoff::Backoff;
pub use dht::DhtKey;
pub use dial::DialError;
pub use libp2p_swarm::{Stream, StreamProtocol};
pub use link::{Ending, Incoming, Link, LinkClosed, Standing};
pub use nat::{NatType, Pong, PortMapping, Position};
pub use network::{Launcher, Network, NetworkConfig, NetworkEvent, NetworkEvents, RelayQuota};
pub use platform::{Platform, Simulator};
pub use pressure::{Pressure, with_pressure};
/// The version whose sockets a [`Simulator`] makes.
pub use quinn;
pub use route::{Path, Relay, Route};
pub use sockets::{BindError, Sockets};
pub use traffic::Traffic;
pub use weak_map::WeakMap;

#[cfg(test)]
mod tests;
