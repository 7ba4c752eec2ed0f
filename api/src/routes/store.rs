use futures::stream;
use kith_node::{Delivery, HistoryEntry, Kind, Payload, XpError};
use kith_relay::Domain;
use kith_xprotocol::store::{self, Subscribe};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{State, endpoint};
use crate::error::ApiError;
use crate::extract::{Body, LastEventId, Path, Query};
use crate::guard::Bearer;
use crate::reply::{ApiResult, Reply};
use crate::sse::{Chunk, Events};
use crate::types::{DeleteHistory, Deleted, FeedItem, HistoryItem, HistoryPage, StoreResult};

pub(super) async fn history(api: State, Body(query): Body<store::Query>) -> ApiResult<HistoryPage> {
    let page = api.node.history().search(query).await?;
    let ids = page.entries.iter().map(|entry| entry.event.id).collect();
    let deliveries = api.node.outbox().deliveries(ids).await?;
    Ok(Reply(HistoryPage {
        events: page.entries.into_iter().zip(deliveries).map(item).collect::<Result<_, _>>()?,
        total_matching: page.total,
        total_is_exact: page.total_is_exact,
        next_cursor: page.next_cursor,
    }))
}

pub(super) async fn delete(api: State, Body(request): Body<DeleteHistory>) -> ApiResult<Deleted> {
    Ok(Reply(Deleted { deleted: api.node.history().delete(request.filter).await? }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Place {
    at: Option<Domain>,
}

pub(super) async fn ask_store(
    api: State,
    bearer: Bearer,
    Path(operation): Path<String>,
    Query(place): Query<Place>,
    Body(payload): Body<Payload>,
) -> ApiResult<StoreResult> {
    ask(api, bearer, place, Kind::new("xp.store").child(&operation)?, payload).await
}

pub(super) async fn ask_graph(
    api: State,
    bearer: Bearer,
    Path(operation): Path<String>,
    Query(place): Query<Place>,
    Body(payload): Body<Payload>,
) -> ApiResult<StoreResult> {
    ask(api, bearer, place, Kind::new("xp.graph").child(&operation)?, payload).await
}

async fn ask(
    api: State,
    bearer: Bearer,
    place: Place,
    kind: Kind,
    payload: Payload,
) -> ApiResult<StoreResult> {
    let node = &api.node;
    let result = match place.at {
        Some(domain) => {
            node.mailboxes().ask(endpoint(&api, &bearer, &domain).await?, kind, payload).await
        }
        None => node.history().ask(kind, payload).await,
    };
    Ok(Reply(StoreResult { result: result? }))
}

/// A page's id is its cursor. A failure is the last item, after which the client can resume.
pub(super) async fn subscribe(
    api: State,
    last: LastEventId,
    Body(mut request): Body<Subscribe>,
) -> Result<Events<FeedItem>, ApiError> {
    request.cursor = last.0.map(|id| id.to_string()).or(request.cursor);
    let chunks = stream::unfold(Some(api.node.history().follow(request).await?), async |feed| {
        let mut feed = feed?;
        let mut chunk = Chunk::new();
        match feed.next().await {
            Ok(page) => {
                chunk.push("page", page.cursor.parse().ok(), &FeedItem::Page(page));
                Some((chunk, Some(feed)))
            }
            Err(error) => {
                chunk.push("error", None, &FeedItem::Error(error));
                Some((chunk, None))
            }
        }
    });
    Ok(Events::new(api.rooms.streams.clone(), chunks))
}

fn item((entry, delivery): (HistoryEntry, Option<Delivery>)) -> Result<HistoryItem, XpError> {
    let header = entry.event.header()?;
    Ok(HistoryItem {
        id: entry.event.id,
        sender: header.sender.id(),
        recipient: header.recipient.map(|to| to.id()),
        kind: header.kind,
        correlation_id: header.correlation_id,
        timestamp: header.timestamp,
        stored_at: entry.stored_at,
        payload: entry.payload,
        state: delivery.as_ref().map(Into::into),
        annotations: entry.annotations,
        event: entry.event.to_json()?,
    })
}
