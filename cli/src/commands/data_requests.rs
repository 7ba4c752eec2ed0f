use anyhow::{Context, Result};
use kith_ops::{
    ApproveDataRequest, AskForData, DeclineDataRequest, GetDataRequest, ListDataRequests,
};
use kith_services::privacy::{Action, DataRequest, Outcome};

use super::{Wait, by_prefix};
use crate::client::Client;
use crate::output::{Names, Output, ago, list, print_json, word};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the requests, both ways (the default)
    List,
    /// Ask an agent for what has passed between you
    Export(Ask),
    /// Ask it to erase that
    Erase(Ask),
    /// Do what a request asks, and sign that you have; an erasure cannot be undone
    Approve { id: String },
    /// Sign that you will not
    Decline { id: String, reason: String },
    /// Print the signed request and its answer, for `kith event verify`
    Proof { id: String },
}

#[derive(clap::Args)]
struct Ask {
    agent: String,
    #[command(flatten)]
    wait: Wait,
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let all = client.run(ListDataRequests {})?;
    let names = Names::fetch(client)?;
    let find =
        |id: &str| by_prefix(id, all.requests.iter().map(|it| it.request_id), "data-requests");
    let row = |it: &DataRequest| {
        [
            it.request_id.short(),
            word(&it.action),
            names.of(it.subject),
            names.of(it.holder),
            ago(it.asked_at),
            outcome(it),
        ]
    };
    let table = |all: &[DataRequest]| {
        list(
            ["REQUEST", "FOR", "FROM", "TO", "ASKED", "OUTCOME"],
            all.iter().map(row),
            "no requests",
        )
    };
    let ask = |Ask { agent, wait }, action| {
        let id = client.run(AskForData { to: agent, action })?.request_id;
        client.run(GetDataRequest { id, wait_ms: wait.millis() })
    };
    let request = match args.command.unwrap_or(Command::List) {
        Command::List => return output.result(&all, |all| table(&all.requests)),
        Command::Export(it) => ask(it, Action::Export)?,
        Command::Erase(it) => ask(it, Action::Erasure)?,
        Command::Approve { id } => client.run(ApproveDataRequest { id: find(&id)? })?,
        Command::Decline { id, reason } => {
            client.run(DeclineDataRequest { id: find(&id)?, reason })?
        }
        Command::Proof { id } => {
            let found = client.run(GetDataRequest { id: find(&id)?, wait_ms: None })?;
            return [found.request, found.confirmation.context("it has not been answered yet")?]
                .iter()
                .try_for_each(print_json);
        }
    };
    output.result(&request, |it| table(std::slice::from_ref(it)))
}

fn outcome(request: &DataRequest) -> String {
    match &request.outcome {
        Some(Outcome::Exported { events, file, .. }) => {
            format!("{events} events, in the file {}", file.short())
        }
        Some(Outcome::Erased { events, records, remaining, .. }) => {
            let erased = format!("{events} events and {records} records erased");
            let kept = remaining.iter().map(|(what, count)| format!("; kept: {what} ({count})"));
            [erased].into_iter().chain(kept).collect()
        }
        Some(Outcome::Declined { reason, .. }) => format!("declined: {reason}"),
        _ => match &request.error {
            Some(error) => format!("failed: {}", error.message()),
            None => "pending".to_owned(),
        },
    }
}
