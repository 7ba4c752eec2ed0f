use std::time::Duration;

use hashlink::LruCache;
use kith_gossip::{Subject, Topic};
use kith_identity::UnixTime;

use crate::Announcement;

const WINDOW: Duration = Duration::from_secs(20);
/// Enough for a start, a consent and a change of address in quick succession.
const PER_WINDOW: u8 = 4;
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
#[derive(Debug)]
pub struct Forwarding {
    subjects: LruCache<(Channel, Subject), Window>,
    clock_skew: Duration,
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
        Self { subjects: LruCache::new(MAX_SUBJECTS), clock_skew }
    }

    /// Whether to forward `announcement` now. A yes is counted.
    pub fn permit(&mut self, channel: Channel, announcement: &Announcement, now: UnixTime) -> bool {
        let (key, announced_at) =
            ((channel, announcement.subject()), announcement.validity().announced_at);
        let mut window = self.subjects.peek(&key).copied().unwrap_or_default();
        if now.abs_diff(window.opened_at) >= WINDOW {
            (window.opened_at, window.forwarded) = (now, 0);
        }
        let is_news = announced_at > window.newest && now.since(announced_at) <= self.clock_skew;
        let permitted = is_news && window.forwarded < PER_WINDOW;
        if permitted {
            (window.newest, window.forwarded) = (announced_at, window.forwarded + 1);
            self.subjects.insert(key, window);
        }
        permitted
    }
}
