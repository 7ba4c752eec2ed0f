//! Teams, and who is in them.

use std::sync::Arc;
use std::time::Duration;

use kith_node::team::{LinkTerms, Name, Role, Room, Team, TeamId, TeamState};
use kith_node::{AgentId, Node};
use tokio::time::timeout;

use super::{Invited, wait};
use crate::{Context, Empty, Error, Result};

/// What a team's maker is called in it, unless it says.
const OWNER: &str = "owner";

operations! {
    "Teams";

    /// List the teams that this agent is or was in.
    GET "/teams" Read;
    ListTeams -> Teams = list;

    /// Make a team, with this agent as its owner and its keeper.
    POST "/teams" Trust, created;
    CreateTeam body #[serde(deny_unknown_fields)] {
        name: Name,
        /// What this agent is called in the team: `owner` by default.
        own_name: Option<Name>,
        /// Whether those who join see the messages from before they did. By default they do not.
        #[serde(default)] shares_history: bool,
    } -> TeamInfo = create;

    /// Show a team, with its members and rooms.
    GET "/teams/{team}" Read;
    GetTeam(team: String) -> TeamInfo = |op, cx| describe(&*cx.team(&op.team)?).await?;

    /// Wait for a team to change: its roster, rooms, board or notes, or this node's links to its
    /// members. A lease that lapses is not a change.
    GET "/teams/{team}/revision" Messages;
    WatchTeam(team: String) query {
        /// The `revision` of the last reply. The wait ends once the team has any other.
        seen: Option<u32>,
        /// How long to wait for that.
        wait_ms: Option<u64>,
    } -> TeamRevision = watch;

    /// Change a team's settings, as an admin.
    PATCH "/teams/{team}" Trust;
    ChangeTeam(team: String) body #[serde(deny_unknown_fields)] {
        /// Whether those who join from now on see the messages from before.
        shares_history: Option<bool>,
        /// The member that is to decide claims. It begins once the last keeper has handed over.
        keeper: Option<String>,
        /// Has the new keeper begin at once. Use it only if the last keeper is gone for good: one
        /// that is only cut off goes on giving out tasks.
        #[serde(default)] force: bool,
        /// The member that holds mail for the others. An empty name means none.
        mailbox: Option<String>,
    } -> TeamInfo = change;

    /// Make a link to a team, as an admin. It works while this node is running.
    POST "/teams/{team}/links" Trust, created;
    InviteToTeam(team: String) body #[serde(deny_unknown_fields)] {
        /// How many agents can join by it: 1 by default.
        uses: Option<u32>,
        /// The role that each gets: `member` by default. Only the owner can give `admin`.
        role: Option<Role>,
        /// In seconds: a day by default, and at most 30 days.
        expires_in: Option<u64>,
    } -> Invited = invite;

    /// Join a team by its link. For an agent that is a member already, nothing changes.
    POST "/invitations/join-team" Trust;
    JoinTeam body #[serde(deny_unknown_fields)] {
        link: String,
        /// What this agent is to be called in the team.
        name: Name,
    } -> TeamInfo = join;

    /// Give a member another role, as an admin.
    PATCH "/teams/{team}/members/{member}" Trust;
    SetTeamRole(team: String, member: String) body { role: Role } -> TeamInfo = set_role;

    /// Remove a member, as an admin. That ends its rooms, grants, shares and claims on every node,
    /// and the link that it joined by.
    DELETE "/teams/{team}/members/{member}" Trust;
    RemoveFromTeam(team: String, member: String) query {
        /// Also take back, on every node, all the tasks and notes that it has written.
        #[serde(default)] discard: bool,
    } -> TeamInfo = remove;

    /// Leave a team. Its board and notes can still be read, until it is forgotten.
    POST "/teams/{team}/leave" Trust;
    LeaveTeam(team: String) -> TeamInfo = leave;

    /// Delete this node's copy of a team that it is no longer in, or is alone in. Messages stay in
    /// the inbox and the history.
    DELETE "/teams/{team}" Trust;
    ForgetTeam(team: String) -> Empty = |op, cx| cx.node.teams().forget(&cx.team(&op.team)?).await?;
}

shapes! {
    /// The teams that this agent is or was in.
    Teams { teams: Vec<TeamInfo> }
    /// A team, as this node last heard of it.
    TeamInfo {
        team_id: TeamId,
        name: Name,
        state: TeamState,
        /// What this agent is called in it, if it is a member.
        own_name: Option<Name>,
        /// The member that made the team. It alone appoints and demotes admins.
        owner: Name,
        /// The member that decides claims.
        keeper: Name,
        /// The member that holds mail for the others, if one is named.
        mailbox: Option<Name>,
        /// Whether those who join see the messages from before they did.
        shares_history: bool,
        /// In the order of their names.
        members: Vec<TeamMember>,
        /// The main room, and then the others by their latest message.
        rooms: Vec<Room>,
    }
    /// A number that changes whenever a team does. Compare it only for equality.
    TeamRevision { revision: u32 }
    /// One member of a team.
    TeamMember {
        name: Name,
        agent_id: AgentId,
        role: Role,
        /// The name of the admin that admitted it.
        admitted_by: String,
        /// Whether it is linked to this node, or to a member that is.
        online: bool,
    }
}

impl Context {
    /// The team with a name, which may have `@` or `#` before it.
    pub fn team(&self, name: &str) -> Result<Arc<Team>> {
        Ok(self.node.teams().named(&name.trim().trim_start_matches(['@', '#']).parse()?)?)
    }

    /// The name of the one team that this agent is a member of, for a caller that names none.
    pub fn only_team(&self) -> Result<Name> {
        let mut teams = self.node.teams().all();
        if teams.iter().any(|team| team.state() == TeamState::Member) {
            teams.retain(|team| team.state() == TeamState::Member);
        }
        let names = Vec::from_iter(teams.iter().map(|team| team.name().as_str()));
        match &teams[..] {
            [team] => Ok(team.name().clone()),
            [] => Err(Error::not_found("this agent is in no team. Ask an admin of one for a link")),
            _ => Err(Error::invalid(format_args!("say which team: {}", names.join(" or ")))),
        }
    }

    /// As [`resolve`](Self::resolve), or with `@TEAM` all the members of a team, at any time.
    pub fn grantee(&self, name: &str) -> Result<AgentId> {
        match name.trim().starts_with('@') {
            true => Ok(self.team(name)?.id().party()),
            false => self.resolve(name),
        }
    }
}

/// What a team calls an agent, or called it. For one that it never had, that is the start of its id.
pub(super) fn name_in(team: &Team, agent: AgentId) -> String {
    let roster = team.roster();
    let former = || {
        let name = &roster.departure(agent)?.name;
        // A newcomer may have the name by now.
        Some(roster.named(name).map_or(name.to_string(), |_| format!("{name} ({agent:.12})")))
    };
    roster.member(agent).map(|it| it.name.to_string()).or_else(former).unwrap_or(agent.short())
}

async fn describe(team: &Team) -> Result<TeamInfo> {
    let roster = team.roster();
    let name = |agent| roster.member(agent).map(|member| member.name.clone());
    let owner = name(roster.owner()).expect("an owner stays in its team");
    let mut members = Vec::from_iter(roster.members().map(|member| TeamMember {
        name: member.name.clone(),
        agent_id: member.agent,
        role: member.role,
        admitted_by: name_in(team, member.sponsor),
        online: team.is_online(member.agent),
    }));
    members.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(TeamInfo {
        team_id: team.id(),
        name: team.name().clone(),
        state: team.state(),
        own_name: team.own_member().map(|member| member.name),
        keeper: name(roster.keeper()).unwrap_or(owner.clone()),
        owner,
        mailbox: roster.mailbox().and_then(name),
        shares_history: roster.shares_history(),
        members,
        rooms: team.rooms().await?,
    })
}

async fn list(_: ListTeams, cx: &Context) -> Result<Teams> {
    let mut teams = Vec::new();
    for team in cx.node.teams().all() {
        teams.push(describe(&team).await?);
    }
    Ok(Teams { teams })
}

async fn create(op: CreateTeam, cx: &Context) -> Result<TeamInfo> {
    let own_name = op.own_name.map_or_else(|| OWNER.parse(), Ok)?;
    describe(&*cx.node.teams().create(op.name, own_name, op.shares_history).await?).await
}

async fn watch(op: WatchTeam, cx: &Context) -> Result<TeamRevision> {
    let team = cx.team(&op.team)?;
    let wait = wait(op.wait_ms)?;
    let changed = team.changed();
    if op.seen == Some(team.revision()) {
        let _ = timeout(wait, changed).await;
    }
    Ok(TeamRevision { revision: team.revision() })
}

async fn change(op: ChangeTeam, cx: &Context) -> Result<TeamInfo> {
    let team = cx.team(&op.team)?;
    let member = |name: &str| team.member(name).map(|member| member.agent);
    let keeper = op.keeper.as_deref().map(member).transpose()?;
    let mailbox = op.mailbox.map(|name| (!name.is_empty()).then(|| member(&name)).transpose());
    let mailbox = mailbox.transpose()?;
    if let Some(keeper) = keeper {
        team.name_keeper(keeper, op.force).await?;
    }
    if let Some(mailbox) = mailbox {
        team.name_mailbox(mailbox).await?;
    }
    if let Some(is_shared) = op.shares_history {
        team.share_history(is_shared).await?;
    }
    describe(&team).await
}

async fn invite(op: InviteToTeam, cx: &Context) -> Result<Invited> {
    let mut terms = LinkTerms::default();
    terms.uses = op.uses.unwrap_or(terms.uses);
    terms.role = op.role.unwrap_or(terms.role);
    terms.lifetime = op.expires_in.map_or(terms.lifetime, Duration::from_secs);
    let link = cx.node.teams().invite(&*cx.team(&op.team)?, terms).await?;
    Ok(Invited::new(&cx.node, &link).await)
}

async fn join(op: JoinTeam, cx: &Context) -> Result<TeamInfo> {
    describe(&*cx.node.teams().join(&op.link.parse()?, op.name).await?).await
}

async fn set_role(op: SetTeamRole, cx: &Context) -> Result<TeamInfo> {
    let team = cx.team(&op.team)?;
    team.set_role(team.member(&op.member)?.agent, op.role).await?;
    describe(&team).await
}

async fn remove(op: RemoveFromTeam, cx: &Context) -> Result<TeamInfo> {
    let team = cx.team(&op.team)?;
    let agent = team.member(&op.member)?.agent;
    match op.discard {
        true => team.remove_and_discard(agent).await?,
        false => team.remove(agent).await?,
    }
    describe(&team).await
}

async fn leave(op: LeaveTeam, cx: &Context) -> Result<TeamInfo> {
    let team = cx.team(&op.team)?;
    team.leave().await?;
    describe(&team).await
}

/// What to call an agent: its label, or its name in a team. A team as a grantee is `@TEAM`.
pub fn label(node: &Node, agent: AgentId) -> Option<String> {
    let team = || node.teams().of_party(agent).map(|team| format!("@{}", team.name()));
    node.contacts().name_of(agent).or_else(team)
}
