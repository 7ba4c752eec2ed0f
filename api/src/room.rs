//! Reads the bodies of requests, and bounds the memory that they take between them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use futures::{FutureExt, StreamExt};
use kith_node::Limits;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::task::unconstrained;
use tokio::time::timeout;

use crate::error::ApiError;
use crate::shares::Shares;
use crate::sse::Buffers;

/// A body this small costs less than its connection does, and never waits for room.
const SMALL_BODY: usize = 16 * 1024;
const ROOM_BYTES: usize = 16 << 20;
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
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
    /// The same for calls that have left their room, and are not yet answered.
    pub(crate) shares: Shares,
    /// The same for what event streams have yet to send.
    pub(crate) streams: Buffers,
}

#[derive(Debug)]
pub(crate) struct Room {
    bytes: Arc<Semaphore>,
    /// How many bodies wait for room.
    waiting: watch::Sender<usize>,
}

/// A body's part of a [`Room`], which is free again once this is dropped.
pub(crate) type Place = Option<OwnedSemaphorePermit>;

impl Default for Room {
    fn default() -> Self {
        Self { bytes: Arc::new(Semaphore::new(ROOM_BYTES)), waiting: watch::Sender::default() }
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
        let Ok(Some(mut place)) = timeout(PATIENCE, self.enter(size as u32)).await else {
            let advice = "too many large requests are in hand; send this one again";
            return Err(upload.refuse(ApiError::congested(advice)).await);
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

    /// Ends when a body is waiting for room. Cancel-safe.
    pub(crate) async fn wanted(&self) {
        // The semaphore sets aside whatever is free for the first in its queue.
        let is_wanted = |waiting: &usize| *waiting > 0 && self.bytes.available_permits() == 0;
        let _ = self.waiting.subscribe().wait_for(is_wanted).await;
    }

    async fn enter(&self, bytes: u32) -> Place {
        let mut acquiring = pin!(unconstrained(self.bytes.clone().acquire_many_owned(bytes)));
        if let Some(place) = acquiring.as_mut().now_or_never() {
            return place.ok();
        }
        let _counted = Waiter::new(&self.waiting);
        acquiring.await.ok()
    }
}

/// Counts a body as waiting for room, until it is dropped.
struct Waiter<'a>(&'a watch::Sender<usize>);

impl<'a> Waiter<'a> {
    fn new(waiting: &'a watch::Sender<usize>) -> Self {
        waiting.send_modify(|count| *count += 1);
        Self(waiting)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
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
        let Self { mut chunks, bytes } = self;
        let mut size = 0;
        drop(bytes);
        while size < DRAINED
            && let Some(Ok(chunk)) = chunks.next().await
        {
            size += chunk.len();
        }
        refusal
    }
}
