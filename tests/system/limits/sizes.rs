//! Limits that one request can pass.

use std::cell::Cell;

use serde_json::{Value, json};

use super::{check_memory, check_sizes, id, json_len, times, x};
use crate::daemon::{Daemon, text};
use crate::store::note;

#[test]
fn of_requests() {
    let (alice, bob) = Daemon::pair();
    bob.collect("acme.item", "contacts");
    bob.open_shop();
    let group = text(&alice.ok("POST /xp/groups", json!({"name": "a"}))["group_id"]);
    let fresh = Cell::new(0);
    let next = || id(fresh.replace(fresh.get() + 1));
    let post = |path: &str, body: Value| alice.attempt(&format!("POST {path}"), body);
    let send = |name: &str, value: Value| {
        let mut event = json!({"to": bob.id, "kind": "a.b", "payload": {}, "wait_ms": 0});
        event[name] = value;
        post("/xp/send", event)
    };
    let call = |kind: &str, payload| alice.attempt_call(&bob, kind, payload);
    let propose = |mut terms: Value| {
        terms["to"] = json!([bob.id]);
        post("/xp/proposals", terms)
    };
    let step = |_| json!({"to": bob.id, "kind": "acme.item.query", "payload": {}});
    let item = |_| json!({"product_id": "lamp-1", "quantity": 1});
    let filter = |len| json!({"field": "a", "op": "eq", "value": x(len)});
    let proposal = |len| json!({"terms": {"a": x(len)}, "options": {}});
    let hub = |name: &str, value: Value| {
        let mut claims = json!({"sub": "a", "species": "ai", "role": "admin"});
        claims[name] = value;
        post("/xslap/tokens", claims)
    };

    check_sizes(&[
        ("a topic", 255, &|n| post("/subscribe", json!({"topic": x(n)}))),
        ("a kind", 255, &|n| send("kind", x(n).into())),
        ("a correlation id", 255, &|n| send("correlation_id", x(n).into())),
        ("an idempotency key", 255, &|n| send("idempotency_key", x(n).into())),
        ("an event's life", 365 * 86_400, &|n| send("expires_in", n.into())),
        ("a wait", 300_000, &|n| send("wait_ms", n.into())),
        ("a page of the inbox", 1000, &|n| alice.attempt(&format!("GET /xp/inbox?limit={n}"), "")),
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
            alice.attempt(
                "PUT /xp/services/many",
                json!({"contracts": times(n, |n| json!({"kind": format!("many.a.b{n}")}))}),
            )
        }),
        ("a service's name", 255, &|n| {
            alice.attempt(
                &format!("PUT /xp/services/{}", x(n)),
                json!({"contracts": [{"kind": "long.a.b"}]}),
            )
        }),
        ("a contract's kind", 246, &|n| {
            let contract = json!({"kind": format!("a.b.{}", x(n - 4))});
            alice.attempt("PUT /xp/services/kind", json!({"contracts": [contract]}))
        }),
        ("calls taken at once", 100, &|n| {
            post("/xp/services/many/take", json!({"limit": n, "wait_ms": 0}))
        }),
        ("a call's timeout", 86_400_000, &|n| {
            post("/xp/call", json!({"to": bob.id, "kind": "acme.item.query", "timeout_ms": n}))
        }),
        ("a subscription's filter", 16 * 1024, &|n| {
            call("acme.item.subscribe", json!({"filter": filter(n - json_len(&filter(0)))}))
        }),
        ("a question of what was read", 1000, &|n| {
            call("xp.message.status", json!({"ids": times(n, |n| id(n).into())}))
        }),
        ("a key revocation's reason", 1024, &|n| {
            post("/xp/keys/revocations", json!({"key": next(), "reason": x(n)}))
        }),
        ("a licence's name", 255, &|n| post("/xp/licenses", json!({"to": bob.id, "name": x(n)}))),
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
        ("a proposal", 32 * 1024, &|n| propose(proposal(n - json_len(&proposal(0))))),
        ("a proposal's deadline", 365 * 86_400, &|n| {
            propose(json!({"terms": {"a": 1}, "expires_in": n}))
        }),
        ("a group's name", 128, &|n| post("/xp/groups", json!({"name": x(n)}))),
        ("a message to a group", 32 * 1024, &|n| {
            post(&format!("/xp/groups/{group}/messages"), json!({"text": x(n)}))
        }),
        ("a post", 2000, &|n| post("/xp/social/posts", json!({"text": x(n)}))),
        ("a reaction", 32, &|n| {
            post("/xp/social/reactions", json!({"target": id(1), "reaction": x(n)}))
        }),
        ("a session token's life", 86_400, &|n| hub("ttl_seconds", n.into())),
        ("a session token's claim", 255, &|n| hub("sub", x(n).into())),
        ("a search's bytes", 256, &|n| call("axp.searchCatalog", json!({"query": x(n)}))),
        ("a search's words", 16, &|n| call("axp.searchCatalog", json!({"query": "a ".repeat(n)}))),
        ("a page of a search", 100, &|n| call("axp.searchCatalog", json!({"limit": n}))),
        ("a cart", 50, &|n| call("axp.getEvidence", json!({"items": times(n, item)}))),
        ("a subscription's products", 1000, &|n| {
            call("axp.subscribeInventory", json!({"product_ids": times(n, |n| id(n).into())}))
        }),
    ]);
    check_memory(&[&alice, &bob]);
}

#[test]
fn of_a_task() {
    let (alice, bob) = Daemon::pair();
    let delegate = |len| {
        let task = json!({"to": bob.id, "task": "a", "parameters": {"text": x(len)}});
        alice.attempt("POST /xp/delegations", task)
    };
    assert_eq!(delegate(0), None);
    let empty = json_len(&alice.last_sent("xp.agent.delegate").1);
    check_sizes(&[("a task", 32 * 1024, &|n| delegate(n - empty))]);
    check_memory(&[&alice, &bob]);
}

#[test]
fn of_lists_of_agents() {
    let alice = Daemon::new(&[]);
    (0..256).for_each(|n| alice.trust(&id(n), "known"));
    let others = |count| times(count, |n| id(n).into());
    check_sizes(&[
        ("a proposal's parties", 16, &|n| {
            alice.attempt("POST /xp/proposals", json!({"to": others(n - 1), "terms": {"a": 1}}))
        }),
        ("a group's members", 256, &|n| {
            alice.attempt("POST /xp/groups", json!({"name": "a", "members": others(n - 1)}))
        }),
    ]);
    check_memory(&[&alice]);
}

#[test]
fn of_the_store() {
    let (store, alice) = Daemon::pair();
    let call = |kind: &str, payload| alice.attempt_call(&store, kind, payload);
    let event = || note(&alice, &store, "a.b", json!(1));
    let on = |event: &str, fields| json!({"target_event_id": event, "annotations": {"ai": fields}});
    let annotate = |fields: Value| call("xp.graph.annotate", on(&event(), fields));
    let first = event();
    let walk = |key: &str, n| call("xp.graph.traverse", json!({"start_event_id": first, key: n}));
    check_sizes(&[
        ("a page", 1000, &|n| call("xp.store.query", json!({"page_size": n}))),
        ("the events of a retention", 1000, &|n| {
            let request = json!({"event_ids": vec![&first; n], "policy": "keep"});
            alice.attempt_call(&alice, "xp.store.retention", request)
        }),
        ("a field's name", 128, &|n| annotate(json!({x(n - "ai.".len()): 1}))),
        ("a field's bytes", 64 * 1024, &|n| annotate(json!({"a": x(n - 2)}))),
        ("a field's items", 1000, &|n| annotate(json!({"a": times(n, Value::from)}))),
        ("a field's depth", 16, &|n| {
            annotate(json!({"a": (0..n).fold(json!(1), |inner, _| json!([inner]))}))
        }),
        ("an event's fields", 256, &|n| annotate((0..n).map(|n| (format!("f{n}"), 1)).collect())),
        ("annotations in bulk", 100, &|n| {
            let operations = times(n, |n| on(&first, json!({"a": n})));
            call("xp.graph.annotate.bulk", json!({"operations": operations}))
        }),
        ("a field's writers", 100, &|n| {
            let rule =
                json!({"authorization": "AUTHORIZED_KEYS", "keys": times(n, |n| id(n).into())});
            call(
                "xp.graph.annotation-schema.define",
                json!({"kind": "a.c", "fields": {"a.b": rule}}),
            )
        }),
        ("a traversal's depth", 16, &|n| walk("max_depth", n)),
        ("a traversal's events", 1000, &|n| walk("max_nodes", n)),
        ("a group's name", 255, &|n| call("xp.graph.group.define", json!({"name": x(n)}))),
        ("a group's description", 4096, &|n| {
            call("xp.graph.group.define", json!({"name": "a", "description": x(n)}))
        }),
    ]);
    check_memory(&[&store]);
}
