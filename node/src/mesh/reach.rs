//! From an agent's id to its keys, and to a link.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use kith_gossip::Subject;
use kith_identity::{AgentId, PublicKey};
use kith_store::StoreError;
use kith_transport::{DialError, Path, Route, Standing};
use tokio::time::{sleep, timeout};

use super::link::clock_fault;
use super::peer::Peer;
use super::{Mesh, search};
use crate::core::Concern;

/// The longest that one attempt takes: a search, and then a dial that times out.
const ATTEMPT_TIME: Duration = Duration::from_secs(12);
/// From a link being made to its greeting having been checked.
const GREETING_TIME: Duration = Duration::from_secs(1);
/// How long a node that has only just started waits for its first peer before it gives up.
const FIRST_PEER_TIME: Duration = Duration::from_secs(2);

impl Mesh {
    /// Links to an agent if need be, and times a round trip to it. It takes at most 20 s.
    pub async fn ping(&self, agent: AgentId) -> Result<Ping, Unreachable> {
        let peer = self.reach(agent).await?;
        peer.touch();
        match peer.link.ping().await {
            Ok(pong) if pong.is_unwelcome => Err(Unreachable::Refused),
            Ok(pong) => Ok(Ping { path: pong.path, address: pong.address, rtt: pong.rtt }),
            Err(error) => Err(Unreachable::NoAnswer(error.to_string())),
        }
    }

    /// Makes one attempt to link to `agent`: where it was last seen, and where its peers and its
    /// shard say that it is. Of several failures, the one that says most is given.
    pub(crate) async fn reach(&self, agent: AgentId) -> Result<Arc<Peer>, Unreachable> {
        if self.core.gate.check_recipient(agent).is_err() {
            return Err(Unreachable::Rejected);
        }
        let subject = Subject::Agent(agent);
        let saved = async {
            let known = self.core.store.known_agent(agent).await.ok().flatten();
            dial(self, agent, known.map(|known| known.route).filter(|route| !route.is_empty()))
                .await
        };
        let found =
            async |hints: Vec<Route>| dial(self, agent, self.route_to(subject, &hints)).await;
        let from_peers = async { found(search::ask_peers(self, subject).await).await };
        let from_shard = async {
            sleep(search::SHARD_DELAY).await;
            found(search::ask_shard(self, subject).await).await
        };
        let mut attempts =
            FuturesUnordered::from_iter([saved.boxed(), from_peers.boxed(), from_shard.boxed()]);
        let mut reason = Unreachable::NotFound;
        let failures = async {
            while let Some(Err(failure)) = attempts.next().await {
                reason = failure.max(reason.clone());
            }
        };
        tokio::select! {
            biased;
            peer = self.wait_for(agent) => return Ok(peer),
            _ = timeout(ATTEMPT_TIME, failures) => {}
        }
        self.peer_for(agent).ok_or_else(|| self.blame_clock(reason))
    }

    /// A node that has been turned away for its clock, and has no peer, can reach nobody for that
    /// reason.
    pub(crate) fn blame_clock(&self, reason: Unreachable) -> Unreachable {
        let warning = self.core.warnings.get(&Concern::Clock).filter(|_| self.linked().is_empty());
        warning.map_or(reason, Unreachable::Clock)
    }

    /// Links to a machine, and waits until it has shown its agent.
    pub(crate) async fn connect(&self, route: Route) -> Result<Arc<Peer>, Unreachable> {
        let link = self.network.dial(route).await?;
        let greeted = self.wait_until(|| self.peer_on(link.machine()));
        let refusal = |_| match link.standing() {
            Standing::Rejected => Unreachable::Rejected,
            _ => clock_fault(self, &link).map_or(Unreachable::Refused, Unreachable::Clock),
        };
        timeout(GREETING_TIME, greeted).await.map_err(refusal)
    }

    /// The keys of a Kith agent: from a link, the cache or the disk.
    pub(crate) async fn keys_of(
        &self,
        agent: AgentId,
    ) -> Result<Option<PublicKey<AgentId>>, StoreError> {
        if agent == self.core.agent_id() {
            return Ok(Some(self.core.agent.public_key().clone()));
        }
        if let Some(peer) = self.peer_for(agent) {
            return Ok(Some(peer.key.clone()));
        }
        if let Some(key) = announced_key(self, agent).await {
            return Ok(Some(key));
        }
        Ok(self.core.store.known_agent(agent).await?.map(|known| known.key))
    }

    /// Asks the network for an agent's keys.
    pub(crate) async fn search_keys(&self, agent: AgentId) -> Option<PublicKey<AgentId>> {
        if !self.core.config.peers.is_empty() {
            let first_peer = self.wait_until(|| self.linked().pop());
            let _ = timeout(FIRST_PEER_TIME, first_peer).await;
        }
        self.look_up(Subject::Agent(agent)).await;
        announced_key(self, agent).await
    }
}

/// An agent's answer to a ping.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ping {
    /// The path that it took.
    pub path: Path,
    /// Where its packets went: to the agent's machine, or to a relay.
    pub address: SocketAddr,
    /// How long it took.
    pub rtt: Duration,
}

/// Why there is no link to an agent. Later variants say more.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Unreachable {
    #[error(
        "the agent was not found. It may be offline, or on a network that shares no node with \
         this one"
    )]
    NotFound,
    #[error(
        "the agent cannot be dialled, and has no relay ({0}). It needs a reachable contact, or a \
         peer that runs with --relay"
    )]
    NoRelay(String),
    #[error("the agent's machine does not answer ({0}). It may be offline")]
    NoAnswer(String),
    #[error("the agent refused this node. It may be full, or have blocked you; ask its operator")]
    Refused,
    #[error("the agent is blocked here, or is not on a pinned machine. See `kith contacts show`")]
    Rejected,
    #[error("{0}")]
    Clock(String),
}

impl From<DialError> for Unreachable {
    fn from(error: DialError) -> Self {
        match error {
            DialError::NoRoute => Self::NoRelay("it announces none".to_owned()),
            DialError::NoRelay(cause) => {
                Self::NoRelay(format!("the one that it names does not answer: {cause}"))
            }
            DialError::Unreachable(cause) => Self::NoAnswer(cause),
            DialError::Refused => Self::Refused,
            other => Self::NoAnswer(other.to_string()),
        }
    }
}

async fn dial(mesh: &Mesh, agent: AgentId, route: Option<Route>) -> Result<(), Unreachable> {
    let route = route.ok_or(Unreachable::NotFound)?;
    if mesh.core.gate.trust(agent, route.machine).is_rejected() {
        return Err(Unreachable::Rejected);
    }
    let peer = mesh.connect(route).await?;
    // Another agent may run there now.
    if peer.agent() == agent { Ok(()) } else { Err(Unreachable::NotFound) }
}

/// Also puts it on disk, since events to the agent may outlast this process.
async fn announced_key(mesh: &Mesh, agent: AgentId) -> Option<PublicKey<AgentId>> {
    let announcement = mesh.discovery.announcement(Subject::Agent(agent))?;
    mesh.remember(&announcement, None).await;
    Some(announcement.binding()?.0.clone())
}
