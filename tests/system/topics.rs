//! Application topics.

use serde_json::json;

use crate::daemon::{Daemon, Stream, b64, text, until};

#[test]
fn the_same_text_three_times_is_three_deliveries() {
    let (alice, bob) = Daemon::pair();
    let messages = bob.stream("/events");
    let subscription =
        bob.ok("POST /subscribe", json!({"topic": "news"}))["subscription_id"].clone();
    alice.await_audience("news", 1);
    for text in ["same", "same", "same", "last"] {
        assert_eq!(alice.publish("news", text), 1);
    }
    for text in ["same", "same", "same", "last"] {
        let message = messages.expect(text);
        assert_eq!(
            (&message["sender"], &message["trust_level"]),
            (&json!(alice.id), &json!("trusted"))
        );
        assert_eq!(message["subscription_id"], subscription);
    }
    bob.ok(&format!("DELETE /subscribe/{}", text(&subscription)), "");
    until("Bob to leave", || alice.publish("news", "gone") == 0);
}

#[test]
fn a_message_arrives_or_the_reply_says_that_nobody_got_it() {
    let (alice, bob) = Daemon::pair();
    for round in 0..20 {
        let topic = format!("round-{round}");
        let messages = bob.stream(&format!("/events?topic={topic}"));
        let first_heard = (0..).find(|n| alice.publish(&topic, n.to_string()) == 1).unwrap();
        messages.expect(first_heard.to_string());
    }
}

#[test]
fn a_killed_peer_is_heard_and_hears_again_at_once() {
    // The first has no --peer, so when it is the one killed, its saved peers must bring it back.
    for kill_first in [true, false] {
        let (first, second) = Daemon::pair();
        let (mut killed, survivor) = if kill_first { (first, second) } else { (second, first) };
        let heard = survivor.stream("/events?topic=to-survivor");
        let _forgotten = killed.stream("/events?topic=before");
        survivor.await_audience("before", 1);

        killed.restart();
        let hears = killed.stream("/events?topic=to-killed");
        until("its subscriptions", || survivor.publish("to-killed", "welcome back") == 1);
        until("their subscriptions", || killed.publish("to-survivor", "I am back") == 1);
        hears.expect("welcome back");
        heard.expect("I am back");
        assert_eq!(survivor.publish("before", "nobody is there now"), 0);
        survivor.deliver(&killed, json!(1));
        killed.deliver(&survivor, json!(2));
        // The new link replaced the old one, which had not been left to time out.
        assert_eq!(survivor.get("/health")["peers"], 1);
        assert!(!survivor.log().contains("timed out"));
    }
}

#[test]
fn a_stalled_reader_is_told_of_its_gap_and_stops_nobody() {
    const COUNT: u64 = 1500;
    let bob = Daemon::configured(&[], "limits.reader_bytes = 4194304");
    let alice = Daemon::new(&[&bob]);
    let stalled = bob.request("GET /events?topic=burst", &[], "");
    let keen = bob.stream("/events?topic=burst");
    alice.await_audience("burst", 1);

    // 24 MB: far more than the reader's queue and the sockets' buffers hold together.
    let message = |n: u64| [&n.to_be_bytes()[..], &[0; 16 * 1024]].concat();
    for n in 0..COUNT {
        assert_eq!(alice.publish("burst", message(n)), 1);
        keen.expect(message(n));
    }

    let stalled = Stream::read(stalled);
    let mut next = 0;
    let mut missed = 0;
    while next < COUNT {
        let item = stalled.next();
        match item["data"]["missed"].as_u64().filter(|_| item["type"] == "gap") {
            Some(gap) => (next, missed) = (next + gap, missed + gap),
            None => {
                assert!(item["data"]["payload"] == b64(message(next)), "message {next}");
                next += 1;
            }
        }
    }
    assert!(missed > 0);
}

#[test]
fn a_forwarded_message_still_names_its_author() {
    let hub = Daemon::new(&[]);
    let [alice, bob] = [(); 2].map(|()| Daemon::configured(&[&hub], "limits.connections = 1"));
    let at_hub = hub.stream("/events?topic=news");
    let at_bob = bob.stream("/events?topic=news");
    alice.await_audience("news", 1);
    hub.await_audience("news", 2);
    alice.publish("news", "through the hub");
    at_hub.expect("through the hub");
    let message = at_bob.expect("through the hub");
    assert_eq!(
        (&message["sender"], &message["machine_id"]),
        (&json!(alice.id), &json!(alice.machine))
    );
    assert!(!bob.is_linked_to(&alice.machine));

    // Bob drops her messages, and holds nothing against the hub for passing them on.
    bob.trust(&alice.id, "blocked");
    alice.publish("news", "unwanted");
    at_hub.expect("unwanted");
    hub.publish("news", "from the hub");
    at_bob.expect("from the hub");
    assert!(!bob.log().contains("link ended"));
}

#[test]
fn a_local_topic_stays_inside_the_daemon() {
    let (alice, bob) = Daemon::pair();
    let [here, there] = [&alice, &bob].map(|daemon| daemon.stream("/events?topic=local:x"));
    let _public = bob.stream("/events?topic=public");
    alice.await_audience("public", 1);
    assert_eq!(alice.publish("local:x", "hers"), 0);
    here.expect("hers");
    bob.publish("local:x", "his");
    there.expect("his");
    assert_eq!(alice.call("POST /subscribe", json!({"topic": "x0x.identity.announce.v1"})).0, 400);
}
