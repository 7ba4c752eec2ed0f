use std::collections::HashMap;
use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use bytes::Bytes;
use kith_gossip::{Author, Topic};
use kith_identity::random;

use super::reader::{CatchUp, Queue, Waiting};

/// Leaves room under a peer's limit on topics for the node's own.
pub(super) const MAX_SUBSCRIPTIONS: usize = kith_gossip::MAX_TOPICS - 48;

/// Names a subscription. Written as 16 hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubscriptionId(u64);

impl SubscriptionId {
    pub(super) fn random() -> Self {
        Self(u64::from_le_bytes(random()))
    }
}

impl fmt::Display for SubscriptionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for SubscriptionId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

/// A subscription that is in force.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Subscription {
    /// What to give [`unsubscribe`](crate::Topics::unsubscribe).
    pub id: SubscriptionId,
    /// The topic that is subscribed to.
    pub topic: Topic,
    /// How many linked peers are on that topic.
    pub peers: usize,
}

/// Who reads which topic.
#[derive(Default)]
pub(super) struct Subscriptions {
    topics: HashMap<SubscriptionId, Topic>,
    /// A subscription with no queue of its own feeds the shared readers.
    by_topic: HashMap<Topic, Vec<(SubscriptionId, Option<Queue>)>>,
    shared: HashMap<SubscriptionId, Queue>,
}

impl Subscriptions {
    pub(super) fn add(&mut self, topic: Topic, own: Option<Queue>) -> Option<SubscriptionId> {
        let id = (self.topics.len() < MAX_SUBSCRIPTIONS).then(SubscriptionId::random)?;
        self.by_topic.entry(topic.clone()).or_default().push((id, own));
        self.topics.insert(id, topic);
        Some(id)
    }

    pub(super) fn add_shared_reader(&mut self, queue: Queue) -> SubscriptionId {
        let id = SubscriptionId::random();
        self.shared.insert(id, queue);
        id
    }

    /// Removes a subscription or a shared reader, and gives the subscription's topic.
    pub(super) fn remove(&mut self, id: SubscriptionId) -> Option<Topic> {
        self.shared.remove(&id);
        let topic = self.topics.remove(&id)?;
        let remaining = self.by_topic.get_mut(&topic)?;
        remaining.retain(|(other, _)| *other != id);
        if remaining.is_empty() {
            self.by_topic.remove(&topic);
        }
        Some(topic)
    }

    pub(super) fn wants(&self, topic: &Topic) -> bool {
        self.by_topic.contains_key(topic)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (SubscriptionId, &Topic)> {
        self.topics.iter().map(|(id, topic)| (*id, topic))
    }

    /// `bytes` is the size of the allocation that `messages` keep alive between them.
    pub(super) fn deliver(&self, topic: &Topic, author: Author, messages: &[Bytes], bytes: usize) {
        let cost = size_of::<Waiting>() + bytes / messages.len().max(1);
        for (id, own) in self.by_topic.get(topic).into_iter().flatten() {
            let waiting = messages.iter().map(|payload| Waiting {
                subscription: *id,
                topic: topic.clone(),
                payload: payload.clone(),
                author,
                cost,
                lost_before: 0,
            });
            self.queues(own).for_each(|queue| queue.push(waiting.clone()));
        }
    }

    /// Tells each reader of `topic` that `lost` of its messages never reached this node.
    pub(super) fn report_gap(&self, topic: &Topic, lost: u64) {
        if lost > 0 {
            self.readers(topic).for_each(|queue| queue.push_gap(lost));
        }
    }

    /// A wait for each reader of `topic` that has fallen behind, and still has time to catch up.
    pub(super) fn laggards(&self, topic: &Topic) -> impl Iterator<Item = CatchUp> {
        self.readers(topic).filter_map(Queue::catch_up)
    }

    fn readers(&self, topic: &Topic) -> impl Iterator<Item = &Queue> {
        self.by_topic.get(topic).into_iter().flatten().flat_map(|(_, own)| self.queues(own))
    }

    fn queues<'a>(&'a self, own: &'a Option<Queue>) -> impl Iterator<Item = &'a Queue> {
        own.iter().chain(self.shared.values().take_while(|_| own.is_none()))
    }
}
