//! The event store, and `kith history`.

use std::{fs, thread};

use serde_json::{Value, json};

use crate::authority::certified;
use crate::daemon::{Daemon, Stream, failure, list, text, until};

pub(crate) fn note(from: &Daemon, to: &Daemon, kind: &str, payload: Value) -> String {
    let sent = from.ok(
        "POST /xp/send",
        json!({"to": to.id, "kind": kind, "payload": payload, "wait_ms": 60_000}),
    );
    assert_eq!(sent["state"], "delivered");
    text(&sent["id"])
}

pub(crate) fn ids(result: &Value) -> Vec<String> {
    list(&result["events"]).iter().map(|event| text(&event["id"])).collect()
}

pub(crate) fn is(field: &str, op: &str, value: impl Into<Value>) -> Value {
    json!({"field": field, "op": op, "value": value.into()})
}

/// A node, and two contacts of it.
pub(crate) fn trio() -> (Daemon, Daemon, Daemon) {
    let (store, alice) = Daemon::pair();
    let bob = Daemon::new(&[&store]);
    bob.befriend(&store);
    (store, alice, bob)
}

fn own(daemon: &Daemon, filter: Value) -> Vec<String> {
    ids(&daemon.ok("POST /xp/history", json!({"filter": filter})))
}

#[test]
fn a_key_sees_what_it_sent_or_received_and_nothing_else() {
    let (store, alice, bob) = trio();
    let of_alice =
        [note(&alice, &store, "a.ask", json!(1)), note(&store, &alice, "a.tell", json!(2))];
    let of_bob = note(&bob, &store, "a.ask", json!(3));
    let query = |who: &Daemon, filter: Value| {
        ids(&who.ask(&store, "xp.store.query", json!({"filter": filter})))
    };

    assert_eq!(query(&alice, Value::Null), of_alice);
    assert_eq!(own(&store, Value::Null), [&of_alice[..], std::slice::from_ref(&of_bob)].concat());
    for filter in [
        is("sender", "eq", &*bob.id),
        is("id", "eq", &*of_bob),
        json!({"not": is("kind", "exists", true)}),
        is("kind", "eq", "' OR 1 --"),
    ] {
        assert_eq!(query(&alice, filter), [""; 0]);
    }
    let refusals = [&of_bob, &"0".repeat(64)]
        .map(|id| alice.refused(&store, "xp.store.get", json!({"id": id}), "ENTITY_NOT_FOUND"));
    assert_eq!(refusals[0], refusals[1]);
    let got = alice.ask(&store, "xp.store.get", json!({"id": format!("sha256-{}", of_alice[1])}));
    assert_eq!(got["event"], alice.inbox()[0]["event"]);

    let stats = alice.ask(&store, "xp.store.stats", json!({"group_by": "kind"}));
    let counts: Vec<_> =
        list(&stats["groups"]).iter().map(|group| json!([group["kind"], group["count"]])).collect();
    assert_eq!(counts, [json!(["a.ask", 1]), json!(["a.tell", 1])]);
    // Each query is on record, under its own signature.
    assert_eq!(own(&store, is("kind", "eq", "xp.store.get")).len(), 3);

    let stranger = Daemon::new(&[&store]);
    stranger.refused(&store, "xp.store.query", json!({}), "KEY_UNKNOWN");
    store.trust(&bob.id, "blocked");
    assert_eq!(own(&store, Value::Null), of_alice);
}

#[test]
fn a_parent_sees_what_its_child_did_while_the_chain_holds() {
    let (store, root) = Daemon::pair();
    let child = certified(&store, &root, &["--all"]);
    child.run(&["keys", "install", "--share-history", child.file("chain").to_str().unwrap()]);
    let of_child = note(&child, &store, "a.b", json!(1));
    let of_root = note(&root, &store, "a.b", json!(2));
    let seen = |who: &Daemon| ids(&who.ask(&store, "xp.store.query", json!({})));
    assert_eq!(seen(&child), std::slice::from_ref(&of_child));
    assert_eq!(seen(&root), [of_child, of_root.clone()]);

    root.ok("POST /xp/keys/revocations", json!({"key": child.id, "reason": "left"}));
    until("the revocation to count", || seen(&root) == std::slice::from_ref(&of_root));
}

#[test]
fn filters_agree_with_the_headers_and_pages_miss_nothing() {
    let (store, alice, bob) = trio();
    let ways =
        [(&alice, &store), (&store, &alice), (&bob, &store), (&store, &bob), (&store, &store)];
    for (n, (from, to)) in ways.iter().cycle().take(30).enumerate() {
        note(from, to, ["a.one", "a.two", "b.one"][n % 3], json!(n));
    }
    let all = list(&store.ok("POST /xp/history", json!({}))["events"]);
    let [store_at, alice_at] =
        [&store, &alice].map(|daemon| format!("mldsa65-ed25519:{}", daemon.id));
    let atoms = [
        is("sender", "eq", &*alice_at),
        is("sender", "neq", &*store_at),
        is("recipient", "in", json!([alice_at, store_at])),
        is("kind", "eq", "a.two"),
        is("kind", "starts_with", "a."),
        is("kind", "contains", "%"),
        is("correlation_id", "eq", all[7]["correlation_id"].clone()),
        is("timestamp", "gte", all[15]["timestamp"].clone()),
        is("id", "starts_with", &text(&all[5]["id"])[..5]),
        is("id", "nin", json!([all[3]["id"], all[4]["id"]])),
    ];
    for (a, b) in atoms.iter().flat_map(|a| atoms.iter().map(move |b| (a, b))) {
        for filter in [json!({"and": [a, b]}), json!({"or": [a, {"not": b}]})] {
            let model = kith_node::Filter::parse(&filter).unwrap();
            let expected = all
                .iter()
                .filter(|item| model.matches(&item["event"]))
                .map(|item| text(&item["id"]));
            assert_eq!(own(&store, filter.clone()), Vec::from_iter(expected), "{filter}");
        }
    }

    for sort in [json!({"field": "timestamp", "direction": "desc"}), json!({"field": "kind"})] {
        let whole = store.ok("POST /xp/store/query", json!({"sort": [sort]}))["result"].clone();
        let mut paged = Vec::new();
        let mut cursor = Value::Null;
        while paged.is_empty() || !cursor.is_null() {
            let page = &store.ok(
                "POST /xp/store/query",
                json!({"sort": [sort], "page_size": 7, "cursor": cursor}),
            )["result"];
            assert_eq!(page["total_matching"], 30);
            paged.extend(ids(page));
            cursor = page["next_cursor"].clone();
        }
        assert_eq!((paged.len(), paged), (30, ids(&whole)));
    }
    for (query, field) in [
        (json!({"filter": {"and": [is("payload.text", "eq", 1)]}}), "filter.and[0].field"),
        (json!({"filter": is("timestamp", "gt", "noon")}), "filter.value"),
        (json!({"cursor": "7"}), "cursor"),
        (json!({"page_size": 0}), "page_size"),
    ] {
        let (status, reply) = store.call("POST /xp/store/query", query);
        assert_eq!((status, &reply["field"]), (400, &json!(field)));
    }
}

#[test]
fn a_subscription_gives_the_past_and_then_the_present_with_no_gap_or_repeat() {
    let (store, alice, bob) = trio();
    let mut sent: Vec<_> = (0..20).map(|n| note(&alice, &store, "a.b", json!(n))).collect();
    let request = json!({"to": store.id, "kind": "xp.store.subscribe", "payload": {"include_historical": true}, "timeout_ms": 600_000});
    let mut seen = Vec::new();
    let mut pages = Vec::new();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let write =
                |n| (note(&bob, &store, "a.b", json!(n)), note(&alice, &store, "a.b", json!(n))).1;
            (20..80).map(write).collect::<Vec<_>>()
        });
        let stream = Stream::read(alice.request("POST /xp/call/stream", &[], &request.to_string()));
        while seen.len() < 80 {
            seen.extend(ids(pages.push_mut(stream.next()["payload"].clone())));
        }
        sent.extend(writer.join().unwrap());
    });
    assert_eq!(seen, sent);

    let request = json!({"cursor": pages[0]["cursor"], "filter": is("sender", "eq", &*alice.id)});
    let resumed =
        Stream::read(store.request("POST /xp/store/subscribe", &[], &request.to_string())).next();
    assert_eq!(([ids(&pages[0]), ids(&resumed)].concat(), &resumed["live"]), (sent, &json!(true)));
}

#[test]
fn retention_is_the_authors_but_never_reaches_anothers_inbox() {
    let store = Daemon::configured(&[], "heartbeat_secs = 1");
    let alice = Daemon::new(&[&store]);
    alice.befriend(&store);
    let received = note(&alice, &store, "a.b", json!(0));
    let [hidden, brief, ruled, kept] =
        ["a.b", "a.b", "a.brief", "a.b"].map(|kind| note(&store, &alice, kind, json!(1)));
    for policy in ["delete_after_days", "revoke_recipient_access"] {
        for id in [&received, &kept] {
            let request = json!({"event_ids": [id], "policy": policy, "value": 0});
            alice.refused(&store, "xp.store.retention", request, "AUTHORIZATION_INSUFFICIENT");
        }
    }
    alice.ask(
        &store,
        "xp.store.retention.set",
        json!({"kind": "a.b", "policy": "delete_after_days", "value": 0}),
    );

    store.ok(
        "POST /xp/store/retention",
        json!({"event_ids": [hidden], "policy": "revoke_recipient_access", "recipient": alice.id}),
    );
    store.ok(
        "POST /xp/store/retention",
        json!({"event_ids": [kept], "policy": "delete_after_days", "value": 1}),
    );
    store.ok(
        "POST /xp/store/retention",
        json!({"event_ids": [brief], "policy": "delete_after_days", "value": 0}),
    );
    store.ok(
        "POST /xp/store/retention.set",
        json!({"kind": "a.brief", "policy": "delete_after_days", "value": 0}),
    );
    until("the sweep", || {
        !own(&store, Value::Null).iter().any(|id| [&brief, &ruled].contains(&id))
    });
    assert_eq!(own(&store, Value::Null), [&*received, &hidden, &kept]);
    assert_eq!(ids(&alice.ask(&store, "xp.store.query", json!({}))), [received, kept]);
}

#[test]
fn history_is_listed_exported_audited_and_deleted() {
    let (alice, bob, carol) = trio();
    alice.run(&["contacts", "label", &bob.id, "bob"]);
    alice.run(&["send", "bob", "hello\x1b[2J", "--wait", "60"]);
    bob.run(&["send", &alice.id, "hello yourself", "--wait", "60"]);
    note(&carol, &alice, "acme.order.create", json!({"item": 7}));
    carol.ask(&alice, "xp.store.stats", json!({}));

    let lines = alice.run(&["history", "--with", "bob", "--since", "1h"]);
    let lines: Vec<_> = lines.lines().collect();
    assert!(
        lines.len() == 2
            && lines[0].ends_with("you -> bob  hello\\u{1b}[2J")
            && lines[1].ends_with("bob -> you  hello yourself"),
        "{lines:?}"
    );
    assert!(
        alice.run(&["history", "--kind", "acme.*"]).contains(r#"acme.order.create {"item":7}"#)
    );

    let export = alice.run(&["history", "export"]);
    let path = alice.file("events.txt");
    let mut verify = alice.command(&["event", "verify", path.to_str().unwrap()]);
    fs::write(&path, &export).unwrap();
    assert!(crate::daemon::succeeded(verify.output().unwrap()).starts_with("valid: 4 events"));
    fs::write(&path, export.replace("acme.order.create", "acme.order.cancel")).unwrap();
    assert!(failure(&mut verify).contains("on line 3: SIGNATURE_INVALID"));

    let report = alice.run(&["history", "audit"]);
    for words in [
        "4 events from",
        "With bob",
        "You sent 1 message.",
        "1 acme.order.create event, 1 store request (xp.store.stats)",
    ] {
        assert!(report.contains(words), "{report}");
    }
    assert!(
        !alice
            .command(&["history", "--limit", "1", "delete", "--all"])
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(alice.run(&["graph", "--help"]).contains("group.membership.add"));
    assert!(failure(&mut alice.command(&["history", "delete"])).contains("--all"));
    assert_eq!(alice.run(&["history", "delete", "--with", "bob"]), "deleted 2\n");
    assert_eq!((alice.inbox().len(), own(&alice, Value::Null).len()), (1, 1));
}

#[test]
fn a_long_payload_is_cut_short_for_people_and_whole_in_json() {
    let (alice, bob) = Daemon::pair();
    let long = "é".repeat(600);
    alice.deliver(&bob, json!(long));
    for command in ["inbox", "history"] {
        let line = bob.run(&[command]);
        assert!(line.contains(&format!("\"{}… [--json shows all]", "é".repeat(499))), "{line}");
        assert!(bob.run(&["--json", command]).contains(&long));
    }
}
