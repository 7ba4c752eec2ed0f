//! Ends a task, a proposal or a request as soon as it is known that its recipient will not take it,
//! marks a share or a lock likewise, and lists a group's message among the failures.
//!
//! That is known in one of two ways: the [`Post`](crate::post::Post) could not deliver the letter, or
//! the recipient answered it with an `xp.error`.

use std::time::Duration;

use kith_node::{AgentId, Changes, CorrelationId, Node, Received};
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::ledger::{Entry, Ledger};
use crate::post::Letter;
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
        change: impl FnOnce(&mut E, &mut Vec<Letter>) -> Result<(), Error> + Send,
    ) -> Result<(), Error> {
        let Ok(id) = self.about.as_str().parse() else { return Ok(()) };
        ledger.change_if_present(id, change).await
    }
}

/// Some refusals, and what to write once they have been dealt with. Until then, a restart finds them again.
#[derive(Debug)]
pub(crate) struct Report {
    pub(crate) refusals: Vec<Refusal>,
    pub(crate) done: Changes,
}

/// Starts to report the `xp.error` events that come to the inbox.
pub(crate) async fn watch_inbox(node: &Node, reports: mpsc::Sender<Report>) -> Result<(), Error> {
    let cursor = match node.core().record(SPACE, CURSOR).await? {
        Some(cursor) => cursor,
        None => {
            let end = node.received().end().await?;
            node.core().apply(Changes::default().put(SPACE, CURSOR, &end)).await?;
            end
        }
    };
    node.spawn(report_errors(node.clone(), cursor, reports));
    Ok(())
}

async fn report_errors(node: Node, mut cursor: u64, reports: mpsc::Sender<Report>) {
    let mut inbox = node.received().errors(cursor);
    loop {
        let Ok(errors) = inbox.next_page(PAGE).await else {
            sleep(RETRY_PAUSE).await;
            continue;
        };
        cursor = errors.last().map_or(cursor, |last| last.seq);
        let read = |event: Received| {
            Some(Refusal::new(event.sender, event.correlation_id, &event.payload.decode().ok()?))
        };
        let refusals = errors.into_iter().filter_map(read).collect();
        let done = Changes::default().put(SPACE, CURSOR, &cursor);
        if reports.send(Report { refusals, done }).await.is_err() {
            return;
        }
    }
}

impl Services {
    /// Hands each refusal to the service whose letter it was.
    pub(crate) async fn hear_refusals(self, node: Node, mut reports: mpsc::Receiver<Report>) {
        while let Some(Report { refusals, done }) = reports.recv().await {
            for refusal in &refusals {
                while let Err(error) = self.on_refusal(refusal).await {
                    tracing::warn!("cannot record a refusal by {}: {error}", refusal.by.short());
                    if !error.code().is_retry_eligible() {
                        break;
                    }
                    sleep(RETRY_PAUSE).await;
                }
            }
            // If this fails they are heard again at the next start, which changes nothing.
            let _ = node.core().apply(done).await;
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
