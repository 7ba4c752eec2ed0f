use std::time::Duration;

use kith_node::AgentId;
use kith_services::coordinator::{Action, PlanId, Step, Transaction};
use kith_services::delegation::{Delegation, DelegationId};
use kith_services::introduction::ContactRequest;
use kith_services::negotiation::{Bounds, Negotiation, Proposal, ProposalId};

use super::{Patience, State, recipient, recipients};
use crate::error::ApiError;
use crate::extract::{Body, Path, Query};
use crate::guard::Bearer;
use crate::reply::{ApiResult, Reply};
use crate::types::{
    Begin, Cancel, ContactRequests, Delegate, Delegations, Empty, Introduce, Modify, OneCommitment,
    Outcome, PlannedStep, Proposals, Propose, RequestContact, Respond, Transactions,
};

const DEFAULT_TASK_SECS: u64 = 3600;
const DEFAULT_STEP_SECS: u64 = 30;

pub(super) async fn requests(api: State) -> ApiResult<ContactRequests> {
    Ok(Reply(ContactRequests { requests: api.services.introductions.all().await? }))
}

pub(super) async fn request(
    api: State,
    Path(id): Path<AgentId>,
    query: Query<Patience>,
) -> ApiResult<ContactRequest> {
    Ok(Reply(api.services.introductions.get(id, query.patience()?).await?))
}

pub(super) async fn request_contact(
    api: State,
    Body(request): Body<RequestContact>,
) -> ApiResult<ContactRequest> {
    let agent = recipient(&api.node, &request.to)?;
    Ok(Reply(api.services.introductions.request(agent, request.greeting, request.label).await?))
}

pub(super) async fn decline(api: State, Path(id): Path<AgentId>) -> ApiResult<ContactRequest> {
    Ok(Reply(api.services.introductions.decline(id).await?))
}

pub(super) async fn introduce(api: State, Body(request): Body<Introduce>) -> ApiResult<Empty> {
    let [one, other] = request.agents.map(|name| recipient(&api.node, &name));
    let names = request.names.unwrap_or_default();
    let names = names.each_ref().map(String::as_str);
    api.services.introductions.introduce_as([one?, other?], names, &request.introduction).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn proposals(api: State) -> ApiResult<Proposals> {
    Ok(Reply(Proposals { proposals: api.services.negotiations.all().await? }))
}

pub(super) async fn proposal(
    api: State,
    Path(id): Path<ProposalId>,
    query: Query<Patience>,
) -> ApiResult<Negotiation> {
    Ok(Reply(api.services.negotiations.get(id, query.patience()?).await?))
}

pub(super) async fn propose(api: State, Body(request): Body<Propose>) -> ApiResult<Negotiation> {
    let to = recipients(&api.node, &request.to)?;
    let mut bounds = Bounds::default();
    bounds.max_rounds = request.max_rounds.unwrap_or(bounds.max_rounds);
    bounds.round_time = request.expires_in.map_or(bounds.round_time, Duration::from_secs);
    Ok(Reply(
        api.services
            .negotiations
            .propose(&to, Proposal::new(request.terms, request.options), bounds)
            .await?,
    ))
}

pub(super) async fn respond(
    api: State,
    Path(id): Path<ProposalId>,
    Body(request): Body<Respond>,
) -> ApiResult<Negotiation> {
    Ok(Reply(api.services.negotiations.respond(id, request.round, request.reply).await?))
}

pub(super) async fn modify(
    api: State,
    Path(id): Path<ProposalId>,
    Body(request): Body<Modify>,
) -> ApiResult<Negotiation> {
    Ok(Reply(api.services.negotiations.modify(id, request.modifications, request.reason).await?))
}

pub(super) async fn cancel(
    api: State,
    Path(id): Path<ProposalId>,
    Body(request): Body<Cancel>,
) -> ApiResult<Negotiation> {
    Ok(Reply(api.services.negotiations.cancel(id, request.reason, request.impact).await?))
}

pub(super) async fn commitment(api: State, Path(id): Path<ProposalId>) -> ApiResult<OneCommitment> {
    Ok(Reply(OneCommitment { commitment: api.services.negotiations.commitment(id).await? }))
}

pub(super) async fn forget_proposal(api: State, Path(id): Path<ProposalId>) -> ApiResult<Empty> {
    api.services.negotiations.forget(id).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn delegations(api: State) -> ApiResult<Delegations> {
    Ok(Reply(Delegations { delegations: api.services.delegations.all().await? }))
}

pub(super) async fn delegation(
    api: State,
    Path(id): Path<DelegationId>,
    query: Query<Patience>,
) -> ApiResult<Delegation> {
    Ok(Reply(api.services.delegations.get(id, query.patience()?).await?))
}

pub(super) async fn delegate(api: State, Body(request): Body<Delegate>) -> ApiResult<Delegation> {
    let to = recipient(&api.node, &request.to)?;
    let timeout = Duration::from_secs(request.timeout_secs.unwrap_or(DEFAULT_TASK_SECS));
    Ok(Reply(
        api.services.delegations.delegate(to, request.task, request.parameters, timeout).await?,
    ))
}

pub(super) async fn finish(
    api: State,
    Path(id): Path<DelegationId>,
    Body(outcome): Body<Outcome>,
) -> ApiResult<Delegation> {
    Ok(Reply(api.services.delegations.finish(id, outcome.into_result()?).await?))
}

pub(super) async fn forget_delegation(
    api: State,
    Path(id): Path<DelegationId>,
) -> ApiResult<Empty> {
    api.services.delegations.forget(id).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn transactions(api: State) -> ApiResult<Transactions> {
    Ok(Reply(Transactions { transactions: api.services.transactions.all().await? }))
}

pub(super) async fn transaction(
    api: State,
    Path(id): Path<PlanId>,
    query: Query<Patience>,
) -> ApiResult<Transaction> {
    Ok(Reply(api.services.transactions.get(id, query.patience()?).await?))
}

pub(super) async fn begin(
    api: State,
    bearer: Bearer,
    Body(request): Body<Begin>,
) -> ApiResult<Transaction> {
    let step = |PlannedStep { to, kind, payload, compensation }| {
        let to = recipient(&api.node, &to)?;
        bearer.may_send(&api.node, to, &kind)?;
        compensation.iter().try_for_each(|undo| bearer.may_send(&api.node, to, &undo.kind))?;
        Ok(Step::new(to, Action::new(kind, payload), compensation))
    };
    let steps = request.steps.into_iter().map(step).collect::<Result<_, ApiError>>()?;
    let timeout = Duration::from_secs(request.timeout_secs.unwrap_or(DEFAULT_STEP_SECS));
    Ok(Reply(api.services.transactions.begin(request.mode, steps, timeout).await?))
}

pub(super) async fn forget_transaction(api: State, Path(id): Path<PlanId>) -> ApiResult<Empty> {
    api.services.transactions.forget(id).await?;
    Ok(Reply(Empty {}))
}
