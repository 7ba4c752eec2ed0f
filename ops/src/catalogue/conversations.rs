//! What has passed between this agent and each other.

use kith_node::{
    AgentId, EventId, HistoryEntry, Kind, Node, Partner, Payload, TrustLevel, UnixTime,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::outbox::hindrance;
use crate::{Context, DeliveryState, Empty, Result, label};

const MOST_LISTED: usize = 200;

operations! {
    "Conversations";

    /// List up to 200 conversations, latest first. A conversation is the messages, files and events
    /// outside `xp` between this agent and another. The list and its counts cover
    /// the last 10,000 events.
    GET "/xp/conversations" Messages;
    ListConversations -> Conversations = list;

    /// Read a page of the conversation with an agent, newest first. This does not mark its events
    /// as read.
    GET "/xp/conversations/{id}" Messages;
    ReadConversation(id: AgentId) query { cursor: Option<String> } -> Thread = read;

    /// Mark the events of the conversation with an agent as read.
    POST "/xp/conversations/{id}/read" Messages;
    MarkConversationRead(id: AgentId) -> Empty =
        |op, cx| cx.node.received().mark_read(op.id).await?;
}

shapes! {
    /// The latest conversations.
    Conversations { conversations: Vec<Conversation> }
    /// The conversation with one agent.
    Conversation {
        agent_id: AgentId,
        label: Option<String>,
        trust_level: TrustLevel,
        /// The time of its latest event.
        last_at: UnixTime,
        /// How many of its events no reader has been given.
        unread: u64,
    }
    /// A page of a conversation. Give any `next_cursor` as `cursor` for the next page.
    Thread { messages: Vec<ThreadItem>, next_cursor: Option<String> }
    /// An event in a conversation.
    ThreadItem {
        id: EventId,
        direction: Direction,
        kind: Kind,
        timestamp: UnixTime,
        /// `null` if this node cannot read it.
        payload: Option<Payload>,
        /// For an event that was sent, until a week after it expires.
        state: Option<DeliveryState>,
        /// Why the event was refused, or is still queued.
        reason: Option<String>,
    }
}

/// Whether this agent sent something, or received it.
#[allow(missing_docs, reason = "the names say it")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    Sent,
    Received,
}

async fn list(_: ListConversations, cx: &Context) -> Result<Conversations> {
    let unread = cx.node.received().unread().await?;
    let describe = |Partner { agent, last_at, .. }| Conversation {
        agent_id: agent,
        label: label(&cx.node, agent),
        trust_level: cx.node.gate().trust_level(agent),
        last_at,
        unread: unread.get(&agent).copied().unwrap_or(0),
    };
    let partners = cx.node.history().partners().await?.into_iter().take(MOST_LISTED);
    Ok(Conversations { conversations: partners.map(describe).collect() })
}

async fn read(op: ReadConversation, cx: &Context) -> Result<Thread> {
    let page = cx.node.history().conversation(op.id, op.cursor).await?;
    let mut messages = Vec::new();
    for entry in page.entries {
        messages.push(item(&cx.node, entry).await?);
    }
    Ok(Thread { messages, next_cursor: page.next_cursor })
}

async fn item(node: &Node, entry: HistoryEntry) -> Result<ThreadItem> {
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
