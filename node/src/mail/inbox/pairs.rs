//! Stops two agents that answer each other without end.
//!
//! A turn is an event to an agent after a new one from it has been read. A stream in one direction
//! has none, however long it is. A team's room counts as one agent, whoever speaks in it.

use std::time::Duration;

use hashlink::LruCache;
use kith_identity::AgentId;
use kith_xprotocol::CorrelationId;
use tokio::time::Instant;

use super::Inbox;
use crate::core::Concern;

/// No turn for this long starts the count afresh.
const PAUSE: Duration = Duration::from_secs(300);
const MAX_PAIRS: usize = 4096;

impl Inbox {
    /// Starts the count of turns with an agent afresh, after `limits.pair_turns` has stopped them.
    pub fn resume(&self, agent: AgentId) {
        self.pairs.lock().0.remove(&agent);
        self.core.warnings.clear(&Concern::Pair);
    }

    /// What a room's turns are counted under, given the correlation id of its messages.
    pub(crate) fn room_party(room: &CorrelationId) -> AgentId {
        blake3::derive_key("kith/v1/room-turns", room.as_str().as_bytes()).into()
    }

    /// Counts an answer to `agent`, and says whether the limit allows it.
    pub(crate) fn take_turn(&self, agent: AgentId) -> bool {
        let limit = self.core.limits().pair_turns;
        limit == 0 || self.pairs.lock().take_turn(agent, limit, Instant::now())
    }
}

pub(super) struct Pairs(LruCache<AgentId, Pair>);

#[derive(Default)]
struct Pair {
    /// The places in the inbox of its newest event that was read, and that was then answered.
    heard: u64,
    answered: u64,
    turns: u32,
    last_turn: Option<Instant>,
}

impl Default for Pairs {
    fn default() -> Self {
        Self(LruCache::new(MAX_PAIRS))
    }
}

impl Pairs {
    pub(super) fn heard(&mut self, agent: AgentId, seq: u64) {
        match self.0.get_mut(&agent) {
            Some(pair) => pair.heard = pair.heard.max(seq),
            None => _ = self.0.insert(agent, Pair { heard: seq, ..Pair::default() }),
        }
    }

    fn take_turn(&mut self, agent: AgentId, limit: u32, now: Instant) -> bool {
        let Some(pair) = self.0.get_mut(&agent).filter(|pair| pair.heard > pair.answered) else {
            return true;
        };
        if pair.last_turn.is_some_and(|last| now - last >= PAUSE) {
            pair.turns = 0;
        }
        if pair.turns >= limit {
            return false;
        }
        pair.answered = pair.heard;
        pair.turns += 1;
        pair.last_turn = Some(now);
        true
    }
}
