use std::borrow::Cow;
use std::collections::HashMap;
use std::iter::{Empty, empty};
use std::time::Instant;

use hashlink::LinkedHashMap;
use libp2p_core::PeerId;
use libp2p_kad::store::{Error, RecordStore, Result};
use libp2p_kad::{ProviderRecord, Record, RecordKey};

use super::K;

/// About 10 MB when full.
const MAX_RECORDS: usize = 16_384;
const MAX_PER_KEY: usize = 4 * K.get();

/// The listings that this machine holds for others. Expired ones, and then the oldest, make way for
/// new ones.
///
/// libp2p's own store refuses new ones instead, and drops an expired one only when asked for it.
pub(crate) struct Store {
    local: PeerId,
    own: HashMap<RecordKey, ProviderRecord>,
    /// The longest unwritten key first, and each key's newest record first.
    held: LinkedHashMap<RecordKey, Vec<ProviderRecord>>,
    count: usize,
}

impl Store {
    pub(super) fn new(local: PeerId) -> Self {
        Self { local, own: HashMap::new(), held: LinkedHashMap::new(), count: 0 }
    }
}

impl RecordStore for Store {
    type RecordsIter<'a> = Empty<Cow<'a, Record>>;
    type ProvidedIter<'a> = Empty<Cow<'a, ProviderRecord>>;

    fn add_provider(&mut self, mut record: ProviderRecord) -> Result<()> {
        if record.provider == self.local {
            self.own.insert(record.key.clone(), record);
            return Ok(());
        }
        if record.key.as_ref().len() != 32 {
            return Err(Error::ValueTooLarge);
        }
        // A key that was written twice in its message still has the room of the longer.
        record.key = RecordKey::new(&record.key.to_vec());
        self.remove_provider(&record.key, &record.provider);
        let mut records = self.held.remove(&record.key).unwrap_or_default();
        self.count -= records.len();
        let key = records.insert_mut(0, record).key.clone();
        let now = Instant::now();
        records.retain(|record| !record.is_expired(now));
        records.truncate(MAX_PER_KEY);
        self.count += records.len();
        self.held.insert(key, records);
        let is_over = |records: &[ProviderRecord]| records.iter().all(|it| it.is_expired(now));
        while (self.count > MAX_RECORDS || self.held.front().is_some_and(|(_, it)| is_over(it)))
            && let Some((_, evicted)) = self.held.pop_front()
        {
            self.count -= evicted.len();
        }
        Ok(())
    }

    /// Kademlia answers with the first few, so they start at a random one.
    fn providers(&self, key: &RecordKey) -> Vec<ProviderRecord> {
        let now = Instant::now();
        let all = self.own.get(key).into_iter().chain(self.held.get(key).into_iter().flatten());
        let mut live: Vec<_> = all.filter(|record| !record.is_expired(now)).cloned().collect();
        if live.len() > K.get() {
            let start = usize::from(kith_identity::random::<1>()[0]) % live.len();
            live.rotate_left(start);
        }
        live
    }

    fn remove_provider(&mut self, key: &RecordKey, provider: &PeerId) {
        if *provider == self.local {
            self.own.remove(key);
        } else if let Some(records) = self.held.get_mut(key) {
            self.count -= records.extract_if(.., |record| record.provider == *provider).count();
        }
    }

    /// Kademlia would publish these again, which `Listings` does instead.
    fn provided(&self) -> Self::ProvidedIter<'_> {
        empty()
    }

    // Values are not stored.

    fn get(&self, _: &RecordKey) -> Option<Cow<'_, Record>> {
        None
    }

    fn put(&mut self, _: Record) -> Result<()> {
        Err(Error::MaxRecords)
    }

    fn remove(&mut self, _: &RecordKey) {}

    fn records(&self) -> Self::RecordsIter<'_> {
        empty()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::peer_id;

    #[test]
    fn expired_listings_go_as_new_ones_come() {
        let mut store = Store::new(peer_id([0; 32].into()));
        let mut list = |key: u8, provider: u8, lifetime| {
            let provider = peer_id([provider; 32].into());
            let mut record = ProviderRecord::new(RecordKey::new(&[key; 32]), provider, Vec::new());
            record.expires = Some(Instant::now() + Duration::from_secs(lifetime));
            store.add_provider(record).unwrap();
            (store.held.len(), store.count)
        };
        list(1, 1, 0);
        assert_eq!(list(2, 1, 3600), (1, 1));
        list(2, 2, 0);
        assert_eq!(list(2, 3, 3600), (1, 2));
    }
}
