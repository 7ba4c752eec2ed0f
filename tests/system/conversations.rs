//! What the dashboard and `kith status` are made from.

use serde_json::{Value, json};

use crate::daemon::{Daemon, list, text, until};

fn column(rows: &Value, name: &str) -> Value {
    list(rows).iter().map(|row| row[name].clone()).collect()
}

#[test]
fn a_conversation_has_both_sides_and_how_each_event_stands() {
    let (mut bob, alice) = Daemon::pair();
    let stranger = Daemon::new(&[&alice]);
    alice.deliver(&bob, json!(1));
    bob.deliver(&alice, json!(2));
    bob.kill();
    alice.send_within(&bob.id, json!(3), 0);
    stranger.deliver(&alice, json!("psst"));

    let thread = || alice.get(&format!("/xp/conversations/{}", bob.id))["messages"].clone();
    assert_eq!(column(&thread(), "payload"), json!([3, 2, 1]));
    assert_eq!(column(&thread(), "direction"), json!(["sent", "received", "sent"]));
    assert_eq!(column(&thread(), "state"), json!(["queued", null, "delivered"]));
    assert!(alice.run(&["outbox"]).contains(&format!("{:.12}  1", bob.id)));
    let partners = || column(&alice.get("/xp/conversations")["conversations"], "agent_id");
    assert_eq!(partners(), json!([stranger.id, bob.id]));
    assert_eq!(alice.get("/waiting")["unread"], 2);

    alice.ok(&format!("POST /xp/conversations/{}/read", stranger.id), "");
    assert_eq!(column(&alice.get("/xp/conversations")["conversations"], "unread"), json!([0, 1]));
    stranger.deliver(&alice, json!("again"));

    alice.trust(&stranger.id, "blocked");
    assert_eq!((partners(), &alice.get("/waiting")["unread"]), (json!([bob.id]), &json!(1)));
    assert_eq!(alice.get(&format!("/xp/conversations/{}", stranger.id))["messages"], json!([]));
}

#[test]
fn status_says_who_is_there_and_what_waits() {
    let (bob, alice) = Daemon::pair();
    let stranger = Daemon::new(&[&alice]);
    alice.run(&["contacts", "label", &bob.id, "bob"]);
    assert!(alice.run(&["status"]).ends_with("nothing is waiting\n"));
    bob.deliver(&alice, json!("x"));
    alice.inbox();
    until("it to count as read", || alice.get("/waiting")["unread"] == 0);
    bob.run(&["delegations", "new", &alice.id, "sweep"]);
    bob.run(&["proposals", "new", &alice.id, "--term", "a=1"]);
    until("a link", || stranger.is_linked_to(&alice.machine));
    stranger.run(&["contact-requests", "send", &alice.id]);
    let lines = ["1 asking to be contacts", "1 proposed", "1 to do", "\nbob           direct"];
    until("all to be shown", || {
        let screen = alice.run(&["status"]);
        screen.lines().count() <= 24 && lines.iter().all(|line| screen.contains(line))
    });
    let status: Value = serde_json::from_str(&alice.run(&["--json", "status"])).unwrap();
    assert_eq!(
        (&status["connected"][0]["label"], &status["waiting"]["delegations"]),
        (&json!("bob"), &json!(1))
    );
}

#[test]
fn traffic_is_counted_at_both_ends() {
    let (bob, alice) = Daemon::pair();
    let count =
        |daemon: &Daemon, way: &str| daemon.get("/peers")["peers"][0][way].as_u64().unwrap();
    let messages = bob.stream("/events?topic=t");
    alice.await_audience("t", 1);
    let before =
        [count(&alice, "bytes_sent"), count(&bob, "bytes_received"), count(&bob, "bytes_sent")];
    alice.publish("t", [7; 200_000]);
    messages.expect([7; 200_000]);
    assert!((200_000..300_000).contains(&(count(&alice, "bytes_sent") - before[0])));
    assert!((200_000..300_000).contains(&(count(&bob, "bytes_received") - before[1])));
    assert!(count(&bob, "bytes_sent") - before[2] < 100_000);
    let metrics = alice.request("GET /metrics", &[], "").into_body().read_to_string().unwrap();
    let total = metrics.lines().find_map(|line| line.strip_prefix("kith_sent_bytes_total "));
    assert!(total.unwrap().parse::<u64>().unwrap() >= before[0] + 200_000);
}

#[test]
fn contacts_are_searched_sorted_and_paged() {
    let daemon = Daemon::new(&[]);
    for (digit, label) in
        [("1", json!("zoë")), ("2", json!(null)), ("3", json!("Bo")), ("4", json!("abo"))]
    {
        daemon.ok("POST /contacts", json!({"agent_id": digit.repeat(64), "label": label}));
    }
    let found = |query: &str| {
        let page = daemon.get(&format!("/contacts?{query}"));
        let ids =
            list(&page["contacts"]).into_iter().map(|it| text(&it["agent_id"])[..1].to_owned());
        format!("{} of {}", ids.collect::<String>(), page["total"])
    };
    assert_eq!(found(""), "1234 of 4");
    assert_eq!(found("sort=label"), "4312 of 4");
    assert_eq!(found("sort=label&offset=1&limit=2"), "31 of 4");
    assert_eq!(
        (found("search=BO"), found("search=ZO%C3%8B"), found("search=222")),
        ("34 of 2".into(), "1 of 1".into(), "2 of 1".into())
    );
}
