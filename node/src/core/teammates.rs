//! What the [gate](super::Gate) knows of this node's teams.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use kith_identity::AgentId;
use kith_teams::{Member, Name, Roster, Stamp, TeamId};

/// How sure a node is that a linked member has not been removed while the node was away.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Vetting {
    /// The node is still asking. The member gets nothing of the team's.
    #[default]
    Pending,
    /// No other member could be reached. The member gets the log, but can use no grant.
    Unconfirmed,
    /// Another member has shown its roster, or nobody else could have removed this one.
    Confirmed,
}

/// The teams that a node's agent is in.
#[derive(Default)]
pub(crate) struct Teammates {
    rosters: BTreeMap<TeamId, Arc<Roster>>,
    /// For each team, its members that are linked.
    linked: HashMap<TeamId, HashMap<AgentId, Vetting>>,
    /// Each agent's teams, of those in which its membership counts here.
    teams: HashMap<AgentId, Vec<TeamId>>,
}

impl Teammates {
    /// Sets a team's roster, or takes the team away. It holds from the next [review](Self::review).
    pub(crate) fn set_roster(&mut self, team: TeamId, roster: Option<Arc<Roster>>) {
        match roster {
            Some(roster) => self.rosters.insert(team, roster),
            None => self.rosters.remove(&team),
        };
    }

    pub(crate) fn set_linked(&mut self, team: TeamId, linked: HashMap<AgentId, Vetting>) {
        match linked.is_empty() {
            true => self.linked.remove(&team),
            false => self.linked.insert(team, linked),
        };
    }

    pub(super) fn rosters(&self) -> Vec<Arc<Roster>> {
        self.rosters.values().cloned().collect()
    }

    /// Puts in force what [`count`] has found.
    pub(super) fn review(&mut self, teams: HashMap<AgentId, Vec<TeamId>>) {
        self.teams = teams;
    }

    /// The teams that an agent shares with this node's.
    pub(crate) fn teams_of(&self, agent: AgentId) -> &[TeamId] {
        self.teams.get(&agent).map_or(&[], Vec::as_slice)
    }

    /// Whether a teammate may use what is granted to members. For one that has no link, and so
    /// writes through a mailbox, it is enough that this node is in touch with any other.
    pub(crate) fn is_confirmed(&self, team: TeamId, agent: AgentId, own: AgentId) -> bool {
        let Some(roster) = self.rosters.get(&team) else { return false };
        let linked = self.linked.get(&team);
        match linked.and_then(|linked| linked.get(&agent)) {
            Some(Vetting::Confirmed) => true,
            None if linked.is_some_and(|it| it.values().any(|it| *it != Vetting::Pending)) => true,
            _ => !roster.is_removable_elsewhere(agent, own),
        }
    }

    /// Whether a linked teammate may be given an entry's file. `stamp` is the entry's, if that is a
    /// message.
    pub(crate) fn may_read(&self, team: TeamId, agent: AgentId, stamp: Option<Stamp>) -> bool {
        let vetting = self.linked.get(&team).and_then(|linked| linked.get(&agent));
        let is_within = |member: &Member| stamp.is_none_or(|it| it.is_within(member.horizon));
        vetting.is_some_and(|it| *it != Vetting::Pending)
            && self.member(team, agent).is_some_and(is_within)
    }

    /// The members of a team that are linked.
    pub(crate) fn linked(&self, team: TeamId) -> Vec<AgentId> {
        let linked = self.linked.get(&team).into_iter().flat_map(HashMap::keys);
        linked.copied().filter(|agent| self.member(team, *agent).is_some()).collect()
    }

    /// The agents that have a name, in one team or in any.
    pub(crate) fn named(&self, name: &Name, team: Option<&Name>) -> Vec<AgentId> {
        let rosters = self.rosters.values().filter(|it| team.is_none_or(|team| it.name() == team));
        let mut found = Vec::from_iter(rosters.filter_map(|it| Some(it.named(name)?.agent)));
        found.sort_unstable();
        found.dedup();
        found
    }

    /// An agent's name in each team that it is in, with the team's.
    pub(crate) fn names_of(&self, agent: AgentId) -> Vec<(Name, Name)> {
        let named = |it: &Arc<Roster>| Some((it.member(agent)?.name.clone(), it.name().clone()));
        self.rosters.values().filter_map(named).collect()
    }

    fn member(&self, team: TeamId, agent: AgentId) -> Option<&Member> {
        self.rosters.get(&team)?.member(agent).filter(|_| self.teams_of(agent).contains(&team))
    }
}

/// Each agent's teams, of those in which its membership counts.
///
/// A key that `is_rejected` may be a thief's. So nobody counts in a team that it owns, nor does a
/// member that it admitted, until the owner has demoted it and so stands for what it did.
pub(super) fn count(
    rosters: &[Arc<Roster>],
    is_rejected: impl Fn(AgentId) -> bool,
) -> HashMap<AgentId, Vec<TeamId>> {
    let mut teams = HashMap::<_, Vec<_>>::new();
    for roster in rosters.iter().filter(|roster| !is_rejected(roster.owner())) {
        for Member { agent, sponsor, .. } in roster.members() {
            let is_in_doubt = roster.is_admin(*sponsor) && is_rejected(*sponsor);
            if !is_in_doubt && !is_rejected(*agent) {
                teams.entry(*agent).or_default().push(roster.id());
            }
        }
    }
    teams
}
