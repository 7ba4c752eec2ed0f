//! Makes a connection of a plain byte stream: TCP, or a circuit through a relay.
//!
//! It is the TLS that QUIC uses, and then yamux for streams.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{AsyncRead, AsyncWrite, AsyncWriteExt, FutureExt};
use futures_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use libp2p_core::multiaddr::Protocol;
use libp2p_core::muxing::{
    StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox,
};
use libp2p_core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p_core::{Endpoint, Multiaddr, PeerId};
use tokio::time::timeout;

use crate::peer_id;
use crate::tls::{self, SERVER_NAME, Tls};

/// Long enough for a few lost flights on a slow path. QUIC doubles its pauses, so after this a
/// fresh attempt does better.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_STREAMS: usize = 256;
/// How long a dropped stream may take to send what it still holds.
const LINGER: Duration = Duration::from_secs(30);

pub(crate) type Handshake = BoxFuture<'static, io::Result<(PeerId, StreamMuxerBox)>>;

pub(crate) async fn within_time<T>(
    handshake: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    timeout(HANDSHAKE_TIMEOUT, handshake).await.or(Err(io::ErrorKind::TimedOut))?
}

/// Fails a dial that finds the wrong machine. Left to the swarm, that would also end the dials to
/// the peer's other addresses.
pub(crate) fn expect(
    address: &Multiaddr,
    handshake: impl Future<Output = io::Result<(PeerId, StreamMuxerBox)>> + Send + 'static,
) -> Handshake {
    let expected = match address.iter().last() {
        Some(Protocol::P2p(peer)) => Some(peer),
        _ => None,
    };
    Box::pin(async move {
        let (peer, muxer) = handshake.await?;
        match expected.is_none_or(|expected| expected == peer) {
            true => Ok((peer, muxer)),
            false => Err(io::Error::other("another machine answered at its address")),
        }
    })
}

pub(crate) async fn secure<T>(
    plain: T,
    tls: Tls,
    role: Endpoint,
) -> io::Result<(PeerId, StreamMuxerBox)>
where
    T: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let stream: TlsStream<T> = match role {
        Endpoint::Dialer => {
            let name = SERVER_NAME.try_into().map_err(io::Error::other)?;
            TlsConnector::from(tls.client).connect(name, plain).await?.into()
        }
        Endpoint::Listener => TlsAcceptor::from(tls.server).accept(plain).await?.into(),
    };
    let machine = tls::authenticated(stream.get_ref().1.peer_certificates())?;
    let mut yamux = libp2p_yamux::Config::default();
    yamux.set_max_num_streams(MAX_STREAMS);
    let muxer = match role {
        Endpoint::Dialer => yamux.upgrade_outbound(stream, "").await?,
        Endpoint::Listener => yamux.upgrade_inbound(stream, "").await?,
    };
    Ok((peer_id(machine), StreamMuxerBox::new(Muxer(StreamMuxerBox::new(muxer)))))
}

struct Muxer(StreamMuxerBox);

impl StreamMuxer for Muxer {
    type Substream = Lingering;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Lingering>> {
        self.0.poll_inbound_unpin(cx).map_ok(Lingering::new)
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Lingering>> {
        self.0.poll_outbound_unpin(cx).map_ok(Lingering::new)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.poll_close_unpin(cx)
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        self.0.poll_unpin(cx)
    }
}

/// A stream that takes each write whole, and delivers it even if it is dropped meanwhile.
///
/// When a link moves, gossipsub's handler is dropped at a moment that it does not choose. On such
/// a stream, every message that it has taken from its queue still arrives.
struct Lingering {
    /// Taken only on drop.
    stream: Option<SubstreamBox>,
    unsent: Vec<u8>,
    sent: usize,
}

impl Lingering {
    /// A write waits only behind more than this, which a protocol's name never is.
    const SMALL: usize = 1024;

    fn new(stream: SubstreamBox) -> Self {
        Self { stream: Some(stream), unsent: Vec::new(), sent: 0 }
    }

    fn stream(&mut self) -> Pin<&mut SubstreamBox> {
        Pin::new(self.stream.as_mut().expect("it has not been dropped"))
    }

    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(stream) = &mut self.stream
            && self.sent < self.unsent.len()
        {
            match ready!(Pin::new(stream).poll_write(cx, &self.unsent[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.sent += written,
            }
        }
        (self.unsent, self.sent) = (Vec::new(), 0);
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Lingering {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.stream().poll_read(cx, buffer)
    }
}

impl AsyncWrite for Lingering {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unsent.len() > Self::SMALL {
            ready!(self.poll_drain(cx))?;
        }
        self.unsent.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        self.stream().poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        self.stream().poll_close(cx)
    }
}

impl Drop for Lingering {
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
