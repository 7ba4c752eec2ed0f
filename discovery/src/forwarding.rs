use std::time::Duration;

use hashlink::LruCache;
use kith_gossip::{Subject, Topic};
use kith_identity::UnixTime;

const WINDOW: Duration = Duration::from_secs(20);
/// Enough for a node that starts, finds its NAT and its relays, and is given consent.
const PER_WINDOW: u8 = 8;
/// The broadcasts that a node forwards, in bytes a second. What a network of any size sends in
/// heartbeats is a quarter of this; the rest is for nodes that start or move.
const BROADCAST_RATE: u64 = 400;
/// Saved up over time: enough for some 250 nodes to start at once.
const BROADCAST_BURST: u64 = 4 << 20;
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
/// Broadcasts also share a budget. Past it a flood dies out, and its subject is found by its shard.
#[derive(Debug)]
pub struct Forwarding {
    subjects: LruCache<(Channel, Subject), Window>,
    clock_skew: Duration,
    /// The broadcast budget that has been used, and when.
    spent: (u64, UnixTime),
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
        Self { subjects: LruCache::new(MAX_SUBJECTS), clock_skew, spent: Default::default() }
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
            (window.opened_at, window.forwarded) = (now, 0);
        }
        let is_news = announced_at > window.newest && now.since(announced_at) <= self.clock_skew;
        let permitted = is_news
            && window.forwarded < PER_WINDOW
            && (channel == Channel::Shard || self.spend(size, now));
        if permitted {
            (window.newest, window.forwarded) = (announced_at, window.forwarded + 1);
            self.subjects.insert((channel, subject), window);
        }
        permitted
    }

    fn spend(&mut self, size: usize, now: UnixTime) -> bool {
        let (spent, at) = self.spent;
        let earned = (now.since(at).as_millis() as u64).saturating_mul(BROADCAST_RATE) / 1000;
        let spent = spent.saturating_sub(earned) + size as u64;
        if spent <= BROADCAST_BURST {
            self.spent = (spent, now);
        }
        spent <= BROADCAST_BURST
    }
}
