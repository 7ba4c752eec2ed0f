use std::time::Duration;

use kith_identity::random;

const FIRST: Duration = Duration::from_millis(50);

/// Pauses that double, each shortened at random so that nodes do not retry in step.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Backoff {
    failures: u32,
    longest: Duration,
}

impl Backoff {
    /// A link that ends sooner than this counts as a failure, so a flapping peer is slowed too.
    const STABLE: Duration = Duration::from_secs(10);

    pub(crate) const fn up_to(longest: Duration) -> Self {
        Self { failures: 0, longest }
    }

    /// Counts a failure, and gives the pause before the next try.
    pub(crate) fn next(&mut self) -> Duration {
        let pause = FIRST.saturating_mul(1 << self.failures.min(20)).min(self.longest);
        self.failures = self.failures.saturating_add(1);
        pause.mul_f32(1.0 - f32::from(random::<1>()[0]) / 512.0)
    }

    /// As [`next`](Self::next), after a link of this age has ended.
    pub(crate) fn after_link(&mut self, age: Duration) -> Duration {
        if age >= Self::STABLE {
            self.reset();
        }
        self.next()
    }

    pub(crate) fn reset(&mut self) {
        self.failures = 0;
    }

    pub(crate) fn failures(&self) -> u32 {
        self.failures
    }
}
