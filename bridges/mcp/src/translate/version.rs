//! A contract's version, as its tool changes.

use std::collections::BTreeSet;

use kith_node::{Contract, Version};
use serde_json::{Map, Value};

use super::schema;

/// The version for `new`, given what was last offered under its kind.
pub(crate) fn after(old: &Contract, new: &Contract) -> Version {
    let Version { major, minor, patch, .. } = old.version;
    let before = Shape::of(old);
    let now = Shape::of(new);
    let is_kept = |(name, field)| now.fields.get(name) == Some(field);
    if (&before.required, &before.rest) != (&now.required, &now.rest)
        || !before.fields.iter().all(is_kept)
    {
        Version::new(major + 1, 0, 0)
    } else if before.fields.len() < now.fields.len() {
        Version::new(major, minor + 1, 0)
    } else if (&old.description, &old.payload) != (&new.description, &new.payload) {
        Version::new(major, minor, patch + 1)
    } else {
        old.version.clone()
    }
}

/// A payload's schema, without what is only there to be read.
struct Shape {
    fields: Map<String, Value>,
    required: BTreeSet<String>,
    rest: Map<String, Value>,
}

impl Shape {
    fn of(contract: &Contract) -> Self {
        let mut value = contract.payload.as_value().clone();
        schema::walk(&mut value, &mut |schema| {
            schema.retain(|keyword, _| {
                !["description", "title", "examples", "$comment"].contains(&&**keyword)
            });
        });
        let mut rest = if let Value::Object(rest) = value { rest } else { Map::new() };
        let fields = rest.remove("properties");
        let required = rest.remove("required");
        Self {
            fields: fields.and_then(|it| serde_json::from_value(it).ok()).unwrap_or_default(),
            required: required.and_then(|it| serde_json::from_value(it).ok()).unwrap_or_default(),
            rest,
        }
    }
}
