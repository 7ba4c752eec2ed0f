//! Makes a connection of a plain byte stream: TCP, or a circuit through a relay.
//!
//! It is the TLS that QUIC uses, and then yamux for streams.

use std::io;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{AsyncRead, AsyncWrite};
use futures_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use libp2p_core::multiaddr::Protocol;
use libp2p_core::muxing::StreamMuxerBox;
use libp2p_core::{Endpoint, Multiaddr, PeerId};
use tokio::time::timeout;

use crate::peer_id;
use crate::tls::{self, SERVER_NAME, Tls};

mod budget;
pub(crate) mod frames;
mod muxer;
mod unread;

pub(crate) use budget::Budget;
use muxer::Muxer;
use unread::Counted;

/// Long enough for a few lost flights on a slow path. QUIC doubles its pauses, so after this a
/// fresh attempt does better.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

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
    budget: Budget,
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
    let peer = peer_id(tls::authenticated(stream.get_ref().1.peer_certificates())?);
    let yamux = Counted::start(stream, role, peer, &budget).await?;
    Ok((peer, StreamMuxerBox::new(Muxer::new(StreamMuxerBox::new(yamux)))))
}
