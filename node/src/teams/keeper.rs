//! The keeper's side of a board: it decides one request at a time, and logs each decision before it
//! answers.
//!
//! The roster names the keeper, and the log says who acts as one. They differ until the last keeper
//! has heard of the new one, and has handed over behind its last decision. So two never act at once.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::AgentId;
use kith_teams::{Content, Lease, PathPattern, Record, Refusal, Reservation, Step, Task, TaskId};
use kith_xprotocol::Error;
use serde::{Deserialize, Serialize};

use super::team::Team;
use super::wire::Request;
use crate::core::{suspended, unavailable};

const MAX_PATTERNS: usize = 64;
const MAX_RESERVATIONS: usize = 1024;

/// What a member asks of the keeper.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum BoardRequest {
    /// The next task that is free, of those whose authors are not `skipped`.
    Claim {
        lease: Duration,
        skipped: Vec<AgentId>,
    },
    Step {
        task: TaskId,
        step: Step,
    },
    Reserve {
        patterns: Vec<PathPattern>,
        lease: Duration,
    },
    Release {
        patterns: Vec<PathPattern>,
    },
}

impl Team {
    /// Decides a member's request, and gives the task that it came to, if any.
    pub(super) async fn decide(
        self: &Arc<Self>,
        by: AgentId,
        request: BoardRequest,
    ) -> Result<Option<Task>, Error> {
        let this = self.clone();
        let deciding = async move {
            this.check_acting().await?;
            if !this.roster().can_write(by) {
                return Err(Refusal::ReadOnly.into());
            }
            let store = &this.core().store;
            match request {
                BoardRequest::Claim { lease, skipped } => {
                    let now = this.core().earliest_time();
                    Lease::new(by, lease, now)?;
                    let task = store.next_task(this.id(), skipped, now).await?;
                    this.decide_step(task, by, Step::Claim { lease }).await
                }
                BoardRequest::Step { task, step } => {
                    let task = store.tasks_by_id(this.id(), task..=task, 1).await?.pop();
                    this.decide_step(task, by, step).await
                }
                BoardRequest::Reserve { patterns, lease } => {
                    this.decide_reserve(by, patterns, lease).await.map(|()| None)
                }
                BoardRequest::Release { patterns } => {
                    this.decide_release(by, patterns).await.map(|()| None)
                }
            }
        };
        self.core().finish_locked(&self.deciding, deciding).await
    }

    async fn decide_step(
        self: &Arc<Self>,
        task: Option<Task>,
        by: AgentId,
        step: Step,
    ) -> Result<Option<Task>, Error> {
        let Some(mut task) = task else { return Ok(None) };
        let status = task.after(by, &step, &self.roster(), self.core().earliest_time())?;
        if status != task.status {
            task.status = status;
            self.write(vec![self.decision(&task)?]).await?;
        }
        Ok(Some(task))
    }

    async fn decide_reserve(
        self: &Arc<Self>,
        by: AgentId,
        mut patterns: Vec<PathPattern>,
        length: Duration,
    ) -> Result<(), Error> {
        patterns.sort_unstable();
        patterns.dedup();
        let lease = Lease::new(by, length, self.core().earliest_time())?;
        let live = self.live_reservations().await?;
        let added = patterns.iter().filter(|new| live.iter().all(|it| it.pattern != **new));
        if patterns.len() > MAX_PATTERNS {
            return Err(Refusal::TooMany { field: "paths", most: MAX_PATTERNS }.into());
        }
        if live.len() + added.count() > MAX_RESERVATIONS {
            return Err(Refusal::TooMany { field: "reservations", most: MAX_RESERVATIONS }.into());
        }
        for other in &live {
            if patterns.iter().any(|it| it.overlaps(&other.pattern)) {
                self.check_holder(other, by)?;
            }
        }
        self.set_leases(patterns, Some(lease)).await
    }

    async fn decide_release(
        self: &Arc<Self>,
        by: AgentId,
        patterns: Vec<PathPattern>,
    ) -> Result<(), Error> {
        let mut live = self.live_reservations().await?;
        match patterns.is_empty() {
            true => live.retain(|it| self.check_holder(it, by).is_ok()),
            false => live.retain(|it| patterns.contains(&it.pattern)),
        }
        if !self.roster().is_admin(by) {
            live.iter().try_for_each(|it| self.check_holder(it, by))?;
        }
        self.set_leases(live.into_iter().map(|it| it.pattern).collect(), None).await
    }

    /// Refuses a reservation that is another member's.
    fn check_holder(&self, reservation: &Reservation, by: AgentId) -> Result<(), Refusal> {
        let holder = reservation.lease.map(|lease| lease.holder).filter(|holder| *holder != by);
        let holder = holder.and_then(|it| Some(self.roster().member(it)?.name.clone()));
        let pattern = reservation.pattern.clone();
        holder.map_or(Ok(()), |holder| Err(Refusal::Reserved { holder, pattern }))
    }

    async fn set_leases(
        self: &Arc<Self>,
        patterns: Vec<PathPattern>,
        lease: Option<Lease>,
    ) -> Result<(), Error> {
        let appointed = self.appointed(self.own())?;
        let mut contents = Vec::new();
        for pattern in patterns {
            let last = self.core().store.reservation_version(self.id(), pattern.clone()).await?;
            let reservation = Reservation { pattern, version: last.saturating_add(1), lease };
            contents.push(Content::Record(Record::Reservation { appointed, reservation }));
        }
        self.write(contents).await.map(drop)
    }

    /// The member that acts as the keeper, and how many handovers there have been.
    async fn acting_keeper(&self) -> Result<(AgentId, u32), Error> {
        Ok(self.core().store.acting_keeper(self.id()).await?.unwrap_or((self.roster().owner(), 0)))
    }

    async fn check_acting(&self) -> Result<(), Error> {
        if self.is_restoring() {
            return Err(suspended());
        }
        let (acting, _) = self.acting_keeper().await?;
        if [acting, self.roster().keeper()] == [self.own(); 2] {
            return Ok(());
        }
        Err(unavailable(
            "the team's keeper has changed, and the last one has yet to hand over. If it is gone \
             for good, an admin can run `kith team keeper` with --force",
        ))
    }

    /// Hands the board over or takes it, as the roster says. As the keeper, it frees the tasks and
    /// paths of those who may write no more.
    pub(super) async fn keep_board(self: &Arc<Self>) -> Result<(), Error> {
        let (acting, _) = self.acting_keeper().await?;
        if acting != self.own() && self.roster().keeper() == self.own() {
            // Others may have decisions of the last keeper's that it will not bring itself.
            for remote in self.teammates() {
                let _ = remote.ask(self, &Request::News).await;
                let _ = remote.pull(self).await;
            }
        }
        let this = self.clone();
        let keeping = async move {
            let own = this.own();
            let roster = this.roster();
            let named = roster.keeper();
            let (acting, turn) = this.acting_keeper().await?;
            let may_pass = acting == own || named == own && roster.may_take_over_from(acting);
            if acting != named && may_pass && roster.can_write(own) {
                let appointed = this.appointed(named)?;
                let handover =
                    Record::Handover { appointed, to: named, turn: turn.saturating_add(1) };
                this.write(vec![Content::Record(handover)]).await?;
            }
            match this.check_acting().await {
                Ok(()) => this.free_orphans().await,
                Err(_) => Ok(()),
            }
        };
        self.core().finish_locked(&self.deciding, keeping).await
    }

    async fn free_orphans(self: &Arc<Self>) -> Result<(), Error> {
        let roster = self.roster();
        let writers = roster.members().map(|it| it.agent).filter(|it| roster.can_write(*it));
        let mut orphans = self.core().store.orphaned_tasks(self.id(), writers.collect()).await?;
        for task in &mut orphans {
            task.status.lapse(&roster, self.core().earliest_time());
            task.status.version = task.status.version.saturating_add(1);
        }
        let decisions: Result<_, _> = orphans.iter().map(|task| self.decision(task)).collect();
        self.write(decisions?).await?;

        let mut reserved =
            self.core().store.reservations(self.id(), self.core().earliest_time()).await?;
        reserved.retain(|it| it.lease.is_some_and(|lease| !roster.can_write(lease.holder)));
        self.set_leases(reserved.into_iter().map(|it| it.pattern).collect(), None).await
    }

    fn decision(&self, task: &Task) -> Result<Content, Error> {
        let appointed = self.appointed(self.own())?;
        let status = Box::new(task.status.clone());
        Ok(Content::Record(Record::Status { appointed, task: task.id, status }))
    }

    /// The epoch in which a keeper was appointed. It fails if that has just become void.
    fn appointed(&self, keeper: AgentId) -> Result<u32, Error> {
        let epoch = self.roster().appointments().latest(keeper);
        epoch.ok_or_else(|| unavailable("the team's keeper has just changed. Try again"))
    }
}
