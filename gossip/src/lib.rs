//! Signed topics on gossipsub.
//!
//! The [`Router`] is libp2p's gossipsub, attached to Kith's links. It carries opaque bytes and
//! forwards nothing until it is told the [`Verdict`].
//!
//! On an application topic those bytes are a batch: the messages that were waiting together, under
//! one hybrid signature by a [`Publisher`]. A batch carries no key, only the hash of a
//! [`Credential`] in which an agent and its machine both adopt the publisher's key. A node that
//! lacks the credential fetches it from the peer that sent the batch, so it crosses each link once.
//! The [`Validator`] checks batches, and reads no clock. Each batch has a [`Position`] among its
//! publisher's messages, from which the [`LossDetector`] counts those that never came.

mod backlog;
mod batch;
mod credential;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod history;
mod loss;
mod pump;
mod router;
mod scoring;
mod shard;
mod topic;
mod validator;

pub use batch::{Author, Batch, MAX_BATCH_MESSAGES, MAX_MESSAGE_LEN, Position, Publisher};
pub use credential::{CREDENTIAL_PROTOCOL, Credential, CredentialId};
pub use loss::LossDetector;
pub use pump::{Frame, GOSSIP_PROTOCOL, Hold, Pump};
pub use router::{
    BROADCAST_MESH, MAX_TOPICS, MESH, Received, Router, RouterEvent, SendError, Verdict,
};
pub use shard::{Layer, Subject};
pub use topic::{InvalidTopic, Topic};
pub use validator::{BatchError, Validator};
