//! Searching the words of messages.
//!
//! The index gives its matches in the order of storing, so a search stops once its page is full,
//! however common its words are.

use kith_xprotocol::store::{Direction, Query};
use kith_xprotocol::{Error, ErrorCode};
use rusqlite::{Connection, Result};

use super::find::{self, Found};
use super::fold::fold;
use super::sql::{Values, any, scans};
use super::{Viewer, bad_cursor, place};
use crate::error::Fault;
use crate::inbox::PAGE_BYTES;
use crate::rows::Statements;

const MAX_SEARCH_BYTES: usize = 1024;
/// Trying a filter on this many matches takes about 10 ms.
const FEW_MATCHES: usize = 10_000;
/// Looking up this many events in the index, one by one, takes about 25 ms.
const FEW_EVENTS: usize = 512;

/// FTS5's query for the messages that have all of `words`. Each is a quoted phrase, and folding
/// leaves no quotation mark in it, so nothing that a user types is syntax.
pub(super) fn pattern(words: &str) -> Result<String, Error> {
    let refusal = |why: String| Error::new(ErrorCode::FieldOutOfRange, why).at("grep");
    if words.len() > MAX_SEARCH_BYTES {
        return Err(refusal(format!("give at most {MAX_SEARCH_BYTES} bytes of words")));
    }
    let phrases = words.split_whitespace().map(fold).filter(|phrase| !phrase.is_empty());
    let phrases = Vec::from_iter(phrases.map(|phrase| format!("\"{phrase}\"")));
    if phrases.is_empty() {
        return Err(refusal("give a word to search for; punctuation is ignored".to_owned()));
    }
    Ok(phrases.join(" "))
}

/// A page of the events that match both a [`pattern`] and a query. Unless an exact total is asked
/// for, it counts no further than a page.
pub(super) fn page(
    connection: &Connection,
    viewer: &Viewer,
    pattern: &str,
    query: &Query,
) -> Result<Found, Fault> {
    let size = find::size(query)?;
    let mut search = Search::new(connection, viewer, pattern, query)?;
    let prefix = format!("grep:{}:", search.way());
    let resume = |cursor: &str| place(Some(cursor.strip_prefix(&prefix).ok_or_else(bad_cursor)?));
    let after = query.cursor.as_deref().map(resume).transpose()?;

    let found = search.matches(after, Some(size + 1))?;
    let total = match (query.exact_total, after) {
        (true, _) => search.matches(None, None)?.len(),
        (false, Some(_)) => search.matches(None, Some(size + 1))?.len(),
        (false, None) => found.len(),
    };
    let entries = find::entries(connection, viewer, found.iter().copied().take(size), PAGE_BYTES)?;
    let last = (entries.len() < found.len()).then(|| found[entries.len() - 1]);
    Ok(Found {
        entries,
        total: total as u64,
        total_is_exact: query.exact_total || total <= size,
        next_cursor: last.map(|seq| format!("{prefix}{seq}")),
    })
}

struct Search<'a> {
    connection: &'a Connection,
    pattern: &'a str,
    is_newest_first: bool,
    /// What the viewer may see of what the filter allows, as SQL on `history` with `values`.
    condition: String,
    values: Values,
    /// Those events in order, if they are few and the words are common.
    candidates: Option<Vec<i64>>,
}

impl<'a> Search<'a> {
    fn new(
        connection: &'a Connection,
        viewer: &Viewer,
        pattern: &'a str,
        query: &Query,
    ) -> Result<Self, Fault> {
        let is_newest_first = match &query.sort[..] {
            [] => true,
            [only] if only.field == "stored_at" => only.direction == Direction::Desc,
            _ => {
                let words = "a search for words sorts only by stored_at";
                return Err(Fault::new(ErrorCode::FieldInvalidEnum, words).at("sort"));
            }
        };
        let mut values = Values::default();
        let scans = scans(viewer, query.filter.as_ref(), &mut values)?;
        let mut candidates = None;
        let is_common = "SELECT 1 FROM words WHERE words MATCH ? LIMIT 1 OFFSET ?";
        if query.filter.is_some() && connection.exists(is_common, (pattern, FEW_MATCHES))? {
            let sql = format!("{} LIMIT {}", find::union("seq", &scans), FEW_EVENTS + 1);
            let mut events: Vec<i64> = values.query(connection, &sql, |row| row.get(0))?;
            events.sort_unstable_by_key(|seq| if is_newest_first { -seq } else { *seq });
            candidates = Some(events).filter(|events| events.len() <= FEW_EVENTS);
        }
        Ok(Self {
            connection,
            pattern,
            is_newest_first,
            condition: any(&scans),
            values,
            candidates,
        })
    }

    fn way(&self) -> &'static str {
        if self.is_newest_first { "DESC" } else { "ASC" }
    }

    /// The numbers of the events that match, in order, from the one that follows `after`.
    fn matches(&mut self, after: Option<i64>, limit: Option<usize>) -> Result<Vec<i64>> {
        let (above, below) = match self.is_newest_first {
            true => (0, after.unwrap_or(i64::MAX)),
            false => (after.unwrap_or(0), i64::MAX),
        };
        let limit = limit.unwrap_or(isize::MAX.cast_unsigned());
        if let Some(candidates) = &self.candidates {
            let query = "SELECT rowid FROM words WHERE words MATCH ? AND rowid = ?";
            let left = candidates.iter().filter(|seq| above < **seq && **seq < below);
            let found = left
                .filter_map(|seq| self.connection.value(query, (self.pattern, seq)).transpose());
            return found.take(limit).collect();
        }
        let pattern = self.values.bind(self.pattern.to_owned());
        let above = self.values.bind(above);
        let below = self.values.bind(below);
        // The `+` keeps the filter out of the plan, so that SQLite walks the matches in order.
        let sql = format!(
            "SELECT seq FROM words CROSS JOIN history NOT INDEXED ON seq = words.rowid
             WHERE words MATCH {pattern} AND words.rowid > {above} AND words.rowid < {below}
               AND +({}) ORDER BY words.rowid {} LIMIT {limit}",
            self.condition,
            self.way()
        );
        self.values.query(self.connection, &sql, |row| row.get(0))
    }
}
