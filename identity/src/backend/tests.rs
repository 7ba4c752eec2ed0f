//! Each backend accepts and refuses the same inputs as the other.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// Encodings of the Ed25519 points of order 1, 2 and 4, and one that is not canonical.
fn small_order_points() -> [[u8; 32]; 4] {
    let point = |first, middle, last| {
        let mut bytes = [middle; 32];
        bytes[0] = first;
        bytes[31] = last;
        bytes
    };
    [point(1, 0, 0), point(0xec, 0xff, 0x7f), point(0, 0, 0), point(0xee, 0xff, 0x7f)]
}

fn flip<const N: usize>(mut bytes: [u8; N], bit: usize) -> [u8; N] {
    bytes[bit / 8 % N] ^= 1 << (bit % 8);
    bytes
}

fn ml_dsa<Signer: Backend, Checker: Backend>(seed: [u8; 32], message: &[u8], bit: usize) {
    let (secret, key) = Signer::ml_dsa_from_seed(&seed);
    assert_eq!(key, Checker::ml_dsa_from_seed(&seed).1);
    let signature = Signer::ml_dsa_sign(&secret, b"context", message);
    assert!(Checker::ml_dsa_verify(&key, b"context", message, &signature));
    assert!(!Checker::ml_dsa_verify(&key, b"", message, &signature));
    assert!(!Checker::ml_dsa_verify(&key, b"context", message, &flip(signature, bit)));
    assert!(!Checker::ml_dsa_verify(&flip(key, bit), b"context", message, &signature));
}

fn ed25519<Signer: Backend, Checker: Backend>(seed: [u8; 32], message: &[u8], bit: usize) {
    let (secret, key) = Signer::ed25519_from_seed(&seed);
    assert_eq!(key, Checker::ed25519_from_seed(&seed).1);
    let signature = Signer::ed25519_sign(&secret, message);
    assert!(Checker::ed25519_verify(&key, message, &signature));
    assert!(!Checker::ed25519_verify(&key, message, &flip(signature, bit)));
    assert!(!Checker::ed25519_verify(&flip(key, bit), message, &signature));
}

fn key_agreement<Sender: Backend, Recipient: Backend>(seeds: [[u8; 32]; 2], bit: usize) {
    let (ours, our_public) = Sender::x25519_from_bytes(&seeds[0]);
    let (theirs, their_public) = Recipient::x25519_from_bytes(&seeds[1]);
    let shared = Sender::x25519_agree(&ours, &their_public).unwrap();
    assert_eq!(Recipient::x25519_agree(&theirs, &our_public), Some(shared));
    assert_eq!(Sender::x25519_agree(&ours, &[0; 32]), None);

    let (secret, key) = ml_kem_from_seed(&seeds[0], &seeds[1]);
    let (ciphertext, shared) = Sender::ml_kem_encapsulate(&key).unwrap();
    let theirs = Recipient::ml_kem_from_bytes(&secret).unwrap();
    assert_eq!(Recipient::ml_kem_decapsulate(&theirs, &ciphertext).unwrap(), shared);

    let forged = flip(ciphertext, bit);
    let rejection = Recipient::ml_kem_decapsulate(&theirs, &forged).unwrap();
    assert_ne!(rejection, shared);
    let ours = Sender::ml_kem_from_bytes(&secret).unwrap();
    assert_eq!(Sender::ml_kem_decapsulate(&ours, &forged), Some(rejection));
    assert!(Sender::ml_kem_encapsulate(&[0xff; ML_KEM_KEY_LEN]).is_none());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn signatures_agree(seed: [u8; 32], message: Vec<u8>, bit: usize) {
        ml_dsa::<Portable, AwsLc>(seed, &message, bit);
        ml_dsa::<AwsLc, Portable>(seed, &message, bit);
        ed25519::<Portable, AwsLc>(seed, &message, bit);
        ed25519::<AwsLc, Portable>(seed, &message, bit);
    }

    #[test]
    fn shared_secrets_agree(seeds: [[u8; 32]; 2], bit: usize) {
        key_agreement::<Portable, AwsLc>(seeds, bit);
        key_agreement::<AwsLc, Portable>(seeds, bit);
    }
}

#[test]
fn points_of_small_order_sign_nothing() {
    for key in small_order_points() {
        for commitment in small_order_points() {
            let mut signature = [0; 64];
            signature[..32].copy_from_slice(&commitment);
            for message in 0..8 {
                assert!(!Portable::ed25519_verify(&key, &[message], &signature));
                assert!(!AwsLc::ed25519_verify(&key, &[message], &signature));
            }
        }
    }
}

#[test]
fn an_ed25519_scalar_must_be_reduced() {
    let order = hex::decode("edd3f55c1a631258d69cf7a2def9de1400000000000000000000000000000010");
    let (secret, key) = Portable::ed25519_from_seed(&[7; 32]);
    let mut signature = Portable::ed25519_sign(&secret, b"text");
    let mut carry = false;
    for (digit, addend) in signature[32..].iter_mut().zip(order.unwrap()) {
        (*digit, carry) = digit.carrying_add(addend, carry);
    }
    assert!(!Portable::ed25519_verify(&key, b"text", &signature));
    assert!(!AwsLc::ed25519_verify(&key, b"text", &signature));
}
