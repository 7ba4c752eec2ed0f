//! This node as a mailbox: a relay that holds events for those who are away.
//!
//! Whichever way a client comes, on a link, over the web or from this same node, it gets a
//! [`Session`], and everything that it leaves passes the [`Door`].

use std::ops::RangeInclusive;
use std::sync::Arc;

use kith_store::{StoreError, Usage};
use kith_transport::{Stream, StreamProtocol};
use kith_xprotocol::relay::MAX_WORK_BITS;
use kith_xprotocol::store::Party;
use serde::Deserialize;

use crate::context::Context;
use crate::mesh::Peer;
use crate::{AgentId, Limits, Node};

mod commands;
mod door;
mod pipe;
mod session;

pub(crate) use door::{Door, Visitor};
pub use pipe::Pipe;
pub use session::Session;

pub(crate) const RELAY_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/relay/1");

/// The terms on which a node holds mail. Sizes are in bytes.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MailboxConfig {
    /// Whose mail it holds. Unless that is anyone, these may also write to anyone.
    pub recipients: Audience,
    /// Who may write to them.
    pub senders: Audience,
    /// How long it keeps an event or a file. 0 is for good.
    pub retention_days: u32,
    /// What may wait for one recipient. Senders that it does not know can fill half of this.
    pub recipient_bytes: u64,
    /// What it keeps from one sender.
    pub sender_bytes: u64,
    /// What it keeps in all. Senders that it does not know can fill half of this.
    pub total_bytes: u64,
    /// Events a second from one key in good standing, and from all unknown keys together.
    pub events_per_second: u32,
    /// Events a second from a key that is new.
    pub new_key_events_per_second: u32,
    /// The proof of work that each event from an unknown key needs. 0 is none.
    pub proof_of_work_bits: u32,
}

impl Default for MailboxConfig {
    fn default() -> Self {
        Self {
            recipients: Audience::Contacts,
            senders: Audience::Anyone,
            retention_days: 30,
            recipient_bytes: 4 << 30,
            sender_bytes: 2 << 30,
            total_bytes: 8 << 30,
            events_per_second: 10_000,
            new_key_events_per_second: 20,
            proof_of_work_bits: 0,
        }
    }
}

impl MailboxConfig {
    pub(crate) fn ranges(&self) -> [(&'static str, usize, RangeInclusive<usize>); 4] {
        [
            ("mailbox.retention_days", self.retention_days as usize, 0..=36_500),
            ("mailbox.events_per_second", self.events_per_second as usize, 1..=1_000_000),
            (
                "mailbox.new_key_events_per_second",
                self.new_key_events_per_second as usize,
                1..=1_000_000,
            ),
            (
                "mailbox.proof_of_work_bits",
                self.proof_of_work_bits as usize,
                0..=MAX_WORK_BITS as usize,
            ),
        ]
    }
}

/// A set of keys. A blocked or revoked key is in none.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Audience {
    /// Every key.
    Anyone,
    /// Known and trusted contacts, and the keys that are certified under them.
    Contacts,
    /// These, by their [ids](crate::Address::id).
    Only(Vec<AgentId>),
}

impl<'de> Deserialize<'de> for Audience {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            Word(String),
            Keys(Vec<Party>),
        }

        match Written::deserialize(deserializer) {
            Ok(Written::Word(word)) if word.trim().eq_ignore_ascii_case("anyone") => {
                Ok(Self::Anyone)
            }
            Ok(Written::Word(word)) if word.trim().eq_ignore_ascii_case("contacts") => {
                Ok(Self::Contacts)
            }
            Ok(Written::Keys(keys)) => Ok(Self::Only(keys.into_iter().map(|key| key.0).collect())),
            _ => Err(serde::de::Error::custom(
                r#"it is "anyone", "contacts", or a list of whole ids and addresses"#,
            )),
        }
    }
}

impl Limits {
    /// The limits on an event that a mailbox takes, which may be an envelope around another.
    pub(crate) fn held_events(&self) -> kith_xprotocol::Limits {
        // A response to a fetch is a few levels deeper again, and JSON parsers stop at 128.
        kith_xprotocol::Limits::new(
            self.event_payload_bytes.max(64 * 1024),
            self.json_depth.min(116),
        )
        .enclosing()
    }

    /// The longest message between a relay and its client.
    pub fn relay_message_bytes(&self) -> usize {
        self.held_events()
            .body_bytes()
            .max(kith_xprotocol::Limits::default().enclosing().body_bytes())
            + 256 * 1024
    }
}

impl Node {
    /// Begins a session for a client that has come by some other way than a link, or gives `None`
    /// if this node is not a mailbox.
    pub fn mailbox_session(&self) -> Option<Session> {
        Session::new(&self.context, None)
    }

    /// What this node holds for others, or `None` if it is not a mailbox.
    pub async fn mailbox_usage(&self) -> Result<Option<Usage>, StoreError> {
        let usage = self.context.store.usage().await?;
        Ok(self.context.config.mailbox.as_ref().map(|_| usage))
    }
}

/// Serves a stream that a peer has opened. A node that is not a mailbox just ends it.
pub(crate) async fn serve(context: &Arc<Context>, peer: Arc<Peer>, stream: Stream) {
    if let Some(session) = Session::new(context, Some(peer.origin())) {
        session
            .serve(Pipe::of_stream(peer, stream, context.config.limits.relay_message_bytes()))
            .await;
    }
}
