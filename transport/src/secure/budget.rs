//! The memory that strangers' unread bytes may take, over all TCP connections and circuits together.
//!
//! yamux gives every stream credit of its own, and cannot make a peer wait for a shared limit. So when
//! the budget is spent, the connection that holds most of it is closed. One that is being read holds
//! little, and is not the one to go.

use std::collections::HashMap;
use std::sync::Arc;

use libp2p_core::PeerId;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// As much as eight strangers can leave unread over QUIC.
const LIMIT: usize = 64 << 20;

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
}

#[derive(Debug)]
struct Usage {
    peer: PeerId,
    bytes: usize,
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
        let usage = Usage { peer, bytes: 0, is_exempt: false, evicted: evicted.clone() };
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
            && let Some((&id, usage)) = self.connections.iter().max_by_key(|(_, it)| it.charge())
        {
            usage.evicted.cancel();
            self.remove(id);
        }
    }

    fn remove(&mut self, id: u64) {
        self.spent -= self.connections.remove(&id).map_or(0, |usage| usage.charge());
    }
}

impl Usage {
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
    pub(super) fn set(&self, bytes: usize) {
        let mut state = self.budget.0.lock();
        let Some(usage) = state.connections.get_mut(&self.id) else { return };
        let before = usage.charge();
        usage.bytes = bytes;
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
