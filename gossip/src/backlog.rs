//! How far behind a peer is. Gossipsub bounds each peer's queue by count alone, gives every peer
//! its own copy of a message, and does not say what a queue holds.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use kith_transport::with_pressure;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// The length of gossipsub's queue for a peer, past which it drops messages without a word.
pub(crate) const PEER_QUEUE: usize = 256;
/// A peer is sent no more once this much waits for it.
const PEER_BYTES: usize = 4 << 20;
/// Nor is any peer that is behind, once this much waits for all of them together.
pub(crate) const ALL_BYTES: usize = 16 << 20;

/// What waits for a link whose stream is too full to take it.
#[derive(Clone, Default)]
pub(crate) struct Backlog {
    arrears: Arc<Mutex<Option<Arrears>>>,
    cleared: Arc<Notify>,
}

struct Arrears {
    since: Instant,
    /// What is left to write of each message.
    messages: VecDeque<usize>,
}

impl Backlog {
    pub(crate) fn age(&self) -> Option<Duration> {
        self.arrears.lock().as_ref().map(|arrears| arrears.since.elapsed())
    }

    /// Waits until the peer is not behind. Cancel-safe.
    pub(crate) async fn cleared(&self) {
        let cleared = self.cleared.notified();
        if self.age().is_some() {
            cleared.await;
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.arrears.lock().as_ref().map_or(0, Arrears::bytes)
    }

    /// Counts a message in if the peer is behind, and says whether it is.
    pub(crate) fn add(&self, len: usize) -> bool {
        let mut arrears = self.arrears.lock();
        let Some(Arrears { messages, .. }) = &mut *arrears else { return false };
        messages.extend((messages.len() < PEER_QUEUE).then_some(len));
        true
    }

    /// `all_bytes` is what waits for every peer. The margin in the queue is for what went
    /// uncounted.
    pub(crate) fn is_full(&self, all_bytes: usize) -> bool {
        self.arrears.lock().as_ref().is_some_and(|arrears| {
            arrears.messages.len() >= PEER_QUEUE * 3 / 4
                || arrears.bytes() >= PEER_BYTES
                || all_bytes >= ALL_BYTES
        })
    }

    /// Calls `write`, which writes all that the stream will take.
    pub(crate) fn watch<T>(&self, write: impl FnOnce() -> T) -> T {
        let (result, pressure) = with_pressure(write);
        let begin = || Arrears { since: Instant::now(), messages: VecDeque::new() };
        let mut arrears = self.arrears.lock();
        match pressure.has_waited {
            true => arrears.get_or_insert_with(begin).pay(pressure.written),
            false if arrears.take().is_some() => self.cleared.notify_waiters(),
            false => {}
        }
        result
    }
}

impl Arrears {
    fn bytes(&self) -> usize {
        self.messages.iter().sum()
    }

    fn pay(&mut self, mut written: usize) {
        while let Some(len) = self.messages.pop_front_if(|len| *len <= written) {
            written -= len;
        }
        if let Some(len) = self.messages.front_mut() {
            *len -= written;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_that_is_always_a_little_behind_is_never_full() {
        let backlog = Backlog::default();
        assert!(!backlog.add(PEER_BYTES) && !backlog.is_full(ALL_BYTES));

        *backlog.arrears.lock() =
            Some(Arrears { since: Instant::now(), messages: VecDeque::new() });
        for _ in 0..1000 {
            assert!(backlog.add(100_000) && !backlog.is_full(0));
            backlog.arrears.lock().as_mut().unwrap().pay(99_000);
        }
        assert_eq!(backlog.bytes(), 1_000_000);
        assert!(backlog.is_full(ALL_BYTES));
        assert!(backlog.add(PEER_BYTES) && backlog.is_full(0));
    }
}
