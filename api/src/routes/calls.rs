use std::time::Duration;

use futures::{FutureExt, StreamExt, stream};
use kith_node::{Call, CorrelationId, Node, Response};
use tokio::sync::mpsc;

use super::{State, recipient};
use crate::error::ApiError;
use crate::extract::CallBody;
use crate::guard::Bearer;
use crate::reply::{ApiResult, Reply};
use crate::sse::{Chunk, Events};
use crate::types::{CallResponse, MakeCall};

pub(super) async fn call(
    api: State,
    bearer: Bearer,
    CallBody(request, place): CallBody<MakeCall>,
) -> ApiResult<CallResponse> {
    let call = prepare(&api.node, &bearer, request)?;
    let _share = api.rooms.shares.admit(&call, place, &api.rooms.calls).await?;
    let correlation_id = call.correlation_id.clone();
    Ok(Reply(match api.node.call(call).await {
        Ok(answer) => CallResponse {
            kind: answer.kind,
            payload: answer.payload,
            correlation_id,
            chunks: answer.chunks,
            last: true,
        },
        Err(error) => item(error.into(), correlation_id, true),
    }))
}

/// Dropping the stream drops the call, which the other end sees as its caller hanging up.
pub(super) async fn stream(
    api: State,
    bearer: Bearer,
    CallBody(request, place): CallBody<MakeCall>,
) -> Result<Events<CallResponse>, ApiError> {
    let call = prepare(&api.node, &bearer, request)?;
    let share = api.rooms.shares.admit(&call, place, &api.rooms.calls).await?;
    let correlation_id = call.correlation_id.clone();
    let (interim, responses) = mpsc::channel(1);
    let buffers = api.rooms.streams.clone();
    let calling = async move {
        let _share = share;
        api.node.call_with(call, interim).await.unwrap_or_else(Response::from)
    };
    let items = stream::unfold(Some((calling.boxed().shared(), responses)), |state| async {
        let (calling, mut responses) = state?;
        let response = tokio::select! {
            biased;
            Some(response) = responses.recv() => Some(response),
            // The call may have passed on one more just before it ended.
            _ = calling.clone() => responses.try_recv().ok(),
        };
        Some(match response {
            Some(response) => ((response, false), Some((calling, responses))),
            None => ((calling.await, true), None),
        })
    });
    Ok(Events::new(
        buffers,
        items.map(move |(response, last)| {
            let mut chunk = Chunk::new();
            chunk.push("message", None, &item(response, correlation_id.clone(), last));
            chunk
        }),
    ))
}

fn prepare(node: &Node, bearer: &Bearer, request: MakeCall) -> Result<Call, ApiError> {
    let within_limits = node.limits().events().check(&request.kind, &request.payload);
    within_limits.map_err(|error| ApiError::too_large(error.message()))?;
    let to = recipient(node, &request.to)?;
    bearer.may_send(node, to, &request.kind)?;
    let mut call = Call::new(to, request.kind, request.payload);
    let timeouts = [
        request.timeout_ms.map(Duration::from_millis),
        request.expires_in.map(Duration::from_secs),
    ];
    call.timeout = timeouts.into_iter().flatten().min().unwrap_or(call.timeout);
    call.correlation_id = request.correlation_id.unwrap_or(call.correlation_id);
    call.retries = request.retries.unwrap_or(call.retries);
    call.idempotency_key = request.idempotency_key;
    call.schema_version = request.schema_version;
    Ok(call)
}

fn item(
    Response { kind, payload, .. }: Response,
    correlation_id: CorrelationId,
    last: bool,
) -> CallResponse {
    CallResponse { kind, payload, correlation_id, chunks: Vec::new(), last }
}
