//! How far the events that were sent have come.

use std::sync::{Arc, Weak};
use std::time::Duration;

use kith_identity::{AgentId, UnixTime};
use kith_store::{Delivery, StoreError};
use kith_xprotocol::{CorrelationId, EventId};

use super::Outbox;
use crate::core::Core;
use crate::mail::tracker::Waiter;

impl Outbox {
    /// Each agent for which events wait, and how many.
    pub async fn backlog(&self) -> Result<Vec<(AgentId, u64)>, StoreError> {
        self.core.store.backlog(self.core.agent_id(), self.core.clock.earliest()).await
    }

    /// Why the events for an agent wait, if an attempt has failed.
    pub fn obstacle(&self, to: AgentId) -> Option<String> {
        let tracker = &self.tracker;
        let reasons =
            [&tracker.obstacles, &tracker.unmailboxed].map(|all| all.lock().get(&to).cloned());
        reasons.into_iter().flatten().reduce(|all, next| format!("{all}; {next}"))
    }

    /// What has become of each of some events, as [`progress`](Self::progress) has it.
    pub async fn deliveries(&self, ids: Vec<EventId>) -> Result<Vec<Option<Delivery>>, StoreError> {
        let found = self.core.store.deliveries(ids, self.core.clock.earliest()).await?;
        Ok(found.into_iter().map(|found| found.map(|(_, delivery)| delivery)).collect())
    }

    /// What has become of an event, or `None` if it was not sent from here or is long forgotten.
    pub async fn progress(&self, id: EventId) -> Result<Option<Progress>, StoreError> {
        let found = self.core.store.delivery(id, self.core.clock.earliest()).await?;
        Ok(found.map(|(to, delivery)| {
            let obstacle = self.obstacle(to).filter(|_| delivery == Delivery::Queued);
            Progress { to, delivery, obstacle }
        }))
    }
}

/// An event that is in the outbox. Dropping this does not call it back.
#[derive(Debug)]
pub struct Sent {
    id: EventId,
    correlation_id: CorrelationId,
    expires: UnixTime,
    waiter: Waiter,
    core: Weak<Core>,
    /// Whether the recipient is something other than a Kith node, and so sends no receipts.
    is_foreign: bool,
}

impl Sent {
    pub(super) fn new(
        outbox: &Outbox,
        id: EventId,
        correlation_id: CorrelationId,
        expires: UnixTime,
        is_foreign: bool,
    ) -> Self {
        let waiter = outbox.tracker.waiters.watch(id);
        Self { id, correlation_id, expires, waiter, core: Arc::downgrade(&outbox.core), is_foreign }
    }

    /// The event's id.
    pub fn id(&self) -> EventId {
        self.id
    }

    /// The id that a response will carry.
    pub fn correlation_id(&self) -> &CorrelationId {
        &self.correlation_id
    }

    /// Waits until the event is delivered, refused, cancelled or expired. It gives
    /// [`Queued`](Delivery::Queued) only if the node stops first, and
    /// [`Mailboxed`](Delivery::Mailboxed) only for a recipient that sends no receipts. Cancel-safe.
    pub async fn settled(&mut self) -> Delivery {
        match self.is_foreign {
            true => self.handed_over().await,
            false => self.past(&[Delivery::Queued, Delivery::Mailboxed]).await,
        }
    }

    /// As [`settled`](Self::settled), but it is enough that one of the recipient's mailboxes has the
    /// event. This node may then go offline.
    pub async fn handed_over(&mut self) -> Delivery {
        self.past(&[Delivery::Queued]).await
    }

    async fn past(&mut self, states: &[Delivery]) -> Delivery {
        let core = self.core.upgrade();
        let give_up = async {
            let Some(core) = core else { return Delivery::Queued };
            let expiry = core.sleep_until(self.expires + Duration::from_secs(1));
            let has_expired = core.stop.run_until_cancelled(expiry).await.is_some();
            if has_expired { Delivery::Expired } else { Delivery::Queued }
        };
        tokio::select! {
            biased;
            Some(delivery) = self.waiter.past(states) => delivery,
            delivery = give_up => delivery,
        }
    }
}

/// How far an event has come.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Its recipient.
    pub to: AgentId,
    /// Its state.
    pub delivery: Delivery,
    /// Why it is still queued, if an attempt has failed.
    pub obstacle: Option<String>,
}
