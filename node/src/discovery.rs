//! The pipeline that every announcement passes, however it came: by gossip, hello or look-up.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kith_contacts::{ContactStore, TrustLevel};
use kith_discovery::{
    Admission, Announcement, Answer, Claim, Directory, DiscoveredAgent, DiscoveredMachine, Query,
    Route, Verifier,
};
use kith_gossip::Subject;
use kith_identity::{AgentId, MachineId, UnixTime, UserId};
use kith_store::KnownAgent;
use kith_transport::{AddressPolicy, Link};
use parking_lot::{Mutex, MutexGuard};
use tokio::time::timeout;

use crate::context::Context;
use crate::mesh::Peer;
use crate::{Limits, Node};

const LOOK_UP_TIME: Duration = Duration::from_secs(3);
const PEERS_ASKED: usize = 16;

impl Node {
    /// Every agent in the discovery cache, in the order of their ids.
    pub fn discovered_agents(&self) -> Vec<DiscoveredAgent> {
        let directory = self.context.discovery.directory();
        let mut agents: Vec<_> =
            directory.agent_ids().filter_map(|id| directory.agent(id)).collect();
        drop(directory);
        agents.sort_by_key(|agent| agent.agent_id);
        agents
    }

    /// One agent from the discovery cache.
    pub fn discovered_agent(&self, id: AgentId) -> Option<DiscoveredAgent> {
        self.context.discovery.directory().agent(id)
    }

    /// Every machine in the discovery cache, in the order of their ids.
    pub fn discovered_machines(&self) -> Vec<DiscoveredMachine> {
        let directory = self.context.discovery.directory();
        let mut machines: Vec<_> =
            directory.machine_ids().filter_map(|id| directory.machine(id)).collect();
        drop(directory);
        machines.sort_by_key(|machine| machine.machine_id);
        machines
    }

    /// One machine from the discovery cache.
    pub fn discovered_machine(&self, id: MachineId) -> Option<DiscoveredMachine> {
        self.context.discovery.directory().machine(id)
    }

    /// Asks the network about an agent, and gives where its machine may be dialled if it is found.
    pub async fn find_agent(&self, id: AgentId) -> Option<Vec<SocketAddr>> {
        let routes = look_up(&self.context, Subject::Agent(id)).await;
        Some(addresses_of(&self.context, self.discovered_agent(id)?.machine_id, &routes))
    }

    /// Asks the network about a machine, and gives where it may be dialled if it is found.
    pub async fn find_machine(&self, id: MachineId) -> Option<Vec<SocketAddr>> {
        let routes = look_up(&self.context, Subject::Machine(id)).await;
        self.discovered_machine(id).map(|_| addresses_of(&self.context, id, &routes))
    }

    /// Asks the network about a user, and gives the agents that show that user's certificate.
    pub async fn find_agents_of(&self, user: UserId) -> Vec<DiscoveredAgent> {
        look_up(&self.context, Subject::User(user)).await;
        let directory = self.context.discovery.directory();
        directory.agents_of(user).filter_map(|id| directory.agent(id)).collect()
    }

    /// The agents that a user has announced as theirs. The agents need not agree.
    pub fn agents_claimed_by(&self, user: UserId) -> Vec<AgentId> {
        let mut agents = self.context.discovery.directory().agents_claimed_by(user).to_vec();
        agents.retain(|agent| self.trust_level(*agent) != TrustLevel::Blocked);
        agents
    }
}

/// The discovery cache. Whoever needs the contacts as well locks them first.
pub(crate) struct Discovery {
    pub(crate) verifier: Verifier,
    directory: Mutex<Directory>,
}

impl Discovery {
    pub(crate) fn new(limits: &Limits, policy: AddressPolicy) -> Self {
        let directory = Directory::new(limits.discovered_agents, policy, limits.clock_skew());
        Self { verifier: Verifier::default(), directory: Mutex::new(directory) }
    }

    pub(crate) fn directory(&self) -> MutexGuard<'_, Directory> {
        self.directory.lock()
    }

    pub(crate) fn announcement(&self, subject: Subject) -> Option<Announcement> {
        self.directory().announcement(subject).cloned()
    }

    pub(crate) fn prune(&self, contacts: &ContactStore) {
        let contacts = contacts.read();
        self.directory().prune(&contacts, UnixTime::now());
    }

    pub(crate) fn reconsider(&self, agent: AgentId, contacts: &ContactStore) {
        let contacts = contacts.read();
        self.directory().reconsider(agent, &contacts);
    }
}

/// Takes in an announcement that came by gossip, and connects to its machine if there is room.
pub(crate) fn hear(context: &Arc<Context>, announcement: &Announcement) -> Admission {
    let admission = admit(context, announcement);
    if let (Admission::New, Claim::Identity { agent, machine, reach, .. }) =
        (admission, announcement.claim())
    {
        let is_contact = is_contact(context, agent.id());
        let addresses = reach.clone().global(&context.policy).addresses;
        context.mesh.suggest(Route { machine: *machine, addresses }, is_contact);
        if is_contact {
            let (shared, announcement) = (context.clone(), announcement.clone());
            // These tasks cannot pile up: a write takes less time than checking the signatures did.
            context.spawn(async move { remember(&shared, &announcement, None).await });
        }
    }
    admission
}

/// Takes in announcements that were asked for.
pub(crate) async fn learn_all(context: &Context, announcements: &[Announcement]) {
    for announcement in announcements {
        let is_current = matches!(admit(context, announcement), Admission::New | Admission::Known);
        if is_current
            && announcement.binding().is_some_and(|(key, _)| is_contact(context, key.id()))
        {
            remember(context, announcement, None).await;
        }
    }
}

/// Takes in the announcement in a peer's hello. The link shows that it is there now, even if a
/// newer announcement puts the same agent on another machine as well.
pub(crate) async fn meet(context: &Context, peer: &Peer) {
    if !context.trust(peer.agent(), peer.link.machine()).is_rejected() {
        admit(context, &peer.announcement);
        context.contacts.observe(peer.agent(), peer.link.machine(), UnixTime::now());
        remember(context, &peer.announcement, Some(&peer.link)).await;
    }
}

pub(crate) fn admit(context: &Context, announcement: &Announcement) -> Admission {
    let own = context.machine.id();
    if let Claim::Identity { machine, .. } | Claim::Machine { machine, .. } = announcement.claim()
        && *machine == own
    {
        return Admission::Superseded;
    }
    let now = UnixTime::now();
    let contacts = context.contacts.read();
    let admission = context.discovery.directory().admit(announcement, &contacts, now);
    drop(contacts);
    if let (Admission::New, Some((key, machine))) = (admission, announcement.binding()) {
        context.contacts.observe(key.id(), machine, now);
    }
    admission
}

/// Puts an agent's keys on disk, so that it can be written to while it is away.
pub(crate) async fn remember(context: &Context, announcement: &Announcement, link: Option<&Link>) {
    let Claim::Identity { agent, machine, reach, .. } = announcement.claim() else { return };
    let announced = || reach.clone().global(&context.policy).addresses;
    let known = KnownAgent {
        key: agent.clone(),
        machine: *machine,
        announced_at: announcement.validity().announced_at,
        addresses: link.map_or_else(announced, |link| link.addresses().to_vec()),
        linked_at: link.map(|_| UnixTime::now()).unwrap_or_default(),
    };
    let saved = context.store.remember(known, is_contact(context, agent.id()));
    context.warnings.check_store(saved.await);
}

/// Whether the operator has added `agent` and not blocked it.
pub(crate) fn is_contact(context: &Context, agent: AgentId) -> bool {
    let contacts = context.contacts.read();
    contacts.get(agent).is_some() && contacts.trust_level(agent) != TrustLevel::Blocked
}

/// Asks peers about `subject`. What they know enters the cache, and their routes are returned.
pub(crate) async fn look_up(context: &Context, subject: Subject) -> Vec<Route> {
    let mut peers = context.mesh.peers();
    if let Some(itself) = peers.iter().position(|peer| peer.is(subject)) {
        peers = vec![peers.swap_remove(itself)];
    }
    let questions =
        peers.iter().take(PEERS_ASKED).map(|peer| ask(context, &peer.link, Query::About(subject)));
    let mut answers: FuturesUnordered<_> = questions.collect();
    let mut routes = Vec::new();
    let gather = async {
        while let Some(answer) = answers.next().await {
            learn_all(context, &answer.announcements).await;
            routes.extend(answer.routes);
            if machine_of(context, subject).is_some_and(|m| routes.iter().any(|r| r.machine == m)) {
                break;
            }
        }
    };
    let _ = timeout(LOOK_UP_TIME, gather).await;
    routes
}

pub(crate) async fn ask(context: &Context, link: &Link, query: Query) -> Answer {
    let answer = query.ask(link, &context.discovery.verifier, &context.policy, UnixTime::now());
    answer.await.unwrap_or_default()
}

/// What this node tells `asker`. One that it rejects is told nothing.
pub(crate) fn answer(context: &Context, asker: &Peer, query: Query) -> Answer {
    let mut answer = Answer::default();
    if context.trust(asker.agent(), asker.link.machine()).is_rejected() {
        return answer;
    }
    let mut peers = context.mesh.peers();
    peers.retain(|peer| {
        peer.link != asker.link && !context.trust(peer.agent(), peer.link.machine()).is_rejected()
    });
    if let Query::About(subject) = query {
        let machine = machine_of(context, subject);
        peers.retain(|peer| Some(peer.link.machine()) == machine);
        let own = context.announcer.current();
        answer.announcements = about(context, subject, &own);
    }
    let route = |peer: &Arc<Peer>| Route {
        machine: peer.link.machine(),
        addresses: peer.link.addresses().to_vec(),
    };
    answer.routes = peers.iter().map(route).collect();
    answer
}

/// The announcement about `subject`, and those of the agents on that machine or of that user.
fn about(context: &Context, subject: Subject, own: &[Announcement]) -> Vec<Announcement> {
    let directory = context.discovery.directory();
    let agents: Vec<_> = match subject {
        Subject::Agent(_) => Vec::new(),
        Subject::Machine(id) => directory.machine(id).map(|m| m.agent_ids).unwrap_or_default(),
        Subject::User(id) => directory.agents_of(id).collect(),
    };
    let subjects = [subject].into_iter().chain(agents.into_iter().map(Subject::Agent));
    let held = subjects.filter_map(|subject| directory.announcement(subject));
    own.iter().filter(|announcement| announcement.concerns(subject)).chain(held).cloned().collect()
}

fn machine_of(context: &Context, subject: Subject) -> Option<MachineId> {
    match subject {
        Subject::Agent(id) => context.discovery.directory().agent(id).map(|agent| agent.machine_id),
        Subject::Machine(id) => Some(id),
        Subject::User(_) => None,
    }
}

/// Everywhere that `machine` is said to be: by its link, by `routes`, and by its announcement.
pub(crate) fn addresses_of(
    context: &Context,
    machine: MachineId,
    routes: &[Route],
) -> Vec<SocketAddr> {
    let linked = context.mesh.peer_on(machine).map(|peer| peer.link.addresses().to_vec());
    let announced = context.discovery.directory().machine(machine).map(|m| m.reach.addresses);
    let heard = routes.iter().filter(|route| route.machine == machine).map(|r| r.addresses.clone());
    let mut addresses: Vec<_> =
        linked.into_iter().chain(announced).chain(heard).flatten().collect();
    addresses.sort();
    addresses.dedup();
    addresses
}
