//! governor's rate limits, on tokio's clock.

use std::hash::Hash;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use governor::Quota;
use governor::clock::Clock;
use governor::middleware::NoOpMiddleware;
use governor::state::keyed::HashMapStateStore;

/// Allows a [`Quota`] for each key, or one in all if there is no key.
#[derive(Debug)]
pub(crate) struct RateLimiter<K: Hash + Eq + Clone = ()>(
    governor::RateLimiter<K, HashMapStateStore<K>, TokioClock, NoOpMiddleware<Instant>>,
);

impl<K: Hash + Eq + Clone> RateLimiter<K> {
    pub(crate) fn new(quota: Quota) -> Self {
        Self(governor::RateLimiter::hashmap_with_clock(quota, TokioClock))
    }

    /// Allows `rate` a second, of which `burst` at once. Each is taken to be at least 1.
    pub(crate) fn per_second(rate: u32, burst: u32) -> Self {
        let count = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
        Self::new(Quota::per_second(count(rate)).allow_burst(count(burst)))
    }

    /// Counts one use, or gives the time after which there is room for it.
    pub(crate) fn check(&self, key: K) -> Result<(), Duration> {
        let refusal = self.0.check_key(&key);
        refusal.map_err(|until| until.wait_time_from(TokioClock.now()) + Duration::from_millis(1))
    }

    /// Counts `count` uses if there is room for all, and says whether there was.
    pub(crate) fn allows(&self, key: K, count: NonZeroU32) -> bool {
        matches!(self.0.check_key_n(&key, count), Ok(Ok(())))
    }

    /// Forgets the keys that have their whole quota again.
    pub(crate) fn tidy(&self) {
        self.0.retain_recent();
        self.0.shrink_to_fit();
    }
}

#[derive(Debug)]
struct TokioClock;

impl Clock for TokioClock {
    type Instant = Instant;

    fn now(&self) -> Instant {
        tokio::time::Instant::now().into_std()
    }
}
