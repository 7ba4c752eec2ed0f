//! `xp.store.query`, `get` and `stats`.

use std::collections::BTreeMap;

use kith_identity::UnixTime;
use kith_xprotocol::query::Filter;
use kith_xprotocol::store::{
    Annotations, Direction, GetResult, GroupBy, Query, QueryResult, Stats, StatsResult, Tally,
};
use kith_xprotocol::{CompactEvent, Error, ErrorCode, EventId, Payload};
use rusqlite::Connection;
use rusqlite::types::Value as SqlValue;
use serde_json::value::RawValue;

use super::sql::{Scan, Values, scans, scans_for_deleting};
use super::{Subject, Viewer, bad_cursor, page_size};
use crate::error::Fault;
use crate::graph;
use crate::rows::{self, EventReader, event_columns};

const DEFAULT_PAGE: usize = 50;
const LARGEST_PAGE: usize = 1000;
/// Matches are counted this far, unless an exact total is asked for.
const COUNTED: u64 = 1000;
const MAX_GROUPS: usize = 1000;
/// What an event's keys and signatures add to its JSON.
const SIGNATURE_BYTES: usize = 8 * 1024;

/// A stored event.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Entry {
    /// The signed original.
    pub event: CompactEvent,
    /// What the event says, if this node's own agent sent or received it.
    pub payload: Option<Payload>,
    /// When the event was stored.
    pub stored_at: UnixTime,
    /// Those of its annotations that the viewer may see.
    pub annotations: Annotations,
}

/// A page of a query.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Found {
    /// The events.
    pub entries: Vec<Entry>,
    /// How many match on all pages, or at least how many.
    pub total: u64,
    /// Whether `total` is exact, and not a lower bound.
    pub total_is_exact: bool,
    /// Where the next page starts, if there is one.
    pub next_cursor: Option<String>,
}

impl Entry {
    fn read(
        connection: &Connection,
        reader: &mut EventReader,
        viewer: &Viewer,
        seq: i64,
    ) -> rusqlite::Result<Self> {
        let query = concat!(
            "SELECT ",
            event_columns!(),
            ", payload, events.stored_at, iif(hidden, zeroblob(32), recipient)
             FROM events JOIN history USING (seq) WHERE seq = ?"
        );
        connection.prepare_cached(query)?.query_row([seq], |row| {
            let payload = row.get_ref(5)?.as_str_or_null()?.filter(|_| viewer.is_owner());
            let is_recipient = viewer.own.contains(&rows::id(row, 7)?);
            Ok(Self {
                event: reader.read(connection, row)?,
                payload: payload.map(Payload::parse).transpose().map_err(rows::invalid)?,
                stored_at: rows::time(row, 6)?,
                annotations: graph::annotations(connection, seq, is_recipient)?,
            })
        })
    }

    fn size(&self) -> usize {
        let annotations =
            if self.annotations.is_empty() { 0 } else { rows::to_json(&self.annotations).len() };
        let signatures = if self.event.pq.is_some() { SIGNATURE_BYTES } else { 512 };
        self.event.body.len() + annotations + signatures
    }
}

/// Reads events until they would hold over `bytes`. The first is always read.
pub(super) fn entries(
    connection: &Connection,
    viewer: &Viewer,
    numbers: impl IntoIterator<Item = i64>,
    bytes: usize,
) -> rusqlite::Result<Vec<Entry>> {
    let mut reader = EventReader::default();
    let mut entries = Vec::new();
    let mut size = 0;
    for seq in numbers {
        let entry = Entry::read(connection, &mut reader, viewer, seq)?;
        size += entry.size();
        if size > bytes && !entries.is_empty() {
            break;
        }
        entries.push(entry);
    }
    Ok(entries)
}

/// Events as a response has them.
#[derive(Default)]
pub(super) struct Written {
    pub(super) events: Vec<Box<RawValue>>,
    pub(super) annotations: BTreeMap<EventId, Annotations>,
    pub(super) omitted: Vec<EventId>,
}

impl Written {
    /// An event that alone is over `bytes` is only named.
    pub(super) fn new(entries: Vec<Entry>, bytes: usize) -> Result<Self, Error> {
        let mut written = Self::default();
        for entry in entries {
            if entry.size() > bytes {
                written.omitted.push(entry.event.id);
                continue;
            }
            written.events.push(entry.event.to_json()?);
            if !entry.annotations.is_empty() {
                written.annotations.insert(entry.event.id, entry.annotations);
            }
        }
        Ok(written)
    }
}

impl Found {
    pub(super) fn into_result(self, bytes: usize) -> Result<QueryResult, Error> {
        let Self { entries, total: total_matching, total_is_exact, next_cursor } = self;
        let Written { events, annotations, omitted } = Written::new(entries, bytes)?;
        Ok(QueryResult {
            total_matching,
            total_is_exact,
            returned: events.len(),
            events,
            annotations,
            omitted,
            next_cursor,
        })
    }
}

pub(super) fn page(
    connection: &Connection,
    viewer: &Viewer,
    query: &Query,
    bytes: usize,
) -> Result<Found, Fault> {
    let size = size(query)?;
    let (column, direction) = order(query)?;
    let (beyond, way) = if direction == Direction::Asc { (">", "ASC") } else { ("<", "DESC") };
    let mut values = Values::default();
    let scans = scans(viewer, query.filter.as_ref(), &mut values)?;

    let most = if query.exact_total { -1 } else { COUNTED as i64 + 1 };
    let count = format!("SELECT count(*) FROM ({} LIMIT {most})", union("1", &scans));
    let total: u64 = values.query(connection, &count, |row| row.get(0))?[0];

    // A cursor names its order, and has the last row's number and value.
    let order = format!("{column}:{way}:");
    let resumed = match &query.cursor {
        None => String::new(),
        Some(cursor) => {
            let last = cursor.strip_prefix(&order).and_then(|it| it.split_once(':'));
            let (seq, value) = last.ok_or_else(bad_cursor)?;
            let seq = values.bind(super::place(Some(seq))?);
            format!("AND ({column}, seq) {beyond} ({}, {seq})", values.bind(value.to_owned()))
        }
    };
    let end = format!("ORDER BY key {way}, seq {way} LIMIT {}", size + 1);
    let side = |Scan { index, index_in_order, is_narrow, condition }: &Scan| {
        // Sorting a few matches is quicker than looking for them in order, and sorting many is slower.
        let is_in_order = column == "seq" && (!is_narrow || total > COUNTED);
        let index = if is_in_order { index_in_order } else { index };
        format!(
            "SELECT * FROM (SELECT seq, {column} AS key FROM history {index} WHERE {condition} {resumed} {end})"
        )
    };
    let sql = format!("{} {end}", Vec::from_iter(scans.iter().map(side)).join(" UNION ALL "));
    let found =
        values.query(connection, &sql, |row| Ok((row.get::<_, i64>(0)?, text(row.get(1)?))))?;

    let entries = entries(connection, viewer, found.iter().take(size).map(|(seq, _)| *seq), bytes)?;
    let last = (entries.len() < found.len()).then(|| &found[entries.len() - 1]);
    let total_is_exact = query.exact_total || total <= COUNTED;
    Ok(Found {
        next_cursor: last.map(|(seq, value)| format!("{order}{seq}:{value}")),
        total: if total_is_exact { total } else { COUNTED },
        total_is_exact,
        entries,
    })
}

/// How many events a page of a query has.
pub(super) fn size(query: &Query) -> Result<usize, Error> {
    page_size(query.page_size, DEFAULT_PAGE, LARGEST_PAGE).map_err(|error| error.at("page_size"))
}

fn order(query: &Query) -> Result<(&'static str, Direction), Error> {
    const COLUMNS: [&str; 6] =
        ["timestamp", "stored_at", "expires", "kind", "correlation_id", "schema_version"];
    let column = |field: &str| COLUMNS.into_iter().find(|column| *column == field);
    let order = match &query.sort[..] {
        [] => Some(("timestamp", Direction::Asc)),
        [only] => column(&only.field).zip(Some(only.direction)),
        _ => None,
    };
    let Some((column, direction)) = order else {
        let words = format!("a store sorts by one of {}", COLUMNS.join(", "));
        return Err(Error::new(ErrorCode::FieldInvalidEnum, words).at("sort"));
    };
    // The order of storing is that of the numbers.
    Ok((if column == "stored_at" { "seq" } else { column }, direction))
}

fn text(value: SqlValue) -> String {
    match value {
        SqlValue::Integer(number) => number.to_string(),
        SqlValue::Text(text) => text,
        _ => String::new(),
    }
}

pub(super) fn union(columns: &str, scans: &[Scan]) -> String {
    let side = |Scan { index, condition, .. }: &Scan| {
        format!("SELECT {columns} FROM history {index} WHERE {condition}")
    };
    Vec::from_iter(scans.iter().map(side)).join(" UNION ALL ")
}

/// The number of every event that matches, in order.
pub(super) fn all(
    connection: &Connection,
    viewer: &Viewer,
    filter: &Filter,
) -> Result<Vec<i64>, Fault> {
    let mut values = Values::default();
    let sql = union("seq", &scans_for_deleting(viewer, Some(filter), &mut values)?);
    let mut found = values.query(connection, &sql, |row| row.get(0))?;
    found.sort_unstable();
    Ok(found)
}

pub(super) fn get(
    connection: &Connection,
    viewer: &Viewer,
    id: EventId,
) -> Result<GetResult, Fault> {
    let seq = Subject::visible(connection, viewer, id)?.seq;
    let entry = Entry::read(connection, &mut EventReader::default(), viewer, seq)?;
    Ok(GetResult {
        event: entry.event.to_json()?,
        stored_at: entry.stored_at.as_secs(),
        annotations: entry.annotations,
    })
}

pub(super) fn stats(
    connection: &Connection,
    viewer: &Viewer,
    stats: &Stats,
) -> Result<StatsResult, Fault> {
    let (name, key) = match stats.group_by {
        None => ("", "NULL"),
        Some(GroupBy::Kind) => ("kind", "kind"),
        Some(GroupBy::Sender) => ("sender", "sender"),
        Some(GroupBy::Recipient) => ("recipient", "recipient"),
        Some(GroupBy::CorrelationId) => ("correlation_id", "correlation_id"),
        Some(GroupBy::SchemaVersion) => ("schema_version", "schema_version"),
        Some(GroupBy::Day) => ("day", "date(timestamp, 'unixepoch')"),
    };
    let mut values = Values::default();
    let scans = scans(viewer, stats.filter.as_ref(), &mut values)?;
    let rows = union(&format!("{key} AS key, seq, bytes, timestamp"), &scans);
    let order = if stats.group_by == Some(GroupBy::Day) { "key DESC" } else { "2 DESC, key" };
    let sql = format!(
        "SELECT key, count(*), sum(bytes), min(timestamp), max(timestamp), min(seq) FROM ({rows})
         GROUP BY key ORDER BY {order} LIMIT {}",
        MAX_GROUPS + 1
    );
    let mut groups = values.query(connection, &sql, |row| {
        let header = || graph::header(connection, row.get(5)?);
        let value = match stats.group_by {
            Some(GroupBy::Sender) => Some(header()?.sender.to_string()),
            Some(GroupBy::Recipient) => header()?.recipient.map(String::from),
            _ => row.get(0)?,
        };
        let key = stats.group_by.map(|_| (name.to_owned(), value)).into_iter().collect();
        Ok(Tally {
            key,
            count: row.get(1)?,
            bytes: row.get(2)?,
            first: row.get(3)?,
            last: row.get(4)?,
        })
    })?;
    let truncated = groups.len() > MAX_GROUPS;
    groups.truncate(MAX_GROUPS);
    Ok(StatsResult { groups, truncated })
}
