//! What a restore has suspended, and putting it back in force.

use anyhow::Result;
use kith_api::types::{Empty, Suspended};

use crate::client::Client;
use crate::output::{Output, joined, table};

const NOTHING: &str = "nothing is suspended";
/// What a restore does not protect against.
pub(super) const NOT_SUSPENDED: &str = "A restore leaves contacts and groups as they were at the backup, \
    so mail goes again to a key that you have revoked, blocked or removed since. Check `kith contacts` \
    and `kith groups`, and do that again before you send anything.";

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List what is suspended, and where to review it (the default)
    List,
    /// Put it all back in force. First revoke again what you revoked after the backup
    Confirm,
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    match args.command.unwrap_or(Command::List) {
        Command::List => {
            output.result(&client.get("/suspended")?, review)?;
            output.note(NOT_SUSPENDED);
            Ok(())
        }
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
    let rows = [
        ("grants and shares", all.grants.len().to_string(), "kith grants, kith shares"),
        ("services", joined(&all.services), "kith offers, kith mcp status"),
        ("invitations", all.invitations.to_string(), "kith invite --cancel"),
        ("key chains", all.key_chains.to_string(), "kith keys"),
    ];
    let mut lines =
        table(rows.map(|(what, which, commands)| [what.to_owned(), which, commands.to_owned()]));
    lines.push(String::new());
    lines.push("Of these, revoke again what you revoked after the backup.".into());
    lines.push("Then run `kith suspended confirm`.".into());
    lines
}
