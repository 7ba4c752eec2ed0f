//! Limits that are reached one request at a time.

use serde_json::{Value, json};

use super::{check_counts, check_memory, id, pair_with};
use crate::daemon::Daemon;

#[test]
fn of_what_a_node_holds() {
    let (alice, bob) = Daemon::pair();
    bob.open_shop();
    let post = |path: &str, body: Value| alice.attempt(&format!("POST {path}"), body);
    let tool = |name: &str, input| post(&format!("/axp/sellers/{}/tools/{name}", bob.id), input);
    alice.trust(&id(1), "known");
    check_counts(&[
        ("subscriptions to topics", 2000, &|n| {
            post("/subscribe", json!({"topic": format!("local:{n}")}))
        }),
        ("tokens", 1024, &|n| post("/tokens", json!({"name": format!("t{n}"), "scopes": []}))),
        ("a contact's pins", 64, &|n| {
            post(
                &format!("/contacts/{}/machines", id(1)),
                json!({"machine_id": id(n), "pinned": true}),
            )
        }),
        ("a buyer's subscriptions", 8, &|n| {
            tool("subscribeInventory", json!({"product_ids": [id(n)]}))
        }),
        ("a buyer's exports", 2, &|n| {
            tool("getExport", json!({"since": format!("200{n}-01-01T00:00:00Z")}))
        }),
        ("groups", 256, &|_| post("/xp/groups", json!({"name": "a"}))),
        ("followed agents", 500, &|n| {
            alice.attempt(&format!("PUT /xp/social/following/{}", id(n)), "")
        }),
    ]);
    assert_eq!(post("/xp/social/posts", json!({"text": "following leaves room to post"})), None);
    check_memory(&[&alice, &bob]);
}

#[test]
fn of_services() {
    let alice = Daemon::new(&[]);
    check_counts(&[("services", 1024, &|n| {
        let contract = json!({"kind": format!("a.b.c{n}")});
        alice.attempt(&format!("PUT /xp/services/s{n}"), json!({"contracts": [contract]}))
    })]);
    check_memory(&[&alice]);
}

#[test]
fn of_what_a_node_holds_for_a_caller() {
    let (bob, alice) = pair_with("limits.subscriptions = 2000");
    ["acme.item", "acme.entry"].into_iter().for_each(|entity| bob.collect(entity, "contacts"));
    let call = |kind: &str, payload| alice.attempt_call(&bob, kind, payload);
    check_counts(&[
        ("subscriptions to entities", 1024, &|n| {
            call("acme.item.subscribe", json!({"filter": format!("name={n}")}))
        }),
        ("rules of retention", 64, &|n| {
            let rule =
                json!({"kind": format!("a.b{n}"), "policy": "delete_after_days", "value": 1});
            call("xp.store.retention.set", rule)
        }),
        ("open transactions", 64, &|n| {
            let steps = json!([{"kind": "acme.entry.create", "payload": {}}]);
            let plan = json!({"transaction_id": id(n), "steps": steps, "max_epoch_seconds": 300});
            call("xp.transaction.prepare", plan)
        }),
    ]);
    check_memory(&[&alice, &bob]);
}
