//! A name reaches whom the user means.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};

fn resolve(daemon: &Daemon, name: &str) -> Value {
    let (_, reply) = daemon.call("POST /agents/resolve", json!({"name": name}));
    reply.get("agent_id").unwrap_or(&reply["code"]).clone()
}

#[test]
fn a_label_belongs_to_one_contact() {
    let (alice, bob) = Daemon::pair();
    let guest = Daemon::new(&[]);
    let other = "ab".repeat(32);
    let early = alice.run(&["invite", "--label", "bob", "--no-qr"]);
    alice.run(&["contacts", "label", &bob.id, "Bob"]);
    for command in [
        &["invite", "--label", "bob"][..],
        &["contacts", "add", &other, "--label", " BOB"],
        &["contact-requests", "send", &other, "--label", "bob"],
        &["join", guest.run(&["invite", "--no-qr"]).trim(), "--label", "bob"],
    ] {
        assert!(failure(&mut alice.command(command)).contains("belongs to"), "{command:?}");
    }

    guest.run(&["join", early.trim()]);
    assert_eq!(alice.get(&format!("/contacts/{}", guest.id))["contact"]["label"], Value::Null);
    alice.run(&["contacts", "label", "bob", "BOB"]);
    assert_eq!(resolve(&alice, "bob"), bob.id);
}

#[test]
fn a_label_is_the_same_in_any_normal_form() {
    let alice = Daemon::new(&[]);
    let zoe = "ab".repeat(32);
    alice.run(&["contacts", "add", &zoe, "--label", "Zo\u{eb}"]);
    assert_eq!(resolve(&alice, "zoe\u{308}"), zoe);
    assert_eq!(alice.get("/contacts?search=E%CC%88")["total"], 1);
    let twin = json!({"agent_id": "cd".repeat(32), "label": "ZOE\u{308}"});
    let (status, refusal) = alice.call("POST /contacts", twin);
    assert_eq!((status, &refusal["code"]), (409, &json!("LABEL_TAKEN")));
}

#[test]
fn a_label_that_is_stored_twice_names_neither() {
    let mut alice = Daemon::prepare(&[]);
    let contact = |digits: &str, label: &str| json!({"agent_id": digits.repeat(32), "trust_level": "known", "label": label});
    let file = json!({"contacts": [contact("ab", "Bob"), contact("cd", "bob")]});
    fs::write(alice.file("contacts.json"), file.to_string()).unwrap();
    alice.start();
    assert_eq!(resolve(&alice, "Bob"), "AMBIGUOUS_NAME");
    alice.run(&["contacts", "trust", "abab"]);
    alice.run(&["contacts", "label", "cdcd", "robert"]);
    assert_eq!(resolve(&alice, "bob"), "ab".repeat(32));
}

#[test]
fn a_stranger_needs_its_whole_id() {
    let bob = Daemon::new(&[]);
    let stranger = Daemon::new(&[&bob]);
    until("discovery", || bob.discovered(&stranger.id).is_object());
    let add = ["contacts", "add", &stranger.id[..63], "--trust", "trusted"];
    assert!(failure(&mut bob.command(&add)).contains("whole id"));
    assert!(bob.run(&["agents"]).contains(&stranger.id));
    bob.run(&["contacts", "add", &stranger.id]);
    assert_eq!(resolve(&bob, &stranger.id[..8]), stranger.id);
}

#[test]
fn a_peers_name_for_a_group_wins_over_no_id_or_name_of_mine() {
    let (alice, eve) = Daemon::pair();
    let mine = alice.ok("POST /xp/groups", json!({"name": "board", "members": []}));
    let mine = text(&mine["group_id"]);
    for name in [&mine[..12], &mine[..4], "board"] {
        eve.run(&["groups", "create", name, &alice.id]);
    }
    until("the groups", || list(&alice.get("/xp/groups")["groups"]).len() == 4);

    alice.run(&["groups", "send", &mine[..12], "by id"]);
    alice.run(&["groups", "send", "board", "by name"]);
    assert!(failure(&mut alice.command(&["groups", "send", &mine[..4], "?"])).contains("several"));
    assert_eq!(alice.get(&format!("/xp/groups/{mine}"))["last_seq"], 2);
}

#[test]
fn a_second_file_is_not_sent_as_the_note() {
    let (alice, bob) = Daemon::pair();
    let [one, other] = ["a.txt", "b.txt"].map(|name| alice.file(name).display().to_string());
    [&one, &other].iter().for_each(|path| fs::write(path, "text").unwrap());
    let refusal = failure(&mut alice.command(&["send", &bob.id, "--file", &one, &other]));
    assert!(refusal.contains("names a file"), "{refusal}");
    assert_eq!(alice.get("/xp/files")["files"], json!([]));
}

#[test]
fn an_introduction_carries_the_names_that_were_given_and_no_label() {
    let (alice, bob) = Daemon::pair();
    let [carol, dave] = ["ab", "cd"].map(|digits| digits.repeat(32));
    alice.run(&["contacts", "add", &carol, "--label", "owes me money"]);
    alice.run(&["contacts", "add", &dave, "--label", "never on time"]);
    alice.run(&["contact-requests", "introduce", &bob.id, &carol]);
    alice.run(&["contact-requests", "introduce", &bob.id, &dave, "--names", "Bob", "Dave"]);
    for (agent, name) in [(carol, ""), (dave, "Dave")] {
        bob.await_value(&format!("/xp/contact-requests/{agent}"), "/greeting/display_name", name);
    }
}
