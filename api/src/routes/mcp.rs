use kith_mcp::{Bridge, Status};
use kith_ops::{Error, Result, Scope, wait};
use tokio::time::timeout;

use crate::request::Request;
use crate::router::Routes;

operations! {
    "MCP";

    /// Show the state of the MCP bridge. With `wait_ms`, it waits until no server is starting.
    GET "/mcp/status" Admin;
    GetMcpStatus query { wait_ms: Option<u64> } -> Status = status;

    /// Have the bridge read its files again. It takes no command, so that the token alone is never
    /// enough to have a program run.
    POST "/mcp/reload" Admin;
    ReloadMcp body {
        /// The servers to restart even if their entries have not changed.
        #[serde(default)] restart: Vec<String>,
    } -> Status = |op, request| bridge(request)?.reload(&op.restart).await.map_err(Error::invalid)?;
}

pub(super) fn register_transports(routes: &mut Routes) {
    let transports = [
        ["POST", "/mcp", "Streamable HTTP: send a message. A session never expires."],
        ["GET", "/mcp", "Streamable HTTP: listen"],
        ["DELETE", "/mcp", "Streamable HTTP: end a session"],
        ["GET", "/mcp/sse", "The older transport: listen"],
        ["POST", "/mcp/messages", "The older transport: send a message"],
        ["GET", "/mcp/stream", "With `Upgrade: mcp`, lines of JSON-RPC, as `kith mcp serve` uses"],
    ];
    routes.add_foreign("MCP", Some(Scope::Messages), &transports);
}

async fn status(op: GetMcpStatus, request: &Request) -> Result<Status> {
    let bridge = bridge(request)?;
    let settled = match wait(op.wait_ms)? {
        wait if wait.is_zero() => None,
        wait => timeout(wait, bridge.settled()).await.ok(),
    };
    Ok(settled.unwrap_or_else(|| bridge.status()))
}

fn bridge(request: &Request) -> Result<&Bridge> {
    request.api.mcp.as_ref().ok_or_else(|| Error::not_found("this node runs no MCP bridge"))
}
