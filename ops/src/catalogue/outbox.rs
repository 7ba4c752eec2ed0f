//! What waits for delivery, and what has failed.

use kith_node::{AgentId, Delivery, ErrorCode, EventId, Failure, Kind, Node, Progress, XpError};

use crate::{Context, DeliveryState, Error, Result, Scope, Sent, label};

const MOST_LISTED: usize = 100;

operations! {
    "Outbox";

    /// Show for whom events are waiting and why, and which have failed.
    GET "/xp/outbox" Messages;
    GetBacklog -> Backlog = backlog;

    /// Cancel all that is queued for an agent.
    DELETE "/xp/outbox" Admin;
    CancelQueue query #[serde(deny_unknown_fields)] { to: AgentId } -> Cancelled =
        |op, cx| Cancelled { cancelled: cx.node.outbox().cancel(op.to, None).await? };

    /// Dismiss every failure.
    POST "/xp/outbox/dismiss" Messages;
    DismissFailures -> Dismissed =
        |_, cx| Dismissed { dismissed: cx.node.outbox().dismiss(None).await? };

    /// Show what has become of an event that was sent.
    GET "/xp/outbox/{id}" Messages;
    GetOutboxEntry(id: EventId) -> OutboxEntry = one;

    /// Cancel an event. The reply is 409 unless it is `queued`.
    POST "/xp/outbox/{id}/cancel" Messages;
    CancelEvent(id: EventId) -> Cancelled = cancel;

    /// Retry an event that failed, as a new event. This does not wait for delivery.
    POST "/xp/outbox/{id}/retry" Messages, queues;
    RetryEvent(id: EventId) -> Sent = retry;

    /// Dismiss one failure.
    POST "/xp/outbox/{id}/dismiss" Messages;
    DismissFailure(id: EventId) -> Dismissed = dismiss;
}

shapes! {
    /// The events that are not delivered yet, and those that have failed.
    Backlog {
        queues: Vec<Queue>,
        /// How many events expired or were refused, and have not been dismissed.
        failed: u64,
        /// The latest 100 of those, newest first.
        failures: Vec<FailedEvent>,
    }
    /// The events that wait for one agent: how many `events` there are, and the `reason`.
    Queue { to: AgentId, label: Option<String>, events: u64, reason: Option<String> }
    /// An event that expired or was refused.
    FailedEvent {
        id: EventId,
        to: AgentId,
        label: Option<String>,
        /// Whether the recipient's key is revoked, so that the event cannot be retried.
        revoked: bool,
        kind: Kind,
        /// The name of the group, if it was a message to one.
        #[serde(skip_serializing_if = "Option::is_none")]
        group: Option<String>,
        state: DeliveryState,
        #[serde(skip_serializing_if = "Option::is_none")]
        code: Option<ErrorCode>,
        /// Why it was refused.
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    }
    /// An event that was sent, and its progress.
    OutboxEntry {
        id: EventId,
        to: AgentId,
        state: DeliveryState,
        /// Whether the recipient has read it, or `null` if that is not known.
        read: Option<bool>,
        #[serde(skip_serializing_if = "Option::is_none")]
        code: Option<ErrorCode>,
        /// Why it was refused, or is still queued.
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    }
    /// How many events were cancelled.
    Cancelled { cancelled: usize }
    /// How many failures were dismissed.
    Dismissed { dismissed: usize }
}

async fn backlog(_: GetBacklog, cx: &Context) -> Result<Backlog> {
    let node = &cx.node;
    let outbox = node.outbox();
    let failures = outbox.failures(MOST_LISTED).await?;
    let mut latest = Vec::new();
    for failure in failures.latest {
        let group = cx.services.groups.name_for(&failure).await?;
        let Failure { id, to, kind, delivery, .. } = failure;
        let (code, reason) = refusal(&delivery);
        let label = label(node, to);
        let revoked = node.gate().is_revoked(to);
        let state = DeliveryState::from(&delivery);
        latest.push(FailedEvent { id, to, label, revoked, kind, group, state, code, reason });
    }
    let queue =
        |(to, events)| Queue { to, label: label(node, to), events, reason: outbox.obstacle(to) };
    let queues = outbox.backlog().await?.into_iter().map(queue).collect();
    Ok(Backlog { queues, failed: failures.count, failures: latest })
}

async fn one(GetOutboxEntry { id }: GetOutboxEntry, cx: &Context) -> Result<OutboxEntry> {
    let progress = progress(&cx.node, id).await?;
    let (code, reason) = hindrance(&progress);
    let state = (&progress.delivery).into();
    let read = cx.node.was_read(id).await?;
    Ok(OutboxEntry { id, to: progress.to, state, read, code, reason })
}

async fn cancel(CancelEvent { id }: CancelEvent, cx: &Context) -> Result<Cancelled> {
    let to = progress(&cx.node, id).await?.to;
    check_sender(cx, id).await?;
    let cancelled = cx.node.outbox().cancel(to, Some(id)).await?;
    let delivery = progress(&cx.node, id).await?.delivery;
    if cancelled == 0 && delivery != Delivery::Cancelled {
        let words =
            format!("only a queued event can be cancelled, and it is {}", delivery.as_str());
        let error = XpError::new(ErrorCode::ConstraintViolated, words);
        return Err(Error::from(error).about(id, (&delivery).into()));
    }
    Ok(Cancelled { cancelled })
}

async fn retry(op: RetryEvent, cx: &Context) -> Result<Sent> {
    progress(&cx.node, op.id).await?;
    check_sender(cx, op.id).await?;
    let sent = cx.services.retry(op.id).await?;
    let progress = cx.node.outbox().progress(sent.id()).await.unwrap_or_default();
    Ok(Sent {
        id: sent.id(),
        correlation_id: sent.correlation_id().clone(),
        state: progress.as_ref().map_or(DeliveryState::Queued, |it| (&it.delivery).into()),
        reason: progress.and_then(|it| hindrance(&it).1),
    })
}

async fn dismiss(op: DismissFailure, cx: &Context) -> Result<Dismissed> {
    progress(&cx.node, op.id).await?;
    Ok(Dismissed { dismissed: cx.node.outbox().dismiss(Some(op.id)).await? })
}

/// Why an event was refused, or is still queued.
pub(super) fn hindrance(progress: &Progress) -> (Option<ErrorCode>, Option<String>) {
    let (code, reason) = refusal(&progress.delivery);
    (code, reason.or_else(|| progress.obstacle.clone()))
}

/// Why an event was refused, if it was.
fn refusal(delivery: &Delivery) -> (Option<ErrorCode>, Option<String>) {
    match delivery {
        Delivery::Refused(error) => (Some(error.code()), Some(error.message().to_owned())),
        _ => (None, None),
    }
}

async fn progress(node: &Node, id: EventId) -> Result<Progress> {
    let words = "no event with that id was sent from here, or it expired over a week ago";
    node.outbox().progress(id).await?.ok_or_else(|| Error::not_found(words))
}

/// A caller may hold back or repeat only what it could have sent.
async fn check_sender(cx: &Context, id: EventId) -> Result<()> {
    match cx.node.outbox().outgoing(id).await? {
        Some(outgoing) => cx.may_send(outgoing.to, &outgoing.kind),
        None => cx.scopes.require(Scope::Admin, "an event that is no longer kept"),
    }
}
