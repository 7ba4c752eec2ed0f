//! Conditions joined by `and`, `or` and `not`.

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::{Value, json};

use super::condition::Condition;
use super::read::{self, Fields, Limit};
use crate::Error;

/// A test that each record either passes or fails. There is no "unknown", as there is in SQL.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[schemars(with = "Value", description = SHAPE, extend("type" = ["object", "string"]))]
#[schemars(example = json!({"field": "kind", "op": "starts_with", "value": "acme."}))]
pub struct Filter(Clause);

const SHAPE: &str = "`{field, op, value}`; `{and: [filters]}`, `{or: [filters]}` or `{not: filter}`; \
                     or the text `field=value`.";

impl Filter {
    /// Reads a filter, or the shorthand `"status=open"`. An error's path starts inside the filter.
    pub fn parse(value: &Value) -> Result<Self, Error> {
        match value {
            Value::String(text) => Ok(Self(Clause::Condition(Condition::parse_shorthand(text)?))),
            _ => Parser::default().node(value, 1).map(Self),
        }
    }

    /// Matches what all of `filters` match, which is everything if there are none.
    ///
    /// The limits of [`parse`](Self::parse) apply to the whole if it is written and read back.
    pub fn all(filters: impl IntoIterator<Item = Self>) -> Self {
        Self(Clause::And(filters.into_iter().map(|filter| filter.0).collect()))
    }

    /// Matches what any of `filters` matches, which is nothing if there are none.
    ///
    /// The limits of [`parse`](Self::parse) apply to the whole if it is written and read back.
    pub fn any(filters: impl IntoIterator<Item = Self>) -> Self {
        Self(Clause::Or(filters.into_iter().map(|filter| filter.0).collect()))
    }

    /// Whether `record` passes.
    pub fn matches(&self, record: &Value) -> bool {
        self.0.matches(record)
    }

    /// Whether each alternative of `other` is one of this filter's, which then matches all that
    /// `other` does. It compares them as they are written, so `false` proves nothing.
    pub fn includes(&self, other: &Self) -> bool {
        let own = self.0.alternatives();
        other.0.alternatives().iter().all(|it| own.contains(it))
    }

    /// The field of each of its conditions.
    pub fn fields(&self) -> Vec<&str> {
        self.0.fields()
    }

    /// Its outermost part, for translating it to another language.
    pub fn clause(&self) -> &Clause {
        &self.0
    }

    /// This filter with `caller` in place of every value `"$self"`.
    #[must_use]
    pub fn bind(&self, caller: &str) -> Self {
        let mut bound = self.clone();
        bound.0.bind(caller);
        bound
    }
}

impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&Value::deserialize(deserializer)?).map_err(|error| match error.field() {
            Some(field) => {
                de::Error::custom(format_args!("{}, at `{field}` in the filter", error.message()))
            }
            None => de::Error::custom(error.message()),
        })
    }
}

/// A part of a [`Filter`]. There will be no others, so that a translation can be complete.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "they are named as in JSON")]
pub enum Clause {
    And(Vec<Clause>),
    Or(Vec<Clause>),
    Not(Box<Clause>),
    #[serde(untagged)]
    Condition(Condition),
}

impl Clause {
    fn alternatives(&self) -> Vec<&Self> {
        match self {
            Self::Or(parts) => parts.iter().flat_map(Self::alternatives).collect(),
            other => vec![other],
        }
    }

    fn matches(&self, record: &Value) -> bool {
        match self {
            Self::And(nodes) => nodes.iter().all(|node| node.matches(record)),
            Self::Or(nodes) => nodes.iter().any(|node| node.matches(record)),
            Self::Not(node) => !node.matches(record),
            Self::Condition(condition) => condition.matches(record),
        }
    }

    fn fields(&self) -> Vec<&str> {
        match self {
            Self::And(nodes) | Self::Or(nodes) => nodes.iter().flat_map(Self::fields).collect(),
            Self::Not(node) => node.fields(),
            Self::Condition(condition) => vec![condition.field()],
        }
    }

    fn bind(&mut self, caller: &str) {
        match self {
            Self::And(nodes) | Self::Or(nodes) => nodes.iter_mut().for_each(|n| n.bind(caller)),
            Self::Not(node) => node.bind(caller),
            Self::Condition(condition) => condition.bind(caller),
        }
    }
}

/// Counts over the whole filter, since limits on each part would multiply.
#[derive(Default)]
struct Parser {
    nodes: usize,
    listed: usize,
}

impl Parser {
    fn node(&mut self, value: &Value, depth: usize) -> Result<Clause, Error> {
        self.nodes += 1;
        Limit::NODES.check(self.nodes)?;
        Limit::DEPTH.check(depth)?;
        if value.get("and").is_some() {
            self.children(value, "and", depth).map(Clause::And)
        } else if value.get("or").is_some() {
            self.children(value, "or", depth).map(Clause::Or)
        } else if value.get("not").is_some() {
            let inner = Fields::new(value, &["not"])?.required("not", |v| self.node(v, depth + 1));
            inner.map(Box::new).map(Clause::Not)
        } else {
            self.condition(value, depth).map(Clause::Condition)
        }
    }

    fn children(&mut self, value: &Value, key: &str, depth: usize) -> Result<Vec<Clause>, Error> {
        Fields::new(value, &[key])?.required(key, |list| {
            Limit::DEPTH.check(depth + 1)?;
            read::list(list, Limit::NODES, |child| self.node(child, depth + 2))
        })
    }

    fn condition(&mut self, value: &Value, depth: usize) -> Result<Condition, Error> {
        // The connectives are absent here, and are listed for whoever misspelt one.
        let fields = Fields::new(value, &["field", "op", "value", "and", "or", "not"])?;
        let condition = Condition::parse(&fields)?;
        if let Some(list) = value.get("value").and_then(Value::as_array) {
            self.listed += list.len();
            let within = Limit::DEPTH.check(depth + 1).and(Limit::LISTED.check(self.listed));
            within.map_err(|error| error.at("value"))?;
        }
        Ok(condition)
    }
}
