//! Notices messages that never came, from the positions of those that did.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use hashlink::LruCache;
use kith_identity::MachineId;
use tokio::time::Instant;

use crate::{Batch, Position, Topic, history};

const MAX_SERIES: usize = 8192;
/// While this many holes wait to be filled, a new one is a loss at once.
const MAX_HOLES: usize = 1024;
/// A forwarded batch can be overtaken, and can be asked for while gossipsub has it cached.
const REORDER_TIME: Duration = Duration::from_secs(history::SECONDS as u64);

/// Counts the messages that a node has missed, from each publisher on each topic.
///
/// The count begins with the first batch that the node hears from a publisher. It reads no clock.
#[derive(Debug)]
pub struct LossDetector {
    /// The offset that should come next in each series.
    expected: LruCache<SeriesKey, u64>,
    /// The holes that have been found in any series, oldest first.
    holes: VecDeque<Hole>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct SeriesKey {
    topic: Topic,
    machine: MachineId,
    series: u64,
}

impl SeriesKey {
    fn new(topic: &Topic, batch: &Batch, position: Position) -> Self {
        Self { topic: topic.clone(), machine: batch.author.machine, series: position.series }
    }
}

/// Messages that were skipped, and may still come by another path.
#[derive(Debug)]
struct Hole {
    key: SeriesKey,
    offsets: Range<u64>,
    missing: u64,
    due: Instant,
}

impl LossDetector {
    /// Notes a batch that the peer `from` has passed on, and says how many messages just before it
    /// are known to be lost. Those that may only be late come from [`expire`](Self::expire).
    pub fn observe(&mut self, topic: &Topic, batch: &Batch, from: MachineId, now: Instant) -> u64 {
        let Some(position) = batch.position else { return 0 };
        let key = SeriesKey::new(topic, batch, position);
        let count = batch.messages.len() as u64;
        let expected = self.expected.get(&key).copied().unwrap_or(position.offset);
        self.expected.insert(key.clone(), expected.max(position.offset.saturating_add(count)));

        if position.offset < expected {
            let is_filled =
                |hole: &&mut Hole| hole.key == key && hole.offsets.contains(&position.offset);
            if let Some(hole) = self.holes.iter_mut().find(is_filled) {
                hole.missing = hole.missing.saturating_sub(count);
            }
            return 0;
        }
        let missing = position.offset - expected;
        // A publisher's own link keeps its batches in order.
        if missing == 0 || from == key.machine || self.holes.len() >= MAX_HOLES {
            return missing;
        }
        let offsets = expected..position.offset;
        self.holes.push_back(Hole { key, offsets, missing, due: now + REORDER_TIME });
        0
    }

    /// Gives up on the next messages that are overdue, and says on which topic and how many.
    pub fn expire(&mut self, now: Instant) -> Option<(Topic, u64)> {
        std::iter::from_fn(|| self.holes.pop_front_if(|hole| hole.due <= now))
            .find(|hole| hole.missing > 0)
            .map(|hole| (hole.key.topic, hole.missing))
    }

    /// When [`expire`](Self::expire) may next have something to give.
    pub fn next_due(&self) -> Option<Instant> {
        self.holes.front().map(|hole| hole.due)
    }

    /// Forgets the publisher of a batch that was dropped on purpose, which is no loss.
    pub fn forget_publisher(&mut self, topic: &Topic, batch: &Batch) {
        if let Some(position) = batch.position {
            self.expected.remove(&SeriesKey::new(topic, batch, position));
        }
    }

    /// Forgets a topic that the node has left, so that what is published meanwhile is no loss.
    pub fn forget(&mut self, topic: &Topic) {
        let keys = self.expected.iter().map(|(key, _)| key);
        for key in Vec::from_iter(keys.filter(|key| key.topic == *topic).cloned()) {
            self.expected.remove(&key);
        }
        self.holes.retain(|hole| hole.key.topic != *topic);
    }
}

impl Default for LossDetector {
    fn default() -> Self {
        Self { expected: LruCache::new(MAX_SERIES), holes: VecDeque::new() }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::Author;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        /// Each batch has a size, is lost or not, and takes a turn among those that are forwarded.
        #[test]
        fn exactly_what_never_comes_is_reported(batches in vec((1..5u64, any::<bool>(), any::<u8>()), 0..40)) {
            let topic: Topic = "news".parse().unwrap();
            let author = Author { agent: [1; 32].into(), machine: [2; 32].into() };
            let mut detector = LossDetector::default();
            let now = Instant::now();
            let mut hear = |offset, count| {
                let position = Some(Position { series: 7, offset });
                let batch = Batch { author, position, messages: vec![Bytes::new(); count as usize] };
                detector.observe(&topic, &batch, [3; 32].into(), now)
            };

            let mut reported = hear(100, 0u64);
            let mut offset = 100;
            let mut lost = 0;
            let mut arrivals = Vec::new();
            for (count, is_lost, turn) in batches {
                match is_lost {
                    true => lost += count,
                    false => arrivals.push((turn, offset, count)),
                }
                offset += count;
            }
            arrivals.sort();
            for (_, offset, count) in arrivals {
                reported += hear(offset, count);
            }
            reported += hear(offset, 0);
            while let Some((_, count)) = detector.expire(now + REORDER_TIME) {
                reported += count;
            }
            prop_assert_eq!(reported, lost);
        }
    }
}
