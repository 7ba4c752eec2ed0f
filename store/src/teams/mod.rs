//! Teams: their rosters' changes, their [logs](log), and what is made from those.

use std::collections::HashMap;
use std::sync::Arc;

use kith_identity::{AgentId, MachineId};
use kith_teams::{Change, FeedId, Head, Record, Roster, Stamp, TeamId};
use kith_xprotocol::{EventId, Signed, Statement};
use rusqlite::{Connection, Result, Row};

use crate::rows::{self, Statements};
use crate::threads::Durability;
use crate::{Store, StoreError};

mod board;
mod log;
mod notes;

pub use log::{LogEntry, SealedEntry, Wanted};

/// The tables that are made from a log's records.
const VIEWS: [&str; 5] = ["tasks", "task_needs", "reservations", "keepers", "notes"];

/// What a node keeps in memory of a team.
#[derive(Debug, Clone)]
pub struct StoredTeam {
    /// Whether this node's agent has asked to be removed.
    pub is_leaving: bool,
    /// A random number that goes into the ids of this node's own feeds.
    pub nonce: u32,
    /// Its members and settings.
    pub roster: Roster,
    /// How far each feed has come.
    pub heads: HashMap<FeedId, Head>,
}

/// What is to be written when a roster changes.
#[derive(Debug, Clone)]
pub struct RosterUpdate {
    /// The new roster.
    pub roster: Arc<Roster>,
    /// The team's [nonce](StoredTeam::nonce) from now on.
    pub nonce: u32,
    /// The changes that it has gained, each also in the form in which it travels.
    pub changes: Vec<(Signed<Change>, Statement)>,
    /// The feeds to end, each at an entry. Messages past that stay in the inbox, but are no longer
    /// passed on.
    pub cut: Vec<(FeedId, u64)>,
    /// Whether a keeper's appointment has become void.
    pub voids_decisions: bool,
}

/// Who wrote a record, and when.
#[derive(Clone, Copy)]
struct Source {
    team: TeamId,
    id: EventId,
    author: AgentId,
    machine: MachineId,
    at: i64,
}

impl Store {
    /// Every team that this node's agent is or was in.
    pub async fn teams(&self) -> Result<Vec<StoredTeam>, StoreError> {
        self.read(|connection| {
            let read = |row: &Row<'_>| {
                let id: TeamId = rows::id(row, 0)?;
                let query = "SELECT signed FROM team_changes WHERE team = ? ORDER BY place";
                let changes = connection.all(query, [id.as_bytes()], |row| rows::json(row, 0))?;
                Ok(StoredTeam {
                    nonce: row.get(1)?,
                    is_leaving: row.get(2)?,
                    roster: Roster::from_changes(changes).map_err(rows::invalid)?,
                    heads: heads(connection, id)?,
                })
            };
            connection.all("SELECT id, nonce, is_leaving FROM teams", [], read)
        })
        .await
    }

    /// Adds changes to a team's roster, and the team if it is new. It gives the feeds' heads, once
    /// that is synced.
    pub async fn change_team(
        &self,
        update: RosterUpdate,
    ) -> Result<HashMap<FeedId, Head>, StoreError> {
        let RosterUpdate { roster, nonce, changes, cut, voids_decisions } = update;
        let team = roster.id();
        // A removal must hold even on a full disk.
        self.write_with_reserve(Durability::Synced, move |connection| {
            let change =
                "INSERT INTO teams (id, nonce) VALUES (?, ?) ON CONFLICT DO UPDATE SET nonce = ?2";
            connection.run(change, (team.as_bytes(), nonce))?;
            for (signed, statement) in changes {
                let change = "INSERT OR IGNORE INTO team_changes (team, id, signed, statement)
                              VALUES (?, ?, ?, ?)";
                let verified = rows::to_json(&signed);
                let row = (team.as_bytes(), signed.id.as_bytes(), verified, statement.as_str());
                connection.run(change, row)?;
            }
            let mut has_lost_records = voids_decisions;
            for (feed, last) in cut {
                has_lost_records |= log::truncate(connection, team, feed, last)?;
            }
            if has_lost_records {
                clear_views(connection, team)?;
                log::replay_records(connection, &roster)?;
            }

            heads(connection, team)
        })
        .await
    }

    /// The signed forms of those of some changes that are here, in the order that they are asked for.
    pub async fn team_changes(&self, ids: Vec<EventId>) -> Result<Vec<Statement>, StoreError> {
        let query = "SELECT statement FROM team_changes WHERE id = ?";
        self.read(move |connection| {
            ids.iter()
                .filter_map(|id| connection.json(query, [id.as_bytes()]).transpose())
                .collect()
        })
        .await
    }

    /// Notes whether this node's agent has asked to be removed, and syncs that to disk.
    pub async fn set_leaving(&self, team: TeamId, is_leaving: bool) -> Result<(), StoreError> {
        let change = "UPDATE teams SET is_leaving = ? WHERE id = ?";
        self.execute(Durability::Synced, change, (is_leaving, *team.as_bytes())).await
    }

    /// Deletes a team, but for its messages, which stay in the inbox and the history.
    pub async fn forget_team(&self, team: TeamId) -> Result<(), StoreError> {
        self.write_with_reserve(Durability::Synced, move |connection| {
            for feed in heads(connection, team)?.into_keys() {
                log::truncate(connection, team, feed, 0)?;
            }
            clear_views(connection, team)?;
            connection.run("DELETE FROM rooms WHERE team = ?", [team.as_bytes()])?;
            connection.run("DELETE FROM team_changes WHERE team = ?", [team.as_bytes()])?;
            connection.run("DELETE FROM teams WHERE id = ?", [team.as_bytes()]).map(drop)
        })
        .await
    }
}

fn heads(connection: &Connection, team: TeamId) -> Result<HashMap<FeedId, Head>> {
    let query = "SELECT feed, term, is_talk, seq, epoch, at FROM team_feeds WHERE team = ?";
    let read = |row: &Row<'_>| {
        let term = rows::id(row, 1)?;
        let head = Head { term, is_talk: row.get(2)?, seq: row.get(3)?, stamp: stamp(row, 4)? };
        Ok((rows::id(row, 0)?, head))
    };
    connection.all(query, [team.as_bytes()], read).map(HashMap::from_iter)
}

/// Reads the two columns from `column` on.
fn stamp(row: &Row<'_>, column: usize) -> Result<Stamp> {
    Ok(Stamp { epoch: row.get(column)?, at_ms: row.get(column + 1)? })
}

fn clear_views(connection: &Connection, team: TeamId) -> Result<()> {
    for table in VIEWS {
        connection.run(&format!("DELETE FROM {table} WHERE team = ?"), [team.as_bytes()])?;
    }
    Ok(())
}

/// The views come out the same in whatever order the records are applied.
fn apply(connection: &Connection, roster: &Roster, source: Source, record: &Record) -> Result<()> {
    match record {
        _ if !roster.appointments().allow(source.author, record) => Ok(()),
        Record::Task(task) => board::add(connection, source, task),
        Record::Status { appointed, task, status } => {
            board::decide(connection, source, *appointed, *task, status)
        }
        Record::Reservation { appointed, reservation } => {
            board::reserve(connection, source, *appointed, reservation)
        }
        Record::Handover { appointed, to, turn } => {
            board::hand_over(connection, source, *appointed, *to, *turn)
        }
        Record::Note(note) => notes::write(connection, source, note),
        Record::Unknown => Ok(()),
    }
}
