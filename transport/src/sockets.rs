use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};

use socket2::{Domain, Socket, Type};

use crate::platform::{Platform, Udp};

const UDP_BUFFER: usize = 2 << 20;
/// A port that is free for UDP may be taken for TCP.
const FREE_PORT_TRIES: usize = 16;

/// The sockets that a network listens on: UDP and TCP, on the same port. They are bound before it
/// starts, so that a port that is in use is found first.
#[derive(Debug)]
pub struct Sockets {
    pub(crate) platform: Platform,
    pub(crate) bound: Vec<Bound>,
}

/// A simulated platform has no TCP.
type Bound = (SocketAddr, Udp, Option<TcpListener>);

impl Sockets {
    /// Binds exactly these addresses. An IPv6 socket carries only IPv6.
    pub fn bind(addresses: &[SocketAddr]) -> Result<Self, BindError> {
        Self::bind_on(&Platform::default(), addresses)
    }

    /// Binds exactly these addresses, with the sockets of `platform`.
    pub fn bind_on(platform: &Platform, addresses: &[SocketAddr]) -> Result<Self, BindError> {
        let bind = |&address| bind(platform, address).map_err(|cause| BindError { address, cause });
        let bound = addresses.iter().map(bind).collect::<Result<_, _>>()?;
        Ok(Self { platform: platform.clone(), bound })
    }

    /// Binds `port` on every IPv4 interface, and on every IPv6 one if the machine has IPv6.
    pub fn bind_everywhere(platform: &Platform, port: u16) -> Result<Self, BindError> {
        let mut sockets = Self::bind_on(platform, &[(Ipv4Addr::UNSPECIFIED, port).into()])?;
        let port = sockets.addresses()[0].port();
        sockets.bound.extend(bind(platform, (Ipv6Addr::UNSPECIFIED, port).into()).ok());
        Ok(sockets)
    }

    /// What was bound, with any port 0 filled in.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.bound.iter().map(|(address, ..)| *address).collect()
    }
}

fn bind(platform: &Platform, address: SocketAddr) -> io::Result<Bound> {
    let both = || {
        let udp = platform.bind_udp(address)?;
        let address = udp.local_addr()?;
        let tcp = (!platform.is_simulated()).then(|| bind_tcp(address)).transpose()?;
        Ok((address, udp, tcp))
    };
    let retries = if address.port() == 0 { FREE_PORT_TRIES } else { 0 };
    (0..retries).fold(both(), |bound, _| bound.or_else(|_| both()))
}

pub(crate) fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = socket(address, Type::DGRAM)?;
    // The system may grant less, which only costs speed.
    let _ = socket.set_recv_buffer_size(UDP_BUFFER);
    let _ = socket.set_send_buffer_size(UDP_BUFFER);
    socket.bind(&address.into())?;
    Ok(socket.into())
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = socket(address, Type::STREAM)?;
    // On Unix this only lets a restart pass the last run's closing connections.
    socket.set_reuse_address(cfg!(unix))?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    Ok(socket.into())
}

fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// An address that could not be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}. Stop what holds it, or choose another with --listen")]
pub struct BindError {
    address: SocketAddr,
    cause: io::Error,
}
