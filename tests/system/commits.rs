//! The events that a service commits together with a change of its state.

use serde_json::{Value, json};

use crate::daemon::{Daemon, list, text, until};

fn create_group(creator: &Daemon, members: &[&Daemon]) -> String {
    let members = Vec::from_iter(members.iter().map(|it| &it.id));
    let group = creator.ok("POST /xp/groups", json!({"name": "team", "members": members}));
    format!("/xp/groups/{}", text(&group["group_id"]))
}

fn texts(daemon: &Daemon, group: &str) -> Vec<Value> {
    let messages = list(&daemon.get(&format!("{group}/messages"))["messages"]);
    messages.iter().map(|it| it["text"].clone()).collect()
}

/// A contact of `alice` that she has never been linked to, and that is away.
fn never_seen_by(alice: &Daemon) -> Daemon {
    let mut contact = Daemon::new(&[]);
    contact.trust(&alice.id, "known");
    contact.kill();
    alice.trust(&contact.id, "known");
    contact
}

/// Stops a daemon, and gives it the records in which earlier versions kept events for the outbox.
pub(crate) fn leave_unqueued(daemon: &mut Daemon, events: &[(&str, Value)]) {
    daemon.kill();
    let database = rusqlite::Connection::open(daemon.file("kith.db")).unwrap();
    for (place, (key, event)) in events.iter().enumerate() {
        let record = json!({"letter": event, "key": key, "written_at": 1}).to_string();
        let change = "INSERT INTO records VALUES ('xp.letters', printf('%020d', ?), ?)";
        database.execute(change, (place, record)).unwrap();
    }
}

#[test]
fn a_member_with_a_full_queue_stops_no_other_and_what_it_misses_is_listed() {
    let alice = Daemon::configured(&[], "limits.outbox_bytes = 160_000");
    let [mut bob, carol] = [(); 2].map(|()| Daemon::new(&[&alice]));
    [&bob, &carol].iter().for_each(|it| alice.befriend(it));
    let group = create_group(&alice, &[&bob, &carol]);
    [&bob, &carol].iter().for_each(|it| it.await_value(&group, "/state", "member"));
    bob.kill();
    for seq in 1..=12 {
        alice.ok(&format!("POST {group}/messages"), json!({"text": seq.to_string()}));
        carol.await_value(&group, "/last_seq", seq);
    }

    let failures = list(&alice.get("/xp/outbox")["failures"]);
    assert!((1..12).contains(&failures.len()));
    for failure in &failures {
        let shown = [&failure["to"], &failure["code"], &failure["group"]];
        assert_eq!(shown, [&bob.id, "QUOTA_EXCEEDED", "team"]);
    }
    bob.start();
    let queued = 12 - failures.len();
    bob.await_value(&group, "/last_seq", queued);
    assert_eq!(texts(&bob, &group), texts(&alice, &group)[..queued]);
}

#[test]
fn a_member_that_was_never_seen_stops_no_other_and_gets_everything_in_order() {
    let (mut alice, bob) = Daemon::pair();
    let carol = never_seen_by(&alice);
    let group = create_group(&alice, &[&bob, &carol]);
    ["one", "two"].iter().for_each(|it| _ = alice.run(&["groups", "send", "team", it]));
    bob.await_value(&group, "/last_seq", 2);
    alice.await_value("/waiting", "/queued", 3);
    alice.restart();

    let mut carol = carol.copy(&[&alice]);
    carol.start();
    alice.run(&["groups", "send", "team", "three"]);
    carol.await_value(&group, "/last_seq", 3);
    assert_eq!(texts(&carol, &group), ["one", "two", "three"]);
}

#[test]
fn events_for_an_agent_never_seen_are_sealed_in_their_places_if_it_has_no_channel() {
    let alice = Daemon::new(&[]);
    let bob = never_seen_by(&alice);
    alice.run(&["channels", "close", &bob.id]);
    for task in ["first", "second"] {
        alice.ok("POST /xp/delegations", json!({"to": bob.id, "task": task, "parameters": {}}));
    }

    let mut bob = bob.copy(&[&alice]);
    bob.start();
    let arrived = bob.await_inbox(2);
    for (event, task) in arrived.iter().zip(["first", "second"]) {
        assert_eq!(event["payload"]["task"], task);
        assert_eq!(event["event"]["encryption"], "x25519-mlkem768");
        alice.await_fate(event, "delivered");
    }
    assert_eq!(list(&alice.ok("POST /xp/history", json!({}))["events"]).len(), 2);
}

#[test]
fn a_task_whose_event_is_cancelled_fails() {
    let alice = Daemon::new(&[]);
    let bob = never_seen_by(&alice);
    let task = alice.ok("POST /xp/delegations", json!({"to": bob.id, "task": "count"}));
    assert_eq!(alice.run(&["outbox", "cancel", "--to", &bob.id]), "cancelled 1\n");
    let path = format!("/xp/delegations/{}", text(&task["delegation_id"]));
    alice.await_value(&path, "/error/message", "it was not delivered: the event is cancelled");
}

#[test]
fn a_task_fails_if_its_recipient_turns_out_to_have_no_key_to_seal_to() {
    let mut alice = Daemon::new(&[]);
    let bob = never_seen_by(&alice);
    let task = alice.ok("POST /xp/delegations", json!({"to": bob.id, "task": "count"}));

    alice.kill();
    let address = format!("mldsa65-ed25519:{}", bob.id);
    let party = json!({"address": address, "relays": [], "opens_envelopes": false});
    let change = "INSERT INTO correspondents VALUES (unhex(?), 1, 0, ?)";
    let database = rusqlite::Connection::open(alice.file("kith.db")).unwrap();
    database.execute(change, (&bob.id, party.to_string())).unwrap();
    drop(database);
    alice.start();

    let path = format!("/xp/delegations/{}", text(&task["delegation_id"]));
    alice.await_value(&path, "/state", "failed");
    assert!(text(&alice.get(&path)["error"]["message"]).contains("no key to seal to"));
}

#[test]
fn a_result_that_is_refused_is_shown_and_can_be_given_again() {
    let (planner, worker) = Daemon::pair();
    let task = planner.ok("POST /xp/delegations", json!({"to": worker.id, "task": "count"}));
    let id = text(&task["delegation_id"]);
    let path = format!("/xp/delegations/{id}");
    worker.await_value("/xp/delegations", "/delegations/0/state", "pending");

    planner.trust(&worker.id, "blocked");
    let (_, refusal) = planner.call("POST /xp/delegations", json!({"to": worker.id, "task": "x"}));
    assert!(text(&refusal["error"]).contains("lifts a block"), "{refusal}");
    worker.run(&["delegations", "finish", &id, "6"]);
    worker.await_value(&path, "/undelivered/code", "AUTHORIZATION_INSUFFICIENT");
    assert!(worker.run(&["delegations"]).contains("completed, not delivered"));

    planner.trust(&worker.id, "known");
    until("the result", || {
        worker.call(&format!("POST {path}/answer"), json!({"payload": 6}));
        planner.get(&path)["result"] == 6
    });
    assert!(worker.get(&path)["undelivered"].is_null());
}

#[test]
fn an_upgrade_delivers_once_and_in_order_what_had_not_reached_the_outbox() {
    let (mut alice, mut bob) = Daemon::pair();
    bob.kill();
    let note = |n: u8| json!({"to": bob.id, "kind": "test.note", "payload": n});
    let mut queued = note(0);
    queued["idempotency_key"] = "a".into();
    queued["wait_ms"] = 0.into();
    alice.ok("POST /xp/send", queued);
    leave_unqueued(&mut alice, &[("a", note(0)), ("b", note(1)), ("c", note(2))]);
    alice.start();
    alice.restart();

    bob.start();
    alice.deliver(&bob, json!(3));
    assert_eq!(bob.payloads(), [0, 1, 2, 3]);
}

#[test]
fn an_upgrade_ends_a_task_whose_event_can_no_longer_be_sent() {
    let mut alice = Daemon::new(&[]);
    let bob = never_seen_by(&alice);
    let task = alice.ok("POST /xp/delegations", json!({"to": bob.id, "task": "count"}));
    let id = text(&task["delegation_id"]);
    let event = json!({
        "to": bob.id, "kind": "xp.agent.delegate", "payload": "x".repeat(2 << 20),
        "correlation_id": id, "is_watched": true,
    });
    leave_unqueued(&mut alice, &[("a", event)]);
    alice.start();

    let path = format!("/xp/delegations/{id}");
    until("the task to fail", || alice.get(&path)["state"] == "failed");
    assert_eq!(alice.get(&path)["error"]["code"], "FIELD_OUT_OF_RANGE");
    assert_eq!(alice.get("/xp/outbox")["failures"][0]["kind"], "xp.agent.delegate");
}
