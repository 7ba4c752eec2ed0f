//! The limit on what waits in the outbox.

use std::collections::HashMap;

use kith_identity::AgentId;
use kith_store::Outgoing;
use tokio::time::Instant;

use super::Outbox;

/// One recipient may take up this part of the limit, so that it cannot stop the mail for others.
const SHARES: u64 = 4;
/// Counting reads the whole queue, so it is followed by a pause this many times as long.
const PAUSE_FACTOR: u32 = 4;

/// At least as many bytes as are queued. What leaves the queue is noticed only when that matters.
#[derive(Default)]
pub(super) struct Room {
    used: HashMap<AgentId, u64>,
    total: u64,
    /// When the queue may next be counted, once it has been.
    next_count: Option<Instant>,
}

impl Room {
    /// Marks the events that come after the outbox is full, or their recipient's share of it.
    pub(super) async fn allot(&mut self, outbox: &Outbox, events: Vec<&mut Outgoing>) {
        let limit = outbox.core.config.limits.outbox_bytes;
        let bytes = events.iter().map(|event| event.bytes()).sum();
        let may_fill =
            events.iter().any(|event| self.is_full(event.metadata.recipient, bytes, limit));
        if self.next_count.is_none_or(|at| may_fill && at <= Instant::now()) {
            self.count(outbox).await;
        }
        for event in events {
            event.has_room = !self.is_full(event.metadata.recipient, 0, limit);
            if event.has_room {
                *self.used.entry(event.metadata.recipient).or_default() += event.bytes();
                self.total += event.bytes();
            }
        }
    }

    async fn count(&mut self, outbox: &Outbox) {
        let began = Instant::now();
        let counted = outbox.core.store.queued_bytes(outbox.core.agent.id()).await;
        if let Ok(used) = counted {
            self.used = used.into_iter().collect();
            self.total = self.used.values().sum();
            // A short queue is quick to count, and may empty at any moment.
            let is_tight = self.total >= outbox.core.config.limits.outbox_bytes / SHARES;
            let pause = if is_tight { began.elapsed() * PAUSE_FACTOR } else { Default::default() };
            self.next_count = Some(began + pause);
        }
    }

    /// Whether there would be no room for one recipient, with `more` bytes in the outbox.
    fn is_full(&self, to: AgentId, more: u64, limit: u64) -> bool {
        let used = self.used.get(&to).copied().unwrap_or(0);
        self.total + more >= limit || used + more >= limit / SHARES
    }
}
