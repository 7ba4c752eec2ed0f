//! What is deleted leaves the disk, and gives its room back. `tests/lab/disks.py` has full disks.

use std::fs;

use rusqlite::Connection;
use serde_json::json;

use crate::daemon::{Daemon, b64, text, until};

const MIB: u64 = 1 << 20;

/// Sends about 12 MiB, which does not compress.
fn fill(from: &Daemon, to: &Daemon) {
    let mut dice = fastrand::Rng::with_seed(1);
    for _ in 0..40 {
        from.deliver(to, json!(b64(Vec::from_iter((0..100_000).map(|_| dice.u8(..))))));
    }
}

fn size_on_disk(daemon: &Daemon) -> u64 {
    let len = |name| fs::metadata(daemon.file(name)).map_or(0, |file| file.len());
    len("kith.db") + len("kith.db-wal") + len("kith.db-reserve")
}

#[test]
fn text_is_in_no_file_once_a_command_has_deleted_it() {
    let (alice, bob) = Daemon::pair();
    for command in [&["inbox", "delete", "--from", &alice.id][..], &["history", "delete", "--all"]]
    {
        alice.deliver(&bob, json!("the safe's code"));
        assert!(bob.has_on_disk("the safe's code"));
        bob.run(command);
        assert!(!bob.has_on_disk("the safe's code"), "{command:?}");
    }

    let group = bob.ok("POST /xp/groups", json!({"name": "the crew", "members": []}));
    let path = format!("/xp/groups/{}/messages", text(&group["group_id"]));
    bob.ok(&format!("POST {path}"), json!({"text": "we meet at nine"}));
    assert!(bob.has_on_disk("we meet at nine"));
    bob.ok(&format!("DELETE {path}"), "");
    assert!(!bob.has_on_disk("we meet at nine"));
}

#[test]
fn deleting_gives_the_room_back_and_keeps_the_rest() {
    let (alice, mut bob) = Daemon::pair();
    fill(&alice, &bob);
    let through = bob.inbox().last().unwrap()["seq"].clone();
    alice.deliver(&bob, json!("kept"));
    assert!(size_on_disk(&bob) > 16 * MIB);
    assert_eq!(bob.ok(&format!("DELETE /xp/inbox?through={through}"), "")["deleted"], 40);
    assert!(size_on_disk(&bob) < 5 * MIB, "{}", size_on_disk(&bob));
    bob.restart();
    assert_eq!(bob.payloads(), [json!("kept")]);
}

#[test]
fn a_database_that_was_made_unable_to_shrink_does_so() {
    let (alice, mut bob) = Daemon::pair();
    fill(&alice, &bob);
    bob.kill();
    // As the first release made them.
    let database = Connection::open(bob.file("kith.db")).unwrap();
    database.execute_batch("PRAGMA auto_vacuum = NONE; VACUUM").unwrap();
    drop(database);
    bob.start();
    assert_eq!(bob.inbox().len(), 40);
    bob.run(&["history", "delete", "--all"]);
    assert!(size_on_disk(&bob) < 5 * MIB, "{}", size_on_disk(&bob));
}

#[test]
fn what_retention_deletes_leaves_the_disk_too() {
    let (alice, mut bob) = Daemon::pair();
    fill(&alice, &bob);
    alice.deliver(&bob, json!("the safe's code"));
    assert_eq!(
        bob.ok("POST /xp/history", json!({"filter": "kind=none.such"}))["events"],
        json!([])
    );
    bob.kill();
    Connection::open(bob.file("kith.db"))
        .unwrap()
        .execute("UPDATE history SET until = 1", [])
        .unwrap();
    bob.start();
    until("the sweep", || size_on_disk(&bob) < 5 * MIB && !bob.has_on_disk("the safe's code"));
}

/// Creates an entity and deletes it, once no scrub is due. Its text is still in the two answers.
fn delete_an_entity(shop: &Daemon) {
    shop.collect("acme.item", "contacts");
    until("an empty log", || is_log_empty(shop));
    shop.ask(shop, "acme.item.create", json!({"id": "a", "note": "the safe's code"}));
    shop.ask(shop, "acme.item.delete", json!({"id": "a"}));
    assert!(shop.has_on_disk("the safe's code"));
}

fn is_log_empty(daemon: &Daemon) -> bool {
    fs::metadata(daemon.file("kith.db-wal")).unwrap().len() == 0
}

fn edit(daemon: &Daemon, change: &str) {
    let database = Connection::open(daemon.file("kith.db")).unwrap();
    database.execute_batch(&format!("PRAGMA secure_delete = ON; {change}")).unwrap();
}

#[test]
fn a_deleted_entity_leaves_the_log_soon() {
    let shop = Daemon::new(&[]);
    delete_an_entity(&shop);
    edit(&shop, "DELETE FROM outcomes");
    until("the scrub", || !shop.has_on_disk("the safe's code"));
}

#[test]
fn an_answer_that_is_no_longer_kept_leaves_the_log() {
    let shop = Daemon::new(&[]);
    delete_an_entity(&shop);
    until("the scrub", || is_log_empty(&shop));
    edit(&shop, "UPDATE outcomes SET kept_until = 1");
    until("the sweep", || !shop.has_on_disk("the safe's code"));
}
