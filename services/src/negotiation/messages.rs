//! The events of a negotiation, as `docs/protocol/coordination.md` gives them.

use std::collections::BTreeMap;

use kith_node::{AgentId, CorrelationId, Statement, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Negotiations, Proposal, ProposalId, Reply, State, Terms};
use crate::protocol::{Object, protocol};

protocol! {
    impl Negotiations as "xp.proposals" {
        /// Proposes terms or a plan, to negotiate and agree on
        "xp.agent.proposal" => on_round(Round) { bounces: true }
        /// Accepts, rejects or counters a proposal
        "xp.agent.proposal.response" => on_response(Response) { bounces: true }
        /// Says what a round came to
        "xp.agent.consensus" => on_consensus(Consensus) { bounces: true }
        /// Signs what a round came to
        "xp.agent.commitment.sign" => on_signature(Signature) { bounces: true }
        /// Gives an agreement with every signature
        "xp.agent.commitment" => on_concluded(Concluded) { bounces: true }
        /// Asks to change a commitment
        "xp.agent.commitment.modify" => on_modify(Modify) { bounces: true }
        /// Withdraws from a proposal or a commitment
        "xp.agent.commitment.cancel" => on_cancel(Cancel) { bounces: true }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Round {
    pub(super) nonce: CorrelationId,
    pub(super) participants: Vec<AgentId>,
    pub(super) round: u32,
    pub(super) last_round: u32,
    pub(super) deadline: Timestamp,
    #[serde(flatten)]
    pub(super) proposal: Proposal,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Response {
    pub(super) original_proposal_id: ProposalId,
    pub(super) round: u32,
    #[serde(flatten)]
    pub(super) reply: Reply,
}

#[derive(Serialize, Deserialize, JsonSchema)]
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

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Signature {
    pub(super) proposal_id: ProposalId,
    #[schemars(with = "Object")]
    pub(super) signature: Statement,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Concluded {
    pub(super) proposal_id: ProposalId,
    pub(super) signatures: Vec<Statement>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Modify {
    pub(super) proposal_id: ProposalId,
    pub(super) modifications: Proposal,
    #[serde(default)]
    pub(super) reason: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Cancel {
    pub(super) proposal_id: ProposalId,
    #[schemars(with = "Object")]
    pub(super) cancellation: Statement,
}
