//! `xp.graph.*`

use std::collections::{BTreeMap, HashSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{EventRef, FieldRule, requests, responses};
use crate::{Address, Error, EventId, Kind};

const MAX_FIELD_LEN: usize = 128;

requests! {
    Annotate {
        target_event_id: EventRef,
        #[serde(default)]
        operation: Operation,
        annotations: Annotations,
        /// Makes it fail if the event's annotations have changed since this revision.
        if_revision: Option<u64>,
        /// Ignored: the store orders changes by their arrival.
        annotated_at_ms: Option<u64>,
    }
    AnnotateBulk { operations: Vec<Annotate> }
    History {
        target_event_id: EventRef,
        field: Option<String>,
        page_size: Option<usize>,
        cursor: Option<String>,
    }
    DefineSchema { kind: Kind, fields: BTreeMap<String, FieldRule> }
    Traverse {
        start_event_id: EventRef,
        /// All types, if it is empty.
        #[serde(default)]
        link_types: Vec<String>,
        #[serde(default)]
        direction: Heading,
        max_depth: Option<u32>,
        max_nodes: Option<usize>,
    }
    DefineGroup { name: String, description: Option<String> }
    ListGroups { cursor: Option<String> }
    Membership { group_id: EventRef, entity_type: EntityType, entity_id: String }
}

responses! {
    Annotated {
        target_event_id: EventId,
        /// How many changes the event's annotations have had, of those that the caller can see.
        revision: u64,
        annotated_at_ms: u64,
    }
    AnnotatedBulk { results: Vec<Annotated> }
    HistoryResult { changes: Vec<Change>, next_cursor: Option<String> }
    Change {
        field: String,
        operation: Operation,
        /// The field afterwards, or null if it is gone.
        value: Value,
        /// `None` for what the store itself did.
        author: Option<Address>,
        /// The signed event that asked for it.
        event_id: EventId,
        annotated_at_ms: u64,
    }
    SchemaDefined { kind: Kind, fields: usize }
    Traversal { nodes: Vec<Vertex>, edges: Vec<Edge>, truncated: bool }
    Vertex {
        id: EventId,
        depth: u32,
        kind: Kind,
        sender: Address,
        recipient: Option<Address>,
        timestamp: u64,
    }
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    Edge { from: EventId, to: EventId, #[serde(rename = "type")] link_type: String }
    Groups { groups: Vec<Group>, next_cursor: Option<String> }
    Group {
        group_id: EventId,
        name: String,
        description: Option<String>,
        owner: Address,
        keys: Vec<String>,
        records: Vec<String>,
    }
}

impl Annotate {
    pub fn new(target_event_id: EventRef, operation: Operation, annotations: Annotations) -> Self {
        Self { target_event_id, operation, annotations, if_revision: None, annotated_at_ms: None }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Heading {
    #[default]
    Outgoing,
    Incoming,
    Both,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EntityType {
    Event,
    Key,
    Record,
}

/// How a change meets what a field holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    /// A list gains the items that it lacks. Any other value is replaced.
    #[default]
    Merge,
    Replace,
    /// A list loses the items that are given. Anything else, or null, removes the field.
    Remove,
}

impl Operation {
    /// The field afterwards, which is null if it is gone.
    pub fn apply(self, old: &Value, given: Value) -> Value {
        match (self, old, given) {
            (Self::Merge, Value::Array(old), Value::Array(given)) => {
                let mut seen: HashSet<_> = old.iter().map(Value::to_string).collect();
                old.iter()
                    .cloned()
                    .chain(given.into_iter().filter(|it| seen.insert(it.to_string())))
                    .collect()
            }
            (Self::Remove, Value::Array(old), Value::Array(given)) => {
                let given: HashSet<_> = given.iter().map(Value::to_string).collect();
                let left: Vec<_> =
                    old.iter().filter(|it| !given.contains(&it.to_string())).cloned().collect();
                if left.is_empty() { Value::Null } else { left.into() }
            }
            (Self::Remove, ..) => Value::Null,
            (_, _, given) => given,
        }
    }
}

/// An event's annotations, by namespace. Each holds fields, except `groups`, which is one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Annotations(BTreeMap<String, Value>);

impl Annotations {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Sets a field such as `trace.span_id`.
    pub fn insert(&mut self, field: &str, value: Value) {
        match field.split_once('.') {
            Some((namespace, name)) => {
                self.0.entry(namespace.to_owned()).or_default()[name] = value
            }
            None => _ = self.0.insert(field.to_owned(), value),
        }
    }

    /// Each field, under its whole name.
    pub fn into_fields(self) -> Result<Vec<(String, Value)>, Error> {
        let mut fields = Vec::new();
        for (namespace, value) in self.0 {
            match value {
                value if namespace == "groups" => fields.push((namespace, value)),
                Value::Object(members) => {
                    for (name, value) in members {
                        let field = format!("{namespace}.{name}");
                        check_field(&field).map_err(|error| error.at(&namespace))?;
                        fields.push((field, value));
                    }
                }
                _ => return Err(Error::invalid("a namespace is an object").at(namespace)),
            }
        }
        Ok(fields)
    }
}

/// Refuses what is not a namespace and a name.
pub(super) fn check_field(field: &str) -> Result<(), Error> {
    let is_name = |name: &str| {
        !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-:".contains(c))
    };
    match field.split_once('.') {
        Some((space, name))
            if is_name(space)
                && is_name(name)
                && space != "groups"
                && field.len() <= MAX_FIELD_LEN =>
        {
            Ok(())
        }
        _ => Err(Error::invalid(format!(
            "a field is a namespace and a name, in up to {MAX_FIELD_LEN} letters, digits, `_`, `-` and `:`"
        ))),
    }
}
