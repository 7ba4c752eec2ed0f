//! What event streams have ready to send, under one limit for them all.
//!
//! Nothing can be taken back from hyper, so it is given a chunk in small pieces, and the rest waits
//! here. When there is no room, the stream that has been stalled longest is ended.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

const MAX_BYTES: usize = 32 << 20;
const PIECE_BYTES: usize = 64 * 1024;
/// A client on loopback that takes longer than this over one chunk has stopped reading.
const STALL_TIME: Duration = Duration::from_secs(2);

/// The buffers of one server's streams. Clones share them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Buffers(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    unsent: HashMap<u64, Unsent>,
    bytes: usize,
    streams_opened: u64,
    /// Changes when a chunk has gone.
    freed: watch::Sender<()>,
}

#[derive(Debug)]
struct Unsent {
    chunk: Vec<u8>,
    taken: usize,
    since: Instant,
}

impl Buffers {
    pub(super) fn open(self) -> Buffer {
        let mut state = self.0.lock();
        state.streams_opened += 1;
        let id = state.streams_opened;
        drop(state);
        Buffer { shared: self.0, id, is_filled: false }
    }
}

impl State {
    fn remove(&mut self, id: u64) {
        if let Some(unsent) = self.unsent.remove(&id) {
            self.bytes -= unsent.chunk.len();
            self.freed.send_replace(());
        }
    }

    /// Evicts stalled streams until there is room, and says whether that was enough.
    fn make_room(&mut self) -> bool {
        while self.bytes >= MAX_BYTES {
            let oldest = self.unsent.iter().min_by_key(|(_, unsent)| unsent.since);
            let stalled = oldest.filter(|(_, unsent)| unsent.since.elapsed() >= STALL_TIME);
            let Some((&id, _)) = stalled else { return false };
            self.remove(id);
        }
        true
    }
}

/// One stream's buffer, which holds one chunk.
pub(super) struct Buffer {
    shared: Arc<Mutex<State>>,
    id: u64,
    is_filled: bool,
}

impl Buffer {
    pub(super) fn has_room(&self) -> bool {
        self.shared.lock().make_room()
    }

    pub(super) async fn wait_for_room(&self) {
        let mut freed = self.shared.lock().freed.subscribe();
        while !self.has_room() {
            let longest = self.shared.lock().unsent.values().map(|it| it.since.elapsed()).max();
            let until_stalled = STALL_TIME.saturating_sub(longest.unwrap_or_default());
            let _ = timeout(until_stalled, freed.changed()).await;
        }
    }

    /// The buffer must be empty.
    pub(super) fn fill(&mut self, chunk: Vec<u8>) {
        let mut state = self.shared.lock();
        state.bytes += chunk.len();
        state.unsent.insert(self.id, Unsent { chunk, taken: 0, since: Instant::now() });
        self.is_filled = true;
    }

    /// The next piece of the chunk, or `None` if the buffer is empty.
    pub(super) fn take(&mut self) -> Result<Option<Vec<u8>>, Evicted> {
        if !self.is_filled {
            return Ok(None);
        }
        let mut state = self.shared.lock();
        let unsent = state.unsent.get_mut(&self.id).ok_or(Evicted)?;
        let end = unsent.chunk.len().min(unsent.taken + PIECE_BYTES);
        let piece = unsent.chunk[unsent.taken..end].to_vec();
        unsent.taken = end;
        if end == unsent.chunk.len() {
            state.remove(self.id);
            self.is_filled = false;
        }
        Ok(Some(piece))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.shared.lock().remove(self.id);
    }
}

/// The rest of a stream's chunk was dropped to make room, so the stream cannot go on.
#[derive(Debug, thiserror::Error)]
#[error("the client has stopped reading")]
pub(super) struct Evicted;
