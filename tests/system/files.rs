//! Files, directly and through a mailbox.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};

const CHUNK: usize = 256 * 1024;

fn contents(len: usize) -> Vec<u8> {
    b"a line of the file, "
        .iter()
        .cycle()
        .zip(0..len)
        .map(|(byte, n)| byte ^ (n / 4096) as u8)
        .collect()
}

fn send(from: &Daemon, to: &Daemon, bytes: &[u8], wait: &str) -> Value {
    let path = from.file("report.bin");
    fs::write(&path, bytes).unwrap();
    serde_json::from_str(&from.run(&[
        "--json",
        "send",
        &to.id,
        "--file",
        path.to_str().unwrap(),
        "--wait",
        wait,
    ]))
    .unwrap()
}

fn saved(daemon: &Daemon, file: &Value) -> Vec<u8> {
    let path = daemon.file(&text(&file["id"]));
    daemon.run(&[
        "files",
        "save",
        &text(&file["id"])[..12],
        path.to_str().unwrap(),
        "--wait",
        "60",
    ]);
    fs::read(path).unwrap()
}

fn state(daemon: &Daemon, file: &Value) -> Value {
    daemon.call(&format!("GET /xp/files/{}", text(&file["id"])), "").1
}

fn blob(file: &Value) -> String {
    text(&file["hash"]).replace("sha256:", "blobs/")
}

#[test]
fn files_of_any_length_arrive_whole_and_the_sender_lets_go() {
    let (alice, bob) = Daemon::pair();
    for len in [0, 1, CHUNK - 1, CHUNK, 5 * CHUNK + 7] {
        let file = send(&alice, &bob, &contents(len), "60");
        assert_eq!(
            (&file["state"], &file["size"], &file["name"]),
            (&json!("received"), &json!(len), &json!("report.bin"))
        );
        assert!(saved(&bob, &file) == contents(len));
        until("the sender to let go", || !alice.file(&blob(&file)).exists());

        match len {
            0 | 1 => bob.run(&["history", "delete", "--kind", "xp.message.file"]),
            _ => bob.run(&["files", "delete", &text(&file["id"])]),
        };
        assert!(!bob.file(&blob(&file)).exists());
    }
    assert_eq!(saved(&alice, &send(&alice, &alice, b"to myself", "60")), b"to myself");
    assert!(bob.run(&["inbox"]).contains(r#""report.bin", 1.25 MiB]"#));
}

#[test]
fn a_file_goes_by_a_mailbox_that_cannot_read_it() {
    let (mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    let file = send(&alice, &bob, &contents(3 * CHUNK), "60");
    assert_eq!(file["state"], "mailboxed");
    alice.kill();
    let held = fs::read(mailbox.file(&blob(&file))).unwrap();
    assert!(
        !held.windows(10).any(|part| part == b"a line of ") && !mailbox.has_on_disk("report.bin")
    );

    bob.start();
    until("the file", || state(&bob, &file)["state"] == "received");
    assert!(saved(&bob, &file) == contents(3 * CHUNK));
    until("the mailbox to let go", || !mailbox.file(&blob(&file)).exists());

    bob.kill();
    alice.start();
    until("the file's receipt", || state(&alice, &file)["state"] == "received");
    until("the sender to let go", || !alice.file(&blob(&file)).exists());
}

#[test]
fn a_mailbox_without_room_for_a_file_says_so() {
    let (_mailbox, alice, mut bob) = Daemon::with_mailbox("sender_bytes = 500000");
    bob.kill();
    let file = send(&alice, &bob, &contents(3 * CHUNK), "0");
    until("the refusal", || {
        state(&alice, &file)["reason"].to_string().contains("used up its room")
    });
    bob.start();
    until("the receipt", || state(&alice, &file)["state"] == "received");
}

#[test]
fn a_transfer_goes_on_from_what_is_there_unless_that_is_wrong() {
    let (mut alice, mut bob) = Daemon::pair();
    bob.kill();
    let [sound, spoilt] = [4, 5].map(|chunks| send(&alice, &bob, &contents(chunks * CHUNK), "0"));
    alice.kill();
    fs::rename(alice.file("blobs"), alice.file("aside")).unwrap();
    alice.start();
    bob.start();
    until("both events", || bob.inbox().len() == 2);
    bob.kill();
    fs::rename(alice.file("aside"), alice.file("blobs")).unwrap();

    // What Bob has of the first is ruined at Alice's, so only a transfer that resumes can succeed.
    fs::create_dir_all(bob.file("blobs")).unwrap();
    let mut whole = fs::read(alice.file(&blob(&sound))).unwrap();
    fs::write(bob.file(&format!("{}.part", blob(&sound))), &whole[..300_000]).unwrap();
    whole[..300_000].fill(0);
    fs::write(alice.file(&blob(&sound)), whole).unwrap();
    fs::write(bob.file(&format!("{}.part", blob(&spoilt))), contents(300_000)).unwrap();

    bob.start();
    assert!(
        saved(&bob, &sound) == contents(4 * CHUNK) && saved(&bob, &spoilt) == contents(5 * CHUNK)
    );
}

#[test]
fn a_strangers_file_is_fetched_only_on_request_and_its_name_is_only_a_label() {
    let bob = Daemon::new(&[]);
    let stranger = Daemon::new(&[&bob]);
    let route = format!("POST /xp/files?to={}&name=../../agent.key%1b[2J&wait_ms=60000", bob.id);
    let file = stranger.ok(&route, "not a key");
    assert_eq!(state(&bob, &file)["state"], "offered");
    assert_eq!(bob.call(&format!("GET /xp/files/{}/content", text(&file["id"])), "").0, 409);
    assert!(!bob.run(&["files"]).contains('\x1b') && !bob.file("blobs").exists());

    let key = bob.file("agent.key");
    for (path, words) in [(key.parent().unwrap(), "is a folder"), (&key, "exists")] {
        assert!(
            failure(&mut bob.command(&[
                "files",
                "save",
                &text(&file["id"]),
                path.to_str().unwrap()
            ]))
            .contains(words)
        );
    }
    assert_eq!(saved(&bob, &file), b"not a key");
}

#[test]
fn a_mailbox_gives_a_blob_only_to_its_recipient() {
    let (mailbox, alice, mut bob) = Daemon::with_mailbox("");
    let carol = Daemon::new(&[&mailbox]);
    carol.befriend(&mailbox);
    bob.kill();
    assert_eq!(send(&alice, &bob, b"for Bob", "60")["state"], "mailboxed");
    // Carol tells herself the hash and the key, and so asks her mailbox, which has the blob.
    let announced = alice.ok("POST /xp/history", json!({"filter": "kind=xp.message.file"}))["events"][0]["payload"].clone();
    carol.use_mailbox(&mailbox, &[]);
    carol.ok(
        "POST /xp/send",
        json!({"to": carol.id, "kind": "xp.message.file", "payload": announced, "wait_ms": 60_000}),
    );
    until("the failure", || {
        list(&carol.get("/xp/files")["files"])[0]["reason"]
            .to_string()
            .contains("no mailbox has it")
    });
}

#[test]
fn a_large_payload_is_compressed_before_it_is_sealed() {
    let (alice, bob) = Daemon::pair();
    for len in [9000, 500_000] {
        alice.deliver(&bob, json!("x".repeat(len)));
    }
    let [small, large] = &bob.inbox()[..] else { panic!("not two events") };
    assert_eq!(
        (&small["event"]["content_encoding"], &large["event"]["content_encoding"]),
        (&Value::Null, &json!("zstd"))
    );
    assert!(large["event"].to_string().len() < 12_000 && text(&large["payload"]).len() == 500_000);
}

#[test]
fn a_mailbox_lets_go_of_a_file_whose_event_was_refused() {
    let (mut mailbox, alice, mut bob) = Daemon::with_mailbox("");
    let stranger = Daemon::new(&[&mailbox, &bob]);
    until("news of Bob", || !stranger.discovered(&bob.id).is_null());
    bob.trust(&alice.id, "blocked");
    bob.kill();
    let [refused, offered] = [&alice, &stranger].map(|from| send(from, &bob, b"a file", "60"));
    drop((alice, stranger));
    mailbox.kill();
    let database = rusqlite::Connection::open(mailbox.file("kith.db")).unwrap();
    assert_eq!(database.execute("UPDATE held_blobs SET since = 0", []), Ok(2));
    mailbox.start();

    bob.start();
    until("the mailbox to let go", || !mailbox.file(&blob(&refused)).exists());
    assert_eq!(saved(&bob, &offered), b"a file");
}
