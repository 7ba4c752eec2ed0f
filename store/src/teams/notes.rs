//! A team's notes.

use kith_teams::{Note, NoteVersion, TeamId};
use rusqlite::{Connection, Result, Row, params};

use super::Source;
use crate::rows::{self, Statements};
use crate::{Store, StoreError};

macro_rules! select {
    ($condition:literal) => {
        concat!(
            "SELECT key, value, id, author, machine, at FROM notes INDEXED BY notes_current
             WHERE team = ?1 AND value NOT NULL AND ",
            $condition,
            " ORDER BY key, at DESC, id"
        )
    };
}

impl Store {
    /// The versions of a note, newest first.
    pub async fn note(&self, team: TeamId, key: String) -> Result<Vec<NoteVersion>, StoreError> {
        self.read(move |c| c.all(select!("key = ?2"), (team.as_bytes(), key), read)).await
    }

    /// The versions of up to `limit` notes whose keys come after one, in the order of their keys.
    pub async fn notes(
        &self,
        team: TeamId,
        after: String,
        limit: usize,
    ) -> Result<Vec<NoteVersion>, StoreError> {
        let query = select!(
            "key IN (SELECT DISTINCT key FROM notes INDEXED BY notes_current
                     WHERE team = ?1 AND value NOT NULL AND key > ?2 ORDER BY key LIMIT ?3)"
        );
        self.read(move |c| c.all(query, (team.as_bytes(), after, limit), read)).await
    }
}

fn read(row: &Row<'_>) -> Result<NoteVersion> {
    Ok(NoteVersion {
        key: row.get(0)?,
        value: row.get(1)?,
        id: rows::id(row, 2)?,
        author: rows::id(row, 3)?,
        machine: rows::id(row, 4)?,
        written_at: rows::time(row, 5)?,
    })
}

pub(super) fn write(connection: &Connection, source: Source, note: &Note) -> Result<()> {
    let team = source.team.as_bytes();
    let row = params![
        team,
        note.key,
        source.id.as_bytes(),
        source.author.as_bytes(),
        source.machine.as_bytes(),
        source.at,
        note.value,
    ];
    connection.run("INSERT OR IGNORE INTO notes VALUES (?, ?, ?, ?, ?, ?, ?)", row)?;
    for replaced in &note.replaces {
        let change = "INSERT INTO notes (team, key, id) VALUES (?, ?, ?)
                      ON CONFLICT DO UPDATE SET value = NULL";
        connection.run(change, (team, &note.key, replaced.as_bytes()))?;
    }
    Ok(())
}
