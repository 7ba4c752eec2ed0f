//! The handle to a whole node, and how one is put together.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use kith_contacts::{Contact, Edit, UpdateError};
use kith_identity::{AgentId, MachineId};
use kith_xprotocol::Error;
use tokio_util::sync::DropGuard;

use crate::authority::Authority;
use crate::contacts::Contacts;
use crate::core::{Config, Core, Gate, Home, Limits, StartError};
use crate::files::Files;
use crate::history::History;
use crate::invitation::Invitations;
use crate::mail::{Channels, Inbox, InboxReader, Mailboxes, Outbox, Outgoing, SendError, Sent};
use crate::mailbox::MailboxServer;
use crate::mesh::Mesh;
use crate::restore::Restore;
use crate::service::{Change, Service, ServiceHost};
use crate::teams::Teams;
use crate::topics::Topics;

mod builder;
mod calls;
mod housekeeping;
mod status;

pub use builder::Builder;
use builder::Parts;
pub use status::Status;

/// A running node. Clones are handles to the same one, which stops when the last is dropped.
///
/// It has the everyday operations itself, and hands out a handle to each of its parts for the rest.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// use kith_node::{Config, Delivery, Home, Node, Outgoing, Payload};
///
/// let node = Node::start(Home::at(folder.path()), Config::loopback()).await?;
///
/// // An agent may write to itself.
/// let note = Outgoing::new(node.agent_id(), "acme.note.create".parse()?, Payload::new(&"hi")?);
/// assert_eq!(node.send(note).await?.settled().await, Delivery::Delivered);
/// assert_eq!(node.inbox(0).next().await?.payload.decode::<String>()?, "hi");
/// # node.shutdown().await; Ok(()) }
/// ```
#[derive(Clone)]
pub struct Node {
    parts: Arc<Parts>,
    _stop: Option<Arc<DropGuard>>,
}

impl Node {
    /// Starts a node in `home`, on the current tokio runtime. Keys are made on first use.
    ///
    /// It fails if the home has been used, and has [lost a file](Home::check_files) since. To add
    /// extensions before any peer is met, use a [`Builder`].
    pub async fn start(home: Home, config: Config) -> Result<Self, StartError> {
        Builder::open(home, config).await?.start().await
    }

    /// Encrypts and signs an event, and returns once it is synced to this node's disk. Any
    /// [policy](Outbox::set_policy) is applied first.
    ///
    /// From then on it is delivered once, after those sent to the same agent before it, however
    /// often either side restarts. If the future is dropped, the event may still be sent.
    pub async fn send(&self, outgoing: Outgoing) -> Result<Sent, SendError> {
        self.outbox().send(outgoing).await
    }

    /// Reads the events that arrived after place `after`, and those still to come. 0 is the start.
    pub fn inbox(&self, after: u64) -> InboxReader {
        self.received().read(after)
    }

    /// Offers a service under a name, in place of any that had it.
    ///
    /// Its contracts stand until they are [withdrawn](ServiceHost::withdraw). After a restart,
    /// requests for them wait until the service is offered again.
    pub async fn offer(&self, name: &str, service: impl Service) -> Result<(), Error> {
        self.services().offer(name, service).await
    }

    /// Tells the subscribers whom a change concerns, and says how many they were. On return the
    /// events are in the outbox.
    pub async fn notify(&self, change: &Change) -> Result<usize, Error> {
        self.services().notify(change).await
    }

    /// Changes a contact, and returns it as it then stands, or last stood.
    ///
    /// On return the change is on disk, and holds on every open link and reader. A removal also
    /// ends the contact's [grants](Authority::grants_through).
    pub async fn edit_contact(
        &self,
        agent: AgentId,
        edit: Edit,
    ) -> Result<Arc<Contact>, UpdateError> {
        self.contacts().edit(agent, edit).await
    }

    /// The id of the agent that this node runs.
    pub fn agent_id(&self) -> AgentId {
        self.core().agent_id()
    }

    /// The id of the machine that this node runs on.
    pub fn machine_id(&self) -> MachineId {
        self.core().machine_id()
    }

    /// The addresses that it has bound, with any port 0 filled in.
    pub fn listen_addresses(&self) -> &[SocketAddr] {
        &self.mesh().listen
    }

    /// Where it keeps its files.
    pub fn home(&self) -> &Home {
        &self.core().home
    }

    /// The limits that it was started with.
    pub fn limits(&self) -> &Limits {
        self.core().limits()
    }

    /// A handle that does not keep the node running: the kind for a service or a task to hold.
    pub fn downgrade(&self) -> Self {
        Self { parts: self.parts.clone(), _stop: None }
    }

    /// Runs a task until it ends or the node stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.core().spawn(task);
    }

    /// Stops the node for every handle, and waits until peers have been told and files closed.
    ///
    /// Queued events stay on disk, and go out after the next start.
    pub async fn shutdown(&self) {
        self.core().stop.cancel();
        self.parts.closed.cancelled().await;
    }

    /// Waits until the node begins to stop. Cancel-safe.
    pub async fn stopping(&self) {
        self.core().stop.cancelled().await;
    }
}

/// # Handles
///
/// None of these keeps the node running.
impl Node {
    /// The agents that the operator has judged, and their labels.
    pub fn contacts(&self) -> &Arc<Contacts> {
        &self.parts.contacts
    }

    /// What each key may get, do or show.
    pub fn gate(&self) -> &Gate {
        &self.parts.core.gate
    }

    /// Makes and uses the links with which two nodes become contacts.
    pub fn invitations(&self) -> &Arc<Invitations> {
        &self.parts.invitations
    }

    /// The teams that the agent is in, with their rooms, boards and notes.
    pub fn teams(&self) -> &Arc<Teams> {
        &self.parts.teams
    }

    /// Peers, and other agents on the network.
    pub fn mesh(&self) -> &Arc<Mesh> {
        &self.parts.mesh
    }

    /// Publishes to topics, and subscribes to them.
    pub fn topics(&self) -> &Arc<Topics> {
        &self.parts.topics
    }

    /// What has become of the events that were sent.
    pub fn outbox(&self) -> &Arc<Outbox> {
        &self.parts.mail.outbox
    }

    /// What is unread in the inbox, and where that ends.
    pub fn received(&self) -> &Arc<Inbox> {
        &self.parts.mail.inbox
    }

    /// The channels that give events to contacts forward secrecy.
    pub fn channels(&self) -> &Arc<Channels> {
        &self.parts.mail.channels
    }

    /// The mailboxes that this node uses.
    pub fn mailboxes(&self) -> &Arc<Mailboxes> {
        &self.parts.mail.mailboxes
    }

    /// This node as a mailbox for others.
    pub fn mailbox_server(&self) -> &Arc<MailboxServer> {
        &self.parts.server
    }

    /// Files that were sent and received.
    pub fn files(&self) -> &Arc<Files> {
        &self.parts.files
    }

    /// All that was sent and received.
    pub fn history(&self) -> &History {
        &self.parts.history
    }

    /// The services that this node offers.
    pub fn services(&self) -> &Arc<ServiceHost> {
        &self.parts.host
    }

    /// Grants, key chains and revocations.
    pub fn authority(&self) -> &Arc<Authority> {
        &self.parts.authority
    }

    /// What a restored backup has suspended.
    pub fn restore(&self) -> &Restore {
        &self.parts.restore
    }

    /// What only extensions need: records, signatures and the time.
    pub fn core(&self) -> &Arc<Core> {
        &self.parts.core
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.agent_id()).finish()
    }
}
