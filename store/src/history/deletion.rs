//! Deleting events that other rows may depend on.

use rusqlite::{Connection, Result};

use crate::rows::Statements;

/// Whether an event is a request whose effect on something else still stands.
pub(crate) fn is_in_force(connection: &Connection, seq: i64) -> Result<bool> {
    let query = "SELECT 1 FROM annotation_changes WHERE request = ?1 AND event != ?1
        UNION ALL SELECT 1 FROM annotation_schemas WHERE request = ?1
        UNION ALL SELECT 1 FROM retention WHERE request = ?1";
    connection.exists(query, [seq])
}

/// Drops this node's own copy of an event, unless it is queued or in force, and says whether it did.
/// The requests that annotated it go too, since they repeat the annotations.
pub(crate) fn discard(connection: &Connection, seq: i64) -> Result<bool> {
    let query =
        "SELECT DISTINCT request FROM annotation_changes WHERE event = ?1 AND request != ?1";
    let requests: Vec<i64> = connection.column(query, [seq])?;
    let was_dropped = drop_own(connection, seq)?;
    for request in requests {
        if !is_in_force(connection, request)? {
            drop_record(connection, request)?;
            drop_own(connection, request)?;
        }
    }
    Ok(was_dropped)
}

/// As [`discard`], and if it is another's request to the store, that goes with its schema or rule.
pub(super) fn delete(connection: &Connection, seq: i64) -> Result<bool> {
    let was_record = drop_record(connection, seq)?;
    if was_record {
        connection.run("DELETE FROM annotation_schemas WHERE request = ?", [seq])?;
        connection.run("DELETE FROM retention WHERE request = ?", [seq])?;
    }
    Ok(discard(connection, seq)? || was_record)
}

fn drop_record(connection: &Connection, seq: i64) -> Result<bool> {
    let change = "DELETE FROM held WHERE event = ?1 AND NOT waiting AND (SELECT is_request FROM history WHERE seq = ?1)";
    Ok(connection.run(change, [seq])? > 0)
}

fn drop_own(connection: &Connection, seq: i64) -> Result<bool> {
    connection.run("DELETE FROM inbox WHERE event = ?", [seq])?;
    let query = "SELECT ?1 IN (SELECT event FROM held) FROM events
                 WHERE seq = ?1 AND payload IS NOT NULL AND ?1 NOT IN (SELECT event FROM queue)";
    let change = match connection.value(query, [seq])? {
        Some(true) => "UPDATE events SET payload = NULL WHERE seq = ?",
        Some(false) if !is_in_force(connection, seq)? => "DELETE FROM events WHERE seq = ?",
        _ => return Ok(false),
    };
    connection.run(change, [seq]).map(|_| true)
}
