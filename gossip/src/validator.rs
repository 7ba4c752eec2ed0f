use std::time::Duration;

use bytes::Bytes;
use hashlink::LruCache;
use kith_identity::UnixTime;

use crate::batch::Unverified;
use crate::router::DUPLICATE_MEMORY;
use crate::{Batch, Credential, CredentialId, Publisher, Topic};

/// About 15 MB when full. A credential that falls out is fetched again.
const MAX_CREDENTIALS: usize = 1024;
const MAX_WATERMARKS: usize = 65_536;
/// Two epochs must pass before gossipsub forgets a batch.
const EPOCH_SECS: u64 = DUPLICATE_MEMORY.as_secs() / 2 - 5;

/// Checks the batches of application topics.
#[derive(Debug)]
pub struct Validator {
    credentials: LruCache<CredentialId, Credential>,
    watermarks: LruCache<CredentialId, Watermark>,
    clock_skew: Duration,
}

impl Validator {
    /// A validator that refuses batches dated more than `clock_skew` from the present.
    pub fn new(clock_skew: Duration) -> Self {
        let credentials = LruCache::new(MAX_CREDENTIALS);
        let watermarks = LruCache::new(MAX_WATERMARKS);
        Self { credentials, watermarks, clock_skew }
    }

    /// Checks bytes that arrived on `topic`, and which the router has not seen lately.
    pub fn check(
        &mut self,
        topic: &Topic,
        data: &Bytes,
        now: UnixTime,
    ) -> Result<Batch, BatchError> {
        let unverified = Unverified::parse(data)?;
        let id = unverified.credential;
        let credential = self.credentials.get(&id).ok_or(BatchError::NeedsCredential(id))?;
        let author = credential.author;
        let expires_at = credential.expires_at;
        let body = unverified.verify(credential)?;
        if body.topic != topic.as_str() {
            return Err(BatchError::Forged);
        }
        let time = UnixTime::from_millis(body.time);
        if time.abs_diff(now) > self.clock_skew || time > expires_at {
            return Err(BatchError::Untimely);
        }
        if !self.watermark(id).admit(body.sequence, now) {
            return Err(BatchError::Replayed);
        }
        Ok(Batch { author, messages: body.messages, position: body.position })
    }

    /// Keeps a credential, for checking batches and for peers that ask.
    pub fn learn(&mut self, credential: Credential) {
        self.credentials.insert(credential.id, credential);
    }

    /// Notes this node's own latest batch, so that it is a replay if it ever comes back.
    pub fn note_published(&mut self, publisher: &Publisher, now: UnixTime) {
        self.learn(publisher.credential.clone());
        self.watermark(publisher.credential.id).admit(publisher.sequence, now);
    }

    /// A credential that is held.
    pub fn credential(&self, id: CredentialId) -> Option<&Credential> {
        self.credentials.peek(&id)
    }

    fn watermark(&mut self, id: CredentialId) -> &mut Watermark {
        if !self.watermarks.contains_key(&id) {
            self.watermarks.insert(id, Watermark::default());
        }
        self.watermarks.get_mut(&id).expect("it was just inserted")
    }
}

/// Refuses one publisher's replayed batches, in constant space.
///
/// Gossipsub drops a repeat for a minute. So a sequence number need only be refused from two epochs
/// after it was seen, and until then batches may arrive in any order.
#[derive(Debug, Default)]
struct Watermark {
    epoch: u64,
    /// The highest sequence number seen by two epochs ago, by the last epoch, and by now.
    highest: [u64; 3],
}

impl Watermark {
    fn admit(&mut self, sequence: u64, now: UnixTime) -> bool {
        let epoch = now.as_secs() / EPOCH_SECS;
        for _ in 0..epoch.abs_diff(self.epoch).min(2) {
            self.highest.copy_within(1.., 0);
        }
        self.epoch = epoch;
        self.highest[2] = self.highest[2].max(sequence);
        sequence > self.highest[0]
    }
}

/// Why a batch was not accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum BatchError {
    #[error("the batch can be checked once credential {0} has been learnt")]
    NeedsCredential(CredentialId),
    #[error("a topic batch is malformed")]
    Malformed,
    #[error("a topic batch is forged")]
    Forged,
    #[error("the batch is in a format from a later version")]
    UnknownVersion,
    #[error("the batch is dated too far from this machine's clock")]
    Untimely,
    #[error("the batch has been seen before")]
    Replayed,
}

impl BatchError {
    /// Whether an honest peer, which checks before it forwards, could not have sent it.
    pub fn is_senders_fault(self) -> bool {
        matches!(self, Self::Malformed | Self::Forged)
    }
}

#[cfg(test)]
mod tests {
    use kith_identity::Keypair;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::Position;

    const NOW: UnixTime = UnixTime::from_secs(1_800_000_000);
    const START: Position = Position { series: 1, offset: 0 };
    const SKEW: Duration = Duration::from_secs(600);

    fn parties() -> (Publisher, Validator, Topic) {
        let publisher = Publisher::new(&Keypair::generate(), &Keypair::generate(), NOW);
        let mut validator = Validator::new(SKEW);
        validator.learn(publisher.credential.clone());
        (publisher, validator, "news".parse().unwrap())
    }

    #[test]
    fn a_batch_verifies_once_its_credential_is_known() {
        let (mut publisher, mut validator, topic) = parties();
        let messages = [Bytes::from("a"), Bytes::new(), Bytes::from("a")];
        let data = publisher.sign(&topic, START, &messages, NOW).into();
        let needed = BatchError::NeedsCredential(publisher.credential.id);
        assert_eq!(Validator::new(SKEW).check(&topic, &data, NOW), Err(needed));
        let batch = validator.check(&topic, &data, NOW).unwrap();
        assert_eq!(
            (batch.author, &batch.messages[..]),
            (publisher.credential.author, &messages[..])
        );
        assert_eq!(validator.check(&"other".parse().unwrap(), &data, NOW), Err(BatchError::Forged));
    }

    #[test]
    fn a_batch_may_be_late_but_not_repeated() {
        for offset in 0..EPOCH_SECS {
            let (mut publisher, mut validator, topic) = parties();
            let [first, second] = [(); 2].map(|()| publisher.sign(&topic, START, &[], NOW).into());
            let mut check = |data, after| {
                validator.check(&topic, data, NOW + Duration::from_secs(offset + after)).map(drop)
            };
            assert_eq!(check(&second, 0), Ok(()));
            assert_eq!(check(&first, 20), Ok(()));
            assert_eq!(check(&second, DUPLICATE_MEMORY.as_secs()), Err(BatchError::Replayed));
            assert_eq!(check(&first, 601), Err(BatchError::Untimely));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn no_bit_can_change_and_no_byte_can_go(at: usize, cut: bool) {
            let (mut publisher, mut validator, topic) = parties();
            let mut data = publisher.sign(&topic, START, &[Bytes::from(vec![7; 3000])], NOW);
            let byte = at / 8 % data.len();
            if cut { data.truncate(byte) } else { data[byte] ^= 1 << (at % 8) }
            prop_assert!(validator.check(&topic, &data.into(), NOW).is_err());
        }
    }
}
