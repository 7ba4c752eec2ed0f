//! Forward secrecy.

use std::fs;

use kith_identity::{AgentKey, UnixTime};
use rusqlite::Connection;
use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};
use crate::mock::{Mock, announcement};

const CHANNEL: &str = "kith-channel-v2";
const SEALED: &str = "x25519-mlkem768";

fn await_state(one: &Daemon, other: &Daemon, state: &str) {
    for (one, other) in [(one, other), (other, one)] {
        one.await_value(&format!("/xp/channels/{}", other.id), "/state", state);
    }
}

/// The payloads in the inbox, once there are `count`. All must have come through the channel.
#[track_caller]
fn received(daemon: &Daemon, count: usize) -> Value {
    let events = daemon.await_inbox(count);
    assert!(events.iter().all(|it| it["event"]["encryption"] == CHANNEL));
    events.iter().map(|it| it["payload"].clone()).collect()
}

/// Sends an event, and gives it as its recipient has it.
fn pass(from: &Daemon, to: &Daemon, payload: Value) -> Value {
    from.deliver(to, payload);
    to.inbox().pop().unwrap()["event"].take()
}

/// A new home with only these files of another.
fn with_files(from: &Daemon, names: &[&str], peers: &[&Daemon]) -> Daemon {
    let home = Daemon::prepare(peers);
    for name in names {
        fs::copy(from.file(name), home.file(name)).unwrap();
    }
    home
}

#[test]
fn the_first_event_is_forward_secret_and_smaller_than_a_sealed_one() {
    let (bob, alice) = Daemon::pair();
    let event = pass(&alice, &bob, json!("the first secret"));
    let file = bob.put("event.json", event.to_string());
    bob.run(&["event", "verify", &file]);
    assert!(bob.run(&["event", "open", &file]).contains("the first secret"));

    let thief = with_files(&bob, &["agent.key", "machine.key"], &[]);
    assert!(failure(&mut thief.command(&["event", "open", &file])).contains("no long-term key"));
    bob.run(&["history", "delete", "--all"]);
    assert!(failure(&mut bob.command(&["event", "open", &file])).contains("no long-term key"));

    alice.run(&["channels", "close", &bob.id]);
    let sealed = pass(&alice, &bob, json!("the first secret"));
    assert_eq!(sealed["encryption"], SEALED);
    assert!(event.to_string().len() + 1000 < sealed.to_string().len());
}

#[test]
fn todays_home_does_not_open_what_a_mailbox_held_yesterday() {
    let (mut mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    await_state(&alice, &bob, "open");
    bob.kill();
    alice.leave(&bob, json!("yesterday's secret"));
    alice.kill();
    mailbox.kill();
    let captured = mailbox.copy(&[]);
    let yesterday = bob.copy(&[]);
    mailbox.start();
    let held = held_events(&mailbox);
    bob.start();
    assert_eq!(received(&bob, 1), json!(["yesterday's secret"]));
    until("Bob's receipt", || held_events(&mailbox) > held);
    bob.run(&["history", "delete", "--all"]);
    bob.kill();
    mailbox.kill();

    for (stolen, is_opened) in [(&bob, false), (&yesterday, true)] {
        let mut holder = captured.copy(&[]);
        holder.start();
        let held = held_events(&holder);
        let mut thief = stolen.copy(&[&holder]);
        // The thief has no use for the guard against replays.
        Connection::open(thief.file("kith.db"))
            .unwrap()
            .execute("DELETE FROM deleted", [])
            .unwrap();
        thief.start();
        until("the thief's answer to the parcel", || held_events(&holder) > held);
        assert_eq!(thief.payloads().len(), usize::from(is_opened));
    }
}

/// How many events a mailbox has ever been given.
fn held_events(mailbox: &Daemon) -> u64 {
    let query = "SELECT seq FROM sqlite_sequence WHERE name = 'held'";
    Connection::open(mailbox.file("kith.db"))
        .unwrap()
        .query_row(query, [], |row| row.get(0))
        .unwrap()
}

#[test]
fn mail_for_one_who_was_never_linked_goes_by_its_prekey() {
    let mut mailbox = Daemon::configured(&[], "[mailbox]");
    let mut bob = Daemon::new(&[&mailbox]);
    until("a link", || bob.is_linked_to(&mailbox.machine));
    bob.use_mailbox(&mailbox, &[&mailbox]);
    bob.kill();
    let mut alice = Daemon::new(&[&mailbox]);
    alice.trust(&bob.id, "known");
    for n in 0..3 {
        alice.leave(&bob, json!(n));
    }
    alice.kill();

    mailbox.kill();
    let mut captured = mailbox.copy(&[]);
    captured.start();
    let held = held_events(&captured);
    let mut thief = with_files(&bob, &["agent.key"], &[&captured]);
    thief.start();
    until("a link", || thief.is_linked_to(&captured.machine));
    thief.run(&["mailboxes", "add", &captured.id]);
    until("the thief's answer to the parcel", || held_events(&captured) > held);
    assert!(thief.inbox().is_empty());
    drop((thief, captured));

    mailbox.start();
    bob.start();
    assert_eq!(received(&bob, 3), json!([0, 1, 2]));
}

#[test]
fn crashes_lose_nothing() {
    let (mut bob, mut alice) = Daemon::pair();
    for round in 0..6 {
        for n in round * 20..round * 20 + 20 {
            assert!(alice.send_within(&bob.id, json!(n), 0).0 < 300);
            assert!(bob.send_within(&alice.id, json!(n), 0).0 < 300);
        }
        if round % 2 == 0 { alice.restart() } else { bob.restart() }
    }
    for daemon in [&alice, &bob] {
        assert_eq!(received(daemon, 120), Value::from_iter(0..120));
    }
}

#[test]
fn an_inbox_that_fills_within_a_parcel_keeps_the_keys_of_the_rest_alone() {
    let (mut mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    await_state(&alice, &bob, "open");
    bob.trust(&alice.id, "unknown");
    bob.kill();
    mailbox.kill();
    let sent = Vec::from_iter((0..5).map(|n| alice.send_within(&bob.id, json!(n), 0).1));
    mailbox.start();
    alice.await_fate(&sent[4], "mailboxed");
    alice.kill();

    bob.put("config.toml", "limits.stranger_events = 2");
    bob.start();
    let position = || -> u64 {
        let query = "SELECT value ->> 'position' FROM records
                     WHERE space = 'kith.chains.receiving.secrets' AND key = ?";
        let database = Connection::open(bob.file("kith.db")).unwrap();
        database.query_row(query, [&alice.id], |row| row.get(0)).unwrap()
    };
    until("the first two keys to be erased", || position() == 2);
    assert_eq!(bob.payloads(), [0, 1]);
    bob.trust(&alice.id, "known");
    assert_eq!(received(&bob, 5), Value::from_iter(0..5));
    until("all to be erased", || position() == 5);
}

#[test]
fn a_restored_backup_has_no_keys_and_gets_each_event_once_and_in_order() {
    let (mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    await_state(&alice, &bob, "open");
    alice.deliver(&bob, json!(0));
    let phrase = alice.put("phrase", "a long enough passphrase");
    let backup = text(&json!(alice.file("backup")));
    bob.run(&["backup", &backup, "--passphrase-file", &phrase]);
    bob.kill();
    let sent = Vec::from_iter((1..4).map(|n| alice.leave(&bob, json!(n))));
    alice.kill();

    let mut restored = Daemon::prepare(&[&mailbox]);
    restored.run(&["restore", &backup, "--passphrase-file", &phrase]);
    for space in ["kith.chains.receiving.secrets", "kith.prekeys.secrets"] {
        assert!(bob.has_on_disk(space) && !restored.has_on_disk(space));
    }
    // The two are never up together, so all of it goes through the mailbox.
    let held = held_events(&mailbox);
    restored.start();
    until("word that the keys are lost", || held_events(&mailbox) >= held + 3);
    let waiting = "SELECT count(*) FROM held WHERE waiting AND lower(hex(recipient)) = ?";
    let database = Connection::open(mailbox.file("kith.db")).unwrap();
    until("what cannot be opened to make room", || {
        database.query_row(waiting, [&restored.id], |row| row.get(0)) == Ok(0)
    });
    assert_eq!(restored.payloads(), [0]);
    restored.kill();
    let held = held_events(&mailbox);
    alice.start();
    until("the queue to be left again", || held_events(&mailbox) > held);
    assert_eq!(alice.get(&format!("/xp/channels/{}", restored.id))["state"], "opening");
    alice.leave(&restored, json!(4));
    alice.kill();

    restored.start();
    assert_eq!(received(&restored, 5), Value::from_iter(0..5));
    assert_eq!(restored.inbox()[1]["id"], sent[0]["id"]);
    alice.start();
    sent.iter().for_each(|sent| alice.await_fate(sent, "delivered"));
}

#[test]
fn an_agent_that_has_moved_with_only_its_key_still_gets_its_mail() {
    let (alice, mut bob) = Daemon::pair();
    await_state(&alice, &bob, "open");
    bob.kill();
    let sent = alice.send_within(&bob.id, json!("meanwhile"), 0).1;
    let mut moved = with_files(&bob, &["agent.key"], &[&alice]);
    moved.start();
    assert_eq!(received(&moved, 1), json!(["meanwhile"]));
    alice.await_fate(&sent, "delivered");
}

#[test]
fn an_event_behind_a_thousand_that_expired_is_delivered_and_says_so() {
    let (_mailbox, alice, mut bob) = Daemon::with_mailbox("");
    await_state(&alice, &bob, "open");
    bob.kill();
    let brief =
        json!({"to": bob.id, "kind": "test.note", "payload": 0, "expires_in": 2, "wait_ms": 0});
    let send_some = || (0..127).map(|_| alice.ok("POST /xp/send", &brief)).collect::<Vec<_>>();
    let sent: Vec<_> = std::thread::scope(|scope| {
        let senders = [(); 8].map(|()| scope.spawn(send_some));
        senders.into_iter().flat_map(|sender| sender.join().unwrap()).collect()
    });
    let last = alice.leave(&bob, json!("last"));
    sent.iter().for_each(|sent| alice.await_fate(sent, "expired"));
    bob.start();
    alice.await_fate(&last, "delivered");
    assert_eq!(received(&bob, 1), json!(["last"]));
}

#[test]
fn closing_holds_at_both_ends_and_is_shown_at_both() {
    let (bob, alice) = Daemon::pair();
    let carol = Daemon::new(&[&bob]);
    carol.trust(&bob.id, "known");
    until("a link", || carol.is_linked_to(&bob.machine));
    let refusal = failure(&mut carol.command(&["channels", "open", &bob.id]));
    assert!(refusal.contains("ask to be its contact"));

    bob.run(&["channels", "close", &alice.id]);
    await_state(&alice, &bob, "closed");
    // Neither of these is going to open, so neither waits.
    let wait_for =
        |other: &Daemon| bob.call(&format!("GET /xp/channels/{}?wait_ms=300000", other.id), "").0;
    assert_eq!([&alice, &carol].map(wait_for), [200, 404]);
    assert!(alice.run(&["status"]).contains("has closed its channel"));
    assert_eq!(bob.warnings(), "[]");
    assert_eq!(pass(&alice, &bob, json!(1))["encryption"], SEALED);

    alice.run(&["channels", "open", &bob.id]);
    await_state(&alice, &bob, "open");
    assert_eq!(alice.warnings(), "[]");
    assert_eq!(pass(&bob, &alice, json!(2))["encryption"], CHANNEL);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_announcement_with_no_prekey_does_not_end_forward_secrecy() {
    let (alice, mut bob) = Daemon::pair();
    await_state(&alice, &bob, "open");
    bob.kill();
    let stolen = AgentKey::load(&bob.file("agent.key")).unwrap();
    let now = UnixTime::now();
    let _thief = Mock::greeting(&alice, |_, machine| announcement(&stolen, machine, now)).await;
    until("the thief's link", || {
        !list(&alice.get("/peers")["peers"]).iter().all(|it| it["id"] == bob.machine)
    });

    let sent = alice.send_within(&bob.id, json!("secret"), 0).1;
    until("the reason", || alice.fate(&sent)["reason"].to_string().contains("must upgrade"));
    assert_eq!(
        alice.ok("POST /xp/history", json!({}))["events"][0]["event"]["encryption"],
        CHANNEL
    );
}

#[test]
fn a_machine_that_the_agent_has_left_gives_no_receipt() {
    let (mut mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    let sent = alice.leave(&bob, json!("once"));
    alice.kill();
    let held = held_events(&mailbox);
    bob.start();
    until("the old machine's receipt", || held_events(&mailbox) > held);
    bob.kill();
    mailbox.kill();

    // The new machine has no room, so Alice only learns of it.
    alice.start();
    let mut moved = with_files(&bob, &["agent.key"], &[&alice]);
    moved.put("config.toml", "limits.stranger_events = 0");
    moved.start();
    until("news of the move", || alice.discovered(&bob.id)["machine_id"] == moved.machine);
    moved.kill();

    mailbox.start();
    let waiting = "SELECT count(*) FROM held WHERE waiting AND lower(hex(recipient)) != ?";
    let database = Connection::open(mailbox.file("kith.db")).unwrap();
    until("Alice to collect the receipt", || {
        database.query_row(waiting, [&bob.id], |row| row.get(0)) == Ok(0)
    });
    assert_eq!(alice.fate(&sent)["state"], "mailboxed");
}

#[test]
fn a_stranger_cannot_have_its_events_looked_up_as_lost() {
    let bob = Daemon::new(&[]);
    let stranger = Daemon::new(&[&bob]);
    until("a link", || stranger.is_linked_to(&bob.machine));
    let lost = json!({"events": vec!["00".repeat(32); 1000]});
    let response = stranger.respond(&bob.id, "xp.channel.lost", lost, json!({}));
    assert_eq!(response["kind"], "xp.error");
    assert_eq!(response["payload"]["details"]["executed"], false, "{response}");
}
