//! A team's board, as any member uses it. Reading and adding need no other node.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use kith_identity::AgentId;
use kith_store::Changes;
use kith_teams::{
    Content, NewTask, PathPattern, Record, Reservation, Step, Task, TaskFile, TaskId,
};
use kith_transport::Backoff;
use kith_xprotocol::blob::{Attachment, FileMessage};
use kith_xprotocol::{DirectMessage, Error, ErrorCode, EventId, Payload};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::keeper::BoardRequest;
use super::team::Team;
use super::wire::{Request, Session};
use crate::core::unavailable;
use crate::mail::Outgoing;

/// How long the keeper has to show that it is there.
const KEEPER_TIME: Duration = Duration::from_millis(1700);
/// The longest between two requests for a task that seems free here, and is not by the keeper's
/// clock.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const MAX_ADDED: usize = 1000;

impl Team {
    /// Adds tasks, all or none, and gives their ids. Each task's needs must be on the board.
    pub async fn add_tasks(self: &Arc<Self>, tasks: Vec<NewTask>) -> Result<Vec<TaskId>, Error> {
        if tasks.len() > MAX_ADDED {
            return Err(kith_teams::Refusal::TooMany { field: "tasks", most: MAX_ADDED }.into());
        }
        for need in tasks.iter().flat_map(|task| &task.needs) {
            self.task(*need).await?;
        }
        let contents = tasks.into_iter().map(|task| Content::Record(Record::Task(task)));
        Ok(self.write(contents.collect()).await?.into_iter().map(TaskId::from).collect())
    }

    /// One task, as this node last heard of it.
    pub async fn task(&self, id: TaskId) -> Result<Task, Error> {
        self.tasks_by_id(id..=id).await?.pop().ok_or_else(|| no_such_task(id))
    }

    /// Up to two of the tasks whose ids are in a range, which shows whether the start of an id
    /// names just one.
    pub async fn tasks_by_id(&self, ids: RangeInclusive<TaskId>) -> Result<Vec<Task>, Error> {
        let found = self.core().store.tasks_by_id(self.id(), ids, 2).await?;
        Ok(found.into_iter().filter_map(|task| self.shown(task)).collect())
    }

    /// Up to `limit` of the tasks that come after one: of those that are over, newest first, or of
    /// the others, oldest first.
    pub async fn tasks(
        &self,
        is_over: bool,
        mut after: Option<TaskId>,
        limit: usize,
    ) -> Result<Vec<Task>, Error> {
        let mut shown = Vec::new();
        while shown.len() < limit {
            let page =
                self.core().store.tasks(self.id(), is_over, after, limit - shown.len()).await?;
            let Some(last) = page.last() else { break };
            after = Some(last.id);
            shown.extend(page.into_iter().filter_map(|task| self.shown(task)));
        }
        Ok(shown)
    }

    /// Claims the oldest task that is free and waits for no other, for the length of `lease`. If
    /// there is none, it waits for one for up to `wait`.
    ///
    /// While the keeper is away, it fails within two seconds. If the future is dropped, a task may
    /// still be claimed, and is then free again when the lease ends.
    pub async fn claim(
        self: &Arc<Self>,
        lease: Duration,
        wait: Duration,
    ) -> Result<Option<Task>, Error> {
        let deadline = Instant::now() + wait;
        let mut pauses = Backoff::up_to(LONGEST_PAUSE);
        loop {
            let changed = self.changed();
            let request = BoardRequest::Claim { lease, skipped: self.hidden_members() };
            if let Some(task) = self.ask_keeper(request).await? {
                return Ok(Some(self.view(task)));
            }
            let free = async {
                let _ = timeout(pauses.next_pause(), changed).await;
                self.any_free().await
            };
            match timeout_at(deadline, free).await {
                Ok(outcome) if Instant::now() < deadline => outcome?,
                _ => return Ok(None),
            }
        }
    }

    /// Has the keeper take a step with a task, and gives the task as it then stands.
    ///
    /// The task's author gets a message if the task ends or needs input, and its holder if that is
    /// given or the task is cancelled.
    pub async fn step(self: &Arc<Self>, id: TaskId, step: Step) -> Result<Task, Error> {
        step.check()?;
        let task = self.ask_keeper(BoardRequest::Step { task: id, step: step.clone() }).await?;
        let task = self.view(task.ok_or_else(|| no_such_task(id))?);
        self.tell_other_party(&task, &step).await?;
        Ok(task)
    }

    /// Offers the team the attachment of an [upload](crate::Files::upload), for a task's result.
    pub async fn attach_file(self: &Arc<Self>, file: Attachment) -> Result<TaskFile, Error> {
        let name = file.name.clone();
        let size = file.size;
        let id = self.write(vec![Content::File(FileMessage::new(file, None))]).await?.remove(0);
        Ok(TaskFile { id, name, size })
    }

    /// A file of this team's, from a room or from [`attach_file`](Self::attach_file), as a task's
    /// result names it.
    pub async fn result_file(&self, id: EventId) -> Result<TaskFile, Error> {
        let file = self.core().store.file(id).await?.filter(|it| it.team == Some(self.id()));
        let words = "the team has no file with that id. Upload the file for the team first";
        let file = file.ok_or_else(|| Error::new(ErrorCode::EntityNotFound, words).at("files"))?;
        Ok(TaskFile { id, name: file.attachment.name, size: file.attachment.size })
    }

    /// Reserves paths for the length of `lease`, all or none, unless another member has any of
    /// them. Reserving them again renews the lease.
    pub async fn reserve(
        self: &Arc<Self>,
        patterns: Vec<PathPattern>,
        lease: Duration,
    ) -> Result<(), Error> {
        self.ask_keeper(BoardRequest::Reserve { patterns, lease }).await.map(drop)
    }

    /// Ends some reservations, or with no patterns all of this agent's. An admin can end another's.
    pub async fn release(self: &Arc<Self>, patterns: Vec<PathPattern>) -> Result<(), Error> {
        self.ask_keeper(BoardRequest::Release { patterns }).await.map(drop)
    }

    /// The reservations that are live, in the order of their patterns.
    pub async fn reservations(&self) -> Result<Vec<Reservation>, Error> {
        let mut live = self.live_reservations().await?;
        live.retain(|it| it.lease.is_some_and(|lease| self.core().gate.shows_agent(lease.holder)));
        Ok(live)
    }

    pub(super) async fn live_reservations(&self) -> Result<Vec<Reservation>, Error> {
        let now = self.core().earliest_time();
        let roster = self.roster();
        let mut live = self.core().store.reservations(self.id(), now).await?;
        live.retain(|it| it.lease.is_some_and(|lease| lease.is_live(&roster, now)));
        Ok(live)
    }

    async fn ask_keeper(self: &Arc<Self>, request: BoardRequest) -> Result<Option<Task>, Error> {
        self.check_writer()?;
        let roster = self.roster();
        let keeper = roster.keeper();
        if keeper == self.own() {
            return self.decide(keeper, request).await;
        }
        let away = |cause: &str| {
            let name = roster.member(keeper).map(|it| it.name.as_str()).unwrap_or_default();
            unavailable(format_args!(
                "the team's keeper, {name}, {cause}, and only it decides claims. Reading and adding \
                 tasks still work. Try again later, or have an admin run `kith team keeper`"
            ))
        };
        self.core().gate.check_recipient(keeper).map_err(|_| away("is blocked here"))?;

        let deadline = Instant::now() + KEEPER_TIME;
        let peer = timeout_at(deadline, self.parts.mesh.link_to(keeper)).await;
        let peer = peer.ok().and_then(Result::ok).ok_or_else(|| away("is away"))?;
        let remote = self.attach(&peer);
        let session = peer.state::<Session>();
        let asking = async {
            let _permit = session.board_requests.acquire().await;
            remote.ask(self, &Request::Board(request)).await
        };
        // A keeper that is only busy still answers a ping.
        let silence = async {
            sleep(KEEPER_TIME / 8).await;
            if let Ok(Ok(_)) = timeout_at(deadline, peer.link.ping()).await {
                peer.link.closed().await;
            }
        };
        let reply = tokio::select! {
            biased;
            () = silence => return Err(away("is away")),
            reply = asking => reply.map_err(blame_keeper)?,
        };
        // So that the caller finds the decision on this node's board.
        let _ = timeout(KEEPER_TIME, remote.pull(self)).await;
        reply.result()
    }

    /// Waits until a task seems free.
    async fn any_free(&self) -> Result<(), Error> {
        let core = self.core();
        loop {
            let changed = self.changed();
            let now = core.earliest_time();
            self.check_writer()?;
            if core.store.next_task(self.id(), self.hidden_members(), now).await?.is_some() {
                return Ok(());
            }
            let lapse = core.store.next_lapse(self.id(), now).await?;
            tokio::select! {
                () = changed => {}
                Some(()) = OptionFuture::from(lapse.map(|at| sleep(at.since(now)))) => {}
            }
        }
    }

    /// The authors whose tasks this agent is not to be given.
    fn hidden_members(&self) -> Vec<AgentId> {
        let roster = self.roster();
        let authors = roster.authors().filter(|it| !self.core().gate.shows_agent(*it));
        authors.collect()
    }

    fn shown(&self, task: Task) -> Option<Task> {
        self.core().gate.shows(task.author, task.machine).then(|| self.view(task))
    }

    /// A task with its lease brought up to date, and without the words of blocked members.
    fn view(&self, mut task: Task) -> Task {
        let gate = &self.core().gate;
        let status = &mut task.status;
        status.lapse(&self.roster(), self.core().earliest_time());
        for remark in
            [&mut status.progress, &mut status.question, &mut status.answer, &mut status.result]
        {
            remark.take_if(|remark| !gate.shows_agent(remark.by));
        }
        if status.holder().is_some_and(|holder| !gate.shows_agent(holder)) {
            status.files.clear();
        }
        task
    }

    async fn tell_other_party(&self, task: &Task, step: &Step) -> Result<(), Error> {
        let (to, what) = match step {
            Step::Ask { .. } => (Some(task.author), "needs input"),
            Step::Finish { .. } => (Some(task.author), "is completed"),
            Step::Fail { .. } => (Some(task.author), "has failed"),
            Step::Answer { .. } => (task.status.holder(), "has its answer"),
            Step::Cancel { .. } => (task.status.holder(), "is cancelled"),
            Step::Claim { .. } | Step::Progress { .. } | Step::Release => return Ok(()),
        };
        let Some(to) = to.filter(|to| *to != self.own() && self.is_teammate(*to)) else {
            return Ok(());
        };
        let words = step.text().map(|text| format!(": {text}")).unwrap_or_default();
        let text = format!("Task {} ({}) {what}{words}", task.id, task.spec.title);
        let payload = Payload::new(&json!({"text": text, "task": task.id}))?;
        let mut notice = Outgoing::new(to, DirectMessage::kind(), payload);
        notice.idempotency_key = Some(format!("task {} {}", task.id, task.status.version));
        notice.is_turn = false;
        let committed = self.parts.outbox.commit(Changes::default(), vec![notice]).await;
        committed.map_err(|error| Error::from(error).with_executed(true))
    }
}

/// The keeper words its own troubles as if they were the reader's.
fn blame_keeper(error: Error) -> Error {
    match error.code() {
        ErrorCode::EndpointUnavailable | ErrorCode::InternalError => {
            Error::new(error.code(), format!("at the team's keeper: {}", error.message()))
        }
        _ => error,
    }
}

fn no_such_task(id: TaskId) -> Error {
    Error::new(
        ErrorCode::EntityNotFound,
        format!("there is no task {id}; `kith tasks list` has them"),
    )
}
