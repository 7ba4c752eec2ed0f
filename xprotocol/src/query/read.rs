//! Reading a peer's JSON within limits, with the path to whatever is wrong.

use serde_json::{Map, Value};

use crate::{Error, ErrorCode};

/// An object that has only known keys.
pub(super) struct Fields<'a>(&'a Map<String, Value>);

impl<'a> Fields<'a> {
    /// Refuses an unknown key, since a misspelt `filter` would otherwise match everything.
    pub(super) fn new(value: &'a Value, known: &[&str]) -> Result<Self, Error> {
        let object = value.as_object().ok_or_else(|| Error::invalid("expected an object"))?;
        match object.keys().find(|key| !known.contains(&key.as_str())) {
            Some(key) => Err(not_among("key", known).at(format_args!("{key:.64}"))),
            None => Ok(Self(object)),
        }
    }

    pub(super) fn required<T>(
        &self,
        name: &str,
        read: impl FnOnce(&'a Value) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let missing = || Error::new(ErrorCode::FieldRequired, format!("`{name}` is required"));
        self.0.get(name).ok_or_else(missing).and_then(read).map_err(|error| error.at(name))
    }

    pub(super) fn optional<T>(
        &self,
        name: &str,
        read: impl FnOnce(&'a Value) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        let value = self.0.get(name).filter(|value| !value.is_null());
        value.map(read).transpose().map_err(|error| error.at(name))
    }

    pub(super) fn list<T>(
        &self,
        name: &str,
        limit: Limit,
        read: impl FnMut(&Value) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        Ok(self.optional(name, |value| list(value, limit, read))?.unwrap_or_default())
    }
}

pub(super) fn list<T>(
    value: &Value,
    limit: Limit,
    mut read: impl FnMut(&Value) -> Result<T, Error>,
) -> Result<Vec<T>, Error> {
    let items = value.as_array().ok_or_else(|| Error::invalid("expected an array"))?;
    limit.check(items.len())?;
    let read = |(index, item)| read(item).map_err(|error| error.at(format_args!("[{index}]")));
    items.iter().enumerate().map(read).collect()
}

pub(super) fn text(value: &Value) -> Result<&str, Error> {
    value.as_str().ok_or_else(|| Error::invalid("expected a string"))
}

pub(super) fn flag(value: &Value) -> Result<bool, Error> {
    value.as_bool().ok_or_else(|| Error::invalid("expected true or false"))
}

pub(super) fn choice<T: Copy>(value: &Value, choices: &[(&str, T)]) -> Result<T, Error> {
    let text = text(value)?;
    match choices.iter().find(|(name, _)| *name == text) {
        Some((_, chosen)) => Ok(*chosen),
        None => Err(not_among("value", &names(choices))),
    }
}

pub(super) fn names<'a, T>(choices: &[(&'a str, T)]) -> Vec<&'a str> {
    choices.iter().map(|(name, _)| *name).collect()
}

pub(super) fn not_among(what: &str, allowed: &[&str]) -> Error {
    let message = match allowed {
        [] => format!("unknown {what}; none is offered"),
        _ => format!("unknown {what}; expected one of: {}", allowed.join(", ")),
    };
    Error::new(ErrorCode::FieldInvalidEnum, message).with("allowed", allowed)
}

/// A ceiling on something that a peer can grow.
#[derive(Clone, Copy)]
pub(super) struct Limit {
    pub(super) max: usize,
    unit: &'static str,
}

// XProtocol sets no limits. These are guesses that keep the work for each record small.
impl Limit {
    pub(super) const DEPTH: Self = Self { max: 64, unit: "levels of JSON in a filter" };
    pub(super) const NODES: Self = Self { max: 256, unit: "nodes in a filter" };
    pub(super) const LISTED: Self = Self { max: 1000, unit: "values in the lists of a filter" };
    pub(super) const PATH_BYTES: Self = Self { max: 255, unit: "bytes in a field" };
    pub(super) const PATH_NAMES: Self = Self { max: 16, unit: "names in a field" };
    pub(super) const SORT_KEYS: Self = Self { max: 8, unit: "sort keys" };
    pub(super) const FIELDS: Self = Self { max: 128, unit: "fields" };
    pub(super) const GROUP_FIELDS: Self = Self { max: 8, unit: "fields to group by" };
    pub(super) const AGGREGATES: Self = Self { max: 32, unit: "aggregates" };
    pub(super) const PAGE_SIZE: Self = Self { max: 1000, unit: "rows in a page" };
    pub(super) const CURSOR_BYTES: Self = Self { max: 8192, unit: "bytes in a cursor" };
    pub(super) const RAW_QUERY_BYTES: Self = Self { max: 65_536, unit: "bytes in a raw query" };

    pub(super) fn check(self, count: usize) -> Result<(), Error> {
        let Self { max, unit } = self;
        match count <= max {
            true => Ok(()),
            false => {
                Err(Error::out_of_range(format!("the limit is {max} {unit}")).with("limit", max))
            }
        }
    }
}
