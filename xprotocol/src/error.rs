use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

const UNKNOWN_CODE: &str = "unknown_code";

/// Why an event was refused or a call failed: a code for programs, and a sentence for people.
///
/// It serialises as the payload of an `xp.error` event.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "XpError")]
#[error("{code}: {}", self.cause())]
#[serde(into = "Written", from = "Written")]
pub struct Error {
    code: ErrorCode,
    message: String,
    details: BTreeMap<String, Value>,
    local_cause: Option<LocalCause>,
}

/// What went wrong on this node, where its own API can say more than XProtocol's code. It is never
/// written, so no peer's error has one.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum LocalCause {
    Stopping,
    DiskFull,
    Storage,
    AgentNotFound,
    ClockSkew,
    RecipientBlocked,
    PairLimit,
}

impl Error {
    /// The kind of the event that carries an error.
    pub const KIND: &str = "xp.error";

    /// An error with this code.
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), details: BTreeMap::new(), local_cause: None }
    }

    /// An error with a code as a peer wrote it, which may be an [unknown one](Self::unknown_code).
    pub fn from_written(code: &str, message: impl Into<String>) -> Self {
        match code.parse() {
            Ok(code) => Self::new(code, message),
            Err(_) => Self::new(ErrorCode::InternalError, message).with(UNKNOWN_CODE, code),
        }
    }

    /// Names the field at fault. Called again, it names the field that holds that one, so
    /// `.at("op").at("[1]").at("and")` gives the path `and[1].op`.
    pub fn at(self, field: impl fmt::Display) -> Self {
        let path = match self.field() {
            None | Some("") => field.to_string(),
            Some(inner) if inner.starts_with('[') => format!("{field}{inner}"),
            Some(inner) => format!("{field}.{inner}"),
        };
        self.with("field", path)
    }

    /// Adds a detail for programs to read.
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.details.insert(name.to_owned(), value.into());
        self
    }

    /// Says how long to wait before trying again.
    pub fn retry_in(self, pause: Duration) -> Self {
        self.with("retry_after_ms", u64::try_from(pause.as_millis()).unwrap_or(u64::MAX))
    }

    /// The code, from XProtocol's taxonomy.
    pub fn code(&self) -> ErrorCode {
        self.code
    }

    /// The sentence for people.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The message, after the field at fault if there is one.
    pub fn cause(&self) -> String {
        let at = self.field().map(|field| format!("at `{field}`: ")).unwrap_or_default();
        at + &self.message
    }

    /// The path to the field at fault, such as `filter.and[1].op`.
    pub fn field(&self) -> Option<&str> {
        self.detail("field")?.as_str()
    }

    /// How long its author asks the caller to wait before trying again.
    pub fn retry_after(&self) -> Option<Duration> {
        self.detail("retry_after_ms")?.as_u64().map(Duration::from_millis)
    }

    /// Whether a handler was given the request, or `None` if that is not known.
    pub fn executed(&self) -> Option<bool> {
        self.detail("executed")?.as_bool()
    }

    /// Sets what [`executed`](Self::executed) says.
    pub fn with_executed(self, executed: impl Into<Option<bool>>) -> Self {
        self.with("executed", executed.into())
    }

    /// The detail of this name, if the error has it.
    pub fn detail(&self, name: &str) -> Option<&Value> {
        self.details.get(name)
    }

    #[doc(hidden)]
    pub fn caused_by(self, cause: LocalCause) -> Self {
        Self { local_cause: Some(cause), ..self }
    }

    #[doc(hidden)]
    pub fn local_cause(&self) -> Option<LocalCause> {
        self.local_cause
    }

    /// The code as it was written, if this version does not know it. [`code`](Self::code) is then
    /// `INTERNAL_ERROR`.
    pub fn unknown_code(&self) -> Option<&str> {
        self.detail(UNKNOWN_CODE)?.as_str()
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorCode::FieldInvalidType, message)
    }

    pub(crate) fn out_of_range(message: impl Into<String>) -> Self {
        Self::new(ErrorCode::FieldOutOfRange, message)
    }

    pub(crate) fn forged(message: impl Into<String>) -> Self {
        Self::new(ErrorCode::SignatureInvalid, message)
    }

    pub(crate) fn missing(field: &str) -> Self {
        Self::new(ErrorCode::FieldRequired, format!("the event has no `{field}`"))
    }
}

/// The category, severity and retry flag follow from the code, so they are written but not read.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Written {
    #[schemars(with = "ErrorCode")]
    code: String,
    #[serde(skip_deserializing)]
    category: &'static str,
    #[serde(skip_deserializing)]
    severity: &'static str,
    #[serde(default)]
    message: String,
    #[serde(default)]
    details: BTreeMap<String, Value>,
    #[serde(skip_deserializing)]
    retry_eligible: bool,
}

impl From<Error> for Written {
    fn from(Error { code, message, details, .. }: Error) -> Self {
        let category = code.category();
        let severity = code.severity();
        Self {
            code: code.as_str().to_owned(),
            category,
            severity,
            message,
            details,
            retry_eligible: code.is_retry_eligible(),
        }
    }
}

impl From<Written> for Error {
    fn from(Written { code, message, mut details, .. }: Written) -> Self {
        let mut error = Self::from_written(&code, message);
        details.append(&mut error.details);
        Self { details, ..error }
    }
}

macro_rules! error_codes {
    ($($category:literal { $($variant:ident = $name:literal, $retry:literal;)* })*) => {
        /// XProtocol's error taxonomy.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
        #[non_exhaustive]
        pub enum ErrorCode {
            $($(#[doc = concat!("`", $name, "`")] #[serde(rename = $name)] $variant,)*)*
        }

        impl ErrorCode {
            /// The code as it is written.
            pub fn as_str(self) -> &'static str {
                match self {
                    $($(Self::$variant => $name,)*)*
                }
            }

            /// The group of codes that it belongs to.
            pub fn category(self) -> &'static str {
                match self {
                    $($(Self::$variant)|* => $category,)*
                }
            }

            /// Whether the same request may succeed later.
            pub fn is_retry_eligible(self) -> bool {
                match self {
                    $($(Self::$variant => $retry,)*)*
                }
            }
        }

        impl FromStr for ErrorCode {
            type Err = Error;

            fn from_str(name: &str) -> Result<Self, Error> {
                match name {
                    $($($name => Ok(Self::$variant),)*)*
                    _ => Err(Error::new(Self::FieldInvalidEnum, "unknown error code")),
                }
            }
        }
    };
}

error_codes! {
    "validation" {
        FieldRequired = "FIELD_REQUIRED", false;
        FieldInvalidType = "FIELD_INVALID_TYPE", false;
        FieldOutOfRange = "FIELD_OUT_OF_RANGE", false;
        FieldInvalidEnum = "FIELD_INVALID_ENUM", false;
        SchemaVersionUnsupported = "SCHEMA_VERSION_UNSUPPORTED", false;
    }
    "authorization" {
        KeyUnknown = "KEY_UNKNOWN", false;
        KeyRevoked = "KEY_REVOKED", false;
        AuthorizationInsufficient = "AUTHORIZATION_INSUFFICIENT", false;
        AuthorizationExpired = "AUTHORIZATION_EXPIRED", false;
        ConstraintViolated = "CONSTRAINT_VIOLATED", false;
    }
    "identity" {
        SignatureInvalid = "SIGNATURE_INVALID", false;
        ChainOfAuthorityBroken = "CHAIN_OF_AUTHORITY_BROKEN", false;
        EventExpired = "EVENT_EXPIRED", false;
        EventDuplicate = "EVENT_DUPLICATE", false;
    }
    "resource" {
        EntityNotFound = "ENTITY_NOT_FOUND", false;
        EntityAlreadyExists = "ENTITY_ALREADY_EXISTS", false;
        EntityLocked = "ENTITY_LOCKED", true;
        EntityDeleted = "ENTITY_DELETED", false;
    }
    "rate_limit" {
        RateLimitExceeded = "RATE_LIMIT_EXCEEDED", true;
        QuotaExceeded = "QUOTA_EXCEEDED", false;
    }
    "system" {
        EndpointUnavailable = "ENDPOINT_UNAVAILABLE", true;
        InternalError = "INTERNAL_ERROR", true;
        Timeout = "TIMEOUT", true;
        DependencyFailed = "DEPENDENCY_FAILED", true;
    }
    "transaction" {
        TransactionConflict = "TRANSACTION_CONFLICT", true;
        TransactionRollback = "TRANSACTION_ROLLBACK", false;
        StepFailed = "STEP_FAILED", false;
    }
}

impl ErrorCode {
    /// `transient` if the same request may succeed later, and otherwise `fatal`.
    pub fn severity(self) -> &'static str {
        if self.is_retry_eligible() { "transient" } else { "fatal" }
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_from_a_later_version_loses_nothing() {
        let text = r#"{"code": "NEW", "message": "later", "details": {"executed": false}}"#;
        let error: Error = serde_json::from_str(text).unwrap();
        assert_eq!((error.code(), error.unknown_code()), (ErrorCode::InternalError, Some("NEW")));
        assert_eq!((error.message(), error.executed()), ("later", Some(false)));
    }
}
