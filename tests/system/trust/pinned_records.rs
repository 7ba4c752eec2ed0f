//! What events from another machine left behind cannot be acted on once their sender is pinned.
//! `tests/lab/refusals/records.py` tries every kind of record against every reader.

use std::fs;

use serde_json::json;

use crate::daemon::{Daemon, list, text, until};

/// Bob, his contact Alice who is not running, and a thief who runs a copy of her `agent.key`.
fn bob_alice_and_thief() -> [Daemon; 3] {
    let (bob, mut alice) = Daemon::pair();
    alice.kill();
    let mut thief = Daemon::prepare(&[&bob]);
    fs::copy(alice.file("agent.key"), thief.file("agent.key")).unwrap();
    thief.start();
    thief.trust(&bob.id, "trusted");
    until("a link", || bob.is_linked_to(&thief.machine));
    [bob, alice, thief]
}

fn is_found(daemon: &Daemon, path: &str) -> bool {
    daemon.call(&format!("GET {path}"), "").0 == 200
}

#[test]
fn a_pin_hides_what_another_machine_asked_and_answered() {
    let [mut bob, mut alice, mut thief] = bob_alice_and_thief();
    let delegate = |from: &Daemon, to: &Daemon| {
        let task = from.ok("POST /xp/delegations", json!({"to": to.id, "task": "pay"}));
        let path = format!("/xp/delegations/{}", text(&task["delegation_id"]));
        until("the task", || is_found(to, &path));
        path
    };
    let share = |from: &Daemon, to: &Daemon| {
        let terms = json!({"to": to.id, "resource": "acme.item", "permissions": ["read"]});
        from.ok("POST /xp/shares?force=true", terms);
        until("the share", || list(&to.get("/xp/shares")["shares"]).len() == 1);
    };
    let asked = delegate(&thief, &bob);
    let answered = delegate(&bob, &thief);
    thief.ok(&format!("POST {answered}/answer"), json!({"payload": "paid"}));
    bob.await_value(&answered, "/state", "completed");
    let proposal = thief.ok("POST /xp/proposals", json!({"to": [bob.id], "terms": {"pay": 1}}));
    let proposal = format!("/xp/proposals/{}", text(&proposal["proposal_id"]));
    until("the proposal", || is_found(&bob, &proposal));
    share(&thief, &bob);

    bob.run(&["contacts", "pin", &alice.id, &alice.machine]);
    thief.kill();
    bob.restart();
    for path in [&asked, &answered, &proposal] {
        assert!(!is_found(&bob, path), "{path}");
    }
    assert_eq!(bob.call(&format!("POST {asked}/answer"), json!({"payload": {}})).0, 404);
    assert_eq!(bob.call(&format!("POST {proposal}/respond"), json!({"status": "accepted"})).0, 404);
    assert_eq!(bob.get("/xp/shares")["shares"], json!([]));

    alice.start();
    delegate(&alice, &bob);
    share(&alice, &bob);
    bob.run(&["contacts", "unpin", &alice.id, &alice.machine]);
    assert_eq!(bob.get(&proposal)["state"], "open");
}

#[test]
fn a_pin_contests_a_plan_and_suspends_a_group_that_another_machine_made() {
    let [bob, alice, thief] = bob_alice_and_thief();
    let plan = thief.ok("PUT /xp/recovery", json!({"organization": bob.id}));
    bob.await_value("/xp/recovery", "/kept/0/contested", false);
    thief.ok("POST /xp/groups", json!({"name": "family", "members": [bob.id]}));
    bob.await_value("/xp/groups", "/groups/0/state", "member");

    bob.run(&["contacts", "pin", &alice.id, &alice.machine]);
    assert_eq!(bob.get("/xp/groups")["groups"][0]["state"], "suspended");
    assert_eq!(bob.get("/xp/recovery")["kept"][0]["contested"], true);
    bob.run(&["recovery", "confirm", &alice.id, &text(&plan["plan"]["recovery_key"]), "--yes"]);
    assert_eq!(bob.get("/xp/recovery")["kept"][0]["contested"], false);
}

#[test]
fn after_a_pin_the_feed_has_the_posts_that_another_machine_had_counted_past() {
    let [bob, mut alice, mut thief] = bob_alice_and_thief();
    let texts = || {
        let posts = list(&bob.get("/xp/social/feed")["posts"]);
        Vec::from_iter(posts.iter().map(|post| text(&post["text"])))
    };
    thief.run(&["feed", "post", "forged"]);
    bob.run(&["feed", "follow", &alice.id]);
    until("the thief's post", || texts() == ["forged"]);

    bob.run(&["contacts", "pin", &alice.id, &alice.machine]);
    thief.kill();
    alice.start();
    alice.run(&["feed", "post", "real"]);
    until("the real post", || texts() == ["real"]);
}
