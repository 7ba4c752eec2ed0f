use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures::channel::mpsc;
use futures::stream::BoxStream;
use futures::{AsyncReadExt, FutureExt, Sink, SinkExt, Stream, StreamExt, sink, stream};
use kith_transport::frame;
use tokio::time::timeout;

use crate::mesh::Peer;

/// Enough for the largest message on a slow path.
const SEND_TIME: Duration = Duration::from_secs(120);
const USUAL_POLL: Duration = Duration::from_secs(600);
/// The most messages that are handled together, and the size past which no more are added.
const RUN: (usize, usize) = (256, 2 << 20);

/// Messages of text, each way, between a relay and one client.
pub struct Pipe {
    incoming: BoxStream<'static, String>,
    outgoing: Pin<Box<dyn Sink<String, Error = io::Error> + Send>>,
    pub(crate) poll: Duration,
}

impl Pipe {
    /// `incoming` must bound the size of a message, and end when the connection does.
    pub fn new(
        incoming: impl Stream<Item = String> + Send + 'static,
        outgoing: impl Sink<String, Error = io::Error> + Send + 'static,
    ) -> Self {
        Self { incoming: incoming.fuse().boxed(), outgoing: Box::pin(outgoing), poll: USUAL_POLL }
    }

    /// Has a client ask for its mail this often, even if it has not been told of any.
    pub fn polled_every(self, poll: Duration) -> Self {
        Self { poll, ..self }
    }

    /// Two ends that are joined in memory.
    pub fn pair() -> (Self, Self) {
        let (to_one, from_other) = mpsc::channel(2);
        let (to_other, from_one) = mpsc::channel(2);
        let end = |incoming, outgoing: mpsc::Sender<String>| {
            Self::new(incoming, outgoing.sink_map_err(io::Error::other))
        };
        (end(from_other, to_other), end(from_one, to_one))
    }

    /// It ends when the link moves to a better path, so that the old one can close.
    pub(crate) fn of_stream(peer: Arc<Peer>, stream: kith_transport::Stream, limit: usize) -> Self {
        let (reader, writer) = stream.split();
        let link = peer.link.clone();
        let moved = link.moved();
        let end = async move {
            tokio::select! {
                () = moved => {}
                () = link.closed() => {}
            }
        };
        let incoming = stream::unfold((reader, peer), move |(mut reader, peer)| async move {
            let text = frame::read::<String>(&mut reader, limit).await.ok()?;
            peer.touch();
            Some((text, (reader, peer)))
        });
        let outgoing = sink::unfold(writer, async |mut writer, text: String| {
            frame::write(&mut writer, &text).await.map(|()| writer).map_err(io::Error::other)
        });
        Self::new(incoming.take_until(end), outgoing)
    }

    /// The next message, or `None` once the other end has gone. Cancel-safe.
    pub async fn receive(&mut self) -> Option<String> {
        self.incoming.next().await
    }

    /// The next message, and those behind it that need no waiting. Cancel-safe.
    pub(crate) async fn receive_run(&mut self) -> Option<Vec<String>> {
        let first = self.receive().await?;
        let mut bytes = first.len();
        let mut run = vec![first];
        while run.len() < RUN.0
            && bytes < RUN.1
            && let Some(Some(next)) =
                tokio::task::unconstrained(self.incoming.next()).now_or_never()
        {
            bytes += run.push_mut(next).len();
        }
        Some(run)
    }

    /// Sends messages, so that they leave together.
    pub async fn send(
        &mut self,
        messages: impl IntoIterator<Item = String, IntoIter: Send>,
    ) -> io::Result<()> {
        let messages = messages.into_iter();
        let sending = async {
            for message in messages {
                self.outgoing.feed(message).await?;
            }
            self.outgoing.flush().await
        };
        timeout(SEND_TIME, sending).await?
    }
}
