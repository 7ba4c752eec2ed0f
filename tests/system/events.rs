//! Sealed events, from one outbox to another inbox.

use std::collections::HashSet;
use std::{fs, thread};

use serde_json::{Value, json};

use crate::daemon::{Daemon, Stream, b64, text, until};

#[test]
fn an_event_arrives_digit_for_digit_and_verifies_alone() {
    let (alice, mut bob) = Daemon::pair();
    let payload = r#"{"big":123456789012345678901234567890,"price":1.10,"text":"a secret"}"#;
    let spaced = payload.replace(',', ",\n ");
    let request = format!(
        r#"{{"to": "mldsa65-ed25519:{}", "kind": "a.b", "correlation_id": "c-1", "payload": {spaced}}}"#,
        bob.id
    );
    let sent = alice.ok("POST /xp/send", request);
    until("the receipt", || alice.fate(&sent)["state"] == "delivered");
    bob.restart();

    let [item] = &bob.inbox()[..] else { panic!("not one event") };
    assert_eq!(
        (&item["id"], &item["sender"], &item["correlation_id"]),
        (&sent["id"], &json!(alice.id), &json!("c-1"))
    );
    assert!(bob.run(&["--json", "inbox"]).contains(payload));
    assert!(!item["event"].to_string().contains("a secret") && !bob.log().contains("a secret"));

    let file = bob.file("event.json");
    fs::write(&file, item["event"].to_string()).unwrap();
    assert_eq!(bob.run(&["event", "open", file.to_str().unwrap()]).trim(), payload);
}

#[test]
fn queued_events_outlive_both_daemons_and_arrive_once_in_order() {
    let (mut alice, mut bob) = Daemon::pair();
    bob.kill();
    // After a restart, Bob's keys can only have come from the disk.
    alice.restart();
    let sent: Vec<_> = (0..600).map(|n| alice.send_within(&bob.id, json!(n), 0)).collect();
    assert!(sent.iter().all(|(status, reply)| *status == 202 && reply["state"] == "queued"));
    assert_eq!(alice.get("/status")["queued"], 600);

    // Each is killed while events are in flight.
    alice.restart();
    bob.start();
    bob.get("/xp/inbox?limit=1&wait_ms=60000");
    bob.restart();
    alice.restart();
    until("the last receipt", || alice.fate(&sent[599].1)["state"] == "delivered");
    assert_eq!(bob.payloads(), (0..600).map(Value::from).collect::<Vec<_>>());
    assert_eq!(alice.get("/status")["queued"], 0);
}

#[test]
fn events_that_wait_together_share_a_signature() {
    let (alice, bob) = Daemon::pair();
    thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| (0..10).for_each(|n| alice.deliver(&bob, json!(n))));
        }
    });
    let signatures: HashSet<_> =
        bob.inbox().iter().map(|item| text(&item["event"]["pq_signature"])).collect();
    assert_eq!(bob.inbox().len(), 160);
    assert!(signatures.len() < 160);
}

#[test]
fn an_event_that_expires_in_the_queue_is_never_delivered() {
    let (alice, mut bob) = Daemon::pair();
    bob.kill();
    let request =
        json!({"to": bob.id, "kind": "a.b", "payload": 1, "expires_in": 1, "wait_ms": 60_000});
    let (status, reply) = alice.call("POST /xp/send", request);
    assert_eq!((status, &reply["code"]), (410, &json!("EVENT_EXPIRED")));
    assert_eq!(alice.fate(&reply)["state"], "expired");
    bob.start();
    alice.deliver(&bob, json!(2));
    assert_eq!(bob.payloads(), [json!(2)]);
}

#[test]
fn a_retry_with_the_same_key_is_one_event() {
    let (mut alice, bob) = Daemon::pair();
    let request = |bytes: &[u8]| json!({"agent_id": bob.id, "payload": b64(bytes), "logical_id": "order-1", "wait_ms": 60_000});
    let messages = bob.stream("/direct/events");
    let first = alice.ok("POST /direct/send", request(b"\xff\0"));
    alice.restart();
    assert_eq!(alice.ok("POST /direct/send", request(b"\xff\0")), first);
    assert_eq!(alice.call("POST /direct/send", request(b"other")).0, 409);
    assert_eq!(messages.next()["payload"], b64(b"\xff\0"));
    assert_eq!(bob.inbox().len(), 1);
}

#[test]
fn a_stream_resumes_where_it_stopped() {
    let (alice, bob) = Daemon::pair();
    (1..=3).for_each(|n| alice.deliver(&bob, json!(n)));
    let resumed = Stream::read(bob.request("GET /xp/stream", &[("Last-Event-ID", "1")], ""));
    let fresh = bob.stream("/xp/stream");
    alice.deliver(&bob, json!(4));
    assert_eq!([(); 3].map(|()| resumed.next()["payload"].clone()), [2, 3, 4]);
    assert_eq!(fresh.next()["seq"], 4);
}

#[test]
fn a_stranger_has_a_quota_and_loses_nothing_to_it() {
    let bob = Daemon::configured(&[], "limits.stranger_events = 2");
    let stranger = Daemon::new(&[&bob]);
    let sent: Vec<_> = (0..4).map(|n| stranger.send_within(&bob.id, json!(n), 0).1).collect();
    until("the deferral", || {
        stranger.fate(&sent[3])["reason"].to_string().contains("quota for strangers")
    });
    assert_eq!(bob.payloads(), [0, 1]);
    assert_eq!(bob.inbox()[0]["trust_decision"], "Unknown");

    bob.trust(&stranger.id, "known");
    until("the rest", || bob.payloads() == [0, 1, 2, 3]);
    assert_eq!(bob.inbox()[0]["trust_decision"], "AcceptWithFlag");
}

#[test]
fn an_event_too_large_for_its_recipient_is_refused_and_holds_up_no_other() {
    let bob = Daemon::configured(&[], "limits.event_payload_bytes = 100");
    let alice = Daemon::new(&[&bob]);
    alice.befriend(&bob);
    for len in [99, 100_000] {
        let (status, reply) = alice.send(&bob.id, json!("x".repeat(len)));
        assert_eq!((status, &alice.fate(&reply)["state"]), (413, &json!("refused")));
    }
    alice.deliver(&bob, json!("x".repeat(98)));
}

#[test]
fn an_agent_can_write_to_itself_but_not_to_one_never_seen() {
    let alice = Daemon::new(&[]);
    alice.deliver(&alice, json!("note to self"));
    assert_eq!(alice.inbox()[0]["trust_decision"], "Accept");
    let (status, reply) = alice.send(&"ab".repeat(32), json!(1));
    assert_eq!((status, &reply["code"]), (404, &json!("AGENT_NOT_FOUND")));
}

#[test]
fn agents_that_are_not_linked_find_each_other_to_deliver() {
    let hub = Daemon::new(&[]);
    // Enough others that the last two have no room to connect of their own accord.
    let others: Vec<_> = (0..13).map(|_| Daemon::new(&[&hub])).collect();
    let alice = &others[12];
    let bob = Daemon::new(&[&hub]);
    until("the hub to know them", || {
        hub.is_linked_to(&bob.machine) && hub.is_linked_to(&alice.machine)
    });
    for other in &others {
        bob.deliver(other, json!("hello"));
    }
    assert_eq!(
        bob.ok(&format!("POST /agents/find/{}", alice.id), "")["addresses"],
        json!([alice.address])
    );
}

#[test]
fn the_start_of_an_events_id_will_do() {
    let (alice, bob) = Daemon::pair();
    let id = crate::daemon::text(&alice.send(&bob.id, json!(1)).1["id"]);
    assert!(alice.run(&["outbox", &id[..12]]).contains(&format!("delivered {id}")));
    assert_eq!(alice.ok("POST /xp/history", "")["events"][0]["sender"], *alice.id);
}
