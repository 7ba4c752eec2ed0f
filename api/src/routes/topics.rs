use futures::stream;
use kith_node::{AgentId, MachineId, Node, Topic, TopicEvent, TrustDecision, TrustLevel};
use kith_ops::{Base64, Result, label, shapes};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::request::Request;
use crate::sse::{CHUNK_BYTES, Chunk, Events};

operations! {
    "Topics";

    /// Follow the messages of every subscription that `POST /subscribe` has made. A `gap` counts
    /// the messages that were lost on the way, or because the reader fell behind.
    GET "/events" Messages;
    FollowTopics query {
        /// Follow only this topic, and subscribe to it for as long as the stream is open.
        topic: Option<Topic>,
    } -> Events<TopicItem> = follow;
}

shapes! {
    /// A message on a topic.
    TopicMessage {
        subscription_id: String,
        topic: Topic,
        payload: Base64,
        sender: AgentId,
        machine_id: MachineId,
        label: Option<String>,
        /// Always true, since a message that does not verify is dropped.
        verified: bool,
        trust_level: TrustLevel,
        trust_decision: TrustDecision,
    }
}

/// An item of `GET /events`.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", content = "data", rename_all = "snake_case")]
#[allow(missing_docs, reason = "the names say it")]
pub enum TopicItem {
    Message(TopicMessage),
    Gap { missed: u64 },
}

async fn follow(op: FollowTopics, request: &Request) -> Result<Events<TopicItem>> {
    let node = request.cx.node.clone();
    let messages = match op.topic {
        Some(topic) => node.topics().listen(topic).await?,
        None => node.topics().messages().await?,
    };
    let chunks = stream::unfold((node, messages), |(node, mut messages)| async {
        let mut chunk = Chunk::new();
        write(&mut chunk, &node, messages.next().await?);
        while chunk.len() < CHUNK_BYTES
            && let Some(event) = messages.try_next()
        {
            write(&mut chunk, &node, event);
        }
        Some((chunk, (node, messages)))
    });
    Ok(Events::new(request, chunks))
}

fn write(chunk: &mut Chunk<TopicItem>, node: &Node, event: TopicEvent) {
    match event {
        TopicEvent::Message(message) => {
            let message = TopicMessage {
                subscription_id: message.subscription.to_string(),
                topic: message.topic,
                payload: Base64(message.payload),
                sender: message.sender,
                machine_id: message.machine,
                label: label(node, message.sender),
                // What does not verify never gets this far.
                verified: true,
                trust_level: node.gate().trust_level(message.sender),
                trust_decision: message.trust_decision,
            };
            chunk.push("message", None, &TopicItem::Message(message));
        }
        TopicEvent::Gap(missed) => chunk.push("gap", None, &TopicItem::Gap { missed }),
        _ => {}
    }
}
