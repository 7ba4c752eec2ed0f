//! The query languages that a service declares.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Query;
use super::read::{self, Fields, Limit};
use crate::Error;

pub(super) const STRUCTURED: &str = "structured";
const ADVANCED: &str = "advanced";

/// A service's `query_modes`: the name of each language, and what the service says about it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct QueryModes(BTreeMap<String, Map<String, Value>>);

impl QueryModes {
    /// Reads a query that is structured, which is always allowed, or in a declared language.
    pub fn check(&self, payload: &Value) -> Result<Mode, Error> {
        let is_advanced = match payload.get("mode") {
            None | Some(Value::Null) => false,
            Some(mode) => read::choice(mode, &[(STRUCTURED, false), (ADVANCED, true)])
                .map_err(|error| error.at("mode"))?,
        };
        if !is_advanced {
            return Query::parse(payload).map(Mode::Structured);
        }
        let payload = Fields::new(payload, &["mode", "query_language", "raw_query"])?;
        let language = payload.required("query_language", |name| self.language(name))?;
        let raw_query = payload.required("raw_query", |value| {
            let text = read::text(value)?;
            Limit::RAW_QUERY_BYTES.check(text.len()).map(|()| text.to_owned())
        })?;
        Ok(Mode::Advanced { language, raw_query })
    }

    /// Whether nothing is declared.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn language(&self, name: &Value) -> Result<String, Error> {
        let name = read::text(name)?;
        let declared: Vec<_> =
            self.0.keys().map(String::as_str).filter(|mode| *mode != STRUCTURED).collect();
        match declared.contains(&name) {
            true => Ok(name.to_owned()),
            false => Err(read::not_among("query language", &declared)),
        }
    }
}

/// A query that a service has said it can take.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Mode {
    /// XProtocol's own form.
    Structured(Query),
    /// Text for the service to interpret. No [`Filter`](super::Filter) can narrow it.
    #[non_exhaustive]
    Advanced {
        /// One of the declared languages.
        language: String,
        /// The query, unchecked but for its length.
        raw_query: String,
    },
}
