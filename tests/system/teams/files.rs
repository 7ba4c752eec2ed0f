//! Files in rooms and in tasks' results.

use serde_json::{Value, json};

use super::{acme, await_names, join, task};
use crate::daemon::{Daemon, list, text, until};
use crate::folders::Work;

/// Waits until a file with this name is in this state, and gives it.
#[track_caller]
fn await_file(daemon: &Daemon, name: &str, state: &str) -> Value {
    let find = || {
        let all = list(&daemon.get("/xp/files")["files"]);
        all.into_iter().find(|it| it["name"] == name && it["state"] == state)
    };
    until("the file", || find().is_some());
    find().unwrap()
}

#[track_caller]
fn await_reason(daemon: &Daemon, id: &str, words: &str) {
    until("the attempt to fail", || {
        daemon.get(&format!("/xp/files/{id}"))["reason"].to_string().contains(words)
    });
}

#[test]
fn a_rooms_files_come_from_any_member_that_has_them() {
    let (lead, [mut coder, mut late]) = acme(["coder", "late"]);
    late.kill();
    let here = Work::with(&["fix.patch", "docs/a/b.md"]);
    let asked = lead.ok("POST /teams/acme/messages", json!({"room": "design", "text": "well?"}));
    coder.await_inbox(1);
    let reply = format!("--reply-to {} look", text(&asked["id"]));
    here.run(&coder, &format!("send #acme/design --file fix.patch --file docs {reply}"));
    let last = &lead.await_inbox(2)[1]["payload"];
    assert_eq!((&last["text"], &last["reply_to"]), (&json!("look"), &asked["id"]));
    let patch = text(&await_file(&lead, "fix.patch", "received")["id"]);
    await_file(&lead, "docs/a/b.md", "received");

    let own = await_file(&coder, "fix.patch", "received");
    assert_eq!(
        json!([own["direction"], own["label"], own["room"]]),
        json!(["sent", "@acme", "#acme/design"])
    );
    let words =
        |daemon: &Daemon| Vec::from_iter(daemon.run(&["files"]).split_whitespace()).join(" ");
    assert!(words(&coder).contains(" to #acme/design 9 B shared "), "{}", words(&coder));
    assert!(words(&lead).contains(" from coder in #acme/design "), "{}", words(&lead));
    coder.run(&["files", "delete", &patch]);
    assert_eq!(coder.run(&["files", "save", &patch, "-"]), "fix.patch");

    coder.kill();
    late.start();
    late.await_inbox(3);
    let there = Work::with(&[]);
    there.run(&late, "files save fix.patch docs --into . --wait 60");
    assert_eq!([there.read("fix.patch"), there.read("docs/a/b.md")], ["fix.patch", "docs/a/b.md"]);
}

#[test]
fn a_results_files_are_fetched_on_request_and_by_members_only() {
    let (lead, [mut coder, reviewer, leaver]) = acme(["coder", "reviewer", "leaver"]);
    let id = lead.run(&["tasks", "add", "acme", "report"]).trim().to_owned();
    coder.run(&["tasks", "claim", "acme", "--wait", "60"]);
    reviewer.await_value("/teams/acme/tasks", "/tasks/0/holder", "coder");
    let here = Work::with(&["out/report.md", "out/data.csv"]);
    let finish = format!("tasks finish {id} done --file out");
    here.refused(&reviewer, &finish, "coder holds the task");
    assert_eq!(reviewer.get("/xp/files")["files"], json!([]));
    here.run(&coder, &finish);

    let report = text(&await_file(&leaver, "out/report.md", "offered")["id"]);
    for member in [&lead, &reviewer] {
        until("the result", || task(member, &id)["state"] == "completed");
        await_file(member, "out/report.md", "offered");
    }
    assert_eq!(task(&lead, &id)["result"]["text"], "done");
    reviewer.run(&["files", "delete", &report]);
    let there = Work::with(&[]);
    there.run(&lead, &format!("files save --task {id} --into lead --wait 60"));
    reviewer.run(&["send", "coder", "after the deletion", "--wait", "60"]);
    assert_eq!(
        Vec::from_iter(coder.inbox().iter().map(|it| text(&it["kind"]))),
        ["xp.message.direct"]
    );

    // They stay linked as contacts, so that the request is made, and refused.
    leaver.trust(&coder.id, "trusted");
    coder.trust(&leaver.id, "trusted");
    lead.run(&["team", "remove", "acme", "leaver"]);
    await_names(&coder, &["coder", "lead", "reviewer"]);
    leaver.run(&["files", "fetch", &report]);
    await_reason(&leaver, &report, "no longer held");

    coder.kill();
    there.run(&reviewer, &format!("files save --task {id} --into reviewer --wait 60"));
    assert_eq!(there.names().len(), 4);
    assert_eq!(there.read("reviewer/out/report.md"), "out/report.md");
}

/// Each tells itself the file's hash and key, and so asks its mailbox, which is a member that has it.
#[test]
fn a_newcomer_gets_a_rooms_file_only_if_it_may_see_the_message() {
    let lead = Daemon::configured(&[], "[mailbox]");
    lead.run(&["team", "create", "acme", "--as", "lead"]);
    let early = join(&lead, "early", "member");
    let file = text(&lead.ok("POST /xp/files?to=%23acme&name=plan", "the plan")["id"]);
    await_file(&early, "plan", "received");
    early.run(&["files", "delete", &file]);
    let attachment = early.payloads()[0]["attachment"].clone();
    let newcomer = join(&lead, "newcomer", "member");
    lead.run(&["send", "#acme", "welcome"]);
    newcomer.await_inbox(1);
    assert_eq!(newcomer.get("/xp/files")["files"], json!([]));

    let [allowed, refused] = [&early, &newcomer].map(|member| {
        member.use_mailbox(&lead, &[]);
        let payload = json!({"attachment": attachment});
        let event = json!({"to": member.id, "kind": "xp.message.file", "payload": payload, "wait_ms": 60_000});
        text(&member.ok("POST /xp/send", event)["id"])
    });
    assert_eq!(early.run(&["files", "save", &allowed, "-", "--wait", "60"]), "the plan");
    await_reason(&newcomer, &refused, "no mailbox has it");
}

#[test]
fn an_upload_for_a_team_refuses_what_does_not_apply() {
    let (lead, []) = acme([]);
    let reader = join(&lead, "reader", "reader");
    for (daemon, query, status) in [
        (&lead, "to=%23other", 404),
        (&lead, "to=%23acme/a%20b", 400),
        (&lead, "to=%23acme&expires_in=60", 400),
        (&lead, "to=@acme&text=hello", 400),
        (&reader, "to=%23acme", 403),
        (&reader, "to=@acme", 403),
    ] {
        assert_eq!(daemon.call(&format!("POST /xp/files?{query}"), "bytes").0, status, "{query}");
        assert_eq!(daemon.get("/xp/files")["files"], json!([]));
    }
    Work::with(&["a"]).refused(&lead, "send @acme --file a", "'#acme'");
}
