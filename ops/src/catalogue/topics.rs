//! Publishing and subscribing.

use base64::Engine;
use base64::engine::{self, general_purpose};
use bytes::Bytes;
use kith_node::{AgentId, MachineId, Node, Topic, TrustDecision, TrustLevel};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Context, Empty, Error, Result, label};

operations! {
    "Topics";

    /// List the subscriptions.
    GET "/subscribe" Messages;
    ListSubscriptions -> Subscriptions = subscriptions;

    /// Subscribe to a topic. `GET /events` gives its messages.
    POST "/subscribe" Messages;
    Subscribe body { topic: Topic } -> Subscribed =
        |op, cx| Subscribed { subscription_id: cx.node.topics().subscribe(op.topic).await?.to_string() };

    /// End a subscription.
    DELETE "/subscribe/{id}" Messages;
    Unsubscribe(id: String) -> Empty = unsubscribe;

    /// Publish a signed message to a topic.
    POST "/publish" Messages, message;
    Publish body { topic: Topic, payload: Base64 } -> Published =
        |op, cx| Published { peers: cx.node.topics().publish(&op.topic, op.payload.0).await? };
}

shapes! {
    /// A new subscription to a topic.
    Subscribed { subscription_id: String }
    /// This node's subscriptions to topics.
    Subscriptions { subscriptions: Vec<Subscription> }
    /// A subscription to a topic. `peers` is how many peers are on that topic.
    Subscription { subscription_id: String, topic: Topic, peers: usize }
    /// How many peers a message was queued for. A peer that is too far behind is not counted.
    Published { peers: usize }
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

impl TopicMessage {
    /// A message as readers are shown it.
    pub fn new(node: &Node, message: kith_node::TopicMessage) -> Self {
        Self {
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
        }
    }
}

async fn subscriptions(_: ListSubscriptions, cx: &Context) -> Result<Subscriptions> {
    let subscriptions = cx.node.topics().subscriptions().await?.into_iter().map(|it| {
        Subscription { subscription_id: it.id.to_string(), topic: it.topic, peers: it.peers }
    });
    Ok(Subscriptions { subscriptions: subscriptions.collect() })
}

async fn unsubscribe(op: Unsubscribe, cx: &Context) -> Result<Empty> {
    match op.id.parse() {
        Ok(id) if cx.node.topics().unsubscribe(id).await? => Ok(Empty {}),
        _ => Err(Error::not_found("there is no such subscription; GET /subscribe lists them")),
    }
}

/// Bytes, written in standard base64.
#[derive(Debug, Clone, JsonSchema)]
#[schemars(with = "String", extend("format" = "byte"))]
pub struct Base64(pub Bytes);

cfg_select! {
    any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")) => {
        static STANDARD: std::sync::LazyLock<engine::Simd> =
            std::sync::LazyLock::new(|| engine::Simd::standard(general_purpose::PAD));
    }
    _ => { static STANDARD: engine::GeneralPurpose = general_purpose::STANDARD; }
}

impl Serialize for Base64 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Base64 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let decoded = STANDARD.decode(String::deserialize(deserializer)?);
        let bytes = decoded
            .map_err(|_| de::Error::custom("the payload must be standard base64, with padding"))?;
        Ok(Self(bytes.into()))
    }
}
