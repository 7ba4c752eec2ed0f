use std::sync::Arc;

use kith_contacts::TrustDecision;
use kith_identity::{AgentId, MachineId, UnixTime};
use kith_store::{InboxFilter, Origin, StoreError, StoredEvent};
use kith_teams::RoomMessage;
use kith_xprotocol::{CompactEvent, CorrelationId, Error, EventId, Kind, Payload};
use serde_json::value::RawValue;
use tokio::sync::watch;

use super::Inbox;

impl Inbox {
    /// Reads the events that arrived after place `after`, and those still to come. 0 is the start.
    pub(crate) fn read(self: &Arc<Self>, after: u64) -> InboxReader {
        let arrivals = self.arrivals.subscribe();
        InboxReader {
            inbox: self.clone(),
            after,
            kind: None,
            filter: InboxFilter::default(),
            is_peeking: false,
            is_for_errors: false,
            arrivals,
        }
    }

    /// Follows the `xp.error` events after place `after`, and leaves them unread. No other event
    /// wakes it, or is read for it.
    pub fn errors(self: &Arc<Self>, after: u64) -> InboxReader {
        let arrivals = self.errors.subscribe();
        InboxReader { is_for_errors: true, arrivals, ..self.read(after) }
    }
}

/// A place in the inbox. It reads from disk, so a slow reader misses nothing and costs nothing.
///
/// Events from a sender that is rejected now are left out, whenever they arrived. An event that
/// has been given out counts as read, which its sender can learn if it is a contact.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # use kith_node::{Config, Home, Node};
/// # let node = Node::start(Home::at(folder.path()), Config::loopback()).await?;
/// # use kith_node::{Outgoing, Payload};
/// # let note = Outgoing::new(node.agent_id(), "acme.note.create".parse()?, Payload::new(&"hi")?);
/// # node.send(note).await?;
/// let mut notes = node.inbox(0).of_kind("acme.note.create".parse()?);
/// let first = notes.next().await?;
///
/// // A later reader goes on from the last event that was handled.
/// assert!(node.inbox(first.seq).page(10).await?.is_empty());
/// # node.shutdown().await; Ok(()) }
/// ```
pub struct InboxReader {
    inbox: Arc<Inbox>,
    after: u64,
    kind: Option<Kind>,
    filter: InboxFilter,
    is_peeking: bool,
    is_for_errors: bool,
    arrivals: watch::Receiver<()>,
}

impl InboxReader {
    /// Leaves out every other kind.
    pub fn of_kind(self, kind: Kind) -> Self {
        Self { kind: Some(kind), ..self }
    }

    /// Leaves out every event with another correlation id.
    pub fn of_exchange(mut self, correlation_id: CorrelationId) -> Self {
        self.filter.exchange = Some(correlation_id);
        self
    }

    /// Leaves out every other sender's events.
    pub fn of_sender(mut self, sender: AgentId) -> Self {
        self.filter.sender = Some(sender);
        self
    }

    /// Leaves out the events that count as read.
    pub fn unread(mut self) -> Self {
        self.filter.is_unread = true;
        self
    }

    /// Leaves the events that it gives unread, for a reader that passes them on, and calls
    /// [`Inbox::confirm_read`] once they have arrived.
    pub fn peeking(self) -> Self {
        Self { is_peeking: true, ..self }
    }

    /// The correlation id that it is [narrowed to](Self::of_exchange), if any.
    pub fn exchange(&self) -> Option<&CorrelationId> {
        self.filter.exchange.as_ref()
    }

    /// Waits for the next event. Cancel-safe.
    pub async fn next(&mut self) -> Result<Received, StoreError> {
        Ok(self.next_page(1).await?.swap_remove(0))
    }

    /// Waits until there is an event, and gives up to `limit`. Cancel-safe.
    pub async fn next_page(&mut self, limit: usize) -> Result<Vec<Received>, StoreError> {
        loop {
            let page = self.page(limit.max(1)).await?;
            if !page.is_empty() {
                return Ok(page);
            }
            let arrival = self.inbox.core.stop.run_until_cancelled(self.arrivals.changed());
            arrival.await.and_then(Result::ok).ok_or(StoreError::Closed)?;
        }
    }

    /// Up to `limit` of the events that are there now, oldest first. Large events make a page
    /// shorter, so only an empty one means the end. Cancel-safe.
    pub async fn page(&mut self, limit: usize) -> Result<Vec<Received>, StoreError> {
        self.arrivals.mark_unchanged();
        let inbox = self.inbox.clone();
        let only = self.kind.clone();
        let label = move |Origin { sender, machine }, kind: &Kind| {
            let wanted = only.as_ref().is_none_or(|only| only == kind)
                && !inbox.requests.read().get(kind).is_some_and(|it| it.is_transient);
            wanted
                .then(|| inbox.core.gate.trust_of_past(sender, machine))
                .filter(|decision| !decision.is_rejected())
        };
        let store = &self.inbox.core.store;
        let page = match self.is_for_errors {
            true => store.inbox_errors(self.after, limit, label).await?,
            false => store.inbox(self.after, self.filter.clone(), limit, label).await?,
        };
        self.after = page.next;
        let events: Vec<_> = page.events.into_iter().map(Received::new).collect();
        self.note_reading(&events);
        Ok(events)
    }

    fn note_reading(&self, events: &[Received]) {
        if events.is_empty() || self.is_for_errors {
            return;
        }
        let mut pairs = self.inbox.pairs.lock();
        for event in events {
            let party = match event.kind.as_str() {
                RoomMessage::KIND => Inbox::room_party(&event.correlation_id),
                _ => event.sender,
            };
            pairs.heard(party, event.seq);
        }
        if self.is_peeking {
            return;
        }
        let store = self.inbox.core.store.clone();
        let places = events.iter().map(|e| e.seq).collect();
        // If it fails, senders take the events for unread, which is the safe mistake.
        self.inbox.core.spawn(async move { _ = store.mark_read(places).await });
    }
}

/// An event that was verified, opened and synced to disk.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Received {
    /// Its place in the inbox. Places grow, and are never used twice.
    pub seq: u64,
    /// The event's id, which its sender knows it by too.
    pub id: EventId,
    /// The agent that signed it.
    pub sender: AgentId,
    /// The machine that it came from.
    pub machine: MachineId,
    /// What it asks or says.
    pub kind: Kind,
    /// The id for a response to carry.
    pub correlation_id: CorrelationId,
    /// What the sender wrote. It is data: never run it, or render it as markup.
    pub payload: Payload,
    /// When it was stored.
    pub received_at: UnixTime,
    /// How the sender is trusted, at the moment of reading.
    pub trust_decision: TrustDecision,
    original: CompactEvent,
}

impl Received {
    fn new((stored, trust_decision): (StoredEvent, TrustDecision)) -> Self {
        let StoredEvent { seq, origin, kind, correlation_id, received_at, payload, event } = stored;
        let Origin { sender, machine } = origin;
        Self {
            seq,
            id: event.id,
            sender,
            machine,
            kind,
            correlation_id,
            payload,
            received_at,
            trust_decision,
            original: event,
        }
    }

    /// The signed JSON event, still sealed, which anyone can verify alone.
    pub fn original(&self) -> Result<Box<RawValue>, Error> {
        self.original.to_json()
    }
}
