//! libp2p's `Transport` on TCP, for networks that block UDP.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::stream::{self, BoxStream, SelectAll};
use futures::{FutureExt, StreamExt};
use libp2p_core::muxing::StreamMuxerBox;
use libp2p_core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p_core::{Endpoint, Multiaddr, PeerId, Transport};
use parking_lot::Mutex;
use socket2::{SockRef, Socket, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;
use tokio_util::compat::TokioAsyncReadCompatExt;

use crate::handshakes::Handshakes;
use crate::quic::KEEP_ALIVE;
use crate::route::Way;
use crate::secure::{Budget, Handshake, expect, secure, within_time};
use crate::tls::Tls;

/// After a failure to accept, such as having no descriptor left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

pub(crate) struct Tcp {
    tls: Tls,
    budget: Budget,
    handshakes: Handshakes,
    controls: Controls,
    /// Bound, and waiting for the swarm to ask for them.
    unused: Vec<(SocketAddr, std::net::TcpListener)>,
    listeners: SelectAll<BoxStream<'static, TransportEvent<Handshake, io::Error>>>,
}

impl Tcp {
    pub(crate) fn new(
        tls: Tls,
        budget: Budget,
        controls: Controls,
        listeners: Vec<(SocketAddr, std::net::TcpListener)>,
    ) -> Self {
        Self {
            tls,
            budget,
            handshakes: Handshakes::default(),
            controls,
            unused: listeners,
            listeners: SelectAll::new(),
        }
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
        let is_asked_for = |(local, _): &(_, _)| way == Some(Way::Tcp(*local));
        let Some(at) = self.unused.iter().position(is_asked_for) else {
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
        let tls = self.tls.clone();
        let budget = self.budget.clone();
        let handshakes = self.handshakes.clone();
        let incoming = accepted.map(move |(stream, remote)| {
            let handshake = upgrade(stream, tls.clone(), budget.clone(), Endpoint::Listener);
            let upgrade = handshakes.admit(remote.ip(), within_time(handshake).boxed());
            let local_addr = address.clone();
            let send_back_addr = Way::Tcp(remote).multiaddr();
            TransportEvent::Incoming { listener_id, upgrade, local_addr, send_back_addr }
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
        let Some(Way::Tcp(remote)) = Way::parse(&address) else {
            return Err(TransportError::MultiaddrNotSupported(address));
        };
        let tls = self.tls.clone();
        let budget = self.budget.clone();
        let controls = self.controls.clone();
        let handshake = async move {
            let stream = TcpStream::connect(remote).await?;
            let socket = SockRef::from(&stream).try_clone()?;
            let connection = upgrade(stream, tls, budget, Endpoint::Dialer).await?;
            controls.0.lock().push((remote, Instant::now(), socket));
            Ok(connection)
        };
        Ok(expect(&address, within_time(handshake)))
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

/// A connection that is only for its handshake. Nothing is read from it, so it spends no budget.
pub(crate) async fn connect(remote: SocketAddr, tls: Tls) -> io::Result<(PeerId, StreamMuxerBox)> {
    upgrade(TcpStream::connect(remote).await?, tls, Budget::default(), Endpoint::Dialer).await
}

async fn upgrade(
    stream: TcpStream,
    tls: Tls,
    budget: Budget,
    role: Endpoint,
) -> io::Result<(PeerId, StreamMuxerBox)> {
    stream.set_nodelay(true)?;
    set_timeouts(&SockRef::from(&stream), false)?;
    secure(stream.compat(), tls, budget, role).await
}

/// How soon the kernel gives up on a peer that is silent.
fn set_timeouts(socket: &Socket, is_urgent: bool) -> io::Result<()> {
    let second = Duration::from_secs(1);
    let (idle, interval) = if is_urgent { (second, second) } else { (KEEP_ALIVE, 2 * second) };
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(idle).with_interval(interval))?;
    // Without this, data that is never acknowledged is repeated for a quarter of an hour.
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(if is_urgent { 3 * second } else { KEEP_ALIVE * 3 / 2 }))?;
    Ok(())
}

/// A second handle to a dialled connection's socket, which the swarm hides.
pub(crate) struct Control {
    socket: Socket,
    is_urgent: bool,
}

impl Control {
    /// A relay that carries circuits is given up on in about 3 s, for a probe every idle second.
    pub(crate) fn set_urgent(&mut self, is_urgent: bool) {
        if std::mem::replace(&mut self.is_urgent, is_urgent) != is_urgent {
            let _ = set_timeouts(&self.socket, is_urgent);
        }
    }
}

/// Carries each [`Control`] past the swarm.
#[derive(Clone, Default)]
pub(crate) struct Controls(Arc<Mutex<Vec<(SocketAddr, Instant, Socket)>>>);

impl Controls {
    pub(crate) fn take(&self, remote: SocketAddr) -> Option<Control> {
        let (.., socket) = self.0.lock().extract_if(.., |(to, ..)| *to == remote).last()?;
        Some(Control { socket, is_urgent: false })
    }

    /// Closes the sockets of connections that the swarm turned down.
    pub(crate) fn tidy(&self) {
        self.0.lock().retain(|(_, since, _)| since.elapsed() < Duration::from_secs(1));
    }
}
