//! What thieves and dropped guardians can and cannot do.

use std::fs;

use serde_json::{Value, json};

use super::{NO_DELAY, assert_moved, friend_of, friends, plan};
use crate::daemon::{Daemon, failure, list, text};

/// Makes it long ago that a daemon met its contacts.
fn age_contacts(daemon: &mut Daemon) {
    daemon.kill();
    let path = daemon.file("contacts.json");
    let mut file: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    for contact in file["contacts"].as_array_mut().unwrap() {
        contact["added_at"] = 1.into();
    }
    fs::write(path, file.to_string()).unwrap();
    daemon.start();
}

fn revoke_own_key(alice: &Daemon, bob: &Daemon) {
    alice.ok("POST /xp/keys/revocations", json!({"key": alice.id, "own_key": true}));
    bob.await_value("/xp/keys", "/revocations/0/key", alice.id.as_str());
}

fn labelled(daemon: &Daemon, label: &str) -> Option<String> {
    let contacts = list(&daemon.get("/contacts")["contacts"]);
    contacts.iter().find(|it| it["label"] == label).map(|it| text(&it["agent_id"]))
}

#[test]
fn a_revocation_contests_a_thiefs_first_plan() {
    let (bob, mut alice) = friends(NO_DELAY);
    let mallory = Daemon::new(&[&bob]);
    alice.kill();
    let mut thief = alice.copy(&[&bob, &mallory]);
    thief.start();
    thief.befriend(&mallory);
    plan(&thief, json!({"organization": mallory.id}));
    drop(thief);

    alice.start();
    revoke_own_key(&alice, &bob);
    assert_eq!(bob.get("/xp/recovery")["kept"][0]["contested"], true);
    mallory.run(&["recovery", "issue", &alice.id, &mallory.id, "--yes"]);
    bob.await_value("/xp/recovery", "/successions/0/state", "pending");
    assert_eq!(labelled(&bob, "alice"), Some(alice.id.clone()));
}

#[test]
fn a_plan_that_came_after_the_introduction_is_shown_and_needs_a_person() {
    let (mut bob, alice) = friends(NO_DELAY);
    let acme = friend_of(&alice, &bob);
    age_contacts(&mut bob);
    plan(&alice, json!({"organization": acme.id}));
    assert_eq!(bob.get("/waiting")["recovery_plans"], 1);
    assert!(bob.run(&["status"]).contains("1 with a new recovery plan"));
    assert!(bob.run(&["recovery"]).contains("is not confirmed"));
    let key = text(&alice.get("/xp/recovery")["own"]["plan"]["recovery_key"]);
    assert!(alice.run(&["recovery"]).contains(&key));

    acme.run(&["recovery", "issue", &alice.id, &acme.id, "--yes"]);
    bob.await_value("/xp/recovery", "/successions/0/state", "pending");

    let confirm = |args: &[&str]| bob.command(&[&["recovery", "confirm", "alice"], args].concat());
    assert!(failure(&mut confirm(&[&key])).contains("a person must confirm"));
    assert!(failure(&mut confirm(&[&acme.id, "--yes"])).contains("another recovery key"));
    bob.run(&["recovery", "confirm", "alice", &key, "--yes"]);
    assert_eq!(bob.get("/waiting")["recovery_plans"], 0);

    // A confirmed plan is the way back from a theft, so it outlives the key.
    revoke_own_key(&alice, &bob);
    acme.run(&["recovery", "announce", &alice.id, &bob.id]);
    assert_moved(&bob, &alice.id, &acme, "organization");
}

#[test]
fn a_thiefs_list_of_contacts_waits_for_a_person() {
    for by_guardians in [true, false] {
        let (bob, mut alice) = friends(NO_DELAY);
        let holders = [(); 2].map(|()| Daemon::new(&[&bob, &alice]));
        holders.iter().for_each(|it| alice.befriend(it));
        let ids = holders.each_ref().map(|it| it.id.as_str());
        plan(&alice, json!({"guardians": ids, "organization": ids[0]}));
        let carol = friend_of(&alice, &bob);
        alice.await_value("/xp/recovery", "/own/unconfirmed", json!([]));

        // The thief has Alice's machine.
        let thief = "ab".repeat(32);
        alice.run(&["contacts", "remove", "bob"]);
        alice.run(&["contacts", "remove", &carol.id]);
        alice.ok("POST /contacts", json!({"agent_id": thief, "label": "bob"}));
        alice.await_value("/xp/recovery", "/own/unconfirmed", json!([thief]));
        alice.kill();

        let new = Daemon::new(&[&bob]);
        new.run(&["recovery", "begin", &alice.id, "--from", ids[0]]);
        let (verb, helpers) = if by_guardians { ("release", 2) } else { ("issue", 1) };
        for holder in &holders[..helpers] {
            holder.run(&["recovery", verb, &alice.id, &new.id, "--yes"]);
        }
        for contact in [&bob, &carol] {
            contact.await_value("/xp/recovery", "/successions/0/state", "moved");
        }
        assert_eq!(labelled(&new, "bob"), Some(bob.id.clone()));
        assert_eq!(new.get("/waiting")["contact_changes"], 3);
        assert!(new.run(&["recovery"]).contains(&format!("{thief} is known, with the label")));

        new.run(&["recovery", "review", &alice.id, "--accept", &carol.id[..8]]);
        assert_eq!(new.get("/waiting")["contact_changes"], 0);
        assert_eq!(labelled(&new, "bob"), Some(bob.id.clone()));
        let status = |agent: &str| new.call(&format!("GET /contacts/{agent}"), "").0;
        assert_eq!([status(&carol.id), status(&thief)], [200, 404]);
    }
}
