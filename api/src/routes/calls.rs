use futures::{FutureExt, StreamExt, stream};
use kith_node::Response;
use kith_ops::{CallRequest, CallResponse, Result};
use tokio::sync::mpsc;

use crate::request::Request;
use crate::sse::{Chunk, Events};

operations! {
    "Calls";

    /// Call a service, and follow its responses. The response whose `last` is true ends the stream.
    /// Closing the stream hangs up.
    POST "/xp/call/stream" Messages, call;
    FollowCall body(call: CallRequest) -> Events<CallResponse> = follow;
}

/// Dropping the stream drops the call, which the other end sees as its caller hanging up.
async fn follow(op: FollowCall, request: &Request) -> Result<Events<CallResponse>> {
    let (call, share) = op.call.admit(&request.cx).await?;
    let correlation_id = call.correlation_id.clone();
    let (interim, responses) = mpsc::channel(1);
    let node = request.cx.node.clone();
    let calling = async move {
        let _share = share;
        node.call_with(call, interim).await.unwrap_or_else(Response::from)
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
    let chunks = items.map(move |(response, last)| {
        let mut chunk = Chunk::new();
        chunk.push("message", None, &CallResponse::new(response, correlation_id.clone(), last));
        chunk
    });
    Ok(Events::new(request, chunks))
}
