//! The responses to one request, between its handler and whoever carries them.
//!
//! A handler that is far ahead waits. Some of what has been carried is kept, so that a caller whose
//! link broke can go on where it was.

use std::collections::VecDeque;
use std::sync::Arc;

use kith_xprotocol::{Error, ErrorCode};
use tokio::sync::watch;

use super::clearance::Clearances;
use crate::call::Response;

const AHEAD_BYTES: usize = 1 << 20;
const KEPT_BYTES: usize = 4 << 20;
/// What a response costs beyond its payload, so that empty ones are bounded too.
const OVERHEAD_BYTES: usize = 1024;

#[derive(Debug)]
pub(crate) struct Log {
    /// A hash of what the request asks.
    pub(super) fingerprint: [u8; 32],
    pub(super) clearances: Arc<Clearances>,
    state: watch::Sender<State>,
}

#[derive(Debug, Default)]
struct State {
    held: VecDeque<Response>,
    held_bytes: usize,
    /// The index of the first that is held, and of the first that no reader has taken.
    first: u32,
    taken: u32,
    untaken_bytes: usize,
    has_chunks: bool,
    is_finished: bool,
    readers: usize,
    /// The last reader left on purpose.
    is_abandoned: bool,
}

impl Log {
    pub(super) fn new(fingerprint: [u8; 32]) -> Arc<Self> {
        Arc::new(Self { fingerprint, clearances: Arc::default(), state: watch::Sender::default() })
    }

    /// Adds a response that is not the last, and says whether anyone still wants it. Cancel-safe.
    pub(crate) async fn push(&self, response: Response) -> bool {
        let has_room = |s: &State| s.untaken_bytes < AHEAD_BYTES || s.is_abandoned || s.is_finished;
        let _ = self.state.subscribe().wait_for(has_room).await;
        let mut is_wanted = false;
        self.state.send_if_modified(|state| {
            is_wanted = !state.is_finished && !state.is_abandoned;
            state.has_chunks |= response.is_chunk() && !state.is_finished;
            state.add(response)
        });
        is_wanted
    }

    pub(super) fn finish(&self, response: Response) {
        self.state.send_modify(|state| {
            state.add(response);
            state.is_finished = true;
        });
    }

    pub(crate) fn has_chunks(&self) -> bool {
        self.state.borrow().has_chunks
    }

    /// Waits until the last reader has left on purpose.
    pub(crate) async fn abandoned(&self) {
        let _ = self.state.subscribe().wait_for(|state| state.is_abandoned).await;
    }

    pub(super) fn read_from(self: &Arc<Self>, next: u32) -> Reader {
        self.state.send_modify(|state| {
            state.readers += 1;
            state.is_abandoned = false;
        });
        Reader { log: self.clone(), next, is_leaving: false }
    }
}

impl State {
    fn add(&mut self, response: Response) -> bool {
        if self.is_finished {
            return false;
        }
        self.held_bytes += size(&response);
        self.untaken_bytes += size(&response);
        self.held.push_back(response);
        if self.is_abandoned {
            self.take_through(self.end() - 1);
        }
        while self.held_bytes > KEPT_BYTES && self.first < self.taken && self.held.len() > 1 {
            self.held_bytes -= self.held.pop_front().as_ref().map_or(0, size);
            self.first += 1;
        }
        true
    }

    fn take_through(&mut self, index: u32) {
        for index in self.taken..=index {
            self.untaken_bytes -= size(&self.held[(index - self.first) as usize]);
            self.taken = index + 1;
        }
    }

    fn end(&self) -> u32 {
        self.first + self.held.len() as u32
    }
}

fn size(response: &Response) -> usize {
    response.payload.as_str().len() + OVERHEAD_BYTES
}

/// A response, and its place among the others.
pub(super) struct Entry {
    pub(super) index: u32,
    pub(super) response: Response,
    pub(super) is_last: bool,
}

pub(super) struct Reader {
    log: Arc<Log>,
    next: u32,
    is_leaving: bool,
}

impl Reader {
    /// Waits for the next response. Cancel-safe.
    pub(super) async fn next(&mut self) -> Entry {
        let next = self.next;
        let _ = self.log.state.subscribe().wait_for(|s| s.is_finished || next < s.end()).await;
        let mut entry = None;
        self.log.state.send_modify(|state| {
            // Progress that was missed does not matter, but chunks do.
            if next >= state.first || !state.has_chunks {
                let index = next.clamp(state.first, state.end() - 1);
                state.take_through(index);
                let response = state.held[(index - state.first) as usize].clone();
                let is_last = state.is_finished && index + 1 == state.end();
                entry = Some(Entry { index, response, is_last });
            }
        });
        let entry = entry.unwrap_or_else(|| {
            let words = "the link broke, and the chunks that were missed are no longer kept";
            let error = Error::new(ErrorCode::InternalError, words).with_executed(true);
            Entry { index: next, response: error.into(), is_last: true }
        });
        self.next = entry.index.saturating_add(1);
        entry
    }

    /// What the responses were made under.
    pub(super) fn clearances(&self) -> &Clearances {
        &self.log.clearances
    }

    /// From now on, dropping it means that the caller will not be back.
    pub(super) fn set_leaving(&mut self) {
        self.is_leaving = true;
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.log.state.send_modify(|state| {
            state.readers -= 1;
            state.is_abandoned = self.is_leaving && state.readers == 0;
        });
    }
}
