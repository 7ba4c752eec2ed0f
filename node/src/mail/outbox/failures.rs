//! What a user can do about events that have not been delivered.

use kith_identity::AgentId;
use kith_store::{Batch, Bounce, Delivery, Failures, StoreError, Unsent};
use kith_xprotocol::blob::FileMessage;
use kith_xprotocol::{CorrelationId, Error, ErrorCode, EventId, Kind};

use super::{Outbox, Outgoing, Sent};
use crate::mail::Notice;

impl Outbox {
    /// The events that expired or were refused, with up to `limit` of the latest. Each stays in
    /// this list until it is [dismissed](Self::dismiss) or [retried](Self::retry).
    pub async fn failures(&self, limit: usize) -> Result<Failures, StoreError> {
        self.core.store.failures(limit, self.core.clock.earliest()).await
    }

    /// Takes one failure off the list, or all, and says how many there were.
    pub async fn dismiss(&self, id: Option<EventId>) -> Result<usize, StoreError> {
        let count = self.core.store.dismiss(id, self.core.clock.earliest()).await?;
        // It may have given up on an expired event ahead of the sweep.
        self.settled.send_replace(());
        Ok(count)
    }

    /// Waits for an undelivered event that [wants a bounce](Outgoing::wants_bounce), and gives the oldest.
    ///
    /// It gives the same one, across restarts too, until that is [acknowledged](Self::acknowledge).
    /// So a node has one reader of bounces, which is `kith-services` if that runs. Cancel-safe.
    pub async fn next_bounce(&self) -> Result<Bounce, StoreError> {
        let mut settled = self.settled.subscribe();
        loop {
            if let Some(bounce) = self.core.store.oldest_bounce().await? {
                return Ok(bounce);
            }
            let news = self.core.stop.run_until_cancelled(settled.changed()).await;
            news.and_then(Result::ok).ok_or(StoreError::Closed)?;
        }
    }

    /// Notes that a bounce has been dealt with.
    pub async fn acknowledge(&self, bounce: &Bounce) -> Result<(), StoreError> {
        self.core.store.acknowledge_bounce(bounce.id).await
    }

    /// Lists among the [failures](Self::failures) an event that [`send`](crate::Node::send) would not
    /// take, when there is no caller to tell.
    pub async fn note_unsent(
        &self,
        to: AgentId,
        kind: Kind,
        error: Error,
    ) -> Result<(), StoreError> {
        let unsent = vec![Unsent { to, kind, correlation_id: None, wants_bounce: false, error }];
        let batch = Batch { unsent, ..Batch::default() };
        self.core.store.enqueue(vec![batch], self.core.earliest_time()).await.map(drop)
    }

    /// Stops sending one of the events that are queued for an agent, or all, and says how many
    /// there were. It leaves those that a mailbox has, which cannot be called back.
    ///
    /// One that is on the wire at that moment may still arrive, and is then `Delivered`.
    pub async fn cancel(&self, to: AgentId, id: Option<EventId>) -> Result<usize, StoreError> {
        let pair = (self.core.agent_id(), to);
        let cancelled = self.core.store.cancel(pair, id, self.core.clock.earliest()).await?;
        Ok(self.report_cancelled(&cancelled))
    }

    /// As [`cancel`](Self::cancel), for the events that have a kind and a correlation id.
    pub async fn cancel_about(
        &self,
        to: AgentId,
        kind: Kind,
        about: CorrelationId,
    ) -> Result<usize, StoreError> {
        let pair = (self.core.agent_id(), to);
        let cancelled = self.core.store.cancel_about(pair, kind, about).await?;
        Ok(self.report_cancelled(&cancelled))
    }

    fn report_cancelled(&self, cancelled: &[EventId]) -> usize {
        cancelled.iter().for_each(|id| self.tracker.waiters.tell(*id, Delivery::Cancelled));
        self.inbox.notices.tell(Notice::Settled);
        cancelled.len()
    }

    /// An event that was sent from here, ready to be sent again, unless it has been deleted. Its
    /// lifetime is at least the default.
    pub async fn outgoing(&self, id: EventId) -> Result<Option<Outgoing>, Error> {
        let Some((event, payload)) = self.core.store.sent(id).await? else {
            return Ok(None);
        };
        let header = event.header()?;
        let Some(to) = header.recipient else { return Ok(None) };
        let lifetime = header.expires.since(header.timestamp);
        let mut outgoing = Outgoing::new(to.id(), header.kind, payload);
        outgoing.correlation_id = Some(header.correlation_id);
        outgoing.schema_version = header.schema_version.parse().ok();
        outgoing.expires_in = lifetime.clamp(outgoing.expires_in, Outgoing::LONGEST_LIFETIME);
        Ok(Some(outgoing))
    }

    /// Sends again what an expired, refused or cancelled event said, as a new event, and
    /// dismisses the old one. Doing so twice gives the same new event.
    pub async fn retry(&self, id: EventId) -> Result<Sent, Error> {
        let outgoing = self.admit(self.prepare_retry(id).await?).await?;
        let encryption = self.encryption_for(outgoing.to).await?;
        let sent = self.enqueue(outgoing, encryption).await?;
        self.dismiss(Some(id)).await?;
        Ok(sent)
    }

    /// The event that [`retry`](Self::retry) would send, for a service to [commit](Self::commit)
    /// with a change of its own. `retry` then gives that event, and not a second.
    pub async fn prepare_retry(&self, id: EventId) -> Result<Outgoing, Error> {
        let refusal = |words: &str| Err(Error::new(ErrorCode::ConstraintViolated, words));
        let delivery = self.progress(id).await?.map(|progress| progress.delivery);
        if let Some(Delivery::Queued | Delivery::Mailboxed | Delivery::Delivered) = delivery {
            return refusal(
                "only an event that expired, was refused or was cancelled can be retried",
            );
        }
        let Some(mut outgoing) = self.outgoing(id).await? else {
            return refusal("what that event said is not kept; do again whatever sent it");
        };
        if outgoing.kind.as_str() == FileMessage::KIND {
            return refusal(
                "a file is not kept for a retry; send it again with `kith send --file`",
            );
        }
        if self.core.gate.is_revoked(outgoing.to) {
            return refusal(
                "that event was for a key that is revoked. If its owner has a new key, send to \
                 that; `kith history --with ID` has the text",
            );
        }
        outgoing.idempotency_key = Some(format!("retry {id}"));
        outgoing.is_turn = false;
        Ok(outgoing)
    }
}
