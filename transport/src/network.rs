use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use kith_identity::{MachineId, MachineKey};
use tokio::sync::{mpsc, oneshot, watch};

use crate::driver::{Command, Driver};
use crate::tls::Tls;
use crate::{AddressPolicy, Incoming, Link, Sockets, StreamProtocol};

/// What a [`Network`] starts from.
#[derive(Debug)]
#[non_exhaustive]
pub struct NetworkConfig {
    /// The key that every handshake proves.
    pub key: Arc<MachineKey>,
    /// Where to listen.
    pub sockets: Sockets,
    /// The protocols for which peers may open streams.
    pub protocols: Vec<StreamProtocol>,
    /// Put in every hello, for the peer's upper layer.
    pub greeting: Bytes,
    /// Which addresses are told to whom.
    pub policy: AddressPolicy,
    /// The most connections at once.
    pub max_connections: u32,
}

impl NetworkConfig {
    /// A network that speaks no protocol yet.
    pub fn new(key: Arc<MachineKey>, sockets: Sockets) -> Self {
        Self {
            key,
            sockets,
            protocols: Vec::new(),
            greeting: Bytes::new(),
            policy: AddressPolicy::default(),
            max_connections: 256,
        }
    }
}

/// A handle to the task that drives the swarm. The task ends with the last handle.
#[derive(Debug, Clone)]
pub struct Network {
    pub(crate) commands: mpsc::Sender<Command>,
    pub(crate) greeting: watch::Sender<Bytes>,
    pub(crate) addresses: watch::Receiver<Addresses>,
}

impl Network {
    /// Starts listening, on the current tokio runtime.
    pub fn start(config: NetworkConfig) -> io::Result<(Self, Links)> {
        let tls = Tls::new(&config.key);
        Driver::spawn(config, &tls)
    }

    /// Links to `machine` at any of `addresses`, unless there is a link to it already.
    pub async fn dial(
        &self,
        machine: MachineId,
        addresses: Vec<SocketAddr>,
    ) -> Result<Link, DialError> {
        self.ask(|reply| Command::Dial { machine, addresses, reply }).await?
    }

    /// Links to whichever machine answers at `address`.
    pub async fn dial_unknown(&self, address: SocketAddr) -> Result<Link, DialError> {
        match self.ask(|reply| Command::DialUnknown { address, reply }).await? {
            // The swarm strikes out the addresses that it listens on itself.
            Err(DialError::NoAddress) => Err(DialError::OwnKey),
            dialled => dialled,
        }
    }

    /// Changes what later hellos carry.
    pub fn set_greeting(&self, greeting: Bytes) {
        self.greeting.send_replace(greeting);
    }

    /// This machine's addresses, as they change.
    pub fn addresses(&self) -> watch::Receiver<Addresses> {
        self.addresses.clone()
    }

    /// Closes every link and socket, and gives peers a moment to hear of it.
    pub async fn shutdown(&self) {
        let _ = self.ask(Command::Shutdown).await;
    }

    async fn ask<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<T>) -> Command,
    ) -> Result<T, DialError> {
        let (reply, answer) = oneshot::channel();
        self.commands.send(command(reply)).await.or(Err(DialError::Stopped))?;
        answer.await.or(Err(DialError::Stopped))
    }
}

/// Where this machine is.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Addresses {
    /// Each interface's address, with the port that is listened on.
    pub listening: Vec<SocketAddr>,
}

/// Every link that a [`Network`] makes, whichever end dialled.
#[derive(Debug)]
pub struct Links(pub(crate) mpsc::Receiver<(Link, Incoming)>);

impl Links {
    /// The next link, or `None` once the network has stopped. Cancel-safe.
    pub async fn next(&mut self) -> Option<(Link, Incoming)> {
        self.0.recv().await
    }
}

/// Why no link was made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum DialError {
    #[error("no address is known for it")]
    NoAddress,
    #[error("no handshake was completed: {0}")]
    Unreachable(String),
    #[error("another machine answered at its address")]
    WrongMachine,
    #[error("the machine that answered has this machine's own key")]
    OwnKey,
    #[error("it closed the connection")]
    Refused,
    #[error("this node has too many connections")]
    Full,
    #[error("this node has stopped")]
    Stopped,
}
