use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use kith_gossip::MAX_MESSAGE_LEN;
use kith_store::InboxQuota;
use kith_transport::{Platform, RelayQuota, Sockets};
use serde::Deserialize;

use super::error::StartError;

mod mailbox;
mod peer;

pub use mailbox::{Audience, MailboxConfig};
pub use peer::{InvalidPeerAddress, PeerAddress};

/// Peers refuse a hello whose announcement is much older than this.
pub(crate) const LONGEST_HEARTBEAT: Duration = Duration::from_secs(3600);
const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// How a [`Node`](crate::Node) meets the network.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Where to listen. If empty: on every interface, at the port used last time, or else
    /// [`DEFAULT_PORT`](Self::DEFAULT_PORT), or else any that is free.
    pub listen: Vec<SocketAddr>,
    /// Nodes to stay connected to. Their ids need not be known.
    pub peers: Vec<PeerAddress>,
    /// Ranges to treat as globally routable, although they are not.
    pub public_ranges: Vec<IpNet>,
    /// Whether to relay for strangers as well as contacts, once the node proves reachable.
    pub relay: bool,
    /// Whether to look for peers on the LAN. Never done when listening on loopback alone.
    pub mdns: bool,
    /// Whether to ask the router to forward the port. Never done when listening on loopback alone.
    pub port_mapping: bool,
    /// How often a node behind a NAT tests whether it can be dialled.
    pub retest: Duration,
    /// How often the node announces itself to its shards. Broadcasts are rarer.
    pub heartbeat: Duration,
    /// The terms on which it holds mail for others, if it does.
    pub mailbox: Option<MailboxConfig>,
    /// How much it takes.
    pub limits: Limits,
    /// Its wall clock and sockets: the operating system's, unless a test simulates them.
    pub platform: Platform,
}

impl Config {
    /// The port, for UDP and TCP, that is tried first.
    pub const DEFAULT_PORT: u16 = 7420;

    /// A node that listens on a free loopback port, for tests and demonstrations.
    pub fn loopback() -> Self {
        Self { listen: vec![(Ipv4Addr::LOCALHOST, 0).into()], ..Self::default() }
    }

    /// Binds the addresses in [`listen`](Self::listen) for an instant, to see whether a node could.
    pub fn check_ports(&self) -> Result<(), StartError> {
        Ok(Sockets::bind_on(&self.platform, &self.listen).map(drop)?)
    }

    /// Refuses a value that a node would.
    pub fn check(&self) -> Result<(), StartError> {
        let limits = &self.limits;
        let longest_heartbeat = LONGEST_HEARTBEAT.as_secs() as usize;
        let two_messages = 2 * limits.topic_message_bytes.min(MIB);
        check("heartbeat_secs", self.heartbeat.as_secs(), 1..=longest_heartbeat)?;
        check("retest_secs", self.retest.as_secs(), 1..=86_400)?;
        check("limits.relay_circuit_secs", limits.relay_circuit_secs, 1..=30 * 86_400)?;
        check("limits.topic_message_bytes", limits.topic_message_bytes, 1..=MAX_MESSAGE_LEN)?;
        check("limits.event_payload_bytes", limits.event_payload_bytes, 1..=16 * MIB)?;
        // serde_json stops at 128, and an event or a reply wraps a payload a few levels deep.
        check("limits.json_depth", limits.json_depth, 1..=120)?;
        check("limits.clock_skew_secs", limits.clock_skew_secs, 1..=86_400)?;
        check("limits.calls_per_second", limits.calls_per_second, 1..=1_000_000)?;
        check("limits.stranger_calls_per_second", limits.stranger_calls_per_second, 1..=100_000)?;
        check("limits.calls_at_once", limits.calls_at_once, 1..=4096)?;
        check("limits.call_secs", limits.call_secs, 1..=86_400)?;
        check("limits.connections", limits.connections, 1..=65_536)?;
        check("limits.discovered_agents", limits.discovered_agents, 1..=10_000_000)?;
        check("limits.reader_bytes", limits.reader_bytes, two_messages..=1024 * MIB)?;
        self.mailbox.as_ref().map_or(Ok(()), MailboxConfig::check)
    }
}

/// Refuses a setting that is out of its range.
fn check(
    key: &'static str,
    value: impl TryInto<usize>,
    range: RangeInclusive<usize>,
) -> Result<(), StartError> {
    let is_within = value.try_into().is_ok_and(|value| range.contains(&value));
    is_within.then_some(()).ok_or(StartError::OutOfRange { key, range })
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            peers: Vec::new(),
            public_ranges: Vec::new(),
            relay: false,
            mdns: true,
            port_mapping: true,
            retest: Duration::from_secs(30),
            heartbeat: Duration::from_secs(600),
            mailbox: None,
            limits: Limits::default(),
            platform: Platform::default(),
        }
    }
}

/// The sizes and counts past which a node refuses. Sizes are in bytes.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// The size of one topic message.
    pub topic_message_bytes: usize,
    /// The size of one event's payload.
    pub event_payload_bytes: usize,
    /// Arrays and objects inside one another, in a payload.
    pub json_depth: usize,
    /// The number of contacts.
    pub contacts: usize,
    /// The difference between this machine's clock and a peer's.
    pub clock_skew_secs: u32,
    /// The number of links to peers.
    pub connections: u32,
    /// Agents in the discovery cache, and as many machines and users.
    pub discovered_agents: usize,
    /// Topic messages that wait for one slow reader.
    pub reader_bytes: usize,
    /// The size of the database, past which events from others have to wait.
    pub database_bytes: u64,
    /// What the events that wait for delivery may take up. Those for one agent may have a quarter
    /// of it.
    pub outbox_bytes: u64,
    /// Events in the inbox from one stranger.
    pub stranger_events: u64,
    /// What one stranger's events may take up.
    pub stranger_bytes: u64,
    /// What all strangers' events may take up.
    pub all_strangers_bytes: u64,
    /// What the files from contacts may take up, past which one is fetched only on request.
    pub file_bytes: u64,
    /// Calls a second from one contact, together with the keys that are certified under it.
    pub calls_per_second: u32,
    /// Calls a second from one stranger. All strangers together have ten times as many.
    pub stranger_calls_per_second: u32,
    /// Calls of one kind that are being handled for one contact. All kinds together have twice as
    /// many.
    pub calls_at_once: usize,
    /// How long a handler may run, however long its caller will wait.
    pub call_secs: u32,
    /// One key's subscriptions to one entity.
    pub subscriptions: usize,
    /// Times in a row that this agent may answer another without a pause. 0 is no limit.
    pub pair_turns: u32,
    /// How long a contact's recovery plan must have stood before a successor is taken without
    /// asking.
    pub recovery_delay_secs: u32,
    /// Machines that this one holds a reservation for, as a relay.
    pub relay_reservations: usize,
    /// Circuits that it carries at once.
    pub relay_circuits: usize,
    /// What one circuit carries before its ends have to open another. 0 is no limit.
    pub relay_circuit_bytes: u64,
    /// How long one circuit lasts, likewise.
    pub relay_circuit_secs: u32,
}

impl Limits {
    /// The limits on one event.
    pub fn events(&self) -> kith_xprotocol::Limits {
        kith_xprotocol::Limits::new(self.event_payload_bytes, self.json_depth)
    }

    /// [`clock_skew_secs`](Self::clock_skew_secs), typed.
    pub fn clock_skew(&self) -> Duration {
        Duration::from_secs(self.clock_skew_secs.into())
    }

    pub(crate) fn relay(&self) -> RelayQuota {
        let mut quota = RelayQuota::default();
        quota.reservations = self.relay_reservations;
        quota.circuits = self.relay_circuits;
        quota.circuit_bytes = self.relay_circuit_bytes;
        quota.circuit_time = Duration::from_secs(self.relay_circuit_secs.into());
        quota
    }

    pub(crate) fn inbox(&self) -> InboxQuota {
        InboxQuota {
            database_bytes: self.database_bytes,
            stranger_events: self.stranger_events,
            stranger_bytes: self.stranger_bytes,
            all_strangers_bytes: self.all_strangers_bytes,
            file_bytes: self.file_bytes,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        let events = kith_xprotocol::Limits::default();
        let relay = RelayQuota::default();
        Self {
            topic_message_bytes: 256 * KIB,
            event_payload_bytes: events.payload_bytes(),
            json_depth: events.depth(),
            contacts: 100_000,
            clock_skew_secs: 600,
            connections: 512,
            discovered_agents: 100_000,
            reader_bytes: 16 * MIB,
            database_bytes: 16 << 30,
            outbox_bytes: 4 << 30,
            stranger_events: 100,
            stranger_bytes: 4 << 20,
            all_strangers_bytes: 64 << 20,
            file_bytes: 16 << 30,
            calls_per_second: 2000,
            stranger_calls_per_second: 20,
            calls_at_once: 64,
            call_secs: 3600,
            subscriptions: 10,
            pair_turns: 500,
            recovery_delay_secs: 3 * 24 * 3600,
            relay_reservations: relay.reservations,
            relay_circuits: relay.circuits,
            relay_circuit_bytes: relay.circuit_bytes,
            relay_circuit_secs: relay.circuit_time.as_secs() as u32,
        }
    }
}
