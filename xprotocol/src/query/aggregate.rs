//! Groups of records, and the figures worked out for each.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Map, Number, Value};

use super::compare::Ordered;
use super::path::Path;
use super::read::{self, Fields, Limit};
use super::sort::SortKey;
use crate::Error;

/// The `group_by` and `aggregate` of a query.
#[derive(Debug, Clone, Serialize)]
pub(super) struct Grouping {
    fields: Vec<Path>,
    aggregates: Vec<Aggregate>,
}

impl Grouping {
    pub(super) fn parse(payload: &Fields<'_>) -> Result<Option<Self>, Error> {
        let mut taken = Vec::<Path>::new();
        let mut claim = |name: Path| {
            if let Some(other) = taken.iter().find(|other| other.overlaps(&name)) {
                return Err(Error::invalid(format!("a group already has `{}`", other.as_str())));
            }
            taken.push(name.clone());
            Ok(name)
        };
        let fields = payload.list("group_by", Limit::GROUP_FIELDS, |v| claim(Path::parse(v)?))?;
        let aggregates = payload.list("aggregate", Limit::AGGREGATES, |value| {
            let aggregate = Aggregate::parse(value)?;
            claim(aggregate.alias.clone()).map_err(|error| error.at("as"))?;
            Ok(aggregate)
        })?;
        Ok((!taken.is_empty()).then_some(Self { fields, aggregates }))
    }

    pub(super) fn check_sort(&self, sort: &[SortKey]) -> Result<(), Error> {
        let aliases = self.aggregates.iter().map(|aggregate| &aggregate.alias);
        let names: Vec<_> = self.fields.iter().chain(aliases).map(Path::as_str).collect();
        match sort.iter().position(|key| !names.contains(&key.field.as_str())) {
            Some(at) => Err(read::not_among("field", &names).at(format_args!("[{at}].field"))),
            None => Ok(()),
        }
    }

    pub(super) fn fields(&self) -> &[Path] {
        &self.fields
    }

    pub(super) fn groups<'a>(
        &self,
        records: impl Iterator<Item = &'a Value>,
    ) -> impl Iterator<Item = Value> {
        let mut groups = BTreeMap::<Vec<_>, Vec<_>>::new();
        if self.fields.is_empty() {
            // A count of no records is 0, so this group exists even with no members.
            groups.insert(Vec::new(), Vec::new());
        }
        for record in records {
            let key = self.fields.iter().map(|field| Ordered(field.find_or_null(record)));
            groups.entry(key.collect()).or_default().push(record);
        }
        groups.into_iter().map(|(key, members)| {
            let mut group = Map::new();
            for (field, Ordered(value)) in self.fields.iter().zip(key) {
                field.insert(&mut group, value.clone());
            }
            for aggregate in &self.aggregates {
                aggregate.alias.insert(&mut group, aggregate.over(&members));
            }
            group.into()
        })
    }
}

#[derive(Debug, Clone, Serialize)]
struct Aggregate {
    function: Function,
    field: Option<Path>,
    alias: Path,
}

impl Aggregate {
    fn parse(value: &Value) -> Result<Self, Error> {
        let fields = Fields::new(value, &["function", "field", "as"])?;
        let function = fields.required("function", |name| read::choice(name, &FUNCTIONS))?;
        let field = match function {
            Function::Count => fields.optional("field", Path::parse)?,
            _ => Some(fields.required("field", Path::parse)?),
        };
        Ok(Self { function, field, alias: fields.required("as", Path::parse)? })
    }

    fn over(&self, records: &[&Value]) -> Value {
        let Some(field) = &self.field else { return records.len().into() };
        let values = records.iter().map(|record| field.find_or_null(record));
        let values = values.filter(|value| !value.is_null());
        match self.function {
            Function::Count => values.count().into(),
            Function::Sum => Sum::of(values).map(|sum| sum.total()).into(),
            Function::Avg => Sum::of(values).map(|sum| sum.rounded() / sum.count as f64).into(),
            Function::Min => values.min_by_key(|value| Ordered(value)).cloned().into(),
            Function::Max => values.max_by_key(|value| Ordered(value)).cloned().into(),
        }
    }
}

#[derive(Debug, Clone, Copy, Serialize)]
enum Function {
    Count,
    Sum,
    Avg,
    Min,
    Max,
}

const FUNCTIONS: [(&str, Function); 5] = [
    ("count", Function::Count),
    ("sum", Function::Sum),
    ("avg", Function::Avg),
    ("min", Function::Min),
    ("max", Function::Max),
];

#[derive(Default)]
struct Sum {
    count: usize,
    /// Overflowing this would take 2^63 records.
    integers: i128,
    doubles: Vec<f64>,
}

impl Sum {
    fn of<'a>(values: impl Iterator<Item = &'a Value>) -> Option<Self> {
        let mut sum = Self::default();
        for number in values.filter_map(Value::as_number) {
            sum.count += 1;
            match number.as_i128() {
                Some(integer) => sum.integers += integer,
                None => sum.doubles.extend(number.as_f64()),
            }
        }
        // Rounding depends on the order of addition, and a cursor needs the same sum each time.
        sum.doubles.sort_by(f64::total_cmp);
        (sum.count > 0).then_some(sum)
    }

    fn total(&self) -> Value {
        let exact = Number::from_i128(self.integers).filter(|_| self.doubles.is_empty());
        exact.map_or_else(|| self.rounded().into(), Value::Number)
    }

    fn rounded(&self) -> f64 {
        self.doubles.iter().sum::<f64>() + self.integers as f64
    }
}
