//! What thieves and dropped guardians can and cannot do.

use std::fs;

use serde_json::{Value, json};

use super::{NO_DELAY, PHRASE, assert_moved, friend_of, friends, plan};
use crate::daemon::{Daemon, failure, list, text, until};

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
fn dropped_guardians_name_no_successor() {
    let (bob, mut alice) = friends(NO_DELAY);
    let mailbox = Daemon::configured(&[&bob], "[mailbox]");
    until("the mailbox", || alice.call(&format!("POST /agents/ping/{}", mailbox.id), "").0 == 200);
    alice.use_mailbox(&mailbox, &[]);
    let guardians = [(); 2].map(|()| friend_of(&alice, &bob));
    let mut away = friend_of(&alice, &bob);
    plan(&alice, json!({"passphrase": PHRASE, "guardians": [guardians[0].id, guardians[1].id]}));

    // The guardians keep their shares by not listening.
    guardians.iter().for_each(|it| alice.trust(&it.id, "blocked"));
    away.kill();
    for _ in 0..2 {
        alice.ok("PUT /xp/recovery", json!({"passphrase": PHRASE, "current_passphrase": PHRASE}));
        alice.await_value("/xp/recovery", "/own/unconfirmed", json!([away.id]));
    }
    alice.kill();
    assert_eq!(list(&bob.get("/xp/recovery")["kept"][0]["retired_keys"]).len(), 2);

    let usurper = Daemon::new(&[&bob]);
    usurper.run(&["recovery", "begin", &alice.id, "--from", &guardians[0].id]);
    for guardian in &guardians {
        guardian.run(&["recovery", "release", &alice.id, &usurper.id, "--yes"]);
    }
    until("Bob's refusal", || {
        usurper.run(&["recovery"]).contains(&format!("refused by {:.12}: the plan of", bob.id))
    });
    assert_eq!(bob.get("/xp/recovery")["successions"], json!([]));
    drop(usurper);

    // The successor brings the present plan to a contact that has missed both changes.
    away.start();
    let new = Daemon::new(&[&mailbox, &away]);
    until("a link", || new.is_linked_to(&mailbox.machine));
    let begin = json!({"old_key": alice.id, "from": mailbox.id, "passphrase": PHRASE});
    new.ok("POST /xp/recovery/attempts", begin);
    assert_moved(&bob, &alice.id, &new, "recovery_key");
    away.await_value("/xp/recovery", "/successions/0/state", "moved");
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

#[test]
fn a_succession_keeps_the_old_keys_messages_and_takes_no_more() {
    let (mut bob, alice) = friends(NO_DELAY);
    let acme = friend_of(&alice, &bob);
    plan(&alice, json!({"organization": acme.id}));
    alice.deliver(&bob, json!("the door code"));
    let task = json!({"to": bob.id, "task": "count", "parameters": {}});
    alice.ok("POST /xp/delegations", task);
    bob.await_value("/waiting", "/delegations", 1);
    acme.run(&["recovery", "issue", &alice.id, &acme.id, "--yes"]);
    assert_moved(&bob, &alice.id, &acme, "organization");

    bob.restart();
    assert!(bob.run(&["history"]).contains("the door code"));
    assert!(bob.payloads().contains(&json!("the door code")));
    assert_eq!(list(&bob.get("/xp/delegations")["delegations"]).len(), 1);
    let origin = json!({"agent_id": alice.id, "machine_id": alice.machine});
    assert_eq!(bob.ok("POST /trust/evaluate", origin)["decision"], "RejectBlocked");

    bob.run(&["contacts", "revoke", &alice.id, "--reason", "it was stolen"]);
    bob.restart();
    assert!(!bob.run(&["history"]).contains("the door code"));
}

#[test]
fn a_queued_share_is_in_no_reader() {
    let (bob, alice) = friends(NO_DELAY);
    let carol = friend_of(&alice, &bob);
    plan(&alice, json!({"guardians": [bob.id, carol.id]}));
    let mut new = Daemon::new(&[&bob]);
    until("its key", || !bob.discovered(&new.id).is_null());
    new.kill();
    bob.run(&["recovery", "release", &alice.id, &new.id, "--yes"]);
    let id = bob.last_sent("xp.recovery.release").0;

    let of_kind = json!({"filter": "kind=xp.recovery.release"});
    assert_eq!(bob.ok("POST /xp/history", of_kind.clone())["events"], json!([]));
    assert_eq!(bob.ok("POST /xp/store/query", of_kind)["result"]["events"], json!([]));
    assert_eq!(bob.call("POST /xp/store/get", json!({"id": id})).0, 404);
    for command in [&["--json", "history"][..], &["history", "export"], &["--json", "outbox"]] {
        let shown = bob.run(command);
        assert!(!shown.contains("holding") && !shown.contains("recovery.release"), "{command:?}");
    }
}

#[test]
fn a_plan_that_does_not_name_its_bearers_authority_contests_nothing() {
    let (mut bob, mut alice) = friends("");
    let acme = friend_of(&alice, &bob);
    alice.kill();
    bob.kill();
    let mut thief = alice.copy(&[]);
    thief.start();
    thief.trust(&acme.id, "blocked");
    thief.ok("PUT /xp/recovery", json!({"organization": bob.id}));
    let rival = thief.last_sent("xp.recovery.pin").1["plan"].clone();
    drop(thief);

    bob.start();
    alice.start();
    plan(&alice, json!({"organization": acme.id}));
    acme.run(&["recovery", "issue", &alice.id, &acme.id, "--yes"]);
    bob.await_value("/xp/recovery", "/successions/0/state", "pending");
    let mut recover = bob.payloads().into_iter().find(|it| it["authority"].is_object()).unwrap();
    recover["plan"] = rival;
    acme.refused(&bob, "xp.key.recover", recover, "SIGNATURE_INVALID");
    assert_eq!(bob.get("/xp/recovery")["kept"][0]["contested"], false);
}
