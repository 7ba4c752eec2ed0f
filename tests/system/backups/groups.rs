//! Groups whose creator, or another member, has been restored from a backup.

use serde_json::{Value, json};

use super::{Shelf, restore};
use crate::daemon::{Daemon, failure, list, text, until};

/// Alice's group of Bob, Carol and Dave, and a backup of her. Erin is only her contact.
fn team() -> ([Daemon; 5], String, Shelf) {
    let (alice, bob) = Daemon::pair();
    let [carol, dave, erin] = [(); 3].map(|()| Daemon::new(&[&alice, &bob]));
    [&carol, &dave, &erin].iter().for_each(|it| alice.befriend(it));
    let group = json!({"name": "team", "members": [bob.id, carol.id, dave.id]});
    let path = format!("/xp/groups/{}", text(&alice.ok("POST /xp/groups", group)["group_id"]));
    [&bob, &carol, &dave].iter().for_each(|it| it.await_value(&path, "/state", "member"));
    let shelf = Shelf::new();
    shelf.run(&alice, "backup", &[]);
    ([alice, bob, carol, dave, erin], path, shelf)
}

#[track_caller]
fn await_members(daemon: &Daemon, path: &str, members: &[&Daemon]) {
    let mut ids = Vec::from_iter(members.iter().map(|it| it.id.as_str()));
    ids.sort_unstable();
    daemon.await_value(path, "/members", ids);
}

#[test]
fn a_restored_creator_learns_the_newer_list_and_can_change_it() {
    let ([alice, bob, carol, dave, erin], path, shelf) = team();
    alice.run(&["groups", "remove", "team", &dave.id]);
    alice.run(&["groups", "add", "team", &erin.id]);
    [&bob, &carol, &erin].iter().for_each(|it| it.await_value(&path, "/epoch", 3));

    let alice = restore(alice, &shelf, &[&bob, &carol, &dave, &erin]);
    await_members(&alice, &path, &[&alice, &bob, &carol, &erin]);
    alice.run(&["groups", "remove", "team", &carol.id]);
    [&bob, &erin].iter().for_each(|it| await_members(it, &path, &[&alice, &bob, &erin]));
    carol.await_value(&path, "/state", "removed");
}

#[test]
fn a_list_that_is_signed_before_any_member_answers_wins_and_brings_nobody_back() {
    let ([alice, mut bob, mut carol, mut dave, mut erin], path, shelf) = team();
    erin.kill();
    alice.run(&["groups", "add", "team", &erin.id]);
    let replay = alice.last_sent("xp.group.update").1;
    alice.run(&["groups", "remove", "team", &dave.id]);
    [&bob, &carol, &dave].iter().for_each(|it| it.await_value(&path, "/epoch", 3));
    [&mut bob, &mut carol, &mut dave].into_iter().for_each(Daemon::kill);

    let mut alice = restore(alice, &shelf, &[&bob, &carol, &dave, &erin]);
    alice.run(&["groups", "remove", "team", &carol.id]);
    await_members(&alice, &path, &[&alice, &bob, &dave]);
    let mut unaware = json!(null);
    until("the list to be queued", || {
        unaware = alice.last_sent("xp.group.update").1;
        unaware["membership"]["payload"]["epoch"].as_u64() > Some(3)
    });
    alice.kill();

    // The creator is away, so Bob has only his own list by which to know that Dave is out.
    bob.start();
    dave.start();
    let bring = |update: &Value, to: &Daemon| {
        until("the link", || dave.is_linked_to(&to.machine));
        dave.ask(to, "xp.group.update", update.clone());
    };
    bring(&unaware, &bob);
    await_members(&bob, &path, &[&alice, &bob]);

    alice.start();
    await_members(&alice, &path, &[&alice, &bob]);
    let said = json!({"group_id": path.rsplit('/').next(), "message_id": "1", "text": "back"});
    for to in [&alice, &bob] {
        bring(&replay, to);
        dave.refused(to, "xp.message.group", said.clone(), "AUTHORIZATION_INSUFFICIENT");
    }
    alice.run(&["suspended", "confirm"]);
    alice.run(&["groups", "add", "team", &dave.id]);
    await_members(&bob, &path, &[&alice, &bob, &dave]);
}

#[test]
fn a_message_that_a_member_refuses_is_among_its_senders_failures() {
    let ([alice, bob, ..], _, shelf) = team();
    let group = alice.ok("POST /xp/groups", json!({"name": "later", "members": [bob.id]}));
    bob.await_value(&format!("/xp/groups/{}", text(&group["group_id"])), "/state", "member");
    let alice = restore(alice, &shelf, &[&bob]);

    bob.run(&["groups", "send", "later", "anyone?"]);
    bob.await_value("/xp/outbox", "/failed", 1);
    let failure = list(&bob.get("/xp/outbox")["failures"]).remove(0);
    assert_eq!([&failure["to"], &failure["kind"]], [&alice.id, "xp.message.group"]);
    let outbox = bob.run(&["outbox"]);
    assert!(outbox.contains("the group later: it is the creator, and does not"), "{outbox}");
    assert!(outbox.contains("make a new one"), "{outbox}");
    assert!(bob.run(&["status"]).contains("1 not delivered"));
}

#[test]
fn nothing_is_said_to_a_restored_list_until_it_is_confirmed() {
    let ([alice, mut bob, mut carol, dave, erin], path, shelf) = team();
    bob.kill();
    carol.kill();
    alice.run(&["groups", "remove", "team", &carol.id]);

    let alice = restore(alice, &shelf, &[&dave]);
    let refusal = failure(&mut alice.command(&["groups", "send", "team", "too soon"]));
    assert!(refusal.contains("kith suspended confirm"), "{refusal}");
    let refusal = failure(&mut alice.command(&["groups", "add", "team", &erin.id]));
    assert!(refusal.contains("kith suspended confirm"), "{refusal}");
    alice.ok("POST /xp/groups", json!({"name": "later", "members": [dave.id]}));
    alice.run(&["groups", "send", "later", "a new group works at once"]);

    alice.run(&["suspended", "confirm"]);
    alice.run(&["groups", "send", "team", "now"]);
    dave.await_value(&format!("{path}/messages"), "/messages/0/text", "now");
}

#[test]
fn a_restored_member_learns_of_a_removal_from_any_member() {
    let ([mut alice, bob, carol, dave, _], path, _) = team();
    let shelf = Shelf::new();
    shelf.run(&bob, "backup", &[]);
    alice.run(&["groups", "remove", "team", &dave.id]);
    [&bob, &carol].iter().for_each(|it| it.await_value(&path, "/epoch", 2));
    alice.kill();

    let bob = restore(bob, &shelf, &[&carol]);
    await_members(&bob, &path, &[&alice, &bob, &carol]);
    let review = bob.run(&["suspended"]);
    assert!(review.contains(&format!("team since the backup: {}", &dave.id[..8])), "{review}");
    let id = json!({"group_id": path.rsplit('/').next()});
    dave.refused(&carol, "xp.group.fetch", id, "ENTITY_NOT_FOUND");
}

#[test]
fn a_member_that_confirms_its_restore_alone_learns_of_a_removal_later() {
    let ([mut alice, bob, mut carol, mut dave, _], path, _) = team();
    let shelf = Shelf::new();
    shelf.run(&bob, "backup", &[]);
    alice.run(&["groups", "remove", "team", &dave.id]);
    bob.await_value(&path, "/epoch", 2);
    [&mut alice, &mut carol, &mut dave].into_iter().for_each(Daemon::kill);

    let bob = restore(bob, &shelf, &[]);
    assert!(bob.run(&["suspended", "confirm"]).contains("Not yet heard"));
    alice.start();
    await_members(&bob, &path, &[&alice, &bob, &carol]);
}

#[test]
fn a_backups_queued_message_never_reaches_a_member_that_was_removed_since() {
    let ([alice, mut bob, mut carol, mut dave, _], path, _) = team();
    [&mut bob, &mut carol, &mut dave].into_iter().for_each(Daemon::kill);
    alice.run(&["groups", "send", "team", "for members only"]);
    alice.await_value("/status", "/queued", 3);
    let shelf = Shelf::new();
    shelf.run(&alice, "backup", &[]);
    alice.run(&["contacts", "revoke", &dave.id, "--reason", "stolen"]);
    let outbox = || alice.run(&["outbox"]);
    until("the failure", || outbox().contains("xp.message.group (team)"));
    assert!(!outbox().contains("outbox retry"));
    bob.start();
    bob.await_value(&path, "/epoch", 2);

    let alice = restore(alice, &shelf, &[&bob]);
    alice.await_value("/suspended", "/groups/0/removed", json!([dave.id]));
    let confirmed = alice.run(&["suspended", "confirm"]);
    assert!(confirmed.contains("Removed from the group team"), "{confirmed}");
    dave.start();
    carol.start();
    carol.await_value(&format!("{path}/messages"), "/messages/0/text", "for members only");
    // Events to one agent keep their order, so the message would have come before this.
    alice.deliver(&dave, json!("fence"));
    dave.await_value(&path, "/state", "removed");
    assert!(!dave.has_on_disk("for members only"));
    assert_eq!(dave.get(&path)["last_seq"], 0);
}
