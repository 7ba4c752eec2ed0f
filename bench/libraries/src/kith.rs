//! Whole Kith nodes. Every batch is signed with Ed25519 and ML-DSA-65, and checked at every node.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use futures::{StreamExt, stream};
use kith_node::{Config, Home, Node, Topic, TopicEvent};

use crate::{Outgoing, TOPIC, Tally};

pub async fn start(
    count: usize,
    mut outgoing: Outgoing,
    tally: &Arc<Tally>,
    homes: &Path,
) -> Result<()> {
    let topic = TOPIC.parse::<Topic>()?;
    let mut config = Config::loopback();
    let mut nodes = Vec::new();
    for number in 0..count {
        let node = Node::start(Home::at(homes.join(number.to_string())), config.clone()).await?;
        config.peers.push(node.listen_addresses()[0].into());
        let mut messages = node.topics().listen(topic.clone()).await?;
        let tally = tally.clone();
        node.spawn(async move {
            while let Some(event) = messages.next().await {
                if let TopicEvent::Message(message) = event {
                    tally.hear(number, &message.payload);
                }
            }
        });
        nodes.push(node);
    }
    tokio::spawn(async move {
        let publish = async |payload| drop(nodes[0].topics().publish(&topic, payload).await);
        stream::poll_fn(|cx| outgoing.poll_recv(cx)).for_each_concurrent(None, publish).await;
    });
    Ok(())
}
