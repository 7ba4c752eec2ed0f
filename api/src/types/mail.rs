use kith_node::{
    Address, AgentId, CorrelationId, EventId, FileState, Filter, Kind, Payload, TrustLevel,
    UnixTime, XpError,
};
use kith_relay::{Domain, Found};
use kith_xprotocol::Binary;
use kith_xprotocol::blob::BlobHash;
use kith_xprotocol::store::{Annotations, Page};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::DeliveryState;

// Mailboxes and endpoints.
shapes! {
    MarkRead { seqs: Vec<u64> }
    Mailboxes {
        mailboxes: Vec<MailboxItem>,
        classical_address: Address,
        holding: Option<Holding>,
    }
    MailboxItem {
        id: AgentId,
        address: Address,
        label: Option<String>,
        domain: Option<String>,
        urls: Vec<String>,
        announced: bool,
        connected: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    }
    /// What this node does as a mailbox.
    Holding { bytes: u64, waiting_bytes: u64, endpoint: Option<std::net::SocketAddr>, txt_record: Option<String> }
    AddMailbox { mailbox: String, announced: Option<bool> }
    AddCorrespondent { address: Address, encryption_key: Binary, #[serde(default)] via: Vec<String> }
    LookUp { domain: Domain, #[serde(default)] fresh: bool }
    LookedUp { domain: Domain, namespace: Option<String>, #[serde(flatten)] found: Found }
    SignedDirectory { directory: kith_node::Statement }
}

// History.
shapes! {
    HistoryPage { events: Vec<HistoryItem>, total_matching: u64, total_is_exact: bool, next_cursor: Option<String> }
    HistoryItem {
        id: EventId,
        sender: AgentId,
        recipient: Option<AgentId>,
        kind: Kind,
        correlation_id: CorrelationId,
        timestamp: UnixTime,
        stored_at: UnixTime,
        /// Absent if this node cannot read it.
        #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
        payload: Option<Payload>,
        /// For one that was sent, until a week after it expires, or until its failure is dismissed.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        state: Option<DeliveryState>,
        annotations: Annotations,
        event: Box<RawValue>,
    }
    #[serde(deny_unknown_fields)]
    DeleteHistory { filter: Filter }
    StoreResult { result: Payload }

    Conversations { conversations: Vec<Conversation> }
    Conversation { agent_id: AgentId, label: Option<String>, trust_level: TrustLevel, last_at: UnixTime, unread: u64 }
    Thread { messages: Vec<ThreadItem>, next_cursor: Option<String> }
    ThreadItem {
        id: EventId,
        direction: Direction,
        kind: Kind,
        timestamp: UnixTime,
        payload: Option<Payload>,
        /// For one that was sent, until a week after it expires.
        state: Option<DeliveryState>,
        reason: Option<String>,
    }
}

/// An item of `POST /xp/store/subscribe`.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[serde(untagged)]
pub enum FeedItem {
    Page(Page),
    Error(XpError),
}

// Files.
shapes! {
    Files { files: Vec<FileItem> }
    FileItem {
        id: EventId,
        direction: Direction,
        agent_id: AgentId,
        label: Option<String>,
        name: String,
        content_type: String,
        size: u64,
        hash: BlobHash,
        state: FileState,
        bytes_done: u64,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    Sent,
    Received,
}

/// A payload of `null` is still a payload.
fn present<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Payload>, D::Error> {
    Payload::deserialize(deserializer).map(Some)
}
