//! Negotiating, and the commitments that come of it.

use std::time::Duration;

use kith_services::negotiation::{
    Bounds, Commitment, Negotiation, Options, Proposal, ProposalId, Reply, Terms,
};

use super::wait;
use crate::{Context, Empty, Result};

operations! {
    "Proposals";

    /// List the proposals.
    GET "/xp/proposals" Messages;
    ListProposals -> Proposals =
        |_, cx| Proposals { proposals: cx.services.negotiations.all().await? };

    /// Put a proposal to some contacts.
    POST "/xp/proposals" Messages;
    Propose body {
        to: Vec<String>,
        /// A fixed value for each name.
        #[serde(default)] terms: Terms,
        /// For each name, the values to choose from, best first.
        #[serde(default)] options: Options,
        /// 5 by default, and at most 100.
        max_rounds: Option<u32>,
        /// How long each round may take, in seconds: a day by default.
        expires_in: Option<u64>,
    } -> Negotiation = propose;

    /// Show one proposal. With `wait_ms`, it waits until the proposal is over or needs this agent.
    GET "/xp/proposals/{id}" Messages;
    GetProposal(id: ProposalId) query { wait_ms: Option<u64> } -> Negotiation =
        |op, cx| cx.services.negotiations.get(op.id, wait(op.wait_ms)?).await?;

    /// Forget a proposal that is over.
    DELETE "/xp/proposals/{id}" Messages;
    ForgetProposal(id: ProposalId) -> Empty =
        |op, cx| cx.services.negotiations.forget(op.id).await?;

    /// Accept, counter or reject a proposal.
    POST "/xp/proposals/{id}/respond" Messages;
    Respond(id: ProposalId) body {
        /// The round that this answers. It is optional only in round 1, and for the initiator.
        round: Option<u32>,
        #[serde(flatten)] reply: Reply,
    } -> Negotiation = |op, cx| cx.services.negotiations.respond(op.id, op.round, op.reply).await?;

    /// Ask to change a commitment. The old one stands until every party has signed the new.
    POST "/xp/proposals/{id}/modify" Messages;
    ModifyProposal(id: ProposalId) body {
        modifications: Proposal,
        #[serde(default)] reason: String,
    } -> Negotiation =
        |op, cx| cx.services.negotiations.modify(op.id, op.modifications, op.reason).await?;

    /// Withdraw from a proposal or a commitment.
    POST "/xp/proposals/{id}/cancel" Messages;
    CancelProposal(id: ProposalId) body {
        #[serde(default)] reason: String,
        /// What the withdrawal means for the other parties.
        #[serde(default)] impact: String,
    } -> Negotiation = |op, cx| cx.services.negotiations.cancel(op.id, op.reason, op.impact).await?;

    /// Give a commitment's signatures.
    GET "/xp/proposals/{id}/commitment" Messages;
    GetCommitment(id: ProposalId) -> OneCommitment =
        |op, cx| OneCommitment { commitment: cx.services.negotiations.commitment(op.id).await? };
}

shapes! {
    /// The proposals to which this agent is a party.
    Proposals { proposals: Vec<Negotiation> }
    /// What the parties last signed.
    OneCommitment { commitment: Commitment }
}

async fn propose(op: Propose, cx: &Context) -> Result<Negotiation> {
    let to = cx.resolve_all(&op.to)?;
    let mut bounds = Bounds::default();
    bounds.max_rounds = op.max_rounds.unwrap_or(bounds.max_rounds);
    bounds.round_time = op.expires_in.map_or(bounds.round_time, Duration::from_secs);
    Ok(cx.services.negotiations.propose(&to, Proposal::new(op.terms, op.options), bounds).await?)
}
