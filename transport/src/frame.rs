//! Kith's own protocols send frames: a big-endian `u32` length, then a protobuf message.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::io::BufReader;
use futures::stream::BoxStream;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt, StreamExt};
use prost::Message;

use crate::{Link, Stream, StreamProtocol};

/// How long either end of a [`request`] waits for the other.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// A length costs a peer nothing to claim, so no more than this is set aside on its word.
const INITIAL_CAPACITY: usize = 256 * 1024;

/// Reads one frame of at most `limit` bytes. Not cancel-safe.
pub async fn read<M: Message + Default>(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> Result<M, FrameError> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let length = u32::from_be_bytes(length) as usize;
    if length > limit {
        return Err(FrameError::Oversized { length, limit });
    }
    let mut bytes = Vec::new();
    while bytes.len() < length {
        let filled = bytes.len();
        bytes.resize(length.min(INITIAL_CAPACITY.max(2 * filled)), 0);
        stream.read_exact(&mut bytes[filled..]).await?;
    }
    M::decode(Bytes::from(bytes)).map_err(|_| FrameError::Malformed)
}

/// Writes and flushes one frame. Not cancel-safe.
pub async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl Message,
) -> Result<(), FrameError> {
    write_all(stream, std::slice::from_ref(message)).await
}

/// Writes and flushes a frame for each message, so that they leave together. Not cancel-safe.
pub async fn write_all(
    stream: &mut (impl AsyncWrite + Unpin),
    messages: &[impl Message],
) -> Result<(), FrameError> {
    let mut bytes = Vec::with_capacity(messages.iter().map(|m| 4 + m.encoded_len()).sum());
    for message in messages {
        bytes.extend(u32::try_from(message.encoded_len()).map_err(io::Error::other)?.to_be_bytes());
        message.encode(&mut bytes).map_err(io::Error::other)?;
    }
    stream.write_all(&bytes).await?;
    Ok(stream.flush().await?)
}

/// The frames on a stream, in runs of those that have arrived together.
pub struct Frames<M> {
    frames: BoxStream<'static, Result<M, FrameError>>,
    /// Met at the end of the last run, and not yet reported.
    error: Option<FrameError>,
}

impl<M: Message + Default + 'static> Frames<M> {
    /// Reads frames of at most `limit` bytes.
    pub fn new(stream: impl AsyncRead + Unpin + Send + 'static, limit: usize) -> Self {
        let frames =
            futures::stream::unfold(BufReader::new(stream), move |mut stream| async move {
                Some((read(&mut stream, limit).await, stream))
            });
        Self { frames: frames.boxed(), error: None }
    }

    /// Waits for one frame, and adds those that need no waiting, until there are `count` or they
    /// hold `bytes`. Cancel-safe.
    pub async fn next_run(&mut self, count: usize, bytes: usize) -> Result<Vec<M>, FrameError> {
        self.error.take().map_or(Ok(()), Err)?;
        let first = self.frames.next().await.expect("the stream has no end, only errors")?;
        let mut size = first.encoded_len();
        let mut run = vec![first];
        while run.len() < count && size < bytes && self.error.is_none() {
            match self.frames.next().now_or_never().flatten() {
                Some(Ok(frame)) => size += run.push_mut(frame).encoded_len(),
                Some(Err(error)) => self.error = Some(error),
                None => break,
            }
        }
        Ok(run)
    }
}

/// Sends one frame on a new stream, and reads one of at most `limit` bytes in reply.
///
/// A reply that is the peer's fault closes the link.
pub async fn request<R: Message + Default>(
    link: &Link,
    protocol: StreamProtocol,
    message: &impl Message,
    limit: usize,
) -> Result<R, FrameError> {
    let exchange = async {
        let mut stream = link.open(protocol).await.map_err(io::Error::other)?;
        write(&mut stream, message).await?;
        read(&mut stream, limit).await
    };
    within_time(link, exchange).await
}

/// Answers a [`request`] of at most `limit` bytes.
///
/// A request that is the peer's fault closes the link. `answer` gives `None` to say that it is.
pub async fn respond<Q: Message + Default, R: Message, F: Future<Output = Option<R>>>(
    link: &Link,
    mut stream: Stream,
    limit: usize,
    answer: impl FnOnce(Q) -> F,
) -> Result<(), FrameError> {
    let exchange = async {
        let reply = answer(read(&mut stream, limit).await?).await.ok_or(FrameError::Malformed)?;
        write(&mut stream, &reply).await?;
        Ok(stream.close().await?)
    };
    within_time(link, exchange).await
}

async fn within_time<T>(
    link: &Link,
    exchange: impl Future<Output = Result<T, FrameError>>,
) -> Result<T, FrameError> {
    let result = tokio::time::timeout(REQUEST_TIMEOUT, exchange).await.map_err(io::Error::from)?;
    result.inspect_err(|error| error.punish(link))
}

/// Why a frame did not get through.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum FrameError {
    #[error("the stream ended: {0}")]
    Io(#[from] io::Error),
    #[error("a frame of {length} bytes is over the limit of {limit}")]
    Oversized { length: usize, limit: usize },
    #[error("a frame is malformed")]
    Malformed,
}

impl FrameError {
    /// Closes `link` if this is the peer's fault, which a lost stream is not.
    pub fn punish(&self, link: &Link) {
        if !matches!(self, Self::Io(_)) {
            link.expel(self);
        }
    }
}
