//! Turns to move a file. Few move at once, and one that lasts makes way for those that wait.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use kith_identity::AgentId;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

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
    peers: Mutex<HashMap<AgentId, Weak<Slots>>>,
}

impl Default for Turns {
    fn default() -> Self {
        Self { all: Slots::new(IN_ALL), peers: Mutex::default() }
    }
}

impl Turns {
    /// Waits for a turn to move a blob of `size` bytes to or from `peer`. First come, first served.
    pub(super) async fn take(&self, peer: AgentId, size: u64) -> Turn<'_> {
        let of_peer = self.slots_of(peer);
        let permits = [of_peer.acquire().await, self.all.acquire().await];
        let length = SHORTEST_TURN + Duration::from_secs(size / BYTES_PER_SECOND);
        Turn { all: &self.all, of_peer, began: Instant::now(), length, _permits: permits }
    }

    fn slots_of(&self, peer: AgentId) -> Arc<Slots> {
        let mut peers = self.peers.lock();
        peers.get(&peer).and_then(Weak::upgrade).unwrap_or_else(|| {
            let slots = Arc::new(Slots::new(PER_PEER));
            peers.retain(|_, slots| slots.strong_count() > 0);
            peers.insert(peer, Arc::downgrade(&slots));
            slots
        })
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
    waiting: AtomicUsize,
}

impl Slots {
    fn new(count: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(count)), waiting: AtomicUsize::new(0) }
    }

    async fn acquire(&self) -> OwnedSemaphorePermit {
        struct Waiting<'a>(&'a AtomicUsize);

        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }

        self.waiting.fetch_add(1, Ordering::Relaxed);
        let _waiting = Waiting(&self.waiting);
        self.free.clone().acquire_owned().await.expect("it is never closed")
    }

    fn is_wanted(&self) -> bool {
        self.waiting.load(Ordering::Relaxed) > 0 && self.free.available_permits() == 0
    }
}
