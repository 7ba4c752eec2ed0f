use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use kith_identity::MachineKey;
use parking_lot::Mutex;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{ClientConfig, Endpoint, EndpointConfig, ServerConfig, TransportConfig, VarInt};
use quinn_proto::HashedConnectionIdGenerator;
use socket2::{Domain, Socket, Type};

use crate::tls::{SERVER_NAME, Tls};

/// Shorter than the 30 s for which the strictest NATs keep a UDP mapping, with room for a loss.
const KEEP_ALIVE: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT_MS: u32 = 25_000;
const MAX_STREAMS: u32 = 128;
/// 160 Mbit/s at 100 ms.
const STREAM_WINDOW: u32 = 2 << 20;
/// The most unread bytes that one peer can leave here. Above one stream's window, so that a stream
/// that waits does not stall the others.
const CONNECTION_WINDOW: u32 = 4 * STREAM_WINDOW;

/// The UDP sockets that a network listens on, bound before it starts so that a port that is in
/// use is found first.
#[derive(Debug)]
pub struct Sockets(Vec<(SocketAddr, UdpSocket)>);

impl Sockets {
    /// Binds exactly these addresses. An IPv6 socket carries only IPv6.
    pub fn bind(addresses: &[SocketAddr]) -> Result<Self, BindError> {
        let bind = |&address| bind(address).map_err(|cause| BindError { address, cause });
        addresses.iter().map(bind).collect::<Result<_, _>>().map(Self)
    }

    /// Binds `port` on every IPv4 interface, and on every IPv6 one if the machine has IPv6.
    pub fn bind_everywhere(port: u16) -> Result<Self, BindError> {
        let mut sockets = Self::bind(&[(Ipv4Addr::UNSPECIFIED, port).into()])?;
        sockets.0.extend(bind((Ipv6Addr::UNSPECIFIED, sockets.0[0].0.port()).into()).ok());
        Ok(sockets)
    }

    /// What was bound, with any port 0 filled in.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.0.iter().map(|(address, _)| *address).collect()
    }
}

fn bind(address: SocketAddr) -> io::Result<(SocketAddr, UdpSocket)> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // The system may grant less, which only costs speed.
    let _ = socket.set_recv_buffer_size(STREAM_WINDOW as usize);
    let _ = socket.set_send_buffer_size(STREAM_WINDOW as usize);
    socket.bind(&address.into())?;
    let socket = UdpSocket::from(socket);
    Ok((socket.local_addr()?, socket))
}

/// An address that could not be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}. Stop what holds it, or choose another with --listen")]
pub struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

/// quinn's endpoints, one for each socket.
pub(crate) struct Endpoints {
    key: Arc<MachineKey>,
    client: ClientConfig,
    listening: Vec<(SocketAddr, Endpoint)>,
    /// For destinations that no listening socket can reach; made when first needed.
    dialling: Mutex<Vec<(SocketAddr, Endpoint)>>,
}

impl Endpoints {
    pub(crate) fn new(key: Arc<MachineKey>, tls: &Tls, sockets: Sockets) -> io::Result<Self> {
        let transport = Arc::new(transport_config());
        let client = QuicClientConfig::try_from(tls.client.clone()).map_err(io::Error::other)?;
        let mut client = ClientConfig::new(Arc::new(client));
        client.transport_config(transport.clone());

        let server = QuicServerConfig::try_from(tls.server.clone()).map_err(io::Error::other)?;
        let mut server = ServerConfig::with_crypto(Arc::new(server));
        server.transport_config(transport).max_incoming(256);
        server.incoming_buffer_size(16 << 10).incoming_buffer_size_total(4 << 20);

        let listen = |(address, socket)| endpoint(&key, address, socket, Some(server.clone()));
        let listening = sockets.0.into_iter().map(listen).collect::<io::Result<_>>()?;
        Ok(Self { key, client, listening, dialling: Mutex::default() })
    }

    pub(crate) fn bound_to(&self, address: SocketAddr) -> Option<Endpoint> {
        self.listening.iter().find(|(local, _)| *local == address).map(|(_, e)| e.clone())
    }

    /// Dials from a listening socket where it can, so that the peer sees the port to dial back.
    pub(crate) fn connect(&self, remote: SocketAddr) -> io::Result<quinn::Connecting> {
        let reaches = |(local, _): &&(SocketAddr, Endpoint)| {
            local.is_ipv4() == remote.is_ipv4()
                && (local.ip().is_unspecified()
                    || local.ip().is_loopback() == remote.ip().is_loopback())
        };
        let mut dialling = self.dialling.lock();
        let endpoint = match self.listening.iter().chain(&*dialling).find(reaches) {
            Some((_, endpoint)) => endpoint.clone(),
            None => {
                let (address, socket) = bind((source_for(remote.ip()), 0).into())?;
                dialling.push_mut(endpoint(&self.key, address, socket, None)?).1.clone()
            }
        };
        endpoint.connect_with(self.client.clone(), remote, SERVER_NAME).map_err(io::Error::other)
    }

    /// Tells every peer that this node is leaving, and waits until that has had time to arrive.
    pub(crate) async fn close(&self) {
        let all: Vec<_> = self.listening.iter().chain(&*self.dialling.lock()).cloned().collect();
        for (_, endpoint) in &all {
            endpoint.close(VarInt::from_u32(0), b"");
        }
        for (_, endpoint) in &all {
            endpoint.wait_idle().await;
        }
    }
}

fn source_for(remote: IpAddr) -> IpAddr {
    match (remote.is_ipv4(), remote.is_loopback()) {
        (true, true) => Ipv4Addr::LOCALHOST.into(),
        (true, false) => Ipv4Addr::UNSPECIFIED.into(),
        (false, true) => Ipv6Addr::LOCALHOST.into(),
        (false, false) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

fn endpoint(
    key: &MachineKey,
    address: SocketAddr,
    socket: UdpSocket,
    server: Option<ServerConfig>,
) -> io::Result<(SocketAddr, Endpoint)> {
    // With keys that outlive the process, a restarted node answers a packet of an old connection
    // with a stateless reset, and the peer need not wait for a timeout. Each socket has its own,
    // or one socket would reset the connections of another (RFC 9000, section 21.11).
    let root = hmac::Key::new(hmac::HMAC_SHA256, &*key.derive_secret("kith v1 QUIC endpoint"));
    let derive = |label| hmac::sign(&root, format!("{label} {address}").as_bytes());
    let id_key = u64::from_le_bytes(*derive("id").as_ref().first_chunk().expect("a tag is longer"));
    let reset_key = hmac::Key::new(hmac::HMAC_SHA256, derive("reset").as_ref());

    let mut config = EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    Ok((address, Endpoint::new(config, server, socket, Arc::new(quinn::TokioRuntime))?))
}

fn transport_config() -> TransportConfig {
    let mut config = TransportConfig::default();
    config
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        // The default of 333 ms waits a whole second before it repeats a lost first packet.
        .initial_rtt(Duration::from_millis(100))
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(CONNECTION_WINDOW.into())
        .send_window(CONNECTION_WINDOW.into());
    config
}
