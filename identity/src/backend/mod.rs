//! The four primitives, from two independent libraries.
//!
//! [`Portable`] is the reference. [`AwsLc`] is vectorised and does all the work at run time,
//! unless the `portable` feature is on. Tests hold both to NIST's vectors and to each other.
//! Nothing here separates purposes or combines halves: outside tests and benchmarks, use
//! [`Keypair`](crate::Keypair).

use fips203::ml_kem_768;
use fips203::traits::{KeyGen, SerDes};
use zeroize::Zeroizing;

mod aws_lc;
mod portable;

pub use aws_lc::AwsLc;
pub use portable::Portable;

/// The backend that keys use.
#[cfg(not(feature = "portable"))]
pub(crate) type Active = AwsLc;
#[cfg(feature = "portable")]
pub(crate) type Active = Portable;

/// Bytes in an ML-DSA-65 public key.
pub const ML_DSA_KEY_LEN: usize = 1952;
/// Bytes in an ML-DSA-65 signature.
pub const ML_DSA_SIGNATURE_LEN: usize = 3309;
/// Bytes in an ML-KEM-768 encapsulation key.
pub const ML_KEM_KEY_LEN: usize = 1184;
/// Bytes in an expanded ML-KEM-768 decapsulation key.
pub const ML_KEM_SECRET_LEN: usize = 2400;
/// Bytes in an ML-KEM-768 ciphertext.
pub const ML_KEM_CIPHERTEXT_LEN: usize = 1088;

/// A secret that two parties agreed on. It is wiped on drop.
pub type SharedSecret = Zeroizing<[u8; 32]>;

/// One library's ML-DSA-65, Ed25519, X25519 and ML-KEM-768. Every secret type is wiped on drop.
pub trait Backend {
    /// An ML-DSA signing key.
    type MlDsaSecret: Send + Sync;
    /// An Ed25519 signing key.
    type Ed25519Secret: Send + Sync;
    /// An X25519 secret.
    type X25519Secret: Send + Sync;
    /// An ML-KEM decapsulation key.
    type MlKemSecret: Send + Sync;

    /// Derives a key pair from the seed ξ.
    fn ml_dsa_from_seed(seed: &[u8; 32]) -> (Self::MlDsaSecret, [u8; ML_DSA_KEY_LEN]);

    /// Makes a pure, hedged signature. `context` must be shorter than 256 bytes.
    fn ml_dsa_sign(
        secret: &Self::MlDsaSecret,
        context: &[u8],
        message: &[u8],
    ) -> [u8; ML_DSA_SIGNATURE_LEN];

    /// Checks a pure signature.
    #[must_use]
    fn ml_dsa_verify(
        key: &[u8; ML_DSA_KEY_LEN],
        context: &[u8],
        message: &[u8],
        signature: &[u8; ML_DSA_SIGNATURE_LEN],
    ) -> bool;

    /// Derives a key pair from its seed.
    fn ed25519_from_seed(seed: &[u8; 32]) -> (Self::Ed25519Secret, [u8; 32]);

    /// Makes a signature.
    fn ed25519_sign(secret: &Self::Ed25519Secret, message: &[u8]) -> [u8; 64];

    /// Checks a signature strictly: a key or a commitment of small order is refused.
    #[must_use]
    fn ed25519_verify(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool;

    /// Loads a secret and computes its public key.
    fn x25519_from_bytes(secret: &[u8; 32]) -> (Self::X25519Secret, [u8; 32]);

    /// Agrees on a secret, or gives `None` if `public` is of small order.
    fn x25519_agree(secret: &Self::X25519Secret, public: &[u8; 32]) -> Option<SharedSecret>;

    /// Loads an expanded decapsulation key, or gives `None` if it fails FIPS 203's check.
    fn ml_kem_from_bytes(secret: &[u8; ML_KEM_SECRET_LEN]) -> Option<Self::MlKemSecret>;

    /// Makes a secret for the holder of `key`, or gives `None` if that fails FIPS 203's check.
    fn ml_kem_encapsulate(
        key: &[u8; ML_KEM_KEY_LEN],
    ) -> Option<([u8; ML_KEM_CIPHERTEXT_LEN], SharedSecret)>;

    /// Recovers a secret. A forged ciphertext gives an unrelated one.
    fn ml_kem_decapsulate(
        secret: &Self::MlKemSecret,
        ciphertext: &[u8; ML_KEM_CIPHERTEXT_LEN],
    ) -> Option<SharedSecret>;
}

/// Expands the seeds `d` and `z` to an ML-KEM key pair, for either backend: aws-lc-rs cannot.
pub fn ml_kem_from_seed(
    d: &[u8; 32],
    z: &[u8; 32],
) -> (Zeroizing<[u8; ML_KEM_SECRET_LEN]>, [u8; ML_KEM_KEY_LEN]) {
    let (public, secret) = ml_kem_768::KG::keygen_from_seed(*d, *z);
    (Zeroizing::new(secret.into_bytes()), public.into_bytes())
}

#[cfg(test)]
mod tests;
