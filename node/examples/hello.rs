//! Starts two nodes, and sends an event from one to the other.

use kith_node::{Config, Edit, Home, Node, Outgoing, Payload, TrustLevel};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Two nodes on loopback. Each makes its keys in its own home.
    let folder = tempfile::tempdir()?;
    let bob = Node::start(Home::at(folder.path().join("bob")), Config::loopback()).await?;
    let mut config = Config::loopback();
    config.peers.push(bob.listen_addresses()[0].into());
    let alice = Node::start(Home::at(folder.path().join("alice")), config).await?;

    bob.edit_contact(alice.agent_id(), Edit::trust(TrustLevel::Trusted)).await?;

    // `send` returns once the event is on Alice's disk, and `settled` once it is on Bob's.
    let payload = Payload::parse(r#"{"text": "hello"}"#)?;
    let event = Outgoing::new(bob.agent_id(), "acme.note.create".parse()?, payload);
    let delivery = alice.send(event).await?.settled().await;
    assert_eq!(delivery.as_str(), "delivered");

    let received = bob.inbox(0).next().await?;
    assert_eq!(received.sender, alice.agent_id());
    assert_eq!(received.payload.as_str(), r#"{"text":"hello"}"#);

    alice.shutdown().await;
    bob.shutdown().await;
    Ok(())
}
