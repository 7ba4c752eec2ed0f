use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use kith_identity::MachineKey;
use parking_lot::Mutex;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::crypto::{CryptoError, HmacKey};
use quinn::{
    AsyncUdpSocket, ClientConfig, Endpoint, EndpointConfig, NoneTokenStore, Runtime, ServerConfig,
    TokioRuntime, TransportConfig, VarInt,
};
use quinn_proto::HashedConnectionIdGenerator;
use socket2::SockRef;

use super::allowance::FIRST_STREAMS;
use super::plain::PlainSocket;
use super::windows::{FIRST_WINDOW, STRANGER_WINDOW, STREAM_WINDOW};
use crate::platform::{Platform, Udp};
use crate::tls::{SERVER_NAME, Tls};

/// Shorter than the 30 s for which the strictest NATs keep a UDP mapping, with room for a loss.
pub(crate) const KEEP_ALIVE: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT_MS: u32 = 25_000;

/// Passes the NATs of a home and of its carrier, and dies before it reaches the peer's.
const OPENING_TTL: u32 = 4;

/// quinn's endpoints, one for each socket.
pub(crate) struct Endpoints {
    key: Arc<MachineKey>,
    platform: Platform,
    client: ClientConfig,
    listening: Vec<Bound>,
    /// For destinations that no listening socket can reach; made when first needed.
    dialling: Mutex<Vec<Bound>>,
}

#[derive(Clone)]
struct Bound {
    address: SocketAddr,
    endpoint: Endpoint,
    /// The endpoint's own socket, for the one packet that is not QUIC. A simulated one has no TTL.
    socket: Option<Arc<UdpSocket>>,
}

impl Endpoints {
    pub(crate) fn new(
        key: Arc<MachineKey>,
        tls: &Tls,
        platform: &Platform,
        sockets: Vec<Udp>,
    ) -> io::Result<Self> {
        let transport = Arc::new(transport_config());
        let client = QuicClientConfig::try_from(tls.client.clone()).map_err(io::Error::other)?;
        let mut client = ClientConfig::new(Arc::new(client));
        // quinn files a server's tokens by its name, which all peers share. It would offer one
        // peer's token to the next, and one that is too large would fail that dial.
        client.transport_config(transport.clone()).token_store(Arc::new(NoneTokenStore));

        let server = QuicServerConfig::try_from(tls.server.clone()).map_err(io::Error::other)?;
        let mut server = ServerConfig::with_crypto(Arc::new(server));
        server.transport_config(transport).max_incoming(256);
        server.incoming_buffer_size(16 << 10).incoming_buffer_size_total(4 << 20);

        let listen = |socket| endpoint(&key, socket, Some(server.clone()));
        let listening = sockets.into_iter().map(listen).collect::<io::Result<_>>()?;
        Ok(Self { key, platform: platform.clone(), client, listening, dialling: Mutex::default() })
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.listening.iter().map(|bound| bound.address)
    }

    pub(crate) fn bound_to(&self, address: SocketAddr) -> Option<Endpoint> {
        self.listening.iter().find(|bound| bound.address == address).map(|b| b.endpoint.clone())
    }

    /// Dials from a listening socket where it can, so that the peer sees the port to dial back.
    pub(crate) fn connect(&self, remote: SocketAddr) -> io::Result<quinn::Connecting> {
        self.connect_from(&self.source(remote)?.endpoint, remote)
    }

    /// Dials from a port that `remote` has never sent to, as a stranger would.
    pub(crate) fn connect_afresh(&self, remote: SocketAddr) -> io::Result<quinn::Connecting> {
        let socket = match self.bind_for(remote)? {
            Udp::System(socket) => Arc::new(PlainSocket::new(socket)?),
            Udp::Simulated(socket) => socket,
        };
        self.connect_from(&abstract_endpoint(&self.key, socket, None)?, remote)
    }

    /// Makes this side's NAT expect packets from `remote`, without any reaching the other side's.
    ///
    /// Many routers track a stray packet that is addressed to themselves, and then give their own
    /// host's packets to that sender another port, which defeats the punch.
    pub(crate) fn open_mapping(&self, remote: SocketAddr) -> io::Result<()> {
        let Some(source) = self.source(remote)?.socket else { return Ok(()) };
        let socket = SockRef::from(&source);
        let set_ttl = |ttl| {
            if remote.is_ipv4() { socket.set_ttl_v4(ttl) } else { socket.set_unicast_hops_v6(ttl) }
        };
        // The lock keeps two of these apart. A QUIC packet that slips in is lost, and sent again.
        let _alone = self.dialling.lock();
        let usual = if remote.is_ipv4() { socket.ttl_v4() } else { socket.unicast_hops_v6() }?;
        set_ttl(OPENING_TTL)?;
        let sent = source.send_to(&[0], remote);
        set_ttl(usual).and(sent.map(drop))
    }

    /// Tells every peer that this node is leaving, and waits until that has had time to arrive.
    /// quinn holds it back from a peer to which the congestion window is full.
    pub(crate) async fn close(&self) {
        let all: Vec<_> = self.listening.iter().chain(&*self.dialling.lock()).cloned().collect();
        for bound in &all {
            bound.endpoint.close(VarInt::from_u32(0), b"");
        }
        for bound in &all {
            bound.endpoint.wait_idle().await;
        }
    }

    fn source(&self, remote: SocketAddr) -> io::Result<Bound> {
        let reaches = |Bound { address: local, .. }: &&Bound| {
            local.is_ipv4() == remote.is_ipv4()
                && (local.ip().is_unspecified()
                    || local.ip().is_loopback() == remote.ip().is_loopback())
        };
        let mut dialling = self.dialling.lock();
        match self.listening.iter().chain(&*dialling).find(reaches) {
            Some(bound) => Ok(bound.clone()),
            None => {
                let bound = endpoint(&self.key, self.bind_for(remote)?, None)?;
                Ok(dialling.push_mut(bound).clone())
            }
        }
    }

    fn connect_from(&self, source: &Endpoint, remote: SocketAddr) -> io::Result<quinn::Connecting> {
        source.connect_with(self.client.clone(), remote, SERVER_NAME).map_err(io::Error::other)
    }

    fn bind_for(&self, remote: SocketAddr) -> io::Result<Udp> {
        self.platform.bind_udp((source_for(remote.ip()), 0).into())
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

fn endpoint(key: &MachineKey, socket: Udp, server: Option<ServerConfig>) -> io::Result<Bound> {
    let address = socket.local_addr()?;
    let (socket, own) = match socket {
        Udp::System(own) => (TokioRuntime.wrap_udp_socket(own.try_clone()?)?, Some(Arc::new(own))),
        Udp::Simulated(socket) => (socket, None),
    };
    Ok(Bound { address, endpoint: abstract_endpoint(key, socket, server)?, socket: own })
}

fn abstract_endpoint(
    key: &MachineKey,
    socket: Arc<dyn AsyncUdpSocket>,
    server: Option<ServerConfig>,
) -> io::Result<Endpoint> {
    let config = endpoint_config(key, socket.local_addr()?);
    Endpoint::new_with_abstract_socket(config, server, socket, Arc::new(TokioRuntime))
}

fn endpoint_config(key: &MachineKey, address: SocketAddr) -> EndpointConfig {
    // With keys that outlive the process, a restarted node answers a packet of an old connection
    // with a stateless reset, and the peer need not wait for a timeout. Each socket has its own,
    // or one socket would reset the connections of another (RFC 9000, section 21.11).
    let root = hmac::Key::new(hmac::HMAC_SHA256, &*key.derive_secret("kith v1 QUIC endpoint"));
    let derive = |label| hmac::sign(&root, format!("{label} {address}").as_bytes());
    let id_key = u64::from_le_bytes(*derive("id").as_ref().first_chunk().expect("a tag is longer"));
    let reset_key = hmac::Key::new(hmac::HMAC_SHA256, derive("reset").as_ref());

    let mut config = EndpointConfig::new(Arc::new(ResetKey(reset_key)));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    config
}

/// quinn does this for aws-lc's key only while no crate in the build turns on its `ring` feature.
struct ResetKey(hmac::Key);

impl HmacKey for ResetKey {
    fn sign(&self, data: &[u8], signature: &mut [u8]) {
        signature.copy_from_slice(hmac::sign(&self.0, data).as_ref());
    }

    fn signature_len(&self) -> usize {
        self.0.algorithm().tag_len()
    }

    fn verify(&self, data: &[u8], signature: &[u8]) -> Result<(), CryptoError> {
        hmac::verify(&self.0, data, signature).or(Err(CryptoError))
    }
}

fn transport_config() -> TransportConfig {
    let mut config = TransportConfig::default();
    config
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        // The default of 333 ms waits a whole second before it repeats a lost first packet.
        .initial_rtt(Duration::from_millis(100))
        .max_concurrent_bidi_streams(FIRST_STREAMS.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(FIRST_WINDOW.into())
        .send_window(STRANGER_WINDOW.into());
    config
}
