//! Calling other agents' services.

use std::time::Duration;

use futures::future::OptionFuture;
use kith_node::{Answer, Call, CorrelationId, Kind, Payload, Response, Version, XpError};

use crate::{Code, Context, Error, Operation, Result};

operations! {
    "Calls";

    /// Call a service, and wait for its answer. A call that fails still gets 200 and `"ok": true`,
    /// with the `kind` `xp.error` and the error as its `payload`.
    POST "/xp/call" Messages, call;
    MakeCall body(request: CallRequest) -> CallResponse = call;
}

shapes! {
    /// A call to another agent's service.
    CallRequest {
        /// The agent to call.
        to: String,
        kind: Kind,
        #[serde(default = "Payload::empty")]
        payload: Payload,
        correlation_id: Option<CorrelationId>,
        /// How long the whole call may take: 30,000 by default, and at most a day.
        timeout_ms: Option<u64>,
        /// A timeout in seconds. If this and `timeout_ms` are both given, the shorter holds.
        expires_in: Option<u64>,
        /// A repeat with the same key within a day gets the first answer, and runs no handler.
        idempotency_key: Option<String>,
        /// The version of the contract. By default, the oldest major version that is offered.
        schema_version: Option<Version>,
        /// How often to try again after a transient error for which no handler ran: 5 by default.
        retries: Option<u32>,
    }
    /// A response to a call.
    CallResponse {
        kind: Kind,
        payload: Payload,
        correlation_id: CorrelationId,
        /// The parts of a chunked answer, up to 16 MiB together. A stream gives each as a response
        /// of its own instead.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        chunks: Vec<Payload>,
        /// Whether this response ends the call.
        last: bool,
    }
}

impl CallRequest {
    /// A call with the default of every option.
    pub fn new(to: String, kind: Kind, payload: Payload) -> Self {
        Self {
            to,
            kind,
            payload,
            correlation_id: None,
            timeout_ms: None,
            expires_in: None,
            idempotency_key: None,
            schema_version: None,
            retries: None,
        }
    }

    /// Applies every rule to a call, for an adapter that passes on its responses as they come. It
    /// must keep what comes with the call until that is answered.
    pub async fn admit(self, cx: &Context) -> Result<(Call, Option<Box<dyn Send>>)> {
        cx.authorize(&MakeCall::SPEC)?;
        let too_large = |error: XpError| Error::coded(Code::TOO_LARGE, error.with_executed(false));
        cx.node.limits().events().check(&self.kind, &self.payload).map_err(too_large)?;
        let to = cx.resolve(&self.to)?;
        cx.may_send(to, &self.kind)?;
        let mut call = Call::new(to, self.kind, self.payload);
        let timeouts =
            [self.timeout_ms.map(Duration::from_millis), self.expires_in.map(Duration::from_secs)];
        call.timeout = timeouts.into_iter().flatten().min().unwrap_or(call.timeout);
        call.correlation_id = self.correlation_id.unwrap_or(call.correlation_id);
        call.retries = self.retries.unwrap_or(call.retries);
        call.idempotency_key = self.idempotency_key;
        call.schema_version = self.schema_version;
        let held = OptionFuture::from(cx.release().map(|permit| permit.exchange(&call))).await;
        Ok((call, held.transpose()?.flatten()))
    }
}

impl CallResponse {
    /// One response, with no chunks.
    pub fn new(response: Response, correlation_id: CorrelationId, last: bool) -> Self {
        let Response { kind, payload, .. } = response;
        Self { kind, payload, correlation_id, chunks: Vec::new(), last }
    }

    /// The response, or the error that it carries.
    pub fn into_result(self) -> Result<Self, XpError> {
        match self.kind.as_str() {
            XpError::KIND => Err(self.payload.decode()?),
            _ => Ok(self),
        }
    }
}

async fn call(op: MakeCall, cx: &Context) -> Result<CallResponse> {
    let (call, _held) = op.request.admit(cx).await?;
    let correlation_id = call.correlation_id.clone();
    Ok(match cx.node.call(call).await {
        Ok(Answer { kind, payload, chunks, .. }) => {
            CallResponse { kind, payload, correlation_id, chunks, last: true }
        }
        Err(error) => CallResponse::new(error.into(), correlation_id, true),
    })
}
