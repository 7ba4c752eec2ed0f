//! The pipeline that every announcement passes, however it came: by gossip, hello or look-up.

use std::sync::Arc;

use kith_contacts::ContactStore;
use kith_discovery::{
    Admission, Announcement, Claim, Directory, DiscoveredAgent, DiscoveredMachine, Verifier,
};
use kith_gossip::Subject;
use kith_identity::{AgentId, MachineId, UnixTime, UserId};
use kith_store::{KnownAgent, StoreError};
use kith_transport::{AddressPolicy, Link, Route};
use parking_lot::{Mutex, MutexGuard};

use crate::context::Context;
use crate::mesh::Peer;
use crate::{Limits, Node};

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

    /// The agents that a user has announced as theirs. The agents need not agree.
    pub fn agents_claimed_by(&self, user: UserId) -> Vec<AgentId> {
        let mut agents = self.context.discovery.directory().agents_claimed_by(user).to_vec();
        agents.retain(|agent| self.shows_agent(*agent));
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
        context.mesh.suggest(reach.route(*machine, &context.policy), is_contact);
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
    if let Some(known) = describe(context, announcement, link) {
        let is_kept = is_kept(context, known.key.id());
        let saved = context.store.remember(known, is_kept, latest_date(context));
        context.warnings.check_store(saved.await);
    }
}

/// What an agent last announced, from the cache or the disk.
pub(crate) async fn latest(
    context: &Context,
    agent: AgentId,
) -> Result<Option<KnownAgent>, StoreError> {
    let stored = context.store.known_agent(agent).await?;
    let heard = context.discovery.announcement(Subject::Agent(agent));
    let heard = heard.and_then(|heard| describe(context, &heard, None));
    let latest_date = latest_date(context);
    let rank = |known: &KnownAgent| (known.announced_at <= latest_date, known.announced_at);
    Ok(heard.into_iter().chain(stored).max_by_key(rank))
}

/// An announcement that is dated after this is not believed.
pub(crate) fn latest_date(context: &Context) -> UnixTime {
    UnixTime::now() + context.config.limits.clock_skew()
}

fn describe(
    context: &Context,
    announcement: &Announcement,
    link: Option<&Link>,
) -> Option<KnownAgent> {
    let Claim::Identity { agent, machine, reach, profile, .. } = announcement.claim() else {
        return None;
    };
    let mut route = Route::new(*machine, link.map(Link::addresses).unwrap_or_default());
    route.merge(reach.route(*machine, &context.policy));
    Some(KnownAgent {
        key: agent.clone(),
        route,
        mailboxes: profile.mailboxes.iter().filter_map(|address| address.parse().ok()).collect(),
        prekey: profile.prekey.as_deref().map(Vec::from),
        announced_at: announcement.validity().announced_at,
        linked_at: link.map(|_| UnixTime::now()).unwrap_or_default(),
    })
}

/// Whether an agent's keys stay on disk however many others are met. Events may be owed to these.
pub(crate) fn is_kept(context: &Context, agent: AgentId) -> bool {
    is_contact(context, agent) || context.services.has_subscriber(agent)
}

/// Whether the operator has added `agent` and it may still be written to.
pub(crate) fn is_contact(context: &Context, agent: AgentId) -> bool {
    let is_listed = context.contacts.read().get(agent).is_some();
    is_listed && context.check_recipient(agent).is_ok()
}

/// The ways to `machine` that it last announced, which may be none.
pub(crate) fn announced_route(context: &Context, machine: MachineId) -> Route {
    let reach = context.discovery.directory().machine(machine).map(|found| found.reach);
    reach.unwrap_or_default().route(machine, &context.policy)
}
