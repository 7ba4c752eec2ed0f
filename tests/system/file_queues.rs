//! Files that wait: in numbers, for an agent that is no longer trusted, or in vain.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rusqlite::Connection;
use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};

/// Gives the file's path in the API, without waiting for it to move.
fn send(from: &Daemon, to: &Daemon, contents: &str) -> String {
    let sent = from.ok(&format!("POST /xp/files?to={}&wait_ms=0", to.id), contents);
    format!("/xp/files/{}", text(&sent["id"]))
}

fn send_many(from: &Daemon, to: &Daemon, count: usize) {
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..count / 4).for_each(|_| _ = send(from, to, "one of many")));
        }
    });
}

fn count(daemon: &Daemon, state: &str) -> usize {
    list(&daemon.get("/xp/files")["files"]).iter().filter(|file| file["state"] == state).count()
}

fn blobs(daemon: &Daemon) -> usize {
    fs::read_dir(daemon.file("blobs")).map_or(0, Iterator::count)
}

#[track_caller]
fn await_reason(daemon: &Daemon, file: &str, words: &str) -> Value {
    let state = || daemon.call(&format!("GET {file}"), "").1;
    until(words, || state()["reason"].to_string().contains(words));
    state()
}

#[test]
fn many_files_are_collected_from_a_mailbox_while_their_sender_is_away() {
    let (mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    send_many(&alice, &bob, 100);
    until("the mailbox to take them", || count(&alice, "mailboxed") == 100);
    alice.leave(&bob, json!("and so have all their events"));
    alice.kill();
    bob.start();
    until("all the files", || count(&bob, "received") == 100);
    bob.deliver(&mailbox, json!("other mail still flows"));
    until("the mailbox to let go", || blobs(&mailbox) == 0);
}

#[test]
fn files_that_wait_for_one_agent_hold_up_no_others() {
    let (_mailbox, alice, mut bob) = Daemon::with_mailbox("");
    let mut carol = Daemon::new(&[&alice]);
    alice.befriend(&carol);
    alice.deliver(&carol, json!("hello"));
    carol.kill();
    bob.kill();
    send_many(&alice, &carol, 1028);
    alice.await_value(&send(&alice, &bob, "for Bob"), "/state", "mailboxed");
}

#[test]
fn no_blob_goes_to_the_mailbox_of_a_blocked_agent() {
    let (mut mailbox, alice, mut bob) = Daemon::with_mailbox("");
    mailbox.kill();
    bob.kill();
    let file = send(&alice, &bob, "for Bob");
    alice.trust(&bob.id, "blocked");
    mailbox.start();
    until("a link", || alice.is_linked_to(&mailbox.machine));
    assert_eq!(await_reason(&alice, &file, "is blocked")["state"], "waiting");
    assert_eq!(blobs(&mailbox), 0);

    alice.trust(&bob.id, "trusted");
    alice.await_value(&file, "/state", "mailboxed");
}

#[test]
fn a_recipient_that_is_rejected_cannot_fetch_what_it_was_offered() {
    let bob = Daemon::configured(&[], "limits.file_bytes = 1");
    let alice = Daemon::new(&[&bob]);
    alice.befriend(&bob);
    let file = send(&alice, &bob, "for Bob");
    bob.await_value(&file, "/state", "offered");
    let machines = format!("/contacts/{}/machines", bob.id);
    let elsewhere = "ab".repeat(32);
    alice.ok(&format!("POST {machines}"), json!({"machine_id": elsewhere, "pinned": true}));
    bob.ok(&format!("POST {file}/fetch"), "");
    until("a failed attempt", || bob.get(&file)["reason"].is_string());
    assert_eq!((&bob.get(&file)["state"], blobs(&bob)), (&json!("waiting"), 0));

    alice.ok(&format!("DELETE {machines}/{elsewhere}/pin"), "");
    bob.await_value(&file, "/state", "received");
}

#[test]
fn a_file_for_a_revoked_key_is_given_up_and_its_sender_is_shown() {
    let bob = Daemon::configured(&[], "limits.file_bytes = 1");
    let alice = Daemon::new(&[&bob]);
    alice.befriend(&bob);
    let file = send(&alice, &bob, "for Bob");
    bob.await_value(&file, "/state", "offered");
    bob.run(&["keys", "revoke", &bob.id, "--own-key"]);
    assert_eq!(await_reason(&alice, &file, "revoked")["state"], "gone");
    until("the sender to let go", || blobs(&alice) == 0);
}

#[test]
fn no_blob_goes_to_a_mailbox_that_an_unpinned_machine_named() {
    let (mailbox, alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    let machines = format!("/contacts/{}/machines", bob.id);
    let elsewhere = "ab".repeat(32);
    alice.ok(&format!("POST {machines}"), json!({"machine_id": elsewhere, "pinned": true}));
    let file = send(&alice, &bob, "for Bob");
    until("an attempt", || alice.get(&file)["reason"].is_string() || blobs(&mailbox) > 0);
    assert_eq!(blobs(&mailbox), 0);
    assert_eq!(await_reason(&alice, &file, "not pinned")["state"], "waiting");

    alice.ok(&format!("DELETE {machines}/{elsewhere}/pin"), "");
    alice.await_value(&file, "/state", "mailboxed");
}

#[test]
fn a_file_in_a_mailbox_is_given_up_when_its_recipient_is_revoked() {
    let (mut mailbox, alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    let file = send(&alice, &bob, "for Bob");
    alice.await_value(&file, "/state", "mailboxed");
    mailbox.kill();
    fs::write(bob.file("config.toml"), "limits.file_bytes = 1").unwrap();
    bob.start();
    bob.await_value(&file, "/state", "offered");
    bob.run(&["keys", "revoke", &bob.id, "--own-key"]);
    assert_eq!(await_reason(&alice, &file, "revoked")["state"], "gone");
    until("the sender to let go", || blobs(&alice) == 0);
}

#[test]
fn a_sender_is_told_of_a_file_that_is_deleted_before_it_has_come() {
    let bob = Daemon::new(&[]);
    let mut stranger = Daemon::new(&[&bob]);
    let [unwanted, wanted] = [(); 2].map(|()| send(&stranger, &bob, "for Bob"));
    bob.await_value(&wanted, "/state", "offered");
    stranger.kill();
    bob.ok(&format!("DELETE {unwanted}"), "");
    stranger.start();
    assert_eq!(await_reason(&stranger, &unwanted, "declined")["state"], "gone");
    until("the sender to let go of one", || blobs(&stranger) == 1);
    assert!(stranger.run(&["inbox"]).contains("has declined a file"));

    bob.ok(&format!("POST {wanted}/fetch"), "");
    stranger.await_value(&wanted, "/state", "received");
}

#[test]
fn deleting_the_event_of_a_file_declines_the_file() {
    let bob = Daemon::new(&[]);
    let stranger = Daemon::new(&[&bob]);
    let everything = json!({"field": "sender", "op": "eq", "value": stranger.id});
    let deletions = [
        ("DELETE /xp/inbox?through=1000", json!({})),
        ("POST /xp/history/delete", json!({"filter": everything})),
    ];
    for (request, body) in deletions {
        let file = send(&stranger, &bob, "for Bob");
        bob.await_value(&file, "/state", "offered");
        bob.ok(request, body);
        assert_eq!(await_reason(&stranger, &file, "declined")["state"], "gone");
    }
    until("the sender to let go", || blobs(&stranger) == 0);
}

#[test]
fn a_file_is_given_up_when_its_recipient_is_revoked_here() {
    let bob = Daemon::configured(&[], "limits.file_bytes = 1");
    let alice = Daemon::new(&[&bob]);
    alice.befriend(&bob);
    let file = send(&alice, &bob, "for Bob");
    alice.deliver(&bob, json!("so the file's event has arrived"));
    alice.run(&["contacts", "revoke", &bob.id, "--reason", "stolen"]);
    assert_eq!(await_reason(&alice, &file, "revoked here")["state"], "gone");
    until("the sender to let go", || blobs(&alice) == 0);
    assert_eq!(alice.send(&bob.id, json!("more")).1["code"], "RECIPIENT_BLOCKED");
}

#[test]
fn a_file_that_is_never_fetched_is_shown_as_failed_until_it_is_deleted() {
    let bob = Daemon::new(&[]);
    let mut stranger = Daemon::new(&[&bob]);
    let file = send(&stranger, &bob, "for Bob");
    bob.await_value(&file, "/state", "offered");
    stranger.kill();
    Connection::open(stranger.file("kith.db"))
        .unwrap()
        .execute("UPDATE files SET until = 1", [])
        .unwrap();
    stranger.start();
    assert_eq!(await_reason(&stranger, &file, "not received in time")["state"], "gone");
    assert!(stranger.run(&["status"]).contains("1 given up"));
    stranger.ok(&format!("DELETE {file}"), "");
    assert_eq!(stranger.get("/waiting")["failed_files"], 0);
}

#[test]
fn a_file_that_changes_while_it_is_read_is_not_sent() {
    let (alice, bob) = Daemon::pair();
    let path = alice.file("growing.log");
    let mut file = File::create(&path).unwrap();
    file.set_len(64 << 20).unwrap();
    let is_over = AtomicBool::new(false);
    let outputs = thread::scope(|scope| {
        scope.spawn(|| {
            for n in (0u64..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                file.rewind().and_then(|()| file.write_all(&n.to_be_bytes())).unwrap();
                thread::yield_now();
            }
        });
        let by_name = alice.command(&["send", &bob.id, "--file", path.to_str().unwrap()]).output();
        let input = Stdio::from(File::open(&path).unwrap());
        let redirected = alice.command(&["send", &bob.id, "--file", "-"]).stdin(input).output();
        is_over.store(true, Ordering::Relaxed);
        [by_name, redirected]
    });
    for output in outputs.map(Result::unwrap) {
        let words = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && words.contains("changed while"), "{words}");
    }
    assert_eq!(alice.get("/xp/files")["files"], json!([]));
    until("the partial copies to go", || blobs(&alice) == 0);
    let folder = path.parent().unwrap().to_str().unwrap();
    assert!(
        failure(&mut alice.command(&["send", &bob.id, "--file", folder])).contains("Kith home")
    );
}
