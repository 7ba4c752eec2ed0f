use kith_node::{
    Address, AgentId, CorrelationId, EventId, FileState, Filter, Kind, Payload, UnixTime,
};
use kith_relay::{Domain, Found};
use kith_xprotocol::Binary;
use kith_xprotocol::blob::BlobHash;
use kith_xprotocol::store::Annotations;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

// Mailboxes and endpoints.
shapes! {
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
        sender: Address,
        recipient: Option<Address>,
        kind: Kind,
        correlation_id: CorrelationId,
        timestamp: UnixTime,
        stored_at: UnixTime,
        /// Absent if this node cannot read it.
        #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
        payload: Option<Payload>,
        annotations: Annotations,
        event: Box<RawValue>,
    }
    #[serde(deny_unknown_fields)]
    DeleteHistory { filter: Filter }
    StoreResult { result: Payload }
}

// Files.
shapes! {
    Files { files: Vec<FileItem> }
    FileItem {
        id: EventId,
        direction: FileDirection,
        peer: AgentId,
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

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FileDirection {
    Sent,
    Received,
}

/// A payload of `null` is still a payload.
fn present<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Payload>, D::Error> {
    Payload::deserialize(deserializer).map(Some)
}
