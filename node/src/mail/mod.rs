//! Events between agents.
//!
//! On the way out, the caller's task seals an event, the outbox signs and syncs whatever is
//! waiting, and the recipient's courier sends it until there is a receipt. On the way in, every
//! event passes [`admission`], and readers follow the inbox on disk.

use std::collections::HashMap;

use kith_identity::AgentId;
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

mod admission;
mod checks;
mod courier;
mod failures;
mod inbox;
mod outbox;
mod pairs;
mod room;
mod send;
mod waiters;
mod wire;

pub(crate) use admission::{Inbound, admit, receive};
pub(crate) use checks::{Unfit, authenticate, check_clock};
pub use inbox::{Inbox, Received};
use outbox::{Outbox, Submission};
use pairs::Pairs;
pub use send::{Outgoing, Progress, SendError, Sent};
use waiters::Waiters;
pub(crate) use wire::{Codec, EVENT_OVERHEAD, EVENTS_PROTOCOL, EventFrame, Receipt, ReceiptFrame};

/// The most events that share a signature, a sync or a write to a stream.
const RUN_EVENTS: usize = 256;
/// A run takes no more events once it holds this much.
const RUN_BYTES: usize = 1024 * 1024;

pub(crate) struct Mail {
    submissions: mpsc::Sender<Submission>,
    pub(crate) waiters: Waiters,
    pairs: Mutex<Pairs>,
    /// Why the events for each recipient are waiting.
    obstacles: Mutex<HashMap<AgentId, String>>,
    /// Why they are not with its mailboxes.
    pub(crate) unmailboxed: Mutex<HashMap<AgentId, String>>,
    /// Changes whenever an event has reached the inbox.
    arrivals: watch::Sender<()>,
    /// Changes only when an `xp.error` has.
    errors: watch::Sender<()>,
}

impl Mail {
    pub(crate) fn new() -> (Self, Outbox) {
        let (submissions, outbox) = Outbox::new();
        let mail = Self {
            submissions,
            waiters: Waiters::default(),
            pairs: Mutex::default(),
            obstacles: Mutex::default(),
            unmailboxed: Mutex::default(),
            arrivals: watch::Sender::default(),
            errors: watch::Sender::default(),
        };
        (mail, outbox)
    }
}
