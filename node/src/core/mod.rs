//! What every part of a node stands on: its keys, settings, clock, database, trust and tasks.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use kith_contacts::ContactStore;
use kith_identity::{AgentId, AgentKey, MachineId, MachineKey};
use kith_store::{Origin, Store};
use kith_xprotocol::{Address, Kind};
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

mod clock;
mod config;
mod error;
mod gate;
mod gather;
mod home;
mod listeners;
mod rate;
mod records;
mod signals;
mod tasks;
mod teammates;
mod warnings;
mod watch;

use clock::Clock;
pub(crate) use config::LONGEST_HEARTBEAT;
pub use config::{Audience, Config, InvalidPeerAddress, Limits, MailboxConfig, PeerAddress};
pub(crate) use error::unavailable;
pub use error::{StartError, Stopped};
pub(crate) use gate::suspended;
pub use gate::{Gate, Rejection};
pub(crate) use gather::gather;
pub(crate) use home::User;
pub use home::{Home, HomeError};
pub(crate) use listeners::Listeners;
pub(crate) use rate::RateLimiter;
pub(crate) use signals::Signals;
pub(crate) use tasks::{ask, every, joined};
pub(crate) use teammates::Vetting;
pub(crate) use warnings::Concern;
use warnings::Warnings;
pub use watch::watch_files;

/// Of the protocol's own kinds, those that only talk or ask. Others can speak for the agent's trust
/// or key.
const HARMLESS_KINDS: [&str; 6] =
    ["xp.message.", "xp.schema.", "xp.store.", "xp.graph.", "xp.agent.capabilities.", "xp.error"];

/// What an extension needs of a node besides calls: a place on disk, the agent's signature, the
/// time, and tasks. Programs that only exchange messages have no use for it.
pub struct Core {
    pub(crate) home: Home,
    pub(crate) config: Config,
    pub(crate) clock: Clock,
    pub(crate) agent: AgentKey,
    pub(crate) machine: Arc<MachineKey>,
    pub(crate) contacts: Arc<ContactStore>,
    pub(crate) gate: Gate,
    pub(crate) store: Store,
    pub(crate) warnings: Arc<Warnings>,
    pub(crate) tasks: TaskTracker,
    /// Cancelled when the node starts.
    pub(crate) started: CancellationToken,
    pub(crate) stop: CancellationToken,
    scrub_wanted: Notify,
    opened_at: Instant,
}

impl Core {
    /// Opens a home's files. No other node can use the home until the returned lock is dropped.
    pub(crate) async fn load(home: Home, config: Config) -> Result<(Arc<Self>, File), StartError> {
        config.check()?;
        let opening = tokio::task::spawn_blocking(move || Self::open_files(home, config));
        let (core, lock) = joined(opening).await?;
        core.clock.resume(core.store.noted_time().await?);
        Ok((Arc::new(core), lock))
    }

    fn open_files(home: Home, config: Config) -> Result<(Self, File), StartError> {
        let lock = home.lock()?;
        home.check_files()?;
        let machine = Arc::new(home.machine_key()?);
        let agent = home.agent_key()?;
        let contacts = Arc::new(ContactStore::open(&home.contacts_path(), config.limits.contacts)?);
        let warnings = Arc::new(Warnings::default());
        let told = warnings.clone();
        let open =
            if config.platform.is_simulated() { Store::open_on_runtime } else { Store::open };
        // A caller learns only that the disk failed, and much work has no caller at all.
        let store = open(&home.database_path())?
            .reporting_to(move |error| told.raise(Concern::Store, error));
        home.mark_used(&contacts);
        let own = Origin { sender: agent.id(), machine: machine.id() };
        let core = Self {
            home,
            clock: Clock::new(&config.platform),
            config,
            agent,
            machine,
            gate: Gate::new(own, contacts.clone()),
            contacts,
            warnings,
            store,
            tasks: TaskTracker::new(),
            started: CancellationToken::new(),
            stop: CancellationToken::new(),
            scrub_wanted: Notify::new(),
            opened_at: Instant::now(),
        };
        Ok((core, lock))
    }

    /// The agent's address for parties without post-quantum keys, which reach it through a relay.
    pub fn classical_address(&self) -> Address {
        Address::classical(&self.agent)
    }

    /// Whether an id is this agent's, at either of its addresses.
    pub fn is_own(&self, agent: AgentId) -> bool {
        self.addresses().iter().any(|own| own.id() == agent)
    }

    /// What makes an event or a call the operator's alone to send, if anything does. A client that
    /// may only exchange messages must be refused it.
    pub fn privilege(&self, to: AgentId, kind: &Kind) -> Option<&'static str> {
        let is_harmless = || HARMLESS_KINDS.iter().any(|start| kind.as_str().starts_with(start));
        if kind.is_reserved() && !is_harmless() {
            return Some("that kind, which belongs to the protocol,");
        }
        // An agent needs no grant for its own node's services, such as an MCP server of its files.
        self.is_own(to).then_some("writing to this node's own agent")
    }

    /// How long the node has run.
    pub fn uptime(&self) -> Duration {
        self.opened_at.elapsed()
    }

    pub(crate) fn agent_id(&self) -> AgentId {
        self.agent.id()
    }

    pub(crate) fn machine_id(&self) -> MachineId {
        self.machine.id()
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.config.limits
    }

    /// This node's own agent, on this machine.
    pub(crate) fn origin(&self) -> Origin {
        Origin { sender: self.agent.id(), machine: self.machine.id() }
    }

    /// This node's agent: its hybrid address, and its classical one.
    pub(crate) fn addresses(&self) -> [Address; 2] {
        [Address::Hybrid(self.agent.id()), self.classical_address()]
    }
}
