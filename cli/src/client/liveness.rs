//! Tells a daemon that has nothing to say yet from one that is frozen.
//!
//! A reply can rightly take an hour, so no fixed timeout will do. Instead, whenever a connection is
//! quiet, the daemon is asked for `/health` on another.

use std::io::{self, ErrorKind, Read};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use ureq::config::{Config, ConfigBuilder};
use ureq::typestate::AgentScope;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, NextTimeout, TcpConnector, Transport,
};

const QUIET_TIME: Duration = Duration::from_secs(4);
const PROBE_TIME: Duration = Duration::from_secs(8);
/// The daemon lets a large request wait for 30 s before it reads on.
const WRITE_TIME: Duration = Duration::from_secs(40);

/// An HTTP client for the daemon at `address`, whose requests fail if that stops responding.
pub(super) fn agent(address: SocketAddr) -> ureq::Agent {
    let config = config()
        .timeout_connect(Some(PROBE_TIME))
        .timeout_per_read(Some(QUIET_TIME))
        .timeout_per_write(Some(WRITE_TIME))
        .build();
    let connector = Connector::<()>::chain(TcpConnector::default(), Watcher(address));
    ureq::Agent::with_parts(config, connector, DefaultResolver::default())
}

fn config() -> ConfigBuilder<AgentScope> {
    // A proxy from the environment would be handed the token.
    Config::builder().proxy(None).max_redirects(0).http_status_as_error(false)
}

/// A connection to the daemon, on which reading fails if the daemon stops responding.
#[derive(Debug)]
pub(crate) struct Watched<T> {
    connection: T,
    daemon: SocketAddr,
}

impl Watched<TcpStream> {
    pub(crate) fn new(connection: TcpStream) -> io::Result<Self> {
        connection.set_read_timeout(Some(QUIET_TIME))?;
        Ok(Self { daemon: connection.peer_addr()?, connection })
    }
}

impl Read for Watched<TcpStream> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while_responsive(self.daemon, || self.connection.read(buffer))
    }
}

impl<T: Transport> Transport for Watched<T> {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.connection.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        match self.connection.transmit_output(amount, timeout) {
            Err(ureq::Error::Timeout(_)) => Err(unresponsive().into()),
            outcome => outcome,
        }
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        let read = || {
            self.connection.await_input(timeout).map_err(|error| match error {
                ureq::Error::Timeout(_) => ErrorKind::TimedOut.into(),
                other => other.into_io(),
            })
        };
        Ok(while_responsive(self.daemon, read)?)
    }

    fn is_open(&mut self) -> bool {
        self.connection.is_open()
    }
}

#[derive(Debug)]
struct Watcher(SocketAddr);

impl<T: Transport> Connector<T> for Watcher {
    type Out = Watched<T>;

    fn connect(
        &self,
        _: &ConnectionDetails,
        chained: Option<T>,
    ) -> Result<Option<Watched<T>>, ureq::Error> {
        Ok(chained.map(|connection| Watched { connection, daemon: self.0 }))
    }
}

/// Repeats a read that times out, for as long as the daemon responds.
///
/// It reads once more after a failed probe. By then a stream has had a keep-alive, so it outlives a
/// daemon's running out of descriptors, which only stops new connections.
fn while_responsive<T>(
    daemon: SocketAddr,
    mut read: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    let mut has_responded = true;
    loop {
        match read() {
            Err(error) if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock) => {}
            outcome => return outcome,
        }
        if !has_responded {
            return Err(unresponsive());
        }
        let probe = ureq::Agent::from(config().timeout_global(Some(PROBE_TIME)).build());
        let health = probe.get(format!("http://{daemon}/health")).call();
        has_responded = !matches!(health, Err(ureq::Error::Timeout(_)));
    }
}

fn unresponsive() -> io::Error {
    let advice = "the daemon is not responding: its process is suspended, stuck, or out of file \
        descriptors. Resume or restart it. It may then still carry out this request";
    io::Error::new(ErrorKind::TimedOut, advice)
}
