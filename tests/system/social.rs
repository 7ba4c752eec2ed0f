//! Shares, posts and data requests.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};

#[test]
fn a_share_is_a_grant_that_its_recipient_hears_of() {
    let (bob, alice) = Daemon::pair();
    alice.collect("calendar.slot", "grant");
    for day in ["monday", "saturday"] {
        alice.ask(&alice, "calendar.slot.create", json!({"day": day}));
    }
    let seen = || {
        bob.respond(&alice.id, "calendar.slot.query", json!({}), json!({}))["payload"].to_string()
    };
    alice.run(&["shares", "add", &bob.id, "calendar.slot"]);
    assert!(seen().contains("monday"));
    alice.run(&["shares", "add", &bob.id, "calendar.slot", "--scope", "day=saturday"]);
    assert!(seen().contains("saturday") && !seen().contains("monday"));
    bob.await_value("/xp/shares", "/shares/0/scope/value", "saturday");
    bob.refused(
        &alice,
        "calendar.slot.create",
        json!({"day": "saturday"}),
        "AUTHORIZATION_INSUFFICIENT",
    );

    alice.run(&["shares", "revoke", &bob.id, "calendar.slot", "--reason", "done"]);
    assert!(seen().contains("AUTHORIZATION_INSUFFICIENT"));
    bob.await_value("/xp/shares", "/shares", json!([]));
    assert_eq!(alice.get("/xp/grants")["grants"], json!([]));
}

#[test]
fn a_feed_has_the_posts_and_reactions_of_chosen_keys() {
    let mut alice = Daemon::new(&[]);
    let bob = Daemon::new(&[&alice]);
    let carol = Daemon::new(&[&alice]);
    for n in 0..60 {
        alice.ok("POST /xp/social/posts", json!({"text": n.to_string()}));
    }
    let sunset = alice.ok("POST /xp/social/posts", json!({"text": "a sunset"}));
    fs::write(alice.file("post.json"), sunset["event"].to_string()).unwrap();
    alice.run(&["event", "verify", alice.file("post.json").to_str().unwrap()]);
    carol.run(&["feed", "post", "unfollowed"]);
    carol.run(&["feed", "react", &text(&sunset["id"])]);

    assert!(failure(&mut bob.command(&["feed", "follow", &bob.id])).contains("this agent"));
    bob.run(&["feed", "follow", &alice.id]);
    let feed = || bob.get("/xp/social/feed?limit=100");
    until("the posts", || list(&feed()["posts"]).len() == 61);
    assert_eq!(
        (&feed()["posts"][0]["text"], &feed()["posts"][0]["reactions"]),
        (&json!("a sunset"), &json!({}))
    );
    bob.run(&["feed", "follow", &carol.id]);
    until("the reaction", || {
        list(&feed()["posts"]).iter().any(|it| it["reactions"] == json!({"like": [carol.id]}))
    });

    bob.run(&["feed", "unfollow", &carol.id]);
    alice.kill();
    let later = feed();
    assert_eq!((list(&later["posts"]).len(), &later["unreachable"]), (61, &json!([alice.id])));
    bob.trust(&alice.id, "blocked");
    assert_eq!(feed()["posts"], json!([]));
}

#[test]
fn data_is_exported_and_erased_with_signed_confirmation() {
    let (shop, alice) = Daemon::pair();
    let other = Daemon::new(&[&shop]);
    other.deliver(&shop, json!("another's order"));
    alice.deliver(&shop, json!("my address"));
    shop.deliver(&alice, json!("your invoice"));
    let ask = |verb| {
        let id = text(
            &serde_json::from_str::<Value>(&alice.run(&[
                "--json",
                "data-requests",
                verb,
                &shop.id,
            ]))
            .unwrap()["request_id"],
        );
        shop.await_value("/waiting", "/data_requests", 1);
        id
    };
    let outcome =
        |id: &str| alice.get(&format!("/xp/data-requests/{id}?wait_ms=60000"))["outcome"].clone();

    let id = ask("export");
    assert!(failure(&mut alice.command(&["data-requests", "approve", &id])).contains("own"));
    shop.run(&["data-requests", "approve", &id[..8]]);
    assert!(failure(&mut shop.command(&["data-requests", "approve", &id])).contains("already"));
    let export = alice.run(&["files", "save", &text(&outcome(&id)["file"]), "-", "--wait", "60"]);
    assert!(
        export.lines().count() == 2
            && export.contains("my address")
            && export.contains("your invoice")
    );

    let id = ask("erase");
    shop.run(&["data-requests", "decline", &id, "not yet"]);
    assert_eq!(outcome(&id), json!({"status": "declined", "reason": "not yet"}));
    let id = ask("erase");
    assert!(shop.has_on_disk("my address"));
    shop.run(&["data-requests", "approve", &id]);
    assert_eq!(outcome(&id)["status"], "erased");
    assert!(!shop.has_on_disk("my address") && !shop.has_on_disk("your invoice"));
    assert_eq!(shop.payloads(), [json!("another's order")]);

    let proof = alice.run(&["data-requests", "proof", &id]);
    assert!(proof.lines().nth(1).unwrap().contains(&shop.id));
    fs::write(alice.file("proof.jsonl"), proof).unwrap();
    alice.run(&["event", "verify", alice.file("proof.jsonl").to_str().unwrap()]);
}

#[test]
fn erasure_takes_what_is_filed_under_the_key_and_lists_the_rest() {
    let shop = Daemon::new(&[]);
    let [alice, bob] = [(); 2].map(|()| Daemon::new(&[&shop]));
    alice.run(&["contact-requests", "send", &shop.id, "--note", "PRIVATE greeting"]);
    shop.await_value("/waiting", "/contact_requests", 1);
    shop.befriend(&alice);
    shop.befriend(&bob);

    for entity in ["acme.order", "acme.review"] {
        shop.collect(entity, "contacts");
        alice.ask(&shop, &format!("{entity}.create"), json!({"note": "PRIVATE entity"}));
    }
    bob.ask(&shop, "acme.order.create", json!({"note": "Bob's order"}));
    shop.ok("DELETE /xp/services/acme.review", "");

    shop.run(&["groups", "create", "club", &alice.id, &bob.id]);
    for (member, words) in [(&alice, "PRIVATE words"), (&bob, "Bob's words")] {
        member.await_value("/xp/groups", "/groups/0/name", "club");
        member.run(&["groups", "send", "club", words]);
        until("the message", || shop.run(&["groups", "read", "club"]).contains(words));
    }
    let tasks = ["PRIVATE task", "an open task"].map(|task| {
        let task = json!({"to": shop.id, "task": task, "parameters": {}});
        text(&alice.ok("POST /xp/delegations", task)["delegation_id"])
    });
    shop.await_value("/waiting", "/delegations", 2);
    shop.ok(&format!("POST /xp/delegations/{}/answer", tasks[0]), json!({"payload": {}}));
    alice.ok("POST /xp/social/posts", json!({"text": "PRIVATE post"}));
    shop.run(&["feed", "follow", &alice.id]);
    assert!(shop.run(&["feed"]).contains("PRIVATE post"));

    let request = alice.ok("POST /xp/data-requests", json!({"to": shop.id, "action": "erasure"}));
    let id = text(&request["request_id"]);
    shop.await_value("/waiting", "/data_requests", 1);
    let shown = shop.run(&["data-requests", "approve", &id]);
    assert!(shown.contains("6 records erased") && shown.contains("kept: contact entry"), "{shown}");
    assert!(!shop.has_on_disk("PRIVATE"));
    assert!(shop.run(&["groups", "read", "club"]).contains("Bob's words"));
    assert!(bob.ask(&shop, "acme.order.query", json!({})).to_string().contains("Bob's order"));

    let answer = alice.get(&format!("/xp/data-requests/{id}?wait_ms=60000"));
    let remaining = &answer["confirmation"]["payload"]["remaining"];
    for what in ["contact entry", "group memberships", "tasks under way", "data requests"] {
        assert_eq!(remaining[what], 1, "{remaining}");
    }
    assert_eq!(remaining["entities in collections"], Value::Null);
}

#[test]
fn erasure_takes_the_subjects_shares_locks_and_proposals_and_no_others() {
    let (shop, alice) = Daemon::pair();
    let bob = Daemon::new(&[&shop, &alice]);
    shop.befriend(&bob);
    alice.befriend(&bob);
    for (from, to, name) in [(&alice, &shop, "private"), (&bob, &shop, "b"), (&shop, &alice, "s")] {
        let resource = format!("{name}thing.slot");
        from.collect(&resource, "grant");
        from.run(&["shares", "add", &to.id, &resource]);
        from.run(&["licenses", "grant", &to.id, &format!("{name}thing")]);
    }
    let proposals = [
        (&alice, vec![&shop], "privatething"),
        (&shop, vec![&alice], "privatething"),
        (&bob, vec![&shop, &alice], "tea"),
    ];
    for (from, to, what) in proposals {
        let ids = Vec::from_iter(to.iter().map(|it| &it.id));
        let made = from.ok("POST /xp/proposals", json!({"to": ids, "terms": {"what": what}}));
        let path = format!("/xp/proposals/{}", text(&made["proposal_id"]));
        let no = json!({"status": "rejected", "reason": "no"});
        until("the proposal", || to[0].call(&format!("POST {path}/respond"), &no).0 == 200);
        from.await_value(&path, "/state", "rejected");
    }
    let held = |what: &str| list(&shop.get(&format!("/xp/{what}"))[what]);
    until("the shares and locks", || held("shares").len() == 3 && held("locks").len() == 3);
    let lock = held("locks").into_iter().find(|it| it["issuer"] == alice.id).unwrap();
    let token = format!("xp.locks.secrets{}", text(&lock["lock_id"]));
    assert!(shop.has_on_disk(&token) && shop.has_on_disk("privatething"));

    let request = alice.ok("POST /xp/data-requests", json!({"to": shop.id, "action": "erasure"}));
    shop.await_value("/waiting", "/data_requests", 1);
    let approve = format!("POST /xp/data-requests/{}/approve", text(&request["request_id"]));
    let outcome = &shop.ok(&approve, json!({}))["outcome"];
    assert_eq!(outcome["records"], 4, "{outcome}");
    assert!(!shop.has_on_disk(&token) && !shop.has_on_disk("privatething"));
    assert_eq!(["shares", "locks", "proposals"].map(|what| held(what).len()), [2, 2, 1]);
    for what in [
        "shares that were given",
        "locks that were issued",
        "commitments, and proposals with others or under way",
    ] {
        assert_eq!(outcome["remaining"][what], 1, "{outcome}");
    }
}
