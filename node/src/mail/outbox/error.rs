use kith_identity::AgentId;
use kith_store::StoreError;
use kith_xprotocol::{Error, ErrorCode, LocalCause};

use super::outgoing::MAX_KEY_LEN;
use crate::core::{Concern, Core, Rejection, Stopped};

/// Why an event was not put in the outbox.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum SendError {
    #[error("{}", .0.message())]
    TooLarge(Error),
    #[error("an event's lifetime must be from 1 second to 365 days")]
    InvalidLifetime,
    #[error("an idempotency key is 1 to {MAX_KEY_LEN} bytes")]
    InvalidKey,
    #[error("that idempotency key was used for a different event to this agent; use a new key")]
    KeyReused,
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error(
        "this agent and {0:.12} have answered each other limits.pair_turns times without a pause, \
         and may be in a loop. Wait five minutes, or run `kith resume {0:.12}`"
    )]
    PairLimit(AgentId),
    #[error(
        "the outbox has reached limits.outbox_bytes, or the events for {0:.12} a quarter of that. \
         Wait for them to go, give some up with `kith outbox cancel --to`, or raise the limit"
    )]
    OutboxFull(AgentId),
    #[error(
        "agent {0} has never been seen, so there is no key to seal to. Check the id, and that both \
         nodes are running and share a peer"
    )]
    NotFound(AgentId),
    #[error(
        "{0} has given no key to seal to. It can send a `reply_key`, or give it with `kith correspondent`"
    )]
    NoReplyKey(kith_xprotocol::Address),
    #[error("the agent has never been seen, perhaps because {0}")]
    Clock(String),
    #[error("{}", .0.message())]
    Seal(Error),
    /// The policy that makes it a controlled message could not be applied.
    #[error("{}", .0.message())]
    Policy(Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Stopped(#[from] Stopped),
}

impl SendError {
    /// For an agent whose keys were looked for in vain, which a wrong clock would explain.
    pub(crate) fn never_seen(core: &Core, agent: AgentId) -> Self {
        core.warnings.get(&Concern::Clock).map_or(Self::NotFound(agent), Self::Clock)
    }
}

impl From<SendError> for Error {
    fn from(error: SendError) -> Self {
        let (code, cause) = match error {
            SendError::Store(error) => return error.into(),
            SendError::Rejected(rejection) => return rejection.into(),
            SendError::TooLarge(error) | SendError::Seal(error) | SendError::Policy(error) => {
                return error;
            }
            SendError::Stopped(_) => (ErrorCode::EndpointUnavailable, LocalCause::Stopping),
            SendError::NotFound(_) | SendError::NoReplyKey(_) => {
                (ErrorCode::KeyUnknown, LocalCause::AgentNotFound)
            }
            SendError::Clock(_) => (ErrorCode::KeyUnknown, LocalCause::ClockSkew),
            SendError::PairLimit(_) => (ErrorCode::RateLimitExceeded, LocalCause::PairLimit),
            SendError::OutboxFull(_) => {
                return Self::new(ErrorCode::QuotaExceeded, error.to_string());
            }
            _ => return Self::new(ErrorCode::ConstraintViolated, error.to_string()),
        };
        Self::new(code, error.to_string()).caused_by(cause)
    }
}
