//! What waits for delivery, and what has failed.

use kith_node::{AgentId, Delivery, ErrorCode, EventId, Failure, Node, Progress};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{State, label};
use crate::error::ApiError;
use crate::extract::{Path, Query};
use crate::guard::Bearer;
use crate::reply::{Accepted, ApiResult, Reply};
use crate::types::{
    Backlog, Cancelled, DeliveryState, Dismissed, FailedEvent, OutboxEntry, Queue, Scope, Sent,
};

const MOST_LISTED: usize = 100;

pub(super) async fn list(api: State) -> ApiResult<Backlog> {
    let node = &api.node;
    let queue = |(to, events)| Queue {
        to,
        label: label(node, to),
        events,
        reason: node.outbox().obstacle(to),
    };
    let failures = node.outbox().failures(MOST_LISTED).await?;
    let mut latest = Vec::new();
    for failure in failures.latest {
        let group = api.services.groups.name_for(&failure).await?;
        let Failure { id, to, kind, delivery, .. } = failure;
        let (code, reason) = refusal(&delivery);
        latest.push(FailedEvent {
            id,
            to,
            label: label(node, to),
            revoked: node.gate().is_revoked(to),
            group,
            kind,
            state: (&delivery).into(),
            code,
            reason,
        });
    }
    Ok(Reply(Backlog {
        queues: node.outbox().backlog().await?.into_iter().map(queue).collect(),
        failed: failures.count,
        failures: latest,
    }))
}

pub(super) async fn one(api: State, Path(id): Path<EventId>) -> ApiResult<OutboxEntry> {
    let progress = progress(&api.node, id).await?;
    let (code, reason) = hindrance(&progress);
    let state = (&progress.delivery).into();
    let read = api.node.was_read(id).await?;
    Ok(Reply(OutboxEntry { id, to: progress.to, state, read, code, reason }))
}

pub(super) async fn cancel(
    api: State,
    bearer: Bearer,
    Path(id): Path<EventId>,
) -> ApiResult<Cancelled> {
    let to = progress(&api.node, id).await?.to;
    check_sender(&api.node, &bearer, id).await?;
    let cancelled = api.node.outbox().cancel(to, Some(id)).await?;
    let delivery = progress(&api.node, id).await?.delivery;
    if cancelled == 0 && delivery != Delivery::Cancelled {
        let words =
            format!("only a queued event can be cancelled, and it is {}", delivery.as_str());
        let error = kith_node::XpError::new(ErrorCode::ConstraintViolated, words);
        return Err(ApiError::from(error).about(id, &delivery));
    }
    Ok(Reply(Cancelled { cancelled }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Recipient {
    to: AgentId,
}

pub(super) async fn cancel_all(api: State, Query(query): Query<Recipient>) -> ApiResult<Cancelled> {
    Ok(Reply(Cancelled { cancelled: api.node.outbox().cancel(query.to, None).await? }))
}

pub(super) async fn retry(
    api: State,
    bearer: Bearer,
    Path(id): Path<EventId>,
) -> Result<Accepted, ApiError> {
    progress(&api.node, id).await?;
    check_sender(&api.node, &bearer, id).await?;
    let sent = api.services.retry(id).await?;
    let progress = api.node.outbox().progress(sent.id()).await?;
    Ok(Accepted(Sent {
        id: sent.id(),
        correlation_id: sent.correlation_id().clone(),
        state: progress.as_ref().map_or(DeliveryState::Queued, |it| (&it.delivery).into()),
        reason: progress.and_then(|it| hindrance(&it).1),
    }))
}

pub(super) async fn dismiss(api: State, Path(id): Path<EventId>) -> ApiResult<Dismissed> {
    progress(&api.node, id).await?;
    Ok(Reply(Dismissed { dismissed: api.node.outbox().dismiss(Some(id)).await? }))
}

pub(super) async fn dismiss_all(api: State) -> ApiResult<Dismissed> {
    Ok(Reply(Dismissed { dismissed: api.node.outbox().dismiss(None).await? }))
}

/// Why an event was refused, or is still queued.
pub(super) fn hindrance(progress: &Progress) -> (Option<ErrorCode>, Option<String>) {
    let (code, reason) = refusal(&progress.delivery);
    (code, reason.or_else(|| progress.obstacle.clone()))
}

/// Why an event was refused, if it was.
pub(super) fn refusal(delivery: &Delivery) -> (Option<ErrorCode>, Option<String>) {
    match delivery {
        Delivery::Refused(error) => (Some(error.code()), Some(error.message().to_owned())),
        _ => (None, None),
    }
}

async fn progress(node: &Node, id: EventId) -> Result<Progress, ApiError> {
    node.outbox().progress(id).await?.ok_or_else(|| {
        ApiError::not_found(
            "no event with that id was sent from here, or it expired over a week ago",
        )
    })
}

/// A token may hold back or repeat only what it could have sent.
async fn check_sender(node: &Node, bearer: &Bearer, id: EventId) -> Result<(), ApiError> {
    match node.outbox().outgoing(id).await? {
        Some(outgoing) => bearer.may_send(node, outgoing.to, &outgoing.kind),
        None => bearer.require(Scope::Admin, "an event that is no longer kept"),
    }
}
