//! The fixed limits in the manual: what is at each is taken, and what is just past it is refused.
//!
//! `api.rs` does the same for the sizes of messages and the number of contacts.

use std::cell::Cell;

use serde_json::{Value, json};

use crate::daemon::{Daemon, text};

/// The daemon itself takes about a third of this in a debug build.
const MEMORY_MB: u64 = 300;

fn x(len: usize) -> String {
    "x".repeat(len)
}

fn id(n: usize) -> String {
    format!("{n:064x}")
}

fn times(count: usize, item: impl Fn(usize) -> Value) -> Value {
    (0..count).map(item).collect()
}

/// The refusal's words, or `None` if it was taken.
fn refusal((status, reply): (u16, Value)) -> Option<String> {
    assert!(status < 500, "{reply}");
    let error = [&reply["error"], &reply["error"]["message"]].into_iter().find(|it| it.is_string());
    let in_answer = (reply["kind"] == "xp.error").then(|| &reply["payload"]["message"]);
    error.or(in_answer).map(text)
}

#[test]
fn sizes_and_lengths() {
    let (alice, bob) = Daemon::pair();
    bob.collect("acme.item", "contacts");
    bob.open_shop();
    let (group, fresh) =
        (text(&alice.ok("POST /xp/groups", json!({"name": "a"}))["group_id"]), Cell::new(0));
    let next = || id(fresh.replace(fresh.get() + 1));
    let post = |path: &str, body: Value| refusal(alice.call(&format!("POST {path}"), body));
    let send = |name: &str, value: Value| {
        let mut event = json!({"to": bob.id, "kind": "a.b", "payload": {}, "wait_ms": 0});
        event[name] = value;
        post("/xp/send", event)
    };
    let call = |kind: &str, payload| {
        post("/xp/call", json!({"to": bob.id, "kind": kind, "payload": payload}))
    };
    let propose = |mut terms: Value| {
        terms["to"] = json!([bob.id]);
        post("/xp/proposals", terms)
    };
    let step = |_| json!({"to": bob.id, "kind": "acme.item.query", "payload": {}});
    let item = |_| json!({"product_id": "lamp-1", "quantity": 1});
    let hub = |name: &str, value: Value| {
        let mut claims = json!({"sub": "a", "species": "ai", "role": "admin"});
        claims[name] = value;
        post("/xslap/tokens", claims)
    };

    let limits: &[(&str, usize, &dyn Fn(usize) -> _)] = &[
        ("a topic", 255, &|n| post("/subscribe", json!({"topic": x(n)}))),
        ("a kind", 255, &|n| send("kind", x(n).into())),
        ("a correlation id", 255, &|n| send("correlation_id", x(n).into())),
        ("an idempotency key", 255, &|n| send("idempotency_key", x(n).into())),
        ("an event's life", 365 * 86_400, &|n| send("expires_in", n.into())),
        ("a wait", 300_000, &|n| send("wait_ms", n.into())),
        ("a page of the inbox", 1000, &|n| {
            refusal(alice.call(&format!("GET /xp/inbox?limit={n}"), ""))
        }),
        ("a label", 256, &|n| post("/contacts", json!({"agent_id": next(), "label": x(n)}))),
        ("a revocation's reason", 1024, &|n| {
            post(&format!("/contacts/{}/revoke", next()), json!({"reason": x(n)}))
        }),
        ("an invitation's life", 30 * 86_400, &|n| post("/invitations", json!({"expires_in": n}))),
        ("a token's name", 64, &|n| post("/tokens", json!({"name": x(n), "scopes": []}))),
        ("a file's name", 255, &|n| {
            post(&format!("/xp/files?to={}&wait_ms=0&name={}", bob.id, x(n)), json!(1))
        }),
        ("a service's contracts", 1024, &|n| {
            refusal(alice.call(
                "PUT /xp/services/many",
                json!({"contracts": times(n, |n| json!({"kind": format!("many.a.b{n}")}))}),
            ))
        }),
        ("an entity's id", 255, &|n| call("acme.item.create", json!({"id": x(n)}))),
        ("a page of a query", 1000, &|n| call("acme.item.query", json!({"page_size": n}))),
        ("a batch", 1000, &|n| {
            call(
                "acme.item.batch",
                json!({"operations": times(n, |_| json!({"operation": "query", "payload": {}}))}),
            )
        }),
        ("a transaction's steps", 100, &|n| {
            post("/xp/transactions", json!({"steps": times(n, step)}))
        }),
        ("a transaction's time", 300, &|n| {
            post("/xp/transactions", json!({"steps": times(1, step), "timeout_secs": n}))
        }),
        ("a proposal's rounds", 100, &|n| propose(json!({"terms": {"a": 1}, "max_rounds": n}))),
        ("an option's choices", 100, &|n| {
            propose(json!({"options": {"a": times(n, Value::from)}}))
        }),
        ("a group's name", 128, &|n| post("/xp/groups", json!({"name": x(n)}))),
        ("a message to a group", 32 * 1024, &|n| {
            post(&format!("/xp/groups/{group}/messages"), json!({"text": x(n)}))
        }),
        ("a post", 2000, &|n| post("/xp/social/posts", json!({"text": x(n)}))),
        ("a session token's life", 86_400, &|n| hub("ttl_seconds", n.into())),
        ("a session token's claim", 255, &|n| hub("sub", x(n).into())),
        ("a search's bytes", 256, &|n| call("axp.searchCatalog", json!({"query": x(n)}))),
        ("a search's words", 16, &|n| call("axp.searchCatalog", json!({"query": "a ".repeat(n)}))),
        ("a page of a search", 100, &|n| call("axp.searchCatalog", json!({"limit": n}))),
        ("a cart", 50, &|n| call("axp.getEvidence", json!({"items": times(n, item)}))),
        ("a subscription's products", 1000, &|n| {
            call("axp.subscribeInventory", json!({"product_ids": times(n, |n| id(n).into())}))
        }),
    ];
    let faults = limits.iter().filter_map(|(what, limit, attempt)| {
        match (attempt(limit + 1), attempt(*limit)) {
            (Some(words), None) if words.contains(|c: char| c.is_ascii_digit()) => None,
            outcomes => Some(format!("{what}, past {limit} and at it: {outcomes:?}")),
        }
    });
    assert_eq!(Vec::from_iter(faults), [""; 0]);
    assert!(
        [&alice, &bob].iter().all(|it| it.peak_memory_mb().is_none_or(|peak| peak < MEMORY_MB))
    );
}

#[test]
fn counts() {
    let (alice, bob) = Daemon::pair();
    bob.open_shop();
    let post = |path: &str, body: Value| refusal(alice.call(&format!("POST {path}"), body));
    let tool = |name: &str, input| post(&format!("/axp/sellers/{}/tools/{name}", bob.id), input);
    let limits: &[(&str, usize, &dyn Fn(usize) -> _)] = &[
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
    ];
    alice.trust(&id(1), "known");
    for (what, limit, add) in limits {
        assert_eq!((0..=*limit).position(|n| add(n).is_some()), Some(*limit), "{what}");
    }
    assert!(alice.peak_memory_mb().is_none_or(|peak| peak < MEMORY_MB));
}
