use std::time::Duration;

use axum::body::Body;
use futures::{StreamExt, stream};
use kith_node::{CorrelationId, EventId, FileStatus, Kind, Node, Outgoing, Payload};
use kith_xprotocol::blob::FileMessage;
use schemars::JsonSchema;
use serde::Deserialize;

use super::events::{Enough, send_and_wait};
use super::{State, destination, label};
use crate::error::ApiError;
use crate::extract::{Path, Query};
use crate::guard::Bearer;
use crate::reply::{Accepted, ApiResult, Content, Reply};
use crate::types::{Direction, Empty, FileItem, Files};

pub(super) const PAGE: usize = 1000;

#[derive(Deserialize, JsonSchema)]
pub(super) struct Sending {
    to: String,
    #[serde(default)]
    name: String,
    content_type: Option<String>,
    text: Option<String>,
    correlation_id: Option<CorrelationId>,
    expires_in: Option<u64>,
    wait_ms: Option<u64>,
}

/// The body is the file. It is read to its end even after a failure, or the client would see none.
pub(super) async fn send(
    api: State,
    bearer: Bearer,
    Query(request): Query<Sending>,
    body: Body,
) -> Result<Accepted, ApiError> {
    let to = destination(&api, &bearer, &request.to).await;
    let kind = Kind::new(FileMessage::KIND);
    let mut upload = to.and_then(|to| {
        bearer.may_send(&api.node, to, &kind).map(|()| (to, api.node.files().upload()))
    });
    let mut pieces = body.into_data_stream();
    while let Some(piece) = pieces.next().await {
        let piece =
            piece.map_err(|_| ApiError::invalid("the file was cut short, and nothing was sent"))?;
        if let Ok((_, file)) = &mut upload
            && let Err(error) = file.write(piece).await
        {
            upload = Err(error.into());
        }
    }
    let (to, file) = upload?;
    let content_type = request.content_type.unwrap_or("application/octet-stream".to_owned());
    let message = FileMessage::new(file.finish(request.name, content_type).await?, request.text);
    let mut outgoing = Outgoing::new(to, kind, Payload::new(&message)?);
    outgoing.correlation_id = request.correlation_id;
    outgoing.expires_in = request.expires_in.map_or(outgoing.expires_in, Duration::from_secs);
    send_and_wait(&api, outgoing, None, request.wait_ms, Enough::Mailbox).await.map(Accepted)
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Paging {
    before: Option<EventId>,
}

pub(super) async fn list(api: State, Query(paging): Query<Paging>) -> ApiResult<Files> {
    let files = api.node.files().list(paging.before, PAGE).await?;
    Ok(Reply(Files { files: files.into_iter().map(|file| item(&api.node, file)).collect() }))
}

pub(super) async fn one(api: State, Path(id): Path<EventId>) -> ApiResult<FileItem> {
    Ok(Reply(item(&api.node, api.node.files().get(id).await?)))
}

pub(super) async fn fetch(api: State, Path(id): Path<EventId>) -> ApiResult<FileItem> {
    Ok(Reply(item(&api.node, api.node.files().fetch(id).await?)))
}

pub(super) async fn delete(api: State, Path(id): Path<EventId>) -> ApiResult<Empty> {
    api.node.files().delete(id).await?;
    Ok(Reply(Empty {}))
}

/// Damage cuts the body short.
pub(super) async fn content(api: State, Path(id): Path<EventId>) -> Result<Content, ApiError> {
    let download = api.node.files().download(id).await?;
    let size = download.attachment().size;
    let chunks =
        stream::unfold(download, async |mut download| Some((download.next().await?, download)));
    Ok(Content { size, body: Body::from_stream(chunks) })
}

fn item(node: &Node, file: FileStatus) -> FileItem {
    FileItem {
        id: file.id,
        direction: if file.is_sent { Direction::Sent } else { Direction::Received },
        agent_id: file.peer,
        label: label(node, file.peer),
        name: file.attachment.name,
        content_type: file.attachment.content_type,
        size: file.attachment.size,
        hash: file.attachment.hash,
        state: file.state,
        bytes_done: file.bytes_done,
        reason: file.obstacle,
    }
}
