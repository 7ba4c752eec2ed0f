//! How far this machine's clock can be believed.
//!
//! A clock that has leapt looks just like a machine that has slept or been off. Until a peer has
//! agreed with it, the node deletes nothing on its word, and shortens no event's life by it.

use std::time::Duration;

use kith_identity::UnixTime;
use kith_transport::Platform;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::Core;

/// A difference up to this is no leap. It covers the time since the believed time was last stored.
const TOLERANCE: Duration = Duration::from_secs(15 * 60);
/// A node that meets no peer believes its clock after this long, so that it still sweeps.
const LONGEST_DOUBT: Duration = Duration::from_secs(24 * 3600);
/// Nothing tells a process that the wall clock has been set, or that the machine has slept.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

impl Core {
    /// The time by this node's wall clock. For a span of time, use tokio's `Instant`.
    pub fn now(&self) -> UnixTime {
        self.config.platform.now()
    }

    /// The earliest that the time can be. It is the clock's, unless that has leapt ahead and no
    /// peer has agreed with it yet. Use it for what cannot be undone: deleting, giving up, ending a
    /// delay.
    pub fn earliest_time(&self) -> UnixTime {
        self.clock.earliest()
    }

    /// The latest that the time can be. It is the clock's, unless that has leapt back and no peer
    /// has agreed with it yet. Use it to count a lifetime from, and to refuse what may have
    /// expired.
    pub fn latest_time(&self) -> UnixTime {
        self.clock.latest()
    }

    /// Waits until even the [earliest](Self::earliest_time) that the time can be is `time`. Cancel-safe.
    pub async fn sleep_until(&self, time: UnixTime) {
        let mut confirmed = self.clock.confirmed.notified();
        while self.earliest_time() < time {
            let _ = timeout(time.since(self.earliest_time()).min(LONGEST_SLEEP), confirmed).await;
            confirmed = self.clock.confirmed.notified();
        }
    }
}

#[derive(Debug)]
pub(crate) struct Clock {
    platform: Platform,
    /// The last reading that was believed.
    believed: Mutex<Reading>,
    confirmed: Notify,
}

#[derive(Debug, Clone, Copy)]
struct Reading {
    time: UnixTime,
    at: Instant,
}

impl Reading {
    fn take(platform: &Platform) -> Self {
        Self { time: platform.now(), at: Instant::now() }
    }

    /// What the time is at `now`, had no clock leapt. It moves on to `now` if that is credible.
    fn reckon(&mut self, now: Self) -> UnixTime {
        let elapsed = now.at.saturating_duration_since(self.at);
        let expected = self.time + elapsed;
        if now.time.abs_diff(expected) > TOLERANCE && elapsed < LONGEST_DOUBT {
            return expected;
        }
        *self = now;
        now.time
    }
}

impl Clock {
    pub(super) fn new(platform: &Platform) -> Self {
        let believed = Mutex::new(Reading::take(platform));
        Self { platform: platform.clone(), believed, confirmed: Notify::new() }
    }

    /// Goes on from the time that was believed when the node last ran, if it has run.
    pub(super) fn resume(&self, believed: Option<UnixTime>) {
        believed.into_iter().for_each(|time| self.believed.lock().time = time);
    }

    /// A peer's clock agrees with this one.
    pub(crate) fn confirm(&self) {
        *self.believed.lock() = Reading::take(&self.platform);
        self.confirmed.notify_waiters();
    }

    /// The time by the clock, or while that is doubted, the time that it would show had it not
    /// leapt.
    pub(crate) fn believed(&self) -> UnixTime {
        self.believed.lock().reckon(Reading::take(&self.platform))
    }

    /// The earliest that the time can be: what to delete by, and to give up mail by.
    pub(crate) fn earliest(&self) -> UnixTime {
        let now = Reading::take(&self.platform);
        self.believed.lock().reckon(now).min(now.time)
    }

    /// The latest that the time can be: what to count a lifetime from.
    pub(crate) fn latest(&self) -> UnixTime {
        let now = Reading::take(&self.platform);
        self.believed.lock().reckon(now).max(now.time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leap_is_doubted_for_a_day() {
        let start = Reading { time: UnixTime::from_secs(1 << 30), at: Instant::now() };
        let after = |elapsed: Duration, leap: Duration| Reading {
            time: start.time + elapsed + leap,
            at: start.at + elapsed,
        };
        let minute = Duration::from_secs(60);
        let leap = 40 * LONGEST_DOUBT;

        assert_eq!({ start }.reckon(after(minute, TOLERANCE)), start.time + minute + TOLERANCE);
        let mut believed = start;
        assert_eq!(believed.reckon(after(minute, leap)), start.time + minute);
        let late = after(LONGEST_DOUBT, leap);
        assert_eq!(believed.reckon(late), late.time);
    }
}
