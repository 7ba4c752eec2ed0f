use std::time::Duration;

use axum::http::StatusCode;
use futures::{StreamExt, stream};
use kith_node::{
    AgentId, CorrelationId, Delivery, DirectMessage, ErrorCode, InboxReader, Node, Outgoing,
    Received,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{State, destination, label, wait};
use crate::error::ApiError;
use crate::extract::{Body, LastEventId, MessageBody, Path, Query};
use crate::guard::Bearer;
use crate::reply::{Accepted, ApiResult, Reply};
use crate::room::Place;
use crate::server::Api;
use crate::sse::{CHUNK_BYTES, Chunk, Events};
use crate::types::{
    Base64, Deleted, DeliveryState, DirectItem, Empty, InboxItem, InboxPage, MarkRead, Scope,
    SendDirect, SendEvent, Sent,
};

const DEFAULT_WAIT_MS: u64 = 5000;
const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

pub(super) async fn send(
    api: State,
    bearer: Bearer,
    MessageBody(request, place): MessageBody<SendEvent>,
) -> Result<Accepted, ApiError> {
    let to = destination(&api, &bearer, &request.to).await?;
    bearer.may_send(&api.node, to, &request.kind)?;
    let mut outgoing = Outgoing::new(to, request.kind, request.payload);
    outgoing.correlation_id = request.correlation_id;
    outgoing.expires_in = request.expires_in.map_or(outgoing.expires_in, Duration::from_secs);
    outgoing.idempotency_key = request.idempotency_key;
    outgoing.schema_version = request.schema_version;
    if api.services.locks.issued.loosens_policy(&outgoing) {
        bearer.require(Scope::Trust, "an access_policy that allows more than the contact's")?;
    }
    // An endpoint is its own mailbox, so its receipt is at hand.
    let enough = if request.to.starts_with(kith_relay::Domain::SCHEME) {
        Enough::Recipient
    } else {
        Enough::Mailbox
    };
    send_and_wait(&api, outgoing, place, request.wait_ms, enough).await.map(Accepted)
}

/// Whose disk ends the wait.
#[derive(Clone, Copy)]
pub(super) enum Enough {
    Mailbox,
    Recipient,
}

pub(super) async fn send_direct(
    api: State,
    bearer: Bearer,
    MessageBody(request, place): MessageBody<SendDirect>,
) -> ApiResult<Sent> {
    bearer.may_send(&api.node, request.agent_id, &DirectMessage::kind())?;
    let payload = DirectMessage::encode(&request.payload.0, &api.node.limits().events());
    drop(request.payload);
    let mut outgoing = Outgoing::new(request.agent_id, DirectMessage::kind(), payload);
    outgoing.idempotency_key = request.logical_id;
    let sent = send_and_wait(&api, outgoing, place, request.wait_ms, Enough::Recipient).await?;
    if sent.state == DeliveryState::Delivered {
        return Ok(Reply(sent));
    }
    let advice = format!(
        "not delivered yet: {}. The message stays queued; follow it at /xp/outbox/{}, and retry only with a logical_id",
        sent.reason.as_deref().unwrap_or("there is no receipt"),
        sent.id
    );
    let delivery =
        if sent.state == DeliveryState::Mailboxed { Delivery::Mailboxed } else { Delivery::Queued };
    Err(ApiError::new(StatusCode::GATEWAY_TIMEOUT, "TIMEOUT", advice).about(sent.id, &delivery))
}

pub(super) async fn send_and_wait(
    api: &Api,
    outgoing: Outgoing,
    place: Place,
    wait_ms: Option<u64>,
    enough: Enough,
) -> Result<Sent, ApiError> {
    let wait = wait(wait_ms.unwrap_or(DEFAULT_WAIT_MS))?;
    let node = &api.node;
    let mut sent = api.node.send(outgoing).await?;
    drop(place);
    let outcome = match enough {
        Enough::Mailbox => timeout(wait, sent.handed_over()).await,
        Enough::Recipient => timeout(wait, sent.settled()).await,
    };
    let (id, (delivery, obstacle)) = (
        sent.id(),
        match outcome {
            Ok(delivery) => (delivery, None),
            // A caller that did not wait is always told that the event is queued.
            Err(_) => match node.outbox().progress(sent.id()).await? {
                Some(progress) if !wait.is_zero() => (progress.delivery, progress.obstacle),
                progress => (Delivery::Queued, progress.and_then(|progress| progress.obstacle)),
            },
        },
    );
    let reason = match &delivery {
        Delivery::Expired => {
            let advice =
                "the event expired before it was delivered; send it again with a longer expires_in";
            return Err(ApiError::new(StatusCode::GONE, ErrorCode::EventExpired.as_str(), advice)
                .about(id, &delivery));
        }
        Delivery::Refused(error) => {
            let status = match error.code() {
                ErrorCode::FieldOutOfRange => StatusCode::PAYLOAD_TOO_LARGE,
                _ => StatusCode::FORBIDDEN,
            };
            let advice = format_args!("refused: {}", error.message());
            return Err(ApiError::new(status, error.code().as_str(), advice).about(id, &delivery));
        }
        Delivery::Cancelled => Some("it was cancelled".to_owned()),
        _ => obstacle,
    };
    Ok(Sent {
        id,
        correlation_id: sent.correlation_id().clone(),
        state: (&delivery).into(),
        reason,
    })
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Paging {
    after: Option<u64>,
    limit: Option<usize>,
    wait_ms: Option<u64>,
    correlation_id: Option<CorrelationId>,
    /// Leave the events unread, until `POST /xp/inbox/read` names them.
    #[serde(default)]
    peek: bool,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Start {
    after: Option<u64>,
    correlation_id: Option<CorrelationId>,
    /// Leave the events unread, until `POST /xp/inbox/read` names them.
    #[serde(default)]
    peek: bool,
}

fn open(node: &Node, after: u64, exchange: Option<CorrelationId>, peek: bool) -> InboxReader {
    let inbox = exchange.into_iter().fold(node.inbox(after), InboxReader::of_exchange);
    if peek { inbox.peeking() } else { inbox }
}

pub(super) async fn inbox(api: State, Query(paging): Query<Paging>) -> ApiResult<InboxPage> {
    let limit = paging.limit.unwrap_or(DEFAULT_PAGE);
    let wait = wait(paging.wait_ms.unwrap_or(0))?;
    if !(1..=LARGEST_PAGE).contains(&limit) {
        return Err(ApiError::invalid(format_args!("limit is from 1 to {LARGEST_PAGE}")));
    }
    let after = match paging.after {
        Some(after) if !wait.is_zero() => start_after(&api.node, Some(after)).await?,
        after => after.unwrap_or(0),
    };
    let mut inbox = open(&api.node, after, paging.correlation_id, paging.peek);
    let mut events = inbox.page(limit).await?;
    if events.is_empty() && !wait.is_zero() {
        events = timeout(wait, inbox.next_page(limit)).await.unwrap_or(Ok(events))?;
    }
    let events = events.into_iter().map(|received| item(&api.node, received));
    Ok(Reply(InboxPage { events: events.collect::<Result<_, _>>()? }))
}

pub(super) async fn mark_read(api: State, Body(request): Body<MarkRead>) -> ApiResult<Empty> {
    if request.seqs.len() > LARGEST_PAGE {
        return Err(ApiError::invalid(format_args!("give at most {LARGEST_PAGE} seqs at a time")));
    }
    // No event has a place that SQLite cannot hold.
    let seqs = request.seqs.into_iter().filter(|seq| i64::try_from(*seq).is_ok());
    api.node.received().confirm_read(seqs.collect()).await?;
    Ok(Reply(Empty {}))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Deletion {
    through: u64,
    sender: Option<AgentId>,
}

pub(super) async fn delete(api: State, Query(deletion): Query<Deletion>) -> ApiResult<Deleted> {
    Ok(Reply(Deleted {
        deleted: api.node.history().delete_inbox(deletion.through, deletion.sender).await?,
    }))
}

pub(super) async fn stream(
    api: State,
    last: LastEventId,
    Query(start): Query<Start>,
) -> Result<Events<InboxItem>, ApiError> {
    let after = start_after(&api.node, last.0.or(start.after)).await?;
    let inbox = open(&api.node, after, start.correlation_id, start.peek);
    let node = api.node.clone();
    Ok(follow(&api, after, inbox, move |chunk, received| {
        chunk.push("message", Some(received.seq), &item(&node, received)?);
        Ok(())
    }))
}

pub(super) async fn direct_stream(
    api: State,
    last: LastEventId,
    Query(start): Query<Start>,
) -> Result<Events<DirectItem>, ApiError> {
    let after = start_after(&api.node, last.0.or(start.after)).await?;
    let inbox =
        open(&api.node, after, start.correlation_id, start.peek).of_kind(DirectMessage::kind());
    Ok(follow(&api, after, inbox, |chunk, received| {
        let item = DirectItem {
            id: received.id,
            sender: received.sender,
            machine_id: received.machine,
            payload: Base64(DirectMessage::decode(&received.payload).into()),
            received_at: received.received_at.as_millis(),
            // What does not verify never reaches the inbox.
            verified: true,
            trust_decision: received.trust_decision,
        };
        chunk.push("direct_message", Some(received.seq), &item);
        Ok(())
    }))
}

/// Where a reader that waits for events starts: after the place that it names, or else at the present.
///
/// A place past the end, such as one from before a restore, would skip events that are still to come.
async fn start_after(node: &Node, place: Option<u64>) -> Result<u64, ApiError> {
    let end = node.received().end().await?;
    Ok(place.map_or(end, |place| place.min(end)))
}

pub(super) async fn resume_pair(api: State, Path(agent): Path<AgentId>) -> Reply<Empty> {
    api.node.received().resume(agent);
    Reply(Empty {})
}

/// Streams an inbox that is open at `after`. After a failure the stream ends, and the client resumes
/// where it was.
fn follow<T: Serialize + 'static>(
    api: &Api,
    after: u64,
    inbox: InboxReader,
    write: impl Fn(&mut Chunk<T>, Received) -> Result<(), ApiError> + Send + Sync + 'static,
) -> Events<T> {
    let pages = stream::unfold((inbox, write, 1), |(mut inbox, write, limit)| async move {
        let page = inbox.next_page(limit).await.ok()?;
        let count = page.len();
        let mut chunk = Chunk::new();
        for received in page {
            write(&mut chunk, received).ok()?;
        }
        // The next events are likely to be of the same size as these.
        let limit = (CHUNK_BYTES * count / chunk.len().max(1)).clamp(1, DEFAULT_PAGE);
        Some((chunk, (inbox, write, limit)))
    });
    Events::new(api.rooms.streams.clone(), stream::iter([Chunk::of_id(after)]).chain(pages))
}

fn item(node: &Node, received: Received) -> Result<InboxItem, ApiError> {
    Ok(InboxItem {
        event: received.original().map_err(|error| {
            ApiError::storage(format_args!("an event in kith.db is damaged: {}", error.message()))
        })?,
        seq: received.seq,
        id: received.id,
        sender: received.sender,
        machine_id: received.machine,
        label: label(node, received.sender),
        kind: received.kind,
        correlation_id: received.correlation_id,
        payload: received.payload,
        received_at: received.received_at,
        trust_decision: received.trust_decision,
    })
}
