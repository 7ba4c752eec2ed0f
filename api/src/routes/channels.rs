use kith_node::AgentId;
use kith_node::channel::Channel;

use super::{Patience, State, recipient};
use crate::extract::{Body, Path, Query};
use crate::reply::{ApiResult, Reply};
use crate::types::{Addressed, Channels, Empty};

pub(super) async fn list(api: State) -> ApiResult<Channels> {
    Ok(Reply(Channels { channels: api.node.channels().all().await? }))
}

pub(super) async fn open(api: State, Body(request): Body<Addressed>) -> ApiResult<Channel> {
    Ok(Reply(api.node.channels().open(recipient(&api.node, &request.to)?).await?))
}

pub(super) async fn one(
    api: State,
    Path(agent): Path<AgentId>,
    query: Query<Patience>,
) -> ApiResult<Channel> {
    Ok(Reply(api.node.channels().get(agent, query.patience()?).await?))
}

pub(super) async fn close(api: State, Path(agent): Path<AgentId>) -> ApiResult<Empty> {
    api.node.channels().close(agent).await?;
    Ok(Reply(Empty {}))
}
