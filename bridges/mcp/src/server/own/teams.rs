//! `kith_team`: who is in a team.

use kith_node::XpError;
use kith_node::team::{Name, Role, Room, TeamState};
use kith_ops::{GetTeam, ListTeams, TeamInfo, TeamMember};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Tools, marked, reply};

/// Shows your teams: your name, who is online, and the rooms.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ShowTeams {
    team: Option<String>,
}

/// A team. Its names are checked to be plain, so none of this is marked as a peer's words.
#[derive(Serialize)]
struct Shown {
    team: Name,
    /// Left out for a member.
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<TeamState>,
    #[serde(skip_serializing_if = "Option::is_none")]
    you: Option<Name>,
    online: Vec<String>,
    away: Vec<String>,
    admins: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    readers: Vec<String>,
    keeper: Name,
    rooms: Vec<Room>,
}

impl Tools<'_> {
    pub(super) async fn teams(&self, ShowTeams { team }: ShowTeams) -> Result<Value, XpError> {
        let teams = match team {
            Some(team) => vec![self.run(GetTeam { team }).await?],
            None => self.run(ListTeams {}).await?.teams,
        };
        // Any member can name a room.
        reply(marked(json!({"teams": Vec::from_iter(teams.into_iter().map(|it| self.roster(it)))})))
    }

    /// The team that a tool was given, or else this agent's only one.
    pub(super) fn team_name(&self, given: Option<String>) -> Result<String, XpError> {
        given.map_or_else(|| Ok(self.cx.only_team()?.to_string()), Ok)
    }

    fn roster(&self, team: TeamInfo) -> Shown {
        // A contact or a member of another team may have the bare name, and would get its mail.
        let name = |member: &TeamMember| {
            let is_own = self.cx.node.core().is_own(member.agent_id);
            match is_own || self.resolves(member.name.as_str(), member.agent_id) {
                true => member.name.to_string(),
                false => format!("{}@{}", member.name, team.name),
            }
        };
        let names = |is_listed: fn(&TeamMember) -> bool| {
            team.members.iter().filter(|it| is_listed(it)).map(name).collect()
        };
        Shown {
            online: names(|it| it.online),
            away: names(|it| !it.online),
            admins: names(|it| it.role == Role::Admin),
            readers: names(|it| it.role == Role::Reader),
            state: Some(team.state).filter(|state| *state != TeamState::Member),
            team: team.name,
            you: team.own_name,
            keeper: team.keeper,
            rooms: team.rooms,
        }
    }
}
