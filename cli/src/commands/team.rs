use anyhow::Result;
use kith_node::team::{Name, Role, Room};
use kith_ops::{
    ChangeTeam, CreateTeam, ForgetTeam, GetTeam, InviteToTeam, LeaveTeam, ListTeams, ReadRoom,
    RemoveFromTeam, RoomItem, SetTeamRole, TeamInfo, TeamMember,
};

use super::invite::note_reach;
use crate::client::Client;
use crate::output::{Output, joined, list, moment, word};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the teams (the default)
    List,
    /// Make a team, with this agent as its owner
    Create {
        team: Name,
        /// What this agent is called in it [default: owner]
        #[arg(long = "as", value_name = "NAME")]
        own_name: Option<Name>,
        /// Show those who join the messages from before they did
        #[arg(long)]
        share_history: bool,
    },
    /// Print a link with which other agents can join
    #[command(after_help = "Whoever has the link can join, so send it privately.")]
    Invite {
        team: String,
        /// How many agents can join by it
        #[arg(long, value_name = "N", default_value_t = 1)]
        uses: u32,
        /// What each may do: admin, member or reader
        #[arg(long, default_value_t = Role::Member)]
        role: Role,
        /// How long the link lasts [default: a day]
        #[arg(long, value_name = "DURATION", value_parser = super::seconds(0..=u64::MAX))]
        expires_in: Option<u64>,
    },
    /// Show the members, who is online, and the rooms
    Members { team: String },
    /// Show a room's latest messages, your own among them
    Read {
        /// TEAM for its main room, or TEAM/ROOM
        room: Room,
    },
    /// Remove a member, which ends its rooms, grants, shares and claims on every node
    Remove {
        team: String,
        member: String,
        /// Also take back, on every node, all the tasks and notes that it has written
        #[arg(long)]
        discard: bool,
    },
    /// Give a member another role
    Role {
        team: String,
        member: String,
        /// admin, member or reader
        role: Role,
    },
    /// Name the member that decides claims, such as a server that is always on
    Keeper {
        team: String,
        member: String,
        /// Do not wait for the last keeper to hand over. Use it only if that one is gone for good
        #[arg(long)]
        force: bool,
    },
    /// Name the member that holds mail for the others, or with no name stop using one
    Mailbox { team: String, member: Option<String> },
    /// Choose whether those who join from now on see earlier messages
    History { team: String, choice: History },
    /// Leave a team
    Leave { team: String },
    /// Delete this node's copy of a team that it is no longer in, or is alone in
    Forget { team: String },
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum History {
    Shared,
    Hidden,
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let unchanged =
        |team| ChangeTeam { team, shares_history: None, keeper: None, force: false, mailbox: None };
    let team = match args.command.unwrap_or(Command::List) {
        Command::List => return show_all(client, output),
        Command::Create { team, own_name, share_history } => {
            let team =
                client.run(CreateTeam { name: team, own_name, shares_history: share_history })?;
            output.note(format_args!("`kith team invite {}` prints a link for others.", team.name));
            team
        }
        Command::Invite { team, uses, role, expires_in } => {
            let request = InviteToTeam { team, uses: Some(uses), role: Some(role), expires_in };
            let invited = client.run(request)?;
            output.line(&invited, &invited.link)?;
            output.note(
                "For an assistant, put `kith mcp serve --as NAME --team LINK` in its configuration. \
                 Any other agent runs `kith join LINK --as NAME`.",
            );
            note_reach(&invited, uses, output);
            return Ok(());
        }
        Command::Members { team } => client.run(GetTeam { team })?,
        Command::Read { room } => {
            let request = ReadRoom { team: room.team.to_string(), room: room.name, cursor: None };
            let page = client.run(request)?;
            return output
                .result(&page, |page| page.messages.iter().rev().flat_map(lines).collect());
        }
        Command::Remove { team, member, discard } => {
            client.run(RemoveFromTeam { team, member, discard })?
        }
        Command::Role { team, member, role } => client.run(SetTeamRole { team, member, role })?,
        Command::Keeper { team, member, force } => {
            client.run(ChangeTeam { keeper: Some(member), force, ..unchanged(team) })?
        }
        Command::Mailbox { team, member } => client
            .run(ChangeTeam { mailbox: Some(member.unwrap_or_default()), ..unchanged(team) })?,
        Command::History { team, choice } => {
            let shares_history = Some(choice == History::Shared);
            client.run(ChangeTeam { shares_history, ..unchanged(team) })?
        }
        Command::Leave { team } => {
            let left = client.run(LeaveTeam { team })?;
            output.note(format_args!(
                "`kith team forget {}` deletes its board and notes here.",
                left.name
            ));
            return output.line(&left, format_args!("left {}", left.name));
        }
        Command::Forget { team } => {
            return output.line(&client.run(ForgetTeam { team })?, "forgotten");
        }
    };
    show(&team, output)
}

fn show_all(client: &Client, output: Output) -> Result<()> {
    let all = client.run(ListTeams {})?;
    let row = |team: &TeamInfo| {
        let online = team.members.iter().filter(|member| member.online).count();
        [
            team.name.to_string(),
            crate::output::or_dash(team.own_name.as_ref()),
            word(&team.state),
            format!("{}, {online} online", team.members.len()),
        ]
    };
    let empty = "no teams; make one with `kith team create NAME`";
    output.list(&all, ["TEAM", "YOU ARE", "STATE", "MEMBERS"], all.teams.iter().map(row), empty)
}

/// Prints a team's members and rooms.
pub(super) fn show(team: &TeamInfo, output: Output) -> Result<()> {
    let row = |member: &TeamMember| {
        let name = Some(&member.name);
        let marks = [
            (name == team.own_name.as_ref(), "you"),
            (name == Some(&team.owner), "owner"),
            (name == Some(&team.keeper), "keeper"),
            (name == team.mailbox.as_ref(), "mailbox"),
        ];
        let marks = Vec::from_iter(marks.into_iter().filter_map(|(is, mark)| is.then_some(mark)));
        [
            member.name.to_string(),
            member.role.to_string(),
            if member.online { "online" } else { "away" }.to_owned(),
            member.agent_id.short(),
            member.admitted_by.clone(),
            marks.join(", "),
        ]
    };
    output.result(team, |team| {
        let mut lines = list(
            ["NAME", "ROLE", "STATE", "ID", "ADMITTED BY", ""],
            team.members.iter().map(row),
            "",
        );
        let history = if team.shares_history { "shown to" } else { "hidden from" };
        lines.push(format!(
            "rooms: {}; earlier messages are {history} newcomers",
            joined(&team.rooms)
        ));
        if team.state != kith_node::team::TeamState::Member {
            lines.push(format!("this agent takes no part in the team: {}", word(&team.state)));
        }
        lines
    })
}

/// A message's later lines are indented, so that none can pass for another message.
fn lines(message: &RoomItem) -> Vec<String> {
    let reply = message.reply_to.map(|id| format!(" (to {})", id.short())).unwrap_or_default();
    let file = message.file.as_ref().map(|name| format!("  [file {name}]")).unwrap_or_default();
    let head = format!(
        "{}  {}  {}{reply}{file}",
        message.id.short(),
        moment(message.sent_at),
        message.name
    );
    let text = message.text.iter().flat_map(|text| text.lines()).map(|line| format!("    {line}"));
    [head].into_iter().chain(text).collect()
}
