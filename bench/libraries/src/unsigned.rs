//! The ceiling: gossipsub on Kith's transport, one message at a time, with nothing signed.

use std::future::poll_fn;
use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::Result;
use kith_gossip::{GOSSIP_PROTOCOL, Router, RouterEvent, Topic, Verdict};
use kith_identity::MachineKey;
use kith_transport::{Network, NetworkConfig, NetworkEvent, NetworkEvents, Sockets};
use tokio::sync::mpsc;

use crate::{Outgoing, TOPIC, Tally};

pub async fn start(count: usize, outgoing: Outgoing, tally: &Arc<Tally>) -> Result<()> {
    let mut addresses = Vec::new();
    let mut outgoing = Some(outgoing);
    for number in 0..count {
        let sockets = Sockets::bind(&[(Ipv4Addr::LOCALHOST, 0).into()])?;
        let own = sockets.addresses()[0];
        let mut config = NetworkConfig::new(Arc::new(MachineKey::generate()), sockets);
        config.protocols = vec![GOSSIP_PROTOCOL];
        let (network, links) = Network::start(config)?;
        let outgoing = outgoing.take().unwrap_or(mpsc::channel(1).1);
        let running = network.clone();
        let topic = TOPIC.parse()?;
        let tally = tally.clone();
        tokio::spawn(async move {
            let _running = running;
            run(links, topic, outgoing, |payload| tally.hear(number, payload)).await;
        });
        for address in &addresses {
            network.dial_unknown(*address).await?;
        }
        addresses.push(own);
    }
    Ok(())
}

async fn run(mut links: NetworkEvents, topic: Topic, mut outgoing: Outgoing, hear: impl Fn(&[u8])) {
    let mut router = Router::new();
    let (frames_tx, mut frames) = mpsc::channel(64);
    router.join(&topic);
    loop {
        tokio::select! {
            Some(event) = links.next() => if let NetworkEvent::Linked(link, mut incoming) = event {
                let (streams, inbound) = mpsc::channel(1);
                tokio::spawn(router.attach(link).run(inbound, frames_tx.clone()));
                tokio::spawn(async move {
                    while let Some((_, stream)) = incoming.accept().await {
                        let _ = streams.send(stream).await;
                    }
                });
            },
            Some(payload) = outgoing.recv() => { _ = router.send(&topic, payload.into()) }
            Some(frame) = frames.recv() => drop(router.handle(frame)),
            event = poll_fn(|cx| router.poll(cx)) => if let RouterEvent::Received(message) = event {
                router.report(&message, Verdict::Forward);
                hear(&message.data);
            },
        }
    }
}
