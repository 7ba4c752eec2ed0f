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

pub mod privacy;
pub mod recovery;
mod refusal;
mod restore;
pub mod sharing;
pub mod social;
mod upgrade;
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
        let node = &node.downgrade();
        upgrade::queue_leftovers(node).await?;
        let errors = refusal::unheard_errors(node).await?;
        let locks = Locks::start(node).await?;
        node.outbox().set_policy(locks.issued.clone());
        let eraser = Eraser {
            groups: Groups::start(node).await?,
            shares: Shares::start(node).await?,
            social: Social::start(node).await?,
            introductions: Introductions::start(node).await?,
            negotiations: Negotiations::start(node).await?,
            delegations: Delegations::start(node).await?,
            hosting: Hosting::start(node).await?,
            locks: locks.held.clone(),
        };
        let this = Self {
            recovery: Recovery::start(node, locks.issued.clone()).await?,
            privacy: Privacy::start(node, eraser.clone()).await?,
            transactions: Coordinator::start(node).await?,
            locks,
            groups: eraser.groups,
            shares: eraser.shares,
            social: eraser.social,
            introductions: eraser.introductions,
            negotiations: eraser.negotiations,
            delegations: eraser.delegations,
            hosting: eraser.hosting,
        };
        node.spawn(this.clone().hear_errors(node.clone(), errors));
        node.spawn(this.clone().hear_bounces(node.clone()));
        Ok(this)
    }

    /// As [`Outbox::retry`](kith_node::Outbox::retry), but a contact request that had failed also counts as sent again.
    pub async fn retry(&self, event: EventId) -> Result<Sent, Error> {
        self.introductions.on_retry(event).await?;
        self.locks.issued.node().outbox().retry(event).await
    }
}
