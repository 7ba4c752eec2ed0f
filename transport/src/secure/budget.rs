//! The memory that strangers' unread bytes may take, over all TCP connections and circuits
//! together.
//!
//! yamux gives every stream credit of its own, and cannot make a peer wait for a shared limit. So
//! when the budget is spent, a connection is closed: the one that has most bytes lying unread.
//! Among hundreds that each hold a little, one that is being read may well hold most for a moment,
//! so bytes that have only just come decide it only when they are nearly all that there is.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use libp2p_core::PeerId;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// As much as strangers can borrow for their windows over QUIC.
const LIMIT: usize = 64 << 20;
/// Bytes are stale once they have been unread for the whole of one such period.
const PERIOD: Duration = Duration::from_millis(500);

/// A handle to the budget. Clones share it.
#[derive(Debug, Clone)]
pub(crate) struct Budget(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    limit: usize,
    /// The sum over the connections that are not exempt.
    spent: usize,
    connections: HashMap<u64, Usage>,
    last_id: u64,
    /// When the present period began.
    period: Option<Instant>,
}

#[derive(Debug)]
struct Usage {
    peer: PeerId,
    bytes: usize,
    /// What is left of the bytes that it held when this period began.
    older: usize,
    /// The same for the period before.
    stale: usize,
    is_exempt: bool,
    evicted: CancellationToken,
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(LIMIT)
    }
}

impl Budget {
    pub(super) fn new(limit: usize) -> Self {
        Self(Arc::new(Mutex::new(State { limit, ..State::default() })))
    }

    /// Adds a connection. It counts as a stranger's until its peer is [exempted](Self::set_exempt).
    pub(super) fn open_account(&self, peer: PeerId) -> Account {
        let evicted = CancellationToken::new();
        let mut state = self.0.lock();
        state.last_id += 1;
        let id = state.last_id;
        let usage = Usage {
            peer,
            bytes: 0,
            older: 0,
            stale: 0,
            is_exempt: false,
            evicted: evicted.clone(),
        };
        state.connections.insert(id, usage);
        Account { budget: self.clone(), id, evicted }
    }

    /// Says whether the connections that a peer has now are outside the budget, as a contact's are.
    pub(crate) fn set_exempt(&self, peer: PeerId, is_exempt: bool) {
        let mut state = self.0.lock();
        for usage in state.connections.values_mut().filter(|usage| usage.peer == peer) {
            usage.is_exempt = is_exempt;
        }
        state.spent = state.connections.values().map(Usage::charge).sum();
        state.enforce();
    }
}

impl State {
    fn enforce(&mut self) {
        while self.spent > self.limit
            && let Some((&id, usage)) = self.worst()
        {
            usage.evicted.cancel();
            self.remove(id);
        }
    }

    /// The connection with most stale bytes. If under a quarter of the budget is stale, a flood is
    /// only now arriving, and it is the one that holds most.
    fn worst(&self) -> Option<(&u64, &Usage)> {
        let strangers = self.connections.iter().filter(|(_, usage)| !usage.is_exempt);
        let stale: usize = strangers.clone().map(|(_, usage)| usage.stale).sum();
        let is_flood = stale < self.limit / 4;
        strangers.max_by_key(|(_, usage)| if is_flood { usage.bytes } else { usage.stale })
    }

    /// Begins a new period, if one is due.
    fn age(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(*self.period.get_or_insert(now));
        if elapsed < PERIOD {
            return;
        }
        self.period = Some(now);
        for usage in self.connections.values_mut() {
            // Any change after the first period would have begun a new one.
            usage.stale = if elapsed < 2 * PERIOD { usage.older } else { usage.bytes };
            usage.older = usage.bytes;
        }
    }

    fn remove(&mut self, id: u64) {
        self.spent -= self.connections.remove(&id).map_or(0, |usage| usage.charge());
    }
}

impl Usage {
    /// What is freed counts as the oldest that it held.
    fn set(&mut self, bytes: usize) {
        let freed = self.bytes.saturating_sub(bytes);
        self.older = self.older.saturating_sub(freed);
        self.stale = self.stale.saturating_sub(freed);
        self.bytes = bytes;
    }

    fn charge(&self) -> usize {
        if self.is_exempt { 0 } else { self.bytes }
    }
}

/// One connection's part of the [`Budget`].
pub(super) struct Account {
    budget: Budget,
    id: u64,
    /// Cancelled when the connection must close.
    pub(super) evicted: CancellationToken,
}

impl Account {
    /// Says how much memory the connection's unread bytes take now.
    pub(super) fn set(&self, bytes: usize, now: Instant) {
        let mut state = self.budget.0.lock();
        state.age(now);
        let Some(usage) = state.connections.get_mut(&self.id) else { return };
        let before = usage.charge();
        usage.set(bytes);
        let after = usage.charge();
        state.spent = state.spent - before + after;
        state.enforce();
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.budget.0.lock().remove(self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peer_id;

    const KIB: usize = 1024;

    #[test]
    fn a_connection_that_is_read_outlasts_hundreds_that_each_hold_less() {
        let budget = Budget::default();
        let open = |peer| budget.open_account(peer_id([peer; 32].into()));
        let start = Instant::now();
        let honest = open(1);
        let mut greedy = Vec::from_iter((0..512).map(|_| open(2)));
        greedy.iter().for_each(|account| account.set(LIMIT / 512, start));

        for step in 0..100 {
            let now = start + 2 * PERIOD + step * PERIOD / 10;
            honest.set(512 * KIB, now);
            honest.set(256 * KIB, now);
            greedy.push_mut(open(2)).set(LIMIT / 512, now);
        }
        assert!(!honest.evicted.is_cancelled());
        let kept = greedy.iter().filter(|account| !account.evicted.is_cancelled()).count();
        // Four made way for its peak, and one has come since.
        assert_eq!(kept, 512 - 4 + 1);
    }
}
