//! Server-sent events, written many to a chunk. axum's `Sse` would flush each one.

use std::convert::Infallible;
use std::io::Write;
use std::marker::PhantomData;
use std::time::Duration;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};
use serde::Serialize;
use tokio::time::timeout;

/// A comment is sent after this much silence, which is how a vanished client is noticed.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// Events that go out in one write.
pub(crate) struct Chunk<T>(Vec<u8>, PhantomData<fn(T)>);

impl<T: Serialize> Chunk<T> {
    pub(crate) fn new() -> Self {
        Self(Vec::new(), PhantomData)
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

    pub(crate) fn is_full(&self) -> bool {
        self.0.len() >= 64 * 1024
    }
}

/// A stream whose items are each a `T`. The next chunk is asked for only when the client has taken the last.
pub(crate) struct Events<T>(BoxStream<'static, Chunk<T>>);

impl<T> Events<T> {
    pub(crate) const MEDIA_TYPE: &str = "text/event-stream";

    pub(crate) fn new(chunks: impl Stream<Item = Chunk<T>> + Send + 'static) -> Self {
        Self(chunks.boxed())
    }
}

impl<T: 'static> IntoResponse for Events<T> {
    fn into_response(self) -> Response {
        let body = stream::unfold(self.0, |mut chunks| async {
            let bytes = match timeout(KEEP_ALIVE, chunks.next()).await {
                Ok(chunk) => chunk?.0,
                Err(_) => b":\n\n".to_vec(),
            };
            Some((Ok::<_, Infallible>(bytes), chunks))
        });
        let headers =
            [(header::CONTENT_TYPE, Self::MEDIA_TYPE), (header::CACHE_CONTROL, "no-store")];
        (headers, Body::from_stream(body)).into_response()
    }
}
