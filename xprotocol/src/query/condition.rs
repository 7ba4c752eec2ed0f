//! The thirteen operators.

use std::cmp::Ordering;

use serde::Serialize;
use serde_json::Value;

use super::compare::Ordered;
use super::path::Path;
use super::read::{self, Fields, Limit};
use crate::Error;

const CALLER: &str = "$self";

/// A test of one field.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Condition {
    field: Path,
    #[serde(flatten)]
    test: Test,
}

impl Condition {
    /// The field, as names joined by dots.
    pub fn field(&self) -> &str {
        self.field.as_str()
    }

    /// What is asked of it.
    pub fn test(&self) -> &Test {
        &self.test
    }

    pub(super) fn parse(fields: &Fields<'_>) -> Result<Self, Error> {
        let field = fields.required("field", Path::parse)?;
        let read_test = fields.required("op", |op| read::choice(op, &OPERATORS))?;
        Ok(Self { field, test: fields.required("value", read_test)? })
    }

    /// Strict, so that `a!=b` or `a=b&c=d` is refused and not taken for a test of equality.
    pub(super) fn parse_shorthand(text: &str) -> Result<Self, Error> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
        match text.split_once('=') {
            Some((field, value)) if field.chars().all(is_plain) && !value.contains('=') => {
                Ok(Self { field: Path::parse(&field.into())?, test: Test::Eq(value.into()) })
            }
            _ => {
                Err(Error::invalid("a filter is an object, or one `field=text` as in status=open"))
            }
        }
    }

    pub(super) fn matches(&self, record: &Value) -> bool {
        let found = self.field.find(record);
        let value = found.unwrap_or(&Value::Null);
        let is = |wanted: fn(Ordering) -> bool, operand: &Value| {
            Ordered(value).cmp_alike(Ordered(operand)).is_some_and(wanted)
        };
        match &self.test {
            Test::Eq(operand) => is(Ordering::is_eq, operand),
            Test::Neq(operand) => !is(Ordering::is_eq, operand),
            Test::Gt(bound) => is(Ordering::is_gt, bound),
            Test::Gte(bound) => is(Ordering::is_ge, bound),
            Test::Lt(bound) => is(Ordering::is_lt, bound),
            Test::Lte(bound) => is(Ordering::is_le, bound),
            Test::In(set) => set.iter().any(|member| is(Ordering::is_eq, member)),
            Test::Nin(set) => !set.iter().any(|member| is(Ordering::is_eq, member)),
            Test::Between([low, high]) => is(Ordering::is_ge, low) && is(Ordering::is_le, high),
            Test::Contains(part) => value.as_str().is_some_and(|text| text.contains(part)),
            Test::StartsWith(start) => value.as_str().is_some_and(|text| text.starts_with(start)),
            Test::IsNull(wanted) => value.is_null() == *wanted,
            Test::Exists(wanted) => found.is_some() == *wanted,
        }
    }

    pub(super) fn bind(&mut self, caller: &str) {
        let bind = |operand: &mut Value| {
            if operand == CALLER {
                *operand = caller.into();
            }
        };
        match &mut self.test {
            Test::Eq(operand) | Test::Neq(operand) => bind(operand),
            Test::Gt(bound) | Test::Gte(bound) | Test::Lt(bound) | Test::Lte(bound) => bind(bound),
            Test::In(set) | Test::Nin(set) => set.iter_mut().for_each(bind),
            Test::Between(bounds) => bounds.iter_mut().for_each(bind),
            Test::Contains(text) | Test::StartsWith(text) if text == CALLER => {
                *text = caller.into()
            }
            Test::Contains(_) | Test::StartsWith(_) | Test::IsNull(_) | Test::Exists(_) => {}
        }
    }
}

/// An operator and its operand. XProtocol fixes these, and there will be no others.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "op", content = "value", rename_all = "snake_case")]
#[allow(missing_docs, reason = "they are named as in JSON")]
pub enum Test {
    Eq(Value),
    Neq(Value),
    Gt(Value),
    Gte(Value),
    Lt(Value),
    Lte(Value),
    In(Vec<Value>),
    Nin(Vec<Value>),
    Between([Value; 2]),
    Contains(String),
    StartsWith(String),
    IsNull(bool),
    Exists(bool),
}

type ReadTest = fn(&Value) -> Result<Test, Error>;

const OPERATORS: [(&str, ReadTest); 13] = [
    ("eq", |value| scalar(value).map(Test::Eq)),
    ("neq", |value| scalar(value).map(Test::Neq)),
    ("gt", |value| bound(value).map(Test::Gt)),
    ("gte", |value| bound(value).map(Test::Gte)),
    ("lt", |value| bound(value).map(Test::Lt)),
    ("lte", |value| bound(value).map(Test::Lte)),
    ("in", |value| read::list(value, Limit::LISTED, scalar).map(Test::In)),
    ("nin", |value| read::list(value, Limit::LISTED, scalar).map(Test::Nin)),
    ("between", |value| range(value).map(Test::Between)),
    ("contains", |value| read::text(value).map(str::to_owned).map(Test::Contains)),
    ("starts_with", |value| read::text(value).map(str::to_owned).map(Test::StartsWith)),
    ("is_null", |value| read::flag(value).map(Test::IsNull)),
    ("exists", |value| read::flag(value).map(Test::Exists)),
];

fn range(value: &Value) -> Result<[Value; 2], Error> {
    let [low, high] = <[Value; 2]>::try_from(read::list(value, Limit::LISTED, bound)?)
        .map_err(|_| Error::out_of_range("expected two values, as [low, high]"))?;
    match low.is_string() == high.is_string() {
        true => Ok([low, high]),
        false => Err(Error::invalid("expected two numbers or two strings").at("[1]")),
    }
}

fn scalar(value: &Value) -> Result<Value, Error> {
    match value.is_array() || value.is_object() {
        true => Err(Error::invalid("expected a string, a number, a boolean or null")),
        false => Ok(value.clone()),
    }
}

fn bound(value: &Value) -> Result<Value, Error> {
    match value.is_number() || value.is_string() {
        true => Ok(value.clone()),
        false => Err(Error::invalid("expected a number or a string")),
    }
}
