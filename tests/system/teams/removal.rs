//! What a removed member keeps: nothing but what it had read.

use serde_json::{Value, json};

use super::{acme, await_heard, await_names, await_online, join, names, refused, task};
use crate::daemon::{Daemon, until};

fn share_items(owner: &Daemon) {
    owner.collect("acme.item", "grant");
    owner.ask(owner, "acme.item.create", json!({"note": "PRIVATE"}));
    owner.run(&["grants", "add", "@acme", "--permission", "read", "--entity", "acme.item"]);
}

fn query(caller: &Daemon, owner: &Daemon) -> Value {
    caller.respond(&owner.id, "acme.item.query", json!({}), json!({"retries": 0}))["payload"]
        .clone()
}

fn reads(caller: &Daemon, owner: &Daemon) -> bool {
    query(caller, owner).to_string().contains("PRIVATE")
}

#[test]
fn one_removal_ends_rooms_grants_claims_and_the_link() {
    let (lead, [stays]) = acme(["stays"]);
    let link = lead.run(&["team", "invite", "acme", "--uses", "3"]);
    let leaves = Daemon::new(&[]);
    leaves.run(&["join", link.trim(), "--as", "leaves"]);
    share_items(&stays);
    assert!(stays.run(&["grants"]).contains("@acme"));
    await_online(&leaves, 3);
    until("the team's grant", || reads(&leaves, &stays));
    let id = lead.run(&["tasks", "add", "acme", "job"]).trim().to_owned();
    leaves.run(&["tasks", "claim", "acme"]);
    leaves.run(&["tasks", "ask", &id, "and now?"]);
    leaves.run(&["tasks", "reserve", "acme", "src"]);

    lead.run(&["team", "remove", "acme", "leaves"]);
    await_names(&stays, &["lead", "stays"]);
    assert_eq!(query(&leaves, &stays)["code"], "KEY_UNKNOWN");
    assert_eq!(task(&lead, &id)["state"], "submitted");
    assert_eq!(stays.run(&["tasks", "claim", "acme", "--wait", "60"]).trim(), id);
    stays.run(&["tasks", "reserve", "acme", "src"]);

    let newcomer = join(&lead, "NEWCOMER", "member");
    stays.run(&["send", "#acme", "AFTER-THE-REMOVAL"]);
    await_heard(&newcomer, &["AFTER-THE-REMOVAL"]);
    leaves.await_value("/teams/acme", "/state", "removed");
    assert!(!leaves.has_on_disk("AFTER-THE-REMOVAL") && !leaves.has_on_disk("\"newcomer\""));
    refused(&leaves, &["send", "#acme", "still here"], "no longer in the team");

    for same_person in [&leaves, &Daemon::new(&[])] {
        refused(same_person, &["join", link.trim(), "--as", "again"], "the link ended");
    }
    leaves.run(&["join", lead.run(&["team", "invite", "acme"]).trim(), "--as", "leaves"]);
    until("the team's grant", || reads(&leaves, &stays));
}

#[test]
fn a_node_that_was_away_serves_a_removed_key_nothing() {
    let (mut lead, [mut away, mut leaves]) = acme(["away", "leaves"]);
    share_items(&away);
    until("the team's grant", || reads(&leaves, &away));
    away.kill();
    // So that it does not hear of its removal, and goes on as a member would.
    leaves.kill();
    lead.run(&["team", "remove", "acme", "leaves"]);
    lead.kill();

    away.start();
    leaves.start();
    leaves.run(&["notes", "set", "acme", "key", "written after the removal"]);
    leaves.run(&["tasks", "add", "acme", "added after the removal"]);
    away.await_value("/teams/acme/tasks", "/tasks/0/author", "leaves");
    let answer = query(&leaves, &away);
    assert!(answer["message"].to_string().contains("yet to hear from another member"), "{answer}");

    lead.start();
    await_names(&away, &["away", "lead"]);
    assert_eq!(query(&leaves, &away)["code"], "KEY_UNKNOWN");
    for daemon in [&away, &lead] {
        assert_eq!(daemon.get("/teams/acme/tasks")["tasks"], json!([]));
        assert_eq!(daemon.get("/teams/acme/notes")["notes"], json!([]));
    }
}

#[test]
fn a_node_that_comes_back_asks_an_admin_before_it_gives_out_the_log() {
    let (lead, [mut away, mut leaves]) = acme(["away", "leaves"]);
    away.kill();
    leaves.kill();
    lead.run(&["team", "remove", "acme", "leaves"]);
    // The admin cannot tell the removed member, which so goes on asking the other.
    lead.run(&["contacts", "block", &leaves.id]);
    leaves.start();
    away.start();
    away.run(&["send", "#acme", "JUST-BACK"]);
    await_heard(&lead, &["JUST-BACK"]);
    leaves.await_value("/teams/acme", "/state", "removed");
    assert!(!leaves.has_on_disk("JUST-BACK"));
}

#[test]
fn a_member_that_revokes_its_key_is_removed() {
    let (lead, [coder, stolen]) = acme(["coder", "stolen"]);
    stolen.ok("POST /xp/keys/revocations", json!({"key": stolen.id, "own_key": true}));
    await_names(&lead, &["coder", "lead"]);
    await_names(&coder, &["coder", "lead"]);
}

#[test]
fn a_restored_member_serves_nothing_until_it_is_confirmed_and_repeats_no_number() {
    let (lead, [mut coder]) = acme(["coder"]);
    let shelf = Daemon::prepare(&[]);
    let backup = shelf.path("backup.kith");
    let passphrase = shelf.put("passphrase", "correct horse battery staple");
    coder.run(&["backup", &backup, "--passphrase-file", &passphrase]);
    coder.run(&["send", "#acme", "after the backup"]);
    await_heard(&lead, &["after the backup"]);
    coder.kill();

    let mut restored = Daemon::prepare(&[&lead]);
    restored.run(&["restore", &backup, "--passphrase-file", &passphrase]);
    restored.start();
    restored.run(&["send", "#acme", "after the restore"]);
    lead.run(&["send", "#acme", "fence"]);
    await_heard(&restored, &["fence"]);
    assert_eq!(super::heard(&lead), ["after the backup"]);
    restored.run(&["suspended", "confirm"]);
    await_heard(&lead, &["after the backup", "after the restore"]);
    assert_eq!(names(&restored), ["coder", "lead"]);
}

#[test]
fn whom_a_stolen_admin_key_has_admitted_stays_out_until_the_owner_decides() {
    let (lead, [coder]) = acme(["coder"]);
    let stolen = join(&lead, "stolen", "admin");
    let recruit = join(&stolen, "recruit", "member");
    share_items(&coder);
    await_online(&recruit, 4);
    until("the team's grant", || reads(&recruit, &coder));

    stolen.ok("POST /xp/keys/revocations", json!({"key": stolen.id, "own_key": true}));
    until("the warning", || lead.warnings().contains("the members that it admitted"));
    until("the grant to end", || !reads(&recruit, &coder));
    assert_eq!(names(&lead), ["coder", "lead", "recruit", "stolen"]);
    assert_eq!(lead.get("/teams/acme")["members"][2]["admitted_by"], "stolen");
}

#[test]
fn what_a_demoted_admin_did_unseen_is_void_and_the_board_goes_on() {
    let (mut lead, [mut server, mut coder]) = acme(["server", "coder"]);
    let mut rogue = join(&lead, "rogue", "admin");
    let id = lead.run(&["tasks", "add", "acme", "job"]).trim().to_owned();
    coder.await_value("/teams/acme/tasks", "/tasks/0/id", &*id);
    rogue.await_value("/teams/acme/tasks", "/tasks/0/id", &*id);
    lead.kill();
    rogue.run(&["team", "keeper", "acme", "coder", "--force"]);
    until("the takeover", || {
        coder.call("POST /teams/acme/claims", json!({})).1["task"]["id"] == id
    });
    coder.run(&["tasks", "add", "acme", "later"]);
    server.await_value("/teams/acme/tasks", "/tasks/0/holder", "coder");

    [&mut rogue, &mut server, &mut coder].into_iter().for_each(Daemon::kill);
    lead.start();
    lead.run(&["team", "role", "acme", "rogue", "member"]);
    [&mut server, &mut coder].into_iter().for_each(Daemon::start);
    for daemon in [&lead, &server, &coder] {
        daemon.await_value("/teams/acme", "/keeper", "lead");
        daemon.await_value("/teams/acme/tasks", "/tasks/1/title", "later");
        daemon.await_value("/teams/acme/tasks", "/tasks/0/state", "submitted");
    }
    assert_eq!(server.run(&["tasks", "claim", "acme"]).trim(), id);
}

#[test]
fn a_member_that_leaves_keeps_its_work_in_the_team_unless_it_is_discarded() {
    let (mut lead, [leaves, spammer]) = acme(["leaves", "spammer"]);
    spammer.run(&["tasks", "add", "acme", "SPAM-AND-MORE"]);
    leaves.await_value("/teams/acme/tasks", "/tasks/0/author", "spammer");
    lead.await_value("/teams/acme/tasks", "/tasks/0/author", "spammer");
    lead.run(&["team", "remove", "acme", "spammer", "--discard"]);
    leaves.await_value("/teams/acme/tasks", "/tasks", json!([]));
    assert!(!lead.has_on_disk("SPAM-AND-MORE"));

    lead.kill();
    leaves.run(&["tasks", "add", "acme", "a parting gift"]);
    leaves.run(&["team", "leave", "acme"]);
    lead.start();
    await_names(&lead, &["lead"]);
    assert_eq!(lead.get("/teams/acme/tasks")["tasks"][0]["title"], "a parting gift");
}
