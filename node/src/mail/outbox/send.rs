//! The way into the outbox: the policy, the gate, and then encryption.

use futures::future::BoxFuture;
use kith_identity::{AgentId, PublicKey};
use kith_store::{Batch, Changes, Delivery, Enqueued, Metadata, StoreError, Unsent};
use kith_xprotocol::{Draft, RecipientKey, UnsignedEvent};
use tokio::sync::oneshot;

use super::writer::Submission;
use super::{Outbox, Outgoing, SendError, Sent};
use crate::core::{Concern, Stopped};
use crate::mail::channel;

/// How the events for one recipient are encrypted.
pub(super) enum Encryption {
    /// Each has a key of its own, which travels beside it.
    Channel,
    /// As on a channel, which needs none of the recipient's keys, until it is known who that is.
    Provisional,
    /// To the long-term key of a Kith node, or of a party that opens envelopes as one does.
    Sealed(RecipientKey),
    /// To the key of any other party, which sends no receipts.
    Foreign(RecipientKey),
}

impl Outbox {
    /// Changes records and queues events, all or none, with one sync.
    ///
    /// Each event passes the same policy, checks and encryption as in [`Node::send`](crate::Node::send),
    /// but no event fails the commit or waits for the network:
    ///
    /// - One that `send` would refuse, as for a blocked recipient or a full outbox, is listed among
    ///   the [failures](Self::failures) instead.
    /// - One for an agent that has never been seen is queued, and the agent is looked for meanwhile.
    /// - One whose idempotency key has been used before is left out.
    ///
    /// If the future is dropped, the commit is still made whole or not at all.
    ///
    /// ```no_run
    /// # use kith_node::{AgentId, Changes, Kind, Node, Outgoing, Payload, StoreError};
    /// # async fn example(node: Node, buyer: AgentId) -> Result<(), StoreError> {
    /// let shipped = Changes::default().put("acme.orders", 7, &"shipped");
    /// let notice = Outgoing::new(buyer, Kind::new("acme.order.shipped"), Payload::empty());
    /// node.outbox().commit(shipped, vec![notice]).await
    /// # }
    /// ```
    pub fn commit(
        &self,
        changes: Changes,
        events: Vec<Outgoing>,
    ) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(async move {
            if events.is_empty() {
                return self.core.apply(changes).await;
            }
            let overflow = |to| SendError::OutboxFull(to).into();
            let mut batch = Batch { changes, overflow: Some(overflow), ..Batch::default() };
            let mut encrypted = Vec::with_capacity(events.len());
            for outgoing in events {
                let Outgoing { to, wants_bounce, .. } = outgoing;
                let kind = outgoing.kind.clone();
                let correlation_id = outgoing.correlation_id.clone();
                let encrypt = async {
                    let outgoing = self.admit(outgoing).await?;
                    self.encrypt(outgoing, self.encryption_for(to).await?)
                };
                match encrypt.await {
                    Ok(event) => encrypted.push(event),
                    Err(SendError::Store(error)) => return Err(error),
                    Err(error) => {
                        let error = error.into();
                        batch.unsent.push(Unsent { to, kind, correlation_id, wants_bounce, error });
                    }
                }
            }
            self.submit(batch, encrypted).await?;
            self.core.scrub_soon();
            Ok(())
        })
    }

    /// As [`Node::send`](crate::Node::send).
    pub(crate) fn send(&self, outgoing: Outgoing) -> BoxFuture<'_, Result<Sent, SendError>> {
        Box::pin(async move {
            let outgoing = self.admit(outgoing).await?;
            let encryption = match self.encryption_for(outgoing.to).await? {
                Encryption::Provisional => {
                    self.public_key(outgoing.to).await?;
                    self.encryption_for(outgoing.to).await?
                }
                known => known,
            };
            self.enqueue(outgoing, encryption).await
        })
    }

    /// An agent's public keys, which are looked for on the network if they are not known here.
    pub async fn public_key(&self, agent: AgentId) -> Result<PublicKey<AgentId>, SendError> {
        let key = match self.known_key(agent).await? {
            Some((RecipientKey::Hybrid(key), _)) => Some(key),
            Some(_) => return Err(SendError::NotFound(agent)),
            None => self.mesh.search_keys(agent).await,
        };
        key.ok_or_else(|| SendError::never_seen(&self.core, agent))
    }

    /// Applies the policy, the limits and the gate.
    pub(super) async fn admit(&self, mut outgoing: Outgoing) -> Result<Outgoing, SendError> {
        let policy = self.policy.read().clone();
        if let Some(policy) = policy.filter(|policy| policy.applies_to(&outgoing)) {
            outgoing = policy.apply(outgoing).await.map_err(SendError::Policy)?;
        }
        outgoing.check(&self.core.limits().events())?;
        self.core.gate.check_recipient(outgoing.to)?;
        if outgoing.is_turn && !self.inbox.take_turn(outgoing.to) {
            let error = SendError::PairLimit(outgoing.to);
            self.core.warnings.raise(Concern::Pair, &error);
            return Err(error);
        }
        Ok(outgoing)
    }

    /// Decides by what is known here, without asking the network.
    pub(super) async fn encryption_for(&self, to: AgentId) -> Result<Encryption, SendError> {
        Ok(match self.known_key(to).await? {
            None => Encryption::Provisional,
            Some((key, true)) => Encryption::Foreign(key),
            Some(_) if self.channels.is_wanted(to).await? => Encryption::Channel,
            Some((key, false)) => Encryption::Sealed(key),
        })
    }

    /// What to seal to, and whether its owner is something other than a Kith node.
    async fn known_key(&self, agent: AgentId) -> Result<Option<(RecipientKey, bool)>, SendError> {
        if let Some(key) = self.mesh.keys_of(agent).await? {
            return Ok(Some((RecipientKey::Hybrid(key), false)));
        }
        let Some(party) = self.core.store.correspondent(agent).await? else { return Ok(None) };
        let key = party.encryption_key.and_then(|key| RecipientKey::read(party.address, &key).ok());
        Ok(Some((key.ok_or(SendError::NoReplyKey(party.address))?, !party.opens_envelopes)))
    }

    pub(super) fn encrypt(
        &self,
        outgoing: Outgoing,
        encryption: Encryption,
    ) -> Result<(UnsignedEvent, Metadata), SendError> {
        let idempotency = outgoing.idempotency();
        let Outgoing { to, kind, payload, .. } = outgoing;
        let now = self.core.now();
        let expires = self.core.latest_time().max(now) + outgoing.expires_in;
        let mut draft = Draft::new(kind.clone(), payload.clone(), now, expires);
        draft.correlation_id = outgoing.correlation_id.unwrap_or(draft.correlation_id);
        draft.schema_version =
            outgoing.schema_version.map_or(draft.schema_version, |v| v.to_string());
        let sender = self.core.agent_id();
        let limits = self.core.limits().events();
        let encrypted = match &encryption {
            Encryption::Channel | Encryption::Provisional => {
                channel::encrypt(draft, [sender, to], &limits)
                    .map(|(event, key)| (event, Some(key)))
            }
            Encryption::Sealed(key) | Encryption::Foreign(key) => {
                let own = RecipientKey::like(key.address(), self.core.agent.public_key());
                let address = own.address();
                draft.reply_key = matches!(encryption, Encryption::Foreign(_)).then_some(own);
                draft.seal_as(address, key, &limits).map(|event| (event, None))
            }
        };
        let (event, key) = encrypted.map_err(SendError::Seal)?;
        tracing::debug!(event = %event.id(), to = %to.short(), "sending");
        let metadata = Metadata {
            key,
            kind,
            payload,
            sender,
            recipient: to,
            correlation_id: event.header().correlation_id.clone(),
            expires: event.header().expires,
            idempotency,
            is_watched: outgoing.is_watched,
            wants_bounce: outgoing.wants_bounce,
            is_provisional: matches!(encryption, Encryption::Provisional),
        };
        Ok((event, metadata))
    }

    /// Queues one event that has been [admitted](Self::admit), for a caller that follows it.
    pub(super) async fn enqueue(
        &self,
        outgoing: Outgoing,
        encryption: Encryption,
    ) -> Result<Sent, SendError> {
        let to = outgoing.to;
        let is_foreign = matches!(encryption, Encryption::Foreign(_));
        let (event, metadata) = self.encrypt(outgoing, encryption)?;
        let correlation_id = metadata.correlation_id.clone();
        let sent = Sent::new(self, event.id(), correlation_id, metadata.expires, is_foreign);
        match self.submit(Batch::default(), vec![(event, metadata)]).await {
            Err(StoreError::Closed) => Err(Stopped.into()),
            results => match results?.remove(0) {
                Enqueued::New => Ok(sent),
                Enqueued::NoRoom => Err(SendError::OutboxFull(to)),
                Enqueued::Conflict => Err(SendError::KeyReused),
                Enqueued::Repeat { id, correlation_id, expires } => {
                    let sent = Sent::new(self, id, correlation_id, expires, is_foreign);
                    match self.core.store.delivery(id, self.core.earliest_time()).await? {
                        None | Some((_, Delivery::Queued)) => {}
                        Some((_, settled)) => self.tracker.waiters.tell(id, settled),
                    }
                    Ok(sent)
                }
            },
        }
    }

    /// Has the writer sign `events`, add them to `batch` and write that.
    async fn submit(
        &self,
        batch: Batch,
        events: Vec<(UnsignedEvent, Metadata)>,
    ) -> Result<Vec<Enqueued>, StoreError> {
        let (reply, results) = oneshot::channel();
        let submission = Submission { batch, events, reply };
        self.submissions.send(submission).await.or(Err(StoreError::Closed))?;
        results.await.or(Err(StoreError::Closed))?
    }
}
