//! What a node keeps in SQLite: its outbox, its inbox, the mail that it holds for others, the
//! history of all three with its annotations, the agents that it has met, the calls that it has
//! answered, its teams, and the records of its services.
//!
//! A [`Store`] is a handle to two threads, one that writes and one that reads, so no task ever
//! waits for the disk on its own thread. Writes that are waiting together share one transaction
//! and one sync. A write that is alone starts at once.
//!
//! A write that has been asked for is carried out even if its future is dropped.

mod agents;
mod calls;
mod chains;
mod correspondents;
mod database;
mod deposits;
mod error;
mod failures;
mod files;
mod graph;
mod history;
mod inbox;
mod invitations;
mod mailbox;
mod mark;
mod outbox;
mod readers;
mod reading;
mod recent;
mod reclaim;
mod records;
mod reserve;
mod rows;
mod sweep;
mod teams;
mod threads;
mod transient;
mod writer;

pub use agents::KnownAgent;
pub use calls::{CallId, Claim, Outcome, Waiting};
pub use chains::{Chain, ChainedKey, SendingChain};
pub use correspondents::Correspondent;
pub use database::{examine, read_payload, snapshot};
pub use deposits::DepositTarget;
pub use error::StoreError;
pub use failures::{Bounce, Failure, Failures, Unsent};
pub use files::{FileState, MovingFile, StoredFile};
pub use history::{Entry, Feed, Found, Partner, Requester, Viewer};
pub use inbox::{Arrival, InboxFilter, InboxQuota, Origin, Page, Stored, StoredEvent};
pub use invitations::{Offer, Redemption, TeamOffer};
pub use mailbox::{Allowance, Deposit, Usage};
pub use outbox::{Batch, Delivery, Enqueued, Idempotency, Metadata, Outgoing, Queued};
pub use readers::Place;
pub use records::Changes;
pub use teams::{LogEntry, RosterUpdate, SealedEntry, StoredTeam, Wanted};
pub use threads::Store;

#[cfg(test)]
mod tests;
