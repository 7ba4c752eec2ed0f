use ed25519_dalek::Signer as _;
use fips203::ml_kem_768::{CipherText, DecapsKey, EncapsKey};
use fips203::traits::{Decaps, Encaps, SerDes as _};
use fips204::ml_dsa_65;
use fips204::traits::{KeyGen, SerDes as _, Signer as _, Verifier};
use x25519_dalek::StaticSecret;
use zeroize::Zeroizing;

use super::{
    Backend, ML_DSA_KEY_LEN, ML_DSA_SIGNATURE_LEN, ML_KEM_CIPHERTEXT_LEN, ML_KEM_KEY_LEN,
    ML_KEM_SECRET_LEN, SharedSecret,
};
use crate::random;

/// Pure Rust: `fips204`, `ed25519-dalek`, `x25519-dalek` and `fips203`.
#[derive(Debug)]
pub struct Portable;

impl Backend for Portable {
    type MlDsaSecret = ml_dsa_65::PrivateKey;
    type Ed25519Secret = ed25519_dalek::SigningKey;
    type X25519Secret = StaticSecret;
    type MlKemSecret = DecapsKey;

    fn ml_dsa_from_seed(seed: &[u8; 32]) -> (Self::MlDsaSecret, [u8; ML_DSA_KEY_LEN]) {
        let (public, secret) = ml_dsa_65::KG::keygen_from_seed(seed);
        (secret, public.into_bytes())
    }

    fn ml_dsa_sign(
        secret: &Self::MlDsaSecret,
        context: &[u8],
        message: &[u8],
    ) -> [u8; ML_DSA_SIGNATURE_LEN] {
        secret.try_sign_with_seed(&random(), message, context).expect("the context is short")
    }

    fn ml_dsa_verify(
        key: &[u8; ML_DSA_KEY_LEN],
        context: &[u8],
        message: &[u8],
        signature: &[u8; ML_DSA_SIGNATURE_LEN],
    ) -> bool {
        ml_dsa_65::PublicKey::try_from_bytes(*key)
            .is_ok_and(|key| key.verify(message, signature, context))
    }

    fn ed25519_from_seed(seed: &[u8; 32]) -> (Self::Ed25519Secret, [u8; 32]) {
        let secret = ed25519_dalek::SigningKey::from_bytes(seed);
        let public = secret.verifying_key().to_bytes();
        (secret, public)
    }

    fn ed25519_sign(secret: &Self::Ed25519Secret, message: &[u8]) -> [u8; 64] {
        secret.sign(message).to_bytes()
    }

    fn ed25519_verify(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(signature);
        ed25519_dalek::VerifyingKey::from_bytes(key)
            .is_ok_and(|key| key.verify_strict(message, &signature).is_ok())
    }

    fn x25519_from_bytes(secret: &[u8; 32]) -> (StaticSecret, [u8; 32]) {
        let secret = StaticSecret::from(*secret);
        let public = x25519_dalek::PublicKey::from(&secret).to_bytes();
        (secret, public)
    }

    fn x25519_agree(secret: &StaticSecret, public: &[u8; 32]) -> Option<SharedSecret> {
        let shared = secret.diffie_hellman(&(*public).into());
        shared.was_contributory().then(|| SharedSecret::new(shared.to_bytes()))
    }

    fn ml_kem_from_bytes(secret: &[u8; ML_KEM_SECRET_LEN]) -> Option<DecapsKey> {
        DecapsKey::try_from_bytes(*secret).ok()
    }

    fn ml_kem_encapsulate(
        key: &[u8; ML_KEM_KEY_LEN],
    ) -> Option<([u8; ML_KEM_CIPHERTEXT_LEN], SharedSecret)> {
        let key = EncapsKey::try_from_bytes(*key).ok()?;
        let (shared, ciphertext) = key.encaps_from_seed(&Zeroizing::new(random()));
        Some((ciphertext.into_bytes(), SharedSecret::new(shared.into_bytes())))
    }

    fn ml_kem_decapsulate(
        secret: &DecapsKey,
        ciphertext: &[u8; ML_KEM_CIPHERTEXT_LEN],
    ) -> Option<SharedSecret> {
        let shared = secret.try_decaps(&CipherText::try_from_bytes(*ciphertext).ok()?).ok()?;
        Some(SharedSecret::new(shared.into_bytes()))
    }
}
