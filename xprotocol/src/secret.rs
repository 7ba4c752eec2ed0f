//! Symmetric keys: HKDF-SHA256 to derive them, and XChaCha20-Poly1305 to use them.

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use hkdf::Hkdf;
use kith_identity::random;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use zeroize::ZeroizeOnDrop;

use crate::Binary;

const NONCE_LEN: usize = 24;

/// A key of 32 bytes, which is wiped on drop. It serialises in the clear.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ZeroizeOnDrop)]
pub struct Secret(#[serde(with = "hex")] pub [u8; 32]);

impl Secret {
    /// Makes a random secret.
    pub fn random() -> Self {
        Self(random())
    }

    /// A secret for one purpose, from which this one cannot be worked out.
    pub fn derive(&self, info: &[u8]) -> Self {
        Self::expand(&Hkdf::from_prk(&self.0).expect("it is as long as the hash"), info)
    }

    /// A secret that needs both this one and `material`.
    pub fn mix(&self, material: &[u8], info: &[u8]) -> Self {
        Self::expand(&Hkdf::new(Some(&self.0), material), info)
    }

    /// Encrypts `text`, and gives a random nonce followed by the ciphertext.
    pub fn encrypt(&self, associated_data: &[u8], text: &[u8]) -> Binary {
        self.encrypt_at(random(), associated_data, text)
    }

    /// As [`encrypt`](Self::encrypt), but the same text gives the same result.
    pub fn encrypt_repeatably(&self, text: &[u8]) -> Binary {
        let nonce = self.derive(b"nonce").mix(text, b"");
        self.encrypt_at(*nonce.0.first_chunk().expect("it is longer"), b"", text)
    }

    /// Undoes [`encrypt`](Self::encrypt), unless anything has been changed.
    pub fn decrypt(&self, associated_data: &[u8], Binary(bytes): &Binary) -> Option<Vec<u8>> {
        let (nonce, msg) = bytes.split_first_chunk::<NONCE_LEN>()?;
        self.cipher().decrypt(nonce.into(), Payload { msg, aad: associated_data }).ok()
    }

    /// Decrypts another secret that was [encrypted](Self::encrypt) under this one.
    pub fn unwrap(&self, associated_data: &[u8], wrapped: &Binary) -> Option<Self> {
        let bytes = zeroize::Zeroizing::new(self.decrypt(associated_data, wrapped)?);
        bytes[..].try_into().ok().map(Self)
    }

    fn encrypt_at(&self, nonce: [u8; NONCE_LEN], aad: &[u8], msg: &[u8]) -> Binary {
        let ciphertext = self.cipher().encrypt(&nonce.into(), Payload { msg, aad });
        Binary([&nonce[..], &ciphertext.expect("it is under 256 GB")].concat())
    }

    fn cipher(&self) -> XChaCha20Poly1305 {
        XChaCha20Poly1305::new((&self.derive(b"cipher").0).into())
    }

    fn expand(hkdf: &Hkdf<Sha256>, info: &[u8]) -> Self {
        let mut secret = Self([0; 32]);
        hkdf.expand(info, &mut secret.0).expect("32 bytes is one block");
        secret
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}
