use std::path::PathBuf;

use anyhow::{Result, ensure};
use kith_node::team::{PathPattern, Step, TaskState};
use kith_ops::{
    AddTask, ClaimTask, GetTask, ListReservations, ListTasks, ReleasePaths, Reservations,
    ReservePaths, ReservedPaths, StepTask, TaskAction, TaskInfo, TaskRemark, TaskSpec,
};

use super::files::Batch;
use super::{Wait, text_or_stdin};
use crate::client::Client;
use crate::output::{Output, facts, joined, moment, or_dash, size};

#[derive(clap::Args)]
#[command(
    after_help = "A task is named by its id, or by the first four digits of that or more. A \
                        text of `-` is read from standard input."
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the tasks that are still to be done, oldest first
    List {
        team: String,
        /// List those that are over instead, newest first
        #[arg(long)]
        over: bool,
        /// List at most this many, up to 1000
        #[arg(long, value_name = "N", default_value_t = 100)]
        limit: usize,
        /// Start after this task
        #[arg(long, value_name = "ID")]
        after: Option<kith_node::team::TaskId>,
    },
    /// Add a task, and print its id
    Add {
        team: String,
        title: String,
        /// Whatever else its worker needs to know
        #[arg(long, value_name = "TEXT")]
        details: Option<String>,
        /// Tasks that must be completed before this one can be claimed
        #[arg(long, value_name = "ID", value_delimiter = ',')]
        needs: Vec<String>,
    },
    /// Show a task
    Show {
        id: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Claim the oldest task that is free, and print its id, or nothing if there is none
    Claim {
        team: String,
        /// Claim this very task
        #[arg(long, conflicts_with = "wait")]
        id: Option<String>,
        #[command(flatten)]
        lease: Lease,
        /// Wait up to this long for a task
        #[arg(long, value_name = "DURATION", value_parser = super::seconds(0..=300))]
        wait: Option<u64>,
    },
    /// Renew your claim, and perhaps say how far you have come
    Progress { id: String, text: Option<String> },
    /// Ask for input. Your claim does not lapse until there is an answer
    Ask { id: String, question: String },
    /// Answer the question that a task's holder has asked
    Answer { id: String, answer: String },
    /// Complete a task that you hold
    Finish {
        id: String,
        result: Option<String>,
        /// Put this file or folder in the result; repeatable
        #[arg(long, value_name = "PATH")]
        file: Vec<PathBuf>,
    },
    /// End a task that you hold as one that cannot be done
    Fail { id: String, reason: Option<String> },
    /// Give a task back, for another member to claim
    Release { id: String },
    /// End a task that is no longer wanted
    Cancel { id: String, reason: Option<String> },
    /// Reserve paths, so that no other member works on them; with none, list the reservations
    Reserve {
        team: String,
        /// Relative to the project's root, such as 'src/auth/**'
        paths: Vec<PathPattern>,
        #[command(flatten)]
        lease: Lease,
    },
    /// End the reservation of some paths, or of all yours
    Unreserve { team: String, paths: Vec<PathPattern> },
}

#[derive(clap::Args)]
struct Lease {
    /// How long it lasts unless it is renewed [default: 15m]
    #[arg(long = "lease", value_name = "DURATION", value_parser = super::seconds(0..=u64::MAX))]
    seconds: Option<u64>,
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let request =
        |id, action| StepTask { id, action, text: None, lease_seconds: None, files: Vec::new() };
    let step = |id, action, text: Option<String>| {
        let task = client
            .run(StepTask { text: text.map(text_or_stdin).transpose()?, ..request(id, action) })?;
        output.line(&task, format_args!("{} is {}", task.id, task.state))
    };
    match args.command {
        Command::List { team, over, limit, after } => {
            let page = client.run(ListTasks { team, over, after, limit: Some(limit) })?;
            let headings = ["ID", "STATE", "HOLDER", "AUTHOR", "TITLE"];
            output.list(&page, headings, page.tasks.iter().map(row), "no tasks")?;
            if let Some(last) = page.tasks.last().filter(|_| page.tasks.len() == limit) {
                output.note(format_args!("There may be more: add `--after {}`.", last.id));
            }
            Ok(())
        }
        Command::Add { team, title, details, needs } => {
            let details = details.map(text_or_stdin).transpose()?;
            let task = client.run(AddTask { team, task: TaskSpec { title, details, needs } })?;
            output.line(&task, task.id)
        }
        Command::Show { id, wait } => {
            output.result(&client.run(GetTask { id, wait_ms: wait.millis() })?, describe)
        }
        Command::Claim { team, id, lease: Lease { seconds: lease_seconds }, wait } => {
            let task = match id {
                Some(id) => {
                    Some(client.run(StepTask { lease_seconds, ..request(id, TaskAction::Claim) })?)
                }
                None => {
                    let wait_ms = wait.map(|seconds| seconds * 1000);
                    client.run(ClaimTask { team, lease_seconds, wait_ms })?.task
                }
            };
            match &task {
                Some(task) => describe(task).iter().for_each(|line| output.note(line)),
                None => output.note("There is no task to claim."),
            }
            let claimed = kith_ops::Claimed { task };
            output.result(&claimed, |it| it.task.iter().map(|task| task.id.to_string()).collect())
        }
        Command::Progress { id, text } => step(id, TaskAction::Progress, text),
        Command::Ask { id, question } => step(id, TaskAction::Ask, Some(question)),
        Command::Answer { id, answer } => step(id, TaskAction::Answer, Some(answer)),
        Command::Finish { id, result, file } if file.is_empty() => {
            step(id, TaskAction::Finish, result)
        }
        Command::Finish { id, result, file } => {
            let batch = Batch::new(&file, result.as_deref(), output)?;
            ensure!(
                batch.len() <= Step::MAX_FILES,
                "a result has at most {} files, and these are {}. Pack them into an archive",
                Step::MAX_FILES,
                batch.len()
            );
            // So that the team is offered no files for a task that this agent does not hold.
            let team = client.run(request(id.clone(), TaskAction::Progress))?.team;
            let files = batch.attach(&team, client, output)?;
            let finish = StepTask { text: batch.note, files, ..request(id, TaskAction::Finish) };
            let task = client.run(finish)?;
            output.line(&task, format_args!("{} is {}", task.id, task.state))
        }
        Command::Fail { id, reason } => step(id, TaskAction::Fail, reason),
        Command::Release { id } => step(id, TaskAction::Release, None),
        Command::Cancel { id, reason } => step(id, TaskAction::Cancel, reason),
        Command::Reserve { team, paths, .. } if paths.is_empty() => {
            show_reservations(&client.run(ListReservations { team })?, output)
        }
        Command::Reserve { team, paths, lease } => {
            let request = ReservePaths { team, paths, lease_seconds: lease.seconds };
            show_reservations(&client.run(request)?, output)
        }
        Command::Unreserve { team, paths } => {
            show_reservations(&client.run(ReleasePaths { team, paths })?, output)
        }
    }
}

fn row(task: &TaskInfo) -> [String; 5] {
    let state = match (task.state, task.waits_for.first()) {
        (TaskState::Submitted, Some(need)) => format!("waits for {need}"),
        (state, _) => state.to_string(),
    };
    [
        task.id.to_string(),
        state,
        or_dash(task.holder.as_ref()),
        task.author.clone(),
        task.title.clone(),
    ]
}

fn describe(task: &TaskInfo) -> Vec<String> {
    let some = |ids: &[_]| (!ids.is_empty()).then(|| joined(ids));
    let mut lines = facts([
        ("task", Some(format!("{} in {}", task.id, task.team))),
        ("title", Some(task.title.clone())),
        ("added", Some(format!("by {} at {}", task.author, moment(task.added_at)))),
        ("state", Some(task.state.to_string())),
        ("holder", task.holder.clone()),
        ("lease until", task.lease_until.map(moment)),
        ("needs", some(&task.needs)),
        ("waits for", some(&task.waits_for)),
    ]);
    let mut add = |heading: String, text: &str| {
        lines.push(heading);
        lines.extend(text.lines().map(|line| format!("    {line}")));
    };
    task.details.iter().for_each(|text| add("details:".to_owned(), text));
    for (what, remark) in [
        ("progress", &task.progress),
        ("question", &task.question),
        ("answer", &task.answer),
        ("result", &task.result),
    ] {
        remark.iter().for_each(|TaskRemark { by, text }| add(format!("{what}, by {by}:"), text));
    }
    let files = task.files.iter();
    lines.extend(files.map(|it| format!("file {}  {}  {}", it.id.short(), size(it.size), it.name)));
    lines
}

fn show_reservations(all: &Reservations, output: Output) -> Result<()> {
    let row =
        |it: &ReservedPaths| [it.pattern.to_string(), it.holder.clone(), moment(it.lease_until)];
    let rows = all.reservations.iter().map(row);
    output.list(all, ["PATHS", "HOLDER", "UNTIL"], rows, "no paths are reserved")
}
