//! iroh-gossip, which signs nothing. It has no relay, and is told every address.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Result;
use futures::StreamExt;
use iroh::address_lookup::MemoryLookup;
use iroh::endpoint::presets::Minimal;
use iroh::protocol::Router;
use iroh::{Endpoint, EndpointAddr, RelayMode};
use iroh_gossip::api::Event;
use iroh_gossip::proto::HyparviewConfig;
use iroh_gossip::{ALPN, Gossip, TopicId};

use crate::{Outgoing, Tally};

pub async fn start(count: usize, mut outgoing: Outgoing, tally: &Arc<Tally>) -> Result<()> {
    let addresses = MemoryLookup::new();
    let mut ids = Vec::new();
    let mut senders = Vec::new();
    for number in 0..count {
        let endpoint = Endpoint::builder(Minimal)
            .relay_mode(RelayMode::Disabled)
            .address_lookup(addresses.clone())
            .clear_ip_transports()
            .bind_addr(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))?
            .bind()
            .await?;
        let own = EndpointAddr::new(endpoint.id()).with_ip_addr(endpoint.bound_sockets()[0]);
        addresses.add_endpoint_info(own);
        // By default a node keeps five neighbours, and a message holds 4 KiB.
        let everyone = HyparviewConfig { active_view_capacity: count, ..Default::default() };
        let gossip = Gossip::builder().membership_config(everyone).max_message_size(64 * 1024);
        let gossip = gossip.spawn(endpoint.clone());
        let router = Router::builder(endpoint.clone()).accept(ALPN, gossip.clone()).spawn();
        let topic = gossip.subscribe(TopicId::from_bytes([1; 32]), ids.clone()).await?;
        let (sender, mut events) = topic.split();
        let tally = tally.clone();
        ids.push(endpoint.id());
        senders.push(sender);
        tokio::spawn(async move {
            let _running = (router, gossip);
            while let Some(Ok(event)) = events.next().await {
                if let Event::Received(message) = event {
                    tally.hear(number, &message.content);
                }
            }
        });
    }
    tokio::spawn(async move {
        while let Some(payload) = outgoing.recv().await {
            let _ = senders[0].broadcast(payload).await;
        }
    });
    Ok(())
}
