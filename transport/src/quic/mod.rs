//! libp2p's `Transport` on quinn.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use futures::stream::{self, BoxStream, SelectAll};
use futures::{FutureExt, StreamExt};
use if_watch::IfEvent;
use if_watch::tokio::IfWatcher;
use kith_identity::MachineId;
use libp2p_core::muxing::StreamMuxerBox;
use libp2p_core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p_core::{Endpoint, Multiaddr, PeerId, Transport};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::address::peer_id;
use crate::handshakes::Handshakes;
use crate::route::Way;
use crate::secure::{Handshake, expect, within_time};
use crate::tls;

mod allowance;
mod endpoints;
mod muxer;
mod plain;
mod windows;

pub(crate) use endpoints::{Endpoints, KEEP_ALIVE};
pub(crate) use windows::Windows;

/// Past this many handshakes at once, a client must first prove its address.
const RETRY_THRESHOLD: usize = 32;

pub(crate) struct Quic {
    endpoints: Arc<Endpoints>,
    probes: Probes,
    listeners: SelectAll<BoxStream<'static, (ListenerId, SocketAddr, ListenerEvent)>>,
    events: VecDeque<TransportEvent<Handshake, io::Error>>,
    handshakes: Handshakes,
}

enum ListenerEvent {
    Incoming(Box<quinn::Incoming>),
    Interface(IfEvent),
}

impl Quic {
    pub(crate) fn new(endpoints: Arc<Endpoints>, probes: Probes) -> Self {
        let listeners = SelectAll::new();
        let events = VecDeque::new();
        Self { endpoints, probes, listeners, events, handshakes: Handshakes::default() }
    }

    fn accept(&self, incoming: quinn::Incoming) -> Option<Handshake> {
        if self.handshakes.len() >= RETRY_THRESHOLD && !incoming.remote_address_validated() {
            let _ = incoming.retry();
            return None;
        }
        let probes = self.probes.clone();
        let source = incoming.remote_address().ip();
        // Accepting signs, so it is done off the swarm's task. quinn holds the endpoint's lock
        // meanwhile, and the socket's other connections wait for that one signature.
        let handshake =
            async move { finish(incoming.accept()?, Endpoint::Listener, &probes).await };
        Some(self.handshakes.admit(source, handshake.boxed()))
    }
}

impl Transport for Quic {
    type Output = (PeerId, StreamMuxerBox);
    type Error = io::Error;
    type ListenerUpgrade = Handshake;
    type Dial = Handshake;

    fn listen_on(
        &mut self,
        listener_id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        let bound = Way::parse(&address)
            .and_then(Way::quic)
            .and_then(|a| Some((a, self.endpoints.bound_to(a)?)));
        let Some((local, endpoint)) = bound else {
            return Err(TransportError::MultiaddrNotSupported(address));
        };
        let incoming = stream::unfold(endpoint, async |endpoint| {
            Some((ListenerEvent::Incoming(Box::new(endpoint.accept().await?)), endpoint))
        });
        self.listeners.push(incoming.map(move |event| (listener_id, local, event)).boxed());

        if !local.ip().is_unspecified() {
            self.events.push_back(TransportEvent::NewAddress { listener_id, listen_addr: address });
            return Ok(());
        }
        let changes = IfWatcher::new().map_err(TransportError::Other)?;
        // After an error the watcher reports the same error for ever.
        let changes = changes.scan((), |(), change| std::future::ready(change.ok()));
        let changes = changes.map(move |c| (listener_id, local, ListenerEvent::Interface(c)));
        self.listeners.push(changes.boxed());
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
        let Some(remote) = Way::parse(&address).and_then(Way::quic) else {
            return Err(TransportError::MultiaddrNotSupported(address));
        };
        let endpoints = self.endpoints.clone();
        let probes = self.probes.clone();
        let handshake =
            async move { finish(endpoints.connect(remote)?, Endpoint::Dialer, &probes).await };
        Ok(expect(&address, handshake))
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Handshake, io::Error>> {
        if let Some(event) = self.events.pop_front() {
            return Poll::Ready(event);
        }
        while let Poll::Ready(Some((listener_id, local, event))) =
            self.listeners.poll_next_unpin(cx)
        {
            let at = |ip: IpAddr| {
                (ip.is_ipv4() == local.is_ipv4())
                    .then(|| Way::Quic((ip, local.port()).into()).multiaddr())
            };
            let event = match event {
                ListenerEvent::Interface(IfEvent::Up(net)) => at(net.addr())
                    .map(|listen_addr| TransportEvent::NewAddress { listener_id, listen_addr }),
                ListenerEvent::Interface(IfEvent::Down(net)) => at(net.addr())
                    .map(|listen_addr| TransportEvent::AddressExpired { listener_id, listen_addr }),
                ListenerEvent::Incoming(incoming) => {
                    let send_back_addr = Way::Quic(incoming.remote_address()).multiaddr();
                    self.accept(*incoming).map(|upgrade| TransportEvent::Incoming {
                        listener_id,
                        upgrade,
                        local_addr: Way::Quic(local).multiaddr(),
                        send_back_addr,
                    })
                }
            };
            if let Some(event) = event {
                return Poll::Ready(event);
            }
        }
        Poll::Pending
    }
}

async fn finish(
    connecting: quinn::Connecting,
    role: Endpoint,
    probes: &Probes,
) -> io::Result<(PeerId, StreamMuxerBox)> {
    let remote = connecting.remote_address();
    let (machine, connection) = within_time(authenticate(connecting)).await?;
    let peer = peer_id(machine);
    let connection = Arc::new(connection);
    let offer = probes.offer((peer, remote, role), Arc::downgrade(&connection)).await;
    Ok((peer, StreamMuxerBox::new(muxer::Muxer::new(connection, offer))))
}

pub(crate) async fn authenticate(
    connecting: quinn::Connecting,
) -> io::Result<(MachineId, quinn::Connection)> {
    let connection = connecting.await?;
    let chain =
        connection.peer_identity().and_then(|any| any.downcast::<Vec<CertificateDer>>().ok());
    Ok((tls::authenticated(chain.as_deref().map(Vec::as_slice))?, connection))
}

/// A view of a QUIC connection that does not keep it open.
pub(crate) type Probe = Weak<quinn::Connection>;

/// Carries each connection's [`Probe`] past the swarm, which hides the muxer from behaviours.
#[derive(Clone, Default)]
pub(crate) struct Probes(Arc<Mutex<HashMap<ProbeKey, (Probe, CancellationToken)>>>);

type ProbeKey = (PeerId, SocketAddr, Endpoint);

impl Probes {
    /// Holds `probe` until it is taken, or the guard is dropped. It first waits for any other
    /// connection with the same key to pass through the swarm, since the two could not be told
    /// apart.
    async fn offer(&self, key: ProbeKey, probe: Probe) -> DropGuard {
        let passed = CancellationToken::new();
        loop {
            let first = {
                let mut probes = self.0.lock();
                probes.retain(|_, (_, passed)| !passed.is_cancelled());
                probes.entry(key).or_insert((probe.clone(), passed.clone())).clone()
            };
            match first {
                (first, _) if first.ptr_eq(&probe) => return passed.drop_guard(),
                (_, passed) => passed.cancelled().await,
            }
        }
    }

    pub(crate) fn take(&self, key: ProbeKey) -> Probe {
        let (probe, passed) = self.0.lock().remove(&key).unwrap_or_default();
        passed.cancel();
        probe
    }
}
