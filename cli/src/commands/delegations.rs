use anyhow::Result;
use kith_node::{ErrorCode, Timestamp, XpError};
use kith_ops::{
    Delegate, FinishDelegation, ForgetDelegation, GetDelegation, ListDelegations, Outcome,
};
use kith_services::delegation::Delegation;

use super::{Wait, find_id, json_argument};
use crate::client::Client;
use crate::output::{Names, Output, facts, word};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the tasks, in both directions (the default)
    List,
    /// Ask a contact to do something; it need not be online
    New {
        agent: String,
        /// What is to be done
        task: String,
        /// With what, as JSON; `-` reads standard input
        #[arg(default_value = "{}")]
        parameters: String,
        /// How long it has [default: an hour]
        #[arg(long, value_name = "DURATION", value_parser = super::seconds(0..=u64::MAX))]
        timeout: Option<u64>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Show one
    Show {
        id: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Give the result of a task that was handed to this agent
    Finish {
        id: String,
        /// As JSON; `-` reads standard input
        #[arg(default_value = "{}")]
        result: String,
    },
    /// Say why it will not be done
    Fail { id: String, reason: String },
    /// Forget one that is over
    Forget { id: String },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let names = Names::fetch(client)?;
    let all = || client.run(ListDelegations {});
    let find =
        |id: &str| find_id(id, || Ok(all()?.delegations), |it| it.delegation_id, "delegations");
    let answer = |id: String, payload, error| {
        client.run(FinishDelegation { id: find(&id)?, outcome: Outcome { payload, error } })
    };
    let task = match args.command.unwrap_or(Command::List) {
        Command::List => {
            let row = |d: &Delegation| {
                [
                    d.delegation_id.short(),
                    word(&d.state) + if d.undelivered.is_some() { ", not delivered" } else { "" },
                    names.of(d.from),
                    names.of(d.to),
                    d.task.clone(),
                ]
            };
            let headings = ["ID", "STATE", "FROM", "TO", "TASK"];
            let all = all()?;
            return output.list(&all, headings, all.delegations.iter().map(row), "no tasks");
        }
        Command::New { agent, task, parameters, timeout, wait } => {
            let parameters = json_argument(parameters)?;
            let made =
                client.run(Delegate { to: agent, task, parameters, timeout_secs: timeout })?;
            client.run(GetDelegation { id: made.delegation_id, wait_ms: wait.millis() })?
        }
        Command::Show { id, wait } => {
            client.run(GetDelegation { id: find(&id)?, wait_ms: wait.millis() })?
        }
        Command::Finish { id, result } => answer(id, Some(json_argument(result)?), None)?,
        Command::Fail { id, reason } => {
            answer(id, None, Some(XpError::new(ErrorCode::StepFailed, reason)))?
        }
        Command::Forget { id } => {
            return output.line(&client.run(ForgetDelegation { id: find(&id)? })?, "forgotten");
        }
    };
    output.result(&task, |task| {
        facts([
            ("Id", Some(task.delegation_id.to_string())),
            ("State", Some(word(&task.state))),
            ("Between", Some(format!("{} and {}", names.of(task.from), names.of(task.to)))),
            ("Task", Some(format!("{} {}", task.task, task.parameters.as_str()))),
            ("Deadline", Some(Timestamp::from(task.deadline).to_string())),
            ("Result", task.result.as_ref().map(|result| result.as_str().to_owned())),
            ("Error", task.error.as_ref().map(ToString::to_string)),
            ("Not delivered", task.undelivered.as_ref().map(|it| format!("{it}; finish it again"))),
        ])
    })
}
