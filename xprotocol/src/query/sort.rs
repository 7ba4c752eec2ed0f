//! The order of the rows of a result.

use std::borrow::Cow;
use std::cmp::Ordering;

use serde::Serialize;
use serde_json::Value;

use super::compare::Ordered;
use super::path::Path;
use super::read::{self, Fields};
use crate::Error;

/// The sort keys of a query, then the fields that tell its rows apart.
pub(super) struct Order(Vec<SortKey>);

impl Order {
    pub(super) fn new(sort: &[SortKey], identity: &[Path]) -> Self {
        let ascending = |field: &Path| SortKey { field: field.clone(), direction: Direction::Asc };
        Self(sort.iter().cloned().chain(identity.iter().map(ascending)).collect())
    }

    pub(super) fn sort<'a>(&self, bodies: Vec<Cow<'a, Value>>) -> Vec<Row<'a>> {
        let mut rows: Vec<_> = bodies.into_iter().map(|body| self.row(body)).collect();
        // Content settles ties, since records may come in another order for the next page.
        rows.sort_by(|a, b| {
            self.compare(&a.keys, &b.keys).then_with(|| Ordered(&a.body).cmp(&Ordered(&b.body)))
        });
        rows
    }

    pub(super) fn compare(&self, a: &[Cow<'_, Value>], b: &[Cow<'_, Value>]) -> Ordering {
        let mut orders = self.0.iter().zip(a).zip(b).map(|((key, a), b)| match key.direction {
            Direction::Asc => Ordered(a).cmp(&Ordered(b)),
            Direction::Desc => Ordered(b).cmp(&Ordered(a)),
        });
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }

    fn row<'a>(&self, body: Cow<'a, Value>) -> Row<'a> {
        let keys = self.0.iter().map(|key| match &body {
            Cow::Borrowed(record) => Cow::Borrowed(key.field.find_or_null(record)),
            Cow::Owned(group) => Cow::Owned(key.field.find_or_null(group).clone()),
        });
        Row { keys: keys.collect(), body }
    }
}

/// A record or a group, with its value for each key of an [`Order`].
pub(super) struct Row<'a> {
    pub(super) keys: Vec<Cow<'a, Value>>,
    pub(super) body: Cow<'a, Value>,
}

#[derive(Debug, Clone, Serialize)]
pub(super) struct SortKey {
    pub(super) field: Path,
    direction: Direction,
}

impl SortKey {
    pub(super) fn parse(value: &Value) -> Result<Self, Error> {
        let fields = Fields::new(value, &["field", "direction"])?;
        let field = fields.required("field", Path::parse)?;
        let direction = fields.optional("direction", |name| read::choice(name, &DIRECTIONS))?;
        Ok(Self { field, direction: direction.unwrap_or(Direction::Asc) })
    }
}

#[derive(Debug, Clone, Copy, Serialize)]
pub(super) enum Direction {
    Asc,
    Desc,
}

pub(super) const DIRECTIONS: [(&str, Direction); 2] =
    [("asc", Direction::Asc), ("desc", Direction::Desc)];
