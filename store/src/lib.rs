//! What a node keeps in SQLite: its outbox, its inbox, the agents that it has met, the calls that
//! it has answered, and the records of its services.
//!
//! A [`Store`] is a handle to two threads, one that writes and one that reads, so no task ever
//! waits for the disk on its own thread. Writes that are waiting together share one transaction
//! and one sync. A write that is alone starts at once.
//!
//! A write that has been asked for is carried out even if its future is dropped.

mod agents;
mod calls;
mod database;
mod error;
mod inbox;
mod invitations;
mod mark;
mod outbox;
mod reading;
mod recent;
mod records;
mod rows;
mod threads;

pub use agents::KnownAgent;
pub use calls::{CallId, Claim, Outcome, Waiting};
pub use error::StoreError;
pub use inbox::{Arrival, InboxQuota, Origin, Page, Stored, StoredEvent};
pub use invitations::{Offer, Redemption};
pub use outbox::{Delivery, Enqueued, Idempotency, Outgoing, Queued};
pub use records::Changes;
pub use threads::Store;

#[cfg(test)]
mod tests;
