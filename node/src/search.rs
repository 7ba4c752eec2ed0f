//! Asking the network about an agent, a machine or a user, and answering those who ask.
//!
//! A node asks a few of its own peers first, since in a small network they have heard everything.
//! Then it asks the DHT who is on the subject's shard, and asks them: the subject is one of them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kith_discovery::{Announcement, Answer, DiscoveredAgent, Query};
use kith_gossip::Subject;
use kith_identity::{AgentId, MachineId, UnixTime, UserId, random};
use kith_transport::{Link, Route};
use tokio::time::{sleep, timeout};

use crate::context::Context;
use crate::mesh::{self, Peer};
use crate::{Node, discovery};

/// The peers' head start.
pub(crate) const SHARD_DELAY: Duration = Duration::from_millis(100);
const PEER_TIME: Duration = Duration::from_secs(2);
const SHARD_TIME: Duration = Duration::from_secs(4);
const PEERS_ASKED: usize = 3;
const PEERS_ASKED_AT_LAST: usize = 16;
const SHARD_MEMBERS_ASKED: usize = 8;

impl Node {
    /// Asks the network about an agent, and gives where its machine may be dialled if it is found.
    pub async fn find_agent(&self, id: AgentId) -> Option<Vec<SocketAddr>> {
        let hints = look_up(&self.context, Subject::Agent(id)).await;
        route_to(&self.context, Subject::Agent(id), &hints).map(|route| route.addresses)
    }

    /// Asks the network about a machine, and gives where it may be dialled if it is found.
    pub async fn find_machine(&self, id: MachineId) -> Option<Vec<SocketAddr>> {
        let hints = look_up(&self.context, Subject::Machine(id)).await;
        route_to(&self.context, Subject::Machine(id), &hints).map(|route| route.addresses)
    }

    /// Asks the network about a user, and gives the agents that show that user's certificate.
    pub async fn find_agents_of(&self, user: UserId) -> Vec<DiscoveredAgent> {
        let (context, subject) = (&self.context, Subject::User(user));
        tokio::join!(ask_peers(context, subject), ask_shard(context, subject));
        let directory = context.discovery.directory();
        directory.agents_of(user).filter_map(|id| directory.agent(id)).collect()
    }
}

/// Searches until `subject` is found. What is learnt enters the cache, and hints are returned.
pub(crate) async fn look_up(context: &Context, subject: Subject) -> Vec<Route> {
    let from_shard = async {
        sleep(SHARD_DELAY).await;
        ask_shard(context, subject).await
    };
    let from_peers = async {
        let hints = ask_peers(context, subject).await;
        let is_whole = context.discovery.announcement(subject).is_some()
            || matches!(subject, Subject::Machine(_));
        route_to(context, subject, &hints)
            .filter(|route| is_whole && !route.is_empty())
            .map(|_| hints)
    };
    tokio::select! {
        Some(hints) = from_peers => hints,
        hints = from_shard => hints,
    }
}

pub(crate) async fn ask_peers(context: &Context, subject: Subject) -> Vec<Route> {
    ask_some_peers(context, subject, PEERS_ASKED).await
}

async fn ask_some_peers(context: &Context, subject: Subject, count: usize) -> Vec<Route> {
    let mut peers = context.mesh.peers();
    peers.retain(|peer| !peer.link.is_stalled());
    match peers.iter().position(|peer| peer.is(subject)) {
        Some(itself) => peers = vec![peers.swap_remove(itself)],
        None => peers.sort_by_cached_key(|_| random::<2>()),
    }
    let questions = peers.iter().take(count).map(|peer| ask_about(context, peer, subject));
    let (mut answers, mut hints) = (questions.collect::<FuturesUnordered<_>>(), Vec::new());
    let gather = async {
        while let Some(answer) = answers.next().await {
            hints.extend(answer.routes);
            if route_to(context, subject, &hints).is_some_and(|route| !route.is_empty()) {
                break;
            }
        }
    };
    let _ = timeout(PEER_TIME, gather).await;
    hints
}

/// For a user, every member of the shard is asked, since each may know other agents.
pub(crate) async fn ask_shard(context: &Context, subject: Subject) -> Vec<Route> {
    let question = async |route: Route| {
        let peer = mesh::connect(context, route).await.ok()?;
        if !peer.is(subject) {
            return Some(ask_about(context, &peer, subject).await.announcements);
        }
        let own = vec![peer.announcement.clone()];
        discovery::learn_all(context, &own).await;
        Some(own)
    };
    let (mut answers, mut hints) = (FuturesUnordered::new(), Vec::new());
    let gather = async {
        let mut members = context.network.providers(subject.shard_topic().dht_key()).await;
        let mut places = SHARD_MEMBERS_ASKED;
        loop {
            tokio::select! {
                Some(route) = members.next(), if places > 0 => {
                    places -= 1;
                    answers.push(question(route.clone()));
                    hints.push(route);
                }
                Some(answer) = answers.next() => {
                    // A listing outlives its node, so a failure does not use up a place.
                    places += usize::from(answer.is_none());
                    let announcements = answer.unwrap_or_default();
                    if !matches!(subject, Subject::User(_)) && announcements.iter().any(|a| a.concerns(subject)) {
                        break;
                    }
                }
                else => break,
            }
        }
    };
    let has_ended = timeout(SHARD_TIME, gather).await.is_ok();
    // While a network grows fast, a listing can be left with nodes that are no longer the nearest.
    if has_ended && !matches!(subject, Subject::User(_)) && machine_of(context, subject).is_none() {
        hints.extend(ask_some_peers(context, subject, PEERS_ASKED_AT_LAST).await);
    }
    hints
}

/// Asks one peer, and learns from its answer. Learning waits for the disk, so it is done here and not by a
/// caller that has other questions to poll.
async fn ask_about(context: &Context, peer: &Peer, subject: Subject) -> Answer {
    let answer = ask(context, &peer.link, Query::About(subject)).await;
    discovery::learn_all(context, &answer.announcements).await;
    answer
}

pub(crate) async fn ask(context: &Context, link: &Link, query: Query) -> Answer {
    let answer = query.ask(link, &context.discovery.verifier, &context.policy, UnixTime::now());
    answer.await.unwrap_or_default()
}

/// Every way to the machine of a `subject` that is in the cache: by its link, its announcement and
/// `hints`.
pub(crate) fn route_to(context: &Context, subject: Subject, hints: &[Route]) -> Option<Route> {
    let machine = machine_of(context, subject)?;
    let mut route = match context.mesh.peer_on(machine) {
        Some(peer) => peer.route(context),
        None => discovery::announced_route(context, machine),
    };
    hints.iter().filter(|hint| hint.machine == machine).for_each(|hint| route.merge(hint.clone()));
    Some(route)
}

fn machine_of(context: &Context, subject: Subject) -> Option<MachineId> {
    let directory = context.discovery.directory();
    match subject {
        Subject::Agent(id) => directory.agent(id).map(|agent| agent.machine_id),
        Subject::Machine(id) => directory.machine(id).map(|_| id),
        Subject::User(_) => None,
    }
}

/// What this node tells `asker`.
pub(crate) fn answer(context: &Context, asker: &Peer, query: Query) -> Answer {
    let mut answer = Answer::default();
    let mut peers = context.mesh.peers();
    peers.retain(|peer| peer.link != asker.link);
    match query {
        Query::About(subject) => {
            peers.retain(|peer| peer.is(subject));
            answer.announcements = about(context, subject, &peers);
        }
        // At random, or every newcomer to a hub would dial the same few.
        _ => peers.sort_by_cached_key(|_| random::<2>()),
    }
    answer.routes =
        peers.iter().map(|peer| Route::new(peer.link.machine(), peer.link.addresses())).collect();
    answer
}

/// The announcement about `subject`, and those of the agents on that machine or of that user.
fn about(context: &Context, subject: Subject, linked: &[Arc<Peer>]) -> Vec<Announcement> {
    let mut found = context.announcer.current();
    found.retain(|announcement| announcement.concerns(subject));
    let directory = context.discovery.directory();
    let agents: Vec<_> = match subject {
        Subject::Agent(_) => Vec::new(),
        Subject::Machine(id) => {
            directory.machine(id).map(|machine| machine.agent_ids).unwrap_or_default()
        }
        Subject::User(id) => directory.agents_of(id).collect(),
    };
    let subjects = [subject].into_iter().chain(agents.into_iter().map(Subject::Agent));
    found.extend(subjects.filter_map(|subject| directory.announcement(subject)).cloned());
    if found.is_empty() {
        found.extend(linked.iter().map(|peer| peer.announcement.clone()));
    }
    found
}
