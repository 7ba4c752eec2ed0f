//! What agents do together, built on a [`Node`]'s public API alone.
//!
//! Each way of coordinating is a state machine in a table on disk. A step and the events that it
//! sends are one write, so a restart at any moment loses nothing and repeats nothing.
//!
//! Each service has an error of its own, such as [`group::GroupError`], and [`ServiceError`] has the
//! failures that they share.

mod check;
mod collection;
pub mod coordinator;
pub mod delegation;
mod erasure;
mod error;
pub mod group;
mod hosting;
pub mod introduction;
pub mod lock;
pub mod negotiation;
pub mod privacy;
mod protocol;
pub mod recovery;
mod refusal;
mod retry;
pub mod sharing;
pub mod social;
mod table;
mod upgrade;
mod workers;

use kith_node::{EventId, Node, Sent};

use crate::coordinator::Coordinator;
use crate::delegation::Delegations;
use crate::erasure::Eraser;
pub use crate::error::{Result, ServiceError};
use crate::group::Groups;
pub use crate::hosting::{Hosting, HostingError};
use crate::introduction::Introductions;
use crate::lock::Locks;
use crate::negotiation::Negotiations;
use crate::privacy::Privacy;
use crate::recovery::Recovery;
use crate::sharing::Shares;
use crate::social::Social;
pub use crate::workers::{Work, WorkId, Workers};

/// The services of one node. They run until it stops, and do not keep it running.
///
/// ```no_run
/// # use kith_services::{Services, group::GroupError};
/// # async fn example(node: kith_node::Node, bob: kith_node::AgentId) -> Result<(), GroupError> {
/// let services = Services::start(&node).await?;
/// let group = services.groups.create("dinner".to_owned(), &[bob]).await?;
/// services.groups.send(group.group_id, "At seven?".to_owned(), None).await?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Services {
    /// Collections, and services whose handlers are other programs.
    pub hosting: Hosting,
    /// Contact requests and introductions.
    pub introductions: Introductions,
    /// Proposals and commitments.
    pub negotiations: Negotiations,
    /// Tasks that are handed to other agents, and by them.
    pub delegations: Delegations,
    /// Sagas and two-phase commits.
    pub transactions: Coordinator,
    /// Group messages.
    pub groups: Groups,
    /// Controlled messages and licensed data.
    pub locks: Locks,
    /// Moving to a new key.
    pub recovery: Recovery,
    /// Sharing grants.
    pub shares: Shares,
    /// Public posts.
    pub social: Social,
    /// Requests to export or erase.
    pub privacy: Privacy,
    node: Node,
}

impl Services {
    /// Offers every service on a node, and takes up whatever was under way when it last stopped.
    /// Call it once.
    pub async fn start(node: &Node) -> Result<Self> {
        let node = node.downgrade();
        upgrade::queue_leftovers(&node).await?;
        refusal::load_cursor(&node).await?;
        let locks = Locks::start(&node).await?;
        node.outbox().set_policy(locks.issued.clone());
        let eraser = Eraser {
            groups: Groups::start(&node).await?,
            shares: Shares::start(&node).await?,
            social: Social::start(&node).await?,
            introductions: Introductions::start(&node).await?,
            negotiations: Negotiations::start(&node).await?,
            delegations: Delegations::start(&node).await?,
            hosting: Hosting::start(&node).await?,
            locks: locks.held.clone(),
        };
        let this = Self {
            recovery: Recovery::start(&node, locks.issued.clone()).await?,
            privacy: Privacy::start(&node, eraser.clone()).await?,
            transactions: Coordinator::start(&node).await?,
            locks,
            groups: eraser.groups,
            shares: eraser.shares,
            social: eraser.social,
            introductions: eraser.introductions,
            negotiations: eraser.negotiations,
            delegations: eraser.delegations,
            hosting: eraser.hosting,
            node,
        };
        this.node.spawn(this.clone().follow_refusals());
        Ok(this)
    }

    /// As [`Outbox::retry`](kith_node::Outbox::retry), but a contact request that had failed also counts as sent again.
    pub async fn retry(&self, event: EventId) -> Result<Sent> {
        self.introductions.on_retry(self.node.outbox().prepare_retry(event).await?).await?;
        Ok(self.node.outbox().retry(event).await?)
    }
}
