//! Mail and files that a restored backup had waiting.

use kith_identity::UnixTime;
use kith_xprotocol::Timestamp;
use serde_json::{Value, json};

use super::{Shelf, restore};
use crate::commits::leave_unqueued;
use crate::daemon::{Daemon, list, succeeded, until};

fn queue(from: &Daemon, to: &Daemon, payload: &str) -> Value {
    from.send_within(&to.id, json!(payload), 0).1
}

#[track_caller]
fn await_suspension(from: &Daemon, sent: &Value) {
    until("the reason", || {
        from.fate(sent)["reason"].to_string().contains("kith suspended confirm")
    });
}

#[test]
fn queued_mail_and_files_wait_and_never_reach_a_key_that_is_revoked_again() {
    let (alice, mut bob) = Daemon::pair();
    let [mut thief, carol] = [(); 2].map(|()| Daemon::new(&[&alice]));
    alice.befriend(&thief);
    alice.befriend(&carol);
    bob.kill();
    thief.kill();
    let first = queue(&alice, &bob, "first");
    alice.run(&["send", &bob.id, "--file", &alice.put("report", "a report"), "--wait", "0"]);
    let secret = queue(&alice, &thief, "secret");
    let shelf = Shelf::new();
    shelf.run(&alice, "backup", &[]);
    alice.run(&["contacts", "revoke", &thief.id, "--reason", "stolen"]);

    let mut alice = restore(alice, &shelf, &[&carol]);
    alice.restart();
    bob.start();
    thief.start();
    until("the links", || [&bob, &thief, &carol].iter().all(|it| alice.is_linked_to(&it.machine)));
    await_suspension(&alice, &first);
    await_suspension(&alice, &secret);
    assert!(alice.run(&["suspended"]).contains(&thief.id[..8]));
    thief.refused(&alice, "xp.store.query", json!({}), "ENDPOINT_UNAVAILABLE");
    // New mail goes at once, unless it would overtake what waits.
    queue(&alice, &bob, "last");
    alice.deliver(&carol, json!("new"));
    assert!(bob.payloads().is_empty());

    alice.run(&["contacts", "revoke", &thief.id, "--reason", "stolen"]);
    alice.await_fate(&secret, "refused");
    assert_eq!(alice.get("/contacts")["revoked"], json!([thief.id]));
    assert_eq!(alice.get(&format!("/contacts/{}", thief.id))["revoked"], true);
    alice.run(&["suspended", "confirm"]);
    until("the last", || bob.payloads().last() == Some(&json!("last")));
    assert_eq!(bob.payloads()[0], "first");
    bob.await_value("/xp/files", "/files/0/state", "received");
    assert!(thief.payloads().is_empty());
}

#[test]
fn queued_mail_is_not_left_with_a_mailbox_either() {
    let (mut mailbox, alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    mailbox.kill();
    let sent = queue(&alice, &bob, "secret");
    alice.run(&["send", &bob.id, "--file", &alice.put("report", "a report"), "--wait", "0"]);
    let shelf = Shelf::new();
    shelf.run(&alice, "backup", &[]);

    let alice = restore(alice, &shelf, &[&mailbox]);
    mailbox.start();
    until("the link", || alice.is_linked_to(&mailbox.machine));
    await_suspension(&alice, &sent);
    until("the file's reason", || alice.get("/xp/files").to_string().contains("is suspended"));
    assert_eq!(alice.fate(&sent)["state"], "queued");
    assert_eq!(list(&alice.get("/xp/files")["files"])[0]["state"], "waiting");

    alice.run(&["suspended", "confirm"]);
    alice.await_fate(&sent, "mailboxed");
    alice.await_value("/xp/files", "/files/0/state", "mailboxed");
}

#[test]
fn a_restored_mailbox_keeps_what_it_holds_until_it_is_confirmed() {
    let (mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    alice.leave(&bob, json!("held"));
    alice.kill();
    let shelf = Shelf::new();
    shelf.run(&mailbox, "backup", &[]);

    let mailbox = restore(mailbox, &shelf, &[]);
    bob.start();
    assert!(list(&mailbox.get("/suspended")["recipients"]).contains(&json!(bob.id)));
    until("the refusal", || bob.run(&["mailboxes"]).contains("is suspended"));
    assert!(bob.payloads().is_empty());

    mailbox.run(&["suspended", "confirm"]);
    until("the mail", || bob.payloads() == ["held"]);
}

#[test]
fn a_mailbox_that_revokes_a_key_says_what_now_holds_there() {
    let (mailbox, _alice, bob) = Daemon::with_mailbox("");
    let revoke = ["contacts", "revoke", &bob.id, "--reason", "stolen"];
    let said = mailbox.command(&revoke).output().unwrap();
    assert!(String::from_utf8_lossy(&said.stdout).contains("no longer collect mail from this"));
    assert!(!String::from_utf8_lossy(&said.stderr).contains("can still collect"));
}

#[test]
fn one_agents_mail_can_be_released_alone() {
    let (alice, mut bob) = Daemon::pair();
    let mut carol = Daemon::new(&[&alice]);
    alice.befriend(&carol);
    bob.kill();
    carol.kill();
    queue(&alice, &bob, "for Bob");
    let held = queue(&alice, &carol, "for Carol");
    let shelf = Shelf::new();
    shelf.run(&alice, "backup", &[]);

    let mut alice = restore(alice, &shelf, &[]);
    bob.start();
    carol.start();
    alice.run(&["suspended", "confirm", &bob.id]);
    until("Bob's mail", || bob.payloads() == ["for Bob"]);
    alice.restart();
    alice.deliver(&bob, json!("more"));
    await_suspension(&alice, &held);
    assert_eq!(alice.get("/suspended")["recipients"], json!([carol.id]));
    assert!(carol.payloads().is_empty());
}

#[test]
fn what_an_earlier_version_had_not_yet_queued_waits_too() {
    let (mut alice, bob) = Daemon::pair();
    let note = json!({"to": bob.id, "kind": "test.note", "payload": "old"});
    leave_unqueued(&mut alice, &[("a", note)]);
    let shelf = Shelf::new();
    shelf.run(&alice, "backup", &[]);

    let alice = restore(alice, &shelf, &[&bob]);
    await_suspension(&alice, &queue(&alice, &bob, "new"));
    assert!(bob.payloads().is_empty());
    alice.run(&["suspended", "confirm", &bob.id]);
    until("the mail", || bob.payloads() == ["old", "new"]);
}

#[test]
fn a_restore_shows_when_its_backup_was_made() {
    let (alice, _bob) = Daemon::pair();
    let shelf = Shelf::new();
    let made = succeeded(shelf.command(&alice, "backup").arg("--json").output().unwrap());
    let seconds = serde_json::from_str::<Value>(&made).unwrap()["backed_up_at"].as_u64().unwrap();
    let made = Timestamp::from(UnixTime::from_secs(seconds)).to_string();
    drop(alice);

    let mut alice = Daemon::prepare(&[]);
    let restored = succeeded(shelf.command(&alice, "restore").output().unwrap());
    alice.start();
    for said in [restored, alice.run(&["suspended"]), alice.run(&["status"])] {
        assert!(said.contains(&made), "{made}: {said}");
    }
}
