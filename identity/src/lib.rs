//! Hybrid keys and the three layers of identity.
//!
//! A *machine* key authenticates connections, an *agent* key names the author of messages, and an
//! optional *user* key vouches for agents through an [`AgentCertificate`]. All three are one key
//! type, [`Keypair`], told apart by the id that they hash to, so the compiler refuses a machine
//! key where an agent's is meant.
//!
//! A signature is ML-DSA-65 and Ed25519 over the same message, and is valid only if both are.

pub mod backend;
mod certificate;
pub mod file;
mod id;
mod key_file;
mod keypair;
mod public_key;
mod purpose;
mod time;

pub use certificate::{AgentCertificate, CertificateError};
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
