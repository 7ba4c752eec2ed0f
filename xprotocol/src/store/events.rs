//! `xp.store.*`

use std::collections::BTreeMap;
use std::str::FromStr;

use kith_identity::AgentId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Annotations, requests, responses};
use crate::query::Filter;
use crate::{Address, Error, EventId, Kind};

requests! {
    #[derive(Default, JsonSchema)]
    Query {
        filter: Option<Filter>,
        #[serde(default)]
        sort: Vec<Sort>,
        page_size: Option<usize>,
        cursor: Option<String>,
        /// Whether to count every match, and not stop at a thousand.
        #[serde(default)]
        exact_total: bool,
    }
    #[derive(JsonSchema)]
    Sort { field: String, #[serde(default)] direction: Direction }
    Get { id: EventRef }
    #[derive(Default)]
    Stats { filter: Option<Filter>, group_by: Option<GroupBy> }
    #[derive(Default, JsonSchema)]
    Subscribe {
        filter: Option<Filter>,
        #[serde(default)]
        include_historical: bool,
        /// From the last page of an earlier subscription, which this one carries on.
        cursor: Option<String>,
    }
    Retention {
        event_ids: Vec<EventRef>,
        policy: Policy,
        value: Option<u32>,
        recipient: Option<Party>,
    }
    KindRetention { kind: Kind, policy: Policy, value: Option<u32> }
}

responses! {
    QueryResult {
        total_matching: u64,
        total_is_exact: bool,
        returned: usize,
        events: Vec<Box<RawValue>>,
        annotations: BTreeMap<EventId, Annotations>,
        /// Those that are too large for a response on this path.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        omitted: Vec<EventId>,
        next_cursor: Option<String>,
    }
    GetResult { event: Box<RawValue>, stored_at: u64, annotations: Annotations }
    /// What a subscription sends.
    #[derive(Default, JsonSchema)]
    #[schemars(rename = "StorePage")]
    #[non_exhaustive]
    Page {
        events: Vec<Box<RawValue>>,
        #[serde(default)]
        annotations: BTreeMap<EventId, Annotations>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        omitted: Vec<EventId>,
        cursor: String,
        /// Whether all that was stored before the subscription has now been sent.
        live: bool,
    }
    StatsResult { groups: Vec<Tally>, truncated: bool }
    Tally {
        /// The value that was grouped by, under its field's name.
        #[serde(flatten)]
        key: BTreeMap<String, Option<String>>,
        count: u64,
        bytes: u64,
        first: u64,
        last: u64,
    }
    RetentionResult { updated: usize }
}

impl Sort {
    pub fn new(field: &str, direction: Direction) -> Self {
        Self { field: field.to_owned(), direction }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    #[default]
    Asc,
    Desc,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GroupBy {
    Kind,
    Sender,
    Recipient,
    CorrelationId,
    SchemaVersion,
    Day,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Policy {
    /// Undoes `delete_after_days`.
    Keep,
    DeleteAfterDays,
    RevokeRecipientAccess,
}

/// An event's id, which may be written after `sha256-` or `sha256:`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct EventRef(pub EventId);

impl FromStr for EventRef {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bare = ["sha256-", "sha256:"].iter().find_map(|start| text.strip_prefix(start));
        let id = bare.unwrap_or(text).parse();
        id.map(Self).map_err(|_| Error::invalid("an event's id is 64 hex digits"))
    }
}

/// A key, written as its address or as its [id](Address::id).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Party(pub AgentId);

impl FromStr for Party {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let id = Address::typed(text).map(|address| address.id()).or_else(|_| text.parse());
        id.map(Self).map_err(|_| Error::invalid("a key is an address, or an agent's id"))
    }
}

macro_rules! from_text {
    ($($name:ident),*) => {$(
        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse().map_err(|error: Error| error.message().to_owned())
            }
        }
    )*};
}
from_text!(EventRef, Party);
