use std::collections::BTreeSet;
use std::hash::Hash;
use std::time::Duration;

use hashlink::{LinkedHashMap, LruCache};
use kith_contacts::{ContactBook, TrustLevel};
use kith_gossip::Subject;
use kith_identity::{AgentCertificate, AgentId, MachineId, UnixTime, UserId};
use kith_transport::AddressPolicy;

use crate::{Announcement, Claim, Profile, Reach, Validity};

/// However long an announcement claims to stand, it is forgotten after this.
pub(crate) const MAX_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// Whole announcements are large, so only the latest are kept: about 1,000.
const MAX_SIGNED_BYTES: usize = 12 << 20;
const MAX_DEPARTED: usize = 16_384;
const MAX_REPRIEVES: usize = 64;
const MAX_AGENTS_PER_MACHINE: usize = 8;

/// What is known of other agents, machines and users. Bounded, and kept in memory only.
#[derive(Debug)]
pub struct Directory {
    agents: Table<AgentId, Agent>,
    /// The agents by user. An entry counts only while the table of agents agrees.
    by_user: BTreeSet<(UserId, AgentId)>,
    machines: Table<MachineId, Machine>,
    users: Table<UserId, Vec<AgentId>>,
    signed: LinkedHashMap<Subject, Announcement>,
    signed_bytes: usize,
    policy: AddressPolicy,
    clock_skew: Duration,
}

#[derive(Debug)]
struct Agent {
    machine: MachineId,
    user: Option<UserId>,
    profile: Profile,
}

#[derive(Debug)]
struct Machine {
    reach: Reach,
    /// Agents that were here once. Their own entries say whether they still are.
    agents: Vec<AgentId>,
}

/// What a [`Directory`] did with an announcement.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    /// It is the newest about its subject, and is now kept.
    New,
    /// It was kept already.
    Known,
    /// A newer one is kept.
    Superseded,
    /// It has expired, or is dated in the future.
    Untimely,
    /// Its agent is blocked, or pinned to other machines.
    Rejected,
}

impl Directory {
    /// A directory of at most `capacity` agents, and as many machines and users.
    pub fn new(capacity: usize, policy: AddressPolicy, clock_skew: Duration) -> Self {
        Self {
            agents: Table::new(capacity),
            by_user: BTreeSet::new(),
            machines: Table::new(capacity),
            users: Table::new(capacity),
            signed: LinkedHashMap::new(),
            signed_bytes: 0,
            policy,
            clock_skew,
        }
    }

    /// Judges an announcement by its dates and by `contacts`, and keeps it if it is the newest.
    pub fn admit(
        &mut self,
        announcement: &Announcement,
        contacts: &ContactBook,
        now: UnixTime,
    ) -> Admission {
        let Validity { announced_at, expires_at } = announcement.validity();
        let validity =
            Validity { announced_at, expires_at: expires_at.min(announced_at + MAX_LIFETIME) };
        if announced_at > now + self.clock_skew || validity.expires_at < now {
            return Admission::Untimely;
        }
        let admission = match announcement.claim() {
            Claim::Identity { agent, machine, certificate, profile, reach } => {
                let id = agent.id();
                let machine = *machine;
                if contacts.evaluate(id, machine).is_rejected() {
                    return Admission::Rejected;
                }
                let user = certificate.as_ref().map(AgentCertificate::user);
                // A prekey is too large to keep for every agent. Recent announcements hold theirs.
                let profile = || Profile { prekey: None, ..(**profile).clone() };
                let entry = || Agent { machine, user, profile: profile() };
                let former = self.agents.get(&id).map(|entry| entry.value.machine);
                let admission = self.agents.offer(id, validity, now, entry);
                self.agents.make_room(|id, _| is_wanted(contacts, *id));
                if admission == Admission::New {
                    self.index(id, user);
                    if let Some(former) = former.filter(|former| *former != machine) {
                        self.drop_if_deserted(former);
                    }
                }
                if admission != Admission::Superseded {
                    self.admit_machine(machine, reach, Some(id), validity, contacts, now);
                }
                admission
            }
            Claim::Machine { machine, reach } => {
                self.admit_machine(*machine, reach, None, validity, contacts, now)
            }
            Claim::User { user, agents } => {
                let admission = self.users.offer(*user, validity, now, || agents.clone());
                self.users.make_room(|_, _| false);
                admission
            }
        };
        if admission != Admission::Superseded {
            self.keep_signed(announcement);
        }
        admission
    }

    fn index(&mut self, id: AgentId, user: Option<UserId>) {
        let Self { agents, by_user, .. } = self;
        by_user.extend(user.map(|user| (user, id)));
        if by_user.len() > 2 * agents.entries.len() {
            by_user
                .retain(|(user, id)| agents.get(id).is_some_and(|e| e.value.user == Some(*user)));
        }
    }

    fn admit_machine(
        &mut self,
        id: MachineId,
        reach: &Reach,
        agent: Option<AgentId>,
        validity: Validity,
        contacts: &ContactBook,
        now: UnixTime,
    ) -> Admission {
        let mut agents = self.machines.get(&id).map(|e| e.value.agents.clone()).unwrap_or_default();
        if let Some(agent) = agent.filter(|agent| !agents.contains(agent)) {
            agents.insert(0, agent);
            agents.truncate(MAX_AGENTS_PER_MACHINE);
        }
        let entry = || Machine { reach: reach.global(id, &self.policy), agents: Vec::new() };
        let admission = self.machines.offer(id, validity, now, entry);
        if let Some(entry) = self.machines.entries.get_mut(&id) {
            entry.value.agents = agents;
        }
        self.machines
            .make_room(|_, machine| machine.agents.iter().any(|a| is_wanted(contacts, *a)));
        admission
    }

    /// A machine that its last agent has left is still listed, but its announcement is not worth
    /// its room.
    fn drop_if_deserted(&mut self, id: MachineId) {
        if self.machine(id).is_some_and(|machine| machine.agent_ids.is_empty()) {
            self.drop_signed(Subject::Machine(id));
        }
    }

    fn drop_signed(&mut self, subject: Subject) {
        self.signed_bytes -= self.signed.remove(&subject).map_or(0, |old| old.encoded().len());
    }

    fn keep_signed(&mut self, announcement: &Announcement) {
        self.drop_signed(announcement.subject());
        self.signed.insert(announcement.subject(), announcement.clone());
        self.signed_bytes += announcement.encoded().len();
        while self.signed_bytes > MAX_SIGNED_BYTES
            && let Some((_, oldest)) = self.signed.pop_front()
        {
            self.signed_bytes -= oldest.encoded().len();
        }
    }

    /// Forgets what has expired, and the agents that `contacts` now rejects.
    pub fn prune(&mut self, contacts: &ContactBook, now: UnixTime) {
        self.agents.prune(now, |id, agent| !contacts.evaluate(*id, agent.machine).is_rejected());
        self.machines.prune(now, |_, _| true);
        self.users.prune(now, |_, _| true);
        self.signed.retain(|subject, _| match subject {
            Subject::Agent(id) => self.agents.get(id).is_some(),
            Subject::Machine(id) => self.machines.get(id).is_some(),
            Subject::User(id) => self.users.get(id).is_some(),
        });
        self.signed_bytes = self.signed.values().map(|kept| kept.encoded().len()).sum();
    }

    /// Forgets one agent if `contacts` now rejects it.
    pub fn reconsider(&mut self, id: AgentId, contacts: &ContactBook) {
        // A new pin may disown whichever machine made it.
        self.agents.departed.remove(&id);
        let machine = self.agents.get(&id).map(|entry| entry.value.machine);
        if machine.is_some_and(|machine| contacts.evaluate(id, machine).is_rejected()) {
            self.agents.entries.remove(&id);
            self.drop_signed(Subject::Agent(id));
        }
    }

    /// What an agent last announced, unless that has been forgotten.
    pub fn agent(&self, id: AgentId) -> Option<DiscoveredAgent> {
        let entry = self.agents.get(&id)?;
        let machine = self.machines.get(&entry.value.machine);
        Some(DiscoveredAgent {
            agent_id: id,
            machine_id: entry.value.machine,
            user_id: entry.value.user,
            capabilities: entry.value.profile.capabilities.clone(),
            mailboxes: entry.value.profile.mailboxes.clone(),
            reach: machine.map(|machine| machine.value.reach.clone()).unwrap_or_default(),
            announced_at: entry.validity.announced_at,
            last_seen: entry.last_seen,
        })
    }

    /// What a machine last announced, unless that has been forgotten.
    pub fn machine(&self, id: MachineId) -> Option<DiscoveredMachine> {
        let entry = self.machines.get(&id)?;
        let residents = entry.value.agents.iter().filter_map(|agent| {
            self.agents.get(agent).filter(|e| e.value.machine == id).map(|e| (*agent, e.value.user))
        });
        let mut user_ids: Vec<_> = residents.clone().filter_map(|(_, user)| user).collect();
        user_ids.sort();
        user_ids.dedup();
        Some(DiscoveredMachine {
            machine_id: id,
            agent_ids: residents.map(|(agent, _)| agent).collect(),
            user_ids,
            reach: entry.value.reach.clone(),
            announced_at: entry.validity.announced_at,
            last_seen: entry.last_seen,
        })
    }

    /// Every agent's id.
    pub fn agent_ids(&self) -> impl ExactSizeIterator<Item = AgentId> {
        self.agents.entries.keys().copied()
    }

    /// Every machine's id.
    pub fn machine_ids(&self) -> impl ExactSizeIterator<Item = MachineId> {
        self.machines.entries.keys().copied()
    }

    /// The agents that show a certificate from `user`, so that both sides agree.
    pub fn agents_of(&self, user: UserId) -> impl Iterator<Item = AgentId> {
        let listed = self.by_user.range((user, [0; 32].into())..=(user, [0xff; 32].into()));
        let agrees =
            move |id: &AgentId| self.agents.get(id).is_some_and(|e| e.value.user == Some(user));
        listed.map(|(_, id)| *id).filter(agrees)
    }

    /// The agents that `user` has announced as theirs.
    pub fn agents_claimed_by(&self, user: UserId) -> &[AgentId] {
        self.users.get(&user).map_or(&[], |entry| &entry.value)
    }

    /// The newest announcement about `subject`, if it is still held whole.
    pub fn announcement(&self, subject: Subject) -> Option<&Announcement> {
        self.signed.get(&subject)
    }
}

fn is_wanted(contacts: &ContactBook, agent: AgentId) -> bool {
    contacts.get(agent).is_some_and(|contact| contact.trust_level != TrustLevel::Blocked)
}

/// An agent, as it last announced itself.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiscoveredAgent {
    /// The agent's id.
    pub agent_id: AgentId,
    /// The machine that the agent runs on.
    pub machine_id: MachineId,
    /// Whose it is, if it has said.
    pub user_id: Option<UserId>,
    /// The kinds of event that it says it takes.
    pub capabilities: Vec<String>,
    /// The addresses of the keys that hold its mail.
    pub mailboxes: Vec<String>,
    /// How its machine is reached.
    pub reach: Reach,
    /// When it said so, by its own clock.
    pub announced_at: UnixTime,
    /// When that arrived here.
    pub last_seen: UnixTime,
}

/// A machine, as it last announced itself.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiscoveredMachine {
    /// The machine's id.
    pub machine_id: MachineId,
    /// The agents that run on it.
    pub agent_ids: Vec<AgentId>,
    /// The users that those agents have disclosed.
    pub user_ids: Vec<UserId>,
    /// How it is reached.
    pub reach: Reach,
    /// When it said so, by its own clock.
    pub announced_at: UnixTime,
    /// When that arrived here.
    pub last_seen: UnixTime,
}

/// The newest value for each key, with the longest unheard-of first.
#[derive(Debug)]
struct Table<K: Hash + Eq, V> {
    entries: LinkedHashMap<K, Entry<V>>,
    /// When the entries that have gone were announced, so that older ones cannot come back.
    departed: LruCache<K, UnixTime>,
    capacity: usize,
}

#[derive(Debug)]
struct Entry<V> {
    validity: Validity,
    last_seen: UnixTime,
    value: V,
}

impl<K: Hash + Eq + Copy, V> Table<K, V> {
    fn new(capacity: usize) -> Self {
        Self { entries: LinkedHashMap::new(), departed: LruCache::new(MAX_DEPARTED), capacity }
    }

    fn get(&self, key: &K) -> Option<&Entry<V>> {
        self.entries.get(key)
    }

    fn offer(
        &mut self,
        key: K,
        validity: Validity,
        now: UnixTime,
        value: impl FnOnce() -> V,
    ) -> Admission {
        match self.get(&key).map(|held| held.validity.announced_at) {
            Some(held) if held > validity.announced_at => Admission::Superseded,
            Some(held) if held == validity.announced_at => Admission::Known,
            None if self.departed.peek(&key) > Some(&validity.announced_at) => {
                Admission::Superseded
            }
            _ => {
                self.entries.insert(key, Entry { validity, last_seen: now, value: value() });
                Admission::New
            }
        }
    }

    /// Evicts the oldest entry that is not `wanted`, or the oldest of all if every one is.
    ///
    /// The search on behalf of a newcomer that is not wanted is short, and then it goes itself.
    /// Otherwise each stranger would cost a pass over a table that is full of contacts.
    fn make_room(&mut self, wanted: impl Fn(&K, &V) -> bool) {
        if self.entries.len() <= self.capacity {
            return;
        }
        let spare = self.entries.back().filter(|(key, new)| !wanted(key, &new.value));
        let spare = spare.map(|(key, _)| *key);
        let reprieves = spare.map_or(usize::MAX, |_| MAX_REPRIEVES).min(self.entries.len());
        let mut unwanted = None;
        for _ in 0..reprieves {
            let Some((&key, entry)) = self.entries.front() else { break };
            if !wanted(&key, &entry.value) {
                unwanted = Some(key);
                break;
            }
            self.entries.to_back(&key);
        }
        let victim = unwanted.or(spare).or(self.entries.front().map(|(key, _)| *key));
        if let Some((key, entry)) = victim.and_then(|key| self.entries.remove_entry(&key)) {
            self.departed.insert(key, entry.validity.announced_at);
        }
    }

    /// What `keep` refuses leaves no trace: it may have been a thief's, and must not outrank the
    /// owner's.
    fn prune(&mut self, now: UnixTime, keep: impl Fn(&K, &V) -> bool) {
        self.entries.retain(|key, entry| {
            let is_kept = keep(key, &entry.value);
            let is_live = entry.validity.expires_at >= now;
            if is_kept && !is_live {
                self.departed.insert(*key, entry.validity.announced_at);
            }
            is_kept && is_live
        });
    }
}
