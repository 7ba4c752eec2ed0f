use kith_node::{AgentId, ErrorCode, UpdateError, XpError};

use super::lists::MAX_SEALED_BYTES;
use super::owner::{MAX_GUARDIANS, MIN_PASSPHRASE_LEN};
use crate::error::service_error;

service_error! {
    /// Why this agent's plan could not be made or replaced.
    pub enum PlanError {
        #[error("give a passphrase, guardians, an organisation or an heir")]
        Empty => FieldRequired,
        #[error("name 2 to {MAX_GUARDIANS}, or none")]
        GuardianCount => FieldOutOfRange at "guardians",
        #[error("it must be at least 2, and at most the number of guardians")]
        InvalidThreshold => FieldOutOfRange at "threshold",
        #[error("it must be at least {MIN_PASSPHRASE_LEN} characters")]
        ShortPassphrase => FieldOutOfRange at "passphrase",
        #[error("a passphrase needs a mailbox that is a contact; add one with `kith mailboxes add`")]
        NoMailbox => ConstraintViolated,
        #[error(
            "there is a plan, and only its passphrase can change it. Without one, recover to a new \
             key and plan afresh"
        )]
        PassphraseRequired => FieldRequired at "current_passphrase",
        #[error(
            "no mailbox has the present plan yet; try again once `kith recovery` shows that one has"
        )]
        NotDeposited => ConstraintViolated,
    }
}

service_error! {
    /// Why a contact's plan or its successor was refused.
    pub enum KeeperError {
        #[error(
            "the pinned plan has another recovery key, and may be a thief's; drop it with \
             `kith recovery forget`"
        )]
        WrongRecoveryKey => ConstraintViolated at "recovery_key",
        #[error(
            "this contact has pinned another recovery key; only its operator can drop that, with \
             `kith recovery forget`"
        )]
        RivalPlan => AuthorizationInsufficient,
        #[error("there are at most two copies, of {MAX_SEALED_BYTES} bytes each")]
        ListsTooLarge => FieldOutOfRange at "contacts",
        #[error("the passphrase is wrong, or this mailbox keeps nothing for that agent")]
        WrongPassphrase => AuthorizationInsufficient,
        #[error("this agent is not one of its guardians")]
        NotGuardian => ConstraintViolated,
        #[error("a share goes to a new key, and never to the one that it may replace")]
        ShareToOldKey => ConstraintViolated,
        #[error("a key cannot succeed itself")]
        SameKey => ConstraintViolated,
        #[error("the old key is not a contact here")]
        NotContact => ConstraintViolated,
        #[error("that key has a successor already")]
        AlreadySucceeded => ConstraintViolated,
        #[error(
            "that is not the key that asked. Check the id with its owner, in person or by voice. \
             If it is right, have the owner run `kith recovery announce` under that key, and try again"
        )]
        WrongSuccessor => ConstraintViolated,
        #[error("{key:.12} is blocked or revoked, so it names no successor")]
        AuthorityRejected { key: AgentId } => AuthorizationInsufficient,
        #[error("{owner:.12} has not been silent for {seconds} seconds")]
        NotSilent { owner: AgentId, seconds: u32 } => AuthorizationInsufficient,
    }
}

service_error! {
    /// Why this agent could not go on taking another key's place.
    pub enum SuccessorError {
        #[error(
            "that is this agent's own key; recover into a new home, such as with `kith --name new`"
        )]
        OwnKey => ConstraintViolated,
        #[error("the new agent is not recovering that key; it must run `kith recovery begin` first")]
        NotBegun => ConstraintViolated,
        #[error("that key has not been recovered yet")]
        NotRecovered => ConstraintViolated,
        #[error("the new agent has named another with `kith recovery begin --from`")]
        WrongSource => ConstraintViolated,
        #[error("it is of another plan than the one that is believed")]
        OtherPlan => ConstraintViolated,
        #[error("too many have come; give it again after {from:.12} has")]
        TooManyShares { from: AgentId } => ConstraintViolated,
        #[error("no change waits for one of those agents; `kith recovery` lists the changes")]
        NoSuchChange => EntityNotFound at "accept",
        #[error("{reason}")]
        ChangeRefused { reason: String } => ConstraintViolated,
    }
}

/// Logs why the contacts could not be written, which is not for another agent to read.
pub(super) fn unsaved(error: UpdateError) -> XpError {
    tracing::warn!("cannot change a contact: {error}");
    let words = "a contact could not be changed; the node's log says why";
    XpError::new(ErrorCode::InternalError, words)
}
