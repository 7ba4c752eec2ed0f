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
use kith_ops::{Code, Error, Spec};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::task::unconstrained;
use tokio::time::timeout;

use crate::reply::Refusal;
use crate::shares::Shares;
use crate::sse::Buffers;

/// A body this small costs less than its connection does, and never waits for room.
const SMALL_BODY: usize = 16 * 1024;
const BUDGET_BYTES: usize = 16 << 20;
pub(crate) const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);
/// A client that stalls may keep others waiting for this long.
const UPLOAD_TIME: Duration = Duration::from_secs(10);
/// A client that is still writing would not see a refusal, so this much more of its body is read.
const DRAINED: usize = 256 << 20;

/// Each use has its own budget, so that no answer waits behind the calls that wait for it.
#[derive(Debug, Default)]
pub(crate) struct Budgets {
    messages: Budget,
    pub(crate) calls: Budget,
    others: Budget,
    /// The same for calls that have left their budget, and are not yet answered.
    pub(crate) shares: Shares,
    /// The same for what event streams have yet to send.
    pub(crate) streams: Buffers,
}

impl Budgets {
    pub(crate) fn of(&self, spec: &Spec) -> &Budget {
        match spec {
            Spec { message: true, .. } => &self.messages,
            Spec { call: true, .. } => &self.calls,
            _ => &self.others,
        }
    }
}

/// The memory that large bodies may take.
#[derive(Debug)]
pub(crate) struct Budget {
    bytes: Arc<Semaphore>,
    /// How many bodies wait for room.
    waiting: watch::Sender<usize>,
}

/// A body's part of a [`Budget`], which is free again once this is dropped.
pub(crate) type Reservation = OwnedSemaphorePermit;

impl Default for Budget {
    fn default() -> Self {
        Self { bytes: Arc::new(Semaphore::new(BUDGET_BYTES)), waiting: watch::Sender::default() }
    }
}

impl Budget {
    /// Reads a body, but a large one only once there is room for it.
    pub(crate) async fn read(
        &self,
        body: Body,
        limits: &Limits,
    ) -> Result<(Vec<u8>, Option<Reservation>), Error> {
        // Enough for base64 and white space around the largest payload. The node checks the
        // payload.
        let limit = 4 * limits.event_payload_bytes.max(limits.topic_message_bytes) + 64 * 1024;
        let stated = body.size_hint().upper().and_then(|size| size.try_into().ok());
        let mut upload = Upload { chunks: body.into_data_stream(), bytes: Vec::new() };
        if stated.is_none_or(|size| size <= SMALL_BODY) && upload.ends_within(SMALL_BODY).await? {
            return Ok((upload.bytes, None));
        }

        let size = stated.unwrap_or(limit).min(limit).min(BUDGET_BYTES);
        let Ok(Some(mut reservation)) = timeout(QUEUE_TIMEOUT, self.enter(size as u32)).await
        else {
            let advice = "too many large requests are in hand; send this one again";
            return Err(upload.refuse(Error::new(Code::CONGESTED, advice)).await);
        };
        let stalled = |_| Error::invalid("the body took over 10 s to come; send it all at once");
        if !timeout(UPLOAD_TIME, upload.ends_within(limit)).await.map_err(stalled)?? {
            drop(reservation);
            let refusal = Error::new(
                Code::TOO_LARGE,
                format_args!(
                    "the request is over {limit} bytes; limits.event_payload_bytes is {} and limits.topic_message_bytes is {}",
                    limits.event_payload_bytes, limits.topic_message_bytes
                ),
            );
            return Err(upload.refuse(refusal).await);
        }
        drop(reservation.split(size.saturating_sub(upload.bytes.len())));
        Ok((upload.bytes, Some(reservation)))
    }

    /// Ends when a body is waiting for room. Cancel-safe.
    pub(crate) async fn wanted(&self) {
        // The semaphore sets aside whatever is free for the first in its queue.
        let is_wanted = |waiting: &usize| *waiting > 0 && self.bytes.available_permits() == 0;
        let _ = self.waiting.subscribe().wait_for(is_wanted).await;
    }

    async fn enter(&self, bytes: u32) -> Option<Reservation> {
        let mut acquiring = pin!(unconstrained(self.bytes.clone().acquire_many_owned(bytes)));
        if let Some(reservation) = acquiring.as_mut().now_or_never() {
            return reservation.ok();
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

/// Reads a body from anyone at all, which must not use up the budget that holders of a token need.
pub(crate) async fn read_anonymous(body: Body) -> Result<Vec<u8>, Error> {
    let body = axum::body::to_bytes(body, 1024).await;
    Ok(body.map_err(|_| Error::new(Code::TOO_LARGE, "the body is over 1 KiB"))?.into())
}

/// Reads a small body before its route runs, whether or not that wants one.
///
/// hyper closes a connection whose body has not come by the time that it is dropped, and does not
/// always say so in the response. The client's next request would then be lost.
pub(crate) async fn read_small(request: Request, next: Next) -> Result<Response, Refusal> {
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
    async fn ends_within(&mut self, limit: usize) -> Result<bool, Error> {
        while self.bytes.len() <= limit {
            let Some(chunk) = self.chunks.next().await else { return Ok(true) };
            let chunk = chunk.map_err(|_| Error::invalid("the request was cut short"))?;
            self.bytes.extend_from_slice(&chunk);
        }
        Ok(false)
    }

    async fn refuse(self, refusal: Error) -> Error {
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
