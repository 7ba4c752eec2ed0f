//! Annotations, groups and links.

use serde_json::{Value, json};

use crate::daemon::{Daemon, list, text, until};
use crate::store::{ids, is, note, trio};

const ANNOTATE: &str = "xp.graph.annotate";
const REFUSED: &str = "AUTHORIZATION_INSUFFICIENT";

fn on(id: &str, annotations: Value) -> Value {
    json!({"target_event_id": id, "annotations": annotations})
}

fn annotations(who: &Daemon, store: &Daemon, id: &str) -> Value {
    who.ask(store, "xp.store.get", json!({"id": id}))["annotations"].clone()
}

fn matching(who: &Daemon, store: &Daemon, filter: Value) -> Vec<String> {
    ids(&who.ask(store, "xp.store.query", json!({"filter": filter})))
}

#[test]
fn each_level_lets_in_its_own_writers() {
    let (store, alice, bob) = trio();
    let carol = Daemon::new(&[&store]);
    carol.befriend(&store);
    let id = note(&alice, &store, "acme.order", json!(1));
    let levels = [
        ("SENDER_ONLY", [true, false, false, false]),
        ("RECIPIENT_ONLY", [false, true, false, false]),
        ("PARTICIPANTS", [true, true, false, false]),
        ("AUTHORIZED_KEYS", [false, false, true, false]),
        ("STORE_MANAGED", [false; 4]),
        ("ANY_VERIFIED", [true; 4]),
    ];
    let rule = |level| json!({"authorization": level, "keys": Vec::from_iter((level == "AUTHORIZED_KEYS").then_some(&bob.id))});
    let fields: Value =
        levels.iter().map(|(level, _)| (format!("acme.{level}"), rule(*level))).collect();
    // Bob's schema is for his own events, and opens none of Alice's.
    bob.ask(
        &store,
        "xp.graph.annotation-schema.define",
        json!({"kind": "acme.order", "fields": {"acme.*": rule("ANY_VERIFIED")}}),
    );
    alice.refused(
        &store,
        ANNOTATE,
        on(&id, json!({"acme": {"SENDER_ONLY": 1}})),
        "FIELD_INVALID_ENUM",
    );
    alice.ask(
        &store,
        "xp.graph.annotation-schema.define",
        json!({"kind": "acme.order", "fields": fields}),
    );

    for (level, allowed) in levels {
        for (n, (writer, is_allowed)) in
            [&alice, &store, &bob, &carol].into_iter().zip(allowed).enumerate()
        {
            let request = on(&id, json!({"acme": {level: n}}));
            match is_allowed {
                true => writer.ask(&store, ANNOTATE, request),
                false => writer.refused(
                    &store,
                    ANNOTATE,
                    request,
                    if n < 2 { REFUSED } else { "ENTITY_NOT_FOUND" },
                ),
            };
        }
    }
    let expected = json!({"SENDER_ONLY": 0, "RECIPIENT_ONLY": 1, "PARTICIPANTS": 1, "AUTHORIZED_KEYS": 2, "ANY_VERIFIED": 3});
    assert_eq!(annotations(&alice, &store, &id)["acme"], expected);
    bob.refused(&store, "xp.store.get", json!({"id": id}), "ENTITY_NOT_FOUND");
}

#[test]
fn a_recipients_state_is_its_own_and_a_trace_is_written_once() {
    let (store, alice, _) = trio();
    let id = note(&alice, &store, "a.b", json!(1));
    store.run(&[
        "graph",
        "annotate",
        &on(&id, json!({"recipient": {"starred": true}})).to_string(),
    ]);
    let traced = alice.ask(
        &store,
        ANNOTATE,
        on(&id, json!({"trace": {"trace_id": "t-1", "parent_span_id": null}})),
    );
    assert_eq!(traced["revision"], 1);
    alice.refused(
        &store,
        ANNOTATE,
        on(&id, json!({"trace": {"trace_id": "t-2"}})),
        "CONSTRAINT_VIOLATED",
    );
    alice.refused(&store, ANNOTATE, on(&id, json!({"recipient": {"starred": false}})), REFUSED);
    store.refused(&store, ANNOTATE, on(&id, json!({"trace": {"span_id": "s"}})), REFUSED);

    assert_eq!(annotations(&alice, &store, &id), json!({"trace": {"trace_id": "t-1"}}));
    assert_eq!(annotations(&store, &store, &id)["recipient"], json!({"starred": true}));
    for (who, count) in [(&alice, 0), (&store, 1)] {
        for filter in [
            is("annotations.recipient.starred", "eq", true),
            is("annotations.recipient", "exists", true),
        ] {
            assert_eq!(matching(who, &store, filter).len(), count);
        }
        let history =
            who.ask(&store, "xp.graph.annotation.history", json!({"target_event_id": id}));
        assert_eq!(list(&history["changes"]).len(), count + 1);
    }
}

#[test]
fn changes_are_ordered_by_the_store_recorded_and_all_or_none() {
    let (mut store, alice, _) = trio();
    let id = note(&alice, &store, "a.b", json!(1));
    let step = |name: &str, clock: u64| json!({"target_event_id": id, "annotations": {"workflow": {"step": name}}, "annotated_at_ms": clock});
    alice.ask(&store, ANNOTATE, step("review", u64::from(u32::MAX) * 1000));
    store.ask(&store, ANNOTATE, step("done", 1));
    let mut stale = step("review", 0);
    stale["if_revision"] = 1.into();
    alice.refused(&store, ANNOTATE, stale, "TRANSACTION_CONFLICT");

    let topics = |operation: &str, topics: Value| json!({"target_event_id": id, "operation": operation, "annotations": {"ai": {"topics": topics}}});
    let good = [
        topics("merge", json!(["tax", "rent"])),
        topics("merge", json!(["rent", 7])),
        topics("remove", json!(["tax"])),
    ];
    let bad = json!({"operations": [topics("replace", json!([])), on(&id, json!({"recipient": {"read": true}}))]});
    alice.ask(&store, "xp.graph.annotate.bulk", json!({"operations": good}));
    let refusal = alice.refused(&store, "xp.graph.annotate.bulk", bad, REFUSED);
    assert_eq!(refusal["details"]["field"], "operations[1].annotations.recipient.read");
    store.restart();
    assert_eq!(
        annotations(&alice, &store, &id),
        json!({"workflow": {"step": "done"}, "ai": {"topics": ["rent", 7]}})
    );
    for (op, value, count) in [
        ("eq", json!("rent"), 1),
        ("eq", json!("tax"), 0),
        ("neq", json!("rent"), 0),
        ("gt", json!(6), 1),
        ("gt", json!(7), 0),
        ("lt", json!("a"), 0),
        ("contains", json!("en"), 1),
    ] {
        assert_eq!(
            matching(&alice, &store, is("annotations.ai.topics", op, value)).len(),
            count,
            "{op}"
        );
    }

    let history = alice.ask(
        &store,
        "xp.graph.annotation.history",
        json!({"target_event_id": id, "field": "workflow"}),
    );
    let [first, second] = &list(&history["changes"])[..] else { panic!("{history}") };
    assert_eq!((&first["value"], &second["value"]), (&json!("review"), &json!("done")));
    let request = &alice.ask(&store, "xp.store.get", json!({"id": first["event_id"]}))["event"];
    assert_eq!((&request["kind"], &request["sender"]), (&json!(ANNOTATE), &first["author"]));
}

#[test]
fn only_the_newest_version_by_one_author_is_current() {
    let (store, alice, bob) = trio();
    let version = |author: &Daemon, fields: Value| {
        let id = note(author, &store, "a.doc", json!(1));
        author.ask(&store, ANNOTATE, on(&id, json!({"versioning": fields})));
        id
    };
    let current = || matching(&store, &store, is("annotations.versioning.is_current", "eq", true));
    version(&alice, json!({"entity_id": "doc", "version": 1}));
    let third = version(&alice, json!({"entity_id": "doc", "version": 3}));
    version(&alice, json!({"entity_id": "doc", "version": 2}));
    let rival = version(&bob, json!({"entity_id": "doc", "version": 9, "supersedes": third}));
    assert_eq!(current(), [&*third, &rival]);
    let last = version(&alice, json!({"supersedes": third}));
    assert_eq!(current(), [rival, last]);
    alice.refused(
        &store,
        ANNOTATE,
        on(&third, json!({"versioning": {"is_current": true}})),
        REFUSED,
    );
}

#[test]
fn traversal_is_bounded_and_never_passes_through_anothers_event() {
    let (store, alice, bob) = trio();
    let [a, b, c, beyond] = [0; 4].map(|n| note(&alice, &store, "a.b", json!(n)));
    let secret = note(&bob, &store, "a.b", json!(0));
    for (from, links) in [
        (&a, json!({"caused_by": b, "external_refs": {"jira": "K-7", "event": c}})),
        (&b, json!({"caused_by": c, "references": [secret]})),
        (&c, json!({"caused_by": a})),
        (&secret, json!({"references": [beyond, a]})),
    ] {
        store.ask(&store, ANNOTATE, on(from, json!({"links": links})));
    }
    let walk = |who: &Daemon, mut request: Value| {
        request["start_event_id"] = a.as_str().into();
        let found = who.ask(&store, "xp.graph.traverse", request);
        let nodes = list(&found["nodes"]).iter().map(|node| text(&node["id"])).collect::<Vec<_>>();
        (nodes, list(&found["edges"]).len(), found["truncated"] == true)
    };
    let cycle = vec![a.clone(), b.clone(), c.clone()];
    assert_eq!(walk(&store, json!({})).0.len(), 5);
    assert_eq!(walk(&store, json!({"link_types": ["caused_by"]})), (cycle.clone(), 3, false));
    assert_eq!(walk(&alice, json!({"direction": "both", "max_nodes": 3})), (cycle, 3, false));
    assert_eq!(
        walk(&alice, json!({"direction": "incoming", "max_depth": 1})),
        (vec![a.clone(), c], 1, false)
    );
    assert_eq!(walk(&alice, json!({"max_nodes": 2})), (vec![a.clone(), b], 1, true));
    alice.refused(
        &store,
        "xp.graph.traverse",
        json!({"start_event_id": a, "max_depth": 17}),
        "FIELD_OUT_OF_RANGE",
    );
    assert_eq!(
        matching(&alice, &store, is("annotations.links.external_refs.jira", "eq", "K-7")),
        [a]
    );
}

#[test]
fn a_group_has_events_keys_and_records() {
    let (store, alice, bob) = trio();
    let [of_alice, of_bob] = [&alice, &bob].map(|who| note(who, &store, "a.b", json!(1)));
    let group =
        text(&alice.ask(&store, "xp.graph.group.define", json!({"name": "launch"}))["group_id"]);
    let member = |entity_type: &str, id: &str| json!({"group_id": group, "entity_type": entity_type, "entity_id": id});
    let add = "xp.graph.group.membership.add";
    let remove = "xp.graph.group.membership.remove";
    let groups = |who: &Daemon| list(&who.ask(&store, "xp.graph.group.list", json!({}))["groups"]);
    bob.refused(&store, add, member("event", &of_bob), "ENTITY_NOT_FOUND");
    assert!(groups(&bob).is_empty());

    for (entity_type, id) in [("event", &*of_alice), ("key", &bob.id), ("record", "crm:42")] {
        alice.ask(&store, add, member(entity_type, id));
    }
    bob.ask(&store, add, member("event", &of_bob));
    bob.refused(&store, add, member("key", &store.id), REFUSED);
    assert_eq!(
        (&groups(&bob)[0]["name"], &groups(&bob)[0]["records"]),
        (&json!("launch"), &json!(["crm:42"]))
    );
    let in_group = |who| matching(who, &store, is("annotations.groups", "eq", &*group));
    assert_eq!((in_group(&store).len(), in_group(&bob)), (2, vec![of_bob]));

    alice.ask(&store, remove, member("event", &of_alice));
    alice.ask(&store, remove, member("key", &bob.id));
    assert!(in_group(&alice).is_empty() && groups(&bob).is_empty() && groups(&alice).len() == 1);
}

#[test]
fn no_request_spoils_the_store_or_its_record() {
    let store = Daemon::configured(&[], "heartbeat_secs = 1");
    let alice = Daemon::new(&[&store]);
    alice.befriend(&store);
    let id = note(&alice, &store, "a.b", json!(1));
    let private = note(&store, &store, "a.b", json!(2));
    let deep = (0..17).fold(json!(1), |inner, _| json!([inner]));
    alice.refused(&store, ANNOTATE, on(&id, json!({"ai": {"x": deep}})), "FIELD_OUT_OF_RANGE");
    let magic = r#"{"a": 1, "\u0024serde_json::private::RawValue": "x"}"#;
    let call = format!(r#"{{"to": "{}", "kind": "{ANNOTATE}", "payload": {magic}}}"#, store.id);
    assert!(alice.call("POST /xp/call", call).1["error"].to_string().contains("is reserved"));
    let [hidden, absent] = [&private, &"0".repeat(64)]
        .map(|id| alice.respond(&store.id, ANNOTATE, on(id, json!({})), json!({})));
    assert_eq!(hidden["payload"], absent["payload"]);

    let group =
        text(&alice.ask(&store, "xp.graph.group.define", json!({"name": "brief"}))["group_id"]);
    alice.ask(&store, ANNOTATE, on(&id, json!({"ai": {"x": 1}})));
    store.ask(&store, ANNOTATE, on(&id, json!({"recipient": {"note": "mine"}})));
    let requests = || matching(&store, &store, is("kind", "eq", ANNOTATE));
    for policy in ["delete_after_days", "revoke_recipient_access"] {
        let request = json!({"event_ids": [requests()[0]], "policy": policy, "value": 0});
        alice.refused(&store, "xp.store.retention", request, REFUSED);
    }
    alice.ask(
        &store,
        "xp.store.retention",
        json!({"event_ids": [group], "policy": "delete_after_days", "value": 0}),
    );
    until("the group to go", || matching(&store, &store, is("id", "eq", &*group)).is_empty());

    assert_eq!(requests().len(), 2);
    store.run(&["inbox", "delete", "--from", &alice.id]);
    assert_eq!(requests(), [""; 0]);
    store.run(&["history", "delete", "--all"]);
    assert_eq!(store.run(&["history", "export"]), "");
}
