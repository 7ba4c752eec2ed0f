use std::time::Duration;

use kith_identity::UnixTime;

use crate::Validity;
use crate::directory::MAX_LIFETIME;

/// An announcement outlives this many broadcasts, so that one or two can be lost.
const LIFETIME_IN_BROADCASTS: u32 = 3;

/// Says when a node announces itself.
///
/// Its shards hear every beat. Every node hears a broadcast, so those grow rarer as the network
/// grows, and what one node receives stays level.
#[derive(Debug)]
pub struct Heartbeat {
    interval: Duration,
    last: UnixTime,
    last_broadcast: UnixTime,
    /// When the last broadcast runs short of time, whatever the network has grown to since.
    broadcast_by: UnixTime,
}

/// One round of announcements.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Beat {
    /// When the announcements are made, and when they expire.
    pub validity: Validity,
    /// Whether they go to the broadcast topics as well as the shards.
    pub broadcast: bool,
}

impl Heartbeat {
    /// Beats every `interval`.
    pub fn new(interval: Duration) -> Self {
        let never = UnixTime::default();
        Self { interval, last: never, last_broadcast: never, broadcast_by: never }
    }

    /// The beat that is due in a network of `nodes`, if one is. A clock set back makes one due.
    pub fn poll(&mut self, nodes: usize, now: UnixTime) -> Option<Beat> {
        if !self.due_in(now).is_zero() {
            return None;
        }
        let stretched = now.abs_diff(self.last_broadcast) >= self.broadcast_interval(nodes);
        Some(self.beat(stretched || now >= self.broadcast_by, nodes, now))
    }

    /// How long it is until [`poll`](Self::poll) next gives a beat.
    pub fn due_in(&self, now: UnixTime) -> Duration {
        self.interval.saturating_sub(now.abs_diff(self.last))
    }

    /// A beat out of turn, because something has changed.
    pub fn force(&mut self, nodes: usize, now: UnixTime) -> Beat {
        self.beat(true, nodes, now)
    }

    fn beat(&mut self, broadcast: bool, nodes: usize, now: UnixTime) -> Beat {
        // Two beats in one millisecond must still be told apart.
        let crowded = now <= self.last && self.last.since(now) < Duration::from_secs(1);
        self.last = if crowded { self.last + Duration::from_millis(1) } else { now };
        let interval = self.broadcast_interval(nodes);
        if broadcast {
            self.last_broadcast = now;
            self.broadcast_by = now + interval * (LIFETIME_IN_BROADCASTS - 1);
        }
        let expires_at = now + interval * LIFETIME_IN_BROADCASTS;
        Beat { validity: Validity { announced_at: self.last, expires_at }, broadcast }
    }

    /// With the default interval, the whole network broadcasts once in 150 s.
    fn broadcast_interval(&self, nodes: usize) -> Duration {
        let nodes = u32::try_from(nodes).unwrap_or(u32::MAX).max(4);
        (self.interval / 4).saturating_mul(nodes).min(MAX_LIFETIME / LIFETIME_IN_BROADCASTS)
    }
}
