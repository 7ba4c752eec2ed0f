use aws_lc_rs::agreement::{self, X25519};
use aws_lc_rs::kem::{DecapsulationKey, EncapsulationKey, ML_KEM_768};
use aws_lc_rs::signature::{
    ED25519, Ed25519KeyPair, KeyPair, ML_DSA_65, ML_DSA_65_SIGNING, ParsedPublicKey, PqdsaKeyPair,
    PqdsaVerifier, UnparsedPublicKey,
};

use super::{
    Backend, ML_DSA_KEY_LEN, ML_DSA_SIGNATURE_LEN, ML_KEM_CIPHERTEXT_LEN, ML_KEM_KEY_LEN,
    ML_KEM_SECRET_LEN, SharedSecret,
};

/// AWS-LC's vectorised code.
#[derive(Debug)]
pub struct AwsLc;

// With inputs of the right length, the calls that are unwrapped here fail only when out of memory.
impl Backend for AwsLc {
    type MlDsaSecret = PqdsaKeyPair;
    type Ed25519Secret = Ed25519KeyPair;
    type X25519Secret = agreement::PrivateKey;
    type MlKemSecret = DecapsulationKey;

    fn ml_dsa_from_seed(seed: &[u8; 32]) -> (PqdsaKeyPair, [u8; ML_DSA_KEY_LEN]) {
        let pair = PqdsaKeyPair::from_seed(&ML_DSA_65_SIGNING, seed).expect("any seed is a key");
        let public = array(pair.public_key());
        (pair, public)
    }

    fn ml_dsa_sign(
        secret: &PqdsaKeyPair,
        context: &[u8],
        message: &[u8],
    ) -> [u8; ML_DSA_SIGNATURE_LEN] {
        let mut signature = [0; ML_DSA_SIGNATURE_LEN];
        secret.sign_with_context(message, context, &mut signature).expect("the context is short");
        signature
    }

    fn ml_dsa_verify(
        key: &[u8; ML_DSA_KEY_LEN],
        context: &[u8],
        message: &[u8],
        signature: &[u8; ML_DSA_SIGNATURE_LEN],
    ) -> bool {
        ParsedPublicKey::new(&ML_DSA_65, key)
            .and_then(|key| PqdsaVerifier::new(&key))
            .is_ok_and(|key| key.verify_with_context(message, context, signature).is_ok())
    }

    fn ed25519_from_seed(seed: &[u8; 32]) -> (Ed25519KeyPair, [u8; 32]) {
        let pair = Ed25519KeyPair::from_seed_unchecked(seed).expect("any seed is a key");
        let public = array(pair.public_key());
        (pair, public)
    }

    fn ed25519_sign(secret: &Ed25519KeyPair, message: &[u8]) -> [u8; 64] {
        array(secret.sign(message))
    }

    fn ed25519_verify(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
        // AWS-LC accepts points of small order, with which one signature fits many messages.
        let sound =
            |point| ed25519_dalek::VerifyingKey::from_bytes(point).is_ok_and(|p| !p.is_weak());
        sound(key)
            && signature.first_chunk().is_some_and(sound)
            && UnparsedPublicKey::new(&ED25519, key).verify(message, signature).is_ok()
    }

    fn x25519_from_bytes(secret: &[u8; 32]) -> (agreement::PrivateKey, [u8; 32]) {
        let secret =
            agreement::PrivateKey::from_private_key(&X25519, secret).expect("any bytes are a key");
        let public = array(secret.compute_public_key().expect("every secret has a public key"));
        (secret, public)
    }

    fn x25519_agree(secret: &agreement::PrivateKey, public: &[u8; 32]) -> Option<SharedSecret> {
        let public = agreement::UnparsedPublicKey::new(&X25519, public);
        agreement::agree(secret, public, (), |shared| Ok(SharedSecret::new(array(shared)))).ok()
    }

    fn ml_kem_from_bytes(secret: &[u8; ML_KEM_SECRET_LEN]) -> Option<DecapsulationKey> {
        let secret = DecapsulationKey::new(&ML_KEM_768, secret).ok()?;
        // AWS-LC checks a key when it is used, not when it is loaded.
        Self::ml_kem_decapsulate(&secret, &[0; ML_KEM_CIPHERTEXT_LEN])?;
        Some(secret)
    }

    fn ml_kem_encapsulate(
        key: &[u8; ML_KEM_KEY_LEN],
    ) -> Option<([u8; ML_KEM_CIPHERTEXT_LEN], SharedSecret)> {
        let (ciphertext, shared) =
            EncapsulationKey::new(&ML_KEM_768, key).ok()?.encapsulate().ok()?;
        Some((array(ciphertext), SharedSecret::new(array(shared))))
    }

    fn ml_kem_decapsulate(
        secret: &DecapsulationKey,
        ciphertext: &[u8; ML_KEM_CIPHERTEXT_LEN],
    ) -> Option<SharedSecret> {
        let shared = secret.decapsulate(ciphertext[..].into()).ok()?;
        Some(SharedSecret::new(array(shared)))
    }
}

fn array<const N: usize>(bytes: impl AsRef<[u8]>) -> [u8; N] {
    bytes.as_ref().try_into().expect("the algorithm fixes the length")
}
