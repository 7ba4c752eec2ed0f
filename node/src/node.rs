use std::fs::File;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Instant;
use std::{fmt, io};

use kith_contacts::{ContactFileError, ContactStore};
use kith_identity::{AgentId, AgentKey, MachineId, MachineKey};
use kith_store::{Store, StoreError};
use kith_transport::{AddressPolicy, BindError, Network, NetworkConfig, Sockets};
use tokio::sync::{Notify, watch};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::announcer::{self, Announcer};
use crate::authority::{self, Keeper};
use crate::call::{self, Calls};
use crate::channel::ChannelTable;
use crate::clock::Clock;
use crate::context::{Context, joined};
use crate::discovery::Discovery;
use crate::mail::Mail;
use crate::mailbox::Door;
use crate::mesh::{self, Mesh};
use crate::relays::{self, Relays};
use crate::service::Services;
use crate::status::Warnings;
use crate::topics::Topics;
use crate::{Config, Home, HomeError, Kind, Limits, files, housekeeping, scrub};

/// Of the protocol's own kinds, those that only talk or ask. Others can speak for the agent's trust or key.
const HARMLESS_KINDS: [&str; 6] =
    ["xp.message.", "xp.schema.", "xp.store.", "xp.graph.", "xp.agent.capabilities.", "xp.error"];

/// A running node. Clones are handles to the same one, which stops when the last is dropped.
#[derive(Clone)]
pub struct Node {
    pub(crate) context: Arc<Context>,
    _stop: Option<Arc<DropGuard>>,
}

pub(crate) struct Life {
    pub(crate) started: Instant,
    listen: Vec<SocketAddr>,
    /// Its sender is dropped when the last file has been closed.
    finished: watch::Receiver<()>,
}

impl Node {
    /// Starts a node in `home`, on the current tokio runtime. Keys are made on first use.
    ///
    /// It fails if the home has been used, and has [lost a file](Home::check_files) since.
    pub async fn start(home: Home, config: Config) -> Result<Self, StartError> {
        config.check()?;
        let files = Files::open(home.clone(), config.limits.contacts);
        let Files { lock, machine, agent, contacts, store } = files.await?;
        let authority = Keeper::load(&store, &contacts, agent.id()).await?;
        let services = Services::load(&store).await?;
        let relays = Relays::load(&store).await?;
        let channels = ChannelTable::load(&store).await?;
        let clock = Clock::resume(store.noted_time().await?);
        let sockets = bind(&config, &store).await?;
        let listen = sockets.addresses();

        let policy = AddressPolicy::new(&config.public_ranges);
        let (announcer, announcer_task) =
            Announcer::new(&agent, &machine, &config, announcer::profile(&relays, &channels));
        let mut network = NetworkConfig::new(machine.clone(), sockets);
        network.protocols = mesh::PROTOCOLS.to_vec();
        network.greeting = announcer.greeting(&config.limits);
        network.policy = policy.clone();
        network.max_links = config.limits.connections;
        network.relay_quota = config.limits.relay();
        (network.open_relay, network.retest) = (config.relay, config.retest);
        (network.mdns, network.port_mapping) = (config.mdns, config.port_mapping);
        let (network, links) = Network::start(network).map_err(StartError::Network)?;

        let (mesh, dialler) = Mesh::new();
        let (topics, hub) = Topics::new();
        let (mail, outbox) = Mail::new();
        let (done, finished) = watch::channel(());
        let context = Arc::new(Context {
            life: Life { started: Instant::now(), listen, finished },
            calls: Calls::new(&config.limits),
            discovery: Discovery::new(&config.limits, policy.clone()),
            door: Door::new(&config),
            files: files::Files::new(&home),
            relays,
            home,
            config,
            policy,
            clock,
            agent,
            machine,
            contacts,
            contact_changes: watch::Sender::default(),
            store,
            scrub_wanted: Notify::new(),
            network,
            mesh,
            announcer,
            topics,
            mail,
            channels,
            authority,
            services,
            warnings: Warnings::default(),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        });
        context.spawn(hub.run(context.clone()));
        context.spawn(announcer_task.run(context.clone()));
        context.spawn(outbox.run(context.clone()));
        context.spawn(dialler.run(context.clone()));
        context.spawn(mesh::accept_links(context.clone(), links));
        context.spawn(housekeeping::run(context.clone()));
        context.spawn(call::answer_queued(context.clone()));
        context.spawn(authority::keep_proofs_fresh(context.clone()));
        context.spawn(scrub::run(context.clone()));
        context.spawn(relays::resume(context.clone()));
        context.spawn(files::keep_moving(context.clone()));
        for peer in &context.config.peers {
            context.spawn(mesh::stay_connected(context.clone(), peer.clone()));
        }

        tokio::spawn(close_when_stopped(context.clone(), lock, done));
        let stop = context.stop.clone().drop_guard();
        Ok(Self { context, _stop: Some(Arc::new(stop)) })
    }

    pub(crate) fn of(context: &Arc<Context>) -> Self {
        Self { context: context.clone(), _stop: None }
    }

    /// A handle that does not keep the node running: the kind for a service or a task to hold.
    pub fn downgrade(&self) -> Self {
        Self::of(&self.context)
    }

    /// Runs a task until it ends or the node stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.context.spawn(task);
    }

    /// Runs brief work that must not stop halfway. It finishes even if this future is dropped, and
    /// the node waits for it before it closes its files.
    pub async fn finish<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        joined(self.context.tasks.spawn(work)).await
    }

    /// Stops the node for every handle, and waits until peers have been told and files closed.
    ///
    /// Queued events stay on disk, and go out after the next start.
    pub async fn shutdown(&self) {
        self.context.stop.cancel();
        let _ = self.context.life.finished.clone().changed().await;
    }

    /// Waits until the node begins to stop. Cancel-safe.
    pub async fn stopping(&self) {
        self.context.stop.cancelled().await;
    }

    /// This node's agent.
    pub fn agent_id(&self) -> AgentId {
        self.context.agent.id()
    }

    /// The agent's address for parties without post-quantum keys, which reach it through a relay.
    pub fn classical_address(&self) -> kith_xprotocol::Address {
        self.context.addresses()[1]
    }

    /// Whether an id is this agent's, at either of its addresses.
    pub fn is_own(&self, agent: AgentId) -> bool {
        self.context.addresses().iter().any(|own| own.id() == agent)
    }

    /// What makes an event or a call the operator's alone to send, if anything does. A client that
    /// may only exchange messages must be refused it.
    pub fn privilege(&self, to: AgentId, kind: &Kind) -> Option<&'static str> {
        let is_harmless = || HARMLESS_KINDS.iter().any(|start| kind.as_str().starts_with(start));
        if kind.is_reserved() && !is_harmless() {
            return Some("that kind, which belongs to the protocol,");
        }
        // An agent needs no grant to use its own node's services, such as an MCP server of its files.
        self.is_own(to).then_some("writing to this node's own agent")
    }

    /// This node's machine.
    pub fn machine_id(&self) -> MachineId {
        self.context.machine.id()
    }

    /// The addresses that it has bound, with any port 0 filled in.
    pub fn listen_addresses(&self) -> &[SocketAddr] {
        &self.context.life.listen
    }

    /// Where it keeps its files.
    pub fn home(&self) -> &Home {
        &self.context.home
    }

    /// The limits that it was started with.
    pub fn limits(&self) -> &Limits {
        &self.context.config.limits
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.agent_id()).finish()
    }
}

struct Files {
    lock: File,
    machine: Arc<MachineKey>,
    agent: AgentKey,
    contacts: ContactStore,
    store: Store,
}

impl Files {
    async fn open(home: Home, max_contacts: usize) -> Result<Self, StartError> {
        let open = move || {
            let lock = home.lock()?;
            home.check_files()?;
            let files = Self {
                lock,
                machine: Arc::new(home.machine_key()?),
                agent: home.agent_key()?,
                contacts: ContactStore::open(&home.contacts_path(), max_contacts)?,
                store: Store::open(&home.database_path())?,
            };
            home.mark_used(&files.contacts);
            Ok(files)
        };
        tokio::task::spawn_blocking(open).await.expect("opening files does not panic")
    }
}

async fn bind(config: &Config, store: &Store) -> Result<Sockets, StartError> {
    if !config.listen.is_empty() {
        return Ok(Sockets::bind(&config.listen)?);
    }
    let sockets = Sockets::bind_everywhere(store.port().await?.unwrap_or(Config::DEFAULT_PORT))
        .or_else(|_| Sockets::bind_everywhere(Config::DEFAULT_PORT))
        .or_else(|_| Sockets::bind_everywhere(0))?;
    store.set_port(sockets.addresses()[0].port()).await?;
    Ok(sockets)
}

async fn close_when_stopped(context: Arc<Context>, lock: File, done: watch::Sender<()>) {
    context.stop.cancelled().await;
    context.tasks.close();
    tokio::join!(context.network.shutdown(), context.tasks.wait());
    // Each service may hold a handle to the node.
    context.services.clear();
    housekeeping::save_sightings(&context).await;
    context.store.close().await;
    drop((lock, done));
}

/// Why a node did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum StartError {
    #[error("{key} must be from {} to {}", range.start(), range.end())]
    OutOfRange { key: &'static str, range: RangeInclusive<usize> },
    #[error(transparent)]
    Home(#[from] HomeError),
    #[error(transparent)]
    Contacts(#[from] ContactFileError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error("cannot start the network: {0}")]
    Network(io::Error),
}

/// The node has stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the node has stopped")]
pub struct Stopped;
