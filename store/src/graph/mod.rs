//! The graph store: annotations on stored events, and the groups and links among them.
//!
//! All changes pass through the one writing thread, whose order is the order of conflicts.

use kith_xprotocol::store::{Annotations, FieldRule, History, HistoryResult};
use kith_xprotocol::{CompactEvent, Header};
use rusqlite::{Connection, Result};

use crate::error::Fault;
use crate::history::{Subject, Viewer, page_size, place};
use crate::rows::{self, Statements};

mod annotate;
mod groups;
mod traverse;
mod versions;

pub(crate) use groups::list_groups;
pub(crate) use traverse::traverse;

/// An event's annotations, with the private ones only for its recipient.
pub(crate) fn annotations(
    connection: &Connection,
    event: i64,
    is_recipient: bool,
) -> Result<Annotations> {
    let mut statement =
        connection.prepare_cached("SELECT field, value FROM annotations WHERE event = ?")?;
    let mut found = statement.query([event])?;
    let mut annotations = Annotations::default();
    while let Some(row) = found.next()? {
        let field = row.get_ref(0)?.as_str()?;
        if is_recipient || !FieldRule::is_private(field) {
            annotations.insert(field, rows::json(row, 1)?);
        }
    }
    Ok(annotations)
}

/// One field, or its type's default if it is not set.
fn field<T: serde::de::DeserializeOwned + Default>(
    connection: &Connection,
    event: i64,
    name: &str,
) -> Result<T> {
    let query = "SELECT value FROM annotations WHERE event = ? AND field = ?";
    Ok(connection.json(query, (event, name))?.unwrap_or_default())
}

pub(crate) fn header(connection: &Connection, event: i64) -> Result<Header> {
    let body =
        connection.value("SELECT body FROM events WHERE seq = ?", [event])?.unwrap_or_default();
    CompactEvent { id: [0; 32].into(), body, signature: [0; 64], pq: None }
        .header()
        .map_err(rows::invalid)
}

pub(crate) fn history(
    connection: &Connection,
    viewer: &Viewer,
    request: &History,
    bytes: usize,
) -> Result<HistoryResult, Fault> {
    let subject = Subject::visible(connection, viewer, request.target_event_id.0)?;
    let size = page_size(request.page_size, 100, 1000).map_err(|error| error.at("page_size"))?;
    let query = "SELECT place, change FROM annotation_changes
        WHERE event = ?1 AND is_private <= ?2 AND place > ?3 AND (?4 IS NULL OR instr(field || '.', ?4 || '.') = 1)
        ORDER BY place";
    let mut statement = connection.prepare_cached(query)?;
    let after = place(request.cursor.as_deref())?;
    let mut found =
        statement.query((subject.seq, subject.is_for(viewer), after, &request.field))?;
    let mut changes = Vec::new();
    let mut last = after;
    let mut used = 0;
    while let Some(row) = found.next()? {
        used += row.get_ref(1)?.as_bytes().map_err(rows::invalid)?.len();
        if changes.len() == size || used > bytes && !changes.is_empty() {
            return Ok(HistoryResult { changes, next_cursor: Some(last.to_string()) });
        }
        last = row.get(0)?;
        changes.push(rows::json(row, 1)?);
    }
    Ok(HistoryResult { changes, next_cursor: None })
}
