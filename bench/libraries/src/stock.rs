//! rust-libp2p as it comes: gossipsub signs each message with Ed25519, over libp2p-quic.

use std::future::pending;
use std::sync::Arc;

use anyhow::Result;
use futures::StreamExt;
use libp2p::gossipsub::{Behaviour, Config, Event, IdentTopic, MessageAuthenticity};
use libp2p::swarm::SwarmEvent;
use libp2p::{Multiaddr, SwarmBuilder};

use crate::{Outgoing, TOPIC, Tally};

pub async fn start(count: usize, outgoing: Outgoing, tally: &Arc<Tally>) -> Result<()> {
    let mut addresses = Vec::<Multiaddr>::new();
    let mut outgoing = Some(outgoing);
    for number in 0..count {
        let gossipsub = |key: &libp2p::identity::Keypair| {
            let signed = MessageAuthenticity::Signed(key.clone());
            <Behaviour>::new(signed, Config::default()).expect("the defaults suit signing")
        };
        let builder = SwarmBuilder::with_new_identity().with_tokio().with_quic();
        let mut swarm = builder.with_behaviour(gossipsub)?.build();
        let topic = IdentTopic::new(TOPIC);
        swarm.behaviour_mut().subscribe(&topic)?;
        swarm.listen_on("/ip4/127.0.0.1/udp/0/quic-v1".parse()?)?;
        let own = loop {
            if let SwarmEvent::NewListenAddr { address, .. } = swarm.select_next_some().await {
                break address;
            }
        };
        addresses.iter().try_for_each(|address| swarm.dial(address.clone()))?;
        addresses.push(own);

        let mut outgoing = outgoing.take();
        let tally = tally.clone();
        tokio::spawn(async move {
            loop {
                let next = async {
                    match &mut outgoing {
                        Some(outgoing) => outgoing.recv().await,
                        None => pending().await,
                    }
                };
                tokio::select! {
                    Some(payload) = next => drop(swarm.behaviour_mut().publish(topic.clone(), payload)),
                    event = swarm.select_next_some() => {
                        if let SwarmEvent::Behaviour(Event::Message { message, .. }) = event {
                            tally.hear(number, &message.data);
                        }
                    }
                }
            }
        });
    }
    Ok(())
}
