use std::sync::Arc;

use kith_contacts::{ContactStore, TrustDecision};
use kith_identity::{AgentId, AgentKey, MachineId, MachineKey};
use kith_store::Store;
use kith_transport::{AddressPolicy, Network};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::announcer::Announcer;
use crate::discovery::Discovery;
use crate::mail::Mail;
use crate::mesh::Mesh;
use crate::status::Warnings;
use crate::topics::Topics;
use crate::{Config, Home, Stopped};

/// What every task of a node can reach: its fixed facts, and a handle to each part.
pub(crate) struct Context {
    pub(crate) home: Home,
    pub(crate) config: Config,
    pub(crate) policy: AddressPolicy,
    pub(crate) agent: AgentKey,
    pub(crate) machine: Arc<MachineKey>,

    pub(crate) contacts: ContactStore,
    pub(crate) store: Store,
    pub(crate) network: Network,
    pub(crate) mesh: Mesh,
    pub(crate) discovery: Discovery,
    pub(crate) announcer: Announcer,
    pub(crate) topics: Topics,
    pub(crate) mail: Mail,
    pub(crate) warnings: Warnings,

    pub(crate) tasks: TaskTracker,
    pub(crate) stop: CancellationToken,
}

impl Context {
    /// The one trust filter, for every way in and every way out.
    pub(crate) fn trust(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        if (agent, machine) == (self.agent.id(), self.machine.id()) {
            return TrustDecision::Accept;
        }
        self.contacts.read().evaluate(agent, machine)
    }

    /// Runs a task until it ends or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Runs work that waits for the disk. It finishes even if the future is dropped.
    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> T {
        let context = self.clone();
        match self.tasks.spawn_blocking(move || work(&context)).await {
            Ok(value) => value,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and is about to drop this future too.
            Err(_) => std::future::pending().await,
        }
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
