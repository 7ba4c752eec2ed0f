//! One request and its whole answer, as a live call or through a relay.

use std::time::Duration;

use kith_node::{
    AgentId, Call, CorrelationId, Delivery, ErrorCode, Filter, Kind, Node, Outgoing, Payload,
    Rejection, Response, SendError, XpError,
};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::MAX_MESSAGE_BYTES;
use crate::source::Part;
use crate::upstream::{Progress, Watcher};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) agent: AgentId,
    /// How long a request may wait at a relay, if it is sent as an event and not as a live call.
    pub(super) queued_for: Option<Duration>,
}

impl Target {
    pub(crate) fn live(agent: AgentId) -> Self {
        Self { agent, queued_for: None }
    }

    /// Dropping the future hangs up, if the call is live.
    pub(crate) async fn call(
        self,
        node: &Node,
        kind: Kind,
        payload: Payload,
        time_limit: Duration,
        progress: Watcher,
    ) -> Result<Payload, XpError> {
        let mut answer = Answer { progress, chunks: Vec::new(), bytes: 0 };
        let mut call = Call::new(self.agent, kind, payload);
        call.timeout = time_limit;
        let last = match self.queued_for {
            None => live(node, call, &mut answer).await,
            Some(ttl) => {
                let _cleanup = DeleteOnDrop(node.clone(), call.correlation_id.clone());
                let late = XpError::new(ErrorCode::Timeout, "no answer came in time");
                timeout(time_limit, queued(node, call, ttl, &mut answer)).await.unwrap_or(Err(late))
            }
        };
        answer.finish(last?)
    }
}

async fn live(node: &Node, call: Call, answer: &mut Answer) -> Result<Payload, XpError> {
    let (interim, mut responses) = mpsc::channel(1);
    let gathering = async {
        while let Some(Response { kind, payload, .. }) = responses.recv().await {
            answer.note(&kind, payload).await?;
        }
        Ok(())
    };
    Ok(tokio::try_join!(node.call_with(call, interim), gathering)?.0.payload)
}

async fn queued(
    node: &Node,
    call: Call,
    ttl: Duration,
    answer: &mut Answer,
) -> Result<Payload, XpError> {
    let mut inbox =
        node.inbox(node.received().end().await?).of_exchange(call.correlation_id.clone());
    let mut outgoing = Outgoing::new(call.to, call.kind, call.payload);
    // It must not run long after its caller has given up.
    outgoing.expires_in = ttl.min(call.timeout);
    outgoing.correlation_id = Some(call.correlation_id);
    outgoing.is_turn = false;
    let mut sent = node.send(outgoing).await.map_err(|error| match error {
        SendError::TooLarge(error) | SendError::Rejected(Rejection::Revoked(error)) => error,
        error => XpError::new(ErrorCode::EndpointUnavailable, error.to_string()),
    })?;
    let refusal = async {
        match sent.settled().await {
            Delivery::Refused(error) => error,
            Delivery::Expired => {
                XpError::new(ErrorCode::EventExpired, "it was not collected in time")
            }
            _ => std::future::pending().await,
        }
    };
    let reading = async {
        loop {
            match inbox.next().await? {
                event if event.sender != call.to => {}
                event if event.kind.as_str() == XpError::KIND => {
                    return Err(event.payload.decode()?);
                }
                event if ["ack", "progress", "chunk"].contains(&event.kind.operation()) => {
                    answer.note(&event.kind, event.payload).await?;
                }
                event => return Ok(event.payload),
            }
        }
    };
    tokio::select! {
        last = reading => last,
        refusal = refusal => Err(refusal),
    }
}

/// Deletes an exchange once it is over, since a live call would have left nothing either.
struct DeleteOnDrop(Node, CorrelationId);

impl Drop for DeleteOnDrop {
    fn drop(&mut self) {
        let node = self.0.clone();
        let filter = Filter::parse(&format!("correlation_id={}", self.1).into());
        self.0.spawn(async move {
            if let Ok(filter) = filter {
                let _ = node.history().delete(filter).await;
            }
        });
    }
}

/// What has come before the last response.
struct Answer {
    progress: Watcher,
    chunks: Vec<Payload>,
    bytes: usize,
}

impl Answer {
    async fn note(&mut self, kind: &Kind, payload: Payload) -> Result<(), XpError> {
        #[derive(Deserialize)]
        struct Report {
            progress: f64,
            message: Option<String>,
            detail: Option<Payload>,
        }

        match (kind.operation(), &self.progress) {
            ("chunk", _) => {
                self.bytes += size_of::<Payload>() + self.chunks.push_mut(payload).as_str().len()
            }
            ("progress", Some(watcher)) => {
                if let Ok(Report { progress, message, detail }) = payload.decode() {
                    let original = detail.and_then(|detail| detail.decode().ok());
                    let own = Progress { progress, total: Some(1.0), message };
                    let _ = watcher.send(original.unwrap_or(own)).await;
                }
            }
            _ => {}
        }
        // A part is JSON inside a string, which can double it.
        let too_large =
            || XpError::new(ErrorCode::QuotaExceeded, "the answer is too large; ask for less");
        (self.bytes <= 2 * MAX_MESSAGE_BYTES).then_some(()).ok_or_else(too_large)
    }

    fn finish(self, last: Payload) -> Result<Payload, XpError> {
        #[derive(Serialize)]
        struct Chunked {
            chunks: Vec<Payload>,
            complete: Payload,
        }

        if self.chunks.is_empty() {
            return Ok(last);
        }
        let parts = self.chunks.iter().map(|it| it.decode().map(|Part { mcp_part }| mcp_part));
        match parts.collect::<Result<String, _>>() {
            Ok(text) => Payload::parse(&text),
            Err(_) => Payload::new(&Chunked { chunks: self.chunks, complete: last }),
        }
    }
}
