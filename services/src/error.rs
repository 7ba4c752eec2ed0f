//! The failures that all services share, and the means to declare those of one.

use kith_node::{AgentId, ErrorCode, Rejection, SendError, StoreError, XpError};

use crate::check::MAX_BYTES;
use crate::table::MAX_ORIGINS;

/// What a service's operation gives. One that has failures of its own names their type.
pub type Result<T, E = ServiceError> = std::result::Result<T, E>;

/// A failure that any service can have. Each service's own error has a variant for these.
///
/// Every error of this crate converts into the [`XpError`] that another agent would be sent.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ServiceError {
    #[error("there is no such {noun} here")]
    NotFound { noun: &'static str },
    #[error("the {noun} is still under way")]
    UnderWay { noun: &'static str },
    #[error("the agent already holds {limit} such {noun}s, which is its limit")]
    QuotaExceeded { noun: &'static str, limit: usize },
    #[error("a {noun} takes events from at most {MAX_ORIGINS} machines")]
    TooManyMachines { noun: &'static str },
    #[error("it must be 1 to {limit} bytes")]
    InvalidLength { field: &'static str, limit: usize },
    #[error("it is from a second to a year")]
    InvalidDuration { field: &'static str },
    #[error("it is over {MAX_BYTES} bytes of JSON")]
    TooLarge,
    #[error("{0:.12} is this agent itself; name another")]
    OwnAgent(AgentId),
    #[error("{0:.12} is not a known or trusted contact; add it with `kith contacts add`")]
    NotContact(AgentId),
    #[error(
        "{0:.12} is blocked or revoked here; `kith contacts trust {0:.12} known` lifts a block"
    )]
    Blocked(AgentId),
    #[error("only a contact itself may start this; ask to be made one")]
    SenderNotContact,
    #[error("{0:.12} would not take it; ask to be its contact with `kith contact-requests send`")]
    Unwelcome(AgentId),
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error(transparent)]
    Send(#[from] SendError),
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A payload or a signature is invalid, or the node or another agent refused a request.
    #[error("{}", .0.cause())]
    Protocol(#[from] XpError),
}

impl From<ServiceError> for XpError {
    fn from(error: ServiceError) -> Self {
        use ServiceError::*;

        let with_code = |code| Self::new(code, error.to_string());
        match error {
            NotFound { .. } => with_code(ErrorCode::EntityNotFound),
            UnderWay { .. } => with_code(ErrorCode::ConstraintViolated),
            QuotaExceeded { .. } | TooManyMachines { .. } => with_code(ErrorCode::QuotaExceeded),
            InvalidLength { field, .. } | InvalidDuration { field } => {
                with_code(ErrorCode::FieldOutOfRange).at(field)
            }
            TooLarge => with_code(ErrorCode::FieldOutOfRange),
            OwnAgent(_) | NotContact(_) | Blocked(_) | SenderNotContact | Unwelcome(_) => {
                with_code(ErrorCode::KeyUnknown)
            }
            Rejected(rejection) => rejection.into(),
            Send(error) => error.into(),
            Store(error) => error.into(),
            Protocol(error) => error,
        }
    }
}

/// Declares a service's error: each variant with its message, its XProtocol code, and the field at
/// fault if there is one. The enum also gets a variant `Service`, for a [`ServiceError`].
macro_rules! service_error {
    ($(#[$doc:meta])* $vis:vis enum $name:ident {$(
        $(#[$message:meta])*
        $variant:ident $({ $($field:ident: $type:ty),* })? => $code:ident $(at $path:expr)?,
    )*}) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
        #[non_exhaustive]
        #[allow(missing_docs, reason = "the messages say it")]
        $vis enum $name {
            $($(#[$message])* $variant $({ $($field: $type),* })?,)*
            #[error(transparent)]
            Service($crate::ServiceError),
        }

        impl<E> From<E> for $name where $crate::ServiceError: From<E> {
            fn from(error: E) -> Self {
                Self::Service(error.into())
            }
        }

        impl From<$name> for kith_node::XpError {
            #[allow(unused_variables, reason = "few paths need a variant's fields")]
            fn from(error: $name) -> Self {
                let message = error.to_string();
                match error {
                    $($name::$variant $({ $($field),* })? => {
                        Self::new(kith_node::ErrorCode::$code, message)$(.at($path))?
                    })*
                    $name::Service(error) => error.into(),
                }
            }
        }
    };
}
pub(crate) use service_error;
