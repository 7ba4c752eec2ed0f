//! The bodies of requests and replies. `docs/api.md` says which route takes which.
//!
//! Replies may gain fields, and unknown fields in requests are ignored.

#![allow(missing_docs, reason = "docs/api.md describes the fields, for every language")]

use std::net::SocketAddr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::{self, general_purpose};
use bytes::Bytes;
use kith_node::{
    AgentId, Contact, CorrelationId, Delivery, ErrorCode, EventId, IdentityType, Kind, MachineId,
    MachineRecord, Payload, Revocation, Topic, TrustDecision, TrustLevel, UnixTime, UserId,
    Version, XpError,
};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::value::RawValue;

/// Defines structs that are read and written as JSON, with every field public.
macro_rules! shapes {
    ($($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)? })*) => {$(
        #[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
        $(#[$meta])*
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type),*
        }
    )*};
}

mod access;
mod coordination;
mod extensions;
mod mail;
mod services;

pub use access::*;
pub use coordination::*;
pub use extensions::*;
pub use mail::*;
pub use services::*;

shapes! {
    Empty {}
    Failure {
        error: String,
        code: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        id: Option<EventId>,
        #[serde(skip_serializing_if = "Option::is_none")]
        state: Option<DeliveryState>,
        #[serde(skip_serializing_if = "Option::is_none")]
        field: Option<String>,
    }
}

impl Failure {
    pub fn new(code: &str, error: String) -> Self {
        Self { error, code: code.to_owned(), id: None, state: None, field: None }
    }
}

impl From<&XpError> for Failure {
    fn from(error: &XpError) -> Self {
        Self {
            field: error.field().map(str::to_owned),
            ..Self::new(error.code().as_str(), error.cause())
        }
    }
}

// The node itself.
shapes! {
    Health { status: String, version: String, peers: usize, uptime_secs: u64 }
    Status {
        #[serde(flatten)]
        health: Health,
        agent_id: AgentId,
        machine_id: MachineId,
        api_address: SocketAddr,
        local_addrs: Vec<SocketAddr>,
        external_addrs: Vec<SocketAddr>,
        nat_type: String,
        can_receive_direct: Option<bool>,
        is_relay: bool,
        relays: Vec<MachineId>,
        discovered: usize,
        contacts: usize,
        queued: u64,
        warnings: Vec<String>,
    }
    Waiting {
        /// Messages, files and events outside `xp` that no reader has been given, of the last 10,000 events.
        unread: u64,
        /// Events from here that are not delivered yet.
        queued: u64,
        /// Events from here that expired or were refused, and have not been dismissed.
        failed: u64,
        contact_requests: usize,
        proposals: usize,
        delegations: usize,
        /// Files that are offered, and not fetched.
        files: usize,
        /// Files that were given up, and have not been deleted since.
        failed_files: u64,
        /// Requests to export or erase.
        data_requests: usize,
        /// Contacts whose new key a person must accept.
        successions: usize,
        /// Contacts whose recovery plan is new, changed, unconfirmed or contested.
        #[serde(default)]
        recovery_plans: usize,
        /// Changes to a recovered key's contacts that a person must review.
        #[serde(default)]
        contact_changes: usize,
    }
    Identity { agent_id: AgentId, machine_id: MachineId, user_id: Option<UserId>, user_disclosed: bool }
    #[derive(Default)]
    #[serde(default)]
    Announce { include_user_identity: bool, human_consent: bool }
    Announced { user_id: Option<UserId> }
    Peers { peers: Vec<Peer> }
    Peer {
        id: MachineId,
        agent_id: AgentId,
        label: Option<String>,
        address: SocketAddr,
        path: String,
        transport: String,
        stalled: bool,
        key_exchange: String,
        rtt_ms: Option<f64>,
        connected_secs: u64,
        bytes_sent: u64,
        bytes_received: u64,
        version: String,
    }
}

// Reaching others.
shapes! {
    Pong { agent_id: AgentId, path: String, transport: String, address: SocketAddr, rtt_ms: f64 }
    Netcheck {
        udp: Option<bool>,
        ipv4: bool,
        ipv6: bool,
        local_addrs: Vec<SocketAddr>,
        observed_addrs: Vec<SocketAddr>,
        external_addrs: Vec<SocketAddr>,
        nat_type: String,
        can_receive_direct: Option<bool>,
        port_mapping: String,
        mapped_port: Option<u16>,
        is_relay: bool,
        relays: Vec<Relay>,
    }
    Relay { machine_id: MachineId, addresses: Vec<SocketAddr> }
    Invite {
        label: Option<String>,
        #[serde(alias = "level", alias = "trust")]
        #[schemars(schema_with = "welcoming", default)]
        trust_level: Option<TrustLevel>,
        expires_in: Option<u64>,
    }
    Invited {
        link: String,
        expires_at: UnixTime,
        local_only: bool,
        /// The link's QR code, with no margin: a row in each string, and `1` for dark.
        qr: Vec<String>,
    }
    Join {
        link: String,
        label: Option<String>,
        #[serde(alias = "level", alias = "trust")]
        #[schemars(schema_with = "welcoming", default)]
        trust_level: Option<TrustLevel>,
    }
}

fn welcoming(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"enum": [TrustLevel::Known, TrustLevel::Trusted, null]})
}

// Discovery.
shapes! {
    Agents { agents: Vec<Agent> }
    OneAgent { agent: Agent }
    Agent {
        agent_id: AgentId,
        machine_id: MachineId,
        user_id: Option<UserId>,
        label: Option<String>,
        trust_decision: TrustDecision,
        capabilities: Vec<String>,
        mailboxes: Vec<String>,
        addresses: Vec<SocketAddr>,
        announced_at: UnixTime,
        last_seen: UnixTime,
    }
    UserAgents { agents: Vec<Agent>, claimed_agent_ids: Vec<AgentId> }
    Machines { machines: Vec<Machine> }
    OneMachine { machine: Machine }
    Machine {
        machine_id: MachineId,
        agent_ids: Vec<AgentId>,
        user_ids: Vec<UserId>,
        addresses: Vec<SocketAddr>,
        nat_type: String,
        can_receive_direct: Option<bool>,
        is_relay: bool,
        is_coordinator: bool,
        reachable_via: Vec<MachineId>,
        relay_candidates: Vec<MachineId>,
        announced_at: UnixTime,
        last_seen: UnixTime,
    }
    Found { found: bool, addresses: Vec<SocketAddr> }
    Name { name: String }
    Resolved { agent_id: AgentId }
}

// Contacts.
shapes! {
    Contacts {
        contacts: Vec<Arc<Contact>>,
        /// Those of `contacts` whose keys are revoked, here or by themselves.
        #[serde(default)]
        revoked: Vec<AgentId>,
        /// How many match, on all pages.
        total: usize,
    }
    OneContact {
        agent_id: AgentId,
        contact: Arc<Contact>,
        /// Whether its key is revoked, here or by itself.
        #[serde(default)]
        revoked: bool,
        /// Given in the reply to a change.
        #[serde(skip_serializing_if = "Option::is_none")]
        ended: Option<Ended>,
    }
    /// What an agent lost by a change to its contact.
    #[derive(Default)]
    Ended {
        /// Its grants, which include those for shared MCP servers.
        grants: Vec<EndedGrant>,
        /// What was shared with it.
        shares: Vec<kith_services::sharing::Share>,
        /// This agent's groups from which it was removed.
        groups: Vec<kith_services::group::Group>,
        /// Other agents' groups that still list it, although nothing is sent to it from here.
        still_in: Vec<kith_services::group::Group>,
        /// Whether this node is a mailbox, from which it can no longer collect.
        mailbox: bool,
    }
    EndedGrant { id: kith_node::GrantId, grant: Arc<kith_node::Grant> }
    AddContact {
        agent_id: AgentId,
        // A block that was ignored for its spelling would leave a stranger known.
        #[serde(alias = "level", alias = "trust")]
        trust_level: Option<TrustLevel>,
        label: Option<String>,
    }
    SetTrust { agent_id: AgentId, level: TrustLevel }
    #[derive(Default)]
    UpdateContact {
        #[serde(alias = "level", alias = "trust")]
        trust_level: Option<TrustLevel>,
        identity_type: Option<IdentityType>,
        label: Option<String>,
    }
    Revoke { reason: String }
    Revocations { revocations: Vec<Revocation> }
    MachineRecords { machines: Vec<MachineRecord> }
    OneMachineRecord { machine: MachineRecord }
    AddMachine { machine_id: MachineId, label: Option<String>, pinned: Option<bool> }
    Evaluate { agent_id: AgentId, machine_id: MachineId }
    Evaluated { decision: TrustDecision }
}

// Topics.
shapes! {
    Subscribe { topic: Topic }
    Subscribed { subscription_id: String }
    Subscriptions { subscriptions: Vec<Subscription> }
    Subscription { subscription_id: String, topic: Topic, peers: usize }
    Publish { topic: Topic, payload: Base64 }
    Published { peers: usize }
    TopicMessage {
        subscription_id: String,
        topic: Topic,
        payload: Base64,
        sender: AgentId,
        machine_id: MachineId,
        label: Option<String>,
        verified: bool,
        trust_level: TrustLevel,
        trust_decision: TrustDecision,
    }
}

/// An item of `GET /events`.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", content = "data", rename_all = "snake_case")]
pub enum TopicItem {
    Message(TopicMessage),
    Gap { missed: u64 },
}

// Events.
shapes! {
    SendDirect { agent_id: AgentId, payload: Base64, logical_id: Option<String>, wait_ms: Option<u64> }
    DirectItem {
        id: EventId,
        sender: AgentId,
        machine_id: MachineId,
        payload: Base64,
        /// In milliseconds.
        received_at: u64,
        verified: bool,
        trust_decision: TrustDecision,
    }
    SendEvent {
        to: String,
        kind: Kind,
        payload: Payload,
        correlation_id: Option<CorrelationId>,
        expires_in: Option<u64>,
        idempotency_key: Option<String>,
        schema_version: Option<Version>,
        wait_ms: Option<u64>,
    }
    Sent {
        id: EventId,
        correlation_id: CorrelationId,
        state: DeliveryState,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    }
    OutboxEntry {
        id: EventId,
        to: AgentId,
        state: DeliveryState,
        read: Option<bool>,
        #[serde(skip_serializing_if = "Option::is_none")]
        code: Option<ErrorCode>,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    }
    Backlog {
        queues: Vec<Queue>,
        /// How many events expired or were refused, and have not been dismissed.
        failed: u64,
        /// The latest 100 of those, newest first.
        failures: Vec<FailedEvent>,
    }
    FailedEvent {
        id: EventId,
        to: AgentId,
        label: Option<String>,
        /// Whether that key is revoked, so that the event cannot be retried.
        revoked: bool,
        kind: Kind,
        /// The name of the group, if it was a message to one.
        #[serde(skip_serializing_if = "Option::is_none")]
        group: Option<String>,
        state: DeliveryState,
        #[serde(skip_serializing_if = "Option::is_none")]
        code: Option<ErrorCode>,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    }
    Cancelled { cancelled: usize }
    Dismissed { dismissed: usize }
    Queue { to: AgentId, label: Option<String>, events: u64, reason: Option<String> }
    InboxPage { events: Vec<InboxItem> }
    InboxItem {
        seq: u64,
        id: EventId,
        sender: AgentId,
        machine_id: MachineId,
        label: Option<String>,
        kind: Kind,
        correlation_id: CorrelationId,
        payload: Payload,
        received_at: UnixTime,
        trust_decision: TrustDecision,
        event: Box<RawValue>,
    }
    Deleted { deleted: usize }
}

/// What has become of an event that was sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DeliveryState {
    Queued,
    Mailboxed,
    Delivered,
    Expired,
    Refused,
    Cancelled,
}

impl From<&Delivery> for DeliveryState {
    fn from(delivery: &Delivery) -> Self {
        match delivery {
            Delivery::Mailboxed => Self::Mailboxed,
            Delivery::Delivered => Self::Delivered,
            Delivery::Expired => Self::Expired,
            Delivery::Refused(_) => Self::Refused,
            Delivery::Cancelled => Self::Cancelled,
            _ => Self::Queued,
        }
    }
}

/// Bytes, written in standard base64.
#[derive(Debug, Clone, JsonSchema)]
#[schemars(with = "String", extend("format" = "byte"))]
pub struct Base64(pub Bytes);

cfg_select! {
    any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")) => {
        static STANDARD: std::sync::LazyLock<engine::Simd> =
            std::sync::LazyLock::new(|| engine::Simd::standard(general_purpose::PAD));
    }
    _ => { static STANDARD: engine::GeneralPurpose = general_purpose::STANDARD; }
}

impl Serialize for Base64 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Base64 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let decoded = STANDARD.decode(String::deserialize(deserializer)?);
        let bytes = decoded
            .map_err(|_| de::Error::custom("the payload must be standard base64, with padding"))?;
        Ok(Self(bytes.into()))
    }
}
