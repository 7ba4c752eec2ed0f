use anyhow::{Context, Result};
use kith_ops::{
    ChangeMembers, ClearGroup, CreateGroup, LeaveGroup, ListGroups, ReadGroup, WriteToGroup,
};
use kith_services::group::{Group, Message};

use super::{Named, by_name, text_or_stdin};
use crate::client::Client;
use crate::output::{Names, Output, list, word};

#[derive(clap::Args)]
#[command(after_help = "A group is named by its name, or by the start of its id.")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the groups (the default)
    List,
    /// Make a group of some contacts
    Create { group: String, members: Vec<String> },
    /// Add contacts to a group of yours
    Add {
        group: String,
        #[arg(required = true)]
        members: Vec<String>,
    },
    /// Remove members from it
    Remove {
        group: String,
        #[arg(required = true)]
        members: Vec<String>,
    },
    /// Say something to every member
    Send {
        group: String,
        /// The text; `-` reads standard input
        message: String,
        /// The number of the message that it answers
        #[arg(long, value_name = "SEQ")]
        reply_to: Option<u64>,
    },
    /// Show its messages
    Read {
        group: String,
        /// Start after the message with this number
        #[arg(long, value_name = "SEQ", default_value_t = 0)]
        after: u64,
        /// Keep printing messages as they arrive
        #[arg(short, long)]
        follow: bool,
    },
    /// Leave a group
    Leave { group: String },
    /// Delete this node's copy of its messages, and forget it if you are out of it, alone in it, or it is suspended
    Clear { group: String },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let all = client.run(ListGroups {})?;
    let names = Names::fetch(client)?;
    let find = |name: &str| {
        let groups = all.groups.iter().map(|it| Named {
            id: it.group_id,
            name: &it.name,
            is_own: it.creator == names.own_id(),
        });
        by_name(name, groups, "groups", "groups")
    };
    let row = |it: &Group| {
        [
            it.group_id.short(),
            it.name.clone(),
            names.of(it.creator),
            word(&it.state),
            names.all(it.members.iter().copied()),
        ]
    };
    let table = |groups: &[Group]| {
        list(["GROUP", "NAME", "CREATOR", "STATE", "MEMBERS"], groups.iter().map(row), "no groups")
    };
    let line = |it: &Message| {
        let mark = if it.reply_to.is_some() { " (a reply)" } else { "" };
        vec![format!("{}  {}{mark}  {}", it.seq, names.of(it.sender), it.text)]
    };
    let group = match args.command.unwrap_or(Command::List) {
        Command::List => return output.result(&all, |all| table(&all.groups)),
        Command::Create { group, members } => client.run(CreateGroup { name: group, members })?,
        Command::Add { group, members } => {
            client.run(ChangeMembers { id: find(&group)?, add: members, remove: Vec::new() })?
        }
        Command::Remove { group, members } => {
            client.run(ChangeMembers { id: find(&group)?, add: Vec::new(), remove: members })?
        }
        Command::Leave { group } => client.run(LeaveGroup { id: find(&group)? })?,
        Command::Clear { group } => client.run(ClearGroup { id: find(&group)? })?,
        Command::Send { group, message, reply_to } => {
            let id = find(&group)?;
            let id_of = |seq: u64| {
                let page =
                    client.run(ReadGroup { id, after: seq.saturating_sub(1), wait_ms: 0 })?;
                let found = page.messages.into_iter().find(|it| it.seq == seq);
                found
                    .map(|it| it.message_id)
                    .context("no message has that number; `kith groups read` shows them")
            };
            let text = text_or_stdin(message)?;
            let reply_to = reply_to.map(id_of).transpose()?;
            return output.result(&client.run(WriteToGroup { id, text, reply_to })?, line);
        }
        Command::Read { group, mut after, follow } => loop {
            let wait_ms = if follow { 60_000 } else { 0 };
            let messages = client.run(ReadGroup { id: find(&group)?, after, wait_ms })?.messages;
            messages.iter().try_for_each(|it| output.result(it, line))?;
            match messages.last() {
                Some(last) => after = last.seq,
                None if follow => {}
                None => return Ok(()),
            }
        },
    };
    output.result(&group, |group| table(std::slice::from_ref(group)))
}
