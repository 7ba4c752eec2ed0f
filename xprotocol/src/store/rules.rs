//! Who may write each field of an event's annotations, and what.

use std::collections::BTreeMap;

use kith_identity::AgentId;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::graph::check_field;
use super::{EventRef, Operation, Party};
use crate::{Error, ErrorCode};

const MAX_KEYS: usize = 100;

/// The rule for one field, or for a namespace as `name.*`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct FieldRule {
    pub authorization: Level,
    /// For [`Level::AuthorizedKeys`].
    #[serde(default)]
    pub keys: Vec<Party>,
    #[serde(rename = "type")]
    pub value_type: Option<ValueType>,
    /// Whether it can be written only once.
    #[serde(default)]
    pub immutable: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Level {
    SenderOnly,
    RecipientOnly,
    Participants,
    AuthorizedKeys,
    StoreManaged,
    AnyVerified,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ValueType {
    String,
    Number,
    Boolean,
    Array,
    Object,
}

/// What a writer is to an event.
#[derive(Debug, Clone, Copy)]
pub struct Role {
    pub key: AgentId,
    pub is_sender: bool,
    pub is_recipient: bool,
}

impl FieldRule {
    /// The rule for a field, from the first of `schemas` that has one, or else the standard one.
    pub fn of<'a>(
        field: &str,
        schemas: impl IntoIterator<Item = &'a BTreeMap<String, Self>>,
    ) -> Result<Self, Error> {
        let namespace = field.split('.').next().unwrap_or_default();
        let wildcard = format!("{namespace}.*");
        let defined = |schema: &'a BTreeMap<_, Self>| schema.get(field).or(schema.get(&wildcard));
        let defined = || schemas.into_iter().find_map(defined).cloned();
        let standard = || {
            let is_shared = ["thread", "groups", "links", "workflow", "ai"].contains(&namespace);
            is_shared.then(|| Self::new(Level::Participants, None, false))
        };
        Self::fixed(field).or_else(defined).or_else(standard).ok_or_else(|| {
            let words = "it is in no standard namespace; declare it with \
                xp.graph.annotation-schema.define";
            Error::new(ErrorCode::FieldInvalidEnum, words)
        })
    }

    /// The rules that no schema can change.
    fn fixed(field: &str) -> Option<Self> {
        use {Level::*, ValueType::*};

        Some(match field.split_once('.')? {
            ("recipient", _) => Self::new(RecipientOnly, None, false),
            ("trace", _) => Self::new(SenderOnly, None, true),
            ("versioning", "is_current") | ("group", _) => Self::new(StoreManaged, None, false),
            ("versioning", "version") => Self::new(SenderOnly, Some(Number), true),
            ("versioning", "entity_id" | "supersedes") => Self::new(SenderOnly, Some(String), true),
            ("versioning", _) => Self::new(SenderOnly, None, false),
            _ => return None,
        })
    }

    fn new(authorization: Level, value_type: Option<ValueType>, immutable: bool) -> Self {
        Self { authorization, keys: Vec::new(), value_type, immutable }
    }

    /// Whether only the event's recipient may see a field.
    pub fn is_private(field: &str) -> bool {
        field.split('.').next() == Some("recipient")
    }

    /// Refuses a rule that a schema may not give for `field`.
    pub fn check(&self, field: &str) -> Result<(), Error> {
        if field != "groups" {
            check_field(
                &field.strip_suffix(".*").map_or(field.to_owned(), |s| format!("{s}.any")),
            )?;
        }
        if Self::fixed(field).is_some() {
            return Err(Error::invalid("the rules of this namespace are fixed"));
        }
        let is_listed = self.authorization == Level::AuthorizedKeys;
        match self.keys.len() {
            0 if !is_listed => Ok(()),
            1..=MAX_KEYS if is_listed => Ok(()),
            _ => {
                let words = format!("AUTHORIZED_KEYS has 1 to {MAX_KEYS}, and other levels none");
                Err(Error::out_of_range(words).at("keys"))
            }
        }
    }

    pub fn allows(&self, writer: Role) -> bool {
        match self.authorization {
            Level::SenderOnly => writer.is_sender,
            Level::RecipientOnly => writer.is_recipient,
            Level::Participants => writer.is_sender || writer.is_recipient,
            Level::AuthorizedKeys => self.keys.contains(&Party(writer.key)),
            Level::StoreManaged => false,
            Level::AnyVerified => true,
        }
    }

    /// Refuses a change from `old` to `new`, where null is no value.
    pub fn check_change(&self, old: &Value, new: &Value) -> Result<(), Error> {
        if self.immutable && !old.is_null() && old != new {
            return Err(Error::new(ErrorCode::ConstraintViolated, "it is set, and cannot change"));
        }
        let found = match new {
            Value::Null => return Ok(()),
            Value::Bool(_) => ValueType::Boolean,
            Value::Number(_) => ValueType::Number,
            Value::String(_) => ValueType::String,
            Value::Array(_) => ValueType::Array,
            Value::Object(_) => ValueType::Object,
        };
        match self.value_type.filter(|wanted| *wanted != found) {
            Some(wanted) => Err(Error::invalid(format!("its type is {wanted:?}").to_lowercase())),
            None => Ok(()),
        }
    }

    /// Gives the ids in a field that names events one spelling, and makes links and groups lists
    /// without repeats.
    pub fn normalise(field: &str, value: Value) -> Result<Value, Error> {
        let id = |value: Value| {
            let id = value.as_str().unwrap_or_default().parse::<EventRef>()?;
            Ok::<_, Error>(Value::from(id.0.to_string()))
        };
        let is_link = field.starts_with("links.") && field != "links.external_refs";
        match value {
            Value::Null => Ok(value),
            _ if field == "versioning.supersedes" => id(value),
            _ if !is_link && field != "groups" => Ok(value),
            Value::Array(items) => {
                let ids = items.into_iter().map(id).collect::<Result<_, _>>()?;
                Ok(Operation::Merge.apply(&Value::Array(Vec::new()), ids))
            }
            one => Ok([id(one)?].into()),
        }
    }
}
