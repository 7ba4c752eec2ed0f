//! What a restored backup allowed, and no longer should.

use std::fs;
use std::path::Path;

use serde_json::json;

use super::{Shelf, restore};
use crate::daemon::{Daemon, failure, list, text, until};
use crate::mcp::source;

const UNAVAILABLE: &str = "ENDPOINT_UNAVAILABLE";

/// Backs a daemon up, ends it, and starts what is restored from the backup.
fn restored(original: Daemon, peers: &[&Daemon]) -> Daemon {
    let shelf = Shelf::new();
    shelf.run(&original, "backup", &[]);
    let restored = restore(original, &shelf, peers);
    for peer in peers {
        until("the link", || restored.is_linked_to(&peer.machine));
    }
    restored
}

#[test]
fn grants_shares_and_services_wait_for_one_confirmation() {
    let (friend, mut owner) = Daemon::pair();
    owner.configure_mcp(&format!("mcp_sources:\n{}", source("notes", "")));
    for (entity, access) in [("acme.item", "grant"), ("acme.slot", "grant"), ("acme.old", "grant")]
    {
        owner.collect(entity, access);
    }
    owner.collect("acme.open", "contacts");
    let reading = |entity| json!({"permissions": ["read"], "entities": [entity]});
    owner.grant(&friend, reading("acme.item"));
    let regretted = owner.grant(&friend, reading("acme.old"));
    owner.grant(&friend, json!({"capabilities": ["notes.*"]}));
    owner.run(&["shares", "add", &friend.id, "acme.slot"]);
    let kinds = ["acme.item.query", "acme.slot.query", "acme.open.query", "notes.read_note"];

    let mut owner = restored(owner, &[&friend]);
    // It outlasts a restart.
    owner.restart();
    owner.get("/mcp/status?wait_ms=60000");
    assert!(owner.run(&["status"]).contains("kith suspended confirm"));
    assert!(text(&owner.get("/xp/grants")["grants"][0]["warning"]).contains("suspended"));
    assert!(owner.run(&["suspended"]).contains("acme.open"));
    for kind in kinds {
        let code =
            if kind == "acme.open.query" { UNAVAILABLE } else { "AUTHORIZATION_INSUFFICIENT" };
        friend.refused(&owner, kind, json!({}), code);
    }
    // A new grant does not reach an old service, but reaches a new one.
    owner.collect("acme.new", "grant");
    let broad = owner.grant(&friend, json!({"capabilities": ["notes.*", "acme.new.*"]}));
    friend.refused(&owner, "notes.read_note", json!({}), UNAVAILABLE);
    friend.ask(&owner, "acme.new.query", json!({}));
    for grant in [broad, regretted] {
        owner.ok(&format!("DELETE /xp/grants/{grant}"), "");
    }

    owner.run(&["suspended", "confirm"]);
    for _ in 0..2 {
        kinds.iter().for_each(|kind| _ = friend.ask(&owner, kind, json!({})));
        friend.refused(&owner, "acme.old.query", json!({}), "AUTHORIZATION_INSUFFICIENT");
        assert!(!owner.run(&["status"]).contains("suspended"));
        owner.restart();
        owner.get("/mcp/status?wait_ms=60000");
    }
}

#[test]
fn old_invitations_and_key_chains_wait_too() {
    let owner = Daemon::new(&[]);
    let [device, early, late] = [(); 3].map(|()| Daemon::new(&[&owner]));
    let old_link = owner.run(&["invite"]);
    fs::write(device.file("chain"), owner.run(&["keys", "certify", &device.id, "--all"])).unwrap();
    device.run(&["keys", "install", device.file("chain").to_str().unwrap()]);

    let owner = restored(owner, &[&device, &early, &late]);
    let suspended = owner.get("/suspended");
    assert_eq!(suspended["invitations"], 1);
    assert!(suspended["key_chains"].as_u64() >= Some(1));
    owner.collect("acme.new", "contacts");
    device.refused(&owner, "acme.new.query", json!({}), "KEY_UNKNOWN");
    assert!(failure(&mut early.command(&["join", old_link.trim()])).contains("refused"));
    late.run(&["join", owner.run(&["invite"]).trim()]);

    owner.run(&["suspended", "confirm"]);
    device.ask(&owner, "acme.new.query", json!({}));
    early.run(&["join", old_link.trim()]);
}

#[test]
fn a_restored_creator_learns_from_a_member_whom_it_struck_off() {
    let (friend, mut creator) = Daemon::pair();
    let expelled = "ab".repeat(32);
    creator.trust(&expelled, "known");
    let group = json!({"name": "dinner", "members": [friend.id, expelled]});
    let path = format!("/xp/groups/{}", text(&creator.ok("POST /xp/groups", group)["group_id"]));
    friend.await_value(&path, "/epoch", 1);
    let shelf = Shelf::new();
    shelf.run(&creator, "backup", &[]);
    creator.run(&["groups", "remove", "dinner", &expelled]);
    friend.await_value(&path, "/epoch", 2);
    creator.kill();

    let mut restored = Daemon::prepare(&[&friend]);
    shelf.run(&restored, "restore", &["--same-machine"]);
    restored.start();
    restored.await_value(&path, "/epoch", 2);
    assert!(!list(&restored.get(&path)["members"]).contains(&json!(expelled)));
}

#[test]
fn a_restored_database_brings_back_no_token() {
    let mut daemon = Daemon::new(&[]);
    let shelf = Shelf::new();
    let token = daemon.token("assistant", "messages");
    shelf.run(&daemon, "backup", &[]);
    daemon.run(&["tokens", "revoke", "assistant"]);
    daemon.run(&["down"]);

    let spare = Daemon::prepare(&[]);
    shelf.run(&spare, "restore", &[]);
    fs::copy(spare.file("kith.db"), daemon.file("kith.db")).unwrap();
    daemon.start();
    assert_eq!(daemon.call_with("GET /status", &[("Authorization", &token)], "").0, 401);
    // It allowed nobody anything, so there is nothing to confirm.
    assert_eq!(daemon.get("/suspended")["suspended"], false);
}

/// A home with the grants and services of version 0.1.0, and no contacts.
fn home_of_version_0_1_0() -> Daemon {
    let old = Daemon::prepare(&[]);
    let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("homes/0.1.0/home");
    for name in ["agent.key", "machine.key", "kith.db"] {
        fs::copy(released.join(name), old.file(name)).unwrap();
    }
    old.put("contacts.json", r#"{"contacts": []}"#);
    // Whatever listens at a saved address now is not the test's.
    let forget = "DELETE FROM agents; DELETE FROM queue; DELETE FROM correspondents;
        DELETE FROM deposits; DELETE FROM files;
        DELETE FROM records WHERE space NOT IN ('kith.grants', 'kith.services')";
    rusqlite::Connection::open(old.file("kith.db")).unwrap().execute_batch(forget).unwrap();
    old
}

#[test]
fn grants_that_version_0_1_0_kept_for_a_removed_contact_do_not_return_with_it() {
    let mut daemon = home_of_version_0_1_0();
    daemon.start();
    let grants = list(&daemon.get("/xp/grants")["grants"]);
    assert!(daemon.warnings().contains("kith suspended confirm"));
    assert!(daemon.run(&["suspended"]).contains(&text(&grants[0]["id"])));

    daemon.trust(&text(&grants[0]["grant"]["grantee"]), "known");
    let early = "ab".repeat(32);
    daemon.run(&["grants", "add", &early, "--capability", "later.*", "--force"]);
    daemon.restart();
    let suspended = daemon.get("/suspended");
    assert_eq!(list(&suspended["grants"]).len(), grants.len());
    assert_eq!(suspended["restored"], false);

    daemon.run(&["suspended", "confirm"]);
    daemon.restart();
    assert_eq!(daemon.get("/suspended")["suspended"], false);
    assert_eq!(list(&daemon.get("/xp/grants")["grants"]).len(), grants.len() + 1);
}

/// A backup holds the database as it is, so this one has that of version 0.1.0.
#[test]
fn what_version_0_1_0_granted_is_suspended() {
    let old = home_of_version_0_1_0();
    let shelf = Shelf::new();
    shelf.run(&old, "backup", &[]);

    let mut new = Daemon::prepare(&[]);
    shelf.run(&new, "restore", &[]);
    new.start();
    assert_eq!(new.get("/suspended")["restored"], true);
    let grants = list(&new.get("/xp/grants")["grants"]);
    assert!(!grants.is_empty());
    assert!(grants.iter().all(|grant| text(&grant["warning"]).contains("suspended")));
}
