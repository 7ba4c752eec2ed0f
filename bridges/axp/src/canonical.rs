//! AXP's canonical JSON: RFC 8785, after strings are put in NFC and timestamps in UTC.

use jiff::Timestamp;
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};
use unicode_normalization::UnicodeNormalization;

use crate::Error;

/// Past this, a double cannot tell neighbouring integers apart.
const MAX_INTEGER: f64 = 9_007_199_254_740_991.0;
/// `YYYY-MM-DDTHH:MM:SS`
const SECONDS_LEN: usize = 19;

/// The bytes that a signature on `document` covers.
///
/// Refuses two keys that are one in NFC, and an integer that a double would round: either would
/// let two documents share a signature.
pub fn canonicalize(document: &Value) -> Result<Vec<u8>, Error> {
    Ok(bytes(&normalize(document.clone())?))
}

/// A document as it is signed, and so without its own signature.
pub(crate) fn normalize(mut document: Value) -> Result<Value, Error> {
    let fields =
        document.as_object_mut().ok_or_else(|| Error::invalid("a document is a JSON object"))?;
    fields.remove("signature");
    walk(document)
}

/// The RFC 8785 form of a value that has been [normalised](normalize).
pub(crate) fn bytes(value: &Value) -> Vec<u8> {
    serde_json_canonicalizer::to_vec(value).expect("parsed JSON has only finite numbers")
}

pub(crate) fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

pub(crate) fn nfc(text: String) -> String {
    if text.is_ascii() { text } else { text.nfc().collect() }
}

fn walk(value: Value) -> Result<Value, Error> {
    Ok(match value {
        Value::String(text) => in_utc(&text).unwrap_or_else(|| nfc(text)).into(),
        Value::Array(items) => items.into_iter().map(walk).collect::<Result<_, _>>()?,
        Value::Object(fields) => {
            let mut normal = Map::new();
            for (name, field) in fields {
                if normal.insert(nfc(name), walk(field)?).is_some() {
                    let words = "two keys of an object are the same in NFC; rename one";
                    return Err(Error::invalid(words));
                }
            }
            normal.into()
        }
        Value::Number(number) => match number.as_f64().unwrap_or_default() {
            whole if whole.fract() == 0.0 && whole.abs() <= MAX_INTEGER => (whole as i64).into(),
            // RFC 8785 writes these as integers, and not with the digits that they had.
            large if (MAX_INTEGER..1e21).contains(&large.abs()) => {
                return Err(Error::invalid(format_args!(
                    "a double cannot be trusted with {number}; write it as a string"
                )));
            }
            _ => number.into(),
        },
        other => other,
    })
}

/// An RFC 3339 timestamp with the suffix `Z`, and with its fraction of a second as it was written.
fn in_utc(text: &str) -> Option<String> {
    let fits = |text: &str, shape: &str| {
        let is_like = |(byte, like): (u8, u8)| match like {
            b'0' => byte.is_ascii_digit(),
            b'+' => b"+-".contains(&byte),
            _ => byte.eq_ignore_ascii_case(&like),
        };
        text.len() == shape.len() && text.bytes().zip(shape.bytes()).all(is_like)
    };
    let (seconds, rest) =
        text.split_at_checked(SECONDS_LEN).filter(|it| fits(it.0, "0000-00-00T00:00:00"))?;
    let digits =
        rest.strip_prefix('.').map_or(0, |it| it.bytes().take_while(u8::is_ascii_digit).count());
    let (fraction, offset) = rest.split_at(if digits > 0 { digits + 1 } else { 0 });
    if fits(offset, "Z") {
        return Some(format!("{}{fraction}Z", seconds.to_ascii_uppercase()));
    }
    let moment: Timestamp =
        fits(offset, "+00:00").then(|| format!("{seconds}{offset}"))?.parse().ok()?;
    Some(format!("{}{fraction}Z", moment.to_string().strip_suffix('Z')?))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn canonical(document: Value) -> Result<String, Error> {
        canonicalize(&document).map(|bytes| String::from_utf8(bytes).unwrap())
    }

    #[test]
    fn it_adds_nfc_and_utc_to_rfc_8785() {
        let document = json!({
            "signature": "gone",
            "e\u{301}": ["e\u{301}", 129.90, 1.0, 1e21, 0.00000001, -0.0],
            "at": ["2025-01-01T00:30:00.50+01:00", "2025-01-01t00:00:00z", "2025-01-01T00:00:00", "2025-01-01T00:00:0é"],
            "inner": {"signature": "kept"},
        });
        let expected = r#"{"at":["2024-12-31T23:30:00.50Z","2025-01-01T00:00:00Z","2025-01-01T00:00:00","2025-01-01T00:00:0é"],"inner":{"signature":"kept"},"é":["é",129.9,1,1e+21,1e-8,0]}"#;
        assert_eq!(canonical(document).unwrap(), expected);
    }

    #[test]
    fn what_two_documents_could_share_is_refused() {
        assert!(canonical(json!({"é": 1, "e\u{301}": 2})).is_err());
        assert!(canonical(json!({"n": 9_007_199_254_740_993_u64})).is_err());
        assert!(canonical(json!({"n": 9_007_199_254_740_991_u64})).is_ok());
        assert!(
            canonical(json!({"n": 1u64 << 60})).is_err() && canonical(json!({"n": -1e20})).is_err()
        );
    }
}
