use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use kith_discovery::{Announcement, Claim};
use kith_gossip::Subject;
use kith_identity::{AgentId, MachineId, PublicKey};
use kith_store::Origin;
use kith_transport::{Link, Path, Route, Standing, Traffic};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::Mesh;
use crate::core::{Core, Gate, RateLimiter};

/// How fast one peer's new streams are taken up.
const STREAMS_PER_SECOND: u32 = 100;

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
    pub(super) last_needed: Mutex<Instant>,
    pace: RateLimiter,
    states: Mutex<HashMap<TypeId, Arc<dyn Any + Send + Sync>>>,
}

impl Peer {
    pub(super) fn new(
        link: Link,
        key: PublicKey<AgentId>,
        announcement: Announcement,
        max_event: usize,
    ) -> Self {
        Self {
            link,
            key,
            announcement,
            max_event,
            last_needed: Instant::now().into(),
            pace: RateLimiter::per_second(STREAMS_PER_SECOND, STREAMS_PER_SECOND),
            states: Mutex::default(),
        }
    }

    /// What a protocol keeps for this link, under a type of its own. It is made on first use.
    pub(crate) fn state<T: Default + Send + Sync + 'static>(&self) -> Arc<T> {
        let mut states = self.states.lock();
        let state = states.entry(TypeId::of::<T>()).or_insert_with(|| Arc::new(T::default()));
        state.clone().downcast().expect("it is filed under its type")
    }

    /// Waits until the peer's rate allows another stream.
    pub(crate) async fn pace(&self) {
        while let Err(pause) = self.pace.check(()) {
            sleep(pause).await;
        }
    }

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
        let claim = self.announcement.claim();
        matches!(claim, Claim::Identity { profile, .. } if profile.prekey.is_some())
    }

    /// Closes the link if this machine's clock has leapt since the two compared clocks, and says
    /// whether it stays open. The next link compares them again, and names a clock that is wrong.
    pub(crate) fn check_clock(&self, core: &Core) -> bool {
        let (_, linked_at) = self.link.clocks();
        let leap = core.now().abs_diff(linked_at + self.link.age());
        let is_steady = leap <= core.limits().clock_skew();
        if !is_steady {
            self.link.close();
        }
        is_steady
    }

    /// Tells the transport how the gate judges this peer, and closes the link of one that it has
    /// come to reject.
    pub(crate) fn judge(&self, gate: &Gate) {
        let standing = match gate.trust(self.agent(), self.link.machine()) {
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
    pub(crate) fn route(&self, mesh: &Mesh) -> Route {
        let mut route = Route::new(self.link.machine(), self.link.addresses());
        route.merge(mesh.announced_route(self.link.machine()));
        route
    }
}
