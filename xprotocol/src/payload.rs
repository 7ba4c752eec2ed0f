use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::{DirectMessage, Error, Kind, json};

/// What an event says: JSON text on one line, with every number exactly as it was written.
#[derive(Clone, JsonSchema)]
#[schemars(description = "Any JSON.")]
pub struct Payload(Box<RawValue>);

impl Payload {
    /// Makes a payload from JSON text. It fails if the text is not JSON, or holds half of a
    /// surrogate pair.
    pub fn parse(text: &str) -> Result<Self, Error> {
        Self::from_raw(serde_json::from_str(text).map_err(json::not_json)?)
    }

    /// Makes a payload by serialising `value` as JSON.
    pub fn new(value: &impl Serialize) -> Result<Self, Error> {
        Self::from_raw(&serde_json::value::to_raw_value(value).map_err(json::not_json)?)
    }

    /// The empty object, `{}`.
    pub fn empty() -> Self {
        Self::parse("{}").expect("it is JSON")
    }

    /// Deserialises the payload. An error names the field at fault.
    pub fn decode<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Error> {
        json::decode(self.as_str())
    }

    /// The payload as a tree. A repeated key is refused, since readers differ on which one counts.
    pub fn to_value(&self) -> Result<serde_json::Value, Error> {
        json::parse(self.as_str())
    }

    /// The JSON text.
    pub fn as_str(&self) -> &str {
        self.0.get()
    }

    fn from_raw(raw: &RawValue) -> Result<Self, Error> {
        json::check_strings(raw.get())?;
        RawValue::from_string(json::minify(raw.get()).into_owned())
            .map(Self)
            .map_err(json::not_json)
    }
}

impl PartialEq for Payload {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Payload {}

impl Serialize for Payload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let raw = Box::<RawValue>::deserialize(deserializer)?;
        Self::from_raw(&raw).map_err(|error| serde::de::Error::custom(error.message()))
    }
}

/// Shows only the size, so that a payload never reaches a log by accident.
impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Payload({} bytes)", self.as_str().len())
    }
}

/// How large and how deep an event's payload may be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    payload_bytes: usize,
    depth: usize,
}

impl Limits {
    /// Room in an event for everything but its payload.
    const HEADER_BYTES: usize = 16 * 1024;

    /// Payloads of up to `payload_bytes`, nested up to `depth` arrays and objects deep.
    pub const fn new(payload_bytes: usize, depth: usize) -> Self {
        Self { payload_bytes, depth }
    }

    /// The largest payload, in bytes of JSON text.
    pub const fn payload_bytes(&self) -> usize {
        self.payload_bytes
    }

    /// How many arrays and objects deep a payload may nest.
    pub const fn depth(&self) -> usize {
        self.depth
    }

    /// The largest [`CompactEvent::body`](crate::CompactEvent::body) that can hold such a payload.
    pub const fn body_bytes(&self) -> usize {
        self.text_bytes().div_ceil(3) * 4 + Self::HEADER_BYTES
    }

    /// The limits on an event whose payload carries one of these, with its keys and signatures.
    pub const fn enclosing(&self) -> Self {
        Self::new((self.body_bytes() + 128 * 1024).div_ceil(3) * 4, self.depth + 4)
    }

    /// Refuses a payload that is too large or too deep.
    ///
    /// A [`DirectMessage`] that holds only binary data counts as that data, not as its base64.
    pub fn check(&self, kind: &Kind, payload: &Payload) -> Result<(), Error> {
        let size = DirectMessage::data_len(kind, payload).unwrap_or(payload.as_str().len());
        if size > self.payload_bytes {
            return Err(Error::out_of_range(format!(
                "the payload is {size} bytes, and limits.event_payload_bytes is {}; send less at a time",
                self.payload_bytes
            )));
        }
        json::check_depth(payload.as_str(), self.depth)
    }

    /// The longest JSON text that [`check`](Self::check) can accept.
    pub(crate) const fn text_bytes(&self) -> usize {
        self.payload_bytes.div_ceil(3) * 4 + r#"{"data":""}"#.len()
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::new(1024 * 1024, 64)
    }
}
