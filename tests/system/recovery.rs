//! A new key takes an old one's place.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, succeeded, text, until};

mod theft;

const NO_DELAY: &str = "[limits]\nrecovery_delay_secs = 0\n";
const PHRASE: &str = "correct horse battery staple";

/// Bob, whom everyone dials, and Alice, who is his contact.
fn friends(config: &str) -> (Daemon, Daemon) {
    let bob = Daemon::configured(&[], config);
    let alice = Daemon::new(&[&bob]);
    alice.befriend(&bob);
    bob.run(&["contacts", "label", &alice.id, "alice"]);
    alice.run(&["contacts", "label", &bob.id, "bob"]);
    (bob, alice)
}

fn friend_of(alice: &Daemon, bob: &Daemon) -> Daemon {
    let friend = Daemon::configured(&[bob, alice], NO_DELAY);
    alice.befriend(&friend);
    friend
}

fn plan(alice: &Daemon, request: Value) {
    alice.ok("PUT /xp/recovery", request);
    alice.await_value("/xp/recovery", "/own/unconfirmed", json!([]));
}

#[track_caller]
fn assert_moved(bob: &Daemon, old: &str, new: &Daemon, way: &str) {
    bob.await_value("/xp/recovery", "/successions/0/state", "moved");
    assert_eq!(bob.get("/xp/recovery")["successions"][0]["way"], way);
    let contact = &bob.get(&format!("/contacts/{}", new.id))["contact"];
    assert_eq!((&contact["label"], &contact["trust_level"]), (&json!("alice"), &json!("trusted")));
    assert!(
        text(&bob.get(&format!("/contacts/{old}/revocations"))["revocations"][0]["reason"])
            .contains(&new.id)
    );
    assert!(
        bob.run(&["inbox"]).contains("new key") && bob.run(&["recovery"]).contains("alice moved")
    );
    bob.run(&["send", "alice", "welcome back", "--wait", "60"]);
    assert!(new.run(&["inbox"]).contains("bob [accepted]  welcome back"));
}

#[test]
fn three_of_five_guardians_restore_an_agent_and_two_cannot() {
    let (bob, alice) = friends(NO_DELAY);
    let guardians = [(); 5].map(|()| friend_of(&alice, &bob));
    let ids = guardians.each_ref().map(|it| it.id.as_str()).join(",");
    let planning = |guardians, threshold| {
        alice.command(&["recovery", "plan", "--guardians", guardians, "--threshold", threshold])
    };
    assert!(failure(&mut planning(&bob.id, "2")).contains("`guardians`"));
    assert!(failure(&mut planning(&ids, "6")).contains("`threshold`"));
    let made = planning(&ids, "3").output().unwrap();
    assert!(String::from_utf8_lossy(&made.stderr).contains("can never be changed"));
    assert!(succeeded(made).contains("any 3"));
    alice.await_value("/xp/recovery", "/own/unconfirmed", json!([]));
    assert!(!alice.has_on_disk("\"share\"") && guardians[0].has_on_disk("\"share\""));
    let old = alice.id.clone();
    drop(alice);

    let mut new = Daemon::new(&[&bob]);
    let attempt = format!("/xp/recovery/attempts/{old}");
    new.run(&["recovery", "begin", &old, "--from", &bob.id]);
    new.run(&["recovery", "abandon", &old]);
    assert_eq!(new.get("/xp/recovery")["attempts"], json!([]));
    assert_eq!(guardians[3].run(&["recovery", "release", &old, &new.id, "--yes"]).trim(), "sent");
    until("the refusal", || guardians[3].run(&["inbox"]).contains("kith recovery begin"));
    new.run(&["recovery", "begin", &old, "--from", &guardians[4].id]);
    assert!(
        failure(&mut guardians[0].command(&["recovery", "release", &old, &new.id]))
            .contains("a person must confirm")
    );
    let id = new.id.clone();
    let release = |n: usize| guardians[n].run(&["recovery", "release", &old, &id, "--yes"]);
    for n in [0, 4] {
        release(n);
    }
    until("two shares", || list(&new.get(&attempt)["guardians"]).len() == 2);

    // A third passes on one of those shares as its own, and then a damaged one.
    new.kill();
    release(0);
    let mut theirs = guardians[0].last_sent("xp.recovery.release").1;
    new.start();
    assert!(
        text(
            &guardians[1].refused(&new, "xp.recovery.release", theirs.clone(), "SIGNATURE_INVALID")
                ["message"]
        )
        .contains("foreign")
    );
    theirs["holding"]["payload"]["holder"] = guardians[1].id.as_str().into();
    assert!(text(&guardians[1].refused(&new, "xp.recovery.release", theirs, "SIGNATURE_INVALID")["message"]).contains("damaged"));
    let shown = new.run(&["recovery"]);
    assert!(
        shown.contains("2 of 3 shares")
            && shown.contains(&format!("refused from {:.12}", guardians[1].id)),
        "{shown}"
    );
    assert_eq!(
        (&bob.get("/xp/recovery")["successions"], &new.get("/contacts")["total"]),
        (&json!([]), &json!(0))
    );

    release(2);
    new.await_value(&attempt, "/recovered", true);
    assert_moved(&bob, &old, &new, "recovery_key");
    guardians[3].await_value("/xp/recovery", "/successions/0/new_key", new.id.as_str());
}

#[test]
fn a_passphrase_recovers_from_a_mailbox_and_changes_the_plan() {
    let (bob, alice) = friends(NO_DELAY);
    assert!(
        text(&alice.call("PUT /xp/recovery", json!({"passphrase": PHRASE})).1["error"])
            .contains("needs a mailbox")
    );
    let mailbox = Daemon::configured(&[&bob], "[mailbox]");
    until("the mailbox", || alice.call(&format!("POST /agents/ping/{}", mailbox.id), "").0 == 200);
    alice.use_mailbox(&mailbox, &[]);
    plan(&alice, json!({"passphrase": "the first passphrase"}));
    let change = |current| json!({"passphrase": PHRASE, "current_passphrase": current});
    assert_eq!(
        alice.call("PUT /xp/recovery", change(Value::Null)).1["field"],
        "current_passphrase"
    );
    plan(&alice, change("the first passphrase".into()));
    assert!(
        !alice.has_on_disk("proof_hash")
            && !alice.has_on_disk(PHRASE)
            && !mailbox.has_on_disk(PHRASE)
    );
    let old = alice.id.clone();
    let new = Daemon::new(&[&mailbox]);
    drop(alice);

    until("a link", || new.is_linked_to(&mailbox.machine));
    let begin = |phrase| {
        fs::write(new.file("phrase"), phrase).unwrap();
        let mut command =
            new.command(&["recovery", "begin", &old, "--from", &mailbox.id, "--passphrase-file"]);
        command.arg(new.file("phrase"));
        command
    };
    assert!(failure(&mut begin("the first passphrase")).contains("the passphrase is wrong"));
    assert_eq!(new.get("/xp/recovery")["attempts"], json!([]));
    assert!(
        succeeded(begin(PHRASE).output().unwrap())
            .contains("is recovered; contacts taken over: 2.")
    );
    assert_moved(&bob, &old, &new, "recovery_key");
}

#[test]
fn an_organisation_issues_a_new_key_and_a_thief_cannot() {
    let (bob, mut alice) = friends(NO_DELAY);
    let acme = friend_of(&alice, &bob);
    let accomplice = Daemon::new(&[&bob]);
    plan(&alice, json!({"organization": acme.id}));
    alice.kill();

    let mut thief = Daemon::prepare(&[&bob, &accomplice]);
    fs::copy(alice.file("agent.key"), thief.file("agent.key")).unwrap();
    thief.start();
    thief.befriend(&accomplice);
    until("a link", || thief.is_linked_to(&bob.machine));
    thief.trust(&bob.id, "trusted");
    let made = thief.ok("PUT /xp/recovery", json!({"organization": accomplice.id}));
    assert_eq!(made["unconfirmed"], json!([bob.id]));
    accomplice.run(&["recovery", "issue", &alice.id, &accomplice.id, "--yes"]);
    until("Bob's refusal", || {
        accomplice.payloads().iter().any(|it| it["code"] == "SIGNATURE_INVALID")
    });
    assert_eq!(bob.get("/xp/recovery")["successions"], json!([]));

    let new = Daemon::new(&[&bob]);
    new.run(&["recovery", "begin", &alice.id, "--from", &acme.id]);
    accomplice.run(&["recovery", "issue", &alice.id, &new.id, "--yes"]);
    until("the new agent's refusal", || {
        accomplice.payloads().iter().any(|it| it.to_string().contains("has named another"))
    });
    acme.run(&["recovery", "issue", &alice.id, &new.id, "--yes"]);
    assert_moved(&bob, &alice.id, &new, "organization");
    assert_eq!(
        bob.ok("POST /trust/evaluate", json!({"agent_id": thief.id, "machine_id": thief.machine}))
            ["decision"],
        "RejectBlocked"
    );
}

#[test]
fn an_authority_that_another_agent_replays_brings_no_contacts() {
    let (bob, mut alice) = friends(NO_DELAY);
    let acme = friend_of(&alice, &bob);
    plan(&alice, json!({"organization": acme.id}));
    alice.kill();
    let new = Daemon::new(&[&bob, &acme]);
    let attempt = format!("/xp/recovery/attempts/{}", alice.id);
    new.run(&["recovery", "begin", &alice.id, "--from", &acme.id]);
    acme.run(&["recovery", "issue", &alice.id, &new.id, "--yes"]);
    assert_moved(&bob, &alice.id, &new, "organization");

    // Every contact has been shown both of these.
    let stored = |daemon: &Daemon, space: &str, field: &str| {
        let database = rusqlite::Connection::open(daemon.file("kith.db")).unwrap();
        let query = "SELECT value -> ?2 FROM records WHERE space = ?1";
        let json: String = database.query_row(query, [space, field], |row| row.get(0)).unwrap();
        serde_json::from_str::<Value>(&json).unwrap()
    };
    let planted = "ab".repeat(32);
    let issue = json!({
        "plan": stored(&bob, "xp.recovery.pinned", "signed"),
        "authority": stored(&new, "xp.recovery.attempts", "authority"),
        "contacts": [[planted, "trusted", "bank"]],
    });
    new.run(&["recovery", "abandon", &alice.id]);
    new.run(&["recovery", "begin", &alice.id, "--from", &acme.id]);
    bob.refused(&new, "xp.recovery.issue", issue.clone(), "SIGNATURE_INVALID");
    assert_eq!(new.get(&attempt)["recovered"], false);
    assert!(!new.run(&["contacts"]).contains("bank"));
    acme.ask(&new, "xp.recovery.issue", issue);
    assert!(new.run(&["contacts"]).contains("bank"));
}

#[test]
fn an_heir_must_wait_out_the_silence_and_a_new_plan_needs_a_person() {
    let (bob, mut alice) = friends("");
    let heir = friend_of(&alice, &bob);
    plan(&alice, json!({"heir": {"agent": heir.id, "silence": 1}}));
    assert!(heir.run(&["recovery"]).contains("you are its heir"));
    let issue = || {
        heir.call(
            &format!("POST /xp/recovery/kept/{}/issue", alice.id),
            json!({"new_key": heir.id}),
        )
    };
    assert!(text(&issue().1["error"]).contains("has not been silent"));
    let old = alice.id.clone();
    alice.run(&["down"]);
    alice.kill();
    until("the silence", || {
        heir.call(&format!("POST /xp/recovery/kept/{old}/issue"), json!({"new_key": heir.id})).0
            == 200
    });

    bob.await_value("/waiting", "/successions", 1);
    assert!(bob.run(&["recovery"]).contains("because its plan was new"));
    assert_eq!(bob.get(&format!("/contacts/{old}"))["contact"]["trust_level"], "trusted");
    assert!(
        failure(&mut bob.command(&["recovery", "accept", "alice", &"ab".repeat(32), "--yes"]))
            .contains("the key that asked")
    );
    bob.run(&["recovery", "accept", "alice", &heir.id, "--yes"]);
    assert_moved(&bob, &old, &heir, "heir");
}

#[test]
fn a_key_that_was_revoked_as_stolen_is_succeeded_and_its_policy_holds() {
    let (bob, mut alice) = friends(NO_DELAY);
    let acme = friend_of(&alice, &bob);
    plan(&alice, json!({"organization": acme.id}));
    alice.kill();
    bob.run(&["controlled", "policy", "alice", "--revocable"]);
    bob.run(&["grants", "add", "alice", "--capability", "acme.read", "--force"]);
    let revoked = bob.run(&["contacts", "revoke", "alice", "--reason", "stolen"]);
    assert!(revoked.contains("(alice) is revoked"), "{revoked}");
    assert!(bob.run(&["contacts"]).contains("revoked"));
    assert!(text(&bob.get("/xp/grants")["grants"][0]["warning"]).contains("key is revoked"));

    acme.run(&["recovery", "issue", &alice.id, &acme.id, "--yes"]);
    bob.await_value("/xp/recovery", "/successions/0/state", "pending");
    assert!(bob.run(&["recovery"]).contains("because you have blocked or revoked its old key"));
    bob.run(&["recovery", "accept", &alice.id, &acme.id, "--yes"]);
    assert_eq!(bob.get(&format!("/contacts/{}", acme.id))["contact"]["trust_level"], "known");
    assert_eq!(
        bob.get("/xp/locks")["policies"],
        json!([{"agent_id": acme.id, "default_policy": {"mode": "revocable"}}])
    );
}

#[test]
fn an_organisation_that_is_blocked_or_has_revoked_itself_names_nobody() {
    for is_blocked in [true, false] {
        let (bob, mut alice) = friends(NO_DELAY);
        let mut acme = friend_of(&alice, &bob);
        let new = Daemon::new(&[&bob]);
        acme.befriend(&bob);
        plan(&alice, json!({"organization": acme.id}));
        alice.kill();
        // The successor has the organisation's word, and Bob has not seen it yet.
        new.run(&["recovery", "begin", &alice.id, "--from", &acme.id]);
        bob.trust(&new.id, "blocked");
        acme.run(&["recovery", "issue", &alice.id, &new.id, "--yes"]);
        new.await_value(&format!("/xp/recovery/attempts/{}", alice.id), "/recovered", true);
        until("Bob's refusal", || {
            list(&new.get("/xp/outbox")["queues"]).iter().all(|it| it["to"] != *bob.id)
        });
        if is_blocked {
            bob.trust(&acme.id, "blocked");
        } else {
            acme.ok("POST /xp/keys/revocations", json!({"key": acme.id, "own_key": true}));
            bob.await_value("/xp/keys", "/revocations/0/key", acme.id.as_str());
        }
        acme.kill();

        bob.trust(&new.id, "unknown");
        new.run(&["recovery", "announce", &alice.id, &bob.id]);
        until("his reason", || {
            new.payloads().iter().any(|it| it.to_string().contains("names no successor"))
        });
        assert_eq!(bob.get("/xp/recovery")["successions"], json!([]));
    }
}
