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
use crate::execution::{Caller, Execution, ExecutionIds, Response};
use crate::frame::Records;

/// XSLAP allows 15 s for a first response.
const PENDING_AFTER: Duration = Duration::from_secs(10);
const MAX_RUNNING: usize = 32;

#[derive(Default)]
pub(super) struct Running {
    unanswered: BTreeMap<u64, ExecutionIds>,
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
        (self.unanswered.len() < MAX_RUNNING).then_some(()).ok_or_else(|| {
            let words =
                format!("this session has {MAX_RUNNING} commands running; wait for one to end");
            XpError::new(ErrorCode::RateLimitExceeded, words)
        })
    }

    /// The work is the node's task, and so is not left half done if the session ends.
    pub(super) fn start(&mut self, execution: Execution, caller: Caller) {
        let node = caller.hub.0.node.clone();
        let ids = execution.ids.clone();
        let order_guard = CancellationToken::new();
        let before = self.last.replace(order_guard.clone()).map(CancellationToken::cancelled_owned);
        let order_guard = order_guard.drop_guard();
        let (done, mut response) = oneshot::channel();
        let number = self.begun;
        node.spawn(async {
            OptionFuture::from(before).await;
            let _ = done.send(execution.run(caller, order_guard).await);
        });
        self.begun += 1;
        self.unanswered.insert(number, ids);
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
                self.unanswered.get(&number).cloned().map(ExecutionIds::pending)
            }
            (number, Step::Over(response)) => {
                let ids = self.unanswered.remove(&number);
                response.or_else(|| ids.map(ExecutionIds::cut_short))
            }
        }
    }

    /// Gives each a last response.
    pub(super) fn cut_short(&mut self, records: &mut Records) {
        while let Some(Some(response)) = futures::FutureExt::now_or_never(self.next()) {
            records.invoke(RESPONSE, &response);
        }
        for ids in std::mem::take(&mut self.unanswered).into_values() {
            records.invoke(RESPONSE, &ids.cut_short());
        }
    }
}
