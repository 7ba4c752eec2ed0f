//! Which peers this node is linked to, and how it comes to be.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kith_discovery::{Announcement, Claim};
use kith_gossip::Subject;
use kith_identity::{AgentId, MachineId, PublicKey, UnixTime};
use kith_store::Origin;
use kith_transport::{Link, Path, Route, Standing, Traffic};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, mpsc, watch};

use crate::context::Context;
use crate::{Node, call, discovery};

mod backoff;
mod bootstrap;
mod crowding;
mod dialler;
mod link;
mod reach;

pub(crate) use backoff::Backoff;
pub(crate) use bootstrap::stay_connected;
pub use bootstrap::{InvalidPeerAddress, PeerAddress};
pub(crate) use crowding::{has_room, trim};
use dialler::{Dialler, Lead};
pub(crate) use link::{Greeting, PROTOCOLS, accept_links};
pub use reach::{Ping, Unreachable};
pub(crate) use reach::{blame_clock, connect, keys_of, reach, search_keys};

/// Searches that nobody is waiting for, at once.
const BACKGROUND_SEARCHES: usize = 8;
/// For this long after losing its last peer, a node retries briskly: the network may be back at
/// any moment, and need not say so.
const BRISK_TIME: Duration = Duration::from_secs(120);
const BRISK_PAUSE: Duration = Duration::from_secs(1);
/// Time enough to link to an agent that is there.
pub(crate) const AWAY_AFTER: Duration = Duration::from_secs(1);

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
            is_stalled: link.is_stalled(),
            age: link.age(),
            traffic: link.traffic(),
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
    /// Where packets for it go: to it, or to its relay.
    pub address: SocketAddr,
    /// How it is reached.
    pub path: Path,
    /// The key exchange that protects the link.
    pub key_exchange: &'static str,
    /// The round-trip time.
    pub rtt: Option<Duration>,
    /// Whether it has left what was sent unanswered for a couple of seconds.
    pub is_stalled: bool,
    /// How long the link has been up.
    pub age: Duration,
    /// What has passed between the two machines, including what either relayed for the other.
    pub traffic: Traffic,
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
    pub(crate) calls: call::Line,
    /// Told when its channel has to be seen to again.
    pub(crate) channel_news: Notify,
    last_needed: Mutex<Instant>,
}

impl Peer {
    pub(crate) fn agent(&self) -> AgentId {
        self.key.id()
    }

    pub(crate) fn origin(&self) -> Origin {
        Origin { sender: self.agent(), machine: self.link.machine() }
    }

    pub(crate) fn is(&self, subject: Subject) -> bool {
        subject == Subject::Agent(self.agent()) || subject == Subject::Machine(self.link.machine())
    }

    /// Notes that the link is of use, so that it is not given up to make room.
    pub(crate) fn touch(&self) {
        *self.last_needed.lock() = Instant::now();
    }

    /// Whether its Kith knows of channels.
    pub(crate) fn has_channels(&self) -> bool {
        matches!(self.announcement.claim(), Claim::Identity { profile, .. } if profile.prekey.is_some())
    }

    /// Closes the link if this machine's clock has leapt since the two compared clocks, and says
    /// whether it stays open. The next link compares them again, and names a clock that is wrong.
    pub(crate) fn check_clock(&self, context: &Context) -> bool {
        let (_, linked_at) = self.link.clocks();
        let leap = UnixTime::now().abs_diff(linked_at + self.link.age());
        let is_steady = leap <= context.config.limits.clock_skew();
        if !is_steady {
            self.link.close();
        }
        is_steady
    }

    /// Tells the transport how the gate judges this peer, and closes the link of one that it has
    /// come to reject.
    pub(crate) fn judge(&self, context: &Context) {
        let standing = match context.trust(self.agent(), self.link.machine()) {
            decision if decision.is_rejected() => Standing::Rejected,
            decision if decision.is_accepted() => Standing::Contact,
            _ => Standing::Stranger,
        };
        let was_served = matches!(self.link.standing(), Standing::Stranger | Standing::Contact);
        self.link.set_standing(standing);
        if was_served && standing == Standing::Rejected {
            self.link.close();
        }
    }

    /// Where to dial it again.
    pub(crate) fn route(&self, context: &Context) -> Route {
        let mut route = Route::new(self.link.machine(), self.link.addresses());
        route.merge(discovery::announced_route(context, self.link.machine()));
        route
    }
}

pub(crate) struct Mesh {
    peers: watch::Sender<Vec<Arc<Peer>>>,
    leads: mpsc::Sender<Lead>,
    /// Changes when what has failed may work again: on a new network, or when contact returns.
    revivals: watch::Sender<()>,
    alone_since: Mutex<Option<Instant>>,
    pub(crate) background: Semaphore,
}

impl Mesh {
    pub(crate) fn new() -> (Self, Dialler) {
        let (leads, dialler) = Dialler::new();
        let mesh = Self {
            peers: watch::Sender::default(),
            leads,
            revivals: watch::Sender::default(),
            alone_since: Mutex::new(Some(Instant::now())),
            background: Semaphore::new(BACKGROUND_SEARCHES),
        };
        (mesh, dialler)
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
        if !route.is_empty() {
            let _ = self.leads.try_send(Lead::Heard { route, is_contact });
        }
    }

    /// Makes those who wait for a peer look again, because trust has changed.
    pub(crate) fn wake_waiters(&self) {
        self.peers.send_modify(|_| {});
    }

    pub(crate) fn revivals(&self) -> watch::Receiver<()> {
        self.revivals.subscribe()
    }

    /// `pause`, or less if the node has just been cut off.
    fn shorten(&self, pause: Duration) -> Duration {
        let is_brisk = self.alone_since.lock().is_some_and(|since| since.elapsed() < BRISK_TIME);
        if is_brisk { pause.min(BRISK_PAUSE) } else { pause }
    }

    fn change_peers(&self, change: impl FnOnce(&mut Vec<Arc<Peer>>)) {
        self.peers.send_modify(|peers| {
            change(peers);
            let was_alone = std::mem::replace(
                &mut *self.alone_since.lock(),
                peers.is_empty().then(Instant::now),
            );
            if was_alone.is_some() && !peers.is_empty() {
                self.revivals.send_replace(());
            }
        });
    }

    /// Waits until `find` has an answer. Cancel-safe.
    async fn wait_until<T>(&self, find: impl Fn() -> Option<T>) -> T {
        let mut changes = self.peers.subscribe();
        loop {
            if let Some(found) = find() {
                return found;
            }
            let _ = changes.changed().await;
        }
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
    context.mesh.wait_until(|| peer_for(context, agent)).await
}

/// Whether there is a link to `agent` that answers.
pub(crate) fn is_near(context: &Context, agent: AgentId) -> bool {
    agent == context.agent.id()
        || peer_for(context, agent).is_some_and(|peer| !peer.link.is_stalled())
}

/// Waits until `agent` has not been [near](is_near) at the end of a short while, which is time enough
/// to link to one that is there.
pub(crate) async fn away(context: &Context, agent: AgentId) {
    loop {
        tokio::time::sleep(AWAY_AFTER).await;
        if !is_near(context, agent) {
            return;
        }
    }
}

/// A link to `agent`, made if need be, that is noted as being of use.
pub(crate) async fn link_to(context: &Context, agent: AgentId) -> Result<Arc<Peer>, Unreachable> {
    let peer = match peer_for(context, agent) {
        Some(peer) => peer,
        None => reach(context, agent).await?,
    };
    peer.touch();
    Ok(peer)
}
