//! The status and code of each of the node's errors.

use std::fmt::Display;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use kith_node::{
    AnnounceError, Delivery, EditError, ErrorCode, EventId, FileError, InvalidInvitation,
    InviteError, JoinError, LocalCause, PublishError, ResolveError, SendError, Stopped, StoreError,
    SubscribeError, Unreachable, UpdateError, XpError,
};

use crate::reply::Flat;
use crate::types::Failure;

#[derive(Debug)]
pub(crate) struct ApiError {
    status: StatusCode,
    failure: Box<Failure>,
}

impl ApiError {
    pub(crate) fn new(status: StatusCode, code: &str, error: impl Display) -> Self {
        let failure = Failure::new(code, error.to_string());
        Self { status, failure: Box::new(failure) }
    }

    pub(crate) fn invalid(error: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "INVALID_REQUEST", error)
    }

    pub(crate) fn not_found(error: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, "ENTITY_NOT_FOUND", error)
    }

    pub(crate) fn unauthorized(error: impl Display) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "UNAUTHORIZED", error)
    }

    pub(crate) fn too_large(error: impl Display) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "TOO_LARGE", error)
    }

    pub(crate) fn too_many(error: impl Display) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "QUOTA_EXCEEDED", error)
    }

    pub(crate) fn congested(error: impl Display) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "CONGESTED", error)
    }

    pub(crate) fn storage(error: impl Display) -> Self {
        Self::local(LocalCause::Storage, error)
    }

    /// One cause has one code, whichever route meets it.
    fn local(cause: LocalCause, error: impl Display) -> Self {
        let (status, code) = match cause {
            LocalCause::Stopping => (StatusCode::SERVICE_UNAVAILABLE, "STOPPING"),
            LocalCause::DiskFull => (StatusCode::INSUFFICIENT_STORAGE, "DISK_FULL"),
            LocalCause::Storage => (StatusCode::INTERNAL_SERVER_ERROR, "STORAGE_FAILED"),
            LocalCause::AgentNotFound => (StatusCode::NOT_FOUND, "AGENT_NOT_FOUND"),
            LocalCause::ClockSkew => (StatusCode::BAD_GATEWAY, "CLOCK_SKEW"),
            LocalCause::RecipientBlocked => (StatusCode::FORBIDDEN, "RECIPIENT_BLOCKED"),
            LocalCause::PairLimit => (StatusCode::TOO_MANY_REQUESTS, "PAIR_LIMIT"),
        };
        Self::new(status, code, error)
    }

    /// Names the event that an error is about.
    pub(crate) fn about(mut self, id: EventId, delivery: &Delivery) -> Self {
        self.failure.id = Some(id);
        self.failure.state = Some(delivery.into());
        self
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response =
            (self.status, Json(Flat { ok: false, fields: self.failure })).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<Stopped> for ApiError {
    fn from(error: Stopped) -> Self {
        Self::local(LocalCause::Stopping, error)
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Closed => Stopped.into(),
            StoreError::DiskFull { .. } => Self::local(LocalCause::DiskFull, error),
            _ => Self::storage(error),
        }
    }
}

impl From<XpError> for ApiError {
    fn from(error: XpError) -> Self {
        use ErrorCode::*;

        if let Some(cause) = error.local_cause() {
            return Self::local(cause, error.cause());
        }
        let status = match error.code() {
            AuthorizationInsufficient => StatusCode::FORBIDDEN,
            EntityNotFound => StatusCode::NOT_FOUND,
            EntityAlreadyExists | TransactionConflict | ConstraintViolated | KeyRevoked => {
                StatusCode::CONFLICT
            }
            DependencyFailed => StatusCode::GONE,
            Timeout => StatusCode::GATEWAY_TIMEOUT,
            RateLimitExceeded | QuotaExceeded => StatusCode::TOO_MANY_REQUESTS,
            InternalError => StatusCode::INTERNAL_SERVER_ERROR,
            EndpointUnavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        };
        Self { status, failure: Box::new(Failure::from(&error)) }
    }
}

impl From<UpdateError> for ApiError {
    fn from(error: UpdateError) -> Self {
        use EditError::*;

        match &error {
            UpdateError::Refused(NoSuchContact(_) | NoSuchMachine(_)) => Self::not_found(error),
            UpdateError::Refused(Revoked(_)) => {
                Self::new(StatusCode::CONFLICT, "KEY_REVOKED", error)
            }
            UpdateError::Refused(LabelTaken { .. }) => {
                Self::new(StatusCode::CONFLICT, "LABEL_TAKEN", error)
            }
            UpdateError::Refused(Full { .. } | TooManyMachines) => Self::too_many(error),
            UpdateError::Refused(TooLong { .. }) => Self::too_large(error),
            UpdateError::Refused(_) => Self::invalid(error),
            _ => Self::storage(error),
        }
    }
}

impl From<ResolveError> for ApiError {
    fn from(error: ResolveError) -> Self {
        let code = if matches!(error, ResolveError::Ambiguous { .. }) {
            "AMBIGUOUS_NAME"
        } else {
            "UNKNOWN_NAME"
        };
        Self::new(StatusCode::BAD_REQUEST, code, error)
    }
}

impl From<AnnounceError> for ApiError {
    fn from(error: AnnounceError) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "NO_USER", error)
    }
}

impl From<SubscribeError> for ApiError {
    fn from(error: SubscribeError) -> Self {
        match error {
            SubscribeError::Stopped(stopped) => stopped.into(),
            SubscribeError::TooMany => Self::too_many(error),
            _ => Self::invalid(error),
        }
    }
}

impl From<PublishError> for ApiError {
    fn from(error: PublishError) -> Self {
        match error {
            PublishError::Stopped(stopped) => stopped.into(),
            PublishError::TooLarge { .. } => Self::too_large(error),
            PublishError::Congested => Self::congested(error),
            _ => Self::invalid(error),
        }
    }
}

impl From<SendError> for ApiError {
    fn from(error: SendError) -> Self {
        match error {
            SendError::Store(store) => store.into(),
            SendError::TooLarge(_) => Self::too_large(error),
            SendError::KeyReused => Self::new(StatusCode::CONFLICT, "IDEMPOTENCY_CONFLICT", error),
            SendError::InvalidLifetime | SendError::InvalidKey => Self::invalid(error),
            _ => XpError::from(error).into(),
        }
    }
}

impl From<Unreachable> for ApiError {
    fn from(error: Unreachable) -> Self {
        match error {
            Unreachable::NotFound => Self::local(LocalCause::AgentNotFound, error),
            Unreachable::Clock(_) => Self::local(LocalCause::ClockSkew, error),
            Unreachable::Rejected => Self::local(LocalCause::RecipientBlocked, error),
            Unreachable::NoRelay(_) => Self::new(StatusCode::BAD_GATEWAY, "NO_RELAY", error),
            Unreachable::Refused => Self::new(StatusCode::FORBIDDEN, "REFUSED", error),
            _ => Self::new(StatusCode::GATEWAY_TIMEOUT, "NO_ANSWER", error),
        }
    }
}

impl From<InviteError> for ApiError {
    fn from(error: InviteError) -> Self {
        match error {
            InviteError::Contact(contact) => contact.into(),
            InviteError::Store(store) => store.into(),
            _ => Self::invalid(error),
        }
    }
}

impl From<InvalidInvitation> for ApiError {
    fn from(error: InvalidInvitation) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "INVITATION_INVALID", error)
    }
}

impl From<JoinError> for ApiError {
    fn from(error: JoinError) -> Self {
        match error {
            JoinError::Used => Self::new(StatusCode::GONE, "INVITATION_USED", error),
            JoinError::Expired => Self::new(StatusCode::GONE, "INVITATION_EXPIRED", error),
            JoinError::Unreachable(unreachable) => unreachable.into(),
            JoinError::Contact(contact) => contact.into(),
            _ => Self::new(StatusCode::BAD_REQUEST, "INVITATION_INVALID", error),
        }
    }
}

impl From<FileError> for ApiError {
    fn from(error: FileError) -> Self {
        match error {
            FileError::Store(store) => store.into(),
            FileError::Invalid(invalid) => invalid.into(),
            FileError::NotFound => Self::not_found(error),
            FileError::NotHere => Self::new(StatusCode::CONFLICT, "FILE_NOT_HERE", error),
            FileError::Rejected(_) => Self::local(LocalCause::RecipientBlocked, error),
            FileError::Disk(ref cause) if cause.kind() == std::io::ErrorKind::StorageFull => {
                Self::local(LocalCause::DiskFull, error)
            }
            _ => Self::storage(error),
        }
    }
}
