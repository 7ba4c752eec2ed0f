//! The keys that an agent announces for mail that is left while it is away.

use std::time::Duration;

use bytes::Bytes;
use kith_identity::{EphemeralKey, UnixTime};
use kith_store::{Changes, Store, StoreError};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// Backups leave out a space that is named so.
const SPACE: &str = "kith.prekeys.secrets";
const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// A key that has been replaced then lasts 35 days, and so outlasts the 30 that mail is held for.
/// It goes by count and not by date, so that a node that has been off can still open its mail.
const KEPT: usize = 6;

/// The prekeys that are kept, newest first.
pub(super) struct Prekeys(Mutex<Vec<Prekey>>);

#[derive(Clone, Serialize, Deserialize)]
struct Prekey {
    #[serde(with = "hex")]
    public: Vec<u8>,
    secret: EphemeralKey,
    made_at: UnixTime,
}

impl Prekeys {
    /// Loads them, and makes the first if there is none.
    pub(super) async fn load(store: &Store, now: UnixTime) -> Result<Self, StoreError> {
        let this = Self(Mutex::new(store.record(SPACE, "all").await?.unwrap_or_default()));
        if this.public().is_none() {
            // A node has to start on a full disk too. The next sweep tries again, and warns.
            let _ = this.rotate(store, now).await;
        }
        Ok(this)
    }

    /// The newest: its X25519 key, and then its ML-KEM key.
    pub(super) fn public(&self) -> Option<Bytes> {
        self.0.lock().first().map(|prekey| prekey.public.clone().into())
    }

    /// The secret of the one that has this X25519 key.
    pub(super) fn secret(&self, x25519: &[u8]) -> Option<EphemeralKey> {
        let prekeys = self.0.lock();
        let found = prekeys.iter().find(|prekey| prekey.public.get(..32) == Some(x25519));
        found.map(|prekey| prekey.secret.clone())
    }

    /// Adds a new one if that is due, in place of the oldest, and says whether it did.
    pub(super) async fn rotate(&self, store: &Store, now: UnixTime) -> Result<bool, StoreError> {
        let mut prekeys = self.0.lock().clone();
        if prekeys.first().is_some_and(|newest| now.abs_diff(newest.made_at) < LIFETIME) {
            return Ok(false);
        }
        let secret = EphemeralKey::generate();
        let (x25519, ml_kem) = secret.public();
        prekeys.insert(0, Prekey { public: [&x25519[..], &ml_kem].concat(), secret, made_at: now });
        prekeys.truncate(KEPT);
        store.apply(Changes::default().put(SPACE, "all", &prekeys)).await?;
        *self.0.lock() = prekeys;
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_prekey_outlasts_held_mail_and_is_then_erased() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(&folder.path().join("kith.db")).unwrap();
        let start = UnixTime::from_secs(1_800_000_000);
        let prekeys = Prekeys::load(&store, start).await.unwrap();
        let first = prekeys.public().unwrap();

        let mut last_day = 0;
        for day in 1..60 {
            let now = start + Duration::from_secs(day * 24 * 3600);
            assert_eq!(prekeys.rotate(&store, now).await.unwrap(), day % 7 == 0);
            if Prekeys::load(&store, now).await.unwrap().secret(&first[..32]).is_some() {
                last_day = day;
            }
        }
        assert_eq!(last_day, 41);
    }
}
