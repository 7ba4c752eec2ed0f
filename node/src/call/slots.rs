//! Shares the room for calls between their kinds, so that slow calls of one never hold up another.

use std::collections::HashMap;

use kith_transport::WeakMap;
use kith_xprotocol::Kind;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::MAX_OPEN;

/// A count of the calls that are under way, by kind.
///
/// A kind may take a slot only while it holds fewer than are free. So one kind alone gets half of
/// them, a second half of the rest, and so on. Switches share their buffers by the same rule, under
/// the name of dynamic thresholds.
#[derive(Debug)]
pub(crate) struct Slots {
    free: usize,
    held: HashMap<Kind, usize>,
}

impl Slots {
    /// Room for `per_kind` calls of one kind, and twice as many in all.
    pub(crate) fn new(per_kind: usize) -> Self {
        Self { free: 2 * per_kind, held: HashMap::new() }
    }

    /// Takes a slot if the kind may have one, and says whether it did.
    pub(crate) fn take(&mut self, kind: &Kind) -> bool {
        if self.held.get(kind).copied().unwrap_or(0) >= self.free {
            return false;
        }
        *self.held.entry(kind.clone()).or_default() += 1;
        self.free -= 1;
        true
    }

    pub(crate) fn release(&mut self, kind: &Kind) {
        self.free += 1;
        match self.held.get_mut(kind) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.held.remove(kind),
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.held.is_empty()
    }
}

/// The [`Slots`] that one link's calls wait for, in the order of their arrival within each kind.
#[derive(Debug)]
pub(crate) struct Scheduler {
    slots: Mutex<Slots>,
    /// Only the call at the head of each queue watches for a free slot.
    queues: WeakMap<Kind, tokio::sync::Mutex<()>>,
    released: Notify,
}

impl Default for Scheduler {
    fn default() -> Self {
        let slots = Mutex::new(Slots::new(MAX_OPEN));
        Self { slots, queues: WeakMap::default(), released: Notify::new() }
    }
}

impl Scheduler {
    /// Waits for a slot, which is free again once the result is dropped. Cancel-safe.
    pub(crate) async fn acquire<'a>(&'a self, kind: &'a Kind) -> Slot<'a> {
        let queue = self.queues.get_or_insert_with(kind, Default::default);
        let _head = queue.lock().await;
        loop {
            let released = self.released.notified();
            if self.slots.lock().take(kind) {
                return Slot { scheduler: self, kind };
            }
            released.await;
        }
    }
}

pub(crate) struct Slot<'a> {
    scheduler: &'a Scheduler,
    kind: &'a Kind,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.scheduler.slots.lock().release(self.kind);
        self.scheduler.released.notify_waiters();
    }
}
