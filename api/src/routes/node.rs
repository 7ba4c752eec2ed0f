use std::net::SocketAddr;

use kith_ops::{Empty, Error, GetNodeStatus, NodeStatus, Result, Scope, shapes};

use crate::openapi::OpenApi;
use crate::request::Request;

operations! {
    "Node";

    /// Show how the node is doing.
    GET "/status" Read;
    GetStatus -> Status = status;

    /// Give the OpenAPI document.
    GET "/openapi.json" Read;
    GetOpenApi -> OpenApi = |_, request| OpenApi::of(&request.api.routes.0);

    /// Stop the daemon. It replies first.
    POST "/shutdown" Admin;
    ShutDown -> Empty = shut_down;
}

shapes! {
    /// How a daemon is doing. `peers` leaves out those that are stalled.
    Status { #[serde(flatten)] node: NodeStatus, api_address: SocketAddr }
}

async fn status(_: GetStatus, Request { api, cx, .. }: &Request) -> Result<Status> {
    let mut node = cx.run(GetNodeStatus {}).await?;
    // They may quote what a server logged.
    if let Some(bridge) = api.mcp.as_ref().filter(|_| cx.scopes.has(Scope::Admin)) {
        node.warnings.extend(bridge.status().problems());
    }
    Ok(Status { node, api_address: api.endpoint.address })
}

async fn shut_down(_: ShutDown, request: &Request) -> Result<Empty> {
    let refusal = || Error::not_found("the program that embeds this node decides when it stops");
    request.api.shutdown.as_ref().ok_or_else(refusal)?.notify_one();
    Ok(Empty {})
}
