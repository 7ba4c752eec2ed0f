//! The events that have come, and the one way in.

use std::collections::HashMap;
use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::{Origin, Place, StoreError};
use kith_teams::Name;
use kith_transport::Link;
use kith_xprotocol::{Error, Kind};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::Notice;
use super::channel::Channels;
use super::wire::EVENTS_PROTOCOL;
use crate::core::{Core, Listeners};
use crate::mesh::{Protocol, Router};

mod admission;
mod pairs;
mod reader;

pub(crate) use admission::{EVENTS_PER_TURN, Inbound};
use pairs::Pairs;
pub use reader::{InboxReader, Received};

/// A new stream may come before the end of the one that it replaces.
pub(crate) const MAX_EVENT_STREAMS: usize = 1 + Link::MAX_PATHS;

/// The events that a node has received. [`Node::inbox`](crate::Node::inbox) reads them.
pub struct Inbox {
    pub(super) core: Arc<Core>,
    pub(super) channels: Arc<Channels>,
    pub(super) notices: Arc<Listeners<Notice>>,
    /// The kinds that are requests for a service, and not just mail.
    pub(crate) requests: RwLock<HashMap<Kind, RequestKind>>,
    pairs: Mutex<Pairs>,
    /// Changes whenever an event has reached the inbox.
    arrivals: watch::Sender<()>,
    /// Changes only when an `xp.error` has.
    errors: watch::Sender<()>,
}

/// What the inbox needs to know of a kind that a service answers.
pub(crate) struct RequestKind {
    /// Whether it is kept from readers.
    pub(crate) is_transient: bool,
}

impl Inbox {
    pub(super) fn new(
        channels: &Arc<Channels>,
        notices: &Arc<Listeners<Notice>>,
        router: &mut Router,
    ) -> Arc<Self> {
        let inbox = Arc::new(Self {
            core: channels.core.clone(),
            channels: channels.clone(),
            notices: notices.clone(),
            requests: RwLock::default(),
            pairs: Mutex::default(),
            arrivals: watch::Sender::default(),
            errors: watch::Sender::default(),
        });
        let protocol = Protocol::lasting(EVENTS_PROTOCOL, MAX_EVENT_STREAMS).open_to_rejected();
        router.serve(protocol, &inbox, admission::receive);
        inbox
    }

    /// Wakes whoever waits for events of these kinds, which have reached the disk.
    pub(crate) fn note_arrivals(&self, kinds: Vec<Kind>) {
        self.arrivals.send_replace(());
        if kinds.iter().any(|kind| kind.as_str() == Error::KIND) {
            self.errors.send_replace(());
        }
        self.notices.tell(Notice::Arrived(kinds));
    }

    /// The place of the last event that has arrived, or 0.
    pub async fn end(&self) -> Result<u64, StoreError> {
        self.core.store.inbox_end().await
    }

    /// How many events of each [conversation](crate::History::conversation) no reader has been
    /// given, among the last 10,000 in the inbox.
    pub async fn unread(&self) -> Result<HashMap<AgentId, u64>, StoreError> {
        let mut unread = HashMap::new();
        for (Origin { sender, machine }, count) in self.core.store.count_unread().await? {
            if self.core.gate.shows(sender, machine) {
                *unread.entry(sender).or_default() += count;
            }
        }
        Ok(unread)
    }

    /// Has those from one agent count as read. Readers of the inbox are still given them.
    pub async fn mark_read(&self, sender: AgentId) -> Result<(), StoreError> {
        self.core.store.mark_read_from(sender).await
    }

    /// Has the events at these places count as read, after a [peek](InboxReader::peeking) at them.
    pub async fn confirm_read(&self, places: Vec<u64>) -> Result<(), StoreError> {
        self.core.store.mark_read(places).await
    }

    /// How far a named reader has got, if it has a place.
    pub async fn place(&self, reader: &Name) -> Result<Option<Place>, StoreError> {
        self.core.store.place(reader.clone()).await
    }

    /// Every named reader's place, in the order of their names.
    pub async fn places(&self) -> Result<Vec<(Name, Place)>, StoreError> {
        self.core.store.places().await
    }

    /// Moves a named reader on, syncs that to disk, and gives the `seq` that it is now at.
    ///
    /// A reader never moves back, nor past the last event, and keeps its state unless `to` has one.
    /// A new name is refused once there are 256.
    pub async fn advance(&self, reader: &Name, to: Place) -> Result<u64, Error> {
        self.core.store.advance(reader.clone(), to).await?
    }

    /// Forgets a named reader's place, and says whether it had one.
    pub async fn forget_reader(&self, reader: &Name) -> Result<bool, StoreError> {
        self.core.store.forget_reader(reader.clone()).await
    }
}
