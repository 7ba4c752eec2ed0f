use std::time::Duration;

use hashlink::LruCache;
use kith_identity::AgentId;
use tokio::time::Instant;

const MAX_AGENTS: usize = 1024;

/// The agents for which something has been done lately.
pub(super) struct Recently {
    span: Duration,
    times: LruCache<AgentId, Instant>,
}

impl Recently {
    pub(super) fn within(span: Duration) -> Self {
        Self { span, times: LruCache::new(MAX_AGENTS) }
    }

    /// Adds an agent unless it is there, and says whether it did.
    pub(super) fn add(&mut self, agent: AgentId) -> bool {
        let is_due = self.times.get(&agent).is_none_or(|time| time.elapsed() >= self.span);
        is_due.then(|| self.times.insert(agent, Instant::now())).is_some()
    }
}
