//! The protobuf messages of announcements, as `docs/protocol/discovery.md` gives them.

use bytes::Bytes;
use prost::{Message, Oneof};

#[derive(Clone, Message)]
pub(crate) struct Signed {
    #[prost(oneof = "Body", tags = "1, 2, 3")]
    pub(crate) body: Option<Body>,
    /// The machine's, or on a user announcement the user's.
    #[prost(bytes = "vec", tag = "8")]
    pub(crate) signature: Vec<u8>,
    /// On an identity announcement only.
    #[prost(bytes = "vec", tag = "9")]
    pub(crate) agent_signature: Vec<u8>,
}

/// Kept as bytes, so that fields from later versions stay under the signature.
#[derive(Clone, Oneof)]
pub(crate) enum Body {
    #[prost(bytes = "bytes", tag = "1")]
    Identity(Bytes),
    #[prost(bytes = "bytes", tag = "2")]
    Machine(Bytes),
    #[prost(bytes = "bytes", tag = "3")]
    User(Bytes),
}

#[derive(Clone, Message)]
pub(crate) struct Identity {
    #[prost(message, required, tag = "1")]
    pub(crate) machine: Machine,
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) agent_id: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    pub(crate) agent_public_key: Vec<u8>,
    #[prost(bytes = "vec", optional, tag = "4")]
    pub(crate) user_id: Option<Vec<u8>>,
    #[prost(bytes = "vec", optional, tag = "5")]
    pub(crate) agent_certificate: Option<Vec<u8>>,
    #[prost(string, repeated, tag = "6")]
    pub(crate) capabilities: Vec<String>,
    #[prost(string, repeated, tag = "7")]
    pub(crate) mailboxes: Vec<String>,
    #[prost(bytes = "bytes", optional, tag = "8")]
    pub(crate) prekey: Option<Bytes>,
}

#[derive(Clone, Message)]
pub(crate) struct Machine {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) machine_id: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) machine_public_key: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub(crate) announced_at: u64,
    #[prost(uint64, tag = "4")]
    pub(crate) expires_at: u64,
    #[prost(bytes = "vec", repeated, tag = "5")]
    pub(crate) addresses: Vec<Vec<u8>>,
    #[prost(uint32, tag = "6")]
    pub(crate) nat_type: u32,
    #[prost(bool, optional, tag = "7")]
    pub(crate) can_receive_direct: Option<bool>,
    #[prost(bool, tag = "8")]
    pub(crate) is_relay: bool,
    #[prost(bool, tag = "9")]
    pub(crate) is_coordinator: bool,
    #[prost(message, repeated, tag = "10")]
    pub(crate) reachable_via: Vec<Route>,
    #[prost(bytes = "vec", repeated, tag = "11")]
    pub(crate) relay_candidates: Vec<Vec<u8>>,
}

#[derive(Clone, Message)]
pub(crate) struct Route {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) machine_id: Vec<u8>,
    #[prost(bytes = "vec", repeated, tag = "2")]
    pub(crate) addresses: Vec<Vec<u8>>,
}

#[derive(Clone, Message)]
pub(crate) struct User {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) user_id: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) user_public_key: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub(crate) announced_at: u64,
    #[prost(uint64, tag = "4")]
    pub(crate) expires_at: u64,
    #[prost(bytes = "vec", repeated, tag = "5")]
    pub(crate) agent_certificates: Vec<Vec<u8>>,
    #[prost(bytes = "vec", repeated, tag = "6")]
    pub(crate) agent_ids: Vec<Vec<u8>>,
}
