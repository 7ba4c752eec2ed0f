//! Shares, posts and data requests.

use kith_node::AgentId;
use kith_services::privacy::{DataRequest, DataRequestId};
use kith_services::sharing::{Share, Terms};
use kith_services::social::Feed;
use schemars::JsonSchema;
use serde::Deserialize;

use super::authority::Force;
use super::{Patience, State, recipient};
use crate::extract::{Body, Path, Query};
use crate::reply::{ApiResult, Reply};
use crate::types::{
    AskForData, DataRequests, Empty, Following, GrantShare, Posted, React, Reason, RevokeShare,
    Shares, WritePost,
};

const USUAL_POSTS: usize = 50;

pub(super) async fn shares(api: State) -> ApiResult<Shares> {
    Ok(Reply(Shares { shares: api.services.shares.all().await? }))
}

pub(super) async fn share(
    api: State,
    Query(Force { force }): Query<Force>,
    Body(request): Body<GrantShare>,
) -> ApiResult<Share> {
    let mut terms = Terms::new(request.resource, request.permissions);
    terms.scope = request.scope;
    terms.valid_until = request.valid_until;
    if !force {
        api.node.services().check_scope(&terms.grant_scope())?;
    }
    Ok(Reply(api.services.shares.share(recipient(&api.node, &request.to)?, terms).await?))
}

pub(super) async fn unshare(api: State, Body(request): Body<RevokeShare>) -> ApiResult<Empty> {
    api.services
        .shares
        .revoke(recipient(&api.node, &request.to)?, request.resource, request.reason)
        .await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn post(api: State, Body(request): Body<WritePost>) -> ApiResult<Posted> {
    let (id, event) = api.services.social.post(request.text, request.reply_to).await?;
    Ok(Reply(Posted { id, event }))
}

pub(super) async fn react(api: State, Body(request): Body<React>) -> ApiResult<Posted> {
    let (id, event) = api.services.social.react(request.target, request.reaction).await?;
    Ok(Reply(Posted { id, event }))
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Size {
    limit: Option<usize>,
}

pub(super) async fn feed(api: State, Query(size): Query<Size>) -> ApiResult<Feed> {
    Ok(Reply(api.services.social.feed(size.limit.unwrap_or(USUAL_POSTS)).await?))
}

pub(super) async fn following(api: State) -> ApiResult<Following> {
    Ok(Reply(Following { following: api.services.social.following().await? }))
}

pub(super) async fn follow(api: State, Path(agent): Path<AgentId>) -> ApiResult<Following> {
    api.services.social.follow(agent).await?;
    following(api).await
}

pub(super) async fn unfollow(api: State, Path(agent): Path<AgentId>) -> ApiResult<Following> {
    api.services.social.unfollow(agent).await?;
    following(api).await
}

pub(super) async fn requests(api: State) -> ApiResult<DataRequests> {
    Ok(Reply(DataRequests { requests: api.services.privacy.all().await? }))
}

pub(super) async fn ask(api: State, Body(request): Body<AskForData>) -> ApiResult<DataRequest> {
    Ok(Reply(api.services.privacy.ask(recipient(&api.node, &request.to)?, request.action).await?))
}

pub(super) async fn request(
    api: State,
    Path(id): Path<DataRequestId>,
    query: Query<Patience>,
) -> ApiResult<DataRequest> {
    Ok(Reply(api.services.privacy.get(id, query.patience()?).await?))
}

pub(super) async fn approve(api: State, Path(id): Path<DataRequestId>) -> ApiResult<DataRequest> {
    Ok(Reply(api.services.privacy.approve(id).await?))
}

pub(super) async fn decline(
    api: State,
    Path(id): Path<DataRequestId>,
    Body(request): Body<Reason>,
) -> ApiResult<DataRequest> {
    Ok(Reply(api.services.privacy.decline(id, request.reason).await?))
}
