use kith_mcp::{Bridge, Status};

use super::{Patience, State};
use crate::error::ApiError;
use crate::extract::{Body, Query};
use crate::reply::{ApiResult, Reply};
use crate::types::Reload;

pub(super) async fn status(api: State, query: Query<Patience>) -> ApiResult<Status> {
    let bridge = bridge(&api)?;
    let settled = match query.patience()? {
        std::time::Duration::ZERO => None,
        patience => tokio::time::timeout(patience, bridge.settled()).await.ok(),
    };
    Ok(Reply(settled.unwrap_or_else(|| bridge.status())))
}

/// It takes no command, so that the token alone is never enough to have a program run.
pub(super) async fn reload(api: State, Body(request): Body<Reload>) -> ApiResult<Status> {
    Ok(Reply(bridge(&api)?.reload(&request.restart).await.map_err(ApiError::invalid)?))
}

fn bridge(api: &State) -> Result<&Bridge, ApiError> {
    api.mcp.as_ref().ok_or_else(|| ApiError::not_found("this node runs no MCP bridge"))
}
