use futures::stream;
use kith_node::{Node, Topic, TopicEvent};
use kith_ops::{Result, TopicMessage};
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
            chunk.push("message", None, &TopicItem::Message(TopicMessage::new(node, message)));
        }
        TopicEvent::Gap(missed) => chunk.push("gap", None, &TopicItem::Gap { missed }),
        _ => {}
    }
}
