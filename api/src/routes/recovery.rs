use kith_node::AgentId;
use kith_services::recovery::{Arrangement, Attempt, Heir, Kept, Setup, Succession};

use super::{Patience, State, recipient, recipients};
use crate::extract::{Body, Path, Query};
use crate::reply::{ApiResult, Reply};
use crate::types::{
    Addressed, BeginRecovery, ConfirmPlan, Empty, NewKey, PlanRecovery, Recovery, ReviewContacts,
};

pub(super) async fn all(api: State) -> ApiResult<Recovery> {
    let recovery = &api.services.recovery;
    Ok(Reply(Recovery {
        own: recovery.owner.get().await?,
        kept: recovery.keeper.all().await?,
        successions: recovery.keeper.successions().await?,
        attempts: recovery.successor.all().await?,
    }))
}

pub(super) async fn plan(api: State, Body(request): Body<PlanRecovery>) -> ApiResult<Arrangement> {
    let node = &api.node;
    let mut setup = Setup::default();
    setup.passphrase = request.passphrase.map(|it| it.0);
    setup.current_passphrase = request.current_passphrase.map(|it| it.0);
    setup.guardians = recipients(node, &request.guardians)?.into_iter().collect();
    setup.threshold = request.threshold;
    setup.organization = request.organization.map(|name| recipient(node, &name)).transpose()?;
    setup.heir = request
        .heir
        .map(|it| recipient(node, &it.agent).map(|agent_id| Heir::new(agent_id, it.silence)))
        .transpose()?;
    Ok(Reply(api.services.recovery.owner.set_up(setup).await?))
}

pub(super) async fn begin(api: State, Body(request): Body<BeginRecovery>) -> ApiResult<Attempt> {
    let successor = &api.services.recovery.successor;
    let from = recipient(&api.node, &request.from)?;
    Ok(Reply(match request.passphrase {
        Some(passphrase) => successor.with_passphrase(request.old_key, passphrase.0, from).await?,
        None => successor.begin(request.old_key, from).await?,
    }))
}

pub(super) async fn attempt(
    api: State,
    Path(old): Path<AgentId>,
    query: Query<Patience>,
) -> ApiResult<Attempt> {
    Ok(Reply(api.services.recovery.successor.get(old, query.patience()?).await?))
}

pub(super) async fn abandon(api: State, Path(old): Path<AgentId>) -> ApiResult<Empty> {
    api.services.recovery.successor.abandon(old).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn announce(
    api: State,
    Path(old): Path<AgentId>,
    Body(request): Body<Addressed>,
) -> ApiResult<Empty> {
    api.services.recovery.successor.announce(old, recipient(&api.node, &request.to)?).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn review(
    api: State,
    Path(old): Path<AgentId>,
    Body(request): Body<ReviewContacts>,
) -> ApiResult<Attempt> {
    let accepted = request.accept.into_iter().collect();
    Ok(Reply(api.services.recovery.successor.review(old, &accepted).await?))
}

pub(super) async fn confirm(
    api: State,
    Path(agent): Path<AgentId>,
    Body(request): Body<ConfirmPlan>,
) -> ApiResult<Kept> {
    Ok(Reply(api.services.recovery.keeper.confirm(agent, request.recovery_key).await?))
}

pub(super) async fn release(
    api: State,
    Path(old): Path<AgentId>,
    Body(request): Body<NewKey>,
) -> ApiResult<Empty> {
    api.services.recovery.keeper.release(old, request.new_key).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn issue(
    api: State,
    Path(old): Path<AgentId>,
    Body(request): Body<NewKey>,
) -> ApiResult<Empty> {
    api.services.recovery.keeper.issue(old, request.new_key).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn accept(
    api: State,
    Path(old): Path<AgentId>,
    Body(request): Body<NewKey>,
) -> ApiResult<Succession> {
    Ok(Reply(api.services.recovery.keeper.accept(old, request.new_key).await?))
}

pub(super) async fn forget(api: State, Path(agent): Path<AgentId>) -> ApiResult<Empty> {
    api.services.recovery.keeper.forget(agent).await?;
    Ok(Reply(Empty {}))
}
