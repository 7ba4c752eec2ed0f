//! libp2p's `Transport` on TCP, for networks that block UDP.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::stream::{self, BoxStream, SelectAll};
use futures::{FutureExt, StreamExt};
use libp2p_core::muxing::StreamMuxerBox;
use libp2p_core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p_core::{Endpoint, Multiaddr, PeerId, Transport};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::compat::TokioAsyncReadCompatExt;

use crate::lobby::Lobby;
use crate::quic::KEEP_ALIVE;
use crate::route::Way;
use crate::secure::{Handshake, expect, secure, within_time};
use crate::tls::Tls;

/// After a failure to accept, such as having no descriptor left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

pub(crate) struct Tcp {
    tls: Tls,
    lobby: Lobby,
    /// Bound, and waiting for the swarm to ask for them.
    unused: Vec<(SocketAddr, std::net::TcpListener)>,
    listeners: SelectAll<BoxStream<'static, TransportEvent<Handshake, io::Error>>>,
}

impl Tcp {
    pub(crate) fn new(tls: Tls, listeners: Vec<(SocketAddr, std::net::TcpListener)>) -> Self {
        Self { tls, lobby: Lobby::default(), unused: listeners, listeners: SelectAll::new() }
    }
}

impl Transport for Tcp {
    type Output = (PeerId, StreamMuxerBox);
    type Error = io::Error;
    type ListenerUpgrade = Handshake;
    type Dial = Handshake;

    /// Reports no address: they are the same as QUIC's.
    fn listen_on(
        &mut self,
        listener_id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        let way = Way::parse(&address);
        let Some(at) = self.unused.iter().position(|(local, _)| way == Some(Way::Tcp(*local)))
        else {
            return Err(TransportError::MultiaddrNotSupported(address));
        };
        let listener =
            TcpListener::from_std(self.unused.swap_remove(at).1).map_err(TransportError::Other)?;
        let accepted = stream::unfold(listener, async |listener| {
            loop {
                match listener.accept().await {
                    Ok(accepted) => return Some((accepted, listener)),
                    Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
                }
            }
        });
        let (tls, lobby) = (self.tls.clone(), self.lobby.clone());
        let incoming = accepted.map(move |(stream, remote)| TransportEvent::Incoming {
            listener_id,
            upgrade: lobby.admit(
                remote.ip(),
                within_time(upgrade(stream, tls.clone(), Endpoint::Listener)).boxed(),
            ),
            local_addr: address.clone(),
            send_back_addr: Way::Tcp(remote).multiaddr(),
        });
        self.listeners.push(incoming.boxed());
        Ok(())
    }

    /// The sockets live as long as the network does.
    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        _: DialOpts,
    ) -> Result<Handshake, TransportError<io::Error>> {
        match Way::parse(&address) {
            Some(Way::Tcp(remote)) => {
                Ok(expect(&address, within_time(connect(remote, self.tls.clone()))))
            }
            _ => Err(TransportError::MultiaddrNotSupported(address)),
        }
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Handshake, io::Error>> {
        match self.listeners.poll_next_unpin(cx) {
            Poll::Ready(Some(event)) => Poll::Ready(event),
            _ => Poll::Pending,
        }
    }
}

pub(crate) async fn connect(remote: SocketAddr, tls: Tls) -> io::Result<(PeerId, StreamMuxerBox)> {
    upgrade(TcpStream::connect(remote).await?, tls, Endpoint::Dialer).await
}

async fn upgrade(
    stream: TcpStream,
    tls: Tls,
    role: Endpoint,
) -> io::Result<(PeerId, StreamMuxerBox)> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(&stream);
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(KEEP_ALIVE).with_interval(KEEP_ALIVE / 5),
    )?;
    // Without this, data that is never acknowledged is repeated for a quarter of an hour.
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(KEEP_ALIVE + KEEP_ALIVE / 2))?;
    secure(stream.compat(), tls, role).await
}
