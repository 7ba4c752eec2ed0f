//! Three real nodes on loopback. Each line is printed only after it has been seen to be true.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kith_node::{
    Config, CorrelationId, Delivery, DirectMessage, Edit, Home, Node, Outgoing, Received,
    TrustDecision, TrustLevel,
};
use kith_xprotocol::{Event, Verifier};
use serde::Serialize;
use tokio::time::timeout;

use crate::output::Output;

const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) fn run(output: Output) -> Result<()> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    crate::log::start("kith=warn", None)?;
    super::runtime()?.block_on(async {
        let story = Story { output, began: Instant::now() };
        let carol = start(folder.path(), "carol", None).await?;
        let alice = start(folder.path(), "alice", Some(&carol)).await?;
        let bob = start(folder.path(), "bob", Some(&carol)).await?;
        let told = timeout(PATIENCE, story.tell(&alice, &bob, &carol)).await;
        tokio::join!(alice.shutdown(), bob.shutdown(), carol.shutdown());
        told.context("the demo got stuck")?
    })
}

async fn start(folder: &Path, name: &str, peer: Option<&Node>) -> Result<Node> {
    let mut config = Config::loopback();
    config.peers.extend(peer.map(|peer| peer.listen_addresses()[0].into()));
    Ok(Node::start(Home::at(folder.join(name)), config).await?)
}

struct Story {
    output: Output,
    began: Instant,
}

impl Story {
    async fn tell(&self, alice: &Node, bob: &Node, carol: &Node) -> Result<()> {
        self.heading("1. Three nodes start, each with new Ed25519 + ML-DSA-65 keys.")?;
        for (name, node) in [("Alice", alice), ("Bob", bob), ("Carol", carol)] {
            self.say(format!(
                "{name} is agent {} on {}.",
                node.agent_id().short(),
                node.listen_addresses()[0]
            ))?;
        }
        self.discover(alice, bob).await?;
        self.trust(alice, bob).await?;
        self.converse(alice, bob).await?;
        self.block(bob, carol).await?;
        self.heading("Done. The README shows how to do the same with two daemons.")
    }

    async fn discover(&self, alice: &Node, bob: &Node) -> Result<()> {
        self.heading("2. Alice and Bob know only Carol's address.")?;
        alice.mesh().near(bob.agent_id()).await;
        let link = alice.mesh().peers().into_iter().find(|peer| peer.agent_id == bob.agent_id());
        let link = link.context("Alice lost her link to Bob")?;
        let found =
            alice.mesh().discovered_agent(bob.agent_id()).context("Alice did not discover Bob")?;
        self.say(format!(
            "Through Carol, Alice finds Bob on machine {}.",
            found.machine_id.short()
        ))?;
        self.say(format!(
            "They connect: {}, with {} key exchange.",
            link.path.as_str(),
            link.key_exchange
        ))
    }

    async fn trust(&self, alice: &Node, bob: &Node) -> Result<()> {
        self.heading("3. They decide whom to trust.")?;
        let decision = || bob.gate().trust(alice.agent_id(), alice.machine_id());
        self.say(format!("Bob's decision on Alice, a stranger: {}.", decision()))?;
        bob.edit_contact(alice.agent_id(), Edit::trust(TrustLevel::Trusted)).await?;
        alice.edit_contact(bob.agent_id(), Edit::trust(TrustLevel::Trusted)).await?;
        ensure!(decision() == TrustDecision::Accept, "trust did not take effect");
        self.say(format!("Bob makes her a trusted contact. His decision now: {}.", decision()))
    }

    async fn converse(&self, alice: &Node, bob: &Node) -> Result<()> {
        self.heading("4. Alice sends Bob a sealed event, and he replies.")?;
        let question = deliver(alice, bob, "Dinner on Saturday?", None).await?;
        self.say(format!("Bob has it on disk, and reads: {}", question.payload.as_str()))?;

        let original = question.original()?;
        let event = Verifier::default()
            .verify(Event::from_json(original.get(), &bob.limits().events())?)?;
        ensure!(
            event.is_sealed() && !original.get().contains("Saturday"),
            "the event was not sealed"
        );
        self.say(format!(
            "Event {} verifies alone, and its payload is ciphertext.",
            event.id().short()
        ))?;

        let answer =
            deliver(bob, alice, "Yes, at seven.", Some(question.correlation_id.clone())).await?;
        ensure!(
            answer.correlation_id == question.correlation_id,
            "the reply lost its correlation id"
        );
        self.say(format!("Alice reads the reply: {}", answer.payload.as_str()))
    }

    async fn block(&self, bob: &Node, carol: &Node) -> Result<()> {
        self.heading("5. Carol writes to Bob, and he blocks her.")?;
        let first = deliver(carol, bob, "Buy my tokens!", None).await?;
        self.say(format!("Her first message arrives, labelled {}.", first.trust_decision))?;
        bob.edit_contact(carol.agent_id(), Edit::trust(TrustLevel::Blocked)).await?;
        let Delivery::Refused(why) =
            carol.send(message(bob, "Last chance!")).await?.settled().await
        else {
            bail!("a blocked sender was not refused");
        };
        self.say(format!("Her second is turned away: {why}."))?;
        let inbox = bob.inbox(0).page(10).await?;
        ensure!(
            inbox.iter().all(|event| event.sender != carol.agent_id()),
            "a blocked sender is in the inbox"
        );
        self.say("Her first is gone from his inbox too.".to_owned())
    }

    fn heading(&self, text: &str) -> Result<()> {
        self.line(text, || vec![String::new(), text.to_owned()])
    }

    fn say(&self, text: String) -> Result<()> {
        self.line(&text, || vec![format!("   {:>4} ms  {text}", self.began.elapsed().as_millis())])
    }

    fn line(&self, text: &str, lines: impl FnOnce() -> Vec<String>) -> Result<()> {
        #[derive(Serialize)]
        struct Step<'a> {
            elapsed_ms: u128,
            text: &'a str,
        }
        self.output
            .result(&Step { elapsed_ms: self.began.elapsed().as_millis(), text }, |_| lines())
    }
}

fn message(to: &Node, text: &str) -> Outgoing {
    let payload = DirectMessage::encode(text.as_bytes(), &to.limits().events());
    Outgoing::new(to.agent_id(), DirectMessage::kind(), payload)
}

async fn deliver(
    from: &Node,
    to: &Node,
    text: &str,
    reply_to: Option<CorrelationId>,
) -> Result<Received> {
    let mut inbox = to.inbox(to.received().end().await?);
    let mut outgoing = message(to, text);
    outgoing.correlation_id = reply_to;
    let delivery = from.send(outgoing).await?.settled().await;
    ensure!(delivery == Delivery::Delivered, "an event was {}", delivery.as_str());
    Ok(inbox.next().await?)
}
