use std::path::PathBuf;

use anyhow::{Result, ensure};
use kith_ops::{BeginTransaction, ForgetTransaction, GetTransaction, ListTransactions};
use kith_services::coordinator::{State, Step, Transaction};

use super::{Wait, by_prefix, json_file};
use crate::client::Client;
use crate::output::{Names, Output, ago, or_dash, table, word};

#[derive(clap::Args)]
#[command(
    after_help = "A plan is {\"mode\": \"saga\" or \"two_phase\", \"steps\": [{\"to\", \"kind\", \"payload\", \
    \"compensation\": {\"kind\", \"payload\"}}]}."
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the transactions that this node coordinates (the default)
    List,
    /// Start one and wait for it; it goes on by itself if you do not
    Run {
        /// The plan; `-` reads standard input
        file: PathBuf,
        /// How long to wait
        #[arg(long, value_name = "DURATION", default_value_t = 60, value_parser = super::seconds(0..=300))]
        wait: u64,
    },
    /// Show one
    Show {
        id: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Forget one that is over
    Forget { id: String },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let names = Names::fetch(client)?;
    let all = || client.run(ListTransactions {});
    let find = |start: &str| {
        let ids = all()?.transactions.into_iter().map(|transaction| transaction.transaction_id);
        by_prefix(start, ids, "transactions")
    };
    let show = |transaction: &Transaction| {
        output.result(transaction, |transaction| lines(transaction, &names))
    };
    match args.command.unwrap_or(Command::List) {
        Command::List => {
            let row = |t: &Transaction| {
                [t.transaction_id.short(), word(&t.mode), word(&t.state), ago(t.started_at)]
            };
            let all = all()?;
            let rows = all.transactions.iter().map(row);
            output.list(&all, ["ID", "MODE", "STATE", "STARTED"], rows, "no transactions")
        }
        Command::Run { file, wait } => {
            let id = client.run(BeginTransaction { plan: json_file(&file)? })?.transaction_id;
            let transaction = client.run(GetTransaction { id, wait_ms: Some(wait * 1000) })?;
            show(&transaction)?;
            ensure!(
                transaction.state == State::Committed || !transaction.state.is_over(),
                "it was not committed; its steps say why"
            );
            Ok(())
        }
        Command::Show { id, wait } => {
            show(&client.run(GetTransaction { id: find(&id)?, wait_ms: wait.millis() })?)
        }
        Command::Forget { id } => {
            output.line(&client.run(ForgetTransaction { id: find(&id)? })?, "forgotten")
        }
    }
}

fn lines(transaction: &Transaction, names: &Names) -> Vec<String> {
    let row = |step: &Step| {
        let outcome = step.error.as_ref().map(ToString::to_string);
        let outcome = outcome.or_else(|| Some(step.result.as_ref()?.as_str().to_owned()));
        [word(&step.status), names.of(step.to), step.action.kind.to_string(), or_dash(outcome)]
    };
    let heading = format!("{} {}", word(&transaction.state), transaction.transaction_id);
    [heading].into_iter().chain(table(transaction.steps.iter().map(row))).collect()
}
