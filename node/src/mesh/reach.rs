//! From an agent's id to its keys, and to a link.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use kith_discovery::Route;
use kith_gossip::Subject;
use kith_identity::{AgentId, PublicKey};
use kith_store::StoreError;
use kith_transport::DialError;
use tokio::time::timeout;

use super::{Peer, peer_for, wait_for};
use crate::context::Context;
use crate::discovery;
use crate::status::Concern;

/// From a link being made to its greeting having been checked.
const GREETING_TIME: Duration = Duration::from_secs(1);
/// How long a node that has only just started waits for its first peer before it gives up.
const FIRST_PEER_TIME: Duration = Duration::from_secs(2);

/// Why there is no link to an agent.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unreachable {
    #[error("no peer knows where the agent is")]
    NotFound,
    #[error("the agent's machine cannot be reached: {0}")]
    Dial(DialError),
    #[error("the agent is blocked here, or is not on a machine that is pinned")]
    Rejected,
    #[error("the agent has left the machine that it last announced")]
    Moved,
    #[error("{0}")]
    Clock(String),
}

/// Makes one attempt to link to `agent`: where it was last seen, and where peers say that it is.
pub(crate) async fn reach(context: &Context, agent: AgentId) -> Result<Arc<Peer>, Unreachable> {
    let saved = async {
        let known = context.warnings.check_store(context.store.known_agent(agent).await).flatten();
        let known = known.ok_or(Unreachable::NotFound)?;
        dial(context, agent, Route { machine: known.machine, addresses: known.addresses }).await
    };
    let found = async {
        let routes = discovery::look_up(context, Subject::Agent(agent)).await;
        let announced = context.discovery.directory().agent(agent).ok_or(Unreachable::NotFound)?;
        let machine = announced.machine_id;
        let addresses = discovery::addresses_of(context, machine, &routes);
        dial(context, agent, Route { machine, addresses }).await
    };
    tokio::select! {
        biased;
        peer = wait_for(context, agent) => Ok(peer),
        attempt = select_ok([saved.boxed(), found.boxed()]) => Ok(attempt?.0),
    }
}

async fn dial(context: &Context, agent: AgentId, route: Route) -> Result<Arc<Peer>, Unreachable> {
    if context.trust(agent, route.machine).is_rejected() {
        return Err(Unreachable::Rejected);
    }
    let link =
        context.network.dial(route.machine, route.addresses).await.map_err(Unreachable::Dial)?;
    timeout(GREETING_TIME, wait_for(context, agent)).await.map_err(|_| {
        let (theirs, ours) = link.clocks();
        let skewed = theirs.abs_diff(ours) > context.config.limits.clock_skew();
        let warning = context.warnings.get(&Concern::Clock).filter(|_| skewed);
        warning.map_or(Unreachable::Moved, Unreachable::Clock)
    })
}

/// The keys to seal to: from a link, the cache, the disk, or at last the network.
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
    if let Some(known) = context.store.known_agent(agent).await? {
        return Ok(Some(known.key));
    }
    if !context.config.peers.is_empty() {
        let mut peers = context.mesh.peers.subscribe();
        let _ = timeout(FIRST_PEER_TIME, peers.wait_for(|peers| !peers.is_empty())).await;
    }
    discovery::look_up(context, Subject::Agent(agent)).await;
    Ok(announced_key(context, agent).await)
}

/// Also puts it on disk, since events to the agent may outlast this process.
async fn announced_key(context: &Context, agent: AgentId) -> Option<PublicKey<AgentId>> {
    let announcement = context.discovery.announcement(Subject::Agent(agent))?;
    discovery::remember(context, &announcement, None).await;
    Some(announcement.binding()?.0.clone())
}
