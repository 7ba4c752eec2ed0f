use std::sync::LazyLock;

use kith_identity::{AgentKey, UnixTime};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::encoding::{from_base64, to_base64};
use crate::*;

const NOW: UnixTime = UnixTime::from_secs(1_790_000_100);

/// Events made by a second implementation, in Python.
static VECTORS: LazyLock<Vectors> =
    LazyLock::new(|| serde_json::from_str(include_str!("../vectors/events.json")).unwrap());

#[derive(Deserialize)]
struct Vectors {
    recipient: Party,
    valid: Vec<Case>,
    invalid: Vec<Case>,
    unopenable: Vec<Case>,
}

#[derive(Deserialize)]
struct Party {
    id: String,
    key_file: String,
}

#[derive(Deserialize)]
struct Case {
    name: String,
    event: Box<RawValue>,
    plaintext: Option<Value>,
    error: Option<ErrorCode>,
}

fn recipient() -> AgentKey {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, from_base64(&VECTORS.recipient.key_file).unwrap()).unwrap();
    let key = AgentKey::load(file.path()).unwrap();
    assert_eq!(key.id().to_string(), VECTORS.recipient.id);
    key
}

fn verify(text: &str) -> Result<VerifiedEvent, Error> {
    let event = Verifier::default().verify(Event::from_json(text, &Limits::default())?)?;
    event.header().check_expiry(NOW)?;
    Ok(event)
}

fn seal(from: &AgentKey, to: &AgentKey, kind: &str, payload: &str) -> Result<UnsignedEvent, Error> {
    let draft = Draft::new(kind.parse()?, Payload::parse(payload)?, NOW, NOW);
    draft.seal(from.id(), to.public_key(), &Limits::default())
}

#[test]
fn valid_vectors_open_and_rebuild() {
    let key = recipient();
    assert_eq!(VECTORS.valid.len(), 7);
    for Case { name, event, plaintext, .. } in &VECTORS.valid {
        let verified = verify(event.get()).unwrap();
        let payload = verified.open(&key, &Limits::default()).unwrap();
        assert_eq!(payload.decode::<Value>().ok(), *plaintext, "{name}");

        let rebuilt = verified.into_parts().1.to_json().unwrap();
        let value = |raw: &RawValue| serde_json::from_str::<Value>(raw.get()).unwrap();
        assert_eq!(value(&rebuilt), value(event), "{name}");
    }
}

#[test]
fn invalid_vectors_give_their_codes() {
    assert_eq!(VECTORS.invalid.len(), 14);
    for Case { name, event, error, .. } in &VECTORS.invalid {
        assert_eq!(verify(event.get()).err().map(|error| error.code()), *error, "{name}");
    }
}

#[test]
fn unopenable_vectors_verify_and_stay_shut() {
    let key = recipient();
    assert_eq!(VECTORS.unopenable.len(), 2);
    for Case { name, event, .. } in &VECTORS.unopenable {
        assert!(verify(event.get()).unwrap().open(&key, &Limits::default()).is_err(), "{name}");
    }
}

#[test]
fn events_signed_together_share_a_signature_and_verify_alone() {
    let alice = AgentKey::generate();
    let bob = AgentKey::generate();
    let text = |n| format!(r#"{{"n":{n},"big":123456789012345678901234567890.10}}"#);
    let unsigned = (0..5).map(|n| seal(&alice, &bob, "a.b", &text(n)).unwrap()).collect();
    let events = sign(&alice, unsigned);
    for (n, event) in events.iter().enumerate() {
        assert_eq!(event.pq.as_ref().unwrap().signature, events[0].pq.as_ref().unwrap().signature);
        let verified = verify(event.to_json().unwrap().get()).unwrap();
        assert_eq!(verified.open(&bob, &Limits::default()).unwrap().as_str(), text(n));
        assert!(verified.open(&alice, &Limits::default()).is_err());
    }
}

#[test]
fn a_remembered_root_does_not_excuse_a_bad_signature() {
    let key = AgentKey::generate();
    let events = sign(&key, (0..2).map(|_| seal(&key, &key, "a.b", "1").unwrap()).collect());
    let mut verifier = Verifier::default();
    let mut verify = |event| verifier.verify(Event::from_compact(event, &Limits::default())?);
    verify(events[0].clone()).unwrap();
    let mut damaged = events[1].clone();
    damaged.pq.as_mut().unwrap().signature = vec![0; 3309].into();
    assert_eq!(verify(damaged).unwrap_err().code(), ErrorCode::SignatureInvalid);
}

#[test]
fn limits_hold_to_the_byte() {
    let key = AgentKey::generate();
    let round_trip = |kind, payload: &str| {
        let event = sign(&key, vec![seal(&key, &key, kind, payload)?]).remove(0);
        verify(event.to_json()?.get())?.open(&key, &Limits::default())
    };
    let text = |len: usize| format!("\"{}\"", "x".repeat(len - 2));
    let data = |len| format!(r#"{{"data":"{}"}}"#, to_base64(vec![0xff; len]));
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    for (kind, within, past) in [
        ("a.b", text(1 << 20), text((1 << 20) + 1)),
        (DirectMessage::KIND, data(1 << 20), data((1 << 20) + 1)),
        ("a.b", nested(64), nested(65)),
        ("a.b", data(1000), data(1 << 20)),
    ] {
        assert_eq!(round_trip(kind, &within).unwrap().as_str(), within);
        assert_eq!(round_trip(kind, &past).unwrap_err().code(), ErrorCode::FieldOutOfRange);
    }
}

#[test]
fn a_repeated_key_is_refused_anywhere() {
    let event = VECTORS.valid[0].event.get();
    for key in ["kind", "id", "signature"] {
        let repeated = event.replacen('{', &format!(r#"{{"{key}": "x","#), 1);
        assert_eq!(verify(&repeated).unwrap_err().code(), ErrorCode::FieldInvalidType, "{key}");
    }
}

#[test]
fn half_a_surrogate_pair_is_no_payload() {
    assert!(Payload::parse(r#"["\ud83d\ude42", "\\ud800", 1e999]"#).is_ok());
    for text in [r#""\ud800""#, r#"{"\udc00x": 1}"#] {
        assert_eq!(Payload::parse(text).unwrap_err().code(), ErrorCode::FieldInvalidType);
    }
}

#[test]
fn direct_messages_keep_their_bytes() {
    let limits = Limits::new(32, 64);
    for bytes in [&b"hello"[..], b"", b"\xff\0", &[b'\n'; 32]] {
        let payload = DirectMessage::encode(bytes, &limits);
        limits.check(&DirectMessage::kind(), &payload).unwrap();
        assert_eq!(DirectMessage::decode(&payload), bytes);
    }
    assert_eq!(DirectMessage::encode(b"hello", &limits).as_str(), r#"{"text":"hello"}"#);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// The public event has the most structure for an edit to break.
    #[test]
    fn an_edited_event_is_refused_or_means_the_same(at: usize, edit in r#"["\\\[\]{}:,0-9eé -]{0,3}"#) {
        let original = VECTORS.valid[2].event.get();
        let at = original.floor_char_boundary(at % 700);
        let edited = [&original[..at], &edit, &original[original.ceil_char_boundary(at + 1)..]];
        if let Ok(event) = verify(&edited.concat()) {
            prop_assert_eq!(event.id(), verify(original).unwrap().id());
        }
    }
}
