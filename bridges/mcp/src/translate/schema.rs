//! Vetting what a server says before it is published, since it ends up before other people's models.
//!
//! Each refusal is worded to follow "its description" or the like.

use std::collections::BTreeSet;

use kith_node::Schema;
use kith_xprotocol::json::children;
use serde_json::{Map, Value, json};

const MAX_TEXT_BYTES: usize = 16 * 1024;
const MAX_SCHEMA_BYTES: usize = 64 * 1024;
/// It has to fit in a response, a few levels down, within the usual `limits.json_depth`.
const MAX_DEPTH: usize = 48;

/// Keywords whose value is a schema or a list of them, and those whose value names several.
const NESTING: [&str; 14] = [
    "items",
    "prefixItems",
    "additionalItems",
    "unevaluatedItems",
    "contains",
    "additionalProperties",
    "unevaluatedProperties",
    "propertyNames",
    "allOf",
    "anyOf",
    "oneOf",
    "not",
    "then",
    "else",
];
const NAMING: [&str; 5] =
    ["properties", "patternProperties", "dependentSchemas", "$defs", "definitions"];

const COMMON: &str = "$defs $ref $schema additionalProperties allOf anyOf const default definitions \
    deprecated description enum examples exclusiveMaximum exclusiveMinimum format items maxItems \
    maxLength maximum minItems minLength minimum multipleOf oneOf pattern prefixItems properties \
    propertyNames readOnly required title type uniqueItems";

/// A tool's schema as a contract's.
pub(super) fn of_tool(written: Map<String, Value>) -> Result<Schema, String> {
    let mut value = Value::Object(written);
    check(&value)?;
    if value.get("type").is_some_and(|it| it != "object") {
        return Err("is not of type object".to_owned());
    }
    walk(&mut value, &mut |schema| {
        if schema.get("type").is_some_and(|it| it == "array") {
            schema.entry("minItems").or_insert(0.into());
        }
        // One with look-around could take exponential time, so it is left to the server.
        let is_unusable = |it: &Value| Schema::from(json!({"pattern": it})).check().is_err();
        if schema.get("pattern").is_some_and(is_unusable) {
            disarm_pattern(schema);
        }
    });
    let schema = Schema::from(value);
    schema.check().map_err(|error| format!("cannot be used: {}", error.cause()))?;
    match schema.is_recursive() {
        true => Err("is recursive".to_owned()),
        false => Ok(schema),
    }
}

/// An output schema that any client can compile, or `None`. One that it cannot costs it every tool.
pub(super) fn for_clients(written: Map<String, Value>) -> Option<Map<String, Value>> {
    of_tool(written.clone()).ok()?;
    let mut value = Value::Object(written);
    let mut used = BTreeSet::new();
    walk(&mut value, &mut |schema| {
        used.extend(schema.keys().cloned());
        // Each client has its own dialect.
        disarm_pattern(schema);
    });
    let is_common =
        |word: &String| word.starts_with("x-") || COMMON.split(' ').any(|it| it == word);
    // Without their patterns, two of the choices might both fit.
    let is_fit =
        used.iter().all(is_common) && !(used.contains("pattern") && used.contains("oneOf"));
    is_fit.then(|| serde_json::from_value(value).ok()).flatten()
}

/// Keeps a `pattern` for readers, where no validator applies it.
fn disarm_pattern(schema: &mut Map<String, Value>) {
    let pattern = schema.remove("pattern");
    schema.extend(pattern.map(|it| ("x-pattern".to_owned(), it)));
}

/// Refuses a schema that is too large, refers outside itself, or hides text.
pub(crate) fn check(schema: &Value) -> Result<(), String> {
    match schema.to_string().len() {
        ..=MAX_SCHEMA_BYTES => check_part(schema, 0),
        _ => Err(format!("is over {MAX_SCHEMA_BYTES} bytes")),
    }
}

fn check_part(value: &Value, depth: usize) -> Result<(), String> {
    if depth > MAX_DEPTH {
        return Err(format!("is over {MAX_DEPTH} levels deep"));
    }
    if value["$ref"].as_str().is_some_and(|target| !target.starts_with('#')) {
        return Err("refers to something outside itself".to_owned());
    }
    let names = value.as_object().into_iter().flat_map(Map::keys).map(String::as_str);
    names.chain(value.as_str()).try_for_each(check_text)?;
    children(value).try_for_each(|part| check_part(part, depth + 1))
}

/// Refuses text that is too long, or that a model would read and a person would not see.
pub(crate) fn check_text(text: &str) -> Result<(), String> {
    let is_hidden = |c: &char| {
        matches!(c, '\u{1b}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
            || matches!(c, '\u{e0000}'..='\u{e007f}' | '\u{e0100}'..='\u{e01ef}')
    };
    match text.chars().find(is_hidden) {
        Some(c) => Err(format!("has the hidden character U+{:04X}", u32::from(c))),
        None if text.len() > MAX_TEXT_BYTES => {
            Err(format!("has a text of over {MAX_TEXT_BYTES} bytes"))
        }
        None => Ok(()),
    }
}

/// Visits a schema and each one inside it, but no value that only looks like one, such as a default.
pub(crate) fn walk(value: &mut Value, visit: &mut impl FnMut(&mut Map<String, Value>)) {
    match value {
        Value::Array(list) => list.iter_mut().for_each(|item| walk(item, visit)),
        Value::Object(schema) => {
            visit(schema);
            for (keyword, inner) in schema {
                match inner.as_object_mut().filter(|_| NAMING.contains(&&**keyword)) {
                    Some(named) => named.values_mut().for_each(|item| walk(item, visit)),
                    None if NESTING.contains(&&**keyword) => walk(inner, visit),
                    None => {}
                }
            }
        }
        _ => {}
    }
}
