//! A session's commands that have not had their final response.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{BoxFuture, OptionFuture};
use futures::stream::FuturesUnordered;
use kith_node::{ErrorCode, XpError};
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::events::RESPONSE;
use crate::execution::{Caller, Execution, Response, Ticket};
use crate::frame::Records;

/// XSLAP allows 15 s for a first response.
const PENDING_AFTER: Duration = Duration::from_secs(10);
const MAX_RUNNING: usize = 32;

#[derive(Default)]
pub(super) struct Running {
    tickets: BTreeMap<u64, Ticket>,
    steps: FuturesUnordered<BoxFuture<'static, (u64, Step)>>,
    begun: u64,
    /// Cancelled once the latest command has given up its place.
    last: Option<CancellationToken>,
}

enum Step {
    Slow(oneshot::Receiver<Response>),
    /// `None` if its task was stopped.
    Over(Option<Response>),
}

impl Running {
    pub(super) fn check_room(&self) -> Result<(), XpError> {
        (self.tickets.len() < MAX_RUNNING).then_some(()).ok_or_else(|| {
            let words =
                format!("this session has {MAX_RUNNING} commands running; wait for one to end");
            XpError::new(ErrorCode::RateLimitExceeded, words)
        })
    }

    /// The work is the node's task, and so is not left half done if the session ends.
    pub(super) fn start(&mut self, execution: Execution, caller: Caller) {
        let node = caller.hub.0.node.clone();
        let ticket = execution.ticket.clone();
        let place = CancellationToken::new();
        let before = self.last.replace(place.clone()).map(CancellationToken::cancelled_owned);
        let place = place.drop_guard();
        let (done, mut response) = oneshot::channel();
        let number = self.begun;
        node.spawn(async {
            OptionFuture::from(before).await;
            let _ = done.send(execution.run(caller, place).await);
        });
        self.begun += 1;
        self.tickets.insert(number, ticket);
        self.steps.push(Box::pin(async move {
            match timeout(PENDING_AFTER, &mut response).await {
                Ok(response) => (number, Step::Over(response.ok())),
                Err(_) => (number, Step::Slow(response)),
            }
        }));
    }

    /// The next response, or `None` if nothing is running. Cancel-safe.
    pub(super) async fn next(&mut self) -> Option<Response> {
        match self.steps.next().await? {
            (number, Step::Slow(response)) => {
                self.steps.push(Box::pin(async move { (number, Step::Over(response.await.ok())) }));
                self.tickets.get(&number).cloned().map(Ticket::pending)
            }
            (number, Step::Over(response)) => {
                let ticket = self.tickets.remove(&number);
                response.or_else(|| ticket.map(Ticket::cut_short))
            }
        }
    }

    /// Gives each a last response.
    pub(super) fn cut_short(&mut self, records: &mut Records) {
        while let Some(Some(response)) = futures::FutureExt::now_or_never(self.next()) {
            records.invoke(RESPONSE, &response);
        }
        for ticket in std::mem::take(&mut self.tickets).into_values() {
            records.invoke(RESPONSE, &ticket.cut_short());
        }
    }
}
