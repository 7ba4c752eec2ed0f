//! Making a call: showing key chains, holding it to its contract, and one second look.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::{AgentId, UnixTime, random};
use kith_store::Origin;
use kith_xprotocol::contract::{Contract, Schema};
use kith_xprotocol::{CorrelationId, Error, ErrorCode, EventId, Kind, Payload};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::log::Entry;
use super::{Answer, Call, Exchange, Inbound, LONGEST_TIMEOUT, Response, exchange, schemas};
use crate::context::Context;
use crate::service::{MessageIds, Unread};
use crate::{Delivery, Node, StoreError, authority, mesh};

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
            let (mut chunks, mut bytes) = (Vec::new(), 0);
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
        let (context, deadline) = (&self.context, Instant::now() + call.timeout);
        let calling = async {
            match call.to == self.agent_id() {
                true => timeout_at(deadline, call_self(context, &call, &interim))
                    .await
                    .unwrap_or_else(|_| Err(exchange::timed_out())),
                false => call_peer(context, &call, deadline, &interim).await,
            }
        };
        let stopped = || Err(Error::new(ErrorCode::EndpointUnavailable, "this node has stopped"));
        context.stop.run_until_cancelled(calling).await.unwrap_or_else(stopped)
    }

    /// Whether the recipient of an event has read it, or deleted it, and not only stored it.
    ///
    /// `None` if it has not been delivered, or if its recipient is not linked or will not say.
    pub async fn was_read(&self, id: EventId) -> Result<Option<bool>, StoreError> {
        let (context, store) = (&self.context, &self.context.store);
        if store.was_read(id).await? {
            return Ok(Some(true));
        }
        let to = match store.delivery(id, UnixTime::now()).await? {
            Some((to, Delivery::Delivered)) if self.is_at_hand(to) => to,
            _ => return Ok(None),
        };
        let question = Payload::new(&MessageIds { ids: vec![id] }).expect("ids are JSON");
        let mut call = Call::new(to, Kind::new("xp.message.status"), question);
        (call.timeout, call.retries) = (STATUS_TIME, 0);
        let answer = self.call(call).await.and_then(|answer| answer.payload.decode::<Unread>());
        let was_read = answer.ok().map(|answer| !answer.unread.contains(&id));
        if was_read == Some(true) {
            context.store.set_was_read(id).await?;
        }
        Ok(was_read)
    }

    fn is_at_hand(&self, agent: AgentId) -> bool {
        agent == self.agent_id() || mesh::peer_for(&self.context, agent).is_some()
    }

    fn check_call(&self, call: &Call) -> Result<(), Error> {
        if call.timeout.is_zero() || call.timeout > LONGEST_TIMEOUT {
            let error = Error::new(
                ErrorCode::FieldOutOfRange,
                "it must be from 1 ms to a day, which is 86400000 ms",
            );
            return Err(error.at("timeout"));
        }
        if call.to != self.agent_id() {
            // A call's refusal has the protocol's code, and not the one for this node's own outbox.
            let refusal = self.check_recipient(call.to).map_err(Error::from);
            refusal.map_err(|error| Error::new(error.code(), error.message()))?;
        }
        call.request_id()?;
        self.limits().events().check(&call.kind, &call.payload)
    }
}

impl Call {
    pub(super) fn request_id(&self) -> Result<Option<CorrelationId>, Error> {
        let words = "it must be 1 to 255 bytes with no control characters";
        let id = self.idempotency_key.as_deref().map(str::parse).transpose();
        id.map_err(|_| Error::new(ErrorCode::FieldInvalidType, words).at("idempotency_key"))
    }
}

async fn call_self(
    context: &Arc<Context>,
    call: &Call,
    interim: &mpsc::Sender<Response>,
) -> Result<Response, Error> {
    let inbound = Inbound {
        origin: Origin { sender: call.to, machine: context.machine.id() },
        id: random().into(),
        kind: call.kind.clone(),
        version: call.schema_version.as_ref().map(ToString::to_string),
        payload: call.payload.clone(),
        correlation_id: call.correlation_id.clone(),
        request_id: call.request_id()?,
        expires: UnixTime::now() + call.timeout,
        patience: call.timeout,
        signed: None,
        is_live: true,
    };
    let mut responses = inbound.start(context, 0).map_err(|error| error.with_executed(false))?;
    responses.set_leaving();
    loop {
        match responses.next().await {
            Entry { response, is_last: true, .. } => return response.into_result(),
            Entry { response, .. } => _ = interim.send(response).await,
        }
    }
}

/// What was kept at either end may be out of date: the contract here, or the key chain there. So a
/// refusal that either could explain is tried once more, with both fresh.
async fn call_peer(
    context: &Arc<Context>,
    call: &Call,
    deadline: Instant,
    interim: &mpsc::Sender<Response>,
) -> Result<Response, Error> {
    let schemas = &context.calls.schemas;
    if call.kind.as_str() == "xp.schema.refresh" {
        schemas.forget(call.to);
    }
    authority::present_if_new(context, call, deadline).await?;
    let cached = schemas.cached(call);
    let was_cached = cached.is_some();
    let refusal = match call_checked(context, call, cached, deadline, interim).await {
        Err(refusal) if refusal.executed() == Some(false) => refusal,
        settled => return settled,
    };
    let may_pass = match refusal.code().category() {
        "validation" => was_cached,
        "authorization" | "identity" => {
            authority::present(context, call, deadline).await == Ok(true)
        }
        _ => false,
    };
    if may_pass { call_checked(context, call, None, deadline, interim).await } else { Err(refusal) }
}

async fn call_checked(
    context: &Context,
    call: &Call,
    cached: Option<Arc<[Contract]>>,
    deadline: Instant,
    interim: &mpsc::Sender<Response>,
) -> Result<Response, Error> {
    let contracts = match cached {
        Some(contracts) => contracts,
        // Every node has the same contracts for these, so fetching them would only cost time.
        None if call.kind.is_reserved() => Arc::default(),
        None => schemas::fetch(context, call, deadline).await?,
    };
    let mut call = call.clone();
    let unsent = |error: Error| error.with_executed(false).with("local", true);
    let contract = choose(&contracts, &call).map_err(unsent)?;
    if let Some(contract) = contract {
        // A contract is the other agent's text, so what would be slow here is left to that agent.
        if contract.payload.is_quick_for(call.payload.as_str().len()) {
            contract.validate(&call.payload).map_err(unsent)?;
        }
        call.schema_version.get_or_insert_with(|| contract.version.clone());
    }
    let response = Exchange::new(context, &call, deadline).reporting_to(interim).run().await?;

    let check = |contract: Option<&Contract>| {
        let is_quick = |schema: &Schema| schema.is_quick_for(response.payload.as_str().len());
        let contract = contract
            .filter(|contract| contract.response_kind().is_ok_and(|kind| kind == response.kind))
            .filter(|contract| contract.response.payload.as_ref().is_some_and(is_quick));
        contract.map_or(Ok(()), |contract| contract.validate_response(&response.payload))
    };
    if let Err(misfit) = check(contract) {
        let fresh = schemas::fetch(context, &call, deadline).await.unwrap_or_default();
        let verdict = choose(&fresh, &call).ok().flatten().map_or(Err(misfit), |c| check(Some(c)));
        verdict.map_err(|misfit| misfit.with_executed(true).with("local", true))?;
    }
    Ok(response)
}

fn choose<'a>(contracts: &'a [Contract], call: &Call) -> Result<Option<&'a Contract>, Error> {
    let version = call.schema_version.as_ref().map(ToString::to_string);
    (!contracts.is_empty()).then(|| Contract::choose(contracts, version.as_deref())).transpose()
}
