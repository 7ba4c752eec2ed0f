//! Forward secrecy.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, text, until};

const RATCHET: &str = "kith-ratchet-v1";

fn open(one: &Daemon, other: &Daemon) {
    one.run(&["channels", "open", &other.id]);
    await_open(one, other);
}

fn await_open(one: &Daemon, other: &Daemon) {
    for (one, other) in [(one, other), (other, one)] {
        one.await_value(&format!("/xp/channels/{}", other.id), "/state", "open");
    }
}

/// The payloads in the inbox, once there are `count`. All must have come through the channel.
#[track_caller]
fn received(daemon: &Daemon, count: usize) -> Value {
    let events = daemon.await_inbox(count);
    assert!(events.iter().all(|it| it["event"]["encryption"] == RATCHET));
    events.iter().map(|it| it["payload"].clone()).collect()
}

#[test]
fn todays_keys_do_not_open_yesterdays_traffic() {
    let (mut bob, mut alice) = Daemon::pair();
    open(&alice, &bob);
    bob.kill();
    let sent = alice.send_within(&bob.id, json!("yesterday's secret"), 0).1;
    alice.kill();
    // A copy of Alice's outbox will send the very same bytes again.
    let (captured, yesterday) = (alice.copy(&[]), bob.copy(&[]));
    bob.start();
    alice.start();
    assert_eq!(received(&bob, 1), json!(["yesterday's secret"]));
    fs::write(bob.file("event.json"), bob.inbox()[0]["event"].to_string()).unwrap();
    let event = bob.file("event.json");
    bob.run(&["event", "verify", event.to_str().unwrap()]);
    assert!(failure(bob.command(&["event", "open"]).arg(&event)).contains("no lasting key"));
    bob.run(&["history", "delete", "--all"]);
    until("the text to be gone from the disk", || !bob.has_on_disk("yesterday's secret"));
    bob.kill();
    alice.kill();

    for (stolen, fate) in [(&bob, "refused"), (&yesterday, "delivered")] {
        let mut thief = stolen.copy(&[]);
        // The thief has no use for the guard against replays.
        rusqlite::Connection::open(thief.file("kith.db"))
            .unwrap()
            .execute("DELETE FROM deleted", [])
            .unwrap();
        thief.start();
        let mut replayer = captured.copy(&[&thief]);
        replayer.start();
        replayer.await_fate(&sent, fate);
        assert_eq!(thief.inbox().iter().any(|it| it["id"] == sent["id"]), fate == "delivered");
    }
}

#[test]
fn a_thief_cannot_have_the_past_sent_again() {
    let (bob, alice) = Daemon::pair();
    open(&alice, &bob);
    let sent = alice.send(&bob.id, json!("once")).1;
    bob.ask(&alice, "xp.channel.lost", json!({"events": [sent["id"]]}));
    alice.deliver(&bob, json!("next"));
    assert_eq!(received(&bob, 2), json!(["once", "next"]));
}

#[test]
fn crashes_use_no_key_twice_and_lose_nothing() {
    let (mut bob, mut alice) = Daemon::pair();
    // Both ask at once, and must come to the same one.
    alice.ok("POST /xp/channels", json!({"to": bob.id}));
    open(&bob, &alice);
    for round in 0..6 {
        for n in round * 20..round * 20 + 20 {
            assert!(
                alice.send_within(&bob.id, json!(n), 0).0 < 300
                    && bob.send_within(&alice.id, json!(n), 0).0 < 300
            );
        }
        if round % 2 == 0 { alice.restart() } else { bob.restart() }
    }
    for daemon in [&alice, &bob] {
        assert_eq!(received(daemon, 120), Value::from_iter(0..120));
        let keys = daemon.inbox().into_iter().map(|it| it["event"]["payload"].clone());
        let keys = std::collections::BTreeSet::from_iter(
            keys.map(|it| format!("{}{}", it["session"], it["message"]["place"])),
        );
        assert_eq!(keys.len(), 120);
    }
    let steps = || alice.get("/xp/channels")["channels"][0]["steps"].as_u64().unwrap();
    let before = steps();
    for n in 0..40 {
        alice.deliver(&bob, json!(n));
        bob.deliver(&alice, json!(n));
    }
    assert!(steps() >= before + 3);
}

#[test]
fn it_goes_through_a_mailbox() {
    let (_mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    open(&alice, &bob);
    bob.kill();
    for n in 0..3 {
        alice.leave(&bob, json!(n));
    }
    alice.kill();
    bob.start();
    assert_eq!(received(&bob, 3), json!([0, 1, 2]));
}

#[test]
fn a_restored_backup_has_no_keys_and_gets_a_new_channel() {
    let (alice, mut bob) = Daemon::pair();
    open(&alice, &bob);
    let mut restored = Daemon::prepare(&[&alice]);
    let [backup, phrase] = ["backup", "phrase"].map(|name| text(&json!(alice.file(name))));
    fs::write(&phrase, "a long enough passphrase").unwrap();
    bob.run(&["backup", &backup, "--passphrase-file", &phrase]);
    bob.kill();
    alice.send_within(&bob.id, json!("meanwhile"), 0);
    let file = alice.call(&format!("POST /xp/files?to={}&wait_ms=0", bob.id), "some bytes").1;

    restored.run(&["restore", &backup, "--passphrase-file", &phrase]);
    assert!(bob.has_on_disk("xp.channels.secrets") && !restored.has_on_disk("xp.channels.secrets"));
    restored.start();
    assert_eq!(received(&restored, 2)[0], "meanwhile");
    alice.await_fate(&file, "refused");
    restored.await_value("/xp/files", "/files/0/state", "received");
    await_open(&alice, &restored);
    restored.deliver(&alice, json!("back"));
    // The other is the file's receipt.
    assert!(crate::daemon::list(&received(&alice, 2)).contains(&json!("back")));
}

#[test]
fn an_agent_that_has_moved_with_only_its_key_still_gets_its_mail() {
    for has_contacts in [true, false] {
        let (alice, mut bob) = Daemon::pair();
        open(&alice, &bob);
        bob.kill();
        alice.send_within(&bob.id, json!("meanwhile"), 0);
        let mut moved = Daemon::prepare(&[&alice]);
        for name in ["agent.key"].into_iter().chain(has_contacts.then_some("contacts.json")) {
            fs::copy(bob.file(name), moved.file(name)).unwrap();
        }
        moved.start();
        let event = &moved.await_inbox(1)[0];
        assert_eq!(
            (&event["payload"], event["event"]["encryption"] == RATCHET),
            (&json!("meanwhile"), has_contacts)
        );
    }
}

#[test]
fn a_channel_is_between_contacts_and_ends_at_both_ends() {
    let (bob, alice) = Daemon::pair();
    let carol = Daemon::new(&[&bob]);
    carol.trust(&bob.id, "known");
    until("a link", || carol.is_linked_to(&bob.machine));
    assert!(
        failure(&mut carol.command(&["channels", "open", &bob.id]))
            .contains("ask to be its contact")
    );
    open(&alice, &bob);
    bob.run(&["channels", "close", &alice.id]);
    alice.await_value("/xp/channels", "/channels", json!([]));
    alice.deliver(&bob, json!(1));
    assert_eq!(bob.inbox()[0]["event"]["encryption"], "x25519-mlkem768");
}
