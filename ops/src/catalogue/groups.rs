//! Group messages.

use kith_node::CorrelationId;
use kith_services::group::{Group, GroupId, Message};

use super::wait;
use crate::{Context, Result};

operations! {
    "Groups";

    /// List the groups.
    GET "/xp/groups" Messages;
    ListGroups -> Groups = |_, cx| Groups { groups: cx.services.groups.all().await? };

    /// Make a group. `members` are the agents to put in it besides this one.
    POST "/xp/groups" Messages;
    CreateGroup body { name: String, #[serde(default)] members: Vec<String> } -> Group =
        |op, cx| cx.services.groups.create(op.name, &cx.resolve_all(&op.members)?).await?;

    /// Show one group.
    GET "/xp/groups/{id}" Messages;
    GetGroup(id: GroupId) -> Group = |op, cx| cx.services.groups.get(op.id).await?;

    /// Add and remove members. Only the group's creator can.
    PATCH "/xp/groups/{id}" Messages;
    ChangeMembers(id: GroupId) body #[serde(deny_unknown_fields)] {
        #[serde(default)] add: Vec<String>,
        #[serde(default)] remove: Vec<String>,
    } -> Group = change;

    /// Leave a group.
    POST "/xp/groups/{id}/leave" Messages;
    LeaveGroup(id: GroupId) -> Group = |op, cx| cx.services.groups.leave(op.id).await?;

    /// Read up to 100 of a group's messages, oldest first.
    GET "/xp/groups/{id}/messages" Messages;
    ReadGroup(id: GroupId) query {
        /// The `seq` of the last message that was read.
        #[serde(default)] after: u64,
        /// How long to wait for a message, if there is none.
        #[serde(default)] wait_ms: u64,
    } -> GroupMessages = read;

    /// Write to a group.
    POST "/xp/groups/{id}/messages" Messages;
    WriteToGroup(id: GroupId) body {
        text: String,
        /// The `message_id` of the message that this answers.
        reply_to: Option<CorrelationId>,
    } -> Message = |op, cx| cx.services.groups.send(op.id, op.text, op.reply_to).await?;

    /// Delete this node's copy of all of a group's messages.
    DELETE "/xp/groups/{id}/messages" Messages;
    ClearGroup(id: GroupId) -> Group = |op, cx| cx.services.groups.clear(op.id).await?;
}

shapes! {
    /// The groups that this node knows of.
    Groups { groups: Vec<Group> }
    /// A page of a group's messages.
    GroupMessages { messages: Vec<Message> }
}

async fn change(op: ChangeMembers, cx: &Context) -> Result<Group> {
    let add = cx.resolve_all(&op.add)?;
    let remove = cx.resolve_all(&op.remove)?;
    Ok(cx.services.groups.change(op.id, &add, &remove).await?)
}

async fn read(op: ReadGroup, cx: &Context) -> Result<GroupMessages> {
    let wait = wait(Some(op.wait_ms))?;
    Ok(GroupMessages { messages: cx.services.groups.messages(op.id, op.after, wait).await? })
}
