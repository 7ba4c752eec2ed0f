//! Payloads that only the recipient can read.

use std::borrow::Cow;

use chacha20poly1305::aead::{self, Aead};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use hkdf::Hkdf;
use kith_identity::{AgentKey, Encapsulation, agree_afresh, random};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::encoding::{array_from_base64, from_base64, to_base64};
use crate::header::text;
use crate::json::{self, Object};
use crate::{Address, Error, ErrorCode, Event, Limits, Payload, RecipientKey};

const HYBRID: &str = "x25519-mlkem768";
const CLASSICAL: &str = "x25519";
/// How the `encryption` of each cipher that Kith adds to XProtocol begins.
const KITH_CIPHERS: &str = "kith-";
/// XProtocol has payloads over 10 KB compressed.
const COMPRESSED_FROM: usize = 10_000;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    ephemeral_key: T,
    #[serde(skip_serializing_if = "Option::is_none")]
    kem_ciphertext: Option<T>,
    nonce: T,
    ciphertext: T,
}

/// Adds `encryption` and the sealed `payload` to the other hashed fields of an event.
pub(crate) fn seal(
    fields: &mut Object,
    payload: &Payload,
    recipient: &RecipientKey,
) -> Result<(), Error> {
    let unusable =
        |_| Error::new(ErrorCode::KeyUnknown, "the recipient announced unusable encryption keys");
    let text = encode(fields, payload);
    let (cipher, ephemeral_key, kem_ciphertext, aad) = match recipient {
        RecipientKey::Hybrid(key) => {
            let secrets = key.encapsulate().map_err(unusable)?;
            let Encapsulation { ephemeral_key, kem_ciphertext, x25519_secret, ml_kem_secret } =
                secrets;
            let inputs = [&*ml_kem_secret, &*x25519_secret, &ephemeral_key, key.x25519()];
            fields.insert("encryption".to_owned(), HYBRID.into());
            (hybrid_cipher(inputs), ephemeral_key, Some(kem_ciphertext), associated_data(fields))
        }
        RecipientKey::Classical { x25519, .. } => {
            let (ephemeral_key, secret) = agree_afresh(x25519).map_err(unusable)?;
            fields.insert("encryption".to_owned(), CLASSICAL.into());
            (classical_cipher(&secret), ephemeral_key, None, Vec::new())
        }
    };
    let nonce: [u8; 24] = random();
    let message = aead::Payload { msg: &text, aad: &aad };
    let ciphertext = cipher
        .encrypt(&nonce.into(), message)
        .map_err(|_| Error::out_of_range("the payload is too large to encrypt"))?;
    let envelope = Envelope {
        ephemeral_key: to_base64(ephemeral_key),
        kem_ciphertext: kem_ciphertext.map(to_base64),
        nonce: to_base64(nonce),
        ciphertext: to_base64(ciphertext),
    };
    fields.insert("payload".to_owned(), serde_json::to_value(envelope).map_err(json::not_json)?);
    Ok(())
}

/// As [`seal`], by another's cipher, which is given the associated data and the text.
pub(crate) fn seal_with(
    fields: &mut Object,
    payload: &Payload,
    name: &str,
    encrypt: impl FnOnce(&[u8], &[u8]) -> Result<Value, Error>,
) -> Result<(), Error> {
    let text = encode(fields, payload);
    fields.insert("encryption".to_owned(), name.into());
    let envelope = encrypt(&associated_data(fields), &text)?;
    fields.insert("payload".to_owned(), envelope);
    Ok(())
}

fn encode<'a>(fields: &mut Object, payload: &'a Payload) -> Cow<'a, [u8]> {
    let text = payload.as_str().as_bytes();
    let compressed =
        (text.len() > COMPRESSED_FROM).then(|| zstd::bulk::compress(text, 1).ok()).flatten();
    let Some(compressed) = compressed.filter(|compressed| compressed.len() < text.len()) else {
        return text.into();
    };
    fields.insert("content_encoding".to_owned(), "zstd".into());
    compressed.into()
}

/// The event's `encryption`, if it is one that Kith adds.
pub(crate) fn kith_cipher(event: &Event) -> Option<&str> {
    event.fields.get("encryption")?.as_str().filter(|name| name.starts_with(KITH_CIPHERS))
}

pub(crate) fn open_with(
    event: &Event,
    limits: &Limits,
    decrypt: impl FnOnce(&[u8], &Value) -> Result<Vec<u8>, Error>,
) -> Result<Payload, Error> {
    decode(event, decrypt(&associated_data(&event.fields), event.payload_field())?, limits)
}

pub(crate) fn open(event: &Event, key: &AgentKey, limits: &Limits) -> Result<Payload, Error> {
    let hybrid = match (text(&event.fields, "encryption")?, event.header.recipient) {
        (_, None) => return Err(Error::missing("recipient")),
        (_, Some(recipient)) if !is_own(recipient, key) => {
            return Err(Error::new(
                ErrorCode::KeyUnknown,
                format!("the event is sealed to {recipient}, and this agent is {}", key.id()),
            ));
        }
        (Some(HYBRID), _) => true,
        (Some(CLASSICAL), Some(Address::Classical(_))) => false,
        (Some(name), _) if name.starts_with(KITH_CIPHERS) => {
            let words = "it went through a channel, so no long-term key opens it, and this home's history does not have it";
            return Err(Error::new(ErrorCode::KeyUnknown, words));
        }
        _ => return Err(unsupported("encryption", HYBRID)),
    };
    let envelope = Envelope::deserialize(event.payload_field())
        .map_err(|cause| Error::invalid(format!("the sealed payload is malformed: {cause}")))?;
    let plain = decrypt(&envelope, hybrid.then_some(&event.fields), key).ok_or_else(|| {
        Error::invalid(
            "the payload does not decrypt: it was sealed to other keys, or for another event",
        )
    })?;
    decode(event, plain, limits)
}

fn decode(event: &Event, plain: Vec<u8>, limits: &Limits) -> Result<Payload, Error> {
    let plain = match text(&event.fields, "content_encoding")? {
        None => plain,
        Some("zstd") => zstd::bulk::decompress(&plain, limits.text_bytes()).map_err(|_| {
            Error::out_of_range(
                "the payload is not zstd, or expands past limits.event_payload_bytes",
            )
        })?,
        Some(_) => return Err(unsupported("content_encoding", "zstd")),
    };
    Payload::parse(str::from_utf8(&plain).map_err(|_| Error::invalid("the payload is not UTF-8"))?)
}

/// `hybrid` holds the event's hashed fields, to which only that construction is bound.
fn decrypt(envelope: &Envelope<&str>, hybrid: Option<&Object>, key: &AgentKey) -> Option<Vec<u8>> {
    let ephemeral_key = array_from_base64(envelope.ephemeral_key)?;
    let x25519 = key.agree(&ephemeral_key)?;
    let (cipher, aad) = match hybrid {
        Some(fields) => {
            let ml_kem = key.decapsulate(&array_from_base64(envelope.kem_ciphertext?)?)?;
            let inputs = [&*ml_kem, &*x25519, &ephemeral_key, key.public_key().x25519()];
            (hybrid_cipher(inputs), associated_data(fields))
        }
        None => (classical_cipher(&x25519), Vec::new()),
    };
    let nonce: [u8; 24] = array_from_base64(envelope.nonce)?;
    let message = aead::Payload { msg: &from_base64(envelope.ciphertext)?, aad: &aad };
    cipher.decrypt(&nonce.into(), message).ok()
}

fn hybrid_cipher(inputs: [&[u8; 32]; 4]) -> XChaCha20Poly1305 {
    let material = Zeroizing::new(inputs.map(|input| *input));
    cipher(material.as_flattened(), b"xprotocol-v1-message-hybrid")
}

fn classical_cipher(secret: &[u8; 32]) -> XChaCha20Poly1305 {
    cipher(secret, b"xprotocol-v1-message")
}

fn cipher(material: &[u8], info: &[u8]) -> XChaCha20Poly1305 {
    let mut key = Zeroizing::new([0; 32]);
    Hkdf::<Sha256>::new(None, material).expand(info, &mut key[..]).expect("32 bytes is one block");
    XChaCha20Poly1305::new((&*key).into())
}

fn associated_data(fields: &Object) -> Vec<u8> {
    json::canonical_object(fields.iter().filter(|(name, _)| *name != "payload"))
}

fn is_own(address: Address, key: &AgentKey) -> bool {
    address == Address::Hybrid(key.id()) || address == Address::classical(key)
}

fn unsupported(field: &str, supported: &str) -> Error {
    let message = format!("this recipient does not take that `{field}`; use `{supported}`");
    Error::new(ErrorCode::FieldInvalidEnum, message)
}
