//! What a restore or an upgrade has suspended, and putting it back in force.

use anyhow::Result;
use kith_api::types::{Empty, Suspended};

use crate::client::Client;
use crate::output::{Output, joined, table};

const NOTHING: &str = "nothing is suspended";

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List what is suspended, and where to review it (the default)
    List,
    /// Put it all back in force. First end again what you ended after the backup
    Confirm,
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    match args.command.unwrap_or(Command::List) {
        Command::List => output.result(&client.get("/suspended")?, review),
        Command::Confirm => {
            let confirmed: Suspended = client.post("/suspended/confirm", &Empty {})?;
            output.result(&confirmed, |it| {
                vec![if it.suspended { "all is in force again" } else { NOTHING }.to_owned()]
            })
        }
    }
}

fn review(all: &Suspended) -> Vec<String> {
    if !all.suspended {
        return vec![NOTHING.to_owned()];
    }
    if !all.restored {
        let mut lines = vec![
            "Kith 0.1.0 kept these grants for keys that were not contacts, and may have been removed:".to_owned(),
        ];
        lines.extend(all.grants.iter().map(|id| format!("  {id}")));
        lines.push(
            "Look at them with `kith grants`, and revoke those that you no longer mean.".into(),
        );
        lines.push("To keep the rest, run `kith suspended confirm`.".into());
        return lines;
    }
    let recipients = Vec::from_iter(all.recipients.iter().map(|it| it.short().to_string()));
    let rows = [
        ("mail and files for", joined(&recipients), "kith outbox, kith files"),
        ("writing to groups", "all".to_owned(), "kith groups"),
        ("new tokens for locks", "all".to_owned(), "kith licenses, kith controlled"),
        ("grants and shares", all.grants.len().to_string(), "kith grants, kith shares"),
        ("services", joined(&all.services), "kith offers, kith mcp status"),
        ("invitations", all.invitations.to_string(), "kith invite --cancel"),
        ("key chains", all.key_chains.to_string(), "kith keys"),
    ];
    let mut lines =
        table(rows.map(|(what, which, commands)| [what.to_owned(), which, commands.to_owned()]));
    lines.push(String::new());
    lines.push("Contacts are as they were at the backup too: see `kith contacts`.".into());
    lines.push("Block, revoke, remove or retract again whatever you did after the backup.".into());
    lines.push("Then run `kith suspended confirm`.".into());
    lines
}
