//! `api/openapi.json` may only grow. It and `docs/api-reference.md` are made from the operations.

use std::{env, fs};

use serde_json::{Value, json};

use super::{here, read, reference};
use crate::daemon::{Daemon, list};
use crate::openapi;

/// The ways in that a `security` allows. One that names none lets anybody in.
fn ways_in(security: &Value) -> Vec<Value> {
    security.as_array().filter(|ways| !ways.is_empty()).cloned().unwrap_or(vec![json!({})])
}

/// Whether a client that could come in by `old` has all that `new` asks for.
fn asks_no_more(old: &Value, new: &Value) -> bool {
    new.as_object().unwrap().iter().all(|(scheme, scopes)| {
        old.get(scheme).is_some_and(|had| list(scopes).iter().all(|it| list(had).contains(it)))
    })
}

/// Whether a member that an object did not have asks something new of clients.
fn is_demanding(name: &str, value: &Value) -> bool {
    match name {
        "security" => !ways_in(value).contains(&json!({})),
        "parameters" => value.as_array().into_iter().flatten().any(|it| it["required"] == true),
        "requestBody" => value["required"] == true,
        _ => false,
    }
}

/// Lists where a client that was written against `old` could break on `new`.
fn breaks(old: &Value, new: &Value, at: &str, found: &mut Vec<String>) {
    let is_request = at.contains("/requestBody") || at.contains("/parameters");
    let is_keyword = at.rsplit('/').nth(1) != Some("properties");
    match (old, new, at.rsplit('/').next().filter(|_| is_keyword)) {
        (_, _, Some("description" | "summary" | "tags" | "info")) => {}
        (_, _, Some("security")) => {
            let is_shut = |old: &Value| !ways_in(new).iter().any(|new| asks_no_more(old, new));
            let shut = ways_in(old).into_iter().filter(is_shut);
            found.extend(shut.map(|it| format!("{at} asks for more than {it}")));
        }
        (Value::Array(old), Value::Array(new), Some("required")) if is_request => {
            found.extend(
                new.iter().filter(|it| !old.contains(it)).map(|it| format!("{at} gains {it}")),
            );
        }
        (Value::Array(_), Value::Null, Some("required")) if is_request => {}
        (Value::Array(old), Value::Array(new), word) => {
            let fits = |old: &Value, new: &Value| {
                let mut found = Vec::new();
                breaks(old, new, &format!("{at}/item"), &mut found);
                found.is_empty()
            };
            found.extend(
                old.iter()
                    .filter(|old| !new.iter().any(|new| fits(old, new)))
                    .map(|it| format!("{at} loses {it}")),
            );
            let is_added = |new: &&Value| !old.iter().any(|old| fits(old, new));
            let harms =
                |it: &&Value| it["required"] == true || (word == Some("type") && !is_request);
            found.extend(
                new.iter().filter(is_added).filter(harms).map(|it| format!("{at} gains {it}")),
            );
        }
        (Value::Object(old), Value::Object(new), word) => {
            old.iter().for_each(|(name, old)| {
                breaks(old, new.get(name).unwrap_or_default(), &format!("{at}/{name}"), found)
            });
            let narrows = |name: &str| {
                ["required", "additionalProperties", "enum", "pattern"].contains(&name)
                    || name.starts_with("min")
                    || name.starts_with("max")
            };
            let harmful = new
                .iter()
                .filter(|(name, _)| word != Some("properties") && !old.contains_key(*name))
                .filter(|(name, value)| is_request && narrows(name) || is_demanding(name, value));
            found.extend(harmful.map(|(name, _)| format!("{at} gains {name}")));
        }
        _ => found.extend((old != new).then(|| format!("{at} changes"))),
    }
}

#[test]
fn the_api_only_grows() {
    let path = here("../api/openapi.json");
    let daemon = Daemon::new(&[]);
    let mut found = Vec::new();
    let old = read(&path);
    let new = openapi::document(&daemon);
    breaks(&old, new, "", &mut found);
    assert_eq!(found, [""; 0]);
    let page = here("../docs/api-reference.md");
    if env::var_os("KITH_NEW_OPENAPI").is_some() {
        fs::write(page, reference::render(new)).unwrap();
        return fs::write(path, format!("{new:#}\n")).unwrap();
    }
    assert!(
        old == *new && fs::read_to_string(page).unwrap() == reference::render(new),
        "the API has changed; run this test with KITH_NEW_OPENAPI=1, and commit what it writes"
    );
}

/// The document with `value` at `place`, which need not be in it yet.
fn with(document: &Value, place: &str, value: Value) -> Value {
    let mut changed = document.clone();
    let (parent, name) = place.rsplit_once('/').unwrap();
    match changed.pointer_mut(place) {
        Some(old) => *old = value,
        None => changed.pointer_mut(parent).unwrap()[name] = value,
    }
    changed
}

fn is_broken(old: &Value, new: &Value) -> bool {
    let mut found = Vec::new();
    breaks(old, new, "", &mut found);
    !found.is_empty()
}

fn parameter(is_required: bool) -> Value {
    json!([{"name": "a", "in": "query", "required": is_required, "schema": {"type": "string"}}])
}

fn request_body(is_required: bool) -> Value {
    json!({"required": is_required, "content": {"application/json": {"schema": {}}}})
}

#[test]
fn a_change_that_would_break_a_client_is_noticed() {
    let old = read(&here("../api/openapi.json"));
    let body = "/paths/~1contacts/post/requestBody/content/application~1json/schema";
    let required = format!("{body}/required");
    let more = Value::from([list(old.pointer(&required).unwrap()), vec![json!("label")]].concat());
    for (place, value) in [
        ("/paths/~1health", json!({})),
        ("/paths/~1health/get/security", json!([{"token": ["read"]}])),
        ("/security", json!([{"token": []}])),
        ("/paths/~1contacts/get/security/0/token/0", json!("admin")),
        ("/paths/~1contacts/get/security/0/token", json!(["read", "admin"])),
        ("/paths/~1contacts/get/security/0/another_scheme", json!([])),
        ("/paths/~1peers/get/parameters", parameter(true)),
        ("/paths/~1peers/parameters", parameter(true)),
        ("/paths/~1shutdown/post/requestBody", request_body(true)),
        ("/paths/~1announce/post/requestBody/required", json!(true)),
        ("/components/schemas/Contact/required", json!([])),
        ("/components/schemas/Contact/properties/label/type", json!(["string", "null", "number"])),
        (&format!("{body}/properties/label/type"), json!("integer")),
        (&required, more),
    ] {
        assert!(is_broken(&old, &with(&old, place, value)), "{place}");
    }
}

#[test]
fn a_change_that_breaks_no_client_is_let_through() {
    let old = read(&here("../api/openapi.json"));
    for (place, value) in [
        ("/paths/~1contacts/get/security", json!([])),
        ("/paths/~1contacts/get/security", json!([{"token": ["read"]}, {"token": ["trust"]}])),
        ("/paths/~1peers/get/parameters", parameter(false)),
        ("/paths/~1shutdown/post/requestBody", request_body(false)),
        ("/paths/~1peers/post", old["paths"]["/contacts"]["post"].clone()),
        ("/components/schemas/Contact/properties/security", json!({"type": "string"})),
    ] {
        assert!(!is_broken(&old, &with(&old, place, value)), "{place}");
    }
}
