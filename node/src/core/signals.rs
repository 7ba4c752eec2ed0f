use std::collections::HashMap;

use kith_identity::AgentId;
use parking_lot::Mutex;
use tokio::sync::watch;

/// Wakes the tasks that wait for news of one agent, and no others.
#[derive(Default)]
pub(crate) struct Signals(Mutex<HashMap<AgentId, watch::Sender<()>>>);

impl Signals {
    pub(crate) fn subscribe(&self, agent: AgentId) -> watch::Receiver<()> {
        self.0.lock().entry(agent).or_default().subscribe()
    }

    pub(crate) fn wake(&self, agent: AgentId) {
        self.0.lock().get(&agent).inspect(|signal| signal.send_replace(()));
    }

    /// Forgets the agents that nothing waits for.
    pub(crate) fn tidy(&self) {
        self.0.lock().retain(|_, signal| !signal.is_closed());
    }
}
