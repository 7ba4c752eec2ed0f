//! The events that are on their way out, and the one way to send.

use std::sync::{Arc, OnceLock, Weak};

use futures::future::BoxFuture;
use kith_identity::AgentId;
use kith_xprotocol::Error;
use parking_lot::RwLock;
use tokio::sync::{mpsc, watch};

use super::Notice;
use super::channel::Channels;
use super::inbox::Inbox;
use super::mailboxes::Mailboxes;
use super::tracker::Tracker;
use crate::core::Core;
use crate::mesh::Mesh;

mod courier;
mod error;
mod failures;
mod outgoing;
mod progress;
mod room;
mod send;
mod writer;

pub use error::SendError;
pub use outgoing::Outgoing;
pub use progress::{Progress, Sent};
use writer::{Submission, Writer};

/// The events that a node has [sent](crate::Node::send), and what has become of them.
///
/// ```no_run
/// # async fn example(node: kith_node::Node) -> Result<(), kith_node::XpError> {
/// for failure in node.outbox().failures(10).await?.latest {
///     node.outbox().retry(failure.id).await?;
/// }
/// # Ok(()) }
/// ```
pub struct Outbox {
    core: Arc<Core>,
    mesh: Arc<Mesh>,
    channels: Arc<Channels>,
    inbox: Arc<Inbox>,
    mailboxes: Arc<Mailboxes>,
    tracker: Arc<Tracker>,
    submissions: mpsc::Sender<Submission>,
    /// Changes when an event may have left the outbox undelivered.
    settled: watch::Sender<()>,
    pub(crate) policy: RwLock<Option<Arc<dyn SendPolicy>>>,
    pub(crate) preamble: OnceLock<Weak<dyn Preamble>>,
}

impl Outbox {
    pub(super) fn new(mailboxes: &Arc<Mailboxes>) -> Arc<Self> {
        let (submissions, writer) = Writer::new();
        let outbox = Arc::new(Self {
            core: mailboxes.core.clone(),
            mesh: mailboxes.mesh.clone(),
            channels: mailboxes.channels.clone(),
            inbox: mailboxes.inbox.clone(),
            mailboxes: mailboxes.clone(),
            tracker: mailboxes.tracker.clone(),
            submissions,
            settled: watch::Sender::default(),
            policy: RwLock::default(),
            preamble: OnceLock::new(),
        });
        outbox.inbox.notices.add(&outbox, |outbox, notice| {
            if matches!(notice, Notice::Settled) {
                outbox.settled.send_replace(());
            }
        });
        outbox.core.spawn(writer.run(outbox.clone()));
        outbox
    }

    /// Has `policy` applied to every event that is sent from now on, in place of any other.
    pub fn set_policy(&self, policy: impl SendPolicy) {
        *self.policy.write() = Some(Arc::new(policy));
    }
}

/// A rule that may rewrite or refuse each event before it is encrypted, such as the one in
/// `kith-services` that makes a contact's messages controlled ones.
pub trait SendPolicy: Send + Sync + 'static {
    /// Whether it has anything to say about this event. It is asked of every one, and must be quick.
    fn applies_to(&self, outgoing: &Outgoing) -> bool;

    /// Gives the event to send in the place of one that it applies to.
    fn apply(&self, outgoing: Outgoing) -> BoxFuture<'_, Result<Outgoing, Error>>;
}

/// What a peer has to be told before events go to it on a link.
pub(crate) trait Preamble: Send + Sync {
    fn send_to(self: Arc<Self>, agent: AgentId) -> BoxFuture<'static, ()>;
}
