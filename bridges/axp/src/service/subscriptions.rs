//! Who is sent updates. Subscriptions are brief, and so are kept only in memory.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use kith_node::{AgentId, CorrelationId};

use super::rate_limit::exceeded;
use crate::{Error, Update};

pub(super) const TTL: Duration = Duration::from_secs(600);
const MAX_SUBSCRIPTIONS: usize = 256;
const MAX_PER_AGENT: usize = 8;

#[derive(Default)]
pub(super) struct Subscriptions(Vec<Subscription>);

struct Subscription {
    id: CorrelationId,
    agent: AgentId,
    products: BTreeSet<String>,
    /// It hears of the updates after this one.
    after: u64,
    ends: Instant,
}

impl Subscriptions {
    /// Asking for the same products again renews a subscription.
    pub(super) fn add(
        &mut self,
        agent: AgentId,
        products: BTreeSet<String>,
        after: u64,
        now: Instant,
    ) -> Result<CorrelationId, Error> {
        self.0.retain(|it| it.ends > now);
        if let Some(same) =
            self.0.iter_mut().find(|it| it.agent == agent && it.products == products)
        {
            same.ends = now + TTL;
            return Ok(same.id.clone());
        }
        let own = self.0.iter().filter(|it| it.agent == agent).count();
        for (count, limit) in [(own, MAX_PER_AGENT), (self.0.len(), MAX_SUBSCRIPTIONS)] {
            if count >= limit {
                return Err(exceeded(limit as u32, "10m").retry_in(TTL));
            }
        }
        let id = CorrelationId::random();
        self.0.push(Subscription { id: id.clone(), agent, products, after, ends: now + TTL });
        Ok(id)
    }

    /// The update after which some subscriber has yet to be told.
    pub(super) fn cursor(&mut self, now: Instant) -> Option<u64> {
        self.0.retain(|it| it.ends > now);
        self.0.iter().map(|it| it.after).min()
    }

    /// Those who are to be told of an update, who then count as having been.
    pub(super) fn advance(&mut self, update: &Update) -> Vec<(AgentId, CorrelationId)> {
        let behind = self.0.iter_mut().filter(|it| it.after < update.seq);
        let told = behind.filter_map(|it| {
            it.after = update.seq;
            it.products.contains(&update.product_id).then(|| (it.agent, it.id.clone()))
        });
        told.collect()
    }
}
