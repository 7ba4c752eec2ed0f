//! The pipeline that every announcement passes, however it came: by gossip, hello or look-up.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use kith_contacts::ContactStore;
use kith_discovery::{
    Admission, Announcement, AnnouncementError, Claim, Directory, DiscoveredAgent,
    DiscoveredMachine, Verifier,
};
use kith_gossip::Subject;
use kith_identity::{AgentId, MachineId, UnixTime, UserId};
use kith_store::{KnownAgent, StoreError};
use kith_transport::{AddressPolicy, Link, Route};
use parking_lot::{Mutex, MutexGuard};

use super::Mesh;
use super::peer::Peer;
use crate::core::{Core, Limits, Signals};

impl Mesh {
    /// Every agent in the discovery cache, in the order of their ids.
    pub fn discovered_agents(&self) -> Vec<DiscoveredAgent> {
        let directory = self.discovery.directory();
        let mut agents: Vec<_> =
            directory.agent_ids().filter_map(|id| directory.agent(id)).collect();
        drop(directory);
        agents.sort_by_key(|agent| agent.agent_id);
        agents
    }

    /// One agent from the discovery cache.
    pub fn discovered_agent(&self, id: AgentId) -> Option<DiscoveredAgent> {
        self.discovery.directory().agent(id)
    }

    /// Every machine in the discovery cache, in the order of their ids.
    pub fn discovered_machines(&self) -> Vec<DiscoveredMachine> {
        let directory = self.discovery.directory();
        let mut machines: Vec<_> =
            directory.machine_ids().filter_map(|id| directory.machine(id)).collect();
        drop(directory);
        machines.sort_by_key(|machine| machine.machine_id);
        machines
    }

    /// One machine from the discovery cache.
    pub fn discovered_machine(&self, id: MachineId) -> Option<DiscoveredMachine> {
        self.discovery.directory().machine(id)
    }

    /// The agents that a user has announced as theirs. The agents need not agree.
    pub fn agents_claimed_by(&self, user: UserId) -> Vec<AgentId> {
        let mut agents = self.discovery.directory().agents_claimed_by(user).to_vec();
        agents.retain(|agent| self.core.gate.shows_agent(*agent));
        agents
    }

    /// Reads an announcement, and checks its signatures.
    pub(crate) fn verify(&self, encoded: &Bytes) -> Result<Announcement, AnnouncementError> {
        self.discovery.verifier.verify(encoded, self.core.now())
    }

    /// Takes in an announcement that came by gossip, and connects to its machine if there is room.
    pub(crate) fn hear(self: &Arc<Self>, announcement: &Announcement) -> Admission {
        let admission = self.admit(announcement);
        if let (Admission::New, Claim::Identity { agent, machine, reach, .. }) =
            (admission, announcement.claim())
        {
            let is_contact = self.core.gate.is_contact(agent.id());
            self.suggest(reach.route(*machine, &self.policy), is_contact);
            if is_contact {
                let this = self.clone();
                let announcement = announcement.clone();
                // These cannot pile up: a write takes less time than checking the signatures did.
                self.core.spawn(async move { this.remember(&announcement, None).await });
            }
        }
        admission
    }

    /// Takes in announcements that were asked for.
    pub(crate) async fn learn_all(&self, announcements: &[Announcement]) {
        for announcement in announcements {
            let is_current = matches!(self.admit(announcement), Admission::New | Admission::Known);
            let agent = announcement.binding().map(|(key, _)| key.id());
            if is_current && agent.is_some_and(|agent| self.core.gate.is_contact(agent)) {
                self.remember(announcement, None).await;
            }
        }
    }

    /// Takes in the announcement in a peer's hello. The link shows that it is there now, even if a
    /// newer announcement puts the same agent on another machine as well.
    pub(crate) async fn meet(&self, peer: &Peer) {
        if !self.core.gate.trust(peer.agent(), peer.link.machine()).is_rejected() {
            self.admit(&peer.announcement);
            self.core.contacts.observe(peer.agent(), peer.link.machine(), self.core.now());
            self.remember(&peer.announcement, Some(&peer.link)).await;
        }
    }

    pub(crate) fn admit(&self, announcement: &Announcement) -> Admission {
        let own = self.core.machine_id();
        if let Claim::Identity { machine, .. } | Claim::Machine { machine, .. } =
            announcement.claim()
            && *machine == own
        {
            return Admission::Superseded;
        }
        let now = self.core.now();
        let contacts = self.core.contacts.read();
        let admission = self.discovery.directory().admit(announcement, &contacts, now);
        drop(contacts);
        if let (Admission::New, Some((key, machine))) = (admission, announcement.binding()) {
            self.core.contacts.observe(key.id(), machine, now);
            self.discovery.news.wake(key.id());
        }
        admission
    }

    /// Puts an agent's keys on disk, so that it can be written to while it is away.
    pub(crate) async fn remember(&self, announcement: &Announcement, link: Option<&Link>) {
        if let Some(known) = describe(self, announcement, link) {
            let agent = known.key.id();
            let _ = self.core.store.remember(known, self.is_kept(agent), self.latest_date()).await;
            self.discovery.news.wake(agent);
        }
    }

    /// What an agent last announced, from the cache or the disk.
    pub(crate) async fn last_announced(
        &self,
        agent: AgentId,
    ) -> Result<Option<KnownAgent>, StoreError> {
        let stored = self.core.store.known_agent(agent).await?;
        let heard = self.discovery.announcement(Subject::Agent(agent));
        let heard = heard.and_then(|heard| describe(self, &heard, None));
        let latest_date = self.latest_date();
        let rank = |known: &KnownAgent| (known.announced_at <= latest_date, known.announced_at);
        Ok(heard.into_iter().chain(stored).max_by_key(rank))
    }

    /// An announcement that is dated after this is not believed.
    pub(crate) fn latest_date(&self) -> UnixTime {
        self.core.now() + self.core.limits().clock_skew()
    }

    /// Whether an agent's keys stay on disk however many others are met. Events may be owed to
    /// these.
    pub(crate) fn is_kept(&self, agent: AgentId) -> bool {
        self.core.gate.is_contact(agent) || self.discovery.owed.lock().contains(&agent)
    }

    /// The ways to `machine` that it last announced, which may be none.
    pub(crate) fn announced_route(&self, machine: MachineId) -> Route {
        let reach = self.discovery.directory().machine(machine).map(|found| found.reach);
        reach.unwrap_or_default().route(machine, &self.policy)
    }
}

/// The discovery cache. Whoever needs the contacts as well locks them first.
pub(crate) struct Discovery {
    pub(super) verifier: Verifier,
    /// Wakes when more is known of where an agent collects its mail.
    pub(crate) news: Signals,
    directory: Mutex<Directory>,
    /// Strangers to whom events may be owed, whose keys are therefore kept like those of contacts.
    pub(crate) owed: Mutex<HashSet<AgentId>>,
}

impl Discovery {
    pub(crate) fn new(limits: &Limits, policy: AddressPolicy) -> Self {
        let directory = Directory::new(limits.discovered_agents, policy, limits.clock_skew());
        Self {
            verifier: Verifier::default(),
            news: Signals::default(),
            directory: Mutex::new(directory),
            owed: Mutex::default(),
        }
    }

    pub(crate) fn directory(&self) -> MutexGuard<'_, Directory> {
        self.directory.lock()
    }

    pub(crate) fn announcement(&self, subject: Subject) -> Option<Announcement> {
        self.directory().announcement(subject).cloned()
    }

    pub(crate) fn prune(&self, core: &Core) {
        let contacts = core.contacts.read();
        self.directory().prune(&contacts, core.now());
        self.news.tidy();
    }

    pub(crate) fn reconsider(&self, agent: AgentId, contacts: &ContactStore) {
        let contacts = contacts.read();
        self.directory().reconsider(agent, &contacts);
    }
}

fn describe(mesh: &Mesh, announcement: &Announcement, link: Option<&Link>) -> Option<KnownAgent> {
    let Claim::Identity { agent, machine, reach, profile, .. } = announcement.claim() else {
        return None;
    };
    let mut route = Route::new(*machine, link.map(Link::addresses).unwrap_or_default());
    route.merge(reach.route(*machine, &mesh.policy));
    Some(KnownAgent {
        key: agent.clone(),
        route,
        mailboxes: profile.mailboxes.iter().filter_map(|address| address.parse().ok()).collect(),
        prekey: profile.prekey.as_deref().map(Vec::from),
        announced_at: announcement.validity().announced_at,
        linked_at: link.map(|_| mesh.core.now()).unwrap_or_default(),
    })
}
