//! Every event that is accepted ends delivered, or in a failure that is shown.

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};

fn queue(from: &Daemon, to: &Daemon, payload: Value) -> Value {
    let (status, sent) = from.send_within(&to.id, payload, 0);
    assert_eq!((status, &sent["state"]), (202, &json!("queued")), "{sent}");
    sent
}

#[test]
fn an_expired_event_is_shown_until_it_is_dismissed() {
    let (mut alice, mut bob) = Daemon::pair();
    bob.kill();
    let brief =
        json!({"to": bob.id, "kind": "test.note", "payload": 1, "expires_in": 1, "wait_ms": 0});
    let sent = [(); 2].map(|()| alice.ok("POST /xp/send", &brief));
    alice.await_value("/waiting", "/failed", 2);
    alice.restart();

    let id = text(&sent[0]["id"]);
    assert!(alice.run(&["status"]).contains("2 not delivered"));
    assert!(alice.run(&["history"]).contains("[expired]"));
    let shown = alice.run(&["outbox"]);
    assert!(shown.contains("nothing waits") && shown.contains(&id[..8]), "{shown}");

    assert_eq!(alice.run(&["outbox", "dismiss", &id[..8]]), "dismissed 1\n");
    assert_eq!(alice.get("/xp/outbox")["failures"][0]["id"], sent[1]["id"]);
    assert_eq!(alice.run(&["outbox", "dismiss", "--all"]), "dismissed 1\n");
    assert!(alice.run(&["status"]).contains("nothing is waiting"));
    let again = alice.ok(&format!("POST /xp/outbox/{id}/retry"), "");
    let event = &alice
        .ok("POST /xp/history", json!({"filter": format!("id={}", text(&again["id"]))}))["events"]
        [0]["event"];
    assert!(
        event["expires"].as_u64().unwrap() >= event["timestamp"].as_u64().unwrap() + 30 * 24 * 3600
    );
    assert_eq!(alice.fate(&sent[0])["state"], "expired");
}

#[test]
fn a_refused_event_can_be_retried_once() {
    let (alice, mut bob) = Daemon::pair();
    bob.kill();
    let sent = queue(&alice, &bob, json!("x".repeat(100)));
    let id = text(&sent["id"]);
    assert!(failure(&mut alice.command(&["outbox", "retry", &id])).contains("only an event that"));
    bob.put("config.toml", "limits.event_payload_bytes = 50");
    bob.start();
    alice.await_value("/xp/outbox", "/failures/0/code", "FIELD_OUT_OF_RANGE");

    bob.put("config.toml", "");
    bob.restart();
    let again = [(); 2].map(|()| alice.ok(&format!("POST /xp/outbox/{id}/retry"), ""));
    assert_eq!(again[0]["id"], again[1]["id"]);
    alice.await_fate(&again[0], "delivered");
    assert_eq!(bob.payloads(), ["x".repeat(100)]);
    assert_eq!(bob.inbox()[0]["correlation_id"], sent["correlation_id"]);
    assert_eq!(alice.get("/waiting")["failed"], 0);
}

#[test]
fn a_cancelled_event_is_not_sent_and_one_in_a_mailbox_cannot_be_cancelled() {
    let (mut mailbox, alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    let left = alice.leave(&bob, json!(0));
    mailbox.kill();
    let sent = Vec::from_iter((1..4).map(|n| queue(&alice, &bob, json!(n))));

    let refusal = failure(&mut alice.command(&["outbox", "cancel", &text(&left["id"])]));
    assert!(refusal.contains("it is mailboxed"), "{refusal}");
    assert_eq!(alice.run(&["outbox", "cancel", &text(&sent[0]["id"])]), "cancelled 1\n");
    assert_eq!(alice.run(&["outbox", "cancel", "--to", &bob.id]), "cancelled 2\n");
    assert_eq!(alice.fate(&sent[2])["state"], "cancelled");
    bob.start();
    let last = queue(&alice, &bob, json!(4));
    alice.await_fate(&last, "delivered");
    assert_eq!(bob.payloads(), [0, 4]);
    assert_eq!(alice.get("/waiting")["failed"], 0);
}

#[test]
fn a_token_for_messages_cannot_hold_back_the_protocols_events() {
    let (alice, mut bob) = Daemon::pair();
    bob.kill();
    let notice = json!({"to": bob.id, "kind": "xp.key.revoke", "payload": {}, "wait_ms": 0});
    let sent = [alice.ok("POST /xp/send", notice), queue(&alice, &bob, json!(1))];
    let token = alice.ok("POST /tokens", json!({"name": "chat", "scopes": ["messages"]}));
    let bearer = format!("Bearer {}", text(&token["token"]));
    let status = |route: String| alice.call_with(&route, &[("Authorization", &bearer)], "").0;
    let cancel = |sent: &Value| status(format!("POST /xp/outbox/{}/cancel", text(&sent["id"])));
    assert_eq!(sent.each_ref().map(cancel), [403, 200]);
    assert_eq!(status(format!("DELETE /xp/outbox?to={}", bob.id)), 403);
}

#[test]
fn nothing_goes_to_the_mailbox_of_a_blocked_agent_and_a_revoked_ones_queue_ends() {
    let (mut mailbox, alice, mut bob) = Daemon::with_mailbox("");
    let mut carol = Daemon::new(&[&mailbox, &alice]);
    alice.befriend(&carol);
    carol.use_mailbox(&mailbox, &[&alice]);
    bob.kill();
    carol.kill();
    mailbox.kill();
    let sent = queue(&alice, &bob, json!("secret"));
    alice.trust(&bob.id, "blocked");
    until("the reason", || alice.fate(&sent)["reason"].to_string().contains("blocked here"));

    // Mail for another, which is queued later, shows that the mailbox could have been given it.
    mailbox.start();
    alice.leave(&carol, json!("marker"));
    assert_eq!(alice.fate(&sent)["state"], "queued");

    alice.run(&["contacts", "revoke", &bob.id, "--reason", "stolen"]);
    alice.await_value("/xp/outbox", "/failures/0/code", "KEY_REVOKED");
    assert_eq!(list(&alice.get("/xp/outbox")["queues"]).len(), 1);
}

#[test]
fn the_queue_for_a_key_that_revokes_itself_ends() {
    let (alice, mut bob) = Daemon::pair();
    alice.ok(
        &format!("POST /contacts/{}/machines", bob.id),
        json!({"machine_id": "11".repeat(32), "pinned": true}),
    );
    let sent = queue(&alice, &bob, json!("secret"));
    let carol = Daemon::new(&[&alice, &bob]);
    carol.befriend(&alice);
    carol.befriend(&bob);
    bob.run(&["keys", "revoke", &bob.id, "--own-key", "--reason", "stolen"]);
    alice.await_fate(&sent, "refused");
    bob.kill();
    assert_eq!(alice.fate(&sent)["code"], "KEY_REVOKED");
}

#[test]
fn a_block_does_not_keep_mail_waiting_for_a_key_that_then_revokes_itself() {
    let (alice, bob) = Daemon::pair();
    let carol = Daemon::new(&[&alice, &bob]);
    carol.befriend(&alice);
    carol.befriend(&bob);
    let pin = json!({"machine_id": "11".repeat(32), "pinned": true});
    alice.ok(&format!("POST /contacts/{}/machines", bob.id), pin);
    let sent = queue(&alice, &bob, json!("secret"));
    alice.trust(&bob.id, "blocked");
    until("the reason", || alice.fate(&sent)["reason"].to_string().contains("blocked here"));

    bob.run(&["keys", "revoke", &bob.id, "--own-key", "--reason", "stolen"]);
    alice.await_fate(&sent, "refused");
    assert_eq!(alice.fate(&sent)["code"], "KEY_REVOKED");
    let retry = alice.call(&format!("POST /xp/outbox/{}/retry", text(&sent["id"])), "");
    assert!(retry.1.to_string().contains("a key that is revoked"), "{retry:?}");
}

#[test]
fn one_absent_agent_can_fill_only_its_share_of_the_outbox() {
    let alice = Daemon::configured(&[], "limits.outbox_bytes = 80_000");
    let [mut bob, carol] = [(); 2].map(|()| Daemon::new(&[&alice]));
    [&bob, &carol].iter().for_each(|it| alice.befriend(it));
    bob.kill();
    // Each counts as a little under 5 KB.
    let keyed = json!({"to": bob.id, "kind": "test.note", "payload": 0, "idempotency_key": "k", "wait_ms": 0});
    let first = alice.ok("POST /xp/send", &keyed);
    (1..5).for_each(|n| _ = queue(&alice, &bob, json!(n)));
    let (status, refusal) = alice.send_within(&bob.id, json!(5), 0);
    assert_eq!((status, &refusal["code"]), (429, &json!("QUOTA_EXCEEDED")));
    assert!(text(&refusal["error"]).contains("limits.outbox_bytes"));
    let repeat = alice.ok("POST /xp/send", &keyed);
    assert_eq!(repeat["id"], first["id"]);
    // Far more than the limit passes through, a little at a time.
    (0..40).for_each(|n| alice.deliver(&carol, json!(n)));

    bob.start();
    bob.await_inbox(5);
    until("room", || alice.send(&bob.id, json!(5)).0 == 200);
}

#[test]
fn revoking_says_which_events_a_mailbox_already_has() {
    let (_mailbox, alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    let left = alice.leave(&bob, json!("secret"));
    alice.run(&["contacts", "revoke", &bob.id, "--reason", "stolen"]);
    alice.await_fate(&left, "refused");
    assert!(text(&alice.fate(&left)["reason"]).contains("may still be collected"));
    let retry = failure(&mut alice.command(&["outbox", "retry", &text(&left["id"])]));
    assert!(retry.contains("a key that is revoked"), "{retry}");
}

#[test]
fn answers_that_a_stranger_refuses_are_not_shown_as_failures() {
    let bob = Daemon::new(&[]);
    let stranger = Daemon::configured(&[&bob], "limits.stranger_bytes = 1");
    until("a link", || stranger.is_linked_to(&bob.machine));
    let request = json!({"to": bob.id, "kind": "xp.schema.describe", "payload": {}});
    stranger.ok("POST /xp/send", request);
    until("the answer to be refused", || {
        let events = list(&bob.ok("POST /xp/history", json!({}))["events"]);
        events.iter().any(|event| event["state"] == "refused")
    });
    assert_eq!(bob.get("/waiting")["failed"], 0);
}
