use std::mem;
use std::time::Duration;

use axum::body::Body;
use futures::{StreamExt, stream};
use kith_node::{CorrelationId, EventId, Kind, Outgoing, Payload};
use kith_ops::{Error, Result, Sent, Until};
use kith_xprotocol::blob::FileMessage;

use crate::reply::Content;
use crate::request::Request;

operations! {
    "Files";

    /// Send a file, which is the request's body. The reply is as for `POST /xp/send`, and is about
    /// the event that announces the file.
    POST "/xp/files" Messages, upload, queues;
    SendFile query {
        /// An id, an address, a label or `xp://DOMAIN`.
        to: String,
        #[serde(default)] name: String,
        /// `application/octet-stream` by default.
        content_type: Option<String>,
        /// A note to send with the file.
        text: Option<String>,
        correlation_id: Option<CorrelationId>,
        /// The event's lifetime in seconds: 30 days by default.
        expires_in: Option<u64>,
        /// How long to wait for the event's delivery: 5,000 by default.
        wait_ms: Option<u64>,
    } -> Sent = send;

    /// Read a file's decrypted bytes. The reply is 409 `FILE_NOT_HERE` if this node does not have
    /// them. They are checked as they are read, so a damaged copy
    /// ends short of its `Content-Length`.
    GET "/xp/files/{id}/content" Messages;
    ReadFile(id: EventId) -> Content = read;
}

/// The body is read to its end even after a failure, or the client would see none.
async fn send(op: SendFile, Request { cx, upload, .. }: &Request) -> Result<Sent> {
    let mut pieces = mem::take(&mut *upload.lock()).into_data_stream();
    let kind = Kind::new(FileMessage::KIND);
    let to = cx.destination(&op.to).await;
    let mut upload =
        to.and_then(|to| cx.may_send(to, &kind).map(|()| (to, cx.node.files().upload())));
    while let Some(piece) = pieces.next().await {
        let piece =
            piece.map_err(|_| Error::invalid("the file was cut short, and nothing was sent"))?;
        if let Ok((_, file)) = &mut upload
            && let Err(error) = file.write(piece).await
        {
            upload = Err(error.into());
        }
    }
    let (to, file) = upload?;
    let content_type = op.content_type.unwrap_or(Content::MEDIA_TYPE.to_owned());
    let message = FileMessage::new(file.finish(op.name, content_type).await?, op.text);
    let mut outgoing = Outgoing::new(to, kind, Payload::new(&message)?);
    outgoing.correlation_id = op.correlation_id;
    outgoing.expires_in = op.expires_in.map_or(outgoing.expires_in, Duration::from_secs);
    cx.send(outgoing, op.wait_ms, Until::HandedOver).await
}

async fn read(op: ReadFile, request: &Request) -> Result<Content> {
    let download = request.cx.node.files().download(op.id).await?;
    let size = download.attachment().size;
    let chunks =
        stream::unfold(download, async |mut download| Some((download.next().await?, download)));
    Ok(Content { size, body: Body::from_stream(chunks) })
}
