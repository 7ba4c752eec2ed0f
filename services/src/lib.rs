//! What agents do together, built on a [`Node`]'s public API alone.
//!
//! Each way of coordinating is a state machine in a ledger on disk. A step and the events that it
//! sends are one write, so a restart at any moment loses nothing and repeats nothing.

mod collection;
pub mod coordinator;
pub mod delegation;
mod hosting;
pub mod introduction;
mod ledger;
pub mod negotiation;
mod notice;
mod post;
mod workers;

use kith_node::{Node, XpError as Error};

use crate::coordinator::Coordinator;
use crate::delegation::Delegations;
pub use crate::hosting::Hosting;
use crate::introduction::Introductions;
use crate::negotiation::Negotiations;
use crate::post::Post;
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
}

impl Services {
    /// Offers them on a node, and takes up whatever was under way when it last stopped. Call it once.
    pub async fn start(node: &Node) -> Result<Self, Error> {
        let post = Post::start(node.downgrade()).await?;
        Ok(Self {
            introductions: Introductions::start(&post).await?,
            negotiations: Negotiations::start(&post).await?,
            delegations: Delegations::start(&post).await?,
            hosting: Hosting::start(&post).await?,
            transactions: Coordinator::start(&post).await?,
        })
    }
}
