//! Why a team does not allow something.

use kith_xprotocol::{Error, ErrorCode};

use crate::board::MIN_ID_DIGITS;
use crate::name::MAX_NAME_LEN;
use crate::paths::MAX_PATTERN_LEN;
use crate::roster::MAX_MEMBERS;
use crate::{Name, PathPattern, TaskId, TaskState};

/// Why a team does not allow something. As an [`Error`], it can be told to another member.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Refusal {
    #[error(
        "{0:?} is not a name. Use 1 to {MAX_NAME_LEN} letters (a to z), digits, - and _, and begin \
         with a letter or a digit"
    )]
    InvalidName(String),
    #[error("a role is admin, member or reader")]
    InvalidRole,
    #[error("a task's id is 12 hex digits. Give at least the first {MIN_ID_DIGITS}")]
    InvalidTaskId,
    #[error(
        "a path must be relative to the project's root, with no `..`, and at most \
         {MAX_PATTERN_LEN} bytes long"
    )]
    InvalidPattern,
    #[error("a lease lasts from 1 second to 7 days")]
    InvalidLease,
    #[error("`{field}` must be from {least} to {most} bytes long")]
    InvalidLength { field: &'static str, least: usize, most: usize },
    #[error("`{field}` can have at most {most} items")]
    TooMany { field: &'static str, most: usize },
    #[error("that is not an entry that its author may write to this team")]
    InvalidEntry,
    #[error("the roster is forged: it does not lead from the team's owner to this agent")]
    ForgedRoster,

    #[error("only an admin of the team can do that; `kith team members` shows who they are")]
    NotAdmin,
    #[error("only the team's owner can appoint, demote or remove an admin")]
    NotOwner,
    #[error("this agent is a reader in the team, and cannot write. Ask an admin for another role")]
    ReadOnly,
    #[error("a team's owner stays in it, as an admin. To end the team, remove the others")]
    OwnerStays,
    #[error("a reader cannot be the keeper. Make it a member first")]
    ReaderAsKeeper,
    #[error("the team has no member {0:?}; `kith team members` lists them")]
    NoSuchMember(String),
    #[error("that agent is a member already")]
    AlreadyMember,
    #[error("the name {0} is taken in the team. Choose another")]
    NameTaken(Name),
    #[error("a team has at most {MAX_MEMBERS} members. Remove one first")]
    TeamFull,
    #[error("the team's roster has had all the changes that it can. Make a new team")]
    TooManyChanges,

    #[error("the link is spent: it has had all its uses. Ask for a new one")]
    LinkSpent,
    #[error("the link has expired. Ask for a new one")]
    LinkExpired,
    #[error("the link ended when an agent that had it was removed. Ask for a new one")]
    LinkEnded,

    #[error("the task is {0} already")]
    TaskOver(TaskState),
    #[error("{0} holds the task. Claim another")]
    HeldBy(Name),
    #[error("this agent does not hold the task. Claim it first")]
    NotHolder,
    #[error("the lease on the task has lapsed. Claim the task again")]
    LeaseLapsed,
    #[error("the task cannot be claimed until task {0} is completed")]
    Waiting(TaskId),
    #[error("the task's holder has asked no question")]
    NoQuestion,
    #[error("only the task's author, its holder or an admin can cancel it")]
    CannotCancel,
    #[error("{holder} has reserved {pattern}. Wait for that lease to end, or ask for its release")]
    Reserved { holder: Name, pattern: PathPattern },
}

impl Refusal {
    fn code(&self) -> ErrorCode {
        match self {
            Self::InvalidName(_)
            | Self::InvalidTaskId
            | Self::InvalidPattern
            | Self::InvalidEntry => ErrorCode::FieldInvalidType,
            Self::InvalidRole => ErrorCode::FieldInvalidEnum,
            Self::InvalidLease | Self::InvalidLength { .. } | Self::TooMany { .. } => {
                ErrorCode::FieldOutOfRange
            }
            Self::ForgedRoster => ErrorCode::SignatureInvalid,
            Self::NotAdmin | Self::NotOwner | Self::ReadOnly | Self::CannotCancel => {
                ErrorCode::AuthorizationInsufficient
            }
            Self::LeaseLapsed | Self::LinkSpent | Self::LinkExpired | Self::LinkEnded => {
                ErrorCode::AuthorizationExpired
            }
            Self::NoSuchMember(_) => ErrorCode::EntityNotFound,
            Self::AlreadyMember | Self::NameTaken(_) => ErrorCode::EntityAlreadyExists,
            Self::HeldBy(_) | Self::Reserved { .. } => ErrorCode::EntityLocked,
            Self::OwnerStays
            | Self::ReaderAsKeeper
            | Self::TeamFull
            | Self::TooManyChanges
            | Self::TaskOver(_)
            | Self::NotHolder
            | Self::Waiting(_)
            | Self::NoQuestion => ErrorCode::ConstraintViolated,
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.code(), refusal.to_string())
    }
}
