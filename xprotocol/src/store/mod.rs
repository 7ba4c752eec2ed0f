//! The requests of the event store and the graph store, and the rules for annotations.
//!
//! `docs/protocol/store.md` gives their fields. Unknown ones are refused, since a misspelt filter
//! would otherwise match everything.

#![allow(missing_docs, reason = "the fields are named as in JSON")]

mod contracts;
mod events;
mod graph;
mod rules;

pub use events::{Direction, EventRef, Page, Party, Query, Sort, Subscribe};
pub use graph::Annotations;
// The rest is for `kith-store`, which must handle every case. Other programs send these as JSON.
#[doc(hidden)]
pub use {
    contracts::contracts,
    events::*,
    graph::*,
    rules::{FieldRule, Level, Role, ValueType},
};

use crate::{Error, Kind, Payload};

/// A request to a store.
#[derive(Debug, Clone)]
#[doc(hidden)]
#[non_exhaustive]
pub enum Request {
    Read(Read),
    Write(Write),
    Subscribe(Subscribe),
}

/// A request that changes nothing.
#[derive(Debug, Clone)]
#[doc(hidden)]
pub enum Read {
    Query(Query),
    Get(Get),
    Stats(Stats),
    History(History),
    Traverse(Traverse),
    ListGroups(ListGroups),
}

/// A request that changes something, and is itself kept as the record of that.
#[derive(Debug, Clone)]
#[doc(hidden)]
pub enum Write {
    Retention(Retention),
    KindRetention(KindRetention),
    Annotate(Annotate),
    AnnotateBulk(AnnotateBulk),
    DefineSchema(DefineSchema),
    DefineGroup(DefineGroup),
    AddMember(Membership),
    RemoveMember(Membership),
}

impl Request {
    /// Whether a kind is in the store's namespaces.
    pub fn covers(kind: &Kind) -> bool {
        ["xp.store.", "xp.graph."].iter().any(|start| kind.as_str().starts_with(start))
    }

    /// Reads a request.
    pub fn parse(kind: &Kind, payload: &Payload) -> Result<Self, Error> {
        use {Read::*, Write::*};

        // For its verdict on repeated keys.
        payload.to_value()?;
        Ok(match kind.as_str() {
            "xp.store.query" => Self::Read(Query(payload.decode()?)),
            "xp.store.get" => Self::Read(Get(payload.decode()?)),
            "xp.store.stats" => Self::Read(Stats(payload.decode()?)),
            "xp.store.subscribe" => Self::Subscribe(payload.decode()?),
            "xp.store.retention" => Self::Write(Retention(payload.decode()?)),
            "xp.store.retention.set" => Self::Write(KindRetention(payload.decode()?)),
            "xp.graph.annotate" => Self::Write(Annotate(payload.decode()?)),
            "xp.graph.annotate.bulk" => Self::Write(AnnotateBulk(payload.decode()?)),
            "xp.graph.annotation.history" => Self::Read(History(payload.decode()?)),
            "xp.graph.annotation-schema.define" => Self::Write(DefineSchema(payload.decode()?)),
            "xp.graph.traverse" => Self::Read(Traverse(payload.decode()?)),
            "xp.graph.group.define" => Self::Write(DefineGroup(payload.decode()?)),
            "xp.graph.group.list" => Self::Read(ListGroups(payload.decode()?)),
            "xp.graph.group.membership.add" => Self::Write(AddMember(payload.decode()?)),
            "xp.graph.group.membership.remove" => Self::Write(RemoveMember(payload.decode()?)),
            _ => {
                let words = format!("a store does not answer {kind}");
                return Err(Error::new(crate::ErrorCode::EntityNotFound, words).at("kind"));
            }
        })
    }
}

/// Defines the payloads of requests.
macro_rules! requests {
    ($($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)? })*) => {$(
        $(#[$meta])*
        #[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type),*
        }
    )*};
}
use requests;

/// Defines the payloads of responses.
macro_rules! responses {
    ($($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)? })*) => {$(
        $(#[$meta])*
        #[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type),*
        }
    )*};
}
use responses;
