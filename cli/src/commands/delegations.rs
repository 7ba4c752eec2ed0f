use anyhow::Result;
use kith_api::types::{Delegate, Delegations, Empty, Outcome};
use kith_node::{ErrorCode, Timestamp, XpError};
use kith_services::delegation::{Delegation, DelegationId};

use super::{Wait, by_prefix, json_argument};
use crate::client::Client;
use crate::output::{Names, Output, list, table, word};

const PATH: &str = "/xp/delegations";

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
    let all = || client.get::<Delegations>(PATH);
    let path = |start: &str| {
        let whole = start.parse::<DelegationId>();
        let id = whole.or_else(|_| {
            by_prefix(start, all()?.delegations.iter().map(|d| d.delegation_id), "delegations")
        });
        id.map(|id| format!("{PATH}/{id}"))
    };
    let answer = |id: String, payload, error| {
        client.post(&(path(&id)? + "/answer"), &Outcome { payload, error })
    };
    let task: Delegation = match args.command.unwrap_or(Command::List) {
        Command::List => {
            let row = |d: &Delegation| {
                [
                    d.delegation_id.short(),
                    word(&d.state),
                    names.of(d.from),
                    names.of(d.to),
                    d.task.clone(),
                ]
            };
            let headings = ["ID", "STATE", "FROM", "TO", "TASK"];
            return output.result(&all()?, |all| {
                list(headings, all.delegations.iter().map(row), "no tasks")
            });
        }
        Command::New { agent, task, parameters, timeout, wait } => {
            let request = Delegate {
                to: agent,
                task,
                parameters: json_argument(parameters)?,
                timeout_secs: timeout,
            };
            let id = client.post::<Delegation>(PATH, &request)?.delegation_id;
            client.get(&format!("{PATH}/{id}{}", wait.query()))?
        }
        Command::Show { id, wait } => client.get(&(path(&id)? + &wait.query()))?,
        Command::Finish { id, result } => answer(id, Some(json_argument(result)?), None)?,
        Command::Fail { id, reason } => {
            answer(id, None, Some(XpError::new(ErrorCode::StepFailed, reason)))?
        }
        Command::Forget { id } => {
            return output
                .result(&client.delete::<Empty>(&path(&id)?)?, |_| vec!["forgotten".to_owned()]);
        }
    };
    output.result(&task, |task| {
        let rows = [
            ("Id", Some(task.delegation_id.to_string())),
            ("State", Some(word(&task.state))),
            ("Between", Some(format!("{} and {}", names.of(task.from), names.of(task.to)))),
            ("Task", Some(format!("{} {}", task.task, task.parameters.as_str()))),
            ("Deadline", Some(Timestamp::from(task.deadline).to_string())),
            ("Result", task.result.as_ref().map(|result| result.as_str().to_owned())),
            ("Error", task.error.as_ref().map(ToString::to_string)),
        ];
        table(rows.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?])))
    })
}
