use anyhow::Result;
use kith_api::types::{Addressed, Channels, Empty};
use kith_services::channel::{Channel, State};

use crate::client::Client;
use crate::output::{Names, Output, ago, list, word};

const PATH: &str = "/xp/channels";

#[derive(clap::Args)]
#[command(
    after_help = "While two contacts have a channel, every event between them goes through it, and no key that \
    is stolen later opens one."
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the channels (the default)
    List,
    /// Ask a contact for one
    Open { agent: String },
    /// End one, at both ends
    Close { agent: String },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    match args.command.unwrap_or(Command::List) {
        Command::List => {
            let names = Names::fetch(client)?;
            let row = |it: &Channel| {
                [names.of(it.agent_id), word(&it.state), ago(it.since), it.steps.to_string()]
            };
            output.result(&client.get(PATH)?, |Channels { channels }| {
                list(
                    ["AGENT", "STATE", "SINCE", "STEPS"],
                    channels.iter().map(row),
                    "no channels; `kith channels open AGENT` asks for one",
                )
            })
        }
        Command::Open { agent } => {
            let asked: Channel = client.post(PATH, &Addressed { to: agent })?;
            let channel: Channel =
                client.get(&format!("{PATH}/{}?wait_ms=5000", asked.agent_id))?;
            output.result(&channel, |it| vec![word(&it.state)])?;
            if channel.state == State::Opening {
                output.note(
                    "It opens once the agent answers. Until then, events have no forward secrecy.",
                );
            }
            Ok(())
        }
        Command::Close { agent } => output.result::<Empty>(
            &client.delete(&format!("{PATH}/{}", client.resolve(&agent)?))?,
            |_| vec!["closed".to_owned()],
        ),
    }
}
