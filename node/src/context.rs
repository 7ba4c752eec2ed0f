use std::sync::Arc;

use kith_contacts::ContactStore;
use kith_identity::{AgentKey, MachineKey};
use kith_store::{Origin, Store};
use kith_transport::{AddressPolicy, Network};
use kith_xprotocol::Address;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::announcer::Announcer;
use crate::authority::Keeper;
use crate::call::Calls;
use crate::channel::ChannelTable;
use crate::clock::Clock;
use crate::discovery::Discovery;
use crate::files::Files;
use crate::mail::Mail;
use crate::mailbox::Door;
use crate::mesh::Mesh;
use crate::node::Life;
use crate::relays::Relays;
use crate::service::Services;
use crate::status::Warnings;
use crate::topics::Topics;
use crate::{Config, Home, Stopped};

/// What every task of a node can reach: its fixed facts, and a handle to each part.
pub(crate) struct Context {
    pub(crate) life: Life,
    pub(crate) home: Home,
    pub(crate) config: Config,
    pub(crate) policy: AddressPolicy,
    pub(crate) clock: Clock,
    pub(crate) agent: AgentKey,
    pub(crate) machine: Arc<MachineKey>,

    pub(crate) contacts: ContactStore,
    pub(crate) contact_changes: tokio::sync::watch::Sender<()>,
    pub(crate) store: Store,
    pub(crate) scrub_wanted: Notify,
    pub(crate) network: Network,
    pub(crate) mesh: Mesh,
    pub(crate) discovery: Discovery,
    pub(crate) announcer: Announcer,
    pub(crate) topics: Topics,
    pub(crate) mail: Mail,
    pub(crate) channels: ChannelTable,
    pub(crate) door: Door,
    pub(crate) relays: Relays,
    pub(crate) files: Files,
    pub(crate) authority: Keeper,
    pub(crate) services: Services,
    pub(crate) calls: Calls,
    pub(crate) warnings: Warnings,

    pub(crate) tasks: TaskTracker,
    pub(crate) stop: CancellationToken,
}

impl Context {
    /// This node's own agent, on this machine.
    pub(crate) fn origin(&self) -> Origin {
        Origin { sender: self.agent.id(), machine: self.machine.id() }
    }

    /// This node's agent: its hybrid address, and its classical one.
    pub(crate) fn addresses(&self) -> [Address; 2] {
        [Address::Hybrid(self.agent.id()), Address::classical(&self.agent)]
    }

    /// Runs a task until it ends or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        // Boxed, or each layer that wraps it would hold a copy: 64 KB for a link's task.
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(Box::pin(task)));
    }

    /// Runs work that waits for the disk. It finishes even if the future is dropped.
    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> T {
        let context = self.clone();
        joined(self.tasks.spawn_blocking(move || work(&context))).await
    }
}

/// The value of a task that nothing aborts.
pub(crate) async fn joined<T>(task: JoinHandle<T>) -> T {
    match task.await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this future too.
        Err(_) => std::future::pending().await,
    }
}

/// Sends a task a command, and waits for its reply.
pub(crate) async fn ask<C, T>(
    task: &tokio::sync::mpsc::Sender<C>,
    command: impl FnOnce(oneshot::Sender<T>) -> C,
) -> Result<T, Stopped> {
    let (reply, answer) = oneshot::channel();
    task.send(command(reply)).await.or(Err(Stopped))?;
    answer.await.or(Err(Stopped))
}
