use std::time::Duration;

use hashlink::LruCache;
use kith_gossip::{Subject, Topic};
use kith_identity::UnixTime;

const WINDOW: Duration = Duration::from_secs(20);
/// Enough for a node that starts, finds its NAT and its relays, and is given consent.
const PER_WINDOW: u8 = 8;
/// The broadcasts that a node forwards, in bytes a second. What a settled network of any size sends
/// in heartbeats is half of this; the rest is for nodes that start or move.
const BROADCAST_RATE: u64 = 250;
/// Likewise on all of a node's shards. It is reached at about 100,000 nodes.
const SHARD_RATE: u64 = 50;
/// Saved up over time on each channel: enough for some 200 nodes to start at once.
const BURST: u64 = 4 << 20;
const MAX_SUBJECTS: usize = 16_384;

/// The two topics on which an announcement may travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Channel {
    /// Its layer's topic, which every node is on.
    Broadcast,
    /// Its subject's shard.
    Shard,
}

impl Channel {
    /// The topic of this channel for `subject`.
    pub fn topic(self, subject: Subject) -> Topic {
        match self {
            Self::Broadcast => subject.layer().broadcast_topic(),
            Self::Shard => subject.shard_topic(),
        }
    }

    /// Which channel `topic` is for `subject`, if it is either.
    pub fn of(topic: &Topic, subject: Subject) -> Option<Self> {
        [Self::Broadcast, Self::Shard].into_iter().find(|channel| channel.topic(subject) == *topic)
    }
}

/// Decides which valid announcements go on to other peers.
///
/// None goes twice on one channel, and no subject gets more than a few into any 20 s window.
/// Each channel also has a budget. Past it a flood dies out, and its subject is found by a look-up.
#[derive(Debug)]
pub struct Forwarding {
    subjects: LruCache<(Channel, Subject), Window>,
    clock_skew: Duration,
    broadcasts: Budget,
    shards: Budget,
}

#[derive(Debug, Clone, Copy, Default)]
struct Window {
    opened_at: UnixTime,
    forwarded: u8,
    newest: UnixTime,
}

impl Forwarding {
    /// Announcements older than `clock_skew` are not news, and are never forwarded.
    pub fn new(clock_skew: Duration) -> Self {
        let [broadcasts, shards] = [BROADCAST_RATE, SHARD_RATE].map(Budget::new);
        Self { subjects: LruCache::new(MAX_SUBJECTS), clock_skew, broadcasts, shards }
    }

    /// Whether to forward now an announcement of `size` bytes about `subject`. A yes is counted.
    pub fn permit(
        &mut self,
        channel: Channel,
        subject: Subject,
        announced_at: UnixTime,
        size: usize,
        now: UnixTime,
    ) -> bool {
        let mut window = self.subjects.peek(&(channel, subject)).copied().unwrap_or_default();
        if now.abs_diff(window.opened_at) >= WINDOW {
            window.opened_at = now;
            window.forwarded = 0;
        }
        let is_news = announced_at > window.newest && now.since(announced_at) <= self.clock_skew;
        let budget = match channel {
            Channel::Broadcast => &mut self.broadcasts,
            Channel::Shard => &mut self.shards,
        };
        let permitted = is_news && window.forwarded < PER_WINDOW && budget.spend(size, now);
        if permitted {
            window.newest = announced_at;
            window.forwarded += 1;
            self.subjects.insert((channel, subject), window);
        }
        permitted
    }
}

/// A token bucket of bytes, on the caller's clock.
#[derive(Debug)]
struct Budget {
    rate: u64,
    spent: u64,
    spent_at: UnixTime,
}

impl Budget {
    fn new(rate: u64) -> Self {
        Self { rate, spent: 0, spent_at: UnixTime::default() }
    }

    fn spend(&mut self, size: usize, now: UnixTime) -> bool {
        let earned = (now.since(self.spent_at).as_millis() as u64).saturating_mul(self.rate) / 1000;
        let spent = self.spent.saturating_sub(earned) + size as u64;
        if spent <= BURST {
            self.spent = spent;
            self.spent_at = now;
        }
        spent <= BURST
    }
}
