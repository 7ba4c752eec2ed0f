//! Counts what this node publishes on each topic, so that subscribers can tell what they missed.
//!
//! Each batch carries the count so far. A subscriber that has missed the last batches would learn
//! nothing from that, so the count is also sent alone, in an empty batch: a reminder.

use std::time::Duration;

use hashlink::LruCache;
use kith_gossip::{MAX_TOPICS, Position, Topic};
use kith_identity::random;
use tokio::time::Instant;

/// Less than this cannot fill a forwarder's queue for a peer, which holds 192 signed batches.
const BURST_BYTES: usize = 512 * 1024;
/// After a burst, the pauses between reminders double from the first to the last. Together they
/// outlast the minute for which a forwarder keeps a slow peer out of its mesh.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LAST_PAUSE: Duration = Duration::from_secs(64);

/// The series of the topics that were last published to.
pub(super) struct Published {
    topics: LruCache<Topic, Series>,
    /// No reminder is due before this.
    next_due: Option<Instant>,
}

struct Series {
    next: Position,
    /// What has been sent since reminders last began.
    bytes: usize,
    /// When the next reminder is due, and the pause that leads up to it.
    reminder: Option<(Instant, Duration)>,
    /// Whether a peer has joined or caught up since the last reminder.
    has_newcomer: bool,
}

impl Published {
    pub(super) fn new() -> Self {
        Self { topics: LruCache::new(MAX_TOPICS), next_due: None }
    }

    /// Where the next batch on `topic` stands. The first call begins a series.
    pub(super) fn position(&mut self, topic: &Topic) -> Position {
        if let Some(series) = self.topics.get(topic) {
            return series.next;
        }
        let next = Position { series: u64::from_le_bytes(random()), offset: 0 };
        let series = Series { next, bytes: 0, reminder: None, has_newcomer: false };
        self.topics.insert(topic.clone(), series);
        next
    }

    /// Counts `messages` as published, in a batch of which `bytes` went to each peer.
    pub(super) fn advance(&mut self, topic: &Topic, messages: usize, bytes: usize, now: Instant) {
        let Some(series) = self.topics.get_mut(topic) else { return };
        series.next.offset += messages as u64;
        series.bytes = series.bytes.saturating_add(bytes);
        if series.bytes >= BURST_BYTES {
            series.reminder = Some((now + FIRST_PAUSE, FIRST_PAUSE));
            self.next_due = earliest(self.next_due, Some(now + FIRST_PAUSE));
        }
    }

    /// Notes that a peer has joined `topic`, or can be sent its messages again.
    pub(super) fn peer_joined(&mut self, topic: &Topic) {
        if let Some(series) = self.topics.peek_mut(topic) {
            series.has_newcomer = true;
            self.next_due = Some(Instant::now());
        }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.next_due
    }

    /// The topics on which a reminder must now be sent.
    pub(super) fn take_reminders(&mut self, now: Instant) -> Vec<Topic> {
        let mut due = Vec::new();
        self.next_due = None;
        for (topic, series) in self.topics.iter_mut() {
            let timed = series.reminder.take_if(|(at, _)| *at <= now);
            if let Some((_, pause)) = timed {
                series.bytes = 0;
                series.reminder = (pause < LAST_PAUSE).then(|| (now + 2 * pause, 2 * pause));
            }
            if std::mem::take(&mut series.has_newcomer) || timed.is_some() {
                due.push(topic.clone());
            }
            self.next_due = earliest(self.next_due, series.reminder.map(|(at, _)| at));
        }
        due
    }
}

pub(super) fn earliest(one: Option<Instant>, other: Option<Instant>) -> Option<Instant> {
    one.into_iter().chain(other).min()
}
