//! Controlled messages and licences.

use std::num::NonZeroU32;

use kith_node::{AgentId, EventId};
use kith_services::lock::{Item, Lock, LockId, Opened, Terms};

use super::conversations::Paging;
use super::{State, recipient};
use crate::extract::{Body, Path, Query};
use crate::guard::Bearer;
use crate::reply::{ApiResult, Reply};
use crate::types::{
    ContactPolicy, Counted, GrantLicense, LicensedItems, Locks, PutItem, Reason, Renew, Scope,
    SetPolicy,
};

const USUAL_LEASE_SECS: NonZeroU32 = NonZeroU32::new(7 * 24 * 3600).unwrap();

pub(super) async fn list(api: State) -> ApiResult<Locks> {
    let policies = api.services.locks.issued.policies().into_iter();
    let policies = policies
        .map(|(agent_id, default_policy)| ContactPolicy { agent_id, default_policy })
        .collect();
    Ok(Reply(Locks { locks: api.services.locks.all().await?, policies }))
}

pub(super) async fn one(api: State, Path(id): Path<LockId>) -> ApiResult<Lock> {
    Ok(Reply(api.services.locks.get(id).await?))
}

pub(super) async fn of_event(api: State, Path(event): Path<EventId>) -> ApiResult<Lock> {
    Ok(Reply(api.services.locks.of_event(event).await?))
}

pub(super) async fn open(api: State, Path(event): Path<EventId>) -> ApiResult<Opened> {
    Ok(Reply(api.services.locks.open(event).await?))
}

pub(super) async fn license(api: State, Body(request): Body<GrantLicense>) -> ApiResult<Lock> {
    let mut terms = Terms::default();
    terms.duration = request.duration;
    terms.grace = request.grace;
    terms.lease = request.lease.or(Some(USUAL_LEASE_SECS.into()));
    Ok(Reply(
        api.services
            .locks
            .issued
            .license(recipient(&api.node, &request.to)?, request.name, terms)
            .await?,
    ))
}

pub(super) async fn put(
    api: State,
    Path(id): Path<LockId>,
    Body(request): Body<PutItem>,
) -> ApiResult<Item> {
    Ok(Reply(api.services.locks.issued.put(id, request.name, &request.payload).await?))
}

pub(super) async fn items(
    api: State,
    Path(id): Path<LockId>,
    Query(paging): Query<Paging>,
) -> ApiResult<LicensedItems> {
    let (items, next_cursor) = api.services.locks.items(id, paging.cursor).await?;
    Ok(Reply(LicensedItems { items, next_cursor }))
}

pub(super) async fn cancel(
    api: State,
    Path(id): Path<LockId>,
    Body(request): Body<Reason>,
) -> ApiResult<Lock> {
    Ok(Reply(api.services.locks.issued.cancel(id, request.reason).await?))
}

pub(super) async fn revoke(
    api: State,
    bearer: Bearer,
    Path(id): Path<LockId>,
    Body(request): Body<Reason>,
) -> ApiResult<Lock> {
    if api.services.locks.get(id).await?.license.is_some() {
        bearer.require(Scope::Trust, "revoking a licence")?;
    }
    Ok(Reply(api.services.locks.issued.revoke(id, request.reason).await?))
}

pub(super) async fn renew(
    api: State,
    Path(id): Path<LockId>,
    Body(request): Body<Renew>,
) -> ApiResult<Lock> {
    Ok(Reply(api.services.locks.issued.renew(id, request.duration).await?))
}

pub(super) async fn refresh(api: State, Path(id): Path<LockId>) -> ApiResult<Lock> {
    Ok(Reply(api.services.locks.held.refresh(id).await?))
}

pub(super) async fn set_policy(
    api: State,
    Path(agent_id): Path<AgentId>,
    Body(SetPolicy { default_policy }): Body<SetPolicy>,
) -> ApiResult<ContactPolicy> {
    api.services.locks.issued.set_policy(agent_id, default_policy).await?;
    Ok(Reply(ContactPolicy { agent_id, default_policy }))
}

pub(super) async fn retract(
    api: State,
    Path(agent): Path<AgentId>,
    Body(request): Body<Reason>,
) -> ApiResult<Counted> {
    Ok(Reply(Counted {
        count: api.services.locks.issued.retract_all(agent, &request.reason).await?,
    }))
}

pub(super) async fn reinstate(api: State, Path(agent): Path<AgentId>) -> ApiResult<Counted> {
    Ok(Reply(Counted { count: api.services.locks.issued.reinstate_all(agent).await? }))
}
