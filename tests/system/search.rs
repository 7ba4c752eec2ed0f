//! Searching the history for words.

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};
use crate::inbox::{say, texts};
use crate::teams::acme;

fn grep(daemon: &Daemon, words: &str, more: &[&str]) -> Vec<String> {
    texts(&daemon.run(&[&["--json", "history", "--grep", words], more].concat()))
}

#[test]
fn words_are_found_however_they_are_typed() {
    let (alice, bob) = Daemon::pair();
    let said = [
        "Crème brûlée at NOON",
        "明日は東京で会議です",
        "fix src/auth.rs AND deploy",
        "rs or auth",
    ];
    said.iter().for_each(|words| say(&alice, &bob, words));
    for (words, found) in [
        ("noon CREME", &[0][..]),
        ("bru\u{302}le\u{301}e", &[0]),
        ("東京", &[1]),
        ("京東", &[]),
        ("auth rs", &[2, 3]),
        ("auth.rs", &[2]),
        ("AND", &[2]),
        ("noon OR deploy", &[]),
        ("depl*", &[]),
        ("-\"deploy (^fix", &[2]),
        ("text:noon", &[]),
    ] {
        let expected = Vec::from_iter(found.iter().map(|n| said[*n]));
        assert_eq!(grep(&bob, words, &[]), expected, "{words}");
        assert_eq!(grep(&alice, words, &[]), expected, "{words}");
    }
    assert!(failure(&mut bob.command(&["history", "--grep", "*"])).contains("give a word"));
    assert!(
        failure(&mut bob.command(&["history", "--grep", &"a ".repeat(600)])).contains("at most")
    );
}

#[test]
fn rooms_and_files_are_searched_with_the_other_filters() {
    let (lead, [coder]) = acme(["coder"]);
    lead.run(&["send", "#acme", "the plan is ready"]);
    coder.await_inbox(1);
    let file = lead.put("budget-2027.txt", "figures");
    lead.run(&["send", "coder", "a plan in a file", "--file", &file, "--wait", "60"]);
    for daemon in [&lead, &coder] {
        assert_eq!(grep(daemon, "plan", &[]), ["the plan is ready", "a plan in a file"]);
        assert_eq!(grep(daemon, "plan", &["--with", "#acme"]), ["the plan is ready"]);
        assert_eq!(grep(daemon, "plan", &["--kind", "xp.message.file"]), ["a plan in a file"]);
        assert_eq!(grep(daemon, "plan", &["--before", "1h"]), [""; 0]);
        assert_eq!(grep(daemon, "budget", &["--since", "1h"]), ["a plan in a file"]);
    }
    let key = text(&coder.inbox()[1]["payload"]["attachment"]["key"]);
    assert_eq!(grep(&coder, &key, &[]), [""; 0]);

    coder.run(&["contacts", "block", &lead.id]);
    assert_eq!(grep(&coder, "plan", &[]), [""; 0]);
}

#[test]
fn a_search_comes_in_pages() {
    let (alice, bob) = Daemon::pair();
    ["tea 1", "coffee", "tea 2", "tea 3"].iter().for_each(|words| say(&alice, &bob, words));
    let ask = |body: Value| bob.ok("POST /xp/history?grep=tea", body);
    let said = |page: &Value| {
        Vec::from_iter(list(&page["events"]).iter().map(|it| text(&it["payload"]["text"])))
    };
    for (sort, first, second) in [
        (json!([]), ["tea 3", "tea 2"], "tea 1"),
        (json!([{"field": "stored_at"}]), ["tea 1", "tea 2"], "tea 3"),
    ] {
        let page = ask(json!({"page_size": 2, "sort": sort}));
        assert_eq!(said(&page), first);
        let page = ask(json!({"page_size": 2, "sort": sort, "cursor": page["next_cursor"]}));
        assert_eq!(said(&page), [second]);
        assert_eq!(page["next_cursor"], Value::Null);
    }
    assert_eq!(ask(json!({"page_size": 1}))["total_is_exact"], false);
    assert_eq!(ask(json!({"page_size": 1, "exact_total": true}))["total_matching"], 3);
    for body in [json!({"sort": [{"field": "kind"}]}), json!({"cursor": "7"})] {
        assert_eq!(bob.call("POST /xp/history?grep=tea", body).0, 400);
    }
}

#[test]
fn a_common_word_is_found_among_the_few_events_of_a_filter() {
    let (alice, mut bob) = Daemon::pair();
    ["tea 1", "coffee", "tea 2", "tea 3"].iter().for_each(|words| say(&alice, &bob, words));
    bob.kill();
    let filler =
        "WITH RECURSIVE n (i) AS (SELECT 100 UNION ALL SELECT i + 1 FROM n WHERE i < 11000)
                  INSERT INTO words (rowid, text) SELECT i, 'tea' FROM n";
    rusqlite::Connection::open(bob.file("kith.db")).unwrap().execute(filler, []).unwrap();
    bob.start();
    assert_eq!(grep(&bob, "tea", &["--with", &alice.id]), ["tea 1", "tea 2", "tea 3"]);
    assert_eq!(grep(&bob, "tea", &["--with", &alice.id, "--limit", "2"]), ["tea 2", "tea 3"]);
}

#[test]
fn no_word_of_a_locked_or_deleted_message_is_on_disk() {
    let (alice, bob) = Daemon::pair();
    let sent = alice.run(&["--json", "send", &bob.id, "QUOKKAS", "--revocable", "--wait", "60"]);
    let id = text(&serde_json::from_str::<Value>(&sent).unwrap()["id"]);
    until("the lock to open", || bob.call(&format!("GET /xp/open/{id}"), "").0 == 200);
    for daemon in [&alice, &bob] {
        assert_eq!(grep(daemon, "quokkas", &[]), [""; 0]);
        assert!(!daemon.has_on_disk("uokkas"));
    }

    for command in [&["inbox", "delete", "--from", &alice.id][..], &["history", "delete", "--all"]]
    {
        say(&alice, &bob, "a XYLOPHONE");
        assert_eq!(grep(&bob, "xylophone", &[]), ["a XYLOPHONE"]);
        // Only the index has it in lower case, and may keep its first letter apart.
        assert!(bob.has_on_disk("ylophone"));
        bob.run(command);
        assert!(!bob.has_on_disk("ylophone"), "{command:?}");
        assert_eq!(grep(&bob, "xylophone", &[]), [""; 0]);
    }
}
