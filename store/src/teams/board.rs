//! A team's tasks and reservations. Every query has an index, so none slows as the board grows.

use std::ops::RangeInclusive;

use kith_identity::{AgentId, UnixTime};
use kith_teams::{NewTask, PathPattern, Reservation, Status, Task, TaskId, TeamId};
use rusqlite::{Connection, Result, Row, params};

use super::Source;
use crate::rows::{self, Statements, millis};
use crate::{Store, StoreError};

macro_rules! select {
    ($($rest:literal)+) => {
        concat!(
            "SELECT id, author, machine, at, spec, coalesce(status, '{}'),
                 (SELECT json_group_array(printf('%012x', need)) FROM task_needs
                  WHERE task_needs.team = tasks.team AND task = tasks.id AND NOT EXISTS (
                      SELECT 1 FROM tasks AS needed
                      WHERE needed.id = need AND needed.team = tasks.team AND needed.state = 'completed'))
             FROM tasks ",
            $($rest),+
        )
    };
}

macro_rules! recount {
    ($which:literal) => {
        concat!(
            "UPDATE tasks SET unmet = (
                 SELECT count(*) FROM task_needs WHERE team = ?1 AND task = tasks.id AND NOT EXISTS (
                     SELECT 1 FROM tasks AS needed
                     WHERE needed.id = need AND needed.team = ?1 AND needed.state = 'completed'))
             WHERE +team = ?1 AND id ",
            $which
        )
    };
}

impl Store {
    /// Up to `limit` of a team's tasks whose ids are in a range.
    pub async fn tasks_by_id(
        &self,
        team: TeamId,
        ids: RangeInclusive<TaskId>,
        limit: usize,
    ) -> Result<Vec<Task>, StoreError> {
        let query = select!("WHERE id BETWEEN ? AND ? AND +team = ? AND +at NOT NULL LIMIT ?");
        let values = (ids.start().number(), ids.end().number(), *team.as_bytes(), limit);
        self.read(move |connection| connection.all(query, values, read)).await
    }

    /// Up to `limit` of the tasks that come after one: of those that are over, newest first, or of
    /// the others, oldest first.
    pub async fn tasks(
        &self,
        team: TeamId,
        is_over: bool,
        after: Option<TaskId>,
        limit: usize,
    ) -> Result<Vec<Task>, StoreError> {
        self.read(move |connection| {
            let id = after.map(TaskId::number);
            let query = "SELECT at, id FROM tasks WHERE id = ? AND team = ? AND at NOT NULL";
            let place = |row: &Row<'_>| Ok((row.get::<_, i64>(0)?, row.get::<_, i64>(1)?));
            let place = connection.first(query, (id, team.as_bytes()), place)?;
            let (query, start) = match is_over {
                true => (
                    select!("WHERE team = ? AND is_over = 1 AND (at, id) < (?, ?) ORDER BY at DESC, id DESC LIMIT ?"),
                    i64::MAX,
                ),
                false => (
                    select!("WHERE team = ? AND is_over = 0 AND (at, id) > (?, ?) ORDER BY at, id LIMIT ?"),
                    -1,
                ),
            };
            let (at, id) = place.unwrap_or((start, start));
            connection.all(query, (team.as_bytes(), at, id, limit), read)
        })
        .await
    }

    /// The oldest task that can be claimed at `now`, of those whose authors are not `skipped`. One
    /// whose lease has lapsed goes first.
    pub async fn next_task(
        &self,
        team: TeamId,
        skipped: Vec<AgentId>,
        now: UnixTime,
    ) -> Result<Option<Task>, StoreError> {
        let lapsed = select!(
            "INDEXED BY tasks_held WHERE team = ?1 AND state IN ('working', 'input_required') AND until <= ?3"
            " AND at NOT NULL AND lower(hex(author)) NOT IN (SELECT value FROM json_each(?2)) ORDER BY until LIMIT 1"
        );
        let ready = select!(
            "INDEXED BY tasks_ready WHERE team = ?1 AND state = 'submitted' AND unmet = 0 AND at NOT NULL"
            " AND lower(hex(author)) NOT IN (SELECT value FROM json_each(?2)) ORDER BY at, id LIMIT 1"
        );
        let skipped = rows::to_json(&skipped);
        self.read(move |c| {
            match c.first(lapsed, (team.as_bytes(), &skipped, millis(now)), read)? {
                None => c.first(ready, (team.as_bytes(), &skipped), read),
                found => Ok(found),
            }
        })
        .await
    }

    /// When the first lease that runs past `now` ends.
    pub async fn next_lapse(
        &self,
        team: TeamId,
        now: UnixTime,
    ) -> Result<Option<UnixTime>, StoreError> {
        let query = "SELECT until FROM tasks INDEXED BY tasks_held
            WHERE team = ? AND state IN ('working', 'input_required') AND until > ? ORDER BY until LIMIT 1";
        self.read(move |c| c.first(query, (team.as_bytes(), millis(now)), |row| rows::time(row, 0)))
            .await
    }

    /// The tasks that are held by an agent that is not among the `writers`.
    pub async fn orphaned_tasks(
        &self,
        team: TeamId,
        writers: Vec<AgentId>,
    ) -> Result<Vec<Task>, StoreError> {
        let query = select!(
            "INDEXED BY tasks_held WHERE team = ? AND state IN ('working', 'input_required')"
            " AND at NOT NULL AND lower(hex(holder)) NOT IN (SELECT value FROM json_each(?))"
        );
        self.read(move |c| c.all(query, (team.as_bytes(), rows::to_json(&writers)), read)).await
    }

    /// The reservations whose leases run past `now`, in the order of their patterns.
    pub async fn reservations(
        &self,
        team: TeamId,
        now: UnixTime,
    ) -> Result<Vec<Reservation>, StoreError> {
        let query = "SELECT value FROM reservations INDEXED BY reservations_by_end
                     WHERE team = ? AND until > ? ORDER BY pattern";
        self.read(move |c| c.all(query, (team.as_bytes(), millis(now)), |row| rows::json(row, 0)))
            .await
    }

    /// How many decisions there have been about a pattern.
    pub async fn reservation_version(
        &self,
        team: TeamId,
        pattern: PathPattern,
    ) -> Result<u32, StoreError> {
        let query = "SELECT value ->> 'version' FROM reservations WHERE team = ? AND pattern = ?";
        self.read(move |c| Ok(c.value(query, (team.as_bytes(), pattern.as_str()))?.unwrap_or(0)))
            .await
    }

    /// The member that was last handed the board, and the turn of that handover, if there was any.
    pub async fn acting_keeper(&self, team: TeamId) -> Result<Option<(AgentId, u32)>, StoreError> {
        let query = "SELECT agent, turn FROM keepers WHERE team = ?";
        let read = |row: &Row<'_>| Ok((rows::id(row, 0)?, row.get(1)?));
        self.read(move |connection| connection.first(query, [team.as_bytes()], read)).await
    }
}

fn read(row: &Row<'_>) -> Result<Task> {
    Ok(Task {
        id: TaskId::from_number(row.get(0)?),
        author: rows::id(row, 1)?,
        machine: rows::id(row, 2)?,
        added_at: rows::time(row, 3)?,
        spec: rows::json(row, 4)?,
        status: rows::json(row, 5)?,
        waits_for: rows::json(row, 6)?,
    })
}

/// Of two entries that give one id, the lower holds.
pub(super) fn add(connection: &Connection, source: Source, task: &NewTask) -> Result<()> {
    let team = source.team.as_bytes();
    let id = TaskId::from(source.id).number();
    let change = "INSERT INTO tasks (team, id, entry, author, machine, at, spec) VALUES (?, ?, ?, ?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET (entry, author, machine, at, spec) = (?3, ?4, ?5, ?6, ?7)
        WHERE entry IS NULL OR ?3 < entry";
    let row = params![
        team,
        id,
        source.id.as_bytes(),
        source.author.as_bytes(),
        source.machine.as_bytes(),
        source.at,
        rows::to_json(task),
    ];
    if connection.run(change, row)? == 0 {
        return Ok(());
    }
    connection.run("DELETE FROM task_needs WHERE team = ? AND task = ?", (team, id))?;
    for need in &task.needs {
        let change = "INSERT OR IGNORE INTO task_needs VALUES (?, ?, ?)";
        connection.run(change, (team, id, need.number()))?;
    }
    connection.run(recount!("= ?2"), (team, id)).map(drop)
}

pub(super) fn decide(
    connection: &Connection,
    source: Source,
    appointed: u32,
    task: TaskId,
    status: &Status,
) -> Result<()> {
    let team = source.team.as_bytes();
    let change = "INSERT INTO tasks (team, id, rank, state, is_over, holder, until, status)
        VALUES (?, ?, ?, ?, ?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET (rank, state, is_over, holder, until, status) = (?3, ?4, ?5, ?6, ?7, ?8)
        WHERE ?3 > rank";
    let row = params![
        team,
        task.number(),
        rank(source, appointed, status.version),
        status.state.as_str(),
        status.state.is_over(),
        status.holder().map(|holder| *holder.as_bytes()),
        status.lapses_at().map(millis),
        rows::to_json(status),
    ];
    connection.run(change, row)?;
    let dependents = recount!(
        "IN (SELECT task FROM task_needs INDEXED BY task_needs_by_need WHERE team = ?1 AND need = ?2)"
    );
    connection.run(dependents, (team, task.number())).map(drop)
}

pub(super) fn reserve(
    connection: &Connection,
    source: Source,
    appointed: u32,
    reservation: &Reservation,
) -> Result<()> {
    let change = "INSERT INTO reservations VALUES (?, ?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET (rank, until, value) = (?3, ?4, ?5) WHERE ?3 > rank";
    let row = params![
        source.team.as_bytes(),
        reservation.pattern.as_str(),
        rank(source, appointed, reservation.version),
        reservation.lease.map(|lease| millis(lease.until())),
        rows::to_json(reservation),
    ];
    connection.run(change, row).map(drop)
}

pub(super) fn hand_over(
    connection: &Connection,
    source: Source,
    appointed: u32,
    to: AgentId,
    turn: u32,
) -> Result<()> {
    let change = "INSERT INTO keepers VALUES (?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET (rank, turn, agent) = (?2, ?3, ?4) WHERE ?2 > rank";
    let row = (source.team.as_bytes(), rank(source, appointed, turn), turn, to.as_bytes());
    connection.run(change, row).map(drop)
}

/// Bytes that sort as decisions do. The time orders one keeper's even if the version can go no higher.
fn rank(source: Source, appointed: u32, version: u32) -> Vec<u8> {
    let Source { id, at, .. } = source;
    [&appointed.to_be_bytes()[..], &version.to_be_bytes(), &at.to_be_bytes(), id.as_ref()].concat()
}
