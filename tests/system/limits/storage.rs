//! Limits on the bytes that others can make a node keep.

use serde_json::{Value, json};

use super::{check_memory, check_sizes, json_len, pair_with, promptly, x};
use crate::daemon::{Daemon, text, until};

/// Sends this much text, and gives its state if it is held up with these words.
fn obstacle(from: &Daemon, to: &Daemon, len: usize, words: &str) -> Option<Value> {
    let sent = from.send_within(&to.id, x(len).into(), 0).1;
    let mut fate = Value::Null;
    promptly(words, || {
        until("the recipient's word", || {
            fate = from.fate(&sent);
            fate["state"] == "delivered" || fate.to_string().contains(words)
        });
    });
    (fate["state"] != "delivered").then(|| fate["state"].take())
}

#[test]
fn strangers_events() {
    // An event counts as its text, 6 KiB, and its sealed form, which here is under 4 KiB.
    const FITS: usize = 100_000 - 10 * 1024;
    const WAITS: &str = "quota for strangers";
    let bob = Daemon::configured(
        &[],
        "[limits]\nstranger_bytes = 100_000\nall_strangers_bytes = 200_000",
    );
    let [first, second, third] = [(); 3].map(|()| Daemon::new(&[&bob]));
    until("links", || [&first, &second, &third].iter().all(|it| it.is_linked_to(&bob.machine)));
    assert_eq!(obstacle(&first, &bob, FITS + 4096, "limits.stranger_bytes").unwrap(), "refused");
    assert_eq!(obstacle(&first, &bob, FITS, WAITS), None);
    assert_eq!(obstacle(&first, &bob, 0, WAITS).unwrap(), "queued");
    assert_eq!(obstacle(&second, &bob, FITS, WAITS), None);
    assert_eq!(obstacle(&third, &bob, 4096, WAITS).unwrap(), "queued");
    assert!(bob.warnings().contains("all_strangers_bytes"));
    check_memory(&[&bob]);
}

#[test]
fn the_database() {
    const LEN: usize = 200_000;
    let (bob, alice) = pair_with("limits.database_bytes = 4_000_000");
    let taken = (0..100).position(|_| obstacle(&alice, &bob, LEN, "its inbox is full").is_some());
    // The empty tables and each event's sealed form take the rest.
    assert!(
        taken.is_some_and(|count| (3_000_000..4_000_000).contains(&(count * LEN))),
        "{taken:?}"
    );
    assert!(bob.warnings().contains("database_bytes"));
    check_memory(&[&bob]);
}

#[test]
fn group_messages_that_come_as_calls() {
    const LEN: usize = 32_000;
    let (bob, alice) = pair_with("limits.database_bytes = 2_000_000");
    let group = bob.ok("POST /xp/groups", json!({"name": "big", "members": [alice.id]}));
    let is_refused = |n: usize| {
        let said =
            json!({"group_id": group["group_id"], "message_id": n.to_string(), "text": x(LEN)});
        let response = alice.respond(&bob.id, "xp.message.group", said, json!({"retries": 0}));
        response["payload"].to_string().contains("its database is full")
    };
    let taken = (0..100).position(is_refused);
    assert!(
        taken.is_some_and(|count| (1_000_000..2_000_000).contains(&(count * LEN))),
        "{taken:?}"
    );
}

#[test]
fn files() {
    // A blob has 16 bytes more for each chunk.
    let (bob, alice) = pair_with("limits.file_bytes = 1016");
    for (len, state) in [(1001, "offered"), (1000, "received"), (1, "offered")] {
        let sent = alice.ok(&format!("POST /xp/files?to={}", bob.id), x(len));
        let path = format!("/xp/files/{}", text(&sent["id"]));
        promptly("a file", || bob.await_value(&path, "/state", state));
    }
    check_memory(&[&bob]);
}

#[test]
fn a_collection() {
    const ENTITY: usize = 256 * 1024;
    let bob = Daemon::new(&[]);
    bob.collect("acme.item", "contacts");
    let call =
        |operation, payload| bob.attempt_call(&bob, &format!("acme.item.{operation}"), payload);
    let fields = |n: usize, len| json!({"id": format!("{n:03}"), "text": x(len)});
    let empty = json_len(&bob.ask(&bob, "acme.item.create", fields(998, 0))["entity"]);
    check_sizes(&[("an entity", ENTITY, &|len| call("create", fields(999, len - empty)))]);
    for id in ["998", "999"] {
        assert_eq!(call("delete", json!({"id": id})), None);
    }

    // As text, since a debug build is slow to write and read so much JSON.
    let text = x(ENTITY - empty);
    for n in 0..(64 << 20) / ENTITY {
        let payload = format!(r#"{{"id":"{n:03}","text":"{text}"}}"#);
        let body =
            format!(r#"{{"to":"{}","kind":"acme.item.create","payload":{payload}}}"#, bob.id);
        let reply = bob.request("POST /xp/call", &[], &body).into_body().read_to_string().unwrap();
        assert!(reply.len() > ENTITY, "entity {n}: {reply}");
    }
    let words = promptly("a collection", || call("create", json!({}))).unwrap();
    assert!(words.contains("64 MiB"), "{words}");
    check_memory(&[&bob]);
}
