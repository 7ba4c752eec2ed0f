use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{AsyncRead, AsyncWrite, FutureExt};
use libp2p_core::muxing::{StreamMuxer, StreamMuxerEvent};
use quinn::{Connection, ConnectionError, RecvStream, SendStream};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};
use tokio_util::sync::DropGuard;

use super::allowance::{Allowance, StreamPermit};
use crate::pressure;

const CONFIRMATION_TIME: Duration = Duration::from_secs(10);
const CONFIRMATION_LEN: usize = 256;

type Opening = BoxFuture<'static, Result<(SendStream, RecvStream), ConnectionError>>;

/// libp2p's streams as QUIC's bidirectional ones.
pub(super) struct Muxer {
    connection: Arc<Connection>,
    allowance: Allowance,
    inbound: Option<Opening>,
    outbound: Option<Opening>,
    closed: BoxFuture<'static, ConnectionError>,
    /// Withdraws the connection's probe, if the swarm drops the muxer without taking that.
    _offer: DropGuard,
}

impl Muxer {
    pub(super) fn new(connection: Arc<Connection>, offer: DropGuard) -> Self {
        let watched = connection.clone();
        let closed = async move { watched.closed().await }.fuse().boxed();
        let allowance = Allowance::new();
        Self { connection, allowance, inbound: None, outbound: None, closed, _offer: offer }
    }
}

/// Streams outlive the muxer in other tasks, and would keep the connection open.
impl Drop for Muxer {
    fn drop(&mut self) {
        self.connection.close(0u32.into(), b"");
    }
}

impl StreamMuxer for Muxer {
    type Substream = Substream;
    type Error = ConnectionError;

    fn poll_inbound(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Substream, ConnectionError>> {
        let Self { connection, allowance, inbound, .. } = self.get_mut();
        let mut stream = ready!(poll_stream(inbound, cx, || {
            let connection = connection.clone();
            async move { connection.accept_bi().await }.boxed()
        }))?;
        let (permit, grown) = allowance.admit(Instant::now());
        if let Some(streams) = grown {
            connection.set_max_concurrent_bi_streams(streams.into());
        }
        stream.permit = Some(permit);
        Poll::Ready(Ok(stream))
    }

    fn poll_outbound(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Substream, ConnectionError>> {
        let Self { connection, outbound, .. } = self.get_mut();
        poll_stream(outbound, cx, || {
            let connection = connection.clone();
            async move { connection.open_bi().await }.boxed()
        })
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<(), ConnectionError>> {
        self.connection.close(0u32.into(), b"");
        Poll::Ready(Ok(()))
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<StreamMuxerEvent, ConnectionError>> {
        self.closed.poll_unpin(cx).map(Err)
    }
}

fn poll_stream(
    slot: &mut Option<Opening>,
    cx: &mut Context<'_>,
    start: impl FnOnce() -> Opening,
) -> Poll<Result<Substream, ConnectionError>> {
    let opened = ready!(slot.get_or_insert_with(start).poll_unpin(cx));
    *slot = None;
    Poll::Ready(opened.map(|(send, recv)| Substream {
        send,
        recv: Some(recv),
        was_read: false,
        permit: None,
    }))
}

/// Dropping it still delivers what was written.
pub(super) struct Substream {
    send: SendStream,
    /// Taken only on drop.
    recv: Option<RecvStream>,
    was_read: bool,
    permit: Option<StreamPermit>,
}

/// A one-way message, such as a DHT listing, is sent and dropped before the peer has confirmed its
/// protocol. Were that confirmation refused, the peer would give up without reading the message.
impl Drop for Substream {
    fn drop(&mut self) {
        let Some(mut recv) = self.recv.take() else { return };
        // quinn credits a reset stream's unread bytes again if it is dropped before the reset has
        // been seen, by which a peer could widen the connection's window without end. Either way of
        // looking shows it. To use both would leave a waker with the connection for good.
        match Handle::try_current() {
            Ok(runtime) if !self.was_read => {
                let confirmation = async move { recv.read_to_end(CONFIRMATION_LEN).await };
                runtime.spawn(timeout(CONFIRMATION_TIME, confirmation));
            }
            _ => _ = recv.received_reset().now_or_never(),
        }
    }
}

impl AsyncRead for Substream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let recv = self.recv.as_mut().expect("it has not been dropped");
        let read = ready!(AsyncRead::poll_read(Pin::new(recv), cx, buffer));
        self.was_read = true;
        Poll::Ready(read)
    }
}

impl AsyncWrite for Substream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        pressure::note(AsyncWrite::poll_write(Pin::new(&mut self.send), cx, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        // It fails only if the stream is closed already.
        let _ = self.send.finish();
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use kith_identity::MachineKey;

    use super::*;
    use crate::quic::Endpoints;
    use crate::tls::Tls;

    async fn until(condition: impl Fn() -> bool) {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    #[tokio::test]
    async fn streams_that_are_reset_unread_do_not_widen_the_window() {
        let key = Arc::new(MachineKey::generate());
        let platform = crate::Platform::default();
        let socket = platform.bind_udp("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = socket.local_addr().unwrap();
        let endpoints =
            Endpoints::new(key.clone(), &Tls::new(&key), &platform, vec![socket]).unwrap();
        let accepting =
            async { endpoints.bound_to(address).unwrap().accept().await.unwrap().await };
        let (peer, ours) =
            tokio::try_join!(endpoints.connect_afresh(address).unwrap(), accepting).unwrap();

        // Each round would add up to 1 MiB to the window.
        ours.set_receive_window((8_u32 << 20).into());
        let block = vec![0; 1 << 20];
        for round in 1..=12 {
            let (mut sent, _) = peer.open_bi().await.unwrap();
            let before = ours.stats().udp_rx.bytes;
            sent.write_all(&block).await.unwrap();
            let (send, recv) = ours.accept_bi().await.unwrap();
            until(|| ours.stats().udp_rx.bytes - before >= block.len() as u64).await;
            sent.reset(0u32.into()).unwrap();
            until(|| ours.stats().frame_rx.reset_stream >= round).await;
            drop(Substream { send, recv: Some(recv), was_read: round % 2 == 0, permit: None });
        }
        let overfill = async {
            for _ in 0..10 {
                peer.open_bi().await.unwrap().0.write_all(&block).await.unwrap();
            }
        };
        assert!(timeout(Duration::from_secs(2), overfill).await.is_err());
    }
}
