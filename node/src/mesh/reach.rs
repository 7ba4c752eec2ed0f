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
use super::{Peer, peer_for, wait_for};
use crate::context::Context;
use crate::status::Concern;
use crate::{Node, discovery, search};

/// The longest that one attempt takes: a search, and then a dial that times out.
const ATTEMPT_TIME: Duration = Duration::from_secs(12);
/// From a link being made to its greeting having been checked.
const GREETING_TIME: Duration = Duration::from_secs(1);
/// How long a node that has only just started waits for its first peer before it gives up.
const FIRST_PEER_TIME: Duration = Duration::from_secs(2);

impl Node {
    /// Links to an agent if need be, and times a round trip to it. It takes at most 20 s.
    pub async fn ping(&self, agent: AgentId) -> Result<Ping, Unreachable> {
        let peer = reach(&self.context, agent).await?;
        peer.touch();
        match peer.link.ping().await {
            Ok(pong) if pong.is_unwelcome => Err(Unreachable::Refused),
            Ok(pong) => Ok(Ping { path: pong.path, address: pong.address, rtt: pong.rtt }),
            Err(error) => Err(Unreachable::NoAnswer(error.to_string())),
        }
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
        "the agent was not found. It may be offline, or on a network that shares no node with this one"
    )]
    NotFound,
    #[error(
        "the agent cannot be dialled, and has no relay ({0}). It needs a reachable contact, or a peer that runs with --relay"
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

/// Makes one attempt to link to `agent`: where it was last seen, and where its peers and its shard
/// say that it is. Of several failures, the one that says most is given.
pub(crate) async fn reach(context: &Context, agent: AgentId) -> Result<Arc<Peer>, Unreachable> {
    if context.check_recipient(agent).is_err() {
        return Err(Unreachable::Rejected);
    }
    let subject = Subject::Agent(agent);
    let saved = async {
        let known = context.warnings.check_store(context.store.known_agent(agent).await).flatten();
        dial(context, agent, known.map(|known| known.route).filter(|route| !route.is_empty())).await
    };
    let found = async |hints: Vec<Route>| {
        dial(context, agent, search::route_to(context, subject, &hints)).await
    };
    let from_peers = async { found(search::ask_peers(context, subject).await).await };
    let from_shard = async {
        sleep(search::SHARD_DELAY).await;
        found(search::ask_shard(context, subject).await).await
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
        peer = wait_for(context, agent) => return Ok(peer),
        _ = timeout(ATTEMPT_TIME, failures) => {}
    }
    peer_for(context, agent).ok_or_else(|| blame_clock(context, reason))
}

/// A node that has been turned away for its clock, and has no peer, can reach nobody for that reason.
pub(crate) fn blame_clock(context: &Context, reason: Unreachable) -> Unreachable {
    let warning = context.warnings.get(&Concern::Clock).filter(|_| context.mesh.peers().is_empty());
    warning.map_or(reason, Unreachable::Clock)
}

async fn dial(context: &Context, agent: AgentId, route: Option<Route>) -> Result<(), Unreachable> {
    let route = route.ok_or(Unreachable::NotFound)?;
    if context.trust(agent, route.machine).is_rejected() {
        return Err(Unreachable::Rejected);
    }
    // Another agent may run there now.
    connect(context, route)
        .await
        .and_then(|peer| (peer.agent() == agent).then_some(()).ok_or(Unreachable::NotFound))
}

/// Links to a machine, and waits until it has shown its agent.
pub(crate) async fn connect(context: &Context, route: Route) -> Result<Arc<Peer>, Unreachable> {
    let link = context.network.dial(route).await?;
    let greeted = context.mesh.wait_until(|| context.mesh.peer_on(link.machine()));
    let refusal = |_| match link.standing() {
        Standing::Rejected => Unreachable::Rejected,
        _ => clock_fault(context, &link).map_or(Unreachable::Refused, Unreachable::Clock),
    };
    timeout(GREETING_TIME, greeted).await.map_err(refusal)
}

/// The keys of a Kith agent: from a link, the cache or the disk.
pub(crate) async fn keys_of(
    context: &Context,
    agent: AgentId,
) -> Result<Option<PublicKey<AgentId>>, StoreError> {
    if agent == context.agent.id() {
        return Ok(Some(context.agent.public_key().clone()));
    }
    if let Some(peer) = peer_for(context, agent) {
        return Ok(Some(peer.key.clone()));
    }
    if let Some(key) = announced_key(context, agent).await {
        return Ok(Some(key));
    }
    Ok(context.store.known_agent(agent).await?.map(|known| known.key))
}

/// Asks the network for an agent's keys.
pub(crate) async fn search_keys(context: &Context, agent: AgentId) -> Option<PublicKey<AgentId>> {
    if !context.config.peers.is_empty() {
        let first_peer = context.mesh.wait_until(|| context.mesh.peers().pop());
        let _ = timeout(FIRST_PEER_TIME, first_peer).await;
    }
    search::look_up(context, Subject::Agent(agent)).await;
    announced_key(context, agent).await
}

/// Also puts it on disk, since events to the agent may outlast this process.
async fn announced_key(context: &Context, agent: AgentId) -> Option<PublicKey<AgentId>> {
    let announcement = context.discovery.announcement(Subject::Agent(agent))?;
    discovery::remember(context, &announcement, None).await;
    Some(announcement.binding()?.0.clone())
}
