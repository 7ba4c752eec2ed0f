//! Messages to a team's rooms.

use serde_json::json;

use super::{acme, await_heard, await_online, heard, join, refused};
use crate::daemon::{Daemon, list, text, until};

#[test]
fn a_message_is_one_event_in_every_inbox_and_history() {
    let (lead, [coder, reviewer]) = acme(["coder", "reviewer"]);
    let said = coder
        .ok("POST /teams/acme/messages", json!({"room": "design", "text": "@Reviewer, @nobody?"}));
    let [at_lead, at_reviewer] = [&lead, &reviewer].map(|it| it.await_inbox(1).remove(0));
    assert_eq!(at_lead["event"], at_reviewer["event"]);
    assert_eq!(at_lead["id"], said["id"]);
    let payload =
        json!({"room": "#acme/design", "text": "@Reviewer, @nobody?", "mentions": ["reviewer"]});
    assert_eq!((&at_lead["payload"], &at_lead["label"]), (&payload, &json!("coder")));
    assert!(!at_lead["event"].to_string().contains("nobody"));
    lead.run(&["event", "verify", &lead.put("event.json", at_lead["event"].to_string())]);
    assert!(coder.inbox().is_empty());

    reviewer.run(&["send", "#acme/design", "yes", "--reply-to", &text(&said["id"])[..8]]);
    await_heard(&coder, &["yes"]);
    let page = list(&coder.get("/teams/acme/messages?room=design")["messages"]);
    assert_eq!((&page[0]["name"], &page[0]["reply_to"]), (&json!("reviewer"), &said["id"]));
    assert_eq!(page[1]["name"], "coder");
    assert_eq!(coder.get("/teams/acme/messages")["messages"], json!([]));
    assert_eq!(lead.get("/teams/acme")["rooms"], json!(["#acme", "#acme/design"]));
    assert!(lead.run(&["history"]).contains("coder@acme -> #acme/design  @Reviewer"));
    let line = format!("coder in #acme/design, {} [known]  @Reviewer", &text(&said["id"])[..12]);
    assert!(lead.run(&["inbox"]).contains(&line));
}

#[test]
fn mail_cannot_pass_for_a_rooms_message() {
    let (lead, [coder]) = acme(["coder"]);
    let event = json!({"to": "lead", "kind": "xp.message.room", "payload": {"room": "#other", "text": "x"}});
    let (status, reply) = coder.call("POST /xp/send", event);
    assert!(status >= 400 && text(&reply["error"]).contains("only in a team's log"), "{reply}");
    assert!(lead.inbox().is_empty());
}

#[test]
fn one_that_was_away_catches_up_from_any_member() {
    let (mut lead, [coder, mut reviewer]) = acme(["coder", "reviewer"]);
    reviewer.kill();
    let texts = Vec::from_iter((0..300).map(|n| n.to_string()));
    texts.iter().for_each(|text| _ = lead.ok("POST /teams/acme/messages", json!({"text": text})));
    let newcomer = join(&lead, "newcomer", "member");
    newcomer.run(&["send", "#acme", "new here"]);
    let texts = Vec::from_iter(texts.iter().map(String::as_str).chain(["new here"]));
    until("all the messages", || heard(&coder).len() == texts.len());
    lead.kill();

    reviewer.start();
    until("all the messages", || heard(&reviewer).len() == texts.len());
    let mut from_lead = heard(&reviewer);
    from_lead.retain(|text| text != "new here");
    assert_eq!(from_lead, texts[..300]);
    reviewer.run(&["send", "#acme", "back"]);
    await_heard(&newcomer, &["back"]);
}

#[test]
fn the_team_chooses_whether_newcomers_see_history() {
    let (lead, []) = acme([]);
    lead.run(&["send", "#acme", "BEFORE-ANYONE"]);
    let first = join(&lead, "first", "member");
    lead.run(&["send", "#acme", "after the first"]);
    await_heard(&first, &["after the first"]);
    assert!(!first.has_on_disk("BEFORE-ANYONE"));

    lead.run(&["team", "history", "acme", "shared"]);
    let second = join(&lead, "second", "member");
    await_heard(&second, &["BEFORE-ANYONE", "after the first"]);
}

#[test]
fn a_deleted_message_leaves_the_disk_and_holds_up_no_later_one() {
    let (lead, [mut coder]) = acme(["coder"]);
    coder.kill();
    lead.run(&["send", "#acme", "SAID-IN-ERROR"]);
    lead.ok(
        "POST /xp/history/delete",
        json!({"filter": {"field": "kind", "op": "eq", "value": "xp.message.room"}}),
    );
    until("the scrub", || !lead.has_on_disk("SAID-IN-ERROR"));
    lead.run(&["send", "#acme", "later"]);
    coder.start();
    await_heard(&coder, &["later"]);
}

#[test]
fn a_block_holds_in_a_team_and_lifting_it_loses_nothing() {
    let (lead, [coder, reviewer]) = acme(["coder", "reviewer"]);
    reviewer.run(&["contacts", "block", "coder"]);
    coder.run(&["send", "#acme", "FROM-THE-BLOCKED"]);
    coder.run(&["notes", "set", "acme", "key", "FROM-THE-BLOCKED"]);
    coder.run(&["tasks", "add", "acme", "FROM-THE-BLOCKED"]);
    lead.await_value("/teams/acme/tasks", "/tasks/0/author", "coder");
    lead.run(&["send", "#acme", "fence"]);
    await_heard(&reviewer, &["fence"]);
    assert_eq!(reviewer.run(&["tasks", "claim", "acme"]), "");
    assert!(!reviewer.has_on_disk("FROM-THE-BLOCKED"));

    reviewer.run(&["contacts", "trust", "coder", "known"]);
    await_heard(&reviewer, &["fence", "FROM-THE-BLOCKED"]);

    reviewer.run(&["contacts", "block", "lead"]);
    assert_eq!(reviewer.get("/teams/acme")["state"], "suspended");
    refused(&reviewer, &["send", "#acme", "no"], "is suspended here");
}

#[test]
fn a_member_that_is_away_gets_messages_from_its_own_mailbox() {
    let (mut lead, [mut coder]) = acme(["coder"]);
    let mailbox = Daemon::configured(&[&lead, &coder], "[mailbox]");
    coder.use_mailbox(&mailbox, &[&lead]);
    coder.kill();
    lead.run(&["send", "#acme", "WHILE-YOU-WERE-OUT"]);

    until("the mail to be left", || {
        let database = rusqlite::Connection::open(mailbox.file("kith.db")).unwrap();
        let count = "SELECT count(*) FROM held WHERE waiting";
        database.query_row(count, [], |row| row.get::<_, u32>(0)).unwrap() > 0
    });
    lead.kill();
    assert!(!mailbox.has_on_disk("WHILE-YOU-WERE-OUT"));

    coder.start();
    await_heard(&coder, &["WHILE-YOU-WERE-OUT"]);

    assert_eq!(coder.inbox().len(), 1);
}

#[test]
fn members_share_the_teams_mailbox() {
    let (lead, [mut coder]) = acme(["coder"]);
    let server = Daemon::configured(&[], "[mailbox]");
    server.run(&["join", lead.run(&["team", "invite", "acme"]).trim(), "--as", "server"]);
    await_online(&coder, 3);
    lead.run(&["team", "mailbox", "acme", "server"]);
    coder.await_news_of_mailbox(&server.id, &[&lead]);
    coder.kill();
    lead.leave(&coder, json!("direct"));
    coder.start();
    assert_eq!(coder.await_inbox(1)[0]["payload"], "direct");

    lead.run(&["team", "remove", "acme", "server"]);
    coder.await_value("/xp/mailboxes", "/mailboxes", json!([]));
}

#[test]
fn the_guard_against_loops_covers_rooms() {
    let lead = Daemon::configured(&[], "[limits]\npair_turns = 3");
    lead.run(&["team", "create", "acme"]);
    let others = ["one", "two"].map(|name| join(&lead, name, "member"));
    let answer = |n: usize| {
        others[n % 2].run(&["send", "#acme", "and?"]);
        lead.await_inbox(n + 1);
        lead.call("POST /teams/acme/messages", json!({"text": "so"})).1
    };
    (0..3).for_each(|n| assert_eq!(answer(n)["ok"], true));
    assert_eq!(answer(3)["code"], "PAIR_LIMIT");
    lead.run(&["send", "#acme/other", "another room is not stopped"]);
    lead.run(&["resume", "#acme"]);
    assert_eq!(answer(4)["ok"], true);
}
