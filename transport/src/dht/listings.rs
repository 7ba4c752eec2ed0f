use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::{DhtKey, K, LISTING_LIFETIME};

/// A listing survives the loss of one renewal.
const RENEWAL: Duration = Duration::from_secs(LISTING_LIFETIME.as_secs() * 2 / 5);
/// However fast things change, no listing is published more often.
const SHORTEST_GAP: Duration = Duration::from_secs(1);

/// When to publish each of this machine's own listings.
#[derive(Default)]
pub(super) struct Listings {
    /// When each is due, and when it was last published.
    keys: HashMap<DhtKey, (Instant, Option<Instant>)>,
    /// The size of the routing table when they were last made due, or the least since.
    table_size: usize,
}

impl Listings {
    pub(super) fn set(&mut self, key: DhtKey, listed: bool, now: Instant) {
        match listed {
            true => _ = self.keys.entry(key).or_insert((now, None)),
            false => _ = self.keys.remove(&key),
        }
    }

    pub(super) fn renew_all(&mut self, now: Instant) {
        for (due, published) in self.keys.values_mut() {
            *due = published.map_or(now, |published| now.max(published + SHORTEST_GAP));
        }
    }

    /// A listing belongs with the nodes nearest to its key, and those change as the network grows.
    /// The table gains about a bucket each time that the network doubles, and less for a node that
    /// few have met, so half a bucket is the step.
    pub(super) fn note_table_size(&mut self, size: usize, now: Instant) {
        if size >= self.table_size + self.table_size.clamp(1, K.get() / 2) {
            self.table_size = size;
            self.renew_all(now);
        }
        self.table_size = self.table_size.min(size);
    }

    pub(super) fn take_due(&mut self, now: Instant) -> Option<DhtKey> {
        let (key, times) = self.keys.iter_mut().find(|(_, (due, _))| *due <= now)?;
        *times = (now + RENEWAL, Some(now));
        Some(*key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_is_published_again_as_the_table_grows() {
        let mut listings = Listings::default();
        let start = Instant::now();
        listings.set(DhtKey([1; 32]), true, start);
        let published = (0..50).filter(|&size| {
            let now = start + Duration::from_secs(size as u64);
            listings.note_table_size(size, now);
            listings.take_due(now).is_some()
        });
        assert_eq!(published.collect::<Vec<_>>(), [0, 1, 2, 4, 8, 13, 18, 23, 28, 33, 38, 43, 48]);
        assert!(listings.take_due(start + LISTING_LIFETIME / 2).is_some());
    }
}
