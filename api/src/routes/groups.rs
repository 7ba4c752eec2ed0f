use kith_services::group::{Group, GroupId, Message};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{State, recipients, wait};
use crate::extract::{Body, Path, Query};
use crate::reply::{ApiResult, Reply};
use crate::types::{ChangeMembers, CreateGroup, GroupMessages, Groups, Say};

pub(super) async fn list(api: State) -> ApiResult<Groups> {
    Ok(Reply(Groups { groups: api.services.groups.all().await? }))
}

pub(super) async fn create(api: State, Body(request): Body<CreateGroup>) -> ApiResult<Group> {
    Ok(Reply(
        api.services.groups.create(request.name, &recipients(&api.node, &request.members)?).await?,
    ))
}

pub(super) async fn one(api: State, Path(id): Path<GroupId>) -> ApiResult<Group> {
    Ok(Reply(api.services.groups.get(id).await?))
}

pub(super) async fn change(
    api: State,
    Path(id): Path<GroupId>,
    Body(request): Body<ChangeMembers>,
) -> ApiResult<Group> {
    let add = recipients(&api.node, &request.add)?;
    let remove = recipients(&api.node, &request.remove)?;
    Ok(Reply(api.services.groups.change(id, &add, &remove).await?))
}

pub(super) async fn leave(api: State, Path(id): Path<GroupId>) -> ApiResult<Group> {
    Ok(Reply(api.services.groups.leave(id).await?))
}

pub(super) async fn send(
    api: State,
    Path(id): Path<GroupId>,
    Body(request): Body<Say>,
) -> ApiResult<Message> {
    Ok(Reply(api.services.groups.send(id, request.text, request.reply_to).await?))
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Paging {
    #[serde(default)]
    after: u64,
    #[serde(default)]
    wait_ms: u64,
}

pub(super) async fn messages(
    api: State,
    Path(id): Path<GroupId>,
    Query(paging): Query<Paging>,
) -> ApiResult<GroupMessages> {
    Ok(Reply(GroupMessages {
        messages: api.services.groups.messages(id, paging.after, wait(paging.wait_ms)?).await?,
    }))
}

pub(super) async fn clear(api: State, Path(id): Path<GroupId>) -> ApiResult<Group> {
    Ok(Reply(api.services.groups.clear(id).await?))
}
