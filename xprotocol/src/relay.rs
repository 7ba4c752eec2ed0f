//! What a relay and its clients say to each other, as `docs/protocol/relay.md` gives it.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use crate::{Address, Binary, Error, EventId, Kind, json};

/// The kind of an [`Announcement`].
pub const ANNOUNCE: &str = "xp.relay.announce";
/// The kind of a [`Connect`].
pub const CONNECT: &str = "xp.relay.connect";
/// The kind of its answer, which is the [`Announcement`] again.
pub const CONNECTED: &str = "xp.relay.connected";
/// The kind of an [`Ack`] from a relay, and of a [`Collected`] from a client.
pub const ACK: &str = "xp.relay.ack";
/// The kind of a [`Fetch`].
pub const FETCH: &str = "xp.relay.fetch";
/// The kind of the event that tells a client that there is something to fetch.
pub const WAITING: &str = "xp.relay.waiting";
/// The kind of an event that hides others from the relay.
pub const ENVELOPE: &str = "xp.envelope";
/// The kind of an event with which a key ends itself.
pub const REVOCATION: &str = "xp.key.revocation";

/// Who a relay is, and its terms.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    /// The address that signed this.
    pub public_key: Address,
    /// The same relay's post-quantum address.
    pub hybrid_key: Option<Address>,
    /// What to seal to, when writing to `public_key`.
    pub encryption_key: Option<Binary>,
    /// What the next [`Connect`] must repeat.
    #[serde(default)]
    pub challenge: String,
    /// The kinds that it acts on.
    #[serde(default)]
    pub capabilities: Vec<String>,
    /// The kinds that it holds, where `*` is any.
    #[serde(default)]
    pub supported_kinds: Vec<String>,
    /// How long it keeps an event, or `None` for good.
    pub retention_seconds: Option<u64>,
    /// How fast one key may send.
    #[serde(default)]
    pub rate_limits: RateLimits,
    /// Bytes in the largest event's hashed fields.
    pub max_payload_size: Option<usize>,
    /// How the graph store orders changes.
    pub conflict_resolution_mode: Option<String>,
    /// The leading zero bits that [`work`] must give, for a sender that it does not know.
    #[serde(default)]
    pub proof_of_work_bits: u32,
    /// Whether it takes events only from keys that it knows.
    #[serde(default)]
    pub restricted: bool,
    /// In [`CONNECTED`] alone: whether it holds mail for the key that connected.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub holds_your_mail: Option<bool>,
}

/// How many events a second a relay takes from one key.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RateLimits {
    /// The rate for a key in good standing.
    pub events_per_second: u32,
    /// The rate for a key that is new to the relay.
    pub new_key_events_per_second: u32,
}

/// A client's proof of its key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Connect {
    /// The challenge in the relay's [`Announcement`].
    pub challenge: String,
    /// What to do when an event for the key comes.
    #[serde(default)]
    pub delivery: Delivery,
}

/// How a connected client learns of its events.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    /// They are sent to it.
    #[default]
    Push,
    /// It is sent [`WAITING`], and fetches at its own pace.
    Notify,
}

/// A relay's word that an event is on its disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    /// The id of the event that was stored.
    pub event_id: EventId,
    /// When it was first stored, in Unix seconds.
    pub stored_at: u64,
}

/// A client's word that it has events, which need not be delivered again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Collected {
    /// The ids of the events that the client has.
    pub event_ids: Vec<EventId>,
}

/// Asks for the events that were sent to the connected key, in the order of their arrival.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fetch {
    /// If given, it must be the connected key.
    pub recipient: Option<Address>,
    /// The earliest `timestamp`.
    pub since: Option<u64>,
    /// Gives only events of this kind.
    pub kind: Option<Kind>,
    /// Gives only events from this key.
    pub sender: Option<Address>,
    /// Only those that have neither expired nor been [`Collected`].
    pub pending: bool,
    /// The most events to give.
    pub limit: Option<usize>,
    /// Leaves out any event whose JSON is longer, and names it instead.
    pub max_event_bytes: Option<usize>,
    /// The `next_cursor` of the page before.
    pub cursor: Option<String>,
}

/// The answer to a [`Fetch`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Fetched {
    /// The events, unchecked.
    pub events: Vec<Box<RawValue>>,
    /// Those that were left out for their size.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub omitted: Vec<EventId>,
    /// Where the next page starts, unless this one is empty.
    pub next_cursor: Option<String>,
}

/// An event on its way to a relay, with any proof of work.
#[derive(Debug, Serialize, Deserialize)]
pub struct Submission<'a> {
    /// The event, unchecked.
    #[serde(borrow)]
    pub event: &'a RawValue,
    /// The nonce for [`work`].
    pub proof_of_work: Option<u64>,
}

impl<'a> Submission<'a> {
    /// Reads either this or a bare event.
    pub fn parse(text: &'a str) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Signed {
            signature: Option<serde::de::IgnoredAny>,
            event: Option<serde::de::IgnoredAny>,
        }

        match serde_json::from_str(text) {
            Ok(Signed { signature: None, event: Some(_) }) => json::decode(text),
            _ => Ok(Self { event: json::decode(text)?, proof_of_work: None }),
        }
    }
}

/// The leading zero bits of the hash of an event's id and a nonce.
pub fn work(id: EventId, nonce: u64) -> u32 {
    let hasher = Sha256::new_with_prefix(b"xprotocol-v1-work").chain_update(id);
    let hash = hasher.chain_update(nonce.to_be_bytes()).finalize();
    u64::from_be_bytes(*hash.first_chunk().expect("a hash is longer")).leading_zeros()
}

/// The most work that a relay may ask for: some seconds of one core.
pub const MAX_WORK_BITS: u32 = 24;

/// The payload of an [`ENVELOPE`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    /// What it carries, as `docs/protocol/relay.md` gives it.
    pub parcel: Binary,
}
