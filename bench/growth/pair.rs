//! Two nodes with a past.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use kith_node::{
    AgentId, Config, CorrelationId, Delivery, Edit, EventId, Home, Kind, Messages, Node, Outgoing,
    Payload, Sent, Topic, TrustLevel,
};
use kith_services::Services;
use serde_json::json;
use tempfile::TempDir;
use tokio::sync::Mutex;

use crate::crowd;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Size {
    pub(crate) contacts: usize,
    pub(crate) discovered: usize,
    pub(crate) events: usize,
    pub(crate) topics: usize,
}

impl Size {
    pub(crate) fn times(self, n: usize) -> Self {
        let Self { contacts, discovered, events, topics } = self;
        Self {
            contacts: contacts * n,
            discovered: discovered * n,
            events: events * n,
            topics: topics * n,
        }
    }
}

/// Both have the contacts and the events. The recipient also has the topics and discovered agents.
pub(crate) struct Pair {
    pub(crate) sender: Node,
    pub(crate) recipient: Node,
    pub(crate) contacts: Vec<AgentId>,
    pub(crate) discovered: Vec<AgentId>,
    pub(crate) events: Vec<(EventId, CorrelationId)>,
    pub(crate) topics: Vec<(Topic, Mutex<Messages>)>,
    _homes: TempDir,
}

impl Pair {
    pub(crate) async fn filled(size: Size) -> Result<Self> {
        let homes = tempfile::tempdir()?;
        let began = Instant::now();
        let contacts: Vec<AgentId> = (0..size.contacts).map(|_| any_id().into()).collect();
        let start = async |name: &str, config| {
            let home = homes.path().join(name);
            fs::create_dir(&home)?;
            fs::write(home.join("contacts.json"), contacts_file(&contacts))?;
            anyhow::Ok(Node::start(Home::at(home), config).await?)
        };
        let recipient = start("recipient", config()).await?;
        let discovered = crowd::announce(&recipient, size.discovered).await?;
        let mut joining = config();
        joining.peers.push(recipient.listen_addresses()[0].into());
        let sender = start("sender", joining).await?;
        recipient.edit_contact(sender.agent_id(), Edit::trust(TrustLevel::Trusted)).await?;

        let mut topics = Vec::new();
        for n in 0..size.topics {
            let topic: Topic = format!("topic-{n}").parse()?;
            topics.push((topic.clone(), Mutex::new(recipient.topics().listen(topic).await?)));
        }
        let events = Vec::new();
        let mut pair =
            Self { sender, recipient, contacts, discovered, events, topics, _homes: homes };
        while pair.events.len() < size.events {
            let sent = pair.send_many(1000).await?;
            pair.events.extend(sent);
        }
        println!("{size:?}: filled in {:.0?}", began.elapsed());
        Ok(pair)
    }

    pub(crate) async fn send(&self) -> Result<Sent> {
        let kind = Kind::new("bench.note");
        let payload = Payload::new(&"x".repeat(254))?;
        Ok(self.sender.send(Outgoing::new(self.recipient.agent_id(), kind, payload)).await?)
    }

    pub(crate) async fn send_many(&self, count: usize) -> Result<Vec<(EventId, CorrelationId)>> {
        let deliver = async |_| {
            let mut sent = self.send().await?;
            ensure!(sent.settled().await == Delivery::Delivered);
            Ok((sent.id(), sent.correlation_id().clone()))
        };
        try_join_all((0..count).map(deliver)).await
    }

    /// How long the recipient takes to start, with its services, each of `count` times.
    pub(crate) async fn restarts(self, count: usize) -> Result<Vec<Duration>> {
        self.sender.shutdown().await;
        let mut node = self.recipient;
        let mut times = Vec::new();
        for _ in 0..count {
            node.shutdown().await;
            let began = Instant::now();
            let next = Node::start(node.home().clone(), config()).await?;
            Services::start(&next).await?;
            times.push(began.elapsed());
            node = next;
        }
        node.shutdown().await;
        Ok(times)
    }
}

/// The default limits are the larger size exactly, and the pair need room for each other.
fn config() -> Config {
    let mut config = Config::loopback();
    config.limits.contacts += 10;
    config.limits.discovered_agents += 10;
    config
}

pub(crate) fn label(n: usize) -> String {
    format!("Agent {n}")
}

fn any_id() -> [u8; 32] {
    std::array::from_fn(|_| fastrand::u8(..))
}

fn contacts_file(contacts: &[AgentId]) -> String {
    let contact = |(n, id)| {
        let machines = [json!({"machine_id": kith_node::MachineId::from(any_id())})];
        json!({"agent_id": id, "trust_level": "known", "label": label(n), "machines": machines})
    };
    json!({"contacts": contacts.iter().enumerate().map(contact).collect::<Vec<_>>()}).to_string()
}
