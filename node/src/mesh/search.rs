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
use kith_identity::{AgentId, MachineId, UserId, random};
use kith_transport::{Link, Route, Stream};
use tokio::time::{sleep, timeout};

use super::Mesh;
use super::peer::Peer;

/// The peers' head start.
pub(crate) const SHARD_DELAY: Duration = Duration::from_millis(100);
const PEER_TIME: Duration = Duration::from_secs(2);
const SHARD_TIME: Duration = Duration::from_secs(4);
const PEERS_ASKED: usize = 3;
const PEERS_ASKED_AT_LAST: usize = 16;
const SHARD_MEMBERS_ASKED: usize = 8;

impl Mesh {
    /// Asks the network about an agent, and gives where its machine may be dialled if it is found.
    pub async fn find_agent(&self, id: AgentId) -> Option<Vec<SocketAddr>> {
        let hints = self.look_up(Subject::Agent(id)).await;
        self.route_to(Subject::Agent(id), &hints).map(|route| route.addresses)
    }

    /// Asks the network about a machine, and gives where it may be dialled if it is found.
    pub async fn find_machine(&self, id: MachineId) -> Option<Vec<SocketAddr>> {
        let hints = self.look_up(Subject::Machine(id)).await;
        self.route_to(Subject::Machine(id), &hints).map(|route| route.addresses)
    }

    /// Asks the network about a user, and gives the agents that show that user's certificate.
    pub async fn find_agents_of(&self, user: UserId) -> Vec<DiscoveredAgent> {
        let subject = Subject::User(user);
        tokio::join!(ask_peers(self, subject), ask_shard(self, subject));
        let directory = self.discovery.directory();
        directory.agents_of(user).filter_map(|id| directory.agent(id)).collect()
    }

    /// Searches until `subject` is found. What is learnt enters the cache, and hints are returned.
    pub(crate) async fn look_up(&self, subject: Subject) -> Vec<Route> {
        let from_shard = async {
            sleep(SHARD_DELAY).await;
            ask_shard(self, subject).await
        };
        let from_peers = async {
            let hints = ask_peers(self, subject).await;
            let is_whole = self.discovery.announcement(subject).is_some()
                || matches!(subject, Subject::Machine(_));
            self.route_to(subject, &hints)
                .filter(|route| is_whole && !route.is_empty())
                .map(|_| hints)
        };
        tokio::select! {
            Some(hints) = from_peers => hints,
            hints = from_shard => hints,
        }
    }

    /// Every way to the machine of a `subject` that is in the cache: by its link, its announcement
    /// and `hints`.
    pub(crate) fn route_to(&self, subject: Subject, hints: &[Route]) -> Option<Route> {
        let machine = machine_of(self, subject)?;
        let mut route = match self.peer_on(machine) {
            Some(peer) => peer.route(self),
            None => self.announced_route(machine),
        };
        for hint in hints.iter().filter(|hint| hint.machine == machine) {
            route.merge(hint.clone());
        }
        Some(route)
    }
}

pub(crate) async fn ask_peers(mesh: &Mesh, subject: Subject) -> Vec<Route> {
    ask_some_peers(mesh, subject, PEERS_ASKED).await
}

async fn ask_some_peers(mesh: &Mesh, subject: Subject, count: usize) -> Vec<Route> {
    let mut peers = mesh.linked();
    peers.retain(|peer| !peer.link.is_stalled());
    match peers.iter().position(|peer| peer.is(subject)) {
        Some(itself) => peers = vec![peers.swap_remove(itself)],
        None => peers.sort_by_cached_key(|_| random::<2>()),
    }
    let questions = peers.iter().take(count).map(|peer| ask_about(mesh, peer, subject));
    let mut answers = questions.collect::<FuturesUnordered<_>>();
    let mut hints = Vec::new();
    let gather = async {
        while let Some(answer) = answers.next().await {
            hints.extend(answer.routes);
            if mesh.route_to(subject, &hints).is_some_and(|route| !route.is_empty()) {
                break;
            }
        }
    };
    let _ = timeout(PEER_TIME, gather).await;
    hints
}

/// For a user, every member of the shard is asked, since each may know other agents.
pub(crate) async fn ask_shard(mesh: &Mesh, subject: Subject) -> Vec<Route> {
    let is_user = matches!(subject, Subject::User(_));
    let question = async |route: Route| {
        let peer = mesh.connect(route).await.ok()?;
        if !peer.is(subject) {
            return Some(ask_about(mesh, &peer, subject).await.announcements);
        }
        let own = vec![peer.announcement.clone()];
        mesh.learn_all(&own).await;
        Some(own)
    };
    let mut answers = FuturesUnordered::new();
    let mut hints = Vec::new();
    let gather = async {
        let mut members = mesh.network.providers(subject.shard_topic().dht_key()).await;
        let mut places = SHARD_MEMBERS_ASKED;
        loop {
            tokio::select! {
                Some(route) = members.recv(), if places > 0 => {
                    places -= 1;
                    answers.push(question(route.clone()));
                    hints.push(route);
                }
                Some(answer) = answers.next() => {
                    // A listing outlives its node, so a failure does not use up a place.
                    places += usize::from(answer.is_none());
                    let announcements = answer.unwrap_or_default();
                    if !is_user && announcements.iter().any(|a| a.concerns(subject)) {
                        break;
                    }
                }
                else => break,
            }
        }
    };
    let has_ended = timeout(SHARD_TIME, gather).await.is_ok();
    // While a network grows fast, a listing can be left with nodes that are no longer the nearest.
    if has_ended && !is_user && machine_of(mesh, subject).is_none() {
        hints.extend(ask_some_peers(mesh, subject, PEERS_ASKED_AT_LAST).await);
    }
    hints
}

/// Asks one peer, and learns from its answer. Learning waits for the disk, so it is done here and
/// not by a caller that has other questions to poll.
async fn ask_about(mesh: &Mesh, peer: &Peer, subject: Subject) -> Answer {
    let answer = ask(mesh, &peer.link, Query::About(subject)).await;
    mesh.learn_all(&answer.announcements).await;
    answer
}

pub(crate) async fn ask(mesh: &Mesh, link: &Link, query: Query) -> Answer {
    let answer = query.ask(link, &mesh.discovery.verifier, &mesh.policy, mesh.core.now());
    answer.await.unwrap_or_default()
}

fn machine_of(mesh: &Mesh, subject: Subject) -> Option<MachineId> {
    let directory = mesh.discovery.directory();
    match subject {
        Subject::Agent(id) => directory.agent(id).map(|agent| agent.machine_id),
        Subject::Machine(id) => directory.machine(id).map(|_| id),
        Subject::User(_) => None,
    }
}

pub(super) async fn serve(mesh: Arc<Mesh>, peer: Arc<Peer>, stream: Stream) {
    Query::serve(&peer.link, stream, &mesh.policy, |query| answer(&mesh, &peer, query)).await;
}

/// What this node tells `asker`.
fn answer(mesh: &Mesh, asker: &Peer, query: Query) -> Answer {
    let mut answer = Answer::default();
    let mut peers = mesh.linked();
    peers.retain(|peer| peer.link != asker.link);
    match query {
        Query::About(subject) => {
            peers.retain(|peer| peer.is(subject));
            answer.announcements = about(mesh, subject, &peers);
        }
        // At random, or every newcomer to a hub would dial the same few.
        _ => peers.sort_by_cached_key(|_| random::<2>()),
    }
    answer.routes =
        peers.iter().map(|peer| Route::new(peer.link.machine(), peer.link.addresses())).collect();
    answer
}

/// The announcement about `subject`, and those of the agents on that machine or of that user.
fn about(mesh: &Mesh, subject: Subject, linked: &[Arc<Peer>]) -> Vec<Announcement> {
    let mut found = mesh.announcer.current();
    found.retain(|announcement| announcement.concerns(subject));
    let directory = mesh.discovery.directory();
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
