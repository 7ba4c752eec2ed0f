//! Which peers this node is linked to, and how it comes to be.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use kith_discovery::{Announcement, Route};
use kith_gossip::Subject;
use kith_identity::{AgentId, MachineId, PublicKey};
use kith_transport::{Link, Path};
use tokio::sync::{Semaphore, mpsc, watch};

use crate::Node;
use crate::context::Context;

mod backoff;
mod bootstrap;
mod dialler;
mod link;
mod reach;

pub(crate) use backoff::Backoff;
pub(crate) use bootstrap::stay_connected;
pub use bootstrap::{InvalidPeerAddress, PeerAddress};
use dialler::{Dialler, Lead};
pub(crate) use link::{Greeting, PROTOCOLS, accept_links};
pub(crate) use reach::{Unreachable, keys_of, reach};

/// Searches that nobody is waiting for, at once.
const BACKGROUND_SEARCHES: usize = 8;

impl Node {
    /// The peers that the node is linked to, in the order of their machines' ids.
    pub fn peers(&self) -> Vec<PeerInfo> {
        let describe = |Peer { link, key, .. }: &Peer| PeerInfo {
            machine_id: link.machine(),
            agent_id: key.id(),
            address: link.remote_address(),
            path: link.path(),
            key_exchange: link.key_exchange(),
            rtt: link.rtt(),
            age: link.age(),
            version: link.version().to_owned(),
        };
        let mut peers: Vec<_> =
            self.context.mesh.peers().iter().map(|peer| describe(peer)).collect();
        peers.sort_by_key(|peer| peer.machine_id);
        peers
    }
}

/// A machine that a node is linked to.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PeerInfo {
    /// The machine, which proved its key.
    pub machine_id: MachineId,
    /// The agent that has bound itself to it.
    pub agent_id: AgentId,
    /// Where its packets come from.
    pub address: SocketAddr,
    /// How it is reached.
    pub path: Path,
    /// The key exchange that protects the link.
    pub key_exchange: &'static str,
    /// The smoothed round-trip time.
    pub rtt: Option<Duration>,
    /// How long the link has been up.
    pub age: Duration,
    /// Its software, by its own account.
    pub version: String,
}

/// A link whose machine has shown which agent it runs.
#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) link: Link,
    pub(crate) key: PublicKey<AgentId>,
    pub(crate) announcement: Announcement,
    /// The largest event body that it reads.
    pub(crate) max_event: usize,
}

impl Peer {
    pub(crate) fn agent(&self) -> AgentId {
        self.key.id()
    }

    pub(crate) fn is(&self, subject: Subject) -> bool {
        subject == Subject::Agent(self.agent()) || subject == Subject::Machine(self.link.machine())
    }
}

pub(crate) struct Mesh {
    peers: watch::Sender<Vec<Arc<Peer>>>,
    leads: mpsc::Sender<Lead>,
    pub(crate) background: Semaphore,
}

impl Mesh {
    pub(crate) fn new() -> (Self, Dialler) {
        let (leads, dialler) = Dialler::new();
        let background = Semaphore::new(BACKGROUND_SEARCHES);
        (Self { peers: watch::Sender::default(), leads, background }, dialler)
    }

    /// The peers, newest first.
    pub(crate) fn peers(&self) -> Vec<Arc<Peer>> {
        self.peers.borrow().iter().rev().filter(|peer| !peer.link.is_closed()).cloned().collect()
    }

    pub(crate) fn peer_on(&self, machine: MachineId) -> Option<Arc<Peer>> {
        let peers = self.peers.borrow();
        peers.iter().find(|peer| peer.link.machine() == machine && !peer.link.is_closed()).cloned()
    }

    /// Offers the dialler a machine to connect to, which it may ignore.
    pub(crate) fn suggest(&self, route: Route, is_contact: bool) {
        if !route.addresses.is_empty() {
            let _ = self.leads.try_send(Lead::Heard { route, is_contact });
        }
    }

    /// Makes those who wait for a peer look again, because trust has changed.
    pub(crate) fn wake_waiters(&self) {
        self.peers.send_modify(|_| {});
    }
}

/// The peer that `agent` may be written to: of several, the one that announced itself last.
pub(crate) fn peer_for(context: &Context, agent: AgentId) -> Option<Arc<Peer>> {
    let peers = context.mesh.peers.borrow();
    let usable = peers.iter().filter(|peer| {
        peer.agent() == agent
            && !peer.link.is_closed()
            && !context.trust(agent, peer.link.machine()).is_rejected()
    });
    usable.max_by_key(|peer| peer.announcement.validity().announced_at).cloned()
}

/// Waits until [`peer_for`] has an answer. Cancel-safe.
pub(crate) async fn wait_for(context: &Context, agent: AgentId) -> Arc<Peer> {
    let mut changes = context.mesh.peers.subscribe();
    loop {
        if let Some(peer) = peer_for(context, agent) {
            return peer;
        }
        let _ = changes.changed().await;
    }
}
