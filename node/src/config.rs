use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use kith_gossip::MAX_MESSAGE_LEN;
use kith_store::InboxQuota;
use serde::Deserialize;

use crate::{PeerAddress, StartError};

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
    /// How often the node announces itself to its shards. Broadcasts are rarer.
    pub heartbeat: Duration,
    /// How much it takes.
    pub limits: Limits,
}

impl Config {
    /// The UDP port that is tried first.
    pub const DEFAULT_PORT: u16 = 7420;

    /// A node that listens on a free loopback port, for tests and demonstrations.
    pub fn loopback() -> Self {
        Self { listen: vec![(Ipv4Addr::LOCALHOST, 0).into()], ..Self::default() }
    }

    pub(crate) fn check(&self) -> Result<(), StartError> {
        let limits = &self.limits;
        let ranges: [(_, _, RangeInclusive<usize>); _] = [
            ("heartbeat_secs", self.heartbeat.as_secs() as usize, 1..=86_400),
            ("limits.topic_message", limits.topic_message, 1..=MAX_MESSAGE_LEN),
            ("limits.event_payload", limits.event_payload, 1..=16 * MIB),
            // serde_json stops at 128, and an event or a reply wraps a payload a few levels deep.
            ("limits.json_depth", limits.json_depth, 1..=120),
            ("limits.clock_skew_secs", limits.clock_skew_secs as usize, 1..=86_400),
            ("limits.connections", limits.connections as usize, 1..=65_536),
            ("limits.discovered_agents", limits.discovered_agents, 1..=10_000_000),
            (
                "limits.reader_bytes",
                limits.reader_bytes,
                2 * limits.topic_message.min(MIB)..=1024 * MIB,
            ),
        ];
        match ranges.into_iter().find(|(_, value, range)| !range.contains(value)) {
            Some((key, _, range)) => Err(StartError::OutOfRange { key, range }),
            None => Ok(()),
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            peers: Vec::new(),
            public_ranges: Vec::new(),
            heartbeat: Duration::from_secs(300),
            limits: Limits::default(),
        }
    }
}

/// The sizes and counts past which a node refuses. Sizes are in bytes.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// A topic message.
    pub topic_message: usize,
    /// An event's payload.
    pub event_payload: usize,
    /// Arrays and objects inside one another, in a payload.
    pub json_depth: usize,
    /// Contacts.
    pub contacts: usize,
    /// The difference between this machine's clock and a peer's.
    pub clock_skew_secs: u32,
    /// Open connections.
    pub connections: u32,
    /// Agents in the discovery cache, and as many machines and users.
    pub discovered_agents: usize,
    /// Topic messages that wait for one slow reader.
    pub reader_bytes: usize,
    /// The size of the database, past which events from others have to wait.
    pub database_bytes: u64,
    /// Events in the inbox from one stranger.
    pub stranger_events: u64,
    /// What one stranger's events may take up.
    pub stranger_bytes: u64,
    /// What all strangers' events may take up.
    pub all_strangers_bytes: u64,
}

impl Limits {
    /// The limits on one event.
    pub fn events(&self) -> kith_xprotocol::Limits {
        kith_xprotocol::Limits::new(self.event_payload, self.json_depth)
    }

    pub(crate) fn clock_skew(&self) -> Duration {
        Duration::from_secs(self.clock_skew_secs.into())
    }

    pub(crate) fn inbox(&self) -> InboxQuota {
        let Self { database_bytes, stranger_events, stranger_bytes, all_strangers_bytes, .. } =
            *self;
        InboxQuota { database_bytes, stranger_events, stranger_bytes, all_strangers_bytes }
    }
}

impl Default for Limits {
    fn default() -> Self {
        let events = kith_xprotocol::Limits::default();
        Self {
            topic_message: 256 * KIB,
            event_payload: events.payload_bytes(),
            json_depth: events.depth(),
            contacts: 100_000,
            clock_skew_secs: 600,
            connections: 512,
            discovered_agents: 100_000,
            reader_bytes: 16 * MIB,
            database_bytes: 16 << 30,
            stranger_events: 100,
            stranger_bytes: 4 << 20,
            all_strangers_bytes: 64 << 20,
        }
    }
}
