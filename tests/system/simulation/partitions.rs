//! A network that splits, and joins again.

use std::ops::Range;
use std::time::Duration;

use kith_node::{Delivery, Messages, Topic, TopicEvent};
use tokio::time::sleep;

use super::world::{Machine, World, until};

#[tokio::test(start_paused = true)]
async fn events_cross_a_partition_once_and_in_order_when_it_heals() {
    let world = World::new();
    let (alice, bob) = world.pair().await;
    let texts = Vec::from_iter((0..20).map(|n| n.to_string()));
    let mut sent = Vec::new();
    for (n, text) in texts.iter().enumerate() {
        // By now some events have their receipts, and some events and receipts are on the wire.
        if n == 10 {
            world.cut_off([&alice]);
        }
        sent.push((alice.post(&bob, text).await.id(), bob.post(&alice, text).await.id()));
        sleep(Duration::from_millis(15)).await;
    }
    until("the split", async || !alice.is_linked_to(&bob) && !bob.is_linked_to(&alice)).await;
    assert!(bob.notes().await.len() <= 11 && alice.notes().await.len() <= 10);
    assert_eq!(alice.delivery(sent[10].0).await, Delivery::Queued);

    world.cut_off([]);
    for (from_alice, from_bob) in sent {
        alice.await_receipt(from_alice).await;
        bob.await_receipt(from_bob).await;
    }
    assert_eq!(alice.notes().await, texts);
    assert_eq!(bob.notes().await[1..], texts);
}

#[tokio::test(start_paused = true)]
async fn a_partition_heals_and_the_first_node_may_leave() {
    let world = World::new();
    let first = world.node(&[]).await;
    let mut nodes = Vec::new();
    for _ in 0..6 {
        nodes.push(world.node(&[&first]).await);
    }
    let mut topic = Readers::new(&nodes).await;
    topic.spreads(&nodes[0], 0..6, "whole").await;
    converse(&nodes[0], &nodes[5]).await;

    first.vanish().await;
    let (left, right) = nodes.split_at(3);
    world.cut_off(left);
    until("the split", async || !are_linked(left, right)).await;
    let across = nodes[0].post(&nodes[5], "across").await.id();
    topic.spreads(&nodes[0], 0..3, "left").await;
    topic.spreads(&nodes[5], 3..6, "right").await;
    converse(&nodes[1], &nodes[2]).await;
    converse(&nodes[3], &nodes[4]).await;
    assert!(!topic.has_heard(5, "left"));
    assert_eq!(nodes[0].delivery(across).await, Delivery::Queued);

    world.cut_off([]);
    topic.spreads(&nodes[1], 0..6, "whole again").await;
    nodes[0].await_receipt(across).await;
    assert_eq!(nodes[5].notes().await, ["hello", "across"]);
}

fn are_linked(left: &[Machine], right: &[Machine]) -> bool {
    left.iter().any(|one| right.iter().any(|two| one.is_linked_to(two) || two.is_linked_to(one)))
}

async fn converse(one: &Machine, two: &Machine) {
    for (from, to) in [(one, two), (two, one)] {
        until("a search", async || from.mesh().find_agent(to.id).await.is_some()).await;
        from.deliver(to, "hello").await;
    }
}

/// A reader of one topic on each node, and what it has heard.
struct Readers {
    topic: Topic,
    readers: Vec<(Messages, Vec<Vec<u8>>)>,
}

impl Readers {
    async fn new(nodes: &[Machine]) -> Self {
        let topic: Topic = "all".parse().unwrap();
        let mut readers = Vec::new();
        for node in nodes {
            readers.push((node.topics().listen(topic.clone()).await.unwrap(), Vec::new()));
        }
        Self { topic, readers }
    }

    /// Publishes `text` until each of `readers` has heard it.
    async fn spreads(&mut self, author: &Machine, readers: Range<usize>, text: &'static str) {
        until(text, async || {
            author.topics().publish(&self.topic, text).await.unwrap();
            readers.clone().all(|reader| self.has_heard(reader, text))
        })
        .await;
    }

    fn has_heard(&mut self, reader: usize, text: &str) -> bool {
        let (messages, heard) = &mut self.readers[reader];
        while let Some(event) = messages.try_next() {
            if let TopicEvent::Message(message) = event {
                heard.push(message.payload.into());
            }
        }
        heard.iter().any(|payload| payload == text.as_bytes())
    }
}
