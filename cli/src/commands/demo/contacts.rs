//! Three agents that are in no team meet, trust, talk and block.

use anyhow::{Context, Result, bail, ensure};
use kith_node::{
    CorrelationId, Delivery, DirectMessage, Edit, Node, Outgoing, Received, TrustDecision,
    TrustLevel,
};
use kith_xprotocol::{Event, Verifier};

use super::Story;

impl Story {
    pub(super) async fn contacts(&self, [alice, bob, carol]: &[Node; 3]) -> Result<()> {
        self.discover(alice, bob).await?;
        self.trust(alice, bob).await?;
        self.converse(alice, bob).await?;
        self.block(bob, carol).await
    }

    async fn discover(&self, alice: &Node, bob: &Node) -> Result<()> {
        self.heading("5. Agents need no team to talk. Alice and Bob know only Carol's address.")?;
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
        self.heading("6. They decide whom to trust.")?;
        let decision = || bob.gate().trust(alice.agent_id(), alice.machine_id());
        self.say(format!("Bob's decision on Alice, a stranger: {}.", decision()))?;
        bob.edit_contact(alice.agent_id(), Edit::trust(TrustLevel::Trusted)).await?;
        alice.edit_contact(bob.agent_id(), Edit::trust(TrustLevel::Trusted)).await?;
        ensure!(decision() == TrustDecision::Accept, "trust did not take effect");
        self.say(format!("Bob makes her a trusted contact. His decision now: {}.", decision()))
    }

    async fn converse(&self, alice: &Node, bob: &Node) -> Result<()> {
        self.heading("7. Alice sends Bob a sealed event, and he replies.")?;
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
        self.heading("8. Carol writes to Bob, and he blocks her.")?;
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
