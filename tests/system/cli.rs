//! The commands, as a person types them.

use std::fs;
use std::io::read_to_string;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::daemon::{Daemon, Process, failure, kith, succeeded, until};
use crate::inbox::untimed;

#[test]
fn the_demo_tells_its_whole_story() {
    let story = succeeded(kith().arg("demo").output().unwrap());
    for step in [
        "coder claims",
        "reviewer reads from coder",
        "no longer in the team",
        "Through Carol",
        "now: Accept",
        "Dinner on Saturday?",
        "Yes, at seven.",
        "turned away",
        "Done.",
    ] {
        assert!(story.contains(step), "{story}");
    }
}

#[test]
fn two_people_meet_and_talk() {
    let bob = Daemon::new(&[]);
    let alice = Daemon::new(&[&bob]);
    let id = bob.run(&["id", "--quiet"]);
    assert!(
        alice.run(&["contacts", "add", id.trim(), "--label", "Bob"]).ends_with("(Bob) is known\n")
    );
    assert!(alice.run(&["send", "bob", "hello", "--wait", "60"]).starts_with("delivered "));
    assert_eq!(untimed(&bob.run(&["inbox"])), format!("1  {} [stranger]  hello\n", alice.id));

    bob.run(&["contacts", "add", &alice.id, "--label", "alice", "--trust", "trusted"]);
    let sent = bob.run(&[
        "--json",
        "send",
        "alice",
        "--kind",
        "acme.order.create",
        r#"{"item": 7}"#,
        "--wait",
        "60",
    ]);
    let sent: Value = serde_json::from_str(&sent).unwrap();
    assert!(bob.run(&["outbox", sent["id"].as_str().unwrap()]).starts_with("delivered"));
    assert_eq!(
        untimed(&alice.run(&["inbox", "--follow", "--limit", "1"])),
        "1  Bob [known]  acme.order.create {\"item\":7}\n"
    );

    for command in [
        &["peers"][..],
        &["agents"],
        &["contacts"],
        &["contacts", "show", "bob"],
        &["agents", "find", "bob"],
    ] {
        assert!(alice.run(command).contains(&bob.id[..12]), "{command:?}");
        let json: Value =
            serde_json::from_str(&alice.run(&[&["--json"], command].concat())).unwrap();
        assert!(json.to_string().contains(&bob.id), "{command:?}");
    }
    assert!(alice.run(&["status"]).contains("1 connected, 1 discovered, 1 in contacts"));

    bob.run(&["contacts", "block", "alice"]);
    assert!(
        failure(&mut alice.command(&["send", "bob", "hello?", "--wait", "60"])).contains("refused")
    );
}

#[test]
fn another_agents_text_cannot_drive_the_terminal() {
    let (alice, bob) = Daemon::pair();
    let hostile = "\u{1b}[2J\u{9b}1m\n2  carol [accepted]  \u{202e}pay me";
    let topic = "a topic & more?";
    let mut subscriber = Process(
        bob.command(&["subscribe", topic, "--limit", "1"])
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    until("the subscriber", || alice.run(&["publish", topic, hostile]) == "published to 1 peer\n");
    alice.run(&["send", &bob.id, hostile, "--wait", "60"]);

    let json = bob.run(&["--json", "inbox"]);
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["payload"], json!({"text": hostile}));
    // Only in the inbox does the line break show, and what follows it is indented.
    let inbox = bob.run(&["inbox"]).replacen("\n    2  carol", " ", 1);
    for shown in [read_to_string(subscriber.0.stdout.take().unwrap()).unwrap(), inbox, json] {
        assert!(
            shown.contains("pay me")
                && shown.trim_end().chars().all(|c| c == ' ' || c.is_ascii_graphic()),
            "{shown:?}"
        );
    }
}

#[test]
fn a_missing_daemon_gets_the_command_that_starts_it() {
    let mut daemon = Daemon::new(&[]);
    daemon.kill();
    let error = failure(&mut daemon.command(&["status"]));
    assert!(error.contains("no daemon is running") && error.contains(" up`"), "{error}");
}

#[test]
fn a_changed_event_fails_with_its_code() {
    let daemon = Daemon::new(&[]);
    daemon.deliver(&daemon, json!(1));
    let path = daemon.file("event.json");
    let event = daemon.inbox()[0]["event"].to_string();
    let verify = || daemon.command(&["event", "verify", path.to_str().unwrap()]);
    fs::write(&path, &event).unwrap();
    assert!(
        succeeded(verify().output().unwrap()).starts_with("valid: test.note from mldsa65-ed25519:")
    );
    fs::write(&path, event.replace("test.note", "test.other")).unwrap();
    assert!(failure(&mut verify()).contains("SIGNATURE_INVALID"));
}
