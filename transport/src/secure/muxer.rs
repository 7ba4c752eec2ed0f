//! Makes yamux's streams behave as QUIC's do, so that the layers above need not tell them apart.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite, AsyncWriteExt, FutureExt};
use libp2p_core::muxing::{
    StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox,
};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep, timeout};
use tokio_util::sync::{CancellationToken, PollSemaphore, WaitForCancellationFutureOwned};

use crate::limits::MAX_STREAMS;
use crate::pressure;

/// yamux counts both directions together, and ends the connection at one more. The margin is for
/// streams that it has yet to hand over, or to forget.
pub(super) const MAX_STREAMS_IN_ALL: usize = 2 * MAX_STREAMS + 128;
/// How long a dropped stream may take to end in good order.
const LINGER: Duration = Duration::from_secs(30);
/// yamux flushes before it closes, and a peer that never reads would keep the connection for ever.
const CLOSE_TIME: Duration = Duration::from_secs(5);
/// A write waits only behind more than this, which a protocol's name never is.
const SMALL_WRITE: usize = 1024;

pub(super) struct Muxer {
    yamux: StreamMuxerBox,
    fate: Arc<Fate>,
    closing: Option<Pin<Box<Sleep>>>,
    inbound: Arc<Semaphore>,
    outbound: PollSemaphore,
}

impl Muxer {
    pub(super) fn new(yamux: StreamMuxerBox) -> Self {
        let [inbound, outbound] = [(); 2].map(|()| Arc::new(Semaphore::new(MAX_STREAMS)));
        let outbound = PollSemaphore::new(outbound);
        Self { yamux, fate: Arc::default(), closing: None, inbound, outbound }
    }

    fn drive<T>(
        &mut self,
        poll: impl FnOnce(&mut StreamMuxerBox) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let _driving = self.fate.driving.lock();
        poll(&mut self.yamux).map(|result| result.inspect_err(|_| self.fate.closed.cancel()))
    }

    fn wrap(&self, stream: SubstreamBox, place: OwnedSemaphorePermit) -> Substream {
        let alarm = || Alarm(Box::pin(self.fate.closed.clone().cancelled_owned()));
        Substream {
            stream: Some(stream),
            place: Some(place),
            was_read: false,
            was_closed: false,
            fate: self.fate.clone(),
            unsent: Vec::new(),
            sent: 0,
            reading: alarm(),
            writing: alarm(),
        }
    }
}

impl StreamMuxer for Muxer {
    type Substream = Substream;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Substream>> {
        let stream = ready!(self.drive(|yamux| yamux.poll_inbound_unpin(cx)))?;
        let Ok(place) = self.inbound.clone().try_acquire_owned() else {
            // It is reset. yamux has no way to make it wait.
            cx.waker().wake_by_ref();
            return Poll::Pending;
        };
        Poll::Ready(Ok(self.wrap(stream, place)))
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Substream>> {
        let place = ready!(self.outbound.poll_acquire(cx)).expect("it is never closed");
        self.drive(|yamux| yamux.poll_outbound_unpin(cx)).map_ok(|stream| self.wrap(stream, place))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.fate.closed.cancel();
        let deadline = self.closing.get_or_insert_with(|| Box::pin(sleep(CLOSE_TIME)));
        if deadline.poll_unpin(cx).is_ready() {
            return Poll::Ready(Ok(()));
        }
        self.yamux.poll_close_unpin(cx)
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        self.drive(|yamux| yamux.poll_unpin(cx))
    }
}

impl Drop for Muxer {
    fn drop(&mut self) {
        self.fate.closed.cancel();
    }
}

/// Whether the connection has ended.
#[derive(Default)]
struct Fate {
    closed: CancellationToken,
    /// Held while yamux runs, since it ends its streams before it says that it has failed.
    driving: Mutex<()>,
}

impl Fate {
    fn has_closed(&self) -> bool {
        let _settled = self.driving.lock();
        self.closed.is_cancelled()
    }
}

/// Fails a wait once the connection has closed. When this end closes it, yamux wakes no stream.
struct Alarm(Pin<Box<WaitForCancellationFutureOwned>>);

impl Alarm {
    fn watch<T>(&mut self, cx: &mut Context<'_>, poll: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        match poll {
            Poll::Pending => {
                self.0.poll_unpin(cx).map(|()| Err(io::ErrorKind::ConnectionAborted.into()))
            }
            ready => ready,
        }
    }
}

/// A stream that takes each write whole, and delivers it even if it is dropped meanwhile.
///
/// When a link moves, gossipsub's handler is dropped at a moment that it does not choose. On such
/// a stream, every message that it has taken from its queue still arrives.
pub(super) struct Substream {
    /// Taken only on drop, as its place is.
    stream: Option<SubstreamBox>,
    place: Option<OwnedSemaphorePermit>,
    was_read: bool,
    was_closed: bool,
    fate: Arc<Fate>,
    unsent: Vec<u8>,
    sent: usize,
    reading: Alarm,
    writing: Alarm,
}

impl Substream {
    fn stream(&mut self) -> Pin<&mut SubstreamBox> {
        Pin::new(self.stream.as_mut().expect("it has not been dropped"))
    }

    /// Sends what is unsent, and then does `last` to the stream.
    fn poll_drain(
        &mut self,
        cx: &mut Context<'_>,
        last: fn(Pin<&mut SubstreamBox>, &mut Context<'_>) -> Poll<io::Result<()>>,
    ) -> Poll<io::Result<()>> {
        while let Some(stream) = &mut self.stream
            && self.sent < self.unsent.len()
        {
            let poll = pressure::note(Pin::new(stream).poll_write(cx, &self.unsent[self.sent..]));
            match ready!(self.writing.watch(cx, poll))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.sent += written,
            }
        }
        self.unsent = Vec::new();
        self.sent = 0;
        let poll = last(self.stream(), cx);
        self.writing.watch(cx, poll)
    }
}

impl AsyncRead for Substream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let poll = self.stream().poll_read(cx, buffer);
        self.was_read |= poll.is_ready();
        // yamux ends the streams of a lost connection just as if the peer had ended them.
        if matches!(poll, Poll::Ready(Ok(0))) && !buffer.is_empty() && self.fate.has_closed() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        self.reading.watch(cx, poll)
    }
}

impl AsyncWrite for Substream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unsent.len() > SMALL_WRITE {
            ready!(self.poll_drain(cx, |_, _| Poll::Ready(Ok(()))))?;
        }
        self.unsent.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_drain(cx, AsyncWrite::poll_flush)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let closed = ready!(self.poll_drain(cx, AsyncWrite::poll_close));
        self.was_closed = true;
        Poll::Ready(closed)
    }
}

/// The peer must learn that nobody reads, or its writes would wait for credit for ever. yamux
/// resets a dropped stream only if it was not closed, so one that was is read to its end instead.
/// So is one that was never read: a peer that cannot confirm the protocol gives up on the message.
impl Drop for Substream {
    fn drop(&mut self) {
        let (Some(mut stream), Ok(runtime)) =
            (self.stream.take(), tokio::runtime::Handle::try_current())
        else {
            return;
        };
        let rest = self.unsent.split_off(self.sent);
        let place = self.place.take();
        let was_read = self.was_read;
        let was_closed = self.was_closed;
        let finish = async move {
            let _place = place;
            if !was_closed {
                stream.write_all(&rest).await?;
                if was_read {
                    return stream.flush().await;
                }
                stream.close().await?;
            }
            futures::io::copy(stream, &mut futures::io::sink()).await.map(drop)
        };
        let finish = self.fate.closed.clone().run_until_cancelled_owned(finish);
        runtime.spawn(async { timeout(LINGER, finish).map(drop).await });
    }
}

#[cfg(test)]
mod tests {
    use futures::AsyncReadExt;
    use libp2p_core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
    use tokio::sync::mpsc;
    use tokio_util::compat::TokioAsyncReadCompatExt;

    use super::*;

    /// The two ends of each stream that one side opens.
    async fn streams() -> (mpsc::Receiver<Substream>, mpsc::Receiver<Substream>) {
        let (near, far) = tokio::io::duplex(1 << 16);
        let mut config = libp2p_yamux::Config::default();
        config.set_max_num_streams(MAX_STREAMS_IN_ALL);
        let near = config.clone().upgrade_outbound(near.compat(), "").await.unwrap();
        let far = config.upgrade_inbound(far.compat(), "").await.unwrap();
        let drive = |yamux, take: fn(&mut Muxer, &mut Context<'_>) -> Poll<_>| {
            let mut muxer = Muxer::new(yamux);
            let (sender, streams) = mpsc::channel(1);
            tokio::spawn(async move {
                loop {
                    let mut room = std::pin::pin!(sender.reserve());
                    let mut permit = None;
                    let stream: io::Result<Substream> = std::future::poll_fn(|cx| {
                        let _ = muxer.poll_unpin(cx)?;
                        if permit.is_none() {
                            permit = Some(ready!(room.poll_unpin(cx)));
                        }
                        take(&mut muxer, cx)
                    })
                    .await;
                    let (Some(Ok(permit)), Ok(stream)) = (permit, stream) else { return };
                    permit.send(stream);
                }
            });
            streams
        };
        (
            drive(StreamMuxerBox::new(near), Muxer::poll_outbound_unpin),
            drive(StreamMuxerBox::new(far), Muxer::poll_inbound_unpin),
        )
    }

    async fn open(
        (near, far): &mut (mpsc::Receiver<Substream>, mpsc::Receiver<Substream>),
    ) -> (Substream, Substream) {
        let mut near = near.recv().await.unwrap();
        near.write_all(b"?").await.unwrap();
        near.flush().await.unwrap();
        let mut far = far.recv().await.unwrap();
        far.read_exact(&mut [0]).await.unwrap();
        far.write_all(b"!").await.unwrap();
        far.flush().await.unwrap();
        (near, far)
    }

    #[tokio::test]
    async fn a_writer_is_not_left_waiting_for_a_reader_that_has_gone() {
        let mut streams = streams().await;
        for was_closed in [false, true] {
            let (mut near, mut far) = open(&mut streams).await;
            if was_closed {
                far.close().await.unwrap();
            }
            drop(far);
            near.write_all(&vec![0; 4 << 20]).await.unwrap();
            assert_eq!(timeout(LINGER / 2, near.flush()).await.unwrap().is_ok(), was_closed);
            let mut last_words = Vec::new();
            near.read_to_end(&mut last_words).await.unwrap();
            assert_eq!(last_words, b"!");
        }
    }

    #[tokio::test]
    async fn a_stream_past_the_limit_waits_and_ends_no_other() {
        let mut streams = streams().await;
        let mut held = Vec::new();
        for _ in 0..MAX_STREAMS {
            held.push(open(&mut streams).await);
        }
        held[0].0.read_exact(&mut [0]).await.unwrap();
        assert!(timeout(Duration::from_millis(100), streams.0.recv()).await.is_err());
        let (mut near, far) = held.swap_remove(0);
        drop(far);
        near.read_to_end(&mut Vec::new()).await.unwrap();
        drop(near);
        timeout(LINGER / 2, open(&mut streams)).await.unwrap();
    }

    #[tokio::test]
    async fn a_lost_connection_is_not_a_clean_end() {
        let (near, far) = tokio::io::duplex(1024);
        let yamux = libp2p_yamux::Config::default().upgrade_outbound(near.compat(), "");
        let mut muxer = Muxer::new(StreamMuxerBox::new(yamux.await.unwrap()));
        let mut stream = std::future::poll_fn(|cx| muxer.poll_outbound_unpin(cx)).await.unwrap();
        drop(far);
        assert!(std::future::poll_fn(|cx| muxer.poll_unpin(cx)).await.is_err());
        assert_eq!(
            stream.read(&mut [0]).await.unwrap_err().kind(),
            io::ErrorKind::ConnectionAborted
        );
    }

    #[tokio::test]
    async fn closing_wakes_a_reader_although_the_peer_is_silent() {
        let (near, _silent) = tokio::io::duplex(1024);
        let yamux = libp2p_yamux::Config::default().upgrade_outbound(near.compat(), "");
        let mut muxer = Muxer::new(StreamMuxerBox::new(yamux.await.unwrap()));
        let mut stream = std::future::poll_fn(|cx| muxer.poll_outbound_unpin(cx)).await.unwrap();
        let reader = tokio::spawn(async move { stream.read_exact(&mut [0]).await });
        tokio::task::yield_now().await;
        muxer.close().await.unwrap();
        assert!(timeout(LINGER, reader).await.unwrap().unwrap().is_err());
    }
}
