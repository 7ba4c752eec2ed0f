//! A channel beside per-event sealing, and a message to a group of 50. All are nodes on loopback.

#![allow(clippy::print_stdout, reason = "it reports")]

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use kith_node::channel::State;
use kith_node::{Config, Delivery, Edit, Home, Kind, Node, Outgoing, Payload, TrustLevel};
use kith_services::Services;
use tempfile::TempDir;

const ROUNDS: usize = 15;
const STREAMED: usize = 2000;
const TURNS: usize = 100;
const MEMBERS: usize = 50;
const PATIENCE: Duration = Duration::from_secs(60);

struct Agent {
    node: Node,
    services: Services,
    _home: TempDir,
}

impl Agent {
    /// It dials `friend`, and the two trust each other.
    async fn start(friend: Option<&Self>) -> Result<Self> {
        let home = tempfile::tempdir()?;
        let mut config = Config::loopback();
        config.peers.extend(friend.map(|it| it.node.listen_addresses()[0].into()));
        let node = Node::start(Home::at(home.path()), config).await?;
        let this = Self { services: Services::start(&node).await?, node, _home: home };
        for (one, other) in friend.into_iter().flat_map(|friend| [(&this, friend), (friend, &this)])
        {
            one.node.edit_contact(other.node.agent_id(), Edit::trust(TrustLevel::Trusted)).await?;
            while one.node.mesh().ping(other.node.agent_id()).await.is_err() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
        Ok(this)
    }

    async fn deliver(&self, to: &Self) -> Result<()> {
        let outgoing = Outgoing::new(
            to.node.agent_id(),
            Kind::new("bench.note"),
            Payload::new(&"x".repeat(254))?,
        );
        ensure!(
            self.node.send(outgoing).await?.settled().await == Delivery::Delivered,
            "an event was not delivered"
        );
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    channels().await?;
    group().await
}

async fn channels() -> Result<()> {
    let alice = Agent::start(None).await?;
    let carol = Agent::start(None).await?;
    let bob = Agent::start(Some(&alice)).await?;
    let dave = Agent::start(Some(&carol)).await?;
    alice.node.channels().close(bob.node.agent_id()).await?;
    bob.node.channels().close(alice.node.agent_id()).await?;
    carol.node.channels().open(dave.node.agent_id()).await?;
    ensure!(
        carol.node.channels().get(dave.node.agent_id(), PATIENCE).await?.state == State::Open,
        "there is no channel"
    );

    let mut times = [[const { Vec::new() }; 2], [const { Vec::new() }; 2]];
    for _ in 0..ROUNDS {
        for ((one, other), [streamed, turns]) in
            [(&alice, &bob), (&carol, &dave)].into_iter().zip(&mut times)
        {
            let began = Instant::now();
            try_join_all((0..STREAMED).map(|_| one.deliver(other))).await?;
            streamed.push(began.elapsed() / STREAMED as u32);
            let began = Instant::now();
            for _ in 0..TURNS {
                one.deliver(other).await?;
                other.deliver(one).await?;
            }
            turns.push(began.elapsed() / (2 * TURNS) as u32);
        }
    }
    for (how, [streamed, turns]) in ["sealed", "channel"].into_iter().zip(times) {
        report(&format!("{how}, each of {STREAMED} at once"), streamed);
        report(&format!("{how}, each by turns"), turns);
    }
    Ok(())
}

async fn group() -> Result<()> {
    let creator = Agent::start(None).await?;
    let mut members = Vec::new();
    for _ in 1..MEMBERS {
        members.push(Agent::start(Some(&creator)).await?);
    }
    let ids = Vec::from_iter(members.iter().map(|it| it.node.agent_id()));
    let id = creator.services.groups.create("all".to_owned(), &ids).await?.group_id;
    for member in &members {
        while member.services.groups.get(id).await.is_err() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    let mut sent = Vec::new();
    let mut read = Vec::new();
    for after in 0..2 * ROUNDS as u64 {
        let began = Instant::now();
        creator.services.groups.send(id, "x".repeat(256), None).await?;
        sent.push(began.elapsed());
        let pages =
            try_join_all(members.iter().map(|it| it.services.groups.messages(id, after, PATIENCE)))
                .await?;
        ensure!(pages.iter().all(|page| page.len() == 1), "a member missed a message");
        read.push(began.elapsed());
    }
    report(&format!("a group of {MEMBERS}, on the sender's disk"), sent);
    report(&format!("a group of {MEMBERS}, read by all"), read);
    Ok(())
}

fn report(what: &str, mut times: Vec<Duration>) {
    times.sort();
    println!(
        "{what}: median {:.1?}, from {:.1?} to {:.1?}",
        times[times.len() / 2],
        times[0],
        times[times.len() - 1]
    );
}
