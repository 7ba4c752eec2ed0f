use kith_node::{AgentId, HistoryEntry, Node, Partner};
use schemars::JsonSchema;
use serde::Deserialize;

use super::outbox::hindrance;
use super::{State, label};
use crate::error::ApiError;
use crate::extract::{Path, Query};
use crate::reply::{ApiResult, Reply};
use crate::types::{Conversation, Conversations, Direction, Empty, Thread, ThreadItem};

const MOST_LISTED: usize = 200;

pub(super) async fn list(api: State) -> ApiResult<Conversations> {
    let unread = api.node.received().unread().await?;
    let describe = |Partner { agent, last_at, .. }| Conversation {
        agent_id: agent,
        label: label(&api.node, agent),
        trust_level: api.node.gate().trust_level(agent),
        last_at,
        unread: unread.get(&agent).copied().unwrap_or(0),
    };
    let partners = api.node.history().partners().await?.into_iter().take(MOST_LISTED);
    Ok(Reply(Conversations { conversations: partners.map(describe).collect() }))
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Paging {
    pub(super) cursor: Option<String>,
}

pub(super) async fn one(
    api: State,
    Path(agent): Path<AgentId>,
    Query(paging): Query<Paging>,
) -> ApiResult<Thread> {
    let page = api.node.history().conversation(agent, paging.cursor).await?;
    let mut messages = Vec::new();
    for entry in page.entries {
        messages.push(item(&api.node, entry).await?);
    }
    Ok(Reply(Thread { messages, next_cursor: page.next_cursor }))
}

pub(super) async fn mark_read(api: State, Path(agent): Path<AgentId>) -> ApiResult<Empty> {
    api.node.received().mark_read(agent).await?;
    Ok(Reply(Empty {}))
}

async fn item(node: &Node, entry: HistoryEntry) -> Result<ThreadItem, ApiError> {
    let id = entry.event.id;
    let header = entry.event.header()?;
    let (direction, progress) = match node.core().is_own(header.sender.id()) {
        true => (Direction::Sent, node.outbox().progress(id).await?),
        false => (Direction::Received, None),
    };
    Ok(ThreadItem {
        id,
        direction,
        kind: header.kind,
        timestamp: header.timestamp,
        payload: entry.payload,
        state: progress.as_ref().map(|it| (&it.delivery).into()),
        reason: progress.and_then(|it| hindrance(&it).1),
    })
}
