use bytes::Bytes;
use kith_identity::UnixTime;

use crate::{Publisher, Topic, Validator};

/// Checks `bytes` as a batch, and then as the body of one that is truly signed.
pub fn batch(publisher: &Publisher, topic: &Topic, bytes: &[u8], now: UnixTime) {
    let mut validator = Validator::new(std::time::Duration::from_secs(600));
    validator.learn(publisher.credential.clone());
    assert!(validator.check(topic, &Bytes::copy_from_slice(bytes), now).is_err());
    let signed = publisher.wrap(bytes.len(), |batch| batch.extend(bytes)).into();
    let is_taken = validator.check(topic, &signed, now).is_ok();
    // Gossipsub itself drops an earlier repeat.
    let later = now + std::time::Duration::from_secs(120);
    let is_replayed = is_taken && validator.check(topic, &signed, later).is_ok();
    assert!(!is_replayed);
}
