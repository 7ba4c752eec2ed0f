use anyhow::{Result, ensure};
use kith_node::{TrustDecision, UserId};
use kith_ops::{Agent, Agents, FindAgent, FindUserAgents, GetAgent, ListAgents};

use crate::client::Client;
use crate::output::{Output, ago, facts, joined, or_dash};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the agents that have been discovered (the default)
    List {
        /// Ask the network for one user's agents instead
        #[arg(long, value_name = "ID")]
        user: Option<UserId>,
    },
    /// Ask the network about one agent
    Find {
        /// A whole id, a contact's label, or the start of a contact's id
        agent: String,
    },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let agents = match args.command.unwrap_or(Command::List { user: None }) {
        Command::Find { agent } => return find(&agent, client, output),
        Command::List { user: None } => client.run(ListAgents {})?.agents,
        Command::List { user: Some(user) } => client.run(FindUserAgents { id: user })?.agents,
    };
    let row = |agent: &Agent| {
        [
            match agent.trust_decision {
                // Commands take a stranger only by its whole id.
                TrustDecision::Unknown => agent.agent_id.to_string(),
                _ => agent.agent_id.short(),
            },
            or_dash(agent.label.as_ref()),
            agent.trust_decision.to_string(),
            agent.machine_id.short(),
            or_dash(agent.user_id.map(|user| user.short())),
            ago(agent.last_seen),
        ]
    };
    let all = Agents { agents };
    let headings = ["AGENT", "LABEL", "DECISION", "MACHINE", "USER", "SEEN"];
    let none = "no agents discovered; `kith peers` shows whether there is anyone to ask";
    output.list(&all, headings, all.agents.iter().map(row), none)
}

fn find(name: &str, client: &Client, output: Output) -> Result<()> {
    let id = client.resolve(name)?;
    let found = client.run(FindAgent { id })?;
    ensure!(
        found.found,
        "agent {} was not found. It may be offline, blocked here, or share no peer with this node",
        id.short()
    );
    let agent = client.run(GetAgent { id })?.agent;
    output.result(&Agent { addresses: found.addresses, ..agent }, |agent| {
        facts([
            ("agent", agent.agent_id.to_string()),
            ("machine", agent.machine_id.to_string()),
            ("user", or_dash(agent.user_id)),
            ("decision", agent.trust_decision.to_string()),
            ("addresses", joined(&agent.addresses)),
            ("announced", ago(agent.announced_at)),
        ])
    })
}
