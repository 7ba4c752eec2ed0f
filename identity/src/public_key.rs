use std::fmt;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::backend::{
    Active, Backend, ML_DSA_KEY_LEN, ML_DSA_SIGNATURE_LEN, ML_KEM_CIPHERTEXT_LEN, ML_KEM_KEY_LEN,
    SharedSecret,
};
use crate::{AgentId, KeyId, Purpose, random};

/// The ML-DSA context under which the Merkle root of XProtocol events is signed.
pub(crate) const EVENT_CONTEXT: &[u8] = b"xprotocol-v1-event";

const VERIFYING_KEY_LEN: usize = ML_DSA_KEY_LEN + 32;

/// The two public keys that check a hybrid signature: ML-DSA-65, then Ed25519. Cheap to clone.
#[derive(Clone, PartialEq, Eq)]
pub struct VerifyingKey<I> {
    bytes: Arc<[u8; VERIFYING_KEY_LEN]>,
    id: I,
}

impl<I: KeyId> VerifyingKey<I> {
    /// Reads a key. Bytes that are no point on the curve make a key that verifies nothing.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidKey> {
        let bytes: Arc<[u8; VERIFYING_KEY_LEN]> = Arc::new(bytes.try_into().or(Err(InvalidKey))?);
        Ok(Self { id: I::from(Sha256::digest(&bytes[..]).into()), bytes })
    }

    /// The encoded key.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..]
    }

    /// The hash of both halves.
    pub fn id(&self) -> I {
        self.id
    }

    /// Checks that both halves of `signature` are this key's, over `content`, for `purpose`.
    pub fn verify(
        &self,
        purpose: Purpose,
        content: &[u8],
        signature: &[u8],
    ) -> Result<(), BadSignature> {
        let (ml_dsa, ed25519) = signature.split_first_chunk().ok_or(BadSignature)?;
        let ed25519 = ed25519.try_into().or(Err(BadSignature))?;
        let message = purpose.message(self.id.as_ref(), content);
        let valid = Active::ed25519_verify(self.ed25519(), &message, ed25519)
            && Active::ml_dsa_verify(self.ml_dsa(), b"", &message, ml_dsa);
        valid.then_some(()).ok_or(BadSignature)
    }

    /// The Ed25519 half of the key.
    pub fn ed25519(&self) -> &[u8; 32] {
        self.bytes.last_chunk().expect("the length is fixed")
    }

    fn ml_dsa(&self) -> &[u8; ML_DSA_KEY_LEN] {
        self.bytes.first_chunk().expect("the length is fixed")
    }
}

impl VerifyingKey<AgentId> {
    /// Checks the classical half of an event's signature. `key` may be a party's only key.
    pub fn verify_event_id(
        key: &[u8; 32],
        id: &[u8; 32],
        signature: &[u8; 64],
    ) -> Result<(), BadSignature> {
        Active::ed25519_verify(key, id, signature).then_some(()).ok_or(BadSignature)
    }

    /// Checks the post-quantum half of an event's signature.
    pub fn verify_event_root(&self, root: &[u8; 32], signature: &[u8]) -> Result<(), BadSignature> {
        let signature = signature.try_into().or(Err(BadSignature))?;
        let valid = Active::ml_dsa_verify(self.ml_dsa(), EVENT_CONTEXT, root, signature);
        valid.then_some(()).ok_or(BadSignature)
    }
}

impl<I: KeyId> fmt::Debug for VerifyingKey<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("VerifyingKey").field(&self.id).finish()
    }
}

/// A [`VerifyingKey`] with its owner's encryption keys: X25519, then ML-KEM-768. Cheap to clone.
///
/// The id does not cover the encryption keys. Trust them only under their owner's signature.
#[derive(Clone, PartialEq, Eq)]
pub struct PublicKey<I> {
    verifying: VerifyingKey<I>,
    x25519: [u8; 32],
    ml_kem: Arc<[u8; ML_KEM_KEY_LEN]>,
}

impl<I: KeyId> PublicKey<I> {
    /// Reads what [`to_bytes`](Self::to_bytes) wrote, and fails if the length is wrong.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidKey> {
        let (verifying, rest) = bytes.split_at_checked(VERIFYING_KEY_LEN).ok_or(InvalidKey)?;
        let (x25519, ml_kem) = rest.split_first_chunk().ok_or(InvalidKey)?;
        Ok(Self {
            verifying: VerifyingKey::from_bytes(verifying)?,
            x25519: *x25519,
            ml_kem: Arc::new(ml_kem.try_into().or(Err(InvalidKey))?),
        })
    }

    /// The encoded key.
    pub fn to_bytes(&self) -> Vec<u8> {
        [self.verifying.as_bytes(), &self.x25519, &self.ml_kem[..]].concat()
    }

    /// The hash of the signing keys.
    pub fn id(&self) -> I {
        self.verifying.id
    }

    /// The signing keys.
    pub fn verifying_key(&self) -> &VerifyingKey<I> {
        &self.verifying
    }

    /// The classical encryption key.
    pub fn x25519(&self) -> &[u8; 32] {
        &self.x25519
    }

    /// Makes two fresh secrets that only this key's owner can recover.
    pub fn encapsulate(&self) -> Result<Encapsulation, InvalidKey> {
        let (ephemeral_key, x25519_secret) = agree_afresh(&self.x25519)?;
        let (kem_ciphertext, ml_kem_secret) =
            Active::ml_kem_encapsulate(&self.ml_kem).ok_or(InvalidKey)?;
        Ok(Encapsulation { ephemeral_key, kem_ciphertext, x25519_secret, ml_kem_secret })
    }
}

impl<I: KeyId> fmt::Debug for PublicKey<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PublicKey").field(&self.id()).finish()
    }
}

/// A new X25519 public key, and the secret that it shares with the owner of `key`.
pub fn agree_afresh(key: &[u8; 32]) -> Result<([u8; 32], SharedSecret), InvalidKey> {
    let (ephemeral, ephemeral_key) = Active::x25519_from_bytes(&Zeroizing::new(random()));
    Ok((ephemeral_key, Active::x25519_agree(&ephemeral, key).ok_or(InvalidKey)?))
}

/// The sender's side of a hybrid key agreement. It will gain no field.
pub struct Encapsulation {
    /// The public key from which the recipient computes `x25519_secret`.
    pub ephemeral_key: [u8; 32],
    /// The ciphertext from which the recipient recovers `ml_kem_secret`.
    pub kem_ciphertext: [u8; ML_KEM_CIPHERTEXT_LEN],
    /// The classical secret.
    pub x25519_secret: SharedSecret,
    /// The post-quantum secret.
    pub ml_kem_secret: SharedSecret,
}

/// A hybrid signature: ML-DSA-65, then Ed25519.
#[derive(Clone, PartialEq, Eq)]
pub struct Signature(pub(crate) Vec<u8>);

impl Signature {
    /// Bytes in a signature.
    pub const LEN: usize = ML_DSA_SIGNATURE_LEN + 64;
}

impl AsRef<[u8]> for Signature {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl From<Signature> for Vec<u8> {
    fn from(signature: Signature) -> Self {
        signature.0
    }
}

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Signature(..)")
    }
}

/// Bytes that are not a usable public key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the public key is malformed")]
pub struct InvalidKey;

/// A signature of which at least one half does not verify.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the signature does not verify")]
pub struct BadSignature;
