use std::time::Duration;

/// Pauses that double with each failure.
pub(crate) struct Pauses {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Pauses {
    /// What has worked for this long has not failed in a row.
    const STABLE: Duration = Duration::from_secs(10);

    pub(crate) fn between(first: Duration, longest: Duration) -> Self {
        Self { first, longest: longest.max(first), next: first }
    }

    pub(crate) fn reset(&mut self) {
        self.next = self.first;
    }

    pub(crate) fn next(&mut self) -> Duration {
        let pause = self.next;
        self.next = (2 * pause).min(self.longest);
        pause
    }

    /// As [`next`](Self::next), for something that failed at this age.
    pub(crate) fn after(&mut self, age: Duration) -> Duration {
        if age >= Self::STABLE {
            self.reset();
        }
        self.next()
    }
}

/// Runs work that is slow, or waits for the disk.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this future too.
        Err(Err(_)) => std::future::pending().await,
    }
}
