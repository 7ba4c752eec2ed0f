//! Controlled messages, when either end has been restored from a backup.

use serde_json::{Value, json};

use super::{Shelf, restore};
use crate::daemon::{Daemon, failure, text, until};

/// Sends a controlled message, and gives its id.
fn send(from: &Daemon, to: &Daemon, flags: &[&str]) -> String {
    let sent = from.run(&[&["--json", "send", &to.id, "terms", "--wait", "60"], flags].concat());
    text(&serde_json::from_str::<Value>(&sent).unwrap()["id"])
}

fn opens(holder: &Daemon, event: &str) -> bool {
    holder.call(&format!("POST /xp/open/{event}"), "").1["payload"]["text"] == "terms"
}

fn lock_of(holder: &Daemon, event: &str) -> String {
    format!("/xp/locks/{}", text(&holder.get(&format!("/xp/open/{event}"))["lock_id"]))
}

#[test]
fn a_restored_holder_opens_only_what_the_issuer_still_allows() {
    let (bob, alice) = Daemon::pair();
    let spent = send(&alice, &bob, &["--views", "1"]);
    let [retracted, kept] = [(); 2].map(|()| send(&alice, &bob, &["--revocable"]));
    until("the last token", || opens(&bob, &kept));
    let shelf = Shelf::new();
    shelf.run(&bob, "backup", &[]);
    assert!(opens(&bob, &spent));
    alice.run(&["controlled", "retract", &retracted]);
    bob.await_value(&lock_of(&bob, &retracted), "/state", "revoked");

    let bob = restore(bob, &shelf, &[&alice]);
    bob.run(&["suspended", "confirm"]);
    // Each attempt asks the issuer, which answers in order.
    assert!(!opens(&bob, &spent) && !opens(&bob, &retracted));
    until("a new token", || opens(&bob, &kept));
    assert!(!opens(&bob, &spent));
    assert!(failure(&mut bob.command(&["open", &retracted])).contains("taken it back"));
}

#[test]
fn a_restored_issuer_gives_no_token_until_it_is_confirmed() {
    let (bob, alice) = Daemon::pair();
    let [retracted, kept] = [(); 2].map(|()| send(&alice, &bob, &["--revocable"]));
    until("the last token", || opens(&bob, &kept));
    let shelf = Shelf::new();
    shelf.run(&alice, "backup", &[]);
    for event in [&retracted, &kept] {
        alice.run(&["controlled", "retract", event]);
        bob.await_value(&lock_of(&bob, event), "/state", "revoked");
    }

    let mut alice = restore(alice, &shelf, &[&bob]);
    for event in [&retracted, &kept] {
        bob.ok(&format!("POST {}/refresh", lock_of(&bob, event)), "");
    }
    let database = rusqlite::Connection::open(alice.file("kith.db")).unwrap();
    let asked = "SELECT count(*) FROM records
        WHERE space = 'xp.locks.issued' AND CAST(value AS TEXT) ->> 'is_asked'";
    until("both requests", || database.query_row(asked, [], |row| row.get(0)) == Ok(2));
    drop(database);
    alice.deliver(&bob, json!("behind any token"));
    assert!(!opens(&bob, &retracted) && !opens(&bob, &kept));

    alice.restart();
    alice.run(&["controlled", "retract", &retracted]);
    alice.run(&["suspended", "confirm"]);
    until("the answer that had waited", || opens(&bob, &kept));
    assert!(!opens(&bob, &retracted));
}
