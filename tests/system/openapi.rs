//! The OpenAPI document. Every reply that any test gets through [`Daemon::call`] is held to it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, OnceLock};

use jsonschema::Validator;
use serde_json::{Value, json};

use crate::daemon::{Daemon, text};

pub(crate) fn document(daemon: &Daemon) -> &'static Value {
    static DOCUMENT: OnceLock<Value> = OnceLock::new();
    DOCUMENT.get_or_init(|| {
        let body = daemon.request("GET /openapi.json", &[], "").into_body().read_to_vec().unwrap();
        serde_json::from_slice(&body).unwrap()
    })
}

/// Each as its method in upper case, its path and itself.
pub(crate) fn operations(
    whole: &'static Value,
) -> impl Iterator<Item = (String, &'static str, &'static Value)> {
    let members = |value: &'static Value| value.as_object().unwrap();
    members(&whole["paths"]).iter().flat_map(move |(path, item)| {
        members(item)
            .iter()
            .map(|(method, operation)| (method.to_uppercase(), path.as_str(), operation))
    })
}

/// `reply` may also be an item of a stream.
pub(crate) fn check(whole: &'static Value, route: &str, status: u16, reply: &Value) {
    static VALIDATORS: Mutex<BTreeMap<String, Arc<Validator>>> = Mutex::new(BTreeMap::new());

    let (method, url) = route.split_once(' ').unwrap();
    let parts = Vec::from_iter(url.split('?').next().unwrap().split('/'));
    let fits = |path: &str| {
        path.split('/').count() == parts.len()
            && path
                .split('/')
                .zip(&parts)
                .all(|(wanted, part)| wanted.starts_with('{') || wanted == *part)
    };
    let fitting = operations(whole).filter(|(listed, path, _)| listed == method && fits(path));
    let Some((_, _, operation)) = fitting.min_by_key(|(_, path, _)| path.matches('{').count())
    else {
        return assert!(status >= 400, "{route} is not in the document");
    };
    let names = [status.to_string(), format!("{}XX", status / 100), "default".to_owned()];
    let response = names.iter().find_map(|name| operation["responses"].get(name));
    let response = response.unwrap_or_else(|| panic!("the document has no {status} for {route}"));
    let places = [
        "/content/application~1json/schema",
        "/content/text~1event-stream/schema/properties/data/contentSchema",
    ];
    let Some(schema) = places.iter().find_map(|place| response.pointer(place)) else { return };
    let compile = || {
        let alone = json!({"allOf": [schema], "components": whole["components"]});
        Arc::new(jsonschema::draft202012::new(&alone).unwrap())
    };
    let validator =
        VALIDATORS.lock().unwrap().entry(schema.to_string()).or_insert_with(compile).clone();
    if let Err(fault) = validator.validate(reply) {
        panic!(
            "the reply to {route} does not fit the document at {}: {:.500}",
            fault.instance_path(),
            fault.to_string()
        );
    }
}

#[test]
fn the_document_is_whole() {
    let daemon = Daemon::new(&[]);
    let mut ids = BTreeSet::new();
    let whole = document(&daemon);
    for (method, path, operation) in operations(whole) {
        assert!(ids.insert(text(&operation["operationId"])), "{method} {path} shares its id");
        let in_path = operation["parameters"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|it| it["in"] == "path");
        assert_eq!(in_path.count(), path.matches('{').count(), "{method} {path}");
    }
    for target in whole.to_string().split(r##""$ref":"#"##).skip(1) {
        assert!(whole.pointer(target.split('"').next().unwrap()).is_some(), "{target:.80}");
    }
    // Two types of one name are told apart by a number, which would change with the order of routes.
    let names = whole["components"]["schemas"].as_object().unwrap().keys();
    assert_eq!(
        Vec::from_iter(names.filter(|it| it.ends_with(char::is_numeric) && *it != "Base64")),
        [""; 0]
    );
}

#[test]
#[should_panic = "does not fit the document at /peers"]
fn a_reply_that_differs_is_noticed() {
    let daemon = Daemon::new(&[]);
    let mut reply = daemon.get("/health");
    reply["peers"] = "none".into();
    check(document(&daemon), "GET /health", 200, &reply);
}
