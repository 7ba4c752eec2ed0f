//! Telling two running machines with one key, as after a disk is cloned, from one that restarts.
//!
//! A process that has been displaced by its restart never comes back. One that does has a twin.

use std::time::Duration;

use hashlink::LruCache;
use kith_identity::MachineId;
use tokio::time::Instant;

const MAX_MACHINES: usize = 1024;
const MAX_SESSIONS: usize = 8;
/// How long a machine's hellos say that it has a twin.
const MEMORY: Duration = Duration::from_secs(600);

pub(super) struct Twins(LruCache<MachineId, Past>);

#[derive(Default)]
struct Past {
    displaced: Vec<u64>,
    seen_at: Option<Instant>,
}

impl Twins {
    pub(super) fn new() -> Self {
        Self(LruCache::new(MAX_MACHINES))
    }

    /// Whether a process that wants the link of another is its twin, and not its restart.
    pub(super) fn is_twin(&mut self, machine: MachineId, holder: u64, newcomer: u64) -> bool {
        if holder == newcomer {
            return false;
        }
        let mut past = self.0.remove(&machine).unwrap_or_default();
        let is_twin = past.displaced.contains(&newcomer);
        if is_twin {
            past.seen_at = Some(Instant::now());
        } else {
            past.displaced.insert(0, holder);
            past.displaced.truncate(MAX_SESSIONS);
        }
        self.0.insert(machine, past);
        is_twin
    }

    pub(super) fn has_twin(&self, machine: MachineId) -> bool {
        self.0.peek(&machine).and_then(|past| past.seen_at).is_some_and(|at| at.elapsed() < MEMORY)
    }
}
