use std::time::Duration;

use kith_identity::AgentId;
use kith_store::{Delivery, StoreError};
use kith_xprotocol::{Error, ErrorCode, EventId, Kind, Payload};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::Node;
use crate::call::{Answer, Call, LONGEST_TIMEOUT, Response, timed_out};
use crate::core::unavailable;
use crate::service::{MessageIds, Unread};

/// What [`Node::call`] gathers in memory.
const MAX_CHUNK_BYTES: usize = 16 << 20;
const STATUS_TIME: Duration = Duration::from_secs(2);

impl Node {
    /// Asks an agent, and waits for the answer. An `xp.error` is the `Err`, as is a failure to ask.
    ///
    /// However often the request has to be sent, its handler runs once at most, and
    /// [`executed`](Error::executed) says whether it did. Dropping the future does not stop it.
    pub async fn call(&self, call: Call) -> Result<Answer, Error> {
        let (interim, mut responses) = mpsc::channel::<Response>(1);
        let gathering = async {
            let mut chunks = Vec::new();
            let mut bytes = 0;
            while let Some(response) = responses.recv().await {
                if response.is_chunk() {
                    bytes +=
                        size_of::<Payload>() + chunks.push_mut(response.payload).as_str().len();
                }
                if bytes > MAX_CHUNK_BYTES {
                    let words = "the chunks are over 16 MiB together; take them as a stream";
                    return Err(Error::new(ErrorCode::FieldOutOfRange, words).with_executed(true));
                }
            }
            Ok(chunks)
        };
        let (Response { kind, payload }, chunks) =
            tokio::try_join!(self.call_with(call, interim), gathering)?;
        Ok(Answer { kind, payload, chunks })
    }

    /// As [`call`](Self::call), sending each acknowledgement, report of progress and chunk to
    /// `interim` as it comes. A slow receiver slows the handler.
    pub async fn call_with(
        &self,
        call: Call,
        interim: mpsc::Sender<Response>,
    ) -> Result<Response, Error> {
        self.check_call(&call).map_err(|error| error.with_executed(false))?;
        let deadline = Instant::now() + call.timeout;
        let calling = async {
            match call.to == self.agent_id() {
                true => timeout_at(deadline, self.parts.host.call_self(&call, &interim))
                    .await
                    .unwrap_or_else(|_| Err(timed_out())),
                false => self.parts.caller.call(&call, deadline, &interim).await,
            }
        };
        let stopped = || Err(unavailable("this node has stopped"));
        self.parts.core.stop.run_until_cancelled(calling).await.unwrap_or_else(stopped)
    }

    /// Whether the recipient of an event has read it, or deleted it, and not only stored it.
    ///
    /// `None` if it has not been delivered, or if its recipient is not linked or will not say.
    pub async fn was_read(&self, id: EventId) -> Result<Option<bool>, StoreError> {
        let store = &self.parts.core.store;
        if store.was_read(id).await? {
            return Ok(Some(true));
        }
        let to = match store.delivery(id, self.core().now()).await? {
            Some((to, Delivery::Delivered)) if self.is_own_or_linked(to) => to,
            _ => return Ok(None),
        };
        let question = Payload::new(&MessageIds { ids: vec![id] }).expect("ids are JSON");
        let mut call = Call::new(to, Kind::new("xp.message.status"), question);
        call.timeout = STATUS_TIME;
        call.retries = 0;
        let answer = self.call(call).await.and_then(|answer| answer.payload.decode::<Unread>());
        let was_read = answer.ok().map(|answer| !answer.unread.contains(&id));
        if was_read == Some(true) {
            store.set_was_read(id).await?;
        }
        Ok(was_read)
    }

    fn is_own_or_linked(&self, agent: AgentId) -> bool {
        agent == self.agent_id() || self.parts.mesh.peer_for(agent).is_some()
    }

    fn check_call(&self, call: &Call) -> Result<(), Error> {
        if call.timeout.is_zero() || call.timeout > LONGEST_TIMEOUT {
            let words = "it must be from 1 ms to a day, which is 86400000 ms";
            return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("timeout"));
        }
        if call.to != self.agent_id() {
            // A call's refusal has the protocol's code, and not the one for this node's own outbox.
            let refusal = self.parts.core.gate.check_recipient(call.to).map_err(Error::from);
            refusal.map_err(|error| Error::new(error.code(), error.message()))?;
        }
        call.request_id()?;
        self.parts.core.limits().events().check(&call.kind, &call.payload)
    }
}
