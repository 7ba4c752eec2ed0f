//! Groups.

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};

/// Alice makes a group of Bob and Carol, who are strangers to each other.
fn dinner() -> ([Daemon; 3], String) {
    let (alice, bob) = Daemon::pair();
    let carol = Daemon::new(&[&alice, &bob]);
    alice.befriend(&carol);
    let id = text(
        &alice.ok("POST /xp/groups", json!({"name": "dinner", "members": [bob.id, carol.id]}))["group_id"],
    );
    let path = format!("/xp/groups/{id}");
    [&bob, &carol].iter().for_each(|it| it.await_value(&path, "/state", "member"));
    ([alice, bob, carol], path)
}

#[track_caller]
fn await_texts(daemon: &Daemon, path: &str, expected: &[&str]) {
    let texts = || {
        Vec::from_iter(
            list(&daemon.get(&format!("{path}/messages"))["messages"])
                .iter()
                .map(|it| text(&it["text"])),
        )
    };
    until("the group's messages", || texts().len() >= expected.len());
    assert_eq!(texts(), expected);
}

#[test]
fn the_removed_read_nothing_later_and_the_new_nothing_earlier() {
    let ([alice, bob, carol], path) = dinner();
    carol.run(&["groups", "send", "dinner", "first"]);
    [&alice, &bob].iter().for_each(|it| await_texts(it, &path, &["first"]));

    let dave = Daemon::new(&[&alice, &bob]);
    alice.befriend(&dave);
    alice.ok(&format!("PATCH {path}"), json!({"add": [dave.id], "remove": [carol.id]}));
    [&bob, &dave].iter().for_each(|it| it.await_value(&path, "/epoch", 2));
    carol.await_value(&path, "/state", "removed");
    bob.run(&["groups", "send", "dinner", "second"]);
    await_texts(&dave, &path, &["second"]);
    await_texts(&alice, &path, &["first", "second"]);

    // Events to one agent keep their order, so anything that Bob had sent Carol would have come by now.
    bob.deliver(&carol, json!("fence"));
    await_texts(&carol, &path, &["first"]);
    assert!(!carol.has_on_disk("second") && !dave.has_on_disk("\"first\""));
    assert!(
        failure(&mut carol.command(&["groups", "send", "dinner", "third"])).contains("no longer")
    );
    let said = json!({"group_id": path.rsplit('/').next(), "message_id": "1", "text": "third"});
    carol.refused(&bob, "xp.message.group", said, "AUTHORIZATION_INSUFFICIENT");
    assert!(bob.run(&["groups", "read", "dinner", "--after", "1"]).ends_with("2  you  second\n"));
    assert_eq!(bob.inbox(), [Value::Null; 0]);
}

#[test]
fn one_that_was_away_catches_up_without_the_creator() {
    let ([mut alice, bob, mut carol], path) = dinner();
    carol.kill();
    let dave = Daemon::new(&[&alice, &bob]);
    alice.befriend(&dave);
    alice.run(&["groups", "add", "dinner", &dave.id]);
    bob.await_value(&path, "/epoch", 2);
    alice.kill();
    // More than a stranger may leave in an inbox.
    let words = Vec::from_iter((0..120).map(|n| n.to_string()));
    words
        .iter()
        .for_each(|word| _ = bob.ok(&format!("POST {path}/messages"), json!({"text": word})));
    carol.start();
    carol.await_value(&path, "/last_seq", 120);
    await_texts(&carol, &path, &Vec::from_iter(words.iter().map(String::as_str))[..100]);
    assert_eq!(list(&carol.get(&path)["members"]).len(), 4);

    carol.run(&["groups", "leave", "dinner"]);
    carol.run(&["groups", "clear", "dinner"]);
    await_texts(&carol, &path, &[]);
    alice.start();
    bob.await_value(&path, "/epoch", 3);
    carol.await_value(&path, "/state", "removed");
    carol.run(&["groups", "clear", "dinner"]);
    assert_eq!(carol.get("/xp/groups")["groups"], json!([]));
}

#[test]
fn only_the_creator_changes_the_members() {
    let ([mut alice, bob, mut carol], path) = dinner();
    assert!(
        failure(&mut bob.command(&["groups", "remove", "dinner", &carol.id])).contains("creator")
    );

    carol.kill();
    alice.run(&["groups", "add", "dinner", &bob.id]);
    let mut altered = alice.last_sent("xp.group.update").1["membership"].take();
    alice.kill();
    bob.run(&["groups", "create", "mine", &alice.id]);
    let foreign = bob.last_sent("xp.group.update").1["membership"].take();
    alice.start();
    carol.start();
    carol.await_value(&path, "/epoch", 2);
    let before = carol.get(&path);
    altered["payload"]["epoch"] = json!(9);
    altered["payload"]["members"] = json!([bob.id, carol.id]);
    for membership in [altered, foreign] {
        let update = json!({"group_id": before["group_id"], "membership": membership});
        let error = bob.refused(&carol, "xp.group.update", update, "SIGNATURE_INVALID");
        assert_eq!(error["details"]["field"], "membership");
    }
    assert_eq!(carol.get(&path), before);
}

#[test]
fn a_creator_that_is_no_longer_accepted_adds_nobody_through_another_member() {
    for ending in ["block", "revoke", "remove", "own key", "pin"] {
        let ([alice, mut bob, carol], path) = dinner();
        let mallory = "ab".repeat(32);
        alice.trust(&mallory, "known");
        match ending {
            "revoke" => _ = bob.run(&["contacts", "revoke", &alice.id, "--reason", "stolen"]),
            "pin" => _ = bob.run(&["contacts", "pin", &alice.id, &"cd".repeat(32)]),
            "own key" => {}
            verb => _ = bob.run(&["contacts", verb, &alice.id]),
        }
        bob.kill();
        alice.run(&["groups", "add", "dinner", &mallory]);
        carol.await_value(&path, "/epoch", 2);
        if ending == "own key" {
            alice.run(&["keys", "revoke", &alice.id, "--own-key"]);
            carol.await_value(&path, "/state", "suspended");
        }
        let update = alice.last_sent("xp.group.update").1;
        drop(alice);
        bob.start();
        if ending == "own key" {
            bob.await_value(&path, "/state", "suspended");
        }

        carol.refused(&bob, "xp.group.update", update, "KEY_UNKNOWN");
        assert_eq!(bob.get(&path)["epoch"], 1, "{ending}");
        let refusal = failure(&mut bob.command(&["groups", "send", "dinner", "secret"]));
        assert!(refusal.contains("make a new group"), "{ending}: {refusal}");
        bob.run(&["groups", "clear", "dinner"]);
        assert_eq!(bob.get("/xp/groups")["groups"], json!([]));
    }
}

#[test]
fn a_member_that_the_creator_rejects_is_struck_off() {
    for ending in ["block", "revoke", "remove", "own key"] {
        let ([alice, bob, carol], path) = dinner();
        let said = match ending {
            "own key" => carol.run(&["keys", "revoke", &carol.id, "--own-key"]),
            "revoke" => alice.run(&["contacts", "revoke", &carol.id, "--reason", "stolen"]),
            verb => alice.run(&["contacts", verb, &carol.id]),
        };
        assert!(ending == "own key" || said.contains("from the group dinner"), "{said}");
        bob.await_value(&path, "/epoch", 2);
        assert!(!list(&bob.get(&path)["members"]).contains(&json!(carol.id)), "{ending}");
    }
}

#[test]
fn a_log_keeps_its_last_16_mib() {
    let alice = Daemon::new(&[]);
    let id =
        text(&alice.ok("POST /xp/groups", json!({"name": "notes", "members": []}))["group_id"]);
    let route = format!("/xp/groups/{id}/messages");
    let say = || _ = alice.ok(&format!("POST {route}"), json!({"text": "x".repeat(32 << 10)}));
    let first = || alice.get(&route)["messages"][0]["seq"].clone();
    (1..17 * 32).for_each(|_| say());
    assert_eq!(first(), 1);
    say();
    assert_eq!(first(), 33);
    let database = rusqlite::Connection::open(alice.file("kith.db")).unwrap();
    let query = "SELECT count(*) FROM records WHERE space = 'xp.groups.messages'";
    assert_eq!(database.query_row(query, [], |row| row.get(0)), Ok(16 * 32));
}

#[test]
fn a_reply_names_its_message_by_number() {
    let ([alice, bob, _carol], path) = dinner();
    alice.run(&["groups", "send", "dinner", "seven?"]);
    await_texts(&bob, &path, &["seven?"]);
    let reply = |seq| bob.command(&["groups", "send", "dinner", "yes", "--reply-to", seq]);
    assert!(crate::daemon::failure(&mut reply("99")).contains("no message has that number"));
    crate::daemon::succeeded(reply("1").output().unwrap());
    await_texts(&alice, &path, &["seven?", "yes"]);
    let messages = &alice.get(&format!("{path}/messages"))["messages"];
    assert_eq!(messages[1]["reply_to"], messages[0]["message_id"]);
}

#[test]
fn deleting_the_history_says_how_to_delete_a_groups_messages() {
    let ([alice, bob, _carol], path) = dinner();
    alice.run(&["groups", "send", "dinner", "the password"]);
    await_texts(&bob, &path, &["the password"]);
    let deleted = bob.command(&["history", "delete", "--all"]).output().unwrap();
    assert!(String::from_utf8_lossy(&deleted.stderr).contains("`kith groups clear GROUP`"));
    await_texts(&bob, &path, &["the password"]);
    bob.run(&["groups", "clear", "dinner"]);
    until("the text to leave the disk", || !bob.has_on_disk("the password"));
}

#[test]
fn revoking_a_key_names_the_groups_of_others_that_still_have_it() {
    let ([_alice, bob, carol], _) = dinner();
    let said = bob.run(&["contacts", "revoke", &carol.id, "--reason", "stolen"]);
    assert!(said.contains("still in the group dinner"), "{said}");
}

#[test]
fn a_pin_suspends_a_list_that_another_member_brought_until_the_creator_sends_it() {
    let ([mut alice, mut bob, carol], path) = dinner();
    bob.kill();
    let newcomer = "ab".repeat(32);
    alice.trust(&newcomer, "known");
    alice.run(&["groups", "add", "dinner", &newcomer]);
    carol.await_value(&path, "/epoch", 2);
    alice.kill();
    bob.start();
    carol.run(&["groups", "send", "dinner", "hello"]);
    bob.await_value(&path, "/epoch", 2);

    bob.run(&["contacts", "pin", &alice.id, &alice.machine]);
    assert_eq!(bob.get(&path)["state"], "suspended");
    alice.start();
    bob.await_value(&path, "/state", "member");
}
