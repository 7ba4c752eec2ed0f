//! Limits on all of an event's annotations, their schemas, and the links that a traversal gives.

use serde_json::{Value, json};

use super::{check_memory, check_sizes, x};
use crate::daemon::{Daemon, list};
use crate::store::note;

#[test]
fn of_annotations() {
    const PART: usize = 60 * 1024;
    let (store, alice) = Daemon::pair();
    let event = note(&alice, &store, "a.b", json!(1));
    // A value counts as its JSON, quotes included.
    let annotate = |name: &str, len: usize| {
        let request = json!({"target_event_id": event, "annotations": {"ai": {name: x(len - 2)}}});
        alice.attempt_call(&store, "xp.graph.annotate", request)
    };
    for name in ["a", "b", "c", "d"] {
        assert_eq!(annotate(name, PART), None);
    }
    check_sizes(&[
        ("an event's annotations", 256 * 1024, &|n| annotate("e", n - 4 * PART)),
        ("a schema's fields", 256, &|n| {
            let field = |n| (format!("acme.f{n}"), json!({"authorization": "SENDER_ONLY"}));
            let schema = json!({"kind": "a.c", "fields": Value::from_iter((0..n).map(field))});
            alice.attempt_call(&store, "xp.graph.annotation-schema.define", schema)
        }),
    ]);
    check_memory(&[&store]);
}

#[test]
fn of_a_traversals_links() {
    let (store, alice) = Daemon::pair();
    let events = Vec::from_iter((0..46).map(|n| note(&alice, &store, "a.b", json!(n))));
    let link = |from: usize, count| {
        let others = events.iter().filter(|it| **it != events[from]).take(count);
        let links = json!({"references": Vec::from_iter(others)});
        json!({"target_event_id": events[from], "annotations": {"links": links}})
    };
    let walk_after = |operations: Vec<Value>| {
        store.ask(&store, "xp.graph.annotate.bulk", json!({"operations": operations}));
        let request = json!({"start_event_id": events[0], "direction": "outgoing"});
        let found = store.ask(&store, "xp.graph.traverse", request);
        (list(&found["edges"]).len(), found["truncated"] == true)
    };
    let links = (0..44).map(|from| link(from, 45)).chain([link(44, 20)]);
    assert_eq!(walk_after(links.collect()), (2000, false));
    assert_eq!(walk_after(vec![link(45, 1)]), (2000, true));
    check_memory(&[&store]);
}
