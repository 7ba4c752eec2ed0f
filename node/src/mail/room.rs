//! The limit on what waits in the outbox.

use std::collections::HashMap;
use std::time::Instant;

use kith_identity::AgentId;

use crate::context::Context;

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
    /// Counts the queue afresh if there seems to be no room for one of these recipients.
    pub(super) async fn review(&mut self, context: &Context, recipients: Vec<AgentId>) {
        let began = Instant::now();
        let is_needed = || recipients.iter().any(|to| self.is_full(context, *to));
        if self.next_count.is_some_and(|at| began < at || !is_needed()) {
            return;
        }
        let counted = context.store.queued_bytes(context.agent.id()).await;
        if let Some(used) = context.warnings.check_store(counted) {
            self.used = used.into_iter().collect();
            self.total = self.used.values().sum();
            self.next_count = Some(began + began.elapsed() * PAUSE_FACTOR);
        }
    }

    /// Makes room for an event, unless the outbox or the recipient's share of it is full.
    pub(super) fn take(&mut self, context: &Context, to: AgentId, bytes: u64) -> bool {
        if self.is_full(context, to) {
            return false;
        }
        *self.used.entry(to).or_default() += bytes;
        self.total += bytes;
        true
    }

    fn is_full(&self, context: &Context, to: AgentId) -> bool {
        let limit = context.config.limits.outbox_bytes;
        self.total >= limit || self.used.get(&to).is_some_and(|used| *used >= limit / SHARES)
    }
}
