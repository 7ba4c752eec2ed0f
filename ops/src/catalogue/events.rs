//! Sending sealed events.

use std::time::Duration;

use kith_node::{
    AgentId, CorrelationId, Delivery, DirectMessage, ErrorCode, EventId, Kind, Outgoing, Payload,
    Version, XpError,
};
use kith_relay::Domain;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::wait;
use crate::{Base64, Code, Context, Empty, Error, Result, Scope};

const DEFAULT_WAIT_MS: u64 = 5000;

operations! {
    "Sending";

    /// Send an event. The reply is 200 once the event is `delivered`. It is 202 as soon as the
    /// event is `mailboxed`, or if it is still `queued` after the wait.
    POST "/xp/send" Messages, message, queues;
    SendEvent body {
        /// An id, an address, a label or `xp://DOMAIN`.
        to: String,
        /// For plain text it is `xp.message.direct`, with the payload `{"text": "…"}`.
        kind: Kind,
        payload: Payload,
        /// In a reply, the `correlation_id` of the event that it answers.
        correlation_id: Option<CorrelationId>,
        /// The event's lifetime in seconds: 30 days by default, and at most 365 days.
        expires_in: Option<u64>,
        /// Sending again with the same key returns the first event, and makes no second one.
        idempotency_key: Option<String>,
        /// For a queued request, the version of the contract: 1.0.0 by default.
        schema_version: Option<Version>,
        /// How long to wait for delivery: 5,000 by default.
        wait_ms: Option<u64>,
    } -> Sent = send;

    /// Send bytes as a direct message, and wait for the receipt. The reply is 504 if the message is
    /// only queued or mailboxed by then. A direct message is an `xp.message.direct` event whose
    /// payload has `text`, or `data` in base64url if the bytes are not text.
    POST "/direct/send" Messages, message;
    SendDirect body {
        agent_id: AgentId,
        payload: Base64,
        /// The idempotency key.
        logical_id: Option<String>,
        /// How long to wait for the receipt: 5,000 by default.
        wait_ms: Option<u64>,
    } -> Sent = send_direct;

    /// Reset the count of turns with an agent, which lifts `PAIR_LIMIT`.
    POST "/xp/pairs/{id}/resume" Trust;
    ResumePair(id: AgentId) -> Empty = |op, cx| cx.node.received().resume(op.id);
}

shapes! {
    /// An event that was accepted for sending.
    Sent {
        id: EventId,
        correlation_id: CorrelationId,
        state: DeliveryState,
        /// Why it has not been delivered yet, if that is known.
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    }
}

/// What has become of an event that was sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "they are those of `Delivery`")]
pub enum DeliveryState {
    Queued,
    Mailboxed,
    Delivered,
    Expired,
    Refused,
    Cancelled,
}

impl From<&Delivery> for DeliveryState {
    fn from(delivery: &Delivery) -> Self {
        match delivery {
            Delivery::Mailboxed => Self::Mailboxed,
            Delivery::Delivered => Self::Delivered,
            Delivery::Expired => Self::Expired,
            Delivery::Refused(_) => Self::Refused,
            Delivery::Cancelled => Self::Cancelled,
            _ => Self::Queued,
        }
    }
}

/// Whose disk ends a sender's wait.
#[derive(Debug, Clone, Copy)]
pub enum Until {
    /// A mailbox's, or the recipient's.
    HandedOver,
    /// The recipient's.
    Delivered,
}

impl SendEvent {
    /// An event with the default of every option.
    pub fn new(to: String, kind: Kind, payload: Payload) -> Self {
        Self {
            to,
            kind,
            payload,
            correlation_id: None,
            expires_in: None,
            idempotency_key: None,
            schema_version: None,
            wait_ms: None,
        }
    }
}

async fn send(op: SendEvent, cx: &Context) -> Result<Sent> {
    let mut outgoing = Outgoing::new(cx.destination(&op.to).await?, op.kind, op.payload);
    outgoing.correlation_id = op.correlation_id;
    outgoing.expires_in = op.expires_in.map_or(outgoing.expires_in, Duration::from_secs);
    outgoing.idempotency_key = op.idempotency_key;
    outgoing.schema_version = op.schema_version;
    // An endpoint is its own mailbox, so its receipt is at hand.
    let is_endpoint = op.to.starts_with(Domain::SCHEME);
    let until = if is_endpoint { Until::Delivered } else { Until::HandedOver };
    cx.send(outgoing, op.wait_ms, until).await
}

async fn send_direct(op: SendDirect, cx: &Context) -> Result<Sent> {
    let payload = DirectMessage::encode(&op.payload.0, &cx.node.limits().events());
    drop(op.payload);
    let mut outgoing = Outgoing::new(op.agent_id, DirectMessage::kind(), payload);
    outgoing.idempotency_key = op.logical_id;
    let sent = cx.send(outgoing, op.wait_ms, Until::Delivered).await?;
    let state = match sent.state {
        DeliveryState::Delivered => return Ok(sent),
        DeliveryState::Mailboxed => DeliveryState::Mailboxed,
        _ => DeliveryState::Queued,
    };
    let advice = format!(
        "not delivered yet: {}. The message stays queued; follow it at /xp/outbox/{}, and retry only with a logical_id",
        sent.reason.as_deref().unwrap_or("there is no receipt"),
        sent.id
    );
    Err(Error::new(Code::TIMEOUT, advice).about(sent.id, state))
}

impl Context {
    /// Sends an event if the caller may, and waits to learn what becomes of it.
    pub async fn send(
        &self,
        outgoing: Outgoing,
        wait_ms: Option<u64>,
        until: Until,
    ) -> Result<Sent> {
        self.may_send(outgoing.to, &outgoing.kind)?;
        if self.services.locks.issued.loosens_policy(&outgoing) {
            let what = "an access_policy that allows more than the contact's";
            self.scopes.require(Scope::Trust, what)?;
        }
        let wait = wait(wait_ms.or(Some(DEFAULT_WAIT_MS)))?;
        let mut sent = self.node.send(outgoing).await?;
        self.release();
        let id = sent.id();
        let outcome = match until {
            Until::HandedOver => timeout(wait, sent.handed_over()).await,
            Until::Delivered => timeout(wait, sent.settled()).await,
        };
        let (delivery, obstacle) = match outcome {
            Ok(delivery) => (delivery, None),
            // A caller that did not wait is always told that the event is queued.
            // It is on disk, so a failure to learn more is no failure to send it.
            Err(_) => match self.node.outbox().progress(id).await.unwrap_or_default() {
                Some(progress) if !wait.is_zero() => (progress.delivery, progress.obstacle),
                progress => (Delivery::Queued, progress.and_then(|progress| progress.obstacle)),
            },
        };
        let state = DeliveryState::from(&delivery);
        let reason = match &delivery {
            Delivery::Expired => return Err(expired().about(id, state)),
            Delivery::Refused(refusal) => return Err(Error::refused(refusal).about(id, state)),
            Delivery::Cancelled => Some("it was cancelled".to_owned()),
            _ => obstacle,
        };
        Ok(Sent { id, correlation_id: sent.correlation_id().clone(), state, reason })
    }
}

/// The receipt may be all that was lost, so whether the event arrived is not known.
fn expired() -> Error {
    let words = "the event expired before it was delivered; send it again with a longer expires_in";
    Error::coded(
        Code::EVENT_EXPIRED,
        XpError::new(ErrorCode::EventExpired, words).with_executed(None),
    )
}
