use anyhow::Result;
use kith_node::channel::{Channel, State};
use kith_ops::{CloseChannel, GetChannel, ListChannels, OpenChannel};

use crate::client::Client;
use crate::output::{Names, Output, ago, word};

#[derive(clap::Args)]
#[command(
    after_help = "Contacts have a channel without asking. Every event between them goes through it, and no key \
    that is stolen later opens one."
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the channels (the default)
    List,
    /// Open one that was closed, or insist on one with a contact whose Kith is too old
    Open { agent: String },
    /// Give up forward secrecy with a contact, at both ends
    Close { agent: String },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    match args.command.unwrap_or(Command::List) {
        Command::List => {
            let names = Names::fetch(client)?;
            let row = |it: &Channel| {
                [names.of(it.agent_id), word(&it.state), ago(it.since), it.steps.to_string()]
            };
            let all = client.run(ListChannels {})?;
            let none = "no channels yet; one appears here once you have been linked to a contact";
            output.list(
                &all,
                ["AGENT", "STATE", "SINCE", "STEPS"],
                all.channels.iter().map(row),
                none,
            )
        }
        Command::Open { agent } => {
            let id = client.run(OpenChannel { to: agent })?.agent_id;
            let channel = client.run(GetChannel { id, wait_ms: Some(5000) })?;
            output.line(&channel, word(&channel.state))?;
            if channel.state == State::Opening {
                output.note(
                    "It opens once the two are linked. Until then, mail that is left for the agent relies on its prekey.",
                );
            }
            Ok(())
        }
        Command::Close { agent } => {
            output.line(&client.run(CloseChannel { id: client.resolve(&agent)? })?, "closed")
        }
    }
}
