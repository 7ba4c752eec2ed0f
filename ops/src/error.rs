//! The status and code of each of the node's errors.

use std::fmt::Display;

use kith_node::team::Refusal;
use kith_node::{
    AnnounceError, EditError, ErrorCode, EventId, FileError, InvalidInvitation, InviteError,
    JoinError, LocalCause, PublishError, ResolveError, SendError, Stopped, StoreError,
    SubscribeError, Unreachable, UpdateError, XpError,
};

use crate::DeliveryState;

/// What an operation gives.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation was refused, or failed.
///
/// REST shows it as a [`Failure`], and MCP and XSLAP as an [`XpError`].
#[derive(Debug, thiserror::Error)]
#[error("{}", self.0.failure.error)]
pub struct Error(Box<Forms>);

#[derive(Debug)]
struct Forms {
    status: u16,
    failure: Failure,
    protocol: XpError,
}

/// One cause of refusal, as each protocol names it.
#[derive(Debug, Clone, Copy)]
pub struct Code {
    /// Its HTTP status.
    pub status: u16,
    /// Its code in the REST API.
    pub name: &'static str,
    /// The nearest of XProtocol's codes.
    pub protocol: ErrorCode,
}

/// Defines a [`Code`] for each row: its HTTP status, its name, and XProtocol's code.
macro_rules! codes {
    ($($status:literal $name:ident $protocol:ident;)*) => {
        impl Code {$(
            #[doc = concat!("Status ", $status, ", and [`ErrorCode::", stringify!($protocol), "`].")]
            pub const $name: Self =
                Self { status: $status, name: stringify!($name), protocol: ErrorCode::$protocol };
        )*}
    };
}

codes! {
    400 INVALID_REQUEST FieldOutOfRange;
    400 UNKNOWN_NAME EntityNotFound;
    400 AMBIGUOUS_NAME EntityNotFound;
    400 CONSENT_REQUIRED FieldRequired;
    400 NO_USER ConstraintViolated;
    400 INVITATION_INVALID FieldInvalidType;
    401 UNAUTHORIZED AuthorizationInsufficient;
    403 FOREIGN_ORIGIN AuthorizationInsufficient;
    403 SCOPE_REQUIRED AuthorizationInsufficient;
    403 RECIPIENT_BLOCKED AuthorizationInsufficient;
    403 REFUSED AuthorizationInsufficient;
    404 UNKNOWN_ROUTE EntityNotFound;
    404 ENTITY_NOT_FOUND EntityNotFound;
    404 AGENT_NOT_FOUND KeyUnknown;
    405 METHOD_NOT_ALLOWED EntityNotFound;
    409 ENTITY_ALREADY_EXISTS EntityAlreadyExists;
    409 FILE_NOT_HERE ConstraintViolated;
    409 IDEMPOTENCY_CONFLICT ConstraintViolated;
    409 LABEL_TAKEN ConstraintViolated;
    409 KEY_REVOKED KeyRevoked;
    410 EVENT_EXPIRED EventExpired;
    410 INVITATION_USED EntityDeleted;
    410 INVITATION_EXPIRED AuthorizationExpired;
    413 TOO_LARGE FieldOutOfRange;
    429 QUOTA_EXCEEDED QuotaExceeded;
    429 CONGESTED RateLimitExceeded;
    429 PAIR_LIMIT RateLimitExceeded;
    500 STORAGE_FAILED InternalError;
    502 NO_RELAY EndpointUnavailable;
    502 CLOCK_SKEW KeyUnknown;
    503 STOPPING EndpointUnavailable;
    504 TIMEOUT Timeout;
    504 NO_ANSWER Timeout;
    507 DISK_FULL EndpointUnavailable;
}

impl Error {
    /// A refusal with this code. The words should name the cause and the next step.
    pub fn new(code: Code, words: impl Display) -> Self {
        Self::coded(code, XpError::new(code.protocol, words.to_string()))
    }

    /// A refusal with [`Code::INVALID_REQUEST`].
    pub fn invalid(words: impl Display) -> Self {
        Self::new(Code::INVALID_REQUEST, words)
    }

    /// A refusal with [`Code::ENTITY_NOT_FOUND`].
    pub fn not_found(words: impl Display) -> Self {
        Self::new(Code::ENTITY_NOT_FOUND, words)
    }

    /// Gives one of XProtocol's errors another code in the REST API.
    pub(crate) fn coded(code: Code, protocol: XpError) -> Self {
        let failure = Failure::new(code.name, protocol.cause());
        Self(Box::new(Forms { status: code.status, failure, protocol }))
    }

    /// The recipient's own refusal of an event.
    pub(crate) fn refused(refusal: &XpError) -> Self {
        let status = if refusal.code() == ErrorCode::FieldOutOfRange { 413 } else { 403 };
        let words = format!("refused: {}", refusal.message());
        let failure = Failure::new(refusal.code().as_str(), words);
        Self(Box::new(Forms { status, failure, protocol: refusal.clone().with_executed(false) }))
    }

    /// A failure that came when the operation had already made a change.
    pub(crate) fn after_effect(cause: impl Into<Self>) -> Self {
        let Forms { status, failure, protocol } = *cause.into().0;
        Self(Box::new(Forms { status, failure, protocol: protocol.with_executed(true) }))
    }

    /// Names the event that it is about.
    pub(crate) fn about(mut self, id: EventId, state: DeliveryState) -> Self {
        self.0.failure.id = Some(id);
        self.0.failure.state = Some(state);
        self
    }

    /// Adds a next step that holds only for the REST API.
    pub(crate) fn with_advice(mut self, advice: &str) -> Self {
        self.0.failure.error += &format!("; {advice}");
        self
    }

    /// Its HTTP status.
    pub fn status(&self) -> u16 {
        self.0.status
    }

    /// The body of its REST reply.
    pub fn failure(&self) -> &Failure {
        &self.0.failure
    }
}

impl From<Error> for XpError {
    fn from(error: Error) -> Self {
        error.0.protocol
    }
}

shapes! {
    Failure {
        error: String,
        code: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        id: Option<EventId>,
        #[serde(skip_serializing_if = "Option::is_none")]
        state: Option<DeliveryState>,
        #[serde(skip_serializing_if = "Option::is_none")]
        field: Option<String>,
    }
}

impl Failure {
    /// A failure that names no event or field.
    pub fn new(code: &str, error: String) -> Self {
        Self { error, code: code.to_owned(), id: None, state: None, field: None }
    }
}

impl From<&XpError> for Failure {
    fn from(error: &XpError) -> Self {
        Self {
            field: error.field().map(str::to_owned),
            ..Self::new(error.code().as_str(), error.cause())
        }
    }
}

impl From<XpError> for Error {
    fn from(error: XpError) -> Self {
        use ErrorCode::*;

        // One cause has one code, whichever operation meets it.
        if let Some(cause) = error.local_cause() {
            let code = match cause {
                LocalCause::Stopping => Code::STOPPING,
                LocalCause::DiskFull => Code::DISK_FULL,
                LocalCause::Storage => Code::STORAGE_FAILED,
                LocalCause::AgentNotFound => Code::AGENT_NOT_FOUND,
                LocalCause::ClockSkew => Code::CLOCK_SKEW,
                LocalCause::RecipientBlocked => Code::RECIPIENT_BLOCKED,
                LocalCause::PairLimit => Code::PAIR_LIMIT,
            };
            return Self::coded(code, error);
        }
        let status = match error.code() {
            AuthorizationInsufficient | AuthorizationExpired => 403,
            EntityNotFound => 404,
            EntityAlreadyExists | EntityLocked | TransactionConflict | ConstraintViolated
            | KeyRevoked => 409,
            DependencyFailed => 410,
            RateLimitExceeded | QuotaExceeded => 429,
            InternalError => 500,
            EndpointUnavailable => 503,
            Timeout => 504,
            _ => 400,
        };
        Self(Box::new(Forms { status, failure: Failure::from(&error), protocol: error }))
    }
}

/// Converts each type of error by a `match` that gives its [`Code`]. The words are the error's own.
macro_rules! classify {
    ($($type:ty { $($pattern:pat => $code:ident,)+ })*) => {$(
        impl From<$type> for Error {
            fn from(error: $type) -> Self {
                let code = match error { $($pattern => Code::$code,)+ };
                Self::new(code, error)
            }
        }
    )*};
}

classify! {
    Stopped { _ => STOPPING, }
    AnnounceError { _ => NO_USER, }
    InvalidInvitation { _ => INVITATION_INVALID, }
    StoreError {
        StoreError::Closed => STOPPING,
        StoreError::DiskFull { .. } => DISK_FULL,
        _ => STORAGE_FAILED,
    }
    UpdateError {
        UpdateError::Refused(EditError::NoSuchContact(_) | EditError::NoSuchMachine(_)) => ENTITY_NOT_FOUND,
        UpdateError::Refused(EditError::Revoked(_)) => KEY_REVOKED,
        UpdateError::Refused(EditError::LabelTaken { .. }) => LABEL_TAKEN,
        UpdateError::Refused(EditError::Full { .. } | EditError::TooManyMachines) => QUOTA_EXCEEDED,
        UpdateError::Refused(EditError::TooLong { .. }) => TOO_LARGE,
        UpdateError::Refused(_) => INVALID_REQUEST,
        _ => STORAGE_FAILED,
    }
    ResolveError {
        ResolveError::Ambiguous { .. } | ResolveError::InSeveralTeams { .. } => AMBIGUOUS_NAME,
        _ => UNKNOWN_NAME,
    }
    SubscribeError {
        SubscribeError::Stopped(_) => STOPPING,
        SubscribeError::TooMany => QUOTA_EXCEEDED,
        _ => INVALID_REQUEST,
    }
    PublishError {
        PublishError::Stopped(_) => STOPPING,
        PublishError::TooLarge { .. } => TOO_LARGE,
        PublishError::Congested => CONGESTED,
        _ => INVALID_REQUEST,
    }
    Unreachable {
        Unreachable::NotFound => AGENT_NOT_FOUND,
        Unreachable::Clock(_) => CLOCK_SKEW,
        Unreachable::Rejected => RECIPIENT_BLOCKED,
        Unreachable::NoRelay(_) => NO_RELAY,
        Unreachable::Refused => REFUSED,
        _ => NO_ANSWER,
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        XpError::from(refusal).into()
    }
}

impl From<InviteError> for Error {
    fn from(error: InviteError) -> Self {
        match error {
            InviteError::Contact(inner) => inner.into(),
            InviteError::Store(inner) => inner.into(),
            InviteError::Team(inner) => inner.into(),
            _ => Self::invalid(error),
        }
    }
}

impl From<JoinError> for Error {
    fn from(error: JoinError) -> Self {
        match error {
            JoinError::Unreachable(inner) => inner.into(),
            JoinError::Contact(inner) => inner.into(),
            JoinError::Team(inner) => inner.into(),
            JoinError::Used => Self::new(Code::INVITATION_USED, error),
            JoinError::Expired => Self::new(Code::INVITATION_EXPIRED, error),
            _ => Self::new(Code::INVITATION_INVALID, error),
        }
    }
}

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        match error {
            FileError::Store(inner) => inner.into(),
            FileError::Invalid(inner) => inner.into(),
            FileError::NotFound => Self::not_found(error),
            FileError::NotHere => Self::new(Code::FILE_NOT_HERE, error),
            FileError::Rejected(_) => Self::new(Code::RECIPIENT_BLOCKED, error),
            FileError::Disk(ref cause) if cause.kind() == std::io::ErrorKind::StorageFull => {
                Self::new(Code::DISK_FULL, error)
            }
            _ => Self::new(Code::STORAGE_FAILED, error),
        }
    }
}

impl From<SendError> for Error {
    fn from(error: SendError) -> Self {
        match error {
            SendError::Store(store) => store.into(),
            SendError::TooLarge(_) => Self::new(Code::TOO_LARGE, error),
            SendError::KeyReused => Self::new(Code::IDEMPOTENCY_CONFLICT, error),
            SendError::InvalidLifetime | SendError::InvalidKey => Self::invalid(error),
            _ => XpError::from(error).into(),
        }
    }
}

/// A service's error has the status and the code of the XProtocol error that it stands for.
macro_rules! from_service_errors {
    ($($error:ty),* $(,)?) => {$(
        impl From<$error> for Error {
            fn from(error: $error) -> Self {
                XpError::from(error).into()
            }
        }
    )*};
}

from_service_errors! {
    kith_services::HostingError,
    kith_services::ServiceError,
    kith_services::coordinator::TransactionError,
    kith_services::delegation::DelegationError,
    kith_services::group::GroupError,
    kith_services::introduction::IntroductionError,
    kith_services::lock::LockError,
    kith_services::negotiation::NegotiationError,
    kith_services::privacy::PrivacyError,
    kith_services::recovery::KeeperError,
    kith_services::recovery::PlanError,
    kith_services::recovery::SuccessorError,
    kith_services::sharing::ShareError,
    kith_services::social::FollowError,
}
