//! Agents that are never awake together.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, until};

fn held(mailbox: &Daemon) -> Value {
    mailbox.get("/xp/mailboxes")["holding"]["bytes"].clone()
}

#[test]
fn mail_and_its_receipts_pass_between_two_that_are_never_up_together() {
    let (mut mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    // The mailbox is known from the disk alone.
    alice.restart();
    let sent: Vec<_> = (0..150).map(|n| alice.send_within(&bob.id, json!(n), 0).1).collect();
    assert!(alice.run(&["send", &bob.id, "a secret", "--wait", "60"]).starts_with("mailboxed"));
    alice.kill();

    assert!(mailbox.has_on_disk("xp.envelope"));
    for hidden in ["a secret", "test.note", "xp.message.direct", &alice.id] {
        assert!(!mailbox.has_on_disk(hidden), "{hidden}");
    }
    mailbox.restart();
    bob.start();
    bob.get("/xp/inbox?limit=1&wait_ms=60000");
    bob.restart();
    until("the mail", || bob.inbox().len() == 151);
    assert_eq!(bob.payloads()[..150], (0..150).map(Value::from).collect::<Vec<_>>());
    let first = &bob.inbox()[0];
    assert_eq!(
        (&first["machine_id"], &first["trust_decision"]),
        (&json!(alice.machine), &json!("Accept"))
    );

    // Bob strikes an envelope off only after he has left its receipts, so a later one's follows them.
    let mut carol = Daemon::new(&[&mailbox, &bob]);
    carol.befriend(&bob);
    bob.kill();
    carol.leave(&bob, json!("last"));
    carol.kill();
    bob.start();
    until("the last", || bob.inbox().len() == 152);
    bob.kill();
    alice.start();
    sent.iter().for_each(|sent| alice.await_fate(sent, "delivered"));
    until("an empty queue", || alice.get("/status")["queued"] == 0);
}

#[test]
fn either_of_two_mailboxes_is_enough_and_both_deliver_once() {
    let (mut first, mut alice, mut bob) = Daemon::with_mailbox("");
    let mut second = Daemon::configured(&[&bob, &alice], "mailbox = true");
    second.befriend(&bob);
    bob.use_mailbox(&second, &[&alice]);
    bob.kill();
    alice.leave(&bob, json!(0));
    until("both to hold it", || held(&first) != 0 && held(&second) != 0);

    first.kill();
    let sent = [1, 2].map(|n| alice.leave(&bob, json!(n)));
    alice.kill();
    bob.start();
    until("the mail", || bob.inbox().len() == 3);
    // The first still has the copy of 0, which Bob must pass before he gets to Carol's.
    bob.kill();
    second.kill();
    first.start();
    let mut carol = Daemon::new(&[&first]);
    bob.start();
    until("Carol to hear of Bob", || !carol.discovered(&bob.id).is_null());
    bob.kill();
    carol.leave(&bob, json!(3));
    carol.kill();
    bob.start();
    until("the mail at the first", || bob.payloads().contains(&json!(3)));
    assert_eq!(bob.payloads(), [0, 1, 2, 3]);

    alice.start();
    alice.await_fate(&sent[1], "delivered");
    assert_eq!(bob.inbox().len(), 4);
}

#[test]
fn a_block_and_a_pin_hold_for_collected_mail() {
    let (mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    let mut carol = Daemon::new(&[&mailbox, &bob]);
    carol.befriend(&bob);
    bob.run(&["contacts", "pin", &alice.id, &alice.machine]);
    let mut thief = Daemon::prepare(&[&mailbox]);
    fs::copy(alice.file("agent.key"), thief.file("agent.key")).unwrap();
    bob.trust(&carol.id, "blocked");
    bob.kill();

    alice.leave(&bob, json!("from the pinned machine"));
    alice.kill();
    let blocked = carol.leave(&bob, json!("blocked"));
    carol.kill();
    thief.start();
    let stolen = thief.leave(&bob, json!("stolen"));
    thief.kill();
    // It was left last, so the others have been judged by the time that it arrives.
    alice.start();
    alice.leave(&bob, json!("again"));
    alice.kill();

    bob.start();
    until("the mail", || bob.inbox().len() == 2);
    bob.kill();
    for (sender, sent) in [(&mut carol, blocked), (&mut thief, stolen)] {
        sender.start();
        sender.await_fate(&sent, "refused");
        assert_eq!(sender.fate(&sent)["code"], "AUTHORIZATION_INSUFFICIENT");
    }
    bob.start();
    bob.trust(&carol.id, "known");
    assert_eq!(bob.payloads(), ["from the pinned machine", "again"]);
}

#[test]
fn mail_that_was_left_before_a_block_stays_out_after_a_restart() {
    let (mut mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    let mut carol = Daemon::new(&[&mailbox, &bob]);
    carol.befriend(&bob);
    bob.kill();
    carol.leave(&bob, json!("before the block"));
    carol.kill();
    alice.leave(&bob, json!("after it"));
    alice.kill();
    let seen =
        |bob: &Daemon| bob.get(&format!("/contacts/{}", alice.id))["contact"]["last_seen"].as_u64();

    mailbox.kill();
    bob.start();
    bob.trust(&carol.id, "blocked");
    bob.restart();
    let before = seen(&bob);
    until("the next second", || Some(kith_identity::UnixTime::now().as_secs()) > before);
    mailbox.start();
    bob.await_inbox(1);
    bob.trust(&carol.id, "known");
    assert_eq!(bob.payloads(), ["after it"]);
    // Mail is a sign of life, which an heir has to wait out.
    until("Alice to count as heard from", || seen(&bob) > before);
}

#[test]
fn a_full_mailbox_says_so_and_loses_nothing() {
    let (_mailbox, alice, mut bob) = Daemon::with_mailbox("recipient_bytes = 200000");
    bob.kill();
    let mut count = 0;
    let mut last = json!({"state": "mailboxed"});
    while last["state"] == "mailboxed" {
        let sent = alice.send_within(&bob.id, json!(count), 0).1;
        until("the mailbox's word", || {
            last = alice.fate(&sent);
            last["state"] == "mailboxed" || last["reason"].to_string().contains("mailbox is full")
        });
        count += 1;
    }
    assert!((2..6).contains(&count), "{count}");
    bob.start();
    alice.await_fate(&last, "delivered");
    assert_eq!(bob.payloads(), (0..count).map(Value::from).collect::<Vec<_>>());
}

#[test]
fn a_strangers_mail_waits_at_the_mailbox_for_room_and_holds_up_nobody_else() {
    let (mailbox, mut alice, mut bob) = Daemon::with_mailbox("proof_of_work_bits = 10");
    let mut stranger = Daemon::new(&[&mailbox]);
    bob.kill();
    fs::write(bob.file("config.toml"), "limits.stranger_events = 2").unwrap();
    for n in 0..4 {
        stranger.leave(&bob, json!(n));
    }
    stranger.kill();
    alice.leave(&bob, json!("friend"));
    alice.kill();

    bob.start();
    until("the friend's", || bob.payloads().contains(&json!("friend")));
    assert_eq!(bob.payloads(), [json!(0), json!(1), json!("friend")]);
    bob.trust(&stranger.id, "known");
    until("the rest", || bob.inbox().len() == 5);
    assert_eq!(bob.payloads()[3..], [2, 3]);
}

#[test]
fn a_mailbox_serves_only_those_on_its_lists() {
    let (mailbox, alice, mut bob) = Daemon::with_mailbox(r#"senders = "contacts""#);
    assert!(
        failure(&mut alice.command(&["mailboxes", "add", &mailbox.id]))
            .contains("does not hold mail for this agent")
    );
    assert!(failure(&mut alice.command(&["mailboxes", "add", &bob.id])).contains("--mailbox"));
    bob.kill();
    let sent = alice.send_within(&bob.id, json!(1), 0).1;
    until("the refusal", || {
        alice.fate(&sent)["reason"].to_string().contains("only from keys that it knows")
    });
    mailbox.trust(&alice.id, "known");
    alice.await_fate(&sent, "mailboxed");

    bob.start();
    bob.run(&["mailboxes", "remove", &mailbox.id]);
    until("the news", || alice.discovered(&bob.id)["mailboxes"] == json!([]));
}

#[test]
fn a_queued_request_and_its_answer_both_go_by_mailbox() {
    let (mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    alice.use_mailbox(&mailbox, &[&bob]);
    bob.collect("acme.item", "contacts");
    bob.kill();
    let request = json!({"to": bob.id, "kind": "acme.item.create", "payload": {"name": "bolt"}, "wait_ms": 60_000});
    let sent = alice.ok("POST /xp/send", request);
    alice.kill();
    bob.start();
    until("the answer to be left", || {
        let answer = &bob.ok("POST /xp/history", json!({"filter": "kind=acme.item.create.result"}))
            ["events"][0];
        !answer.is_null() && bob.fate(answer)["state"] == "mailboxed"
    });
    bob.kill();
    alice.start();
    assert_eq!(alice.exchange(&sent["correlation_id"], 1)[0]["kind"], "acme.item.create.result");
}

#[test]
fn mail_that_a_mailbox_has_dropped_is_left_again_and_keeps_its_place() {
    let (mut mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    for n in 0..2 {
        alice.leave(&bob, json!(n));
    }
    // The first envelope's retention runs out, as both ends see it.
    for (daemon, change) in [
        (&mut mailbox, "UPDATE held SET until = 1 WHERE place = 1"),
        (&mut alice, "UPDATE deposits SET until = until - 31 * 86400000"),
    ] {
        daemon.kill();
        rusqlite::Connection::open(daemon.file("kith.db")).unwrap().execute(change, []).unwrap();
    }
    mailbox.start();
    alice.start();
    alice.leave(&bob, json!(2));
    alice.kill();
    bob.start();
    until("the mail", || bob.inbox().len() == 3);
    assert_eq!(bob.payloads(), [0, 1, 2]);
}

#[test]
fn what_a_mailbox_has_lost_is_left_again_and_the_rest_waits_for_it() {
    let (mut mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    alice.leave(&bob, json!(0));
    mailbox.kill();
    rusqlite::Connection::open(mailbox.file("kith.db"))
        .unwrap()
        .execute("DELETE FROM held", [])
        .unwrap();
    mailbox.start();
    alice.leave(&bob, json!(1));
    alice.kill();

    let database = rusqlite::Connection::open(mailbox.file("kith.db")).unwrap();
    let envelopes_ever = || {
        database.query_row("SELECT max(place) FROM held", [], |row| row.get::<_, u64>(0)).unwrap()
    };
    for daemon in [&mut bob, &mut alice] {
        let before = envelopes_ever();
        daemon.start();
        until("an envelope from the one that is up", || envelopes_ever() > before);
        assert!(daemon.inbox().is_empty());
        daemon.kill();
    }
    bob.start();
    until("the mail", || bob.payloads() == [0, 1]);
}
