//! The task that owns the swarm and turns its connections into links.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use kith_identity::{MachineId, UnixTime, random};
use libp2p_connection_limits::ConnectionLimits;
use libp2p_core::transport::TransportError;
use libp2p_core::{Transport, upgrade};
use libp2p_swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p_swarm::{ConnectionId, NetworkBehaviour, Swarm, SwarmEvent};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::address::{peer_id, quic_multiaddr, quic_socket_addr};
use crate::hello::{self, Hello, Verdict};
use crate::link::path_scope;
use crate::quic::{Endpoints, Probes, Quic};
use crate::streams::{Connection, Inbound, Streams};
use crate::tls::Tls;
use crate::{
    AddressPolicy, Addresses, DialError, Incoming, Link, Links, Network, NetworkConfig, Stream,
    StreamProtocol, encode_addresses, frame,
};

const MAX_HANDSHAKES: u32 = 128;
const MAX_CONNECTIONS_PER_PEER: u32 = 8;
const GOODBYE: Duration = Duration::from_millis(500);

type Dialled = oneshot::Sender<Result<Link, DialError>>;

pub(crate) enum Command {
    Dial { machine: MachineId, addresses: Vec<SocketAddr>, reply: Dialled },
    DialUnknown { address: SocketAddr, reply: Dialled },
    Shutdown(oneshot::Sender<()>),
}

#[derive(NetworkBehaviour)]
#[behaviour(prelude = "libp2p_swarm::derive_prelude")]
struct Behaviour {
    limits: libp2p_connection_limits::Behaviour,
    streams: Streams,
}

/// The end of one stage in a connection's life.
enum Step {
    /// The peer's hello has come, with the stream for the answer if this end is the arbiter.
    Greeted(Connection, Inbound, Box<Hello>, Option<Stream>),
    Failed(Connection),
    Ended(Link),
}

pub(crate) struct Driver {
    swarm: Swarm<Behaviour>,
    machine: MachineId,
    session: u64,
    protocols: Arc<[StreamProtocol]>,
    policy: AddressPolicy,
    greeting: watch::Receiver<Bytes>,
    addresses: watch::Sender<Addresses>,
    dials: HashMap<ConnectionId, Dialled>,
    steps: FuturesUnordered<BoxFuture<'static, Step>>,
    links: HashMap<MachineId, Link>,
    new_links: mpsc::Sender<(Link, Incoming)>,
    /// The parent of every link's own token.
    stopped: CancellationToken,
}

impl Driver {
    pub(crate) fn spawn(config: NetworkConfig, tls: &Tls) -> io::Result<(Network, Links)> {
        let NetworkConfig { key, sockets, mut protocols, greeting, policy, max_connections } =
            config;
        protocols.push(hello::PROTOCOL);
        let protocols: Arc<[_]> = protocols.into();
        let (machine, listen, probes) = (key.id(), sockets.addresses(), Probes::default());
        let endpoints = Arc::new(Endpoints::new(key, tls, sockets)?);

        let limits = ConnectionLimits::default()
            .with_max_pending_incoming(Some(MAX_HANDSHAKES))
            .with_max_pending_outgoing(Some(MAX_HANDSHAKES))
            .with_max_established_per_peer(Some(MAX_CONNECTIONS_PER_PEER))
            .with_max_established(Some(max_connections));
        let behaviour = Behaviour {
            limits: libp2p_connection_limits::Behaviour::new(limits),
            streams: Streams::new(protocols.clone(), probes.clone()),
        };
        // Lazy negotiation sends a stream's first bytes without waiting a round trip.
        let settings = libp2p_swarm::Config::with_tokio_executor()
            .with_substream_upgrade_protocol_override(upgrade::Version::V1Lazy);
        let transport = Quic::new(endpoints.clone(), probes).boxed();
        let mut swarm = Swarm::new(transport, behaviour, peer_id(machine), settings);
        for address in &listen {
            swarm.listen_on(quic_multiaddr(*address)).map_err(io::Error::other)?;
        }

        let listening = listen.into_iter().filter(|a| !a.ip().is_unspecified()).collect();
        let (addresses, addresses_rx) = watch::channel(Addresses { listening });
        let (greeting_tx, greeting) = watch::channel(greeting);
        let (commands_tx, commands) = mpsc::channel(64);
        let (new_links, links) = mpsc::channel(max_connections.max(1) as usize);
        let driver = Self {
            swarm,
            machine,
            session: u64::from_le_bytes(random()),
            protocols,
            policy,
            greeting,
            addresses,
            dials: HashMap::new(),
            steps: FuturesUnordered::new(),
            links: HashMap::new(),
            new_links,
            stopped: CancellationToken::new(),
        };
        tokio::spawn(driver.run(commands, endpoints));
        let network =
            Network { commands: commands_tx, greeting: greeting_tx, addresses: addresses_rx };
        Ok((network, Links(links)))
    }

    async fn run(mut self, mut commands: mpsc::Receiver<Command>, endpoints: Arc<Endpoints>) {
        let waiter = loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_swarm_event(event),
                Some(step) = self.steps.next() => self.on_step(step),
                command = commands.recv() => match command {
                    Some(Command::Dial { machine, addresses, reply }) => {
                        self.dial_machine(machine, addresses, reply);
                    }
                    Some(Command::DialUnknown { address, reply }) => {
                        self.dial(quic_multiaddr(address).into(), reply);
                    }
                    Some(Command::Shutdown(waiter)) => break Some(waiter),
                    None => break None,
                },
            }
        };
        self.stopped.cancel();
        drop((self, commands));
        let _ = timeout(GOODBYE, endpoints.close()).await;
        drop((endpoints, waiter));
    }

    fn dial_machine(&mut self, machine: MachineId, addresses: Vec<SocketAddr>, reply: Dialled) {
        if let Some(link) = self.link(machine) {
            let _ = reply.send(Ok(link.clone()));
            return;
        }
        let dial = DialOpts::peer_id(peer_id(machine))
            .addresses(addresses.into_iter().map(quic_multiaddr).collect())
            .condition(PeerCondition::Always);
        self.dial(dial.build(), reply);
    }

    fn dial(&mut self, dial: DialOpts, reply: Dialled) {
        let id = dial.connection_id();
        self.dials.insert(id, reply);
        if let Err(error) = self.swarm.dial(dial) {
            self.answer_dial(id, Err(dial_error(error)));
        }
    }

    fn answer_dial(&mut self, id: ConnectionId, result: Result<Link, DialError>) {
        if let Some(reply) = self.dials.remove(&id) {
            let _ = reply.send(result);
        }
    }

    fn link(&self, machine: MachineId) -> Option<&Link> {
        self.links.get(&machine).filter(|link| !link.is_closed())
    }

    fn on_swarm_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams((connection, inbound))) => {
                self.exchange_hellos(connection, inbound);
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.answer_dial(connection_id, Err(dial_error(error)));
            }
            SwarmEvent::IncomingConnectionError { send_back_addr, error, .. } => {
                tracing::debug!(from = %send_back_addr, ?error, "an inbound handshake failed");
            }
            SwarmEvent::ConnectionClosed { endpoint, cause: Some(cause), .. } => {
                tracing::debug!(to = %endpoint.get_remote_address(), "{cause}");
            }
            SwarmEvent::NewListenAddr { .. } | SwarmEvent::ExpiredListenAddr { .. } => {
                let mut listening: Vec<_> =
                    self.swarm.listeners().filter_map(quic_socket_addr).collect();
                listening.sort();
                let new = Addresses { listening };
                self.addresses.send_if_modified(|old| std::mem::replace(old, new.clone()) != new);
            }
            _ => {}
        }
    }

    fn exchange_hellos(&mut self, connection: Connection, mut inbound: Inbound) {
        let held = self.link(connection.machine).map_or(0, |link| link.held().link);
        let ours = (connection.machine < self.machine).then(|| self.hello(&connection, held));
        self.steps.push(Box::pin(async move {
            let exchange = async {
                match ours {
                    Some(ours) => hello::greet(&connection, &ours).await.map(|h| (h, None)),
                    None => hello::hear(&mut inbound).await.map(|(h, stream)| (h, Some(stream))),
                }
            };
            match timeout(hello::TIMEOUT, exchange).await {
                Ok(Ok((theirs, answer))) => {
                    Step::Greeted(connection, inbound, theirs.into(), answer)
                }
                _ => Step::Failed(connection),
            }
        }));
    }

    fn hello(&self, connection: &Connection, link: u64) -> Hello {
        let listening = self.addresses.borrow().listening.clone();
        let listening = self.policy.filter(listening, path_scope(connection, &self.policy));
        Hello {
            version: concat!("kith/", env!("CARGO_PKG_VERSION")).to_owned(),
            session: self.session,
            link,
            protocols: self.protocols.iter().map(ToString::to_string).collect(),
            observed: encode_addresses(&[connection.remote]),
            listening: encode_addresses(&listening),
            time: UnixTime::now().as_millis(),
            greeting: self.greeting.borrow().clone(),
        }
    }

    fn on_step(&mut self, step: Step) {
        match step {
            Step::Greeted(connection, inbound, theirs, None) => {
                self.establish(theirs.link, connection, inbound, *theirs, None);
            }
            Step::Greeted(connection, inbound, theirs, Some(stream)) => {
                let held = self.link(connection.machine).map(Link::held);
                if held.is_some_and(|held| hello::judge(held, &theirs) == Verdict::Spare) {
                    return self.discard(&connection);
                }
                let id = u64::from_le_bytes(random()).max(1);
                let answer = (stream, self.hello(&connection, id));
                self.establish(id, connection, inbound, *theirs, Some(answer));
            }
            Step::Failed(connection) => self.discard(&connection),
            Step::Ended(link) => {
                link.close();
                self.swarm.close_connection(link.connection().id);
                if self.links.get(&link.machine()) == Some(&link) {
                    self.links.remove(&link.machine());
                }
            }
        }
    }

    fn establish(
        &mut self,
        id: u64,
        connection: Connection,
        inbound: Inbound,
        theirs: Hello,
        answer: Option<(Stream, Hello)>,
    ) {
        let link = Link::new(id, connection, theirs, &self.policy, self.stopped.child_token());
        if let Some(old) = self.links.insert(link.machine(), link.clone()) {
            old.close();
        }
        if self.new_links.try_send((link.clone(), Incoming(inbound))).is_err() {
            link.close();
        }
        self.answer_dial(link.connection().id, Ok(link.clone()));
        self.steps.push(Box::pin(async move {
            let lifetime = async {
                if let Some((mut stream, hello)) = answer {
                    frame::write(&mut stream, &hello).await.ok()?;
                }
                link.connection().closed().await;
                Some(())
            };
            tokio::select! {
                _ = lifetime => {}
                () = link.closed() => {}
            }
            Step::Ended(link)
        }));
    }

    /// Closes a connection that carries no link. Whoever dialled it gets the link that there is.
    fn discard(&mut self, connection: &Connection) {
        self.swarm.close_connection(connection.id);
        let link = self.link(connection.machine).cloned();
        self.answer_dial(connection.id, link.ok_or(DialError::Refused));
    }
}

fn dial_error(error: libp2p_swarm::DialError) -> DialError {
    use libp2p_swarm::DialError::*;

    match error {
        NoAddresses => DialError::NoAddress,
        LocalPeerId { .. } => DialError::OwnKey,
        WrongPeerId { .. } => DialError::WrongMachine,
        Denied { .. } => DialError::Full,
        Aborted | DialPeerConditionFalse(_) => DialError::Refused,
        Transport(errors) => {
            let causes = errors.iter().filter_map(|(_, error)| match error {
                TransportError::Other(cause) => Some(cause.to_string()),
                TransportError::MultiaddrNotSupported(_) => None,
            });
            DialError::Unreachable(causes.last().unwrap_or_default())
        }
    }
}
