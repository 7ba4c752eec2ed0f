//! Post-quantum links between machines.
//!
//! A [`Network`] runs libp2p's swarm over quinn and rustls. Both ends of every connection prove
//! their hybrid machine key, the only key exchange is X25519MLKEM768, and a peer's id is its
//! [`MachineId`](kith_identity::MachineId).
//!
//! The swarm may hold several connections to a peer, some of them dead. The layers above see none
//! of that. They get one [`Link`] for each peer, agreed by both ends in the `hello` exchange, and
//! they speak their protocols on its streams, in their own tasks. So nothing that they do can
//! stall the swarm.

mod address;
mod driver;
pub mod frame;
mod hello;
mod link;
mod network;
mod quic;
mod streams;
mod tls;

pub use address::{AddressPolicy, Scope, decode_addresses, encode_addresses, peer_id};
pub use libp2p_swarm::{Stream, StreamProtocol};
pub use link::{Incoming, Link, LinkClosed, Path};
pub use network::{Addresses, DialError, Links, Network, NetworkConfig};
pub use quic::{BindError, Sockets};

#[cfg(test)]
mod tests;
