//! The events of a negotiation, as `docs/protocol/coordination.md` gives them.

use std::collections::BTreeMap;

use kith_node::{AgentId, Contract, CorrelationId, Statement, Timestamp};
use serde::{Deserialize, Serialize};

use super::{Proposal, ProposalId, Reply, State, Terms};
use crate::notice::Notice;

#[derive(Serialize, Deserialize)]
pub(super) struct Round {
    pub(super) nonce: CorrelationId,
    pub(super) participants: Vec<AgentId>,
    pub(super) round: u32,
    pub(super) last_round: u32,
    pub(super) deadline: Timestamp,
    #[serde(flatten)]
    pub(super) proposal: Proposal,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Response {
    pub(super) original_proposal_id: ProposalId,
    pub(super) round: u32,
    #[serde(flatten)]
    pub(super) reply: Reply,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Consensus {
    pub(super) proposal_id: ProposalId,
    pub(super) round: u32,
    pub(super) participants: Vec<AgentId>,
    pub(super) responses: BTreeMap<AgentId, Reply>,
    /// `signing`, or else how the round ended.
    pub(super) outcome: State,
    pub(super) resolution: Option<Terms>,
    pub(super) resolution_rationale: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Signature {
    pub(super) proposal_id: ProposalId,
    pub(super) signature: Statement,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Concluded {
    pub(super) proposal_id: ProposalId,
    pub(super) signatures: Vec<Statement>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Modify {
    pub(super) proposal_id: ProposalId,
    pub(super) modifications: Proposal,
    #[serde(default)]
    pub(super) reason: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Cancel {
    pub(super) proposal_id: ProposalId,
    pub(super) cancellation: Statement,
}

macro_rules! notices {
    ($($name:ident = $kind:literal, $description:literal, $fields:expr;)*) => {
        $(impl Notice for $name {
            const KIND: &str = $kind;
        })*

        pub(super) fn contracts() -> Vec<Contract> {
            vec![$($name::contract($description, &$fields)),*]
        }
    };
}

const ID: (&str, &str) = ("proposal_id", "string");
const ROUND: (&str, &str) = ("round", "integer");

notices! {
    Round = "xp.agent.proposal", "Proposes terms or a plan, to negotiate and agree on",
        [("nonce", "string"), ("participants", "array"), ROUND, ("last_round", "integer"), ("deadline", "string")];
    Response = "xp.agent.proposal.response", "Accepts, rejects or counters a proposal",
        [("original_proposal_id", "string"), ROUND, ("status", "string")];
    Consensus = "xp.agent.consensus", "Says what a round came to",
        [ID, ROUND, ("responses", "object"), ("outcome", "string")];
    Signature = "xp.agent.commitment.sign", "Signs what a round came to", [ID, ("signature", "object")];
    Concluded = "xp.agent.commitment", "Gives an agreement with every signature", [ID, ("signatures", "array")];
    Modify = "xp.agent.commitment.modify", "Asks to change a commitment", [ID, ("modifications", "object")];
    Cancel = "xp.agent.commitment.cancel", "Withdraws from a proposal or a commitment",
        [ID, ("cancellation", "object")];
}
