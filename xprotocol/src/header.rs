use std::fmt;
use std::str::FromStr;

use kith_identity::{UnixTime, random};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::json::Object;
use crate::{Address, Error, ErrorCode};

const MAX_NAME_LEN: usize = 255;

/// The fields that every event has, and that anyone can read.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// The event's author.
    pub sender: Address,
    /// Whom the event is for. A public event has no recipient.
    pub recipient: Option<Address>,
    /// The service that is to process it.
    pub endpoint: Option<Address>,
    /// What it asks or says.
    pub kind: Kind,
    /// Ties a response to its request.
    pub correlation_id: CorrelationId,
    /// When it was made, by the sender's clock.
    pub timestamp: UnixTime,
    /// The last second in which it may be processed.
    pub expires: UnixTime,
    /// The version of its kind's schema.
    pub schema_version: String,
    /// Requests from one sender that share this are one request.
    pub request_id: Option<CorrelationId>,
}

impl Header {
    /// Refuses an event whose time is up.
    pub fn check_expiry(&self, now: UnixTime) -> Result<(), Error> {
        match now.as_secs().saturating_sub(self.expires.as_secs()) {
            0 => Ok(()),
            late => Err(Error::new(
                ErrorCode::EventExpired,
                format!("the event expired {late} s ago by this machine's clock"),
            )),
        }
    }

    pub(crate) fn read(fields: &Object) -> Result<Self, Error> {
        let header = Self {
            sender: required(fields, "sender")?,
            recipient: optional(fields, "recipient")?,
            endpoint: optional(fields, "endpoint")?,
            kind: required(fields, "kind")?,
            correlation_id: required(fields, "correlation_id")?,
            timestamp: time(fields, "timestamp")?,
            expires: time(fields, "expires")?,
            schema_version: text(fields, "schema_version")?
                .ok_or_else(|| Error::missing("schema_version"))?
                .to_owned(),
            request_id: optional(fields, "request_id")?,
        };
        match (header.recipient, header.endpoint) {
            (Some(_), None) => Err(Error::missing("endpoint")),
            (None, Some(_)) => Err(Error::missing("recipient")),
            _ => Ok(header),
        }
    }

    pub(crate) fn write(&self) -> Object {
        let address = |address: Address| Value::from(address.to_string());
        [
            ("sender", Some(address(self.sender))),
            ("recipient", self.recipient.map(address)),
            ("endpoint", self.endpoint.map(address)),
            ("kind", Some(self.kind.as_str().into())),
            ("correlation_id", Some(self.correlation_id.as_str().into())),
            ("timestamp", Some(self.timestamp.as_secs().into())),
            ("expires", Some(self.expires.as_secs().into())),
            ("schema_version", Some(self.schema_version.as_str().into())),
            ("request_id", self.request_id.as_ref().map(|id| id.as_str().into())),
        ]
        .into_iter()
        .filter_map(|(name, value)| Some((name.to_owned(), value?)))
        .collect()
    }
}

pub(crate) fn text<'a>(fields: &'a Object, name: &str) -> Result<Option<&'a str>, Error> {
    match fields.get(name) {
        None => Ok(None),
        Some(Value::String(text)) => Ok(Some(text)),
        Some(_) => Err(Error::invalid(format!("`{name}` must be a string"))),
    }
}

fn optional<T: FromStr<Err = Error>>(fields: &Object, name: &str) -> Result<Option<T>, Error> {
    let parsed = text(fields, name)?.map(str::parse).transpose();
    parsed
        .map_err(|error: Error| Error::new(error.code(), format!("`{name}`: {}", error.message())))
}

fn required<T: FromStr<Err = Error>>(fields: &Object, name: &str) -> Result<T, Error> {
    optional(fields, name)?.ok_or_else(|| Error::missing(name))
}

fn time(fields: &Object, name: &str) -> Result<UnixTime, Error> {
    let value = fields.get(name).ok_or_else(|| Error::missing(name))?;
    match value.as_u64() {
        Some(seconds) => Ok(UnixTime::from_secs(seconds)),
        None if value.is_i64() => Err(Error::out_of_range(format!("`{name}` is before 1970"))),
        None => Err(Error::invalid(format!("`{name}` must be a whole number of seconds"))),
    }
}

/// Defines a string that is checked once, when it is made.
macro_rules! checked_text {
    ($(#[$doc:meta])* $name:ident, $is_valid:expr, $rule:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
        #[schemars(extend("minLength" = 1, "maxLength" = MAX_NAME_LEN))]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            /// The text itself.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = Error;

            fn try_from(text: String) -> Result<Self, Error> {
                let is_valid: fn(&str) -> bool = $is_valid;
                let valid = (1..=MAX_NAME_LEN).contains(&text.len()) && is_valid(&text);
                valid.then_some(Self(text)).ok_or_else(|| Error::invalid($rule))
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                text.to_owned().try_into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

checked_text!(
    /// What an event asks or says, as `vendor.entity.operation`.
    Kind,
    |text| text.split('.').all(|part| {
        !part.is_empty() && !part.contains(|c: char| c.is_control() || c.is_whitespace())
    }),
    "a kind is up to 255 bytes of names joined by dots, such as acme.order.create"
);

impl Kind {
    /// Of the protocol's own kinds, those that are part of a conversation. Every other vendor's are too.
    pub const MESSAGES: &[&str] = &[
        crate::DirectMessage::KIND,
        crate::DirectMessage::CONTROLLED,
        crate::blob::FileMessage::KIND,
    ];

    /// A kind that is written in the program.
    ///
    /// # Panics
    ///
    /// If it is not a kind. Parse any text that comes from elsewhere.
    pub fn new(text: &'static str) -> Self {
        text.parse().expect("the text is a kind")
    }

    /// All but its last part: `acme.order` of `acme.order.create`.
    pub fn entity(&self) -> &str {
        self.0.rsplit_once('.').map_or("", |(entity, _)| entity)
    }

    /// Its last part: `create` of `acme.order.create`.
    pub fn operation(&self) -> &str {
        self.0.rsplit_once('.').map_or(&self.0, |(_, operation)| operation)
    }

    /// This kind with `part` added at its end. It fails if the result is not a kind.
    pub fn child(&self, part: &str) -> Result<Self, Error> {
        format!("{self}.{part}").try_into()
    }

    /// This kind with `operation` as its last part. It fails if the result is not a kind.
    pub fn sibling(&self, operation: &str) -> Result<Self, Error> {
        format!("{}.{operation}", self.entity()).try_into()
    }

    /// Whether it is in the `xp` namespace, which belongs to the protocol.
    pub fn is_reserved(&self) -> bool {
        self.0.split('.').next() == Some("xp")
    }
}

checked_text!(
    /// Ties a response to its request. A UUID, unless the sender chose otherwise.
    CorrelationId,
    |text| !text.contains(char::is_control),
    "a correlation id is 1 to 255 bytes with no control characters"
);

impl CorrelationId {
    /// A fresh UUID.
    pub fn random() -> Self {
        Self(uuid::Uuid::new_v4().to_string())
    }

    /// A fresh UUID that sorts by `time`, so that an index of many grows only at its end.
    pub(crate) fn at(time: UnixTime) -> Self {
        let uuid = uuid::Builder::from_unix_timestamp_millis(time.as_secs() * 1000, &random());
        Self(uuid.into_uuid().to_string())
    }
}
