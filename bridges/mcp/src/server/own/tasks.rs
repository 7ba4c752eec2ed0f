//! `kith_tasks`: a team's board, and the paths that its members reserve.

use kith_node::folder::{Listed, Listing};
use kith_node::team::{PathPattern, Refusal, Step, TaskId, TaskState};
use kith_node::{ErrorCode, EventId, UnixTime, XpError};
use kith_ops::{
    AddTask, ClaimTask, GetTask, ListReservations, ListTasks, ReleasePaths, Reservations,
    ReservePaths, StepTask, TaskAction, TaskInfo, TaskRemark, TaskSpec,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::uploads::note_skipped;
use super::{Tools, marked, marked_failure, reply, required, short_id, short_wait};

const PAGE: usize = 30;

/// Works on a team's board. claim gives you alone the next free task, or a null id. Then finish, fail
/// or release it before its lease ends; progress renews that. ask puts a question to its author, who
/// can answer. reserve keeps teammates from reserving the same paths.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Tasks {
    action: Action,
    id: Option<String>,
    title: Option<String>,
    details: Option<String>,
    /// To add: tasks that must be finished first.
    #[serde(default)]
    needs: Vec<String>,
    /// The progress, question, answer or reason.
    text: Option<String>,
    result: Option<String>,
    /// To finish: paths of files or folders.
    #[serde(default)]
    files: Vec<String>,
    /// To reserve or unreserve, such as src/auth/**.
    #[serde(default)]
    #[schemars(with = "Vec<String>")]
    paths: Vec<PathPattern>,
    /// 900 by default.
    lease_seconds: Option<u64>,
    /// To claim or show: wait for a task, or its end. At most 50.
    #[serde(default)]
    wait_seconds: u64,
    /// List the tasks that have ended.
    #[serde(default)]
    over: bool,
    /// To list on: the last page's `next`.
    #[schemars(with = "Option<String>")]
    after: Option<TaskId>,
    /// Only if you are in several.
    team: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Action {
    Add,
    List,
    Show,
    Claim,
    Progress,
    Ask,
    Answer,
    Finish,
    Fail,
    Release,
    Cancel,
    Reserve,
    Unreserve,
}

/// How a task stands, with none of anybody's words.
#[derive(Serialize)]
struct Standing {
    id: TaskId,
    state: TaskState,
    #[serde(skip_serializing_if = "Option::is_none")]
    holder: Option<String>,
    /// How long the claim still lasts.
    #[serde(skip_serializing_if = "Option::is_none")]
    lease_seconds: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    waits_for: Vec<TaskId>,
}

#[derive(Serialize)]
struct Titled {
    #[serde(flatten)]
    standing: Standing,
    title: String,
}

#[derive(Serialize)]
struct Whole {
    #[serde(flatten)]
    titled: Titled,
    author: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    details: Option<String>,
    /// Their results may be this task's input.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    needs: Vec<TaskId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    progress: Option<TaskRemark>,
    #[serde(skip_serializing_if = "Option::is_none")]
    question: Option<TaskRemark>,
    #[serde(skip_serializing_if = "Option::is_none")]
    answer: Option<TaskRemark>,
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<TaskRemark>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    files: Vec<Value>,
}

#[derive(Serialize)]
struct Board {
    tasks: Vec<Titled>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<TaskId>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    reserved: Vec<Value>,
}

impl Tools<'_> {
    /// A refusal may be in the keeper's words.
    pub(super) async fn tasks(&self, request: Tasks) -> Result<Value, XpError> {
        Ok(self.work_on_board(request).await.unwrap_or_else(marked_failure))
    }

    async fn work_on_board(&self, request: Tasks) -> Result<Value, XpError> {
        if request.action != Action::Finish && !request.files.is_empty() {
            let words = "only `finish` takes files. To share others, use kith_send";
            return Err(XpError::new(ErrorCode::FieldInvalidType, words).at("files"));
        }
        let step = match request.action {
            Action::Add => return self.add_task(request).await,
            Action::List => return self.list_tasks(request).await,
            Action::Show => return self.show_task(request).await,
            Action::Claim if request.id.is_none() => return self.claim_next(request).await,
            Action::Reserve | Action::Unreserve => return self.change_reservations(request).await,
            Action::Claim => TaskAction::Claim,
            Action::Progress => TaskAction::Progress,
            Action::Ask => TaskAction::Ask,
            Action::Answer => TaskAction::Answer,
            Action::Finish => TaskAction::Finish,
            Action::Fail => TaskAction::Fail,
            Action::Release => TaskAction::Release,
            Action::Cancel => TaskAction::Cancel,
        };
        self.take_step(step, request).await
    }

    async fn add_task(&self, request: Tasks) -> Result<Value, XpError> {
        let Tasks { title, details, needs, team, .. } = request;
        let task = TaskSpec { title: required(title, "title")?, details, needs };
        let task = self.run(AddTask { team: self.team_name(team)?, task }).await?;
        reply(self.standing(&task))
    }

    async fn list_tasks(&self, request: Tasks) -> Result<Value, XpError> {
        let Tasks { over, after, team, .. } = request;
        let team = self.team_name(team)?;
        let list = ListTasks { team: team.clone(), over, after, limit: Some(PAGE + 1) };
        let found = self.run(list).await?.tasks;
        let reserved = self.reserved(self.run(ListReservations { team }).await?);
        let next = (found.len() > PAGE).then(|| found[PAGE - 1].id);
        let tasks = found.iter().take(PAGE).map(|task| self.titled(task)).collect();
        reply(marked(Board { tasks, next, reserved }))
    }

    async fn show_task(&self, request: Tasks) -> Result<Value, XpError> {
        let wait_ms = Some(short_wait(request.wait_seconds).as_millis() as u64);
        self.whole(self.run(GetTask { id: required(request.id, "id")?, wait_ms }).await?)
    }

    async fn claim_next(&self, request: Tasks) -> Result<Value, XpError> {
        let claim = ClaimTask {
            team: self.team_name(request.team)?,
            lease_seconds: request.lease_seconds,
            wait_ms: Some(short_wait(request.wait_seconds).as_millis() as u64),
        };
        // A task that was claimed for a client that has gone would lie idle for its whole lease.
        let claimed = self.lost.run_until_cancelled(self.run(claim)).await.transpose()?;
        match claimed.and_then(|claimed| claimed.task) {
            Some(task) => self.whole(task),
            None => reply(json!({"id": null})),
        }
    }

    async fn take_step(&self, action: TaskAction, request: Tasks) -> Result<Value, XpError> {
        let Tasks { id, text, result, files, lease_seconds, .. } = request;
        if text.is_some() && result.is_some() {
            let words = "give `result` or `text`, and not both";
            return Err(XpError::new(ErrorCode::FieldInvalidType, words).at("text"));
        }
        let id = required(id, "id")?;
        let listing = match files.is_empty() {
            true => Listing::default(),
            false => self.list_files(files).await?,
        };
        let files = self.attach_results(&id, listing.files).await?;
        let step = StepTask { id, action, text: result.or(text), lease_seconds, files };
        let task = self.run(step).await?;
        if action == TaskAction::Claim {
            return self.whole(task);
        }
        let mut result = json!(self.standing(&task));
        note_skipped(&mut result, &listing.skipped);
        reply(result)
    }

    async fn attach_results(
        &self,
        task: &str,
        files: Vec<Listed>,
    ) -> Result<Vec<EventId>, XpError> {
        if files.len() > Step::MAX_FILES {
            return Err(Refusal::TooMany { field: "files", most: Step::MAX_FILES }.into());
        }
        let mut ids = Vec::new();
        for file in files {
            let (team, _) = self.cx.task(task).await?;
            ids.push(team.attach_file(self.upload(file).await?).await?.id);
        }
        Ok(ids)
    }

    async fn change_reservations(&self, request: Tasks) -> Result<Value, XpError> {
        let Tasks { action, paths, lease_seconds, team, .. } = request;
        let team = self.team_name(team)?;
        let live = match action {
            Action::Reserve => {
                let paths = required(Some(paths).filter(|it| !it.is_empty()), "paths")?;
                self.run(ReservePaths { team, paths, lease_seconds }).await?
            }
            _ => self.run(ReleasePaths { team, paths }).await?,
        };
        reply(marked(json!({"reserved": self.reserved(live)})))
    }

    fn standing(&self, task: &TaskInfo) -> Standing {
        Standing {
            id: task.id,
            state: task.state,
            holder: task.holder.clone(),
            lease_seconds: task.lease_until.map(|end| self.seconds_until(end)),
            waits_for: task.waits_for.clone(),
        }
    }

    fn titled(&self, task: &TaskInfo) -> Titled {
        Titled { standing: self.standing(task), title: task.title.clone() }
    }

    fn whole(&self, task: TaskInfo) -> Result<Value, XpError> {
        let titled = self.titled(&task);
        let TaskInfo { author, details, needs, progress, question, answer, result, files, .. } =
            task;
        let files = files.iter();
        let files =
            files.map(|it| json!({"id": short_id(it.id), "name": it.name, "size": it.size}));
        let files = files.collect();
        reply(marked(Whole {
            titled,
            author,
            details,
            needs,
            progress,
            question,
            answer,
            result,
            files,
        }))
    }

    fn reserved(&self, Reservations { reservations }: Reservations) -> Vec<Value> {
        let shown = reservations.into_iter().map(|it| {
            let seconds = self.seconds_until(it.lease_until);
            json!({"path": it.pattern, "holder": it.holder, "lease_seconds": seconds})
        });
        shown.collect()
    }

    /// A model has no clock, so it is given spans and not times.
    fn seconds_until(&self, time: UnixTime) -> u64 {
        time.since(self.cx.node.core().now()).as_secs()
    }
}
