//! What agents do together, built on a [`Node`]'s public API alone.
//!
//! Each way of coordinating is a state machine in a ledger on disk. A step and the events that it
//! sends are one write, so a restart at any moment loses nothing and repeats nothing.

mod collection;
pub mod coordinator;
pub mod delegation;
mod erasure;
pub mod group;
mod hosting;
pub mod introduction;
mod ledger;
pub mod lock;
pub mod negotiation;
mod notice;
mod post;
pub mod privacy;
pub mod recovery;
mod refusal;
pub mod sharing;
pub mod social;
mod workers;

use kith_node::{EventId, Node, Sent, XpError as Error};
use kith_xprotocol::secret;

use crate::coordinator::Coordinator;
use crate::delegation::Delegations;
use crate::erasure::Eraser;
use crate::group::Groups;
pub use crate::hosting::Hosting;
use crate::introduction::Introductions;
use crate::lock::Locks;
use crate::negotiation::Negotiations;
use crate::post::Post;
use crate::privacy::Privacy;
use crate::recovery::Recovery;
use crate::sharing::Shares;
use crate::social::Social;
pub use crate::workers::{Work, WorkId, Workers};

/// The services of one node. They run until it stops, and do not keep it running.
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
}

impl Services {
    /// Offers them on a node, and takes up whatever was under way when it last stopped. Call it once.
    pub async fn start(node: &Node) -> Result<Self, Error> {
        let (reports, refusals) = tokio::sync::mpsc::channel(16);
        let post = Post::start(node.downgrade(), reports.clone()).await?;
        refusal::watch_inbox(&post.node, reports).await?;
        let locks = Locks::start(&post).await?;
        node.outbox().set_policy(locks.issued.clone());
        let eraser = Eraser {
            groups: Groups::start(&post).await?,
            shares: Shares::start(&post).await?,
            social: Social::start(&post).await?,
            introductions: Introductions::start(&post).await?,
            negotiations: Negotiations::start(&post).await?,
            delegations: Delegations::start(&post).await?,
            hosting: Hosting::start(&post).await?,
            locks: locks.held.clone(),
        };
        let this = Self {
            recovery: Recovery::start(&post, locks.issued.clone()).await?,
            privacy: Privacy::start(&post, eraser.clone()).await?,
            transactions: Coordinator::start(&post).await?,
            locks,
            groups: eraser.groups,
            shares: eraser.shares,
            social: eraser.social,
            introductions: eraser.introductions,
            negotiations: eraser.negotiations,
            delegations: eraser.delegations,
            hosting: eraser.hosting,
        };
        node.spawn(this.clone().hear_refusals(post.node, refusals));
        Ok(this)
    }

    /// As [`Outbox::retry`](kith_node::Outbox::retry), but a contact request that had failed also counts as sent again.
    pub async fn retry(&self, event: EventId) -> Result<Sent, Error> {
        self.introductions.on_retry(event).await?;
        self.locks.issued.node().outbox().retry(event).await
    }
}
