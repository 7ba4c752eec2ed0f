//! A peer that passes on the announcements of a crowd of agents.

use std::future::poll_fn;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use futures::FutureExt;
use kith_discovery::{Announcement, Reach, Validity};
use kith_gossip::{GOSSIP_PROTOCOL, Layer, Router};
use kith_identity::{AgentId, AgentKey, MachineKey, UnixTime};
use kith_node::Node;
use kith_transport::{Network, NetworkConfig, NetworkEvent, Sockets};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::sleep;

/// Announcements that may be on their way, which is well within gossipsub's queue.
const WINDOW: usize = 64;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Message)]
struct Greeting {
    #[prost(bytes = "bytes", tag = "1")]
    announcement: Bytes,
}

/// Has `node` discover `count` new agents, each on a machine of its own, and gives their ids.
pub(crate) async fn announce(node: &Node, count: usize) -> Result<Vec<AgentId>> {
    let machine = Arc::new(MachineKey::generate());
    let greeting = Greeting { announcement: announcement(&machine).1 };
    let sockets = Sockets::bind(&[(Ipv4Addr::LOCALHOST, 0).into()])?;
    let mut config = NetworkConfig::new(machine, sockets);
    config.greeting = greeting.encode_to_vec().into();
    config.protocols = vec![GOSSIP_PROTOCOL];
    let (network, mut links) = Network::start(config)?;
    network.dial_unknown(node.listen_addresses()[0]).await?;
    let Some(NetworkEvent::Linked(link, mut incoming)) = links.next().await else {
        bail!("there is no link");
    };
    let (streams, inbound) = mpsc::channel(1);
    let (frames_tx, mut frames) = mpsc::channel(64);
    let mut router = Router::new();
    let topic = Layer::Agent.broadcast_topic();
    tokio::spawn(router.attach(link).run(inbound, frames_tx));
    tokio::spawn(async move {
        while let Some((_, stream)) = incoming.accept().await {
            let _ = streams.send(stream).await;
        }
    });

    let mut agents = Vec::new();
    let mut heard = 0;
    let mut progress = Instant::now();
    while heard < count {
        while let Ok(frame) = frames.try_recv() {
            router.handle(frame);
        }
        while poll_fn(|cx| router.poll(cx)).now_or_never().is_some() {}
        if agents.get(heard).is_some_and(|agent| node.mesh().discovered_agent(*agent).is_some()) {
            heard += 1;
            progress = Instant::now();
        } else if agents.len() < count.min(heard + WINDOW) && router.subscribers(&topic).count() > 0
        {
            let (agent, bytes) = announcement(&MachineKey::generate());
            router.send(&topic, bytes.into())?;
            agents.push(agent);
        } else {
            ensure!(progress.elapsed() < PATIENCE, "the node has stopped hearing announcements");
            sleep(Duration::from_millis(1)).await;
        }
    }
    network.shutdown().await;
    Ok(agents)
}

fn announcement(machine: &MachineKey) -> (AgentId, Bytes) {
    let agent = AgentKey::generate();
    let now = UnixTime::now();
    let validity = Validity { announced_at: now, expires_at: now + Duration::from_secs(3600) };
    let made = Announcement::identity(
        &agent,
        machine,
        None,
        Default::default(),
        Reach::default(),
        validity,
    );
    (agent.id(), made.encoded().clone())
}
