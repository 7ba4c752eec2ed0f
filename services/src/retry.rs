//! Trying again, after pauses that double.

use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};

/// For work that only the disk, or an agent that is away, can keep from succeeding.
pub(crate) const BACKOFF: ExponentialBuilder =
    ExponentialBuilder::new().with_max_delay(Duration::from_secs(30)).without_max_times();

/// Repeats `work` until it succeeds.
pub(crate) async fn until_done<E, F: Future<Output = Result<(), E>>>(work: impl FnMut() -> F) {
    let _ = work.retry(BACKOFF).sleep(tokio::time::sleep).await;
}
