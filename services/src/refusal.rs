//! Ends a task, a proposal or a request as soon as it is known that its recipient will not take it,
//! marks a share or a lock likewise, and lists a group's message among the failures.
//!
//! That is known in one of two ways: the outbox could not deliver the event, or
//! the recipient answered it with an `xp.error`.

use std::time::Duration;

use kith_node::{
    AgentId, Changes, CorrelationId, Delivery, ErrorCode, InboxReader, Node, Outgoing, Received,
    StoreError,
};

use tokio::time::sleep;

use crate::ledger::{Entry, Ledger};
use crate::{Error, Services};

const SPACE: &str = "xp.refusals";
/// The place in the inbox up to which errors have been dealt with.
const CURSOR: &str = "cursor";
const RETRY_PAUSE: Duration = Duration::from_secs(5);
const PAGE: usize = 100;
const MAX_REASON_LEN: usize = 1024;

/// That an agent has not taken a letter.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) by: AgentId,
    /// The letter's correlation id.
    pub(crate) about: CorrelationId,
    pub(crate) error: Error,
}

impl Refusal {
    /// Keeps the error's code and the start of its message, since the rest is a peer's to inflate.
    pub(crate) fn new(by: AgentId, about: CorrelationId, error: &Error) -> Self {
        let message = error.message();
        let message = &message[..message.floor_char_boundary(MAX_REASON_LEN)];
        Self { by, about, error: Error::new(error.code(), message) }
    }

    /// Changes the entry that the letter was about, if it is in this ledger.
    pub(crate) async fn apply<E: Entry>(
        &self,
        ledger: &Ledger<E>,
        change: impl FnOnce(&mut E, &mut Vec<Outgoing>) -> Result<(), Error> + Send,
    ) -> Result<(), Error> {
        let Ok(id) = self.about.as_str().parse() else { return Ok(()) };
        ledger.change_if_present(id, change).await
    }
}

/// The `xp.error` events of the inbox that have not been dealt with, and those still to come.
pub(crate) async fn unheard_errors(node: &Node) -> Result<InboxReader, StoreError> {
    if let Some(cursor) = node.core().record(SPACE, CURSOR).await? {
        return Ok(node.received().errors(cursor));
    }
    let end = node.received().end().await?;
    node.core().apply(Changes::default().put(SPACE, CURSOR, &end)).await?;
    Ok(node.received().errors(end))
}

impl Services {
    /// Takes each `xp.error` for a refusal of the event whose correlation id it has.
    pub(crate) async fn hear_errors(self, node: Node, mut inbox: InboxReader) {
        loop {
            let Ok(errors) = inbox.next_page(PAGE).await else {
                sleep(RETRY_PAUSE).await;
                continue;
            };
            let cursor = errors.last().map(|last| last.seq);
            for Received { sender, correlation_id, payload, .. } in errors {
                if let Ok(error) = payload.decode() {
                    self.hear(Refusal::new(sender, correlation_id, &error)).await;
                }
            }
            // If this fails they are heard again at the next start, which changes nothing.
            let _ = node.core().apply(Changes::default().put(SPACE, CURSOR, &cursor)).await;
        }
    }

    /// Takes each of the outbox's bounces for a refusal.
    pub(crate) async fn hear_bounces(self, node: Node) {
        loop {
            if self.hear_bounce(&node).await.is_err() {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn hear_bounce(&self, node: &Node) -> Result<(), StoreError> {
        let bounce = node.outbox().next_bounce().await?;
        let error = match &bounce.delivery {
            Delivery::Refused(error) => error.clone(),
            other => {
                let words = format!("it was not delivered: the event is {}", other.as_str());
                Error::new(ErrorCode::EndpointUnavailable, words)
            }
        };
        if let Some(about) = bounce.correlation_id.clone() {
            self.hear(Refusal::new(bounce.to, about, &error)).await;
        }
        node.outbox().acknowledge(&bounce).await
    }

    async fn hear(&self, refusal: Refusal) {
        while let Err(error) = self.on_refusal(&refusal).await {
            tracing::warn!("cannot record a refusal by {}: {error}", refusal.by.short());
            if !error.code().is_retry_eligible() {
                break;
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn on_refusal(&self, refusal: &Refusal) -> Result<(), Error> {
        self.delegations.on_refusal(refusal).await?;
        self.negotiations.on_refusal(refusal).await?;
        self.introductions.on_refusal(refusal).await?;
        self.groups.on_refusal(refusal).await?;
        self.shares.on_refusal(refusal).await?;
        self.locks.issued.on_refusal(refusal).await?;
        self.privacy.on_refusal(refusal).await?;
        self.recovery.successor.on_refusal(refusal).await
    }
}
