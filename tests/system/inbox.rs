//! The inbox's filters and named readers, and the commands that `--exec` runs.

use std::fs::{self, File};

use kith_node::{Timestamp, UnixTime};
use serde_json::{Value, json};

use crate::daemon::{Daemon, Process, failure, list, text, until};
use crate::teams::acme;

pub(crate) fn say(from: &Daemon, to: &Daemon, words: &str) {
    assert!(from.run(&["send", "--wait", "60", &to.id, "--", words]).starts_with("delivered"));
}

/// The texts of the messages in what a command prints with `--json`.
pub(crate) fn texts(lines: &str) -> Vec<String> {
    let text = |line| text(&serde_json::from_str::<Value>(line).unwrap()["payload"]["text"]);
    lines.lines().map(text).collect()
}

/// What `kith inbox` printed for one event, less its time, which must be recent.
pub(crate) fn untimed(printed: &str) -> String {
    let [seq, time, rest] = printed.splitn(3, "  ").collect::<Vec<_>>()[..] else {
        panic!("{printed}")
    };
    assert!(UnixTime::now().since(time.parse::<Timestamp>().unwrap().time()).as_secs() < 600);
    format!("{seq}  {rest}")
}

fn read(daemon: &Daemon, args: &[&str]) -> Vec<String> {
    texts(&daemon.run(&[&["--json", "inbox"], args].concat()))
}

fn seqs(daemon: &Daemon, query: &str) -> Vec<u64> {
    let events = list(&daemon.get(&format!("/xp/inbox?{query}"))["events"]);
    events.iter().map(|it| it["seq"].as_u64().unwrap()).collect()
}

#[track_caller]
fn await_place(daemon: &Daemon, seq: u64) {
    daemon.await_value("/xp/inbox/readers", "/readers/0/after", seq);
}

/// Starts `kith --json inbox --follow`, with all that it prints added to the file `heard`.
fn follow(daemon: &Daemon, args: &[&str]) -> Process {
    let heard = File::options().create(true).append(true).open(daemon.file("heard")).unwrap();
    let mut command = daemon.command(&["--json", "inbox", "--follow"]);
    Process(command.args(args).stdout(heard).spawn().unwrap())
}

#[track_caller]
fn await_heard(daemon: &Daemon, expected: &[&str]) {
    let heard = || fs::read_to_string(daemon.file("heard")).unwrap();
    until("the messages", || heard().matches('\n').count() >= expected.len());
    assert_eq!(texts(&heard()), expected);
}

#[test]
fn later_lines_are_indented() {
    let (alice, bob) = Daemon::pair();
    bob.run(&["contacts", "label", &alice.id, "alice"]);
    say(&alice, &bob, "one\r\n2  carol [accepted]  two\n\n\rthree");
    let expected = "1  alice [accepted]  one\n    2  carol [accepted]  two\n    \n    \\rthree\n";
    assert_eq!(untimed(&bob.run(&["inbox"])), expected);
}

#[test]
fn it_is_filtered_by_sender_room_and_whether_it_was_read() {
    let (lead, [coder, tester]) = acme(["coder", "tester"]);
    say(&coder, &lead, "direct");
    for (count, from, room, words) in
        [(2, &coder, "#acme", "main"), (3, &tester, "#acme/qa", "other")]
    {
        from.run(&["send", room, words]);
        until("the room's message", || seqs(&lead, "peek=true").len() == count);
    }
    let room = text(&lead.get("/xp/inbox?peek=true&from=%23acme")["events"][0]["correlation_id"]);
    tester.run(&["send", "lead", "posing", "--correlation-id", &room, "--wait", "60"]);

    assert_eq!(read(&lead, &["--from", "#acme"]), ["main"]);
    assert_eq!(read(&lead, &["--from", "coder", "--unread"]), ["direct"]);
    assert_eq!(read(&lead, &["--from", "coder"]), ["direct", "main"]);
    assert_eq!(lead.stream("/xp/stream?after=0&unread=true&peek=true").next()["seq"], 3);
    assert_eq!(read(&lead, &["--unread"]), ["other", "posing"]);
    assert_eq!(read(&lead, &["--unread"]), [""; 0]);

    assert!(failure(&mut lead.command(&["inbox", "--from", "nobody"])).contains("nobody"));
    assert!(
        failure(&mut lead.command(&["inbox", "--follow", "--from", "#none"])).contains("no team")
    );
    assert_eq!(lead.call("GET /xp/inbox?from=%23acme&correlation_id=a", "").0, 400);
}

#[test]
fn each_named_reader_keeps_its_own_place() {
    let (alice, mut bob) = Daemon::pair();
    ["one", "two", "three"].iter().for_each(|words| say(&alice, &bob, words));
    assert_eq!(read(&bob, &["--reader", "a", "--limit", "2"]), ["one", "two"]);
    assert_eq!(seqs(&bob, "reader=b&limit=1"), [1]);
    bob.restart();
    assert_eq!(read(&bob, &["--reader", "a"]), ["three"]);
    assert_eq!(read(&bob, &["--reader", "a"]), [""; 0]);

    assert_eq!(seqs(&bob, "reader=b&peek=true"), [2, 3]);
    bob.ok("POST /xp/inbox/read", json!({"seqs": [2], "reader": "b"}));
    assert_eq!(bob.ok("PUT /xp/inbox/readers/b", json!({"after": 0}))["after"], 2);
    assert_eq!(bob.ok("PUT /xp/inbox/readers/a", json!({"after": u64::MAX}))["after"], 3);
    assert_eq!(bob.run(&["inbox", "readers"]), "READER  AFTER\na       3\nb       2\n");

    bob.run(&["inbox", "forget", "a"]);
    assert!(failure(&mut bob.command(&["inbox", "forget", "a"])).contains("no reader is called a"));
    let stream = bob.stream("/xp/stream?reader=b");
    assert_eq!(stream.next()["seq"], 3);
    await_place(&bob, 3);
}

#[test]
fn there_are_only_so_many_readers() {
    let daemon = Daemon::new(&[]);
    (0..256).for_each(|n| _ = daemon.ok(&format!("PUT /xp/inbox/readers/r{n}"), ""));
    let (status, refusal) = daemon.call("GET /xp/inbox?reader=more", "");
    assert!(status == 429 && text(&refusal["error"]).contains("kith inbox forget"), "{refusal}");
    daemon.ok("PUT /xp/inbox/readers/r0", json!({"after": 1}));
    assert_eq!(daemon.call("GET /xp/inbox?reader=a%20b", "").0, 400);
    daemon.run(&["inbox", "forget", "r0"]);
    daemon.get("/xp/inbox?reader=more");
}

#[test]
fn following_outlives_the_daemon() {
    let (alice, mut bob) = Daemon::pair();
    say(&alice, &bob, "one");
    let _follower = follow(&bob, &[]);
    await_heard(&bob, &["one"]);
    bob.restart();
    say(&alice, &bob, "two");
    await_heard(&bob, &["one", "two"]);
    bob.run(&["down"]);
    bob.start();
    say(&alice, &bob, "three");
    await_heard(&bob, &["one", "two", "three"]);
}

#[test]
fn a_command_gets_each_new_message_once_across_restarts() {
    let (alice, mut bob) = Daemon::pair();
    let stranger = Daemon::new(&[&bob]);
    say(&alice, &bob, "before");
    let follower = follow(&bob, &["--exec", "cat"]);
    await_place(&bob, 1);
    say(&stranger, &bob, "from a stranger");
    alice.run(&["send", &bob.id, "--kind", "xp.message.later", "{}", "--wait", "60"]);
    say(&alice, &bob, "$(exit 1); `one`");
    await_place(&bob, 4);
    bob.restart();
    say(&alice, &bob, "two");
    await_place(&bob, 5);

    drop(follower);
    say(&alice, &bob, "three");
    let _follower = follow(&bob, &["--exec", "cat"]);
    await_heard(&bob, &["$(exit 1); `one`", "two", "three"]);
    until("the last to be read", || seqs(&bob, "unread=true&peek=true") == [1, 2, 3]);

    let earlier =
        ["--follow", "--exec", "cat", "--reader", "all", "--unread", "--strangers", "--limit", "2"];
    assert_eq!(read(&bob, &earlier), ["before", "from a stranger"]);
}

#[test]
fn no_command_runs_for_a_key_that_has_since_revoked_itself() {
    let (stolen, bob) = Daemon::pair();
    say(&stolen, &bob, "from a thief");
    stolen.ok("POST /xp/keys/revocations", json!({"key": stolen.id, "own_key": true}));
    until("the revocation", || {
        bob.get("/xp/inbox?peek=true")["events"][0]["from_contact"] == false
    });
    let alice = Daemon::new(&[&bob]);
    bob.trust(&alice.id, "known");
    say(&alice, &bob, "from a friend");
    let exec = ["--follow", "--exec", "cat", "--unread", "--limit", "1"];
    assert_eq!(read(&bob, &exec), ["from a friend"]);
}

#[test]
fn a_command_that_fails_leaves_its_message_unread() {
    let (alice, bob) = Daemon::pair();
    say(&alice, &bob, "bad");
    say(&alice, &bob, &"good ".repeat(20_000));
    let exec =
        |line| bob.command(&["inbox", "--follow", "--unread", "--limit", "2", "--exec", line]);
    assert!(failure(&mut exec("/no/such/program")).contains("event 1 is still to come"));
    assert_eq!(exec(" ").output().unwrap().status.code(), Some(2));

    // It reads only the start of the long message.
    let done = exec("head -c 1000 | grep -q good && env").output().unwrap();
    assert!(done.status.success());
    assert!(String::from_utf8_lossy(&done.stderr).contains("failed for event 1"));
    let environment = String::from_utf8_lossy(&done.stdout);
    assert!(environment.contains("KITH_HOME=") && !environment.contains("good good"));
    assert_eq!(read(&bob, &["--unread"]), ["bad"]);
}
