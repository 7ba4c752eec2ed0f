//! Hybrid keys and the three layers of identity.
//!
//! A *machine* key authenticates connections, an *agent* key names the author of messages, and an
//! optional *user* key vouches for agents through an [`AgentCertificate`]. All three are one key
//! type, [`Keypair`], told apart by the id that they hash to, so the compiler refuses a machine
//! key where an agent's is meant.
//!
//! A signature is ML-DSA-65 and Ed25519 over the same message, and is valid only if both are.

#[doc(hidden)]
pub mod backend;
mod certificate;
mod ephemeral;
#[doc(hidden)]
pub mod file;
mod id;
mod key_file;
mod keypair;
mod public_key;
mod purpose;
mod time;

pub use certificate::{AgentCertificate, CertificateError};
pub use ephemeral::EphemeralKey;
pub use id::{AgentId, KeyId, MachineId, ParseIdError, PublisherId, UserId};
pub use key_file::KeyFileError;
pub use keypair::{AgentKey, Keypair, MachineKey, UserKey};
pub use public_key::{
    BadSignature, Encapsulation, InvalidKey, PublicKey, Signature, VerifyingKey, agree_afresh,
};
pub use purpose::Purpose;
pub use time::UnixTime;

#[doc(hidden)]
pub mod macro_support {
    pub use {schemars, serde};

    pub use crate::id::{deserialize_hex, hex_schema, parse_hex, write_hex};
}

/// Bytes from the operating system's random number generator.
///
/// # Panics
///
/// If the operating system has none. No key or nonce can be made safely then.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system supplies randomness");
    bytes
}

/// A key from a passphrase, by Argon2id with the second of RFC 9106's recommended settings. It blocks,
/// and takes 64 MiB. It gives `None` if there is not that much memory.
pub fn stretch(passphrase: &str, salt: &[u8; 16]) -> Option<zeroize::Zeroizing<[u8; 32]>> {
    use argon2::{Algorithm, Argon2, Params, Version};

    let mut key = zeroize::Zeroizing::new([0; 32]);
    let params = Params::new(64 * 1024, 3, 4, None).ok()?;
    let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
    argon2.hash_password_into(passphrase.as_bytes(), salt, &mut *key).ok().map(|()| key)
}
