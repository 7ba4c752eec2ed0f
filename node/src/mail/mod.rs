//! Events between agents.
//!
//! On the way out, the caller's task encrypts an event, the [`Outbox`] signs and syncs whatever is
//! waiting, and the recipient's courier sends it until there is a receipt: on a link, or by way of
//! [`Mailboxes`]. On the way in, every event passes the admission of the [`Inbox`], and readers
//! follow that on disk. What stands on mail hears its [`Notice`]s.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::AgentId;
use kith_store::StoreError;
use kith_xprotocol::{Kind, Payload};

use crate::core::Listeners;
use crate::mesh::{Mesh, Router};

pub mod channel;
mod checks;
mod inbox;
mod mailboxes;
mod outbox;
mod tracker;
mod wire;

pub(crate) use channel::Channels;
pub(crate) use checks::{Unfit, authenticate, check_clock};
pub(crate) use inbox::{EVENTS_PER_TURN, MAX_EVENT_STREAMS, RequestKind};
pub use inbox::{Inbox, InboxReader, Received};
pub(crate) use mailboxes::RELAY_PROTOCOL;
pub use mailboxes::{Dialer, Mailbox, MailboxStatus, Mailboxes, Pipe};
pub(crate) use outbox::Preamble;
pub use outbox::{Outbox, Outgoing, Progress, SendError, SendPolicy, Sent};
pub(crate) use wire::{Codec, EVENT_OVERHEAD, EventFrame, Receipt, ReceiptFrame};

/// The most events that share a signature, a sync or a write to a stream.
const RUN_EVENTS: usize = 256;
/// A run takes no more events once it holds this much.
const RUN_BYTES: usize = 1024 * 1024;

/// The parts of mail, each built on those before it.
pub(crate) struct Mail {
    pub(crate) notices: Arc<Listeners<Notice>>,
    pub(crate) channels: Arc<Channels>,
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) mailboxes: Arc<Mailboxes>,
    pub(crate) outbox: Arc<Outbox>,
}

impl Mail {
    pub(crate) async fn load(mesh: &Arc<Mesh>, router: &mut Router) -> Result<Self, StoreError> {
        let notices = Arc::new(Listeners::new());
        let channels = Channels::load(mesh, router).await?;
        let inbox = Inbox::new(&channels, &notices, router);
        let mailboxes = Mailboxes::load(&inbox).await?;
        let outbox = Outbox::new(&mailboxes);
        Ok(Self { notices, channels, inbox, mailboxes, outbox })
    }
}

/// Something that has happened to mail, and is on disk.
pub(crate) enum Notice {
    /// Events of these kinds have reached the inbox.
    Arrived(Vec<Kind>),
    /// An event has entered the outbox.
    Queued(Kind, Payload),
    /// Events have left the outbox undelivered, or receipts have come through a mailbox.
    Settled,
    /// All the mail at one of this agent's mailboxes has been collected. What else is held there
    /// may be ahead of its event by as much as `lag`.
    Collected { mailbox: AgentId, lag: Duration },
}
