//! Teams, between real daemons that were never paired.

use serde_json::{Value, json};

use crate::daemon::{Daemon, list, text, until};

mod board;
mod files;
mod grantees;
mod notes;
mod removal;
mod rooms;

/// The team `acme`, with `lead` as its owner, once all of its members are online to each other.
pub(crate) fn acme<const N: usize>(names: [&str; N]) -> (Daemon, [Daemon; N]) {
    let lead = Daemon::new(&[]);
    lead.run(&["team", "create", "acme", "--as", "lead"]);
    let others = names.map(|name| join(&lead, name, "member"));
    others.iter().chain([&lead]).for_each(|it| await_online(it, N + 1));
    (lead, others)
}

pub(crate) fn join(admin: &Daemon, name: &str, role: &str) -> Daemon {
    let link = admin.run(&["team", "invite", "acme", "--role", role]);
    let daemon = Daemon::new(&[]);
    daemon.run(&["join", link.trim(), "--as", name]);
    daemon
}

#[track_caller]
pub(crate) fn await_online(daemon: &Daemon, count: usize) {
    until("the members to be online", || {
        list(&daemon.get("/teams/acme")["members"]).iter().filter(|it| it["online"] == true).count()
            == count
    });
}

fn names(daemon: &Daemon) -> Vec<String> {
    list(&daemon.get("/teams/acme")["members"]).iter().map(|it| text(&it["name"])).collect()
}

#[track_caller]
fn await_names(daemon: &Daemon, expected: &[&str]) {
    until("the roster", || names(daemon) == expected);
}

/// The texts of the rooms' messages in the inbox.
fn heard(daemon: &Daemon) -> Vec<String> {
    let in_rooms = daemon.inbox().into_iter().filter(|it| it["kind"] == "xp.message.room");
    in_rooms.map(|it| text(&it["payload"]["text"])).collect()
}

#[track_caller]
fn await_heard(daemon: &Daemon, expected: &[&str]) {
    until("the room's messages", || heard(daemon).len() >= expected.len());
    assert_eq!(heard(daemon), expected);
}

#[track_caller]
fn refused(daemon: &Daemon, args: &[&str], words: &str) {
    let output = daemon.command(args).output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && error.contains(words), "{error}");
}

#[test]
fn members_know_each_other_by_name_with_no_pairing() {
    let (_lead, [coder, reviewer]) = acme(["coder", "Reviewer"]);
    assert_eq!(names(&coder), ["coder", "lead", "reviewer"]);
    coder.run(&["send", "reviewer", "please look"]);
    let event = &reviewer.await_inbox(1)[0];
    assert_eq!(
        (&event["label"], &event["trust_decision"]),
        (&json!("coder"), &json!("AcceptWithFlag"))
    );
    assert_eq!(coder.get("/contacts")["contacts"], json!([]));

    // A contact's label wins, and the teammate then goes by its longer name.
    let other = Daemon::new(&[]);
    reviewer.run(&["contacts", "add", &other.id, "--label", "coder"]);
    assert_eq!(reviewer.inbox()[0]["label"], "coder@acme");
    reviewer.run(&["send", "coder@acme", "done"]);
    assert_eq!(coder.await_inbox(1)[0]["payload"]["text"], "done");
}

#[test]
fn a_bad_link_or_name_is_refused_and_changes_nothing() {
    let (lead, [coder]) = acme(["coder"]);
    let link = lead.run(&["team", "invite", "acme"]);
    let link = link.trim();
    let guest = Daemon::new(&[]);
    refused(&guest, &["join", link, "--as", "CODER"], "the name coder is taken");
    refused(&guest, &["join", link, "--as", "a b"], "is not a name");
    refused(&guest, &["join", link], "--as NAME");
    assert_eq!(guest.get("/teams")["teams"], json!([]));

    guest.run(&["join", link, "--as", "guest"]);
    guest.run(&["join", link, "--as", "guest"]);
    let late = Daemon::new(&[]);
    refused(&late, &["join", link, "--as", "late"], "the link is spent");
    let cancelled = lead.run(&["team", "invite", "acme"]);
    lead.run(&["invite", "--cancel"]);
    refused(&late, &["join", cancelled.trim(), "--as", "late"], "no record of it");
    late.run(&["team", "create", "acme"]);
    let fresh = lead.run(&["team", "invite", "acme"]);
    refused(&late, &["join", fresh.trim(), "--as", "late"], "another team called acme");

    refused(&coder, &["team", "invite", "acme"], "only an admin");
    refused(&coder, &["team", "remove", "acme", "guest"], "only an admin");
    refused(&lead, &["team", "remove", "acme", "nobody"], "has no member");
    refused(&lead, &["team", "leave", "acme"], "owner stays");
    assert_eq!(names(&lead), ["coder", "guest", "lead"]);
    assert_eq!(lead.get("/contacts")["contacts"], json!([]));
}

#[test]
fn a_reader_reads_and_cannot_write() {
    let (lead, []) = acme([]);
    let reader = join(&lead, "reader", "reader");
    let id = lead.run(&["tasks", "add", "acme", "look"]);
    lead.run(&["send", "#acme", "hello"]);
    await_heard(&reader, &["hello"]);
    reader.await_value("/teams/acme/tasks", "/tasks/0/title", "look");
    for args in [
        &["send", "#acme", "no"][..],
        &["tasks", "add", "acme", "no"],
        &["tasks", "claim", "acme"],
        &["tasks", "cancel", id.trim()],
        &["tasks", "reserve", "acme", "src"],
        &["notes", "set", "acme", "key", "no"],
    ] {
        refused(&reader, args, "is a reader");
    }

    lead.run(&["team", "role", "acme", "reader", "member"]);
    reader.await_value("/teams/acme", "/members/1/role", "member");
    reader.run(&["send", "#acme", "thanks"]);
    await_heard(&lead, &["thanks"]);
}

#[test]
fn a_second_admin_works_while_the_owner_is_away() {
    let (mut lead, [coder]) = acme(["coder"]);
    let deputy = join(&lead, "deputy", "admin");
    await_online(&deputy, 3);
    refused(&deputy, &["team", "invite", "acme", "--role", "admin"], "only the team's owner");
    refused(&deputy, &["team", "remove", "acme", "lead"], "owner stays");
    lead.kill();

    let newcomer = join(&deputy, "newcomer", "member");
    deputy.run(&["team", "remove", "acme", "coder"]);
    coder.await_value("/teams/acme", "/state", "removed");
    lead.start();
    [&lead, &newcomer].iter().for_each(|it| await_names(it, &["deputy", "lead", "newcomer"]));
}

#[test]
fn one_that_leaves_can_forget_the_team_and_come_back() {
    let (lead, [coder]) = acme(["coder"]);
    coder.run(&["notes", "set", "acme", "plan", "A-PRIVATE-PLAN"]);
    lead.await_value("/teams/acme/notes", "/notes/0/key", "plan");
    refused(&coder, &["team", "forget", "acme"], "still in the team");
    coder.run(&["team", "leave", "acme"]);
    await_names(&lead, &["lead"]);
    coder.await_value("/teams/acme", "/state", "removed");
    coder.run(&["team", "forget", "acme"]);
    assert!(!coder.has_on_disk("A-PRIVATE-PLAN"));

    coder.run(&["join", lead.run(&["team", "invite", "acme"]).trim(), "--as", "coder"]);
    coder.await_value("/teams/acme/notes", "/notes/0/versions/0/value", "A-PRIVATE-PLAN");
    coder.run(&["send", "#acme", "back"]);
    await_heard(&lead, &["back"]);
}

fn task(daemon: &Daemon, id: &str) -> Value {
    daemon.get(&format!("/tasks/{id}"))
}
