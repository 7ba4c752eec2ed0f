//! Who is in a team, by the changes that a node holds.
//!
//! The changes are replayed in order, and each counts only if its author is an admin by then. That
//! alone would let a removed admin go on by naming old parents. So a change is also void if the
//! owner demoted its author without having seen it. Only the owner appoints and demotes admins, and
//! nobody can demote the owner, so no two changes can void each other.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use kith_identity::AgentId;
use kith_xprotocol::{EventId, Signed};

use crate::graph::{Graph, Vertex};
use crate::{Action, Change, Cut, FeedId, LinkId, Name, Record, Refusal, Role, Stamp, TeamId};

pub(crate) const MAX_MEMBERS: usize = 512;
/// Past this many changes, nobody is admitted, so that there is room left to remove everyone.
const MAX_CHANGES_TO_ADMIT: usize = 3072;
/// Past this many, only the owner's are taken, with those that it had seen.
const MAX_ADMINS_CHANGES: usize = 4096;

/// So that no admin can make another's change too large, by making many side by side.
const MAX_PARENTS: usize = 32;

/// One agent in a team.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// The member's key.
    pub agent: AgentId,
    /// What the team calls it. No other member has this name.
    pub name: Name,
    /// What it may do.
    pub role: Role,
    /// The admin that admitted it.
    pub sponsor: AgentId,
    /// The change that let it write, which its entries name. A reader has none.
    pub term: Option<EventId>,
    /// The earliest messages that it may see.
    pub horizon: Stamp,
}

/// How an agent last went from a team.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Departure {
    /// What the team called it.
    pub name: Name,
    /// Whether it asked to go.
    pub has_left: bool,
    change: EventId,
    /// The roster's epoch when it was last removed against its will, if ever.
    expelled_in: Option<u32>,
}

/// A time in which one agent could write.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Term {
    agent: AgentId,
    /// `None` until it has ended.
    cut: Option<Cut>,
}

/// Each agent that has been made the keeper, with the epoch in which that was.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Appointments(BTreeSet<(AgentId, u32)>);

impl Appointments {
    /// The epoch in which an agent was last made the keeper, if it ever was.
    pub fn latest(&self, agent: AgentId) -> Option<u32> {
        self.0.range((agent, 0)..=(agent, u32::MAX)).next_back().map(|(_, epoch)| *epoch)
    }

    /// Whether a record by `author` has any effect. A decision needs the appointment that it names.
    pub fn allow(&self, author: AgentId, record: &Record) -> bool {
        match *record {
            Record::Status { appointed, .. } | Record::Reservation { appointed, .. } => {
                self.0.contains(&(author, appointed))
            }
            Record::Handover { to, appointed, .. } => {
                self.latest(author).is_some() && self.0.contains(&(to, appointed))
            }
            Record::Task(_) | Record::Note(_) | Record::Unknown => true,
        }
    }

    /// Whether none of the `earlier` appointments has become void.
    pub fn include(&self, earlier: &Self) -> bool {
        self.0.is_superset(&earlier.0)
    }
}

/// A team's members and settings.
#[derive(Debug, Clone)]
pub struct Roster {
    id: TeamId,
    name: Name,
    owner: AgentId,
    epoch: u32,
    members: BTreeMap<AgentId, Member>,
    departures: HashMap<AgentId, Departure>,
    terms: HashMap<EventId, Term>,
    /// Those who have joined by each link.
    links: HashMap<LinkId, Vec<AgentId>>,
    shares_history: bool,
    keeper: AgentId,
    is_keeper_forced: bool,
    keepers: Appointments,
    mailbox: Option<AgentId>,
    first: Signed<Change>,
    graph: Graph,
}

impl Roster {
    /// The most changes that a roster can have.
    pub const MAX_CHANGES: usize = 2 * MAX_ADMINS_CHANGES;

    /// The roster that a team's first change makes.
    pub fn new(first: Signed<Change>) -> Result<Self, Refusal> {
        let owner = first.author;
        let Action::Create { nonce, name, owner: owner_name, shares_history } = &first.claim.action
        else {
            return Err(Refusal::ForgedRoster);
        };
        let id = TeamId::new(owner, nonce);
        if id != first.claim.team || !first.claim.parents.is_empty() {
            return Err(Refusal::ForgedRoster);
        }
        let member = Member {
            agent: owner,
            name: owner_name.clone(),
            role: Role::Admin,
            sponsor: owner,
            term: Some(first.id),
            horizon: Stamp::default(),
        };
        Ok(Self {
            id,
            name: name.clone(),
            owner,
            epoch: 0,
            members: [(owner, member)].into(),
            departures: HashMap::new(),
            terms: [(first.id, Term { agent: owner, cut: None })].into(),
            links: HashMap::new(),
            shares_history: *shares_history,
            keeper: owner,
            is_keeper_forced: false,
            keepers: Appointments([(owner, 0)].into()),
            mailbox: None,
            graph: Graph::new(first.clone()),
            first,
        })
    }

    /// The roster that some changes make, if they are given in an order in which they were held.
    pub fn from_changes(changes: Vec<Signed<Change>>) -> Result<Self, Refusal> {
        let mut changes = changes.into_iter();
        let first = Self::new(changes.next().ok_or(Refusal::ForgedRoster)?)?;
        Ok(first.replay(first.graph_with(changes)))
    }

    /// This roster with more changes, each of which must come after its parents.
    ///
    /// It keeps no change that an admin did not make or build on, so [`contains`](Self::contains)
    /// says which were taken. Old and repeated ones change nothing.
    pub fn merge(&self, changes: impl IntoIterator<Item = Signed<Change>>) -> Self {
        let mut graph = self.graph_with(changes);
        if graph.len() > MAX_ADMINS_CHANGES {
            let by_owner = graph.ordered().into_iter().filter(|it| it.signed.author == self.owner);
            graph.prune(by_owner.map(|it| it.signed.id).chain(self.graph.heads()));
        }
        if graph.len() > Self::MAX_CHANGES {
            return self.clone();
        }
        self.replay(graph)
    }

    fn graph_with(&self, changes: impl IntoIterator<Item = Signed<Change>>) -> Graph {
        let mut graph = self.graph.clone();
        changes.into_iter().filter(|it| it.claim.team == self.id).for_each(|it| graph.insert(it));
        graph
    }

    fn replay(&self, mut graph: Graph) -> Self {
        let mut roster = Self::new(self.first.clone()).expect("it has made this roster");
        let order = graph.ordered();
        let mut void = HashSet::new();
        let mut authored = HashMap::<AgentId, Vec<EventId>>::new();
        for Signed { id, author, claim, .. } in order.iter().map(|it| &it.signed) {
            let demoted = claim.action.demotes().filter(|_| *author == self.owner);
            if let Some(earlier) = demoted.and_then(|it| authored.get(&it)) {
                let seen = graph.ancestry([*id]);
                void.extend(earlier.iter().filter(|id| !seen.contains(id)).copied());
            }
            if *author != self.owner {
                authored.entry(*author).or_default().push(*id);
            }
        }

        let mut authorized = Vec::new();
        for vertex in order.iter().filter(|it| !void.contains(&it.signed.id)) {
            if roster.is_admin(vertex.signed.author) {
                authorized.push(vertex.signed.id);
                roster.apply(vertex);
            }
        }
        graph.prune(authorized);
        Self { graph, ..roster }
    }

    /// A change that another, made apart from it, has overtaken has no effect.
    fn apply(&mut self, Vertex { depth, signed }: &Vertex) {
        self.epoch = *depth;
        if self.check(signed.author, &signed.claim.action).is_err() {
            return;
        }
        match signed.claim.action {
            Action::Create { .. } => {}
            Action::Admit { agent, ref name, role, at_ms, link } => {
                let mut names = [name.clone(), name.suffixed(agent)].into_iter();
                let Some(name) = names.find(|name| self.named(name).is_none()) else { return };
                let horizon = match self.shares_history {
                    true => Stamp::default(),
                    false => Stamp { epoch: *depth, at_ms },
                };
                let sponsor = signed.author;
                let member = Member { agent, name, role, sponsor, term: None, horizon };
                self.members.insert(agent, member);
                link.into_iter().for_each(|link| self.links.entry(link).or_default().push(agent));
                self.set_role(agent, role, signed.id, &Cut::new());
            }
            Action::SetRole { agent, role, ref cut } => self.set_role(agent, role, signed.id, cut),
            Action::Remove { agent, ref cut, has_left } => {
                self.set_role(agent, Role::Reader, signed.id, cut);
                let Some(Member { name, .. }) = self.members.remove(&agent) else { return };
                let before = self.departures.get(&agent).and_then(|it| it.expelled_in);
                let expelled_in = if has_left { before } else { Some(*depth) };
                let departure = Departure { name, has_left, change: signed.id, expelled_in };
                self.departures.insert(agent, departure);
                self.mailbox.take_if(|mailbox| *mailbox == agent);
            }
            Action::ShareHistory { is_shared } => self.shares_history = is_shared,
            Action::NameKeeper { agent, is_forced } => {
                self.keeper = agent;
                self.is_keeper_forced = is_forced;
                self.keepers.0.insert((agent, *depth));
            }
            Action::NameMailbox { agent } => self.mailbox = agent,
        }
    }

    fn set_role(&mut self, agent: AgentId, role: Role, change: EventId, cut: &Cut) {
        let Some(member) = self.members.get_mut(&agent) else { return };
        member.role = role;
        match (member.term, role) {
            (None, Role::Member | Role::Admin) => {
                member.term = Some(change);
                self.terms.insert(change, Term { agent, cut: None });
            }
            (Some(term), Role::Reader) => {
                member.term = None;
                self.terms.insert(term, Term { agent, cut: Some(cut.clone()) });
                if self.keeper == agent {
                    self.keeper = self.owner;
                    self.keepers.0.insert((self.owner, self.epoch));
                    self.is_keeper_forced = false;
                }
            }
            _ => {}
        }
    }

    /// The change by which `author` would do something now, if it may.
    pub fn propose(&self, author: AgentId, action: Action) -> Result<Change, Refusal> {
        self.check(author, &action)?;
        let limit = match &action {
            Action::Admit { name, .. } if self.named(name).is_some() => {
                return Err(Refusal::NameTaken(name.clone()));
            }
            Action::Remove { .. } if author == self.owner => Self::MAX_CHANGES,
            Action::Remove { .. } => MAX_ADMINS_CHANGES,
            _ => MAX_CHANGES_TO_ADMIT,
        };
        if self.graph.len() >= limit {
            return Err(Refusal::TooManyChanges);
        }
        let mut parents = self.graph.heads();
        parents.truncate(MAX_PARENTS);
        Ok(Change { team: self.id, parents, action })
    }

    /// Refuses an agent that may not give a role.
    pub fn check_appointment(&self, author: AgentId, role: Role) -> Result<(), Refusal> {
        match role {
            _ if !self.is_admin(author) => Err(Refusal::NotAdmin),
            Role::Admin if author != self.owner => Err(Refusal::NotOwner),
            _ => Ok(()),
        }
    }

    fn check(&self, author: AgentId, action: &Action) -> Result<(), Refusal> {
        let member = |agent| self.member(agent).ok_or(Refusal::NoSuchMember(agent.short()));
        let check_target = |agent| match agent == self.owner {
            true => Err(Refusal::OwnerStays),
            false => self.check_appointment(author, member(agent)?.role),
        };
        self.check_appointment(author, Role::Reader)?;
        match *action {
            Action::Create { .. } => Err(Refusal::ForgedRoster),
            Action::Admit { agent, .. } if self.members.contains_key(&agent) => {
                Err(Refusal::AlreadyMember)
            }
            Action::Admit { .. } if self.members.len() >= MAX_MEMBERS => Err(Refusal::TeamFull),
            Action::Admit { role, .. } => self.check_appointment(author, role),
            Action::SetRole { agent, role, .. } => {
                check_target(agent).and(self.check_appointment(author, role))
            }
            Action::Remove { agent, .. } => check_target(agent),
            Action::NameKeeper { agent, .. } => {
                member(agent)?.term.map(drop).ok_or(Refusal::ReaderAsKeeper)
            }
            Action::NameMailbox { agent: Some(agent) } => member(agent).map(drop),
            Action::NameMailbox { agent: None } | Action::ShareHistory { .. } => Ok(()),
        }
    }

    /// The team's id.
    pub fn id(&self) -> TeamId {
        self.id
    }

    /// The team's name.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The agent that made the team. It alone appoints and demotes admins.
    pub fn owner(&self) -> AgentId {
        self.owner
    }

    /// How many changes there have been, one after another.
    pub fn epoch(&self) -> u32 {
        self.epoch
    }

    /// Whether those who join now see the messages from before.
    pub fn shares_history(&self) -> bool {
        self.shares_history
    }

    /// The member that is to decide claims.
    pub fn keeper(&self) -> AgentId {
        self.keeper
    }

    /// Whether the [keeper](Self::keeper) may begin although `last` has not handed over.
    pub fn may_take_over_from(&self, last: AgentId) -> bool {
        self.is_keeper_forced || !self.can_write(last)
    }

    /// All who have been the keeper.
    pub fn appointments(&self) -> &Appointments {
        &self.keepers
    }

    /// The member that holds mail for the others, if one is named.
    pub fn mailbox(&self) -> Option<AgentId> {
        self.mailbox
    }

    /// Every member, in the order of their ids.
    pub fn members(&self) -> impl ExactSizeIterator<Item = &Member> {
        self.members.values()
    }

    /// The member with this key, if there is one.
    pub fn member(&self, agent: AgentId) -> Option<&Member> {
        self.members.get(&agent)
    }

    /// The member with this name, if there is one.
    pub fn named(&self, name: &Name) -> Option<&Member> {
        self.members().find(|member| member.name == *name)
    }

    /// Whether an agent is an admin.
    pub fn is_admin(&self, agent: AgentId) -> bool {
        self.member(agent).is_some_and(|member| member.role == Role::Admin)
    }

    /// Whether an agent is a member, and more than a reader.
    pub fn can_write(&self, agent: AgentId) -> bool {
        self.member(agent).is_some_and(|member| member.term.is_some())
    }

    /// Whether an admin other than `own` could have removed `agent`, unknown to `own`.
    pub fn is_removable_elsewhere(&self, agent: AgentId, own: AgentId) -> bool {
        let mut others = self.members().filter(|it| it.agent != own && it.agent != agent);
        others.any(|other| {
            other.agent == self.owner || other.role == Role::Admin && !self.is_admin(agent)
        })
    }

    /// How an agent went, if it was a member and is none now.
    pub fn departure(&self, agent: AgentId) -> Option<&Departure> {
        self.departures.get(&agent).filter(|_| !self.members.contains_key(&agent))
    }

    /// Whether an agent has been removed against its will since an epoch.
    pub fn has_expelled(&self, agent: AgentId, since: u32) -> bool {
        self.departures.get(&agent).is_some_and(|it| it.expelled_in > Some(since))
    }

    /// Those who have joined by a link, whether or not they are still members.
    pub fn joined_by(&self, link: LinkId) -> &[AgentId] {
        self.links.get(&link).map_or(&[], Vec::as_slice)
    }

    /// All who may write, or once might. One that has had several terms is given once for each.
    pub fn authors(&self) -> impl Iterator<Item = AgentId> {
        self.terms.values().map(|term| term.agent)
    }

    /// The agent that writes in a term, unless the term is void or unknown.
    pub fn author_in(&self, term: EventId) -> Option<AgentId> {
        self.terms.get(&term).map(|term| term.agent)
    }

    /// The number of the last entry that counts in a feed, or `None` while its author may write.
    pub fn end_of(&self, term: EventId, feed: FeedId) -> Option<u64> {
        let Some(term) = self.terms.get(&term) else { return Some(0) };
        term.cut.as_ref().map(|cut| cut.get(&feed).copied().unwrap_or(0))
    }

    /// Whether the roster has a change.
    pub fn contains(&self, change: EventId) -> bool {
        self.graph.contains(change)
    }

    /// The changes that an agent may be given, each after its parents. For a former member they end
    /// with its removal, and for a stranger there are none.
    pub fn changes_for(&self, agent: AgentId) -> Vec<EventId> {
        let all = self.graph.ordered().into_iter().map(|vertex| vertex.signed.id);
        if self.members.contains_key(&agent) {
            return all.collect();
        }
        let seen = self.graph.ancestry(self.departure(agent).map(|it| it.change));
        all.filter(|id| seen.contains(id)).collect()
    }
}
