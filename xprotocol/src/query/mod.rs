//! Structured queries over JSON records.
//!
//! A [`Query`] is checked once, when it is parsed. Running it keeps the records that its
//! [`Filter`] matches, groups them if it aggregates, sorts them and cuts them into pages.
//! `docs/protocol/queries.md` has the exact rules.

mod aggregate;
mod compare;
mod condition;
mod cursor;
mod filter;
mod modes;
mod page;
mod path;
mod read;
mod schema;
mod sort;

use std::borrow::Cow;

use serde_json::{Map, Value, json};

use self::aggregate::Grouping;
pub use self::condition::{Condition, Test};
use self::cursor::{Cursor, Fingerprint};
pub use self::filter::{Clause, Filter};
pub use self::modes::{Mode, QueryModes};
use self::page::Pages;
pub use self::page::QueryResult;
use self::path::Path;
use self::read::{Fields, Limit};
pub use self::schema::{filter_schema, schema};
use self::sort::{Order, SortKey};
use crate::Error;

/// The size that XProtocol's examples use.
const DEFAULT_PAGE_SIZE: usize = 50;

/// Which records to return, in what shape and order. The default is the first page of them all.
#[derive(Debug, Clone, Default)]
pub struct Query {
    filter: Option<Filter>,
    grouping: Option<Grouping>,
    sort: Vec<SortKey>,
    fields: Vec<Path>,
    page_size: Option<usize>,
    cursor: Option<Cursor>,
    stream: bool,
}

impl Query {
    /// Reads the payload of a query event. An error has the path to the field at fault.
    pub fn parse(payload: &Value) -> Result<Self, Error> {
        let known = [
            "mode",
            "filter",
            "sort",
            "fields",
            "page_size",
            "cursor",
            "aggregate",
            "group_by",
            "stream",
        ];
        let payload = Fields::new(payload, &known)?;
        payload.optional("mode", |mode| read::choice(mode, &[(modes::STRUCTURED, ())]))?;
        let query = Self {
            filter: payload.optional("filter", Filter::parse)?,
            grouping: Grouping::parse(&payload)?,
            sort: payload.list("sort", Limit::SORT_KEYS, SortKey::parse)?,
            fields: payload.list("fields", Limit::FIELDS, Path::parse)?,
            page_size: payload.optional("page_size", page_size)?,
            cursor: None,
            stream: payload.optional("stream", read::flag)?.unwrap_or(false),
        };
        if let Some(grouping) = &query.grouping {
            if !query.fields.is_empty() {
                return Err(Error::invalid("a query for groups takes no `fields`").at("fields"));
            }
            grouping.check_sort(&query.sort).map_err(|error| error.at("sort"))?;
        }
        match payload.optional("cursor", read::text)? {
            Some(cursor) => query.after(cursor),
            None => Ok(query),
        }
    }

    /// The same query, from where the page that gave `cursor` ended.
    pub fn after(&self, cursor: &str) -> Result<Self, Error> {
        let cursor = Cursor::decode(cursor, self.fingerprint()).map_err(|e| e.at("cursor"))?;
        Ok(Self { cursor: Some(cursor), ..self.clone() })
    }

    /// Whether it asks for every page, each as a chunk.
    pub fn is_streamed(&self) -> bool {
        self.stream
    }

    /// What a record must match.
    pub fn filter(&self) -> Option<&Filter> {
        self.filter.as_ref()
    }

    /// One page of the result. The order in which `records` come does not matter.
    ///
    /// Fails only if the cursor stands for a row that has gone and whose keys it could not hold.
    pub fn run<'a>(
        &self,
        records: impl IntoIterator<Item = &'a Value>,
    ) -> Result<QueryResult, Error> {
        Ok(Pages::new(self, records)?.cut())
    }

    /// The page that [`run`](Self::run) gives and every later one, from a single sort.
    pub fn pages<'a>(
        &self,
        records: impl IntoIterator<Item = &'a Value>,
    ) -> Result<impl Iterator<Item = QueryResult>, Error> {
        Pages::new(self, records)
    }

    /// The matching records, or their groups.
    fn select<'a>(&self, records: impl IntoIterator<Item = &'a Value>) -> Vec<Cow<'a, Value>> {
        let matching = records
            .into_iter()
            .filter(|record| self.filter().is_none_or(|filter| filter.matches(record)));
        match &self.grouping {
            Some(grouping) => grouping.groups(matching).map(Cow::Owned).collect(),
            None => matching.map(Cow::Borrowed).collect(),
        }
    }

    fn order(&self) -> Order {
        match &self.grouping {
            Some(grouping) => Order::new(&self.sort, grouping.fields()),
            None => Order::new(&self.sort, &[Path::id()]),
        }
    }

    fn project(&self, record: &Value) -> Value {
        if self.fields.is_empty() {
            return record.clone();
        }
        let mut item = Map::new();
        for field in &self.fields {
            if let Some(value) = field.find(record) {
                field.insert(&mut item, value.clone());
            }
        }
        item.into()
    }

    /// Leaves out `fields` and `page_size`, which move no row and so may change between pages.
    fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&json!([self.filter, self.grouping, self.sort]))
    }
}

fn page_size(value: &Value) -> Result<usize, Error> {
    match value.as_f64().filter(|size| size.fract() == 0.0).map(|size| size as usize) {
        None => Err(Error::invalid("expected a whole number")),
        Some(0) => Err(Error::out_of_range("a page holds at least one row")),
        Some(size) => Limit::PAGE_SIZE.check(size).map(|()| size),
    }
}

#[cfg(test)]
mod tests;
