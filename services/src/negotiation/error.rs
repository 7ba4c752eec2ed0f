use super::terms::MAX_CHOICES;
use super::{MAX_PARTIES, MAX_ROUNDS, State};
use crate::error::service_error;

service_error! {
    /// Why a step of a negotiation was refused.
    pub enum NegotiationError {
        #[error("a proposal is between 2 to {MAX_PARTIES} different agents, this one among them")]
        InvalidParties => FieldOutOfRange at "participants",
        #[error("it is from 1 to {MAX_ROUNDS}")]
        InvalidRounds => FieldOutOfRange at "max_rounds",
        #[error("give some terms or options")]
        Empty => FieldRequired at "terms",
        #[error("it is a term too; make it one or the other")]
        TermAndOption { name: String } => FieldOutOfRange at format!("options.{name}"),
        #[error("an option has from 1 to {MAX_CHOICES} choices")]
        ChoiceCount { name: String } => FieldOutOfRange at format!("options.{name}"),
        #[error("choose one or more of what the proposal offers, or counter")]
        NotOffered { name: String } => FieldInvalidEnum at format!("choices.{name}"),
        #[error("the counters differ on this; counter with terms of your own")]
        CountersDiffer { name: String } => ConstraintViolated at name,
        #[error("there is no counter to adopt; counter with other options, or reject")]
        NoCounter => ConstraintViolated,
        #[error("it is not this agent's turn: the proposal is {state}")]
        OutOfTurn { state: State } => ConstraintViolated,
        #[error(
            "the proposal has been revised; read round {round}, and name it in your answer \
             (`--round {round}`)"
        )]
        Revised { round: u32 } => TransactionConflict at "round",
        #[error("this is the last round, so there can be no counter")]
        LastRound => QuotaExceeded,
        #[error("only a commitment at rest can be modified, and this is {state}")]
        NotModifiable { state: State } => ConstraintViolated,
        #[error(
            "nothing has been signed by all yet; `kith proposals show ID --wait 60` waits for that"
        )]
        NotCommitted => ConstraintViolated,
        #[error("that is not this agent's part in the proposal")]
        WrongSender => AuthorizationInsufficient,
        #[error("this agent did not accept those terms, and will not sign them")]
        TermsNotAccepted => ConstraintViolated,
        #[error("it is not this party's signature on this round's terms")]
        WrongSignature => SignatureInvalid,
        #[error("it is another negotiation's commitment")]
        WrongCommitment => SignatureInvalid,
    }
}
