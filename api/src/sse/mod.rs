//! Server-sent events, written many to a chunk. axum's `Sse` would flush each one.

use std::future::poll_fn;
use std::io::Write;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};
use kith_ops::Spec;
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::openapi::Description;
use crate::reply::Reply;
use crate::request::Request;

mod buffers;

pub(crate) use buffers::Buffers;
use buffers::{Buffer, Evicted};

/// A comment is sent after this much silence, which is how a vanished client is noticed.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// The size to aim at for a chunk. A single large event makes a larger one.
pub(crate) const CHUNK_BYTES: usize = 128 * 1024;

/// Events that go out together.
pub(crate) struct Chunk<T>(Vec<u8>, PhantomData<fn(T)>);

impl<T: Serialize> Chunk<T> {
    pub(crate) fn new() -> Self {
        Self(Vec::new(), PhantomData)
    }

    /// An id with no event, which tells a client where to resume if the stream breaks.
    pub(crate) fn of_id(id: u64) -> Self {
        Self(format!("id: {id}\n\n").into(), PhantomData)
    }

    /// `data` takes one line: serde escapes line breaks, and a payload has none between its tokens.
    pub(crate) fn push(&mut self, name: &str, id: Option<u64>, data: &T) {
        let mut write = || {
            if let Some(id) = id {
                writeln!(self.0, "id: {id}")?;
            }
            write!(self.0, "event: {name}\ndata: ")?;
            serde_json::to_writer(&mut self.0, data)?;
            self.0.write_all(b"\n\n")
        };
        write().expect("plain data serialises into a vector");
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}

/// A stream whose items are each a `T`. The next chunk is asked for only when the client has taken
/// the last.
pub struct Events<T> {
    chunks: BoxStream<'static, Chunk<T>>,
    buffer: Buffer,
    /// Has one permit, so that hyper holds one piece of a chunk at a time.
    window: Arc<Semaphore>,
}

impl<T> Events<T> {
    const MEDIA_TYPE: &str = "text/event-stream";

    pub(crate) fn new(
        request: &Request,
        chunks: impl Stream<Item = Chunk<T>> + Send + 'static,
    ) -> Self {
        let buffer = request.api.budgets.streams.clone().open();
        Self { chunks: chunks.boxed(), buffer, window: Arc::new(Semaphore::new(1)) }
    }

    async fn next_piece(&mut self) -> Option<Result<Bytes, Evicted>> {
        let _permit = self.window.clone().acquire_owned().await.ok()?;
        loop {
            if let Some(piece) = self.buffer.take().transpose() {
                return Some(piece.map(|bytes| Bytes::from_owner(Piece { bytes, _permit })));
            }
            match timeout(KEEP_ALIVE, self.refill()).await {
                Ok(refilled) => refilled?,
                Err(_) => self.buffer.fill(b":\n\n".to_vec()),
            }
        }
    }

    /// Puts the next chunk in the buffer, or gives `None` at the end. Cancel-safe.
    async fn refill(&mut self) -> Option<()> {
        loop {
            self.buffer.wait_for_room().await;
            // One event can wake every stream, so the room is checked again at each poll.
            let next = poll_fn(|cx| match self.buffer.has_room() {
                true => self.chunks.poll_next_unpin(cx).map(Some),
                false => Poll::Ready(None),
            });
            if let Some(chunk) = next.await {
                return chunk.map(|chunk| self.buffer.fill(chunk.0));
            }
        }
    }
}

impl<T: JsonSchema + 'static> Reply for Events<T> {
    fn into_response(self, _: &Spec) -> Response {
        let body = stream::unfold(self, |mut events| async {
            events.next_piece().await.map(|piece| (piece, events))
        });
        let headers =
            [(header::CONTENT_TYPE, Self::MEDIA_TYPE), (header::CACHE_CONTROL, "no-store")];
        (headers, Body::from_stream(body)).into_response()
    }

    fn describe(description: &mut Description<'_>) {
        description.stream(Self::MEDIA_TYPE, SchemaGenerator::subschema_for::<T>);
    }
}

/// Bytes that hyper drops once it has written them, which frees the stream's window.
struct Piece {
    bytes: Vec<u8>,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
