//! Makes yamux's streams behave as QUIC's do, so that the layers above need not tell them apart.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite, AsyncWriteExt, FutureExt};
use libp2p_core::muxing::{
    StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox,
};
use tokio::time::{Sleep, sleep, timeout};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use crate::pressure;

/// How long a dropped stream may take to send what it still holds.
const LINGER: Duration = Duration::from_secs(30);
/// yamux flushes before it closes, and a peer that never reads would keep the connection for ever.
const CLOSE_TIME: Duration = Duration::from_secs(5);
/// A write waits only behind more than this, which a protocol's name never is.
const SMALL_WRITE: usize = 1024;

pub(super) struct Muxer {
    yamux: StreamMuxerBox,
    closed: CancellationToken,
    closing: Option<Pin<Box<Sleep>>>,
}

impl Muxer {
    pub(super) fn new(yamux: StreamMuxerBox) -> Self {
        Self { yamux, closed: CancellationToken::new(), closing: None }
    }

    fn wrap(&self, stream: SubstreamBox) -> Substream {
        let alarm = || Alarm(Box::pin(self.closed.clone().cancelled_owned()));
        Substream {
            stream: Some(stream),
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
        self.yamux.poll_inbound_unpin(cx).map_ok(|stream| self.wrap(stream))
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Substream>> {
        self.yamux.poll_outbound_unpin(cx).map_ok(|stream| self.wrap(stream))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.closed.cancel();
        let deadline = self.closing.get_or_insert_with(|| Box::pin(sleep(CLOSE_TIME)));
        if deadline.poll_unpin(cx).is_ready() {
            return Poll::Ready(Ok(()));
        }
        self.yamux.poll_close_unpin(cx)
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        self.yamux.poll_unpin(cx)
    }
}

impl Drop for Muxer {
    fn drop(&mut self) {
        self.closed.cancel();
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
    /// Taken only on drop.
    stream: Option<SubstreamBox>,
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
        (self.unsent, self.sent) = (Vec::new(), 0);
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
        self.poll_drain(cx, AsyncWrite::poll_close)
    }
}

impl Drop for Substream {
    fn drop(&mut self) {
        let (Some(mut stream), Ok(runtime)) =
            (self.stream.take(), tokio::runtime::Handle::try_current())
        else {
            return;
        };
        let rest = self.unsent.split_off(self.sent);
        let finish = async move {
            stream.write_all(&rest).await?;
            stream.close().await
        };
        runtime.spawn(async { timeout(LINGER, finish).map(drop).await });
    }
}

#[cfg(test)]
mod tests {
    use futures::AsyncReadExt;
    use libp2p_core::upgrade::OutboundConnectionUpgrade;
    use tokio_util::compat::TokioAsyncReadCompatExt;

    use super::*;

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
