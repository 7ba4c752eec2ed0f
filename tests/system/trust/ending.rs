//! What ends, and what is hidden, when trust in an agent ends.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, list, text, until};
use crate::xslap::Client;

#[test]
fn grants_and_shares_end_with_the_contact() {
    let (alice, eve) = Daemon::pair();
    alice.collect("acme.item", "grant");
    alice.collect("acme.slot", "grant");
    let grant = alice.grant(&eve, json!({"permissions": ["read"], "entities": ["acme.item"]}));
    alice.run(&["shares", "add", &eve.id, "acme.slot"]);
    let kinds = ["acme.item.query", "acme.slot.query"];
    kinds.iter().for_each(|kind| _ = eve.ask(&alice, kind, json!({})));

    let said = alice.run(&["contacts", "remove", &eve.id]);
    assert!(said.contains(&format!("ended the grant {}", &grant[..12])), "{said}");
    assert!(said.contains("ended the share of acme.slot"), "{said}");
    alice.run(&["contacts", "add", &eve.id]);
    for kind in kinds {
        eve.refused(&alice, kind, json!({}), "AUTHORIZATION_INSUFFICIENT");
    }
    assert_eq!(alice.get("/xp/grants")["grants"], json!([]));
    eve.await_value("/xp/shares", "/shares", json!([]));
}

#[test]
fn a_removal_through_the_hub_lists_what_ended_and_tells_the_contact() {
    let (alice, eve) = Daemon::pair();
    alice.collect("acme.slot", "grant");
    let grant = alice.grant(&eve, json!({"capabilities": ["acme.item.read"]}));
    alice.run(&["shares", "add", &eve.id, "acme.slot"]);
    eve.await_value("/xp/shares", "/shares/0/resource", "acme.slot");

    let (mut admin, _) = Client::ready(&alice, "ada", "admin");
    let removed = admin.result(format!("contacts remove {}", eve.id));
    let ended = list(&removed["ended"]["grants"]);
    assert_eq!(Vec::from_iter(ended.iter().map(|it| text(&it["id"]))), [grant]);
    assert_eq!(removed["ended"]["shares"][0]["resource"], "acme.slot");
    eve.await_value("/xp/shares", "/shares", json!([]));
}

#[test]
fn a_blocked_contacts_share_ends_with_it() {
    let (alice, eve) = Daemon::pair();
    alice.collect("acme.slot", "grant");
    alice.run(&["shares", "add", &eve.id, "acme.slot"]);
    alice.trust(&eve.id, "blocked");
    let said = alice.run(&["contacts", "remove", &eve.id]);
    assert!(said.contains("ended the share of acme.slot"), "{said}");
    assert_eq!(alice.get("/xp/grants")["grants"], json!([]));
}

#[test]
fn grants_end_with_a_contact_that_is_taken_out_of_the_file() {
    let mut alice = Daemon::new(&[]);
    alice.collect("acme.item", "grant");
    let [early, late, future] = ["ab", "cd", "ef"].map(|digits| digits.repeat(32));
    alice.trust(&early, "known");
    for grantee in [&late, &future] {
        alice.run(&["grants", "add", grantee, "--permission", "read", "--entity", "acme.item"]);
    }
    alice.trust(&late, "known");
    alice.run(&["grants", "add", &early, "--permission", "read", "--entity", "acme.item"]);

    alice.kill();
    fs::write(alice.file("contacts.json"), r#"{"contacts": []}"#).unwrap();
    alice.start();
    until("the grants to end", || list(&alice.get("/xp/grants")["grants"]).len() == 1);
    assert!(text(&alice.get("/xp/grants")["grants"][0]["grant"]["grantee"]).contains(&future));
}

#[test]
fn a_blocked_agent_is_no_peer_and_learns_only_that_it_is_refused() {
    let (bob, eve) = Daemon::pair();
    bob.trust(&eve.id, "blocked");
    assert!(!bob.is_linked_to(&eve.machine));
    bob.ok("POST /subscribe", json!({"topic": "plans"}));
    bob.run(&["keys", "revoke", &"ab".repeat(32)]);

    for _ in ["on its next link", "and on the one after"] {
        assert_eq!(eve.send(&bob.id, json!("let me in")).1["state"], "refused");
        assert!(!bob.is_linked_to(&eve.machine));
        let link = || eve.get("/peers")["peers"][0]["connected_secs"].as_u64();
        let mut age = 0;
        until("the link to end", || {
            assert_eq!(eve.publish("plans", "anyone there?"), 0);
            link().is_none_or(|now| now < std::mem::replace(&mut age, now))
        });
    }
    assert_eq!(eve.get("/xp/keys")["revocations"], json!([]));

    bob.trust(&eve.id, "known");
    eve.await_audience("plans", 1);
}

#[test]
fn a_block_outlasts_its_contact_unless_it_is_lifted() {
    let bob = Daemon::new(&[]);
    let eve = "ab".repeat(32);
    let decision = || {
        let question = json!({"agent_id": eve, "machine_id": "cd".repeat(32)});
        bob.ok("POST /trust/evaluate", question)["decision"].clone()
    };
    bob.run(&["contacts", "add", &eve, "--label", "eve", "--trust", "blocked"]);
    bob.run(&["contacts", "remove", "eve"]);
    assert_eq!(decision(), "RejectBlocked");
    assert_eq!(bob.get(&format!("/contacts/{eve}"))["contact"]["label"], Value::Null);
    bob.run(&["contacts", "remove", &eve, "--unblock"]);
    assert_eq!(decision(), "Unknown");
}

#[test]
fn a_block_hides_an_agents_records_until_it_is_lifted() {
    let (bob, eve) = Daemon::pair();
    eve.ok("POST /xp/contact-requests", json!({"to": bob.id}));
    let proposal = eve.ok("POST /xp/proposals", json!({"to": [bob.id], "terms": {"a": 1}}));
    let proposal = format!("/xp/proposals/{}", text(&proposal["proposal_id"]));
    eve.collect("acme.slot", "grant");
    eve.run(&["shares", "add", &bob.id, "acme.slot"]);
    eve.ok("POST /xp/delegations", json!({"to": bob.id, "task": "pay me"}));
    eve.ok("POST /xp/data-requests", json!({"to": bob.id, "action": "export"}));
    let file = eve.ok(&format!("POST /xp/files?to={}", bob.id), "a file");
    let lists = [
        ("/xp/delegations", "delegations"),
        ("/xp/data-requests", "requests"),
        ("/xp/files", "files"),
        ("/xp/contact-requests", "requests"),
        ("/xp/proposals", "proposals"),
        ("/xp/shares", "shares"),
    ];
    let counts = || lists.map(|(path, field)| list(&bob.get(path)[field]).len());
    until("the records", || counts() == lists.map(|_| 1));

    bob.trust(&eve.id, "blocked");
    assert_eq!(counts(), lists.map(|_| 0));
    assert_eq!(bob.get("/waiting")["proposals"], 0);
    assert_eq!(bob.call(&format!("GET {proposal}"), "").0, 404);
    assert_eq!(bob.call(&format!("POST {proposal}/cancel"), json!({})).0, 404);

    assert_eq!(bob.call(&format!("GET /xp/files/{}/content", text(&file["id"])), "").0, 404);

    bob.trust(&eve.id, "known");
    assert_eq!(counts(), lists.map(|_| 1));
    bob.run(&["contacts", "pin", &eve.id, &"cd".repeat(32)]);
    assert_eq!(bob.get("/xp/files")["files"], json!([]));
}
