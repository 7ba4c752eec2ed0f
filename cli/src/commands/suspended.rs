//! What a restore or an upgrade has suspended, and putting it back in force.

use anyhow::Result;
use kith_ops::{ConfirmSuspended, GetSuspended, Release, Suspended};
use kith_services::group::Restored;

use crate::client::Client;
use crate::output::{Names, Output, ago, joined, moment, table};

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
    Confirm {
        /// Only release the mail and files that wait for these agents
        agents: Vec<String>,
    },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let names = Names::fetch(client)?;
    let report = |all: &Suspended, outcome: &str| {
        let news = all.groups.iter().flat_map(|group| news(group, &names));
        output.result(all, |_| [outcome.to_owned()].into_iter().chain(news).collect())
    };
    match args.command.unwrap_or(Command::List) {
        Command::List => output.result(&client.run(GetSuspended {})?, |all| review(all, &names)),
        Command::Confirm { agents } if !agents.is_empty() => {
            let agents = agents.iter().map(|it| client.resolve(it)).collect::<Result<Vec<_>>>()?;
            let outcome = format!(
                "released the mail for {}; `kith suspended` shows what still waits",
                names.all(agents.iter().copied())
            );
            let left = client.run(Release { agents })?;
            report(&left, if left.restored { &outcome } else { "no mail is suspended" })
        }
        Command::Confirm { .. } => {
            let confirmed = client.run(ConfirmSuspended {})?;
            report(&confirmed, if confirmed.suspended { "all is in force again" } else { NOTHING })
        }
    }
}

fn review(all: &Suspended, names: &Names) -> Vec<String> {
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
    lines.extend(
        all.backed_up_at.map(|at| format!("The backup was made at {}, {}.", moment(at), ago(at))),
    );
    lines.extend(all.groups.iter().flat_map(|group| news(group, names)));
    lines.push(
        "Transactions that were under way have been stopped: see `kith transactions`.".into(),
    );
    lines.push("Contacts are as they were at the backup too: see `kith contacts`.".into());
    lines.push("Block, revoke, remove or retract again whatever you did after the backup.".into());
    lines.push("Then run `kith suspended confirm`, or `kith suspended confirm AGENT` for one agent's mail.".into());
    lines
}

/// What is known of a group's members since the backup.
fn news(group: &Restored, names: &Names) -> impl Iterator<Item = String> + use<> {
    let removed = (!group.removed.is_empty()).then(|| {
        format!(
            "Removed from the group {} since the backup: {}. If that was for a block or a revocation, repeat it.",
            group.name,
            names.all(group.removed.iter().copied())
        )
    });
    let unanswered = (!group.unanswered.is_empty()).then(|| {
        format!(
            "Not yet heard on who is in the group {}: {}.",
            group.name,
            names.all(group.unanswered.iter().copied())
        )
    });
    removed.into_iter().chain(unanswered)
}
