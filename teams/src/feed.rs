//! Where an entry stands in a team's log.

use kith_identity::{UnixTime, hash_id};
use kith_xprotocol::EventId;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

hash_id!(
    /// Names a run of numbered entries by one author.
    FeedId,
    "a feed id"
);

impl FeedId {
    /// The feed of messages, or of all else, that one writer has in a term. Messages are apart,
    /// since a member may lack some: those from before it joined, and those that it has deleted.
    pub fn new(term: EventId, writer: u64, is_talk: bool) -> Self {
        let hasher = Sha256::new().chain_update(term).chain_update(writer.to_be_bytes());
        Self(hasher.chain_update([u8::from(is_talk)]).finalize().into())
    }
}

/// When something was written, by the roster and by the clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The [epoch](crate::Roster::epoch) of its author's roster.
    pub epoch: u32,
    /// Its author's Unix time, in milliseconds.
    pub at_ms: u64,
}

impl Stamp {
    /// Whether a member with this horizon may see what has this stamp: its author knew of the
    /// member, or wrote after the member had joined.
    pub fn is_within(self, horizon: Self) -> bool {
        self.epoch >= horizon.epoch || self.at_ms >= horizon.at_ms
    }

    /// The time of the stamp.
    pub fn time(self) -> UnixTime {
        UnixTime::from_millis(self.at_ms)
    }
}

/// An entry's place in its feed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    /// The entry's number, from 1.
    pub seq: u64,
    /// When the entry was written.
    pub stamp: Stamp,
    /// When the entry before it was written.
    pub previous: Stamp,
}

impl Slot {
    /// Whether a member that holds a feed up to number `held` misses nothing by taking this next.
    pub fn follows(self, held: u64, horizon: Stamp) -> bool {
        self.seq.checked_sub(1) == Some(held)
            || self.seq > held && !self.previous.is_within(horizon)
    }
}

/// An entry's feed, and its place there.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The change that let the author write.
    pub term: EventId,
    /// Differs for each home of the author's, so that a restored one uses no number twice.
    pub writer: u64,
    /// The entry's place in the feed.
    pub slot: Slot,
}

/// The last entry that a node holds of a feed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Head {
    /// The feed's term.
    pub term: EventId,
    /// Whether the feed has messages.
    pub is_talk: bool,
    /// The entry's number.
    pub seq: u64,
    /// When the entry was written.
    pub stamp: Stamp,
}

impl Head {
    /// The place of the next entry, if it is written at `now`. Stamps never go back, and those of
    /// records always go on, since they put tasks in order.
    pub fn next(&self, now: Stamp) -> Slot {
        let earliest = self.stamp.at_ms + u64::from(!self.is_talk);
        let epoch = now.epoch.max(self.stamp.epoch);
        let stamp = Stamp { epoch, at_ms: now.at_ms.max(earliest) };
        Slot { seq: self.seq + 1, stamp, previous: self.stamp }
    }

    /// The horizon that holds for this feed, for a member that has `horizon` for messages.
    pub fn horizon(&self, horizon: Stamp) -> Stamp {
        if self.is_talk { horizon } else { Stamp::default() }
    }
}
