use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// A link that ends sooner than this counts as a failure, so a flapping peer is slowed too.
const STABLE_AGE: Duration = Duration::from_secs(10);

/// backon's growing pauses, for a task that never gives up, and starts afresh after a success.
#[derive(Debug)]
pub struct Backoff {
    builder: ExponentialBuilder,
    pauses: ExponentialBackoff,
    failures: u32,
}

impl Backoff {
    /// Pauses that double from 50 ms to `longest`. Each is shortened at random by up to a half, so
    /// that nodes do not retry in step.
    pub fn up_to(longest: Duration) -> Self {
        // backon's jitter lengthens a pause, by up to as much again.
        let builder = ExponentialBuilder::new().with_min_delay(Duration::from_millis(25));
        Self::new(builder.with_max_delay(longest / 2).with_jitter())
    }

    /// Pauses that grow by `factor` from `first` to `longest`, with no jitter.
    pub fn exact(first: Duration, factor: f32, longest: Duration) -> Self {
        let builder = ExponentialBuilder::new().with_min_delay(first);
        Self::new(builder.with_max_delay(longest).with_factor(factor))
    }

    fn new(builder: ExponentialBuilder) -> Self {
        Self { builder, pauses: builder.without_max_times().build(), failures: 0 }
    }

    /// Counts a failure, and gives the pause before the next try.
    pub fn next_pause(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        self.pauses.next().expect("the number of tries has no limit")
    }

    /// Gives the pause after a link of this age has ended: the shortest, if the link lasted.
    pub fn after_link(&mut self, age: Duration) -> Duration {
        if age >= STABLE_AGE {
            self.reset();
        }
        self.next_pause()
    }

    /// Goes back to the first pause.
    pub fn reset(&mut self) {
        *self = Self::new(self.builder);
    }

    /// How many pauses it has given since it was last reset.
    pub fn failures(&self) -> u32 {
        self.failures
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_to_the_longest_and_start_afresh_after_a_link_that_lasted() {
        let mut backoff = Backoff::up_to(Duration::from_secs(1));
        for most_ms in [50, 100, 200, 400, 800, 1000, 1000] {
            let pause = backoff.after_link(STABLE_AGE / 2).as_millis();
            assert!((most_ms / 2 - 1..=most_ms).contains(&pause), "{pause} of {most_ms}");
        }
        assert!(backoff.after_link(STABLE_AGE).as_millis() <= 50);
        assert_eq!(backoff.failures(), 1);
    }
}
