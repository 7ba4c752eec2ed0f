//! Reads the bodies of requests, and bounds the memory that they take between them.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use futures::StreamExt;
use kith_node::Limits;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::error::ApiError;
use crate::sse::Buffers;

/// A body this small costs less than its connection does, and never waits for room.
const SMALL_BODY: usize = 16 * 1024;
const ROOM_BYTES: usize = 16 << 20;
const PATIENCE: Duration = Duration::from_secs(30);
/// A client that stalls may keep others out of the room for this long.
const UPLOAD_TIME: Duration = Duration::from_secs(10);
/// A client that is still writing would not see a refusal, so this much more of its body is read.
const DRAINED: usize = 256 << 20;

/// Each use has a room of its own, so that an answer never waits behind the calls that wait for it.
#[derive(Debug, Default)]
pub(crate) struct Rooms {
    pub(crate) messages: Room,
    pub(crate) calls: Room,
    pub(crate) others: Room,
    /// The same for what event streams have yet to send.
    pub(crate) streams: Buffers,
}

#[derive(Debug)]
pub(crate) struct Room(Arc<Semaphore>);

/// A body's part of a [`Room`], which is free again once this is dropped.
pub(crate) type Place = Option<OwnedSemaphorePermit>;

impl Default for Room {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(ROOM_BYTES)))
    }
}

impl Room {
    /// Reads a body, but a large one only once there is room for it.
    pub(crate) async fn read(
        &self,
        request: Request,
        limits: &Limits,
    ) -> Result<(Vec<u8>, Place), ApiError> {
        // Enough for base64 and white space around the largest payload. The node checks the payload.
        let limit = 4 * limits.event_payload_bytes.max(limits.topic_message_bytes) + 64 * 1024;
        let stated = request.body().size_hint().upper().and_then(|size| size.try_into().ok());
        let mut upload =
            Upload { chunks: request.into_body().into_data_stream(), bytes: Vec::new() };
        if stated.is_none_or(|size| size <= SMALL_BODY) && upload.ends_within(SMALL_BODY).await? {
            return Ok((upload.bytes, None));
        }

        let size = stated.unwrap_or(limit).min(limit).min(ROOM_BYTES);
        let wait = self.0.clone().acquire_many_owned(size as u32);
        let Ok(Ok(mut place)) = timeout(PATIENCE, wait).await else {
            let advice = "too many large requests are in hand; send this one again";
            let refusal = ApiError::new(StatusCode::TOO_MANY_REQUESTS, "CONGESTED", advice);
            return Err(upload.refuse(refusal).await);
        };
        let stalled = |_| ApiError::invalid("the body took over 10 s to come; send it all at once");
        if !timeout(UPLOAD_TIME, upload.ends_within(limit)).await.map_err(stalled)?? {
            drop(place);
            let refusal = ApiError::too_large(format_args!(
                "the request is over {limit} bytes; limits.event_payload_bytes is {} and limits.topic_message_bytes is {}",
                limits.event_payload_bytes, limits.topic_message_bytes
            ));
            return Err(upload.refuse(refusal).await);
        }
        drop(place.split(size.saturating_sub(upload.bytes.len())));
        Ok((upload.bytes, Some(place)))
    }
}

/// Reads a small body before its route runs, whether or not that wants one.
///
/// hyper closes a connection whose body has not come by the time that it is dropped, and does not always
/// say so in the response. The client's next request would then be lost.
pub(crate) async fn read_small(request: Request, next: Next) -> Result<Response, ApiError> {
    let stated = request.body().size_hint().exact();
    if stated.is_none_or(|size| size == 0 || size > SMALL_BODY as u64) {
        return Ok(next.run(request).await);
    }
    let (head, body) = request.into_parts();
    let mut upload = Upload { chunks: body.into_data_stream(), bytes: Vec::new() };
    upload.ends_within(SMALL_BODY).await?;
    Ok(next.run(Request::from_parts(head, Body::from(upload.bytes))).await)
}

struct Upload {
    chunks: BodyDataStream,
    bytes: Vec<u8>,
}

impl Upload {
    /// Reads until the body ends or is over `limit`.
    async fn ends_within(&mut self, limit: usize) -> Result<bool, ApiError> {
        while self.bytes.len() <= limit {
            let Some(chunk) = self.chunks.next().await else { return Ok(true) };
            let chunk = chunk.map_err(|_| ApiError::invalid("the request was cut short"))?;
            self.bytes.extend_from_slice(&chunk);
        }
        Ok(false)
    }

    async fn refuse(self, refusal: ApiError) -> ApiError {
        let (Self { mut chunks, bytes }, mut size) = (self, 0);
        drop(bytes);
        while size < DRAINED
            && let Some(Ok(chunk)) = chunks.next().await
        {
            size += chunk.len();
        }
        refusal
    }
}
