//! AXP's rate limits, for each client.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use kith_node::AgentId;

use crate::{Code, Config, Error};

const WINDOW: Duration = Duration::from_secs(60);
/// Past this many, those whose windows are over are forgotten. The node's own limit on strangers' calls
/// bounds how many there can be in one window.
const MANY_CLIENTS: usize = 10_000;

pub(super) struct RateLimiter {
    config: Config,
    clients: HashMap<AgentId, Client>,
}

struct Client {
    window_end: Instant,
    in_window: u32,
    next_turn: Instant,
    at_once: u32,
}

impl RateLimiter {
    pub(super) fn new(config: Config) -> Self {
        Self { config, clients: HashMap::new() }
    }

    /// Gives the moment at which a request may be answered. It counts as under way until it [leaves](Self::leave).
    pub(super) fn enter(&mut self, agent: AgentId, now: Instant) -> Result<Instant, Error> {
        if self.clients.len() >= MANY_CLIENTS && !self.clients.contains_key(&agent) {
            self.clients.retain(|_, client| client.at_once > 0 || client.window_end > now);
        }
        let new = || Client { window_end: now, in_window: 0, next_turn: now, at_once: 0 };
        let client = self.clients.entry(agent).or_insert_with(new);
        let turn = client.next_turn.max(now);
        let Config { requests_per_minute, requests_at_once, interval_ms, .. } = self.config.clone();
        if turn >= client.window_end {
            client.window_end = turn + WINDOW;
            client.in_window = 0;
        }
        if client.at_once >= requests_at_once.get() {
            return Err(exceeded(requests_at_once.get(), "at once").retry_in(turn - now));
        }
        if client.in_window >= requests_per_minute.get() {
            return Err(exceeded(requests_per_minute.get(), "1m").retry_in(client.window_end - now));
        }
        client.next_turn = turn + Duration::from_millis(interval_ms.into());
        client.in_window += 1;
        client.at_once += 1;
        Ok(turn)
    }

    pub(super) fn leave(&mut self, agent: AgentId) {
        self.clients.entry(agent).and_modify(|client| client.at_once -= 1);
    }
}

pub(super) fn exceeded(limit: u32, window: &str) -> Error {
    Error::new(Code::RateLimit, "that is over the seller's rate limit; ask again later")
        .with("limit", limit)
        .with("window", window)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_slowed_to_the_interval_and_refused_past_fifty() {
        let mut limiter = RateLimiter::new(Config::default());
        let now = Instant::now();
        let agent = [1; 32].into();
        for n in 0..50 {
            assert_eq!(limiter.enter(agent, now), Ok(now + n * Duration::from_millis(100)));
        }
        assert_eq!(limiter.enter(agent, now).unwrap_err().details["retry_after"], 5);
        assert_eq!(limiter.enter([2; 32].into(), now), Ok(now));
        // One that waits for each answer is never refused.
        for _ in 0..2000 {
            limiter.leave(agent);
            limiter.enter(agent, now).unwrap();
        }
    }
}
