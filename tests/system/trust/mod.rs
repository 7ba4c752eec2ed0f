//! Contacts, and how soon a change to one is felt.

mod ending;
mod names;
mod pinned_records;
mod under_way;

use std::fs;

use serde_json::json;

use crate::daemon::{Daemon, list, until};

#[test]
fn a_blocked_sender_is_gone_from_streams_and_history_also_after_a_restart() {
    let (mut bob, mallory) = Daemon::pair();
    let (events, messages) = (bob.stream("/xp/stream"), bob.stream("/events?topic=news"));
    mallory.await_audience("news", 1);
    mallory.deliver(&bob, json!("before"));
    mallory.publish("news", "before");
    assert_eq!(events.next()["payload"], "before");
    messages.expect("before");

    bob.trust(&mallory.id, "blocked");
    mallory.publish("news", "after");
    let (status, refused) = mallory.send(&bob.id, json!("after"));
    assert_eq!((status, &refused["state"]), (403, &json!("refused")));
    bob.deliver(&bob, json!("own"));
    bob.publish("news", "own");
    assert_eq!(events.next()["payload"], "own");
    messages.expect("own");

    for _ in ["now", "after a restart"] {
        assert_eq!(bob.payloads(), ["own"]);
        assert_eq!(bob.stream("/xp/stream?after=0").next()["payload"], "own");
        let history = bob.ok("POST /xp/history", json!({}))["events"].to_string();
        assert!(history.contains("\"own\"") && !history.contains("\"before\""));
        assert_eq!(mallory.send(&bob.id, json!("again")).0, 403);
        assert!(bob.discovered(&mallory.id).is_null());
        assert_eq!(bob.send(&mallory.id, json!("no")).1["code"], "RECIPIENT_BLOCKED");
        bob.restart();
    }

    bob.trust(&mallory.id, "known");
    until("discovery", || bob.discovered(&mallory.id).is_object());
    assert_eq!(bob.payloads(), ["before", "own"]);
}

#[test]
fn a_pin_keeps_out_a_thief_of_the_agents_key() {
    let (bob, alice) = Daemon::pair();
    bob.run(&["contacts", "pin", &alice.id[..8]]);
    let mut thief = Daemon::prepare(&[&bob]);
    fs::copy(alice.file("agent.key"), thief.file("agent.key")).unwrap();
    thief.start();
    assert_eq!(thief.id, alice.id);

    let messages = bob.stream("/events?topic=news");
    assert_eq!(thief.send(&bob.id, json!("from the thief")).0, 403);
    assert_eq!(thief.publish("news", "from the thief"), 0);
    until("Bob's subscription", || alice.publish("news", "from Alice") == 1);
    messages.expect("from Alice");

    bob.deliver(&alice, json!("for Alice"));
    assert_eq!((alice.payloads(), thief.payloads()), (vec![json!("for Alice")], vec![]));
    assert_eq!(bob.discovered(&alice.id)["machine_id"], alice.machine);
    assert_eq!(list(&bob.get(&format!("/contacts/{}/machines", alice.id))["machines"]).len(), 1);

    bob.run(&["contacts", "unpin", &alice.id]);
    thief.deliver(&bob, json!("now allowed"));
}

#[test]
fn announcements_add_machine_records_but_no_contacts() {
    let (bob, alice) = Daemon::pair();
    let stranger = Daemon::new(&[&bob]);
    until("discovery", || bob.discovered(&stranger.id).is_object());
    let [contact] = &list(&bob.get("/contacts")["contacts"])[..] else { panic!("not one contact") };
    assert_eq!(
        (&contact["machines"][0]["machine_id"], &contact["machines"][0]["pinned"]),
        (&json!(alice.machine), &json!(false))
    );
    assert!(contact["last_seen"].is_u64());
}

#[test]
fn a_revocation_is_final() {
    let (mut bob, alice) = Daemon::pair();
    let path = format!("/contacts/{}", alice.id);
    bob.ok(&format!("POST {path}/revoke"), json!({"reason": "laptop stolen"}));
    bob.ok(&format!("DELETE {path}"), "");
    bob.restart();
    assert_eq!(alice.send(&bob.id, json!(1)).0, 403);
    assert_eq!(bob.call("POST /contacts", json!({"agent_id": alice.id})).0, 409);
    let record = &bob.get(&format!("{path}/revocations"))["revocations"][0];
    assert_eq!(
        (&record["reason"], &record["revoker_id"]),
        (&json!("laptop stolen"), &json!(bob.id))
    );
}

#[test]
fn an_edit_to_the_file_takes_effect_and_a_broken_one_is_left_alone() {
    let (bob, alice) = Daemon::pair();
    let blocked =
        json!({"contacts": [{"agent_id": alice.id.to_uppercase(), "trust_level": "Blocked"}]});
    fs::write(bob.file("contacts.json"), blocked.to_string()).unwrap();
    until("the edit", || bob.discovered(&alice.id).is_null());

    fs::write(bob.file("contacts.json"), "{\"contacts\": [").unwrap();
    until("the warning", || bob.warnings().contains("contacts.json is damaged"));
    assert_eq!(
        bob.call("POST /contacts/trust", json!({"agent_id": alice.id, "level": "trusted"})).0,
        500
    );
    assert_eq!(alice.send(&bob.id, json!(1)).0, 403);
    assert_eq!(fs::read_to_string(bob.file("contacts.json")).unwrap(), "{\"contacts\": [");
}
