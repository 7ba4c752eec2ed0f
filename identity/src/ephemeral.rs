//! Hybrid encryption keys that belong to no identity, and are thrown away after use.

use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use crate::backend::{Active, Backend, ML_KEM_KEY_LEN, SharedSecret, ml_kem_from_seed};
use crate::random;

/// An X25519 secret, and the seeds of an ML-KEM-768 key. It serialises in the clear.
#[derive(Clone, Serialize, Deserialize, ZeroizeOnDrop)]
pub struct EphemeralKey(#[serde(with = "hex")] [u8; 96]);

impl EphemeralKey {
    /// Makes a random key.
    pub fn generate() -> Self {
        Self(random())
    }

    /// The X25519 key and the ML-KEM key.
    pub fn public(&self) -> ([u8; 32], [u8; ML_KEM_KEY_LEN]) {
        let [x25519, d, z] = self.parts();
        (Active::x25519_from_bytes(x25519).1, ml_kem_from_seed(d, z).1)
    }

    /// The secret that it shares with an X25519 key, unless that is of small order.
    pub fn agree(&self, key: &[u8; 32]) -> Option<SharedSecret> {
        Active::x25519_agree(&Active::x25519_from_bytes(self.parts()[0]).0, key)
    }

    /// A fresh secret for the owner of an ML-KEM key, and its ciphertext, unless the key is malformed.
    pub fn encapsulate(key: &[u8]) -> Option<(Vec<u8>, SharedSecret)> {
        Active::ml_kem_encapsulate(key.try_into().ok()?)
            .map(|(ciphertext, secret)| (ciphertext.into(), secret))
    }

    /// Recovers a secret that [`encapsulate`](Self::encapsulate) made for this key. A forged
    /// ciphertext of the right length gives an unrelated secret.
    pub fn decapsulate(&self, ciphertext: &[u8]) -> Option<SharedSecret> {
        let [_, d, z] = self.parts();
        Active::ml_kem_decapsulate(
            &Active::ml_kem_from_bytes(&ml_kem_from_seed(d, z).0)?,
            ciphertext.try_into().ok()?,
        )
    }

    fn parts(&self) -> [&[u8; 32]; 3] {
        std::array::from_fn(|n| &self.0.as_chunks().0[n])
    }
}
