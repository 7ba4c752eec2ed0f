//! The wall clock and the sockets that a machine runs on.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::{fmt, io};

use kith_identity::UnixTime;
use quinn::AsyncUdpSocket;

use crate::sockets::bind_udp;

/// Where a machine gets the time of day and its sockets. The default is the operating system.
///
/// Spans of time come from tokio's clock on any platform, so a test can pause them.
#[derive(Debug, Clone, Default)]
pub struct Platform(Option<Arc<dyn Simulator>>);

impl Platform {
    /// A platform that has only what `simulator` gives it: no TCP, mDNS or port mapping.
    pub fn simulated(simulator: Arc<dyn Simulator>) -> Self {
        Self(Some(simulator))
    }

    /// Whether a [`Simulator`] stands in for the operating system.
    pub fn is_simulated(&self) -> bool {
        self.0.is_some()
    }

    /// Reads the wall clock.
    pub fn now(&self) -> UnixTime {
        self.0.as_ref().map_or_else(UnixTime::now, |simulator| simulator.now())
    }

    pub(crate) fn bind_udp(&self, address: SocketAddr) -> io::Result<Udp> {
        match &self.0 {
            Some(simulator) => simulator.bind(address).map(Udp::Simulated),
            None => bind_udp(address).map(Udp::System),
        }
    }
}

/// One machine's wall clock and network, as a test supplies them.
pub trait Simulator: fmt::Debug + Send + Sync {
    /// The time by this machine's wall clock.
    fn now(&self) -> UnixTime;

    /// Opens a UDP socket. For port 0 the simulator chooses the port, and this machine's address.
    fn bind(&self, address: SocketAddr) -> io::Result<Arc<dyn AsyncUdpSocket>>;
}

#[derive(Debug)]
pub(crate) enum Udp {
    System(UdpSocket),
    Simulated(Arc<dyn AsyncUdpSocket>),
}

impl Udp {
    pub(crate) fn local_addr(&self) -> io::Result<SocketAddr> {
        match self {
            Self::System(socket) => socket.local_addr(),
            Self::Simulated(socket) => socket.local_addr(),
        }
    }
}
