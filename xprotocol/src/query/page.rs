//! A sorted result, cut into pages.

use serde::Serialize;
use serde_json::Value;

use super::cursor::Cursor;
use super::sort::{Order, Row};
use super::{DEFAULT_PAGE_SIZE, Query};
use crate::Error;

/// One page of a result. It serialises as the payload of a `.query.result` event.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct QueryResult {
    #[serde(flatten)]
    rows: Rows,
    cursor: Option<String>,
    total_count: usize,
}

impl QueryResult {
    /// The records on this page, or the groups if the query aggregates.
    pub fn items(&self) -> &[Value] {
        let (Rows::Items(rows) | Rows::Groups(rows)) = &self.rows;
        rows
    }

    /// What to pass to [`Query::after`] for the next page, if there is one.
    pub fn cursor(&self) -> Option<&str> {
        self.cursor.as_deref()
    }

    /// How many records or groups there are on all pages, earlier ones included.
    pub fn total_count(&self) -> usize {
        self.total_count
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Rows {
    Items(Vec<Value>),
    Groups(Vec<Value>),
}

/// Yields at least one page, so that an empty result is still an answer.
pub(super) struct Pages<'q, 'a> {
    query: &'q Query,
    order: Order,
    rows: Vec<Row<'a>>,
    start: usize,
    finished: bool,
}

impl<'q, 'a> Pages<'q, 'a> {
    pub(super) fn new(
        query: &'q Query,
        records: impl IntoIterator<Item = &'a Value>,
    ) -> Result<Self, Error> {
        let order = query.order();
        let rows = order.sort(query.select(records));
        let start = match &query.cursor {
            Some(cursor) => cursor.seek(&order, &rows).map_err(|error| error.at("cursor"))?,
            None => 0,
        };
        Ok(Self { query, order, rows, start, finished: false })
    }

    pub(super) fn cut(&mut self) -> QueryResult {
        let Self { query, order, rows, .. } = &*self;
        let total_count = rows.len();
        let end = total_count.min(self.start + query.page_size.unwrap_or(DEFAULT_PAGE_SIZE));
        let page = rows[self.start..end].iter().map(|row| query.project(&row.body)).collect();
        let cursor = match end < total_count {
            true => Cursor::encode(query.fingerprint(), order, &rows[..end]),
            false => None,
        };
        let rows = if query.grouping.is_some() { Rows::Groups(page) } else { Rows::Items(page) };
        self.start = end;
        self.finished = cursor.is_none();
        QueryResult { rows, cursor, total_count }
    }
}

impl Iterator for Pages<'_, '_> {
    type Item = QueryResult;

    fn next(&mut self) -> Option<QueryResult> {
        (!self.finished).then(|| self.cut())
    }
}
