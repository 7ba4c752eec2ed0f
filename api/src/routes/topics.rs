use futures::stream;
use kith_node::{Node, Topic, TopicEvent};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{State, label};
use crate::error::ApiError;
use crate::extract::{Body, MessageBody, Path, Query};
use crate::reply::{ApiResult, Reply};
use crate::sse::{CHUNK_BYTES, Chunk, Events};
use crate::types::{
    Base64, Empty, Publish, Published, Subscribe, Subscribed, Subscription, Subscriptions,
    TopicItem, TopicMessage,
};

pub(super) async fn subscribe(api: State, Body(request): Body<Subscribe>) -> ApiResult<Subscribed> {
    Ok(Reply(Subscribed {
        subscription_id: api.node.topics().subscribe(request.topic).await?.to_string(),
    }))
}

pub(super) async fn unsubscribe(api: State, Path(id): Path<String>) -> ApiResult<Empty> {
    match id.parse() {
        Ok(id) if api.node.topics().unsubscribe(id).await? => Ok(Reply(Empty {})),
        _ => Err(ApiError::not_found("there is no such subscription; GET /subscribe lists them")),
    }
}

pub(super) async fn subscriptions(api: State) -> ApiResult<Subscriptions> {
    let subscriptions = api.node.topics().subscriptions().await?.into_iter();
    let subscriptions = subscriptions.map(|s| Subscription {
        subscription_id: s.id.to_string(),
        topic: s.topic,
        peers: s.peers,
    });
    Ok(Reply(Subscriptions { subscriptions: subscriptions.collect() }))
}

pub(super) async fn publish(
    api: State,
    MessageBody(request, _place): MessageBody<Publish>,
) -> ApiResult<Published> {
    Ok(Reply(Published {
        peers: api.node.topics().publish(&request.topic, request.payload.0).await?,
    }))
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct StreamOptions {
    topic: Option<Topic>,
}

pub(super) async fn stream(
    api: State,
    Query(options): Query<StreamOptions>,
) -> Result<Events<TopicItem>, ApiError> {
    let messages = match options.topic {
        Some(topic) => api.node.topics().listen(topic).await?,
        None => api.node.topics().messages().await?,
    };
    Ok(Events::new(
        api.rooms.streams.clone(),
        stream::unfold((api, messages), |(api, mut messages)| async {
            let mut chunk = Chunk::new();
            write(&mut chunk, &api.node, messages.next().await?);
            while chunk.len() < CHUNK_BYTES
                && let Some(event) = messages.try_next()
            {
                write(&mut chunk, &api.node, event);
            }
            Some((chunk, (api, messages)))
        }),
    ))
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
