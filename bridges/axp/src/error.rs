use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::time::Duration;

use kith_node::{ErrorCode, XpError};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The detail of an XProtocol error that holds the AXP one.
const DETAIL: &str = "axp";

/// A failure, in AXP's own format.
#[derive(Debug, Clone, PartialEq, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
#[non_exhaustive]
pub struct Error {
    /// The kind of failure, for programs to match on.
    pub code: Code,
    /// What went wrong, for people to read.
    pub message: String,
    /// Further facts by name, such as `retry_after` in seconds.
    #[serde(default)]
    pub details: BTreeMap<String, Value>,
}

macro_rules! codes {
    ($($variant:ident = $name:literal, $status:literal, $xp:ident;)*) => {
        /// The kind of an [`Error`].
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Code {
            $(#[doc = concat!("`", $name, "`")] #[serde(rename = $name)] $variant,)*
        }

        impl Code {
            /// The code as it is written.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The HTTP status that goes with it.
            pub fn status(self) -> u16 {
                match self { $(Self::$variant => $status,)* }
            }

            fn in_xprotocol(self) -> ErrorCode {
                match self { $(Self::$variant => ErrorCode::$xp,)* }
            }
        }
    };
}

codes! {
    Invalid = "AXP_INVALID_REQUEST", 400, FieldInvalidType;
    Forbidden = "AXP_FORBIDDEN", 403, AuthorizationInsufficient;
    NotFound = "AXP_NOT_FOUND", 404, EntityNotFound;
    Replay = "AXP_REPLAY", 409, EventDuplicate;
    CursorExpired = "AXP_CURSOR_EXPIRED", 410, EntityDeleted;
    TooLarge = "AXP_TOO_LARGE", 413, FieldOutOfRange;
    Unverified = "AXP_SIGNATURE_INVALID", 422, SignatureInvalid;
    ProofRequired = "AXP_PROOF_REQUIRED", 428, ConstraintViolated;
    RateLimit = "AXP_RATE_LIMIT", 429, RateLimitExceeded;
    Internal = "AXP_INTERNAL", 500, InternalError;
    Unavailable = "AXP_UNAVAILABLE", 503, EndpointUnavailable;
}

impl Error {
    /// An error with no details.
    pub fn new(code: Code, message: impl Display) -> Self {
        Self { code, message: message.to_string(), details: BTreeMap::new() }
    }

    pub(crate) fn invalid(message: impl Display) -> Self {
        Self::new(Code::Invalid, message)
    }

    pub(crate) fn unverified(message: impl Display) -> Self {
        Self::new(Code::Unverified, message)
    }

    pub(crate) fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.details.insert(name.to_owned(), value.into());
        self
    }

    pub(crate) fn retry_in(self, pause: Duration) -> Self {
        let seconds = pause.as_millis().div_ceil(1000).max(1) as u64;
        Self { message: format!("{} (in {seconds} s)", self.message), ..self }
            .with("retry_after", seconds)
    }

    /// Names the file or the address that it is about.
    pub(crate) fn about(self, what: impl Display) -> Self {
        Self { message: format!("{what}: {}", self.message), ..self }
    }
}

impl From<Error> for XpError {
    fn from(error: Error) -> Self {
        // Its message may name the seller's files.
        let error = match error.code {
            Code::Internal => {
                tracing::warn!("the AXP catalogue failed: {error}");
                Error::new(Code::Internal, "the seller cannot use its catalogue; its log says why")
            }
            _ => error,
        };
        let pause =
            error.details.get("retry_after").and_then(Value::as_u64).map(Duration::from_secs);
        let outer = Self::new(error.code.in_xprotocol(), &error.message);
        pause.into_iter().fold(outer, Self::retry_in).with(DETAIL, json!(error))
    }
}

/// A refusal by either node gets the nearest of AXP's codes.
impl From<XpError> for Error {
    fn from(error: XpError) -> Self {
        if let Some(Ok(inner)) = error.detail(DETAIL).map(Self::deserialize) {
            return inner;
        }
        let code = match (error.code(), error.code().category()) {
            (ErrorCode::EntityNotFound, _) => Code::NotFound,
            (_, "validation") => Code::Invalid,
            (_, "authorization" | "identity") => Code::Forbidden,
            (_, "rate_limit") => Code::RateLimit,
            _ => Code::Unavailable,
        };
        let outer = Self::new(code, error.cause()).with("xprotocol_code", error.code().as_str());
        error.retry_after().into_iter().fold(outer, Self::retry_in)
    }
}

impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        Self::new(Code::Internal, cause)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(cause: rusqlite::Error) -> Self {
        if cause.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseBusy) {
            let words = "the catalogue is being changed; try again shortly";
            return Self::new(Code::Unavailable, words);
        }
        let advice = "Check the disk; if the file is damaged, move it away and import again";
        let words = format!("cannot use axp/catalogue.db in the home: {cause}. {advice}");
        Self::new(Code::Internal, words)
    }
}
