//! Fills `history` from `events`.

use kith_identity::AgentId;
use kith_teams::Content;
use kith_xprotocol::store::Request;
use kith_xprotocol::{CompactEvent, Header, relay};
use rusqlite::{Connection, Result, Row, params};

use crate::mailbox::NOBODY;
use crate::rows::Statements;
use crate::threads::Durability;
use crate::{Store, StoreError};
use crate::{rows, transient};

/// How much is indexed before other writes get a turn.
const STEP_EVENTS: usize = 512;
const STEP_BYTES: usize = 4 << 20;

const INDEXED: &str = "SELECT value FROM settings WHERE name = 'indexed'";

macro_rules! select {
    ($condition:literal) => {
        concat!(
            "SELECT events.seq, stored_at / 1000, machine, body, payload IS NOT NULL FROM events
             LEFT JOIN inbox ON event = events.seq WHERE ",
            $condition
        )
    };
}

impl Store {
    /// Indexes every event that is stored by now. Deleting needs that, so it works on a full disk.
    pub(crate) async fn catch_up(&self) -> Result<(), StoreError> {
        let positions = self.read(|connection| {
            let end = connection.value("SELECT coalesce(max(seq), 0) FROM events", [])?;
            Ok((indexed(connection)?, end.unwrap_or(0)))
        });
        let (mut done, end) = positions.await?;
        while done < end {
            done = self.write_with_reserve(Durability::Lazy, step).await?.unwrap_or(end);
        }
        Ok(())
    }
}

/// The number up to which events have been indexed.
pub(super) fn indexed(connection: &Connection) -> Result<i64> {
    Ok(connection.value(INDEXED, [])?.unwrap_or(0))
}

/// Indexes one event ahead of its turn.
pub(super) fn one(connection: &Connection, seq: i64) -> Result<()> {
    connection.first(select!("events.seq = ?"), [seq], |row| add(connection, row)).map(drop)
}

/// Indexes a message whose header names a team as one that `own` has received.
pub(crate) fn as_received(connection: &Connection, seq: i64, own: AgentId) -> Result<()> {
    one(connection, seq)?;
    connection
        .run("UPDATE history SET recipient = ? WHERE seq = ?", (own.as_bytes(), seq))
        .map(drop)
}

/// Gives the last number that it indexed, if there was any.
fn step(connection: &Connection) -> Result<Option<i64>> {
    let mut statement =
        connection.prepare_cached(select!("events.seq > ? ORDER BY events.seq LIMIT ?"))?;
    let mut found = statement.query((indexed(connection)?, STEP_EVENTS))?;
    let mut last = None;
    let mut bytes = 0;
    while bytes < STEP_BYTES
        && let Some(row) = found.next()?
    {
        bytes += add(connection, row)?;
        last = Some(row.get(0)?);
    }
    if let Some(last) = last {
        connection.run("INSERT OR REPLACE INTO settings VALUES ('indexed', ?)", [last])?;
    }
    Ok(last)
}

/// Gives the size of the event. One that is damaged is left for whoever reads it to report.
fn add(connection: &Connection, row: &Row<'_>) -> Result<usize> {
    let event =
        CompactEvent { id: [0; 32].into(), body: row.get(3)?, signature: [0; 64], pq: None };
    let is_history =
        |it: &Header| it.kind.as_str() != relay::ENVELOPE && !Content::is_bookkeeping(&it.kind);
    if let Some(header) = event.header().ok().filter(is_history) {
        let seconds = |time| rows::millis(time) / 1000;
        let sender = header.sender.id();
        let values = params![
            row.get::<_, i64>(0)?,
            sender.as_bytes(),
            header.recipient.map_or(NOBODY, |address| *address.id().as_bytes()),
            row.get::<_, Option<[u8; 32]>>(2)?,
            header.kind.as_str(),
            seconds(header.timestamp),
            seconds(header.expires),
            row.get::<_, i64>(1)?,
            header.correlation_id.as_str(),
            &header.schema_version[..header.schema_version.floor_char_boundary(255)],
            event.body.len(),
            Request::covers(&header.kind),
            row.get::<_, bool>(4)?,
        ];
        let change = concat!(
            "INSERT OR IGNORE INTO history VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 2 * (? AND ?5 IN ",
            transient::kinds!(),
            "), NULL)"
        );
        connection.run(change, values)?;
    }
    Ok(event.body.len())
}
