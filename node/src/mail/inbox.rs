use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use kith_contacts::TrustDecision;
use kith_identity::{AgentId, MachineId, UnixTime};
use kith_store::{Origin, StoreError, StoredEvent};
use kith_xprotocol::{CompactEvent, CorrelationId, Error, EventId, Kind, Payload};
use serde_json::value::RawValue;
use tokio::sync::watch;

use crate::Node;
use crate::context::Context;
use crate::files::Awaited;

impl Node {
    /// Reads the events that arrived after place `after`, and those still to come. 0 is the start.
    pub fn inbox(&self, after: u64) -> Inbox {
        let arrivals = self.context.mail.arrivals.subscribe();
        Inbox {
            context: self.context.clone(),
            after,
            kind: None,
            exchange: None,
            is_peeking: false,
            is_for_errors: false,
            arrivals,
        }
    }

    /// Follows the `xp.error` events after place `after`, and leaves them unread. No other event
    /// wakes it, or is read for it.
    pub fn inbox_errors(&self, after: u64) -> Inbox {
        let arrivals = self.context.mail.errors.subscribe();
        Inbox { is_for_errors: true, arrivals, ..self.inbox(after) }
    }

    /// The place of the last event that has arrived, or 0.
    pub async fn inbox_end(&self) -> Result<u64, StoreError> {
        self.context.store.inbox_end().await
    }

    /// How many events of each [conversation](Self::conversation) no reader has been given, among
    /// the last 10,000 in the inbox.
    pub async fn unread(&self) -> Result<HashMap<AgentId, u64>, StoreError> {
        let mut unread = HashMap::new();
        for (Origin { sender, machine }, count) in self.context.store.count_unread().await? {
            if self.context.shows(sender, machine) {
                *unread.entry(sender).or_default() += count;
            }
        }
        Ok(unread)
    }

    /// Has those from one agent count as read. Readers of the inbox are still given them.
    pub async fn mark_read(&self, sender: AgentId) -> Result<(), StoreError> {
        self.context.store.mark_read_from(sender).await
    }

    /// Has the events at these places count as read, after a [peek](Inbox::peeking) at them.
    pub async fn confirm_read(&self, places: Vec<u64>) -> Result<(), StoreError> {
        self.context.store.mark_read(places).await
    }

    /// Deletes the events up to and including place `through`, from one sender or from all, and
    /// says how many there were. That includes those that trust hides.
    pub async fn delete_inbox(
        &self,
        through: u64,
        sender: Option<AgentId>,
    ) -> Result<usize, StoreError> {
        let awaited = Awaited::now(&self.context).await?;
        let deleted = self.context.store.delete_inbox(through, sender).await?;
        awaited.decline_deleted(&self.context).await?;
        crate::files::tidy(&self.context).await;
        Ok(deleted)
    }
}

/// A place in the inbox. It reads from disk, so a slow reader misses nothing and costs nothing.
///
/// Events from a sender that is rejected now are left out, whenever they arrived. An event that
/// has been given out counts as read, which its sender can learn if it is a contact.
pub struct Inbox {
    context: Arc<Context>,
    after: u64,
    kind: Option<Kind>,
    exchange: Option<CorrelationId>,
    is_peeking: bool,
    is_for_errors: bool,
    arrivals: watch::Receiver<()>,
}

impl Inbox {
    /// Leaves out every other kind.
    pub fn of_kind(self, kind: Kind) -> Self {
        Self { kind: Some(kind), ..self }
    }

    /// Leaves out every event with another correlation id.
    pub fn of_exchange(self, correlation_id: CorrelationId) -> Self {
        Self { exchange: Some(correlation_id), ..self }
    }

    /// Leaves the events that it gives unread, for a reader that passes them on, and calls
    /// [`Node::confirm_read`] once they have arrived.
    pub fn peeking(self) -> Self {
        Self { is_peeking: true, ..self }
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
            let arrival = self.context.stop.run_until_cancelled(self.arrivals.changed());
            arrival.await.and_then(Result::ok).ok_or(StoreError::Closed)?;
        }
    }

    /// Up to `limit` of the events that are there now, oldest first. Large events make a page
    /// shorter, so only an empty one means the end. Cancel-safe.
    pub async fn page(&mut self, limit: usize) -> Result<Vec<Received>, StoreError> {
        self.arrivals.mark_unchanged();
        let (context, only) = (self.context.clone(), self.kind.clone());
        let label = move |Origin { sender, machine }, kind: &Kind| {
            let wanted = only.as_ref().is_none_or(|only| only == kind)
                && !context.services.is_transient(kind);
            wanted
                .then(|| context.trust_of_past(sender, machine))
                .filter(|decision| !decision.is_rejected())
        };
        let store = &self.context.store;
        let page = match self.is_for_errors {
            true => store.inbox_errors(self.after, limit, label).await?,
            false => store.inbox(self.after, self.exchange.clone(), limit, label).await?,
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
        let mut pairs = self.context.mail.pairs.lock();
        events.iter().for_each(|event| pairs.heard(event.sender, event.seq));
        if self.is_peeking {
            return;
        }
        let (store, places) = (self.context.store.clone(), events.iter().map(|e| e.seq).collect());
        // If it fails, senders take the events for unread, which is the safe mistake.
        self.context.spawn(async move { _ = store.mark_read(places).await });
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("after", &self.after).finish_non_exhaustive()
    }
}

/// An event that was verified, opened and synced to disk.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Received {
    /// Its place in the inbox. Places grow, and are never used twice.
    pub seq: u64,
    /// Its id.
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
