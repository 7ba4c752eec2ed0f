//! JSON that hashes to one value only.
//!
//! A parser that let a repeated key or a rounded integer through would give two different texts
//! the same event id, and so the same signature.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use crate::{Error, ErrorCode};

/// An error may quote the text that it is about.
pub(crate) const MAX_MESSAGE_LEN: usize = 400;

/// serde_json takes an object that starts with this key for JSON inside a string. A value that had
/// it could be stored, and then never read back.
const RAW_VALUE_KEY: &str = "$serde_json::private::RawValue";
const RAW_VALUE_REFUSAL: &str = "the key `$serde_json::private::RawValue` is reserved";

pub(crate) type Object = Map<String, Value>;

/// The RFC 8785 form of `text`.
///
/// Refuses a repeated key, and an integer that a double cannot hold exactly.
pub fn canonicalize(text: &str) -> Result<Vec<u8>, Error> {
    let value = parse(text)?;
    check_integers(text)?;
    Ok(canonical(&value))
}

fn canonical(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json_canonicalizer::to_vec(value).expect("parsed JSON has only finite numbers")
}

/// The RFC 8785 form of an object with these members.
///
/// A sealed event's members are plain, and serde_json writes those several times faster.
pub(crate) fn canonical_object<'a>(
    members: impl Iterator<Item = (&'a String, &'a Value)>,
) -> Vec<u8> {
    let object: BTreeMap<_, _> = members.collect();
    match object.iter().all(|(name, value)| name.is_ascii() && is_plain(value)) {
        true => serde_json::to_vec(&object).expect("its keys are strings"),
        false => canonical(&object),
    }
}

/// Whether serde_json and RFC 8785 are sure to spell `value` alike. They differ in how they write
/// doubles, and in the order of keys that are not ASCII.
fn is_plain(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(_) | Value::String(_) => true,
        Value::Number(number) => number.as_i64().is_some_and(|n| n.unsigned_abs() <= 1 << 53),
        Value::Array(items) => items.iter().all(is_plain),
        // Any crate in the build can turn on serde_json's `preserve_order`.
        Value::Object(object) => {
            object.keys().is_sorted()
                && object.iter().all(|(name, value)| name.is_ascii() && is_plain(value))
        }
    }
}

/// The items of an array, or the values of an object. Any other value has none.
pub fn children(value: &Value) -> impl Iterator<Item = &Value> {
    let members = value.as_object().into_iter().flat_map(Map::values);
    value.as_array().into_iter().flatten().chain(members)
}

pub(crate) fn parse_object(text: &str) -> Result<Object, Error> {
    match parse(text)? {
        Value::Object(object) => Ok(object),
        _ => Err(Error::invalid("an event is a JSON object")),
    }
}

/// Deserialises JSON text. An error has the code that fits it, and the path to the field.
pub fn decode<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Error> {
    deserialize(text).map_err(|fault| fault.error)
}

/// As [`decode`], for what a person wrote: a repeated key is refused, and an error names its line.
pub fn read<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Error> {
    parse(text)?;
    deserialize(text).map_err(Fault::with_line)
}

/// Always tracks the path. A quicker first pass would compile a second deserialiser for every type.
fn deserialize<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Fault> {
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut reader).map_err(Fault::at_path)?;
    reader.end().map_err(|cause| Fault::new(&cause))?;
    Ok(value)
}

/// Why a text could not be deserialised.
struct Fault {
    error: Error,
    /// Zero if it is not known.
    line: usize,
}

impl Fault {
    fn new(cause: &serde_json::Error) -> Self {
        Self { error: classify(cause), line: cause.line() }
    }

    fn at_path(cause: serde_path_to_error::Error<serde_json::Error>) -> Self {
        let fault = Self::new(cause.inner());
        match cause.path().to_string() {
            root if root == "." => fault,
            path => Self { error: fault.error.at(path), ..fault },
        }
    }

    fn with_line(self) -> Error {
        let Self { error, line } = self;
        if line == 0 {
            return error;
        }
        let placed = Error::new(error.code(), format!("{}, on line {line}", error.message()));
        error.field().into_iter().fold(placed, Error::at)
    }
}

/// serde says what went wrong only in words.
fn classify(cause: &serde_json::Error) -> Error {
    let words = cause.to_string();
    let place = format!(" at line {} column {}", cause.line(), cause.column());
    let words = words.strip_suffix(&place).filter(|_| cause.is_data()).unwrap_or(&words);
    let words = &words[..words.floor_char_boundary(MAX_MESSAGE_LEN)];
    if let Some(field) = words.strip_prefix("missing field `").and_then(|f| f.strip_suffix('`')) {
        return Error::new(ErrorCode::FieldRequired, "it is required").at(field);
    }
    match words.split(' ').take(2).collect::<Vec<_>>()[..] {
        ["unknown", "variant"] => Error::new(ErrorCode::FieldInvalidEnum, words),
        ["invalid", "value:" | "length"] => Error::out_of_range(words),
        _ => Error::invalid(words),
    }
}

pub(crate) fn parse(text: &str) -> Result<Value, Error> {
    let Unambiguous(value) = serde_json::from_str(text).map_err(not_json)?;
    Ok(value)
}

pub(crate) fn not_json(cause: serde_json::Error) -> Error {
    Error::invalid(format!("not valid JSON: {cause}"))
}

/// Refuses arrays and objects that nest deeper than `limit`. Safe on any text.
pub(crate) fn check_depth(text: &str, limit: usize) -> Result<(), Error> {
    let mut depth = 0usize;
    for token in Tokens(text) {
        match token.as_bytes() {
            b"[" | b"{" if depth == limit => {
                return Err(Error::out_of_range("the JSON nests deeper than limits.json_depth"));
            }
            b"[" | b"{" => depth += 1,
            b"]" | b"}" => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(())
}

pub(crate) fn check_integers(text: &str) -> Result<(), Error> {
    let digits = Tokens(text).map(|token| token.strip_prefix('-').unwrap_or(token));
    // Every integer of up to 15 digits is below 2^53.
    let mut long = digits.filter(|d| d.len() > 15 && d.bytes().all(|b| b.is_ascii_digit()));
    match long.find(|d| d.parse().map(|double: f64| format!("{double:.0}")).as_deref() != Ok(d)) {
        Some(digits) => Err(Error::out_of_range(format!(
            "a double cannot hold the integer {digits:.40} exactly; send it as text, or sealed"
        ))),
        None => Ok(()),
    }
}

/// Refuses half of a surrogate pair, which JSON's grammar allows and many readers die on, and the
/// [key](RAW_VALUE_KEY) that serde_json would misread.
pub(crate) fn check_strings(text: &str) -> Result<(), Error> {
    let mut tokens = Tokens(text).peekable();
    while let Some(token) = tokens.next() {
        if token.starts_with("\"$serde") || token.contains("\\u") {
            let halved =
                |_| Error::invalid("a string holds half of a surrogate pair, which is not text");
            if serde_json::from_str::<String>(token).map_err(halved)? == RAW_VALUE_KEY
                && tokens.peek() == Some(&":")
            {
                return Err(Error::invalid(RAW_VALUE_REFUSAL));
            }
        }
    }
    Ok(())
}

/// Drops the white space between the tokens of valid JSON, and changes nothing else.
pub(crate) fn minify(text: &str) -> Cow<'_, str> {
    if Tokens(text).map(str::len).sum::<usize>() == text.len() {
        return Cow::Borrowed(text);
    }
    Cow::Owned(Tokens(text).collect())
}

/// The strings, punctuation and bare words of JSON text, exactly as they are spelt.
struct Tokens<'a>(&'a str);

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let text = self.0.trim_ascii_start();
        let bytes = text.as_bytes();
        let is_punctuation = |byte: &u8| b"[]{},:\"".contains(byte);
        let len = match bytes.first()? {
            b'"' => string_len(bytes),
            byte if is_punctuation(byte) => 1,
            _ => {
                bytes.iter().take_while(|b| !is_punctuation(b) && !b.is_ascii_whitespace()).count()
            }
        };
        // Every token ends after or before an ASCII byte, which is a character boundary.
        let (token, rest) = text.split_at(len);
        self.0 = rest;
        Some(token)
    }
}

fn string_len(bytes: &[u8]) -> usize {
    let mut at = 1;
    while let Some(found) = bytes.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        at += found;
        if bytes[at] == b'"' {
            return at + 1;
        }
        at += 2;
    }
    bytes.len()
}

/// A value in which no object repeats a key.
struct Unambiguous(Value);

impl<'de> Deserialize<'de> for Unambiguous {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(UnambiguousVisitor).map(Self)
    }
}

struct UnambiguousVisitor;

impl<'de> Visitor<'de> for UnambiguousVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut array = Vec::new();
        while let Some(Unambiguous(item)) = items.next_element()? {
            array.push(item);
        }
        Ok(array.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut object = Object::new();
        while let Some((key, Unambiguous(value))) = entries.next_entry::<String, _>()? {
            if key == RAW_VALUE_KEY {
                return Err(de::Error::custom(RAW_VALUE_REFUSAL));
            }
            if object.contains_key(&key) {
                return Err(de::Error::custom(format_args!("the key {key:.60?} is repeated")));
            }
            object.insert(key, value);
        }
        Ok(object.into())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::ErrorCode;

    #[test]
    fn only_integers_that_a_double_holds_pass() {
        for exact in ["9007199254740992", "-9007199254740994", "100000000000000000000", "1.0e300"] {
            assert!(canonicalize(exact).is_ok(), "{exact}");
        }
        for rounded in ["9007199254740993", "[-9007199254740993]", "100000000000000000001"] {
            assert_eq!(canonicalize(rounded).unwrap_err().code(), ErrorCode::FieldOutOfRange);
        }
        assert!(canonicalize(r#""\"9007199254740993""#).is_ok());
    }

    #[test]
    fn the_quick_canonical_form_is_the_standard_one() {
        let every_escape: String = ('\0'..='\u{ff}').chain(['\u{2028}', '😀']).collect();
        for value in [
            json!({"text": every_escape, every_escape[..128].to_owned(): [null, true, {}]}),
            json!({"b": -(1i64 << 53), "a": 1u64 << 53, "": 0}),
            json!({"large": [1u64 << 60, u64::MAX]}),
            json!({"doubles": [1.0, -0.0, 1e21, 1e-7]}),
            json!({"\u{fb33}": 1, "😀": 2}),
            json!({"nested": {"\u{fb33}": 1, "😀": 2}}),
        ] {
            let members = value.as_object().unwrap().iter();
            assert_eq!(canonical_object(members), canonical(&value), "{value}");
        }
    }

    #[test]
    fn a_key_is_repeated_however_it_is_spelt() {
        let error = canonicalize(r#"[{"a": 1, "\u0061": 2}]"#).unwrap_err();
        assert_eq!(error.code(), ErrorCode::FieldInvalidType);
    }

    #[test]
    fn a_refusal_names_its_field_and_line() {
        type Rows = BTreeMap<String, Vec<u8>>;
        let error = read::<Rows>("{\"a\": [1,\n true]}").unwrap_err();
        assert_eq!(error.field(), Some("a[1]"));
        assert!(error.message().ends_with("on line 2"), "{error}");
    }

    #[test]
    fn nothing_may_follow_the_value() {
        assert_eq!(decode::<u8>("1 ").unwrap(), 1);
        assert_eq!(decode::<u8>("1 2").unwrap_err().field(), None);
    }

    #[test]
    fn text_inside_strings_is_not_structure() {
        let text = "{ \"[ \\\\\" :\n[ 1.50, \"\\\" {é\" ] }";
        assert_eq!(minify(text), "{\"[ \\\\\":[1.50,\"\\\" {é\"]}");
        assert!(check_depth(text, 2).is_ok());
        assert!(check_depth(text, 1).is_err());
    }
}
