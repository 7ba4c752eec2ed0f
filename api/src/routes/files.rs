use std::time::Duration;

use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use kith_node::{CorrelationId, EventId, FileStatus, Kind, Node, Outgoing, Payload};
use kith_xprotocol::blob::FileMessage;
use serde::Deserialize;

use super::events::{Enough, accepted, send_and_wait};
use super::{State, destination, label};
use crate::error::{ApiError, ApiResult, Reply};
use crate::extract::{Path, Query};
use crate::types::{Empty, FileDirection, FileItem, Files, Sent};

const PAGE: usize = 1000;

#[derive(Deserialize)]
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
    Query(request): Query<Sending>,
    body: Body,
) -> Result<(StatusCode, Reply<Sent>), ApiError> {
    let mut upload = destination(&api, &request.to).await.map(|to| (to, api.node.upload()));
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
    let ((to, file), content_type) =
        (upload?, request.content_type.unwrap_or("application/octet-stream".to_owned()));
    let message = FileMessage::new(file.finish(request.name, content_type).await?, request.text);
    let mut outgoing = Outgoing::new(to, Kind::new(FileMessage::KIND), Payload::new(&message)?);
    outgoing.correlation_id = request.correlation_id;
    outgoing.expires_in = request.expires_in.map_or(outgoing.expires_in, Duration::from_secs);
    Ok(accepted(send_and_wait(&api.node, outgoing, None, request.wait_ms, Enough::Mailbox).await?))
}

#[derive(Deserialize)]
pub(super) struct Paging {
    before: Option<EventId>,
}

pub(super) async fn list(api: State, Query(paging): Query<Paging>) -> ApiResult<Files> {
    let files = api.node.files(paging.before, PAGE).await?;
    Ok(Reply(Files { files: files.into_iter().map(|file| item(&api.node, file)).collect() }))
}

pub(super) async fn one(api: State, Path(id): Path<EventId>) -> ApiResult<FileItem> {
    Ok(Reply(item(&api.node, api.node.file(id).await?)))
}

pub(super) async fn fetch(api: State, Path(id): Path<EventId>) -> ApiResult<FileItem> {
    Ok(Reply(item(&api.node, api.node.fetch_file(id).await?)))
}

pub(super) async fn delete(api: State, Path(id): Path<EventId>) -> ApiResult<Empty> {
    api.node.delete_file(id).await?;
    Ok(Reply(Empty {}))
}

/// The sender's name and type for the file stay out of the headers. Damage cuts the body short.
pub(super) async fn content(api: State, Path(id): Path<EventId>) -> Result<Response, ApiError> {
    let download = api.node.download(id).await?;
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_LENGTH, download.attachment().size.to_string()),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".to_owned()),
    ];
    let chunks =
        stream::unfold(download, async |mut download| Some((download.next().await?, download)));
    Ok((headers, Body::from_stream(chunks)).into_response())
}

fn item(node: &Node, file: FileStatus) -> FileItem {
    FileItem {
        id: file.id,
        direction: if file.is_sent { FileDirection::Sent } else { FileDirection::Received },
        peer: file.peer,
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
