use std::collections::HashMap;
use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::Delivery;
use kith_xprotocol::EventId;
use parking_lot::Mutex;
use tokio::sync::watch;

/// How the queued events are doing, by whichever way they go.
#[derive(Default)]
pub(super) struct Tracker {
    pub(super) waiters: Waiters,
    /// Why the events for each recipient are waiting.
    pub(super) obstacles: Mutex<HashMap<AgentId, String>>,
    /// Why they are not with its mailboxes.
    pub(super) unmailboxed: Mutex<HashMap<AgentId, String>>,
}

/// The callers that want to hear what becomes of their events.
#[derive(Debug, Clone, Default)]
pub(crate) struct Waiters(Arc<Mutex<HashMap<EventId, watch::Sender<Delivery>>>>);

impl Waiters {
    pub(super) fn watch(&self, id: EventId) -> Waiter {
        let queued = || watch::Sender::new(Delivery::Queued);
        let state = self.0.lock().entry(id).or_insert_with(queued).subscribe();
        Waiter { id, state: Some(state), waiters: self.clone() }
    }

    /// Word from a mailbox may come after the receipt, and does not undo it.
    pub(crate) fn tell(&self, id: EventId, delivery: Delivery) {
        tracing::debug!(event = %id, "{}", delivery.as_str());
        if let Some(state) = self.0.lock().get(&id)
            && (delivery != Delivery::Mailboxed || *state.borrow() == Delivery::Queued)
        {
            state.send_replace(delivery);
        }
    }
}

#[derive(Debug)]
pub(super) struct Waiter {
    id: EventId,
    /// Taken on drop, so that the last waiter can see that it is the last.
    state: Option<watch::Receiver<Delivery>>,
    waiters: Waiters,
}

impl Waiter {
    /// Waits until the event is in none of these states. Cancel-safe.
    pub(super) async fn past(&mut self, states: &[Delivery]) -> Option<Delivery> {
        let state = self.state.as_mut()?.wait_for(|state| !states.contains(state)).await;
        state.ok().as_deref().cloned()
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let mut waiters = self.waiters.0.lock();
        self.state = None;
        if waiters.get(&self.id).is_some_and(watch::Sender::is_closed) {
            waiters.remove(&self.id);
        }
    }
}
