//! Turns to move a file. Few move at once, and one that lasts makes way for those that wait.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::AgentId;
use kith_transport::WeakMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

const IN_ALL: usize = 8;
/// So that a slow peer holds up only its own files.
const PER_PEER: usize = 2;
const SHORTEST_TURN: Duration = Duration::from_secs(30);
/// A transfer resumes by hashing all that has come, so a turn is a second longer for each of these.
const BYTES_PER_SECOND: u64 = 64 << 20;

/// The turns of one node.
pub(super) struct Turns {
    all: Slots,
    /// Only the peers that have a turn, or wait for one.
    peers: WeakMap<AgentId, Slots>,
}

impl Default for Turns {
    fn default() -> Self {
        Self { all: Slots::new(IN_ALL), peers: WeakMap::default() }
    }
}

impl Turns {
    /// Waits for a turn to move a blob of `size` bytes to or from `peer`. First come, first served.
    pub(super) async fn take(&self, peer: AgentId, size: u64) -> Turn<'_> {
        let of_peer = self.peers.get_or_insert_with(&peer, || Slots::new(PER_PEER));
        let permits = [of_peer.acquire().await, self.all.acquire().await];
        let length = SHORTEST_TURN + Duration::from_secs(size / BYTES_PER_SECOND);
        Turn { all: &self.all, of_peer, began: Instant::now(), length, _permits: permits }
    }
}

/// The right to run one transfer, until it is dropped.
pub(super) struct Turn<'a> {
    all: &'a Slots,
    of_peer: Arc<Slots>,
    began: Instant,
    length: Duration,
    _permits: [OwnedSemaphorePermit; 2],
}

impl Turn<'_> {
    /// Whether it has had its time, and another transfer waits for its place.
    pub(super) fn is_over(&self) -> bool {
        self.began.elapsed() >= self.length && (self.all.is_wanted() || self.of_peer.is_wanted())
    }
}

/// A semaphore that knows whether anyone waits for it.
struct Slots {
    free: Arc<Semaphore>,
    /// Each task that waits holds a clone.
    waiting: Arc<()>,
}

impl Slots {
    fn new(count: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(count)), waiting: Arc::default() }
    }

    async fn acquire(&self) -> OwnedSemaphorePermit {
        let _waiting = self.waiting.clone();
        self.free.clone().acquire_owned().await.expect("it is never closed")
    }

    fn is_wanted(&self) -> bool {
        Arc::strong_count(&self.waiting) > 1 && self.free.available_permits() == 0
    }
}
