use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Why an event was refused: a code for programs, and a sentence for people.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Error {
    code: ErrorCode,
    message: String,
}

impl Error {
    /// An error with this code.
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    /// The code, from XProtocol's taxonomy.
    pub fn code(&self) -> ErrorCode {
        self.code
    }

    /// The cause, without the code.
    pub fn message(&self) -> &str {
        &self.message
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

macro_rules! error_codes {
    ($($variant:ident = $name:literal, $retry:literal;)*) => {
        /// XProtocol's error taxonomy.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum ErrorCode {
            $(#[doc = concat!("`", $name, "`")] #[serde(rename = $name)] $variant,)*
        }

        impl ErrorCode {
            /// The code as it is written.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// Whether the same event may succeed later.
            pub fn is_retry_eligible(self) -> bool {
                match self {
                    $(Self::$variant => $retry,)*
                }
            }
        }

        impl FromStr for ErrorCode {
            type Err = Error;

            fn from_str(name: &str) -> Result<Self, Error> {
                match name {
                    $($name => Ok(Self::$variant),)*
                    _ => Err(Error::new(Self::FieldInvalidEnum, "unknown error code")),
                }
            }
        }
    };
}

error_codes! {
    FieldRequired = "FIELD_REQUIRED", false;
    FieldInvalidType = "FIELD_INVALID_TYPE", false;
    FieldOutOfRange = "FIELD_OUT_OF_RANGE", false;
    FieldInvalidEnum = "FIELD_INVALID_ENUM", false;
    SchemaVersionUnsupported = "SCHEMA_VERSION_UNSUPPORTED", false;
    KeyUnknown = "KEY_UNKNOWN", false;
    KeyRevoked = "KEY_REVOKED", false;
    AuthorizationInsufficient = "AUTHORIZATION_INSUFFICIENT", false;
    AuthorizationExpired = "AUTHORIZATION_EXPIRED", false;
    ConstraintViolated = "CONSTRAINT_VIOLATED", false;
    SignatureInvalid = "SIGNATURE_INVALID", false;
    ChainOfAuthorityBroken = "CHAIN_OF_AUTHORITY_BROKEN", false;
    EventExpired = "EVENT_EXPIRED", false;
    EventDuplicate = "EVENT_DUPLICATE", false;
    EntityNotFound = "ENTITY_NOT_FOUND", false;
    EntityAlreadyExists = "ENTITY_ALREADY_EXISTS", false;
    EntityLocked = "ENTITY_LOCKED", true;
    EntityDeleted = "ENTITY_DELETED", false;
    RateLimitExceeded = "RATE_LIMIT_EXCEEDED", true;
    QuotaExceeded = "QUOTA_EXCEEDED", false;
    EndpointUnavailable = "ENDPOINT_UNAVAILABLE", true;
    InternalError = "INTERNAL_ERROR", true;
    Timeout = "TIMEOUT", true;
    DependencyFailed = "DEPENDENCY_FAILED", true;
    TransactionConflict = "TRANSACTION_CONFLICT", true;
    TransactionRollback = "TRANSACTION_ROLLBACK", false;
    StepFailed = "STEP_FAILED", false;
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
