//! What a node keeps in SQLite: its outbox, its inbox, and the agents that it has met.
//!
//! A [`Store`] is a handle to two threads, one that writes and one that reads, so no task ever
//! waits for the disk on its own thread. Writes that are waiting together share one transaction
//! and one sync. A write that is alone starts at once.
//!
//! A write that has been asked for is carried out even if its future is dropped.

mod agents;
mod database;
mod error;
mod inbox;
mod invitations;
mod mark;
mod outbox;
mod rows;
mod threads;

pub use agents::KnownAgent;
pub use error::StoreError;
pub use inbox::{Arrival, InboxQuota, Origin, Page, Stored, StoredEvent};
pub use invitations::{Offer, Redemption};
pub use outbox::{Delivery, Enqueued, Idempotency, Outgoing, Queued};
pub use threads::Store;

#[cfg(test)]
mod tests;
