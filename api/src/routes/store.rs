use axum::response::Response;
use futures::stream;
use kith_node::{HistoryEntry, Kind, Payload, XpError};
use kith_xprotocol::store::{Query, Subscribe};

use super::State;
use crate::error::{ApiError, ApiResult, Reply};
use crate::extract::{Path, XpBody};
use crate::sse::{self, Chunk};
use crate::types::{DeleteHistory, Deleted, HistoryItem, HistoryPage, StoreResult};

pub(super) async fn history(api: State, XpBody(query): XpBody<Query>) -> ApiResult<HistoryPage> {
    let page = api.node.history(query).await?;
    Ok(Reply(HistoryPage {
        events: page.entries.into_iter().map(item).collect::<Result<_, _>>()?,
        total_matching: page.total,
        total_is_exact: page.total_is_exact,
        next_cursor: page.next_cursor,
    }))
}

pub(super) async fn delete(
    api: State,
    XpBody(request): XpBody<DeleteHistory>,
) -> ApiResult<Deleted> {
    Ok(Reply(Deleted { deleted: api.node.delete_history(request.filter).await? }))
}

pub(super) async fn ask_store(
    api: State,
    Path(operation): Path<String>,
    XpBody(payload): XpBody<Payload>,
) -> ApiResult<StoreResult> {
    Ok(Reply(StoreResult {
        result: api.node.ask_store(Kind::new("xp.store").child(&operation)?, payload).await?,
    }))
}

pub(super) async fn ask_graph(
    api: State,
    Path(operation): Path<String>,
    XpBody(payload): XpBody<Payload>,
) -> ApiResult<StoreResult> {
    Ok(Reply(StoreResult {
        result: api.node.ask_store(Kind::new("xp.graph").child(&operation)?, payload).await?,
    }))
}

/// After a failure the stream ends, and the client resumes from its last cursor.
pub(super) async fn subscribe(
    api: State,
    XpBody(request): XpBody<Subscribe>,
) -> Result<Response, ApiError> {
    Ok(sse::response(stream::unfold(api.node.follow_store(request).await?, async |mut feed| {
        let mut chunk = Chunk::default();
        chunk.push("page", None, &feed.next().await.ok()?);
        Some((chunk, feed))
    })))
}

fn item(entry: HistoryEntry) -> Result<HistoryItem, XpError> {
    let header = entry.event.header()?;
    Ok(HistoryItem {
        id: entry.event.id,
        sender: header.sender,
        recipient: header.recipient,
        kind: header.kind,
        correlation_id: header.correlation_id,
        timestamp: header.timestamp,
        stored_at: entry.stored_at,
        payload: entry.payload,
        annotations: entry.annotations,
        event: entry.event.to_json()?,
    })
}
