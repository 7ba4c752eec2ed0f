//! How far each named reader has got in the inbox.

use kith_teams::Name;
use kith_xprotocol::{Error, ErrorCode};
use rusqlite::{Connection, Row};
use serde_json::Value;

use crate::error::Answer;
use crate::rows::Statements;
use crate::threads::Durability;
use crate::{Store, StoreError, inbox, rows};

const MAX_READERS: usize = 256;

/// A named reader's place in the inbox.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Place {
    /// The last event that the reader has dealt with or passed over, or 0.
    pub seq: u64,
    /// Whatever else the reader needs to remember, such as events to come back to.
    pub state: Option<Value>,
}

impl Place {
    /// The place after an event, with no state.
    pub fn after(seq: u64) -> Self {
        Self { seq, state: None }
    }

    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let has_state = row.get_ref(1)?.as_str_or_null()?.is_some();
        Ok(Self { seq: row.get(0)?, state: has_state.then(|| rows::json(row, 1)).transpose()? })
    }
}

impl Store {
    /// A reader's place, if it has one.
    pub async fn place(&self, reader: Name) -> Result<Option<Place>, StoreError> {
        let query = "SELECT seq, state FROM readers WHERE name = ?";
        self.read(move |connection| connection.first(query, [reader.as_str()], Place::read)).await
    }

    /// Every reader's place, in the order of their names.
    pub async fn places(&self) -> Result<Vec<(Name, Place)>, StoreError> {
        let query = "SELECT seq, state, name FROM readers ORDER BY name";
        let read = |row: &Row<'_>| Ok((rows::parsed(row, 2)?, Place::read(row)?));
        self.read(move |connection| connection.all(query, [], read)).await
    }

    /// Moves a reader forward, but not past the inbox's end, syncs that, and gives its `seq`. Its
    /// state stays unless `to` has one. A new reader is refused if there are too many.
    pub async fn advance(&self, reader: Name, to: Place) -> Answer<u64> {
        self.write(Durability::Synced, move |connection| {
            let others = "SELECT count(*) FROM readers WHERE name != ?";
            if connection.value(others, [reader.as_str()])? >= Some(MAX_READERS) {
                return Ok(Err(too_many()));
            }
            advance(connection, &reader, &to).map(Ok)
        })
        .await
    }

    /// Forgets a reader's place, and says whether it had one.
    pub async fn forget_reader(&self, reader: Name) -> Result<bool, StoreError> {
        self.write_with_reserve(Durability::Synced, move |connection| {
            Ok(connection.run("DELETE FROM readers WHERE name = ?", [reader.as_str()])? > 0)
        })
        .await
    }
}

fn advance(connection: &Connection, reader: &Name, to: &Place) -> rusqlite::Result<u64> {
    let change = "INSERT INTO readers VALUES (?1, ?2, ?3)
        ON CONFLICT DO UPDATE SET seq = max(seq, ?2), state = coalesce(?3, state) RETURNING seq";
    let seq = to.seq.min(inbox::end(connection)?);
    let values = (reader.as_str(), seq, to.state.as_ref().map(rows::to_json));
    connection.prepare_cached(change)?.query_row(values, |row| row.get(0))
}

fn too_many() -> Error {
    let words = format!(
        "the inbox has {MAX_READERS} named readers already; `kith inbox readers` lists them, and \
         `kith inbox forget NAME` drops one"
    );
    Error::new(ErrorCode::QuotaExceeded, words)
}
