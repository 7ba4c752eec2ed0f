//! Ends a task, a proposal or a request as soon as it is known that its recipient will not take it,
//! marks a share or a lock likewise, and lists a group's message among the failures.
//!
//! That is known in one of two ways: the event bounces in the outbox, or the recipient answers it
//! with an `xp.error`.

use kith_node::{
    AgentId, Changes, CorrelationId, Delivery, ErrorCode, Node, Received, StoreError, XpError,
};

use crate::table::{Row, Table};
use crate::{Result, Services, retry};

const SPACE: &str = "xp.refusals";
/// The place in the inbox up to which errors have been dealt with.
const CURSOR: &str = "cursor";
const PAGE: usize = 100;
const MAX_REASON_LEN: usize = 1024;

/// That an agent has not taken an event.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) by: AgentId,
    /// The event's correlation id.
    pub(crate) about: CorrelationId,
    pub(crate) error: XpError,
}

impl Refusal {
    /// Keeps the error's code and the start of its message, since the rest is a peer's to inflate.
    fn new(by: AgentId, about: CorrelationId, error: &XpError) -> Self {
        let message = error.message();
        let message = &message[..message.floor_char_boundary(MAX_REASON_LEN)];
        Self { by, about, error: XpError::new(error.code(), message) }
    }

    /// Changes the row that the event was about, if it is in this table.
    pub(crate) async fn apply<R: Row>(
        &self,
        table: &Table<R>,
        change: impl FnOnce(&mut R) + Send,
    ) -> Result<()> {
        let Ok(id) = self.about.as_str().parse() else { return Ok(()) };
        table.update(id, change).await
    }
}

/// The place in the inbox after which errors have yet to be dealt with. At first that is its end.
pub(crate) async fn load_cursor(node: &Node) -> Result<u64, StoreError> {
    if let Some(cursor) = node.core().record(SPACE, CURSOR).await? {
        return Ok(cursor);
    }
    let end = node.received().end().await?;
    node.core().apply(Changes::default().put(SPACE, CURSOR, &end)).await.map(|()| end)
}

impl Services {
    /// Hands each refusal to the service whose event it was. Until it has been dealt with, a
    /// restart finds it again, which changes nothing.
    pub(crate) async fn follow_refusals(self) {
        let errors = retry::until_done(|| self.follow_errors());
        tokio::join!(errors, retry::until_done(|| self.follow_bounces()));
    }

    async fn follow_errors(&self) -> Result<(), StoreError> {
        let mut inbox = self.node.received().errors(load_cursor(&self.node).await?);
        loop {
            let errors = inbox.next_page(PAGE).await?;
            let cursor = errors.last().map(|last| last.seq);
            for Received { sender, correlation_id, payload, .. } in errors {
                let Ok(error) = payload.decode() else { continue };
                self.dispatch(Refusal::new(sender, correlation_id, &error)).await;
            }
            self.node.core().apply(Changes::default().put(SPACE, CURSOR, &cursor)).await?;
        }
    }

    async fn follow_bounces(&self) -> Result<(), StoreError> {
        loop {
            let bounce = self.node.outbox().next_bounce().await?;
            let error = match &bounce.delivery {
                Delivery::Refused(error) => error.clone(),
                other => {
                    let words = format!("it was not delivered: the event is {}", other.as_str());
                    XpError::new(ErrorCode::EndpointUnavailable, words)
                }
            };
            if let Some(about) = bounce.correlation_id.clone() {
                self.dispatch(Refusal::new(bounce.to, about, &error)).await;
            }
            self.node.outbox().acknowledge(&bounce).await?;
        }
    }

    /// A refusal that cannot be recorded holds up the others only while another try may succeed.
    async fn dispatch(&self, refusal: Refusal) {
        let record = || async {
            let Err(error) = self.on_refusal(&refusal).await else { return Ok(()) };
            tracing::warn!("cannot record a refusal by {}: {error}", refusal.by.short());
            if XpError::from(error).code().is_retry_eligible() { Err(()) } else { Ok(()) }
        };
        retry::until_done(record).await;
    }

    async fn on_refusal(&self, refusal: &Refusal) -> Result<()> {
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
