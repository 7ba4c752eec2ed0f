//! A task, a proposal or a request that its recipient does not take ends at once, with the reason.

use serde_json::{Value, json};

use crate::daemon::{Daemon, list, text, until};

fn delegate(from: &Daemon, to: &Daemon) -> String {
    let task = json!({"to": to.id, "task": "count", "parameters": {}});
    format!("/xp/delegations/{}", text(&from.ok("POST /xp/delegations", task)["delegation_id"]))
}

fn propose(from: &Daemon, to: &[&Daemon]) -> String {
    let to = Vec::from_iter(to.iter().map(|it| &it.id));
    let proposal = from.ok("POST /xp/proposals", json!({"to": to, "terms": {"what": "tea"}}));
    format!("/xp/proposals/{}", text(&proposal["proposal_id"]))
}

fn ask_to_erase(subject: &Daemon, holder: &Daemon) -> String {
    let request = json!({"to": holder.id, "action": "erasure"});
    format!(
        "/xp/data-requests/{}",
        text(&subject.ok("POST /xp/data-requests", request)["request_id"])
    )
}

/// Stops a daemon, and copies its one record of a space until there are `count`.
fn fill(daemon: &mut Daemon, space: &str, count: usize) {
    daemon.kill();
    let database = rusqlite::Connection::open(daemon.file("kith.db")).unwrap();
    let copy =
        "WITH RECURSIVE numbers (n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM numbers WHERE n < ?2)
        INSERT INTO records (space, key, value)
        SELECT space, printf('%064x', n), value FROM records, numbers WHERE space = ?1";
    assert_eq!(database.execute(copy, (space, count)).unwrap(), count - 1);
}

#[track_caller]
fn await_error(daemon: &Daemon, path: &str, code: &str) -> Value {
    daemon.await_value(path, "/error/code", code);
    daemon.get(path)
}

#[test]
fn finished_tasks_and_proposals_make_way() {
    let (alice, mut bob) = Daemon::pair();
    let task = delegate(&alice, &bob);
    let proposal = propose(&alice, &[&bob]);
    until("the task", || bob.call(&format!("POST {task}/answer"), json!({"payload": {}})).0 == 200);
    let no = json!({"status": "rejected", "reason": "no"});
    until("the proposal", || bob.call(&format!("POST {proposal}/respond"), &no).0 == 200);
    fill(&mut bob, "xp.delegations", 1000);
    fill(&mut bob, "xp.proposals", 1000);
    bob.start();

    bob.await_value(&delegate(&alice, &bob), "/state", "pending");
    bob.await_value(&propose(&alice, &[&bob]), "/state", "open");
    assert_eq!(list(&bob.get("/xp/delegations")["delegations"]).len(), 1000);
}

#[test]
fn a_task_past_the_quota_fails_with_the_reason() {
    let (alice, mut bob) = Daemon::pair();
    let first = delegate(&alice, &bob);
    bob.await_value(&first, "/state", "pending");
    fill(&mut bob, "xp.delegations", 1000);
    bob.start();

    let task = await_error(&alice, &delegate(&alice, &bob), "QUOTA_EXCEEDED");
    assert_eq!(task["state"], "failed");
    assert!(text(&task["error"]["message"]).contains("holds 1000"));
    assert_eq!(alice.get(&first)["state"], "pending");
}

#[test]
fn an_agent_that_was_away_and_is_no_contact_ends_a_task_and_a_proposal() {
    let (mut alice, mut bob) = Daemon::pair();
    let carol = Daemon::new(&[&alice]);
    alice.befriend(&carol);
    bob.run(&["contacts", "remove", &alice.id]);
    bob.kill();
    alice.restart();
    let task = delegate(&alice, &bob);
    let proposal = propose(&alice, &[&bob, &carol]);
    alice.restart();
    bob.start();

    alice.await_value(&task, "/state", "failed");
    for party in [&alice, &carol] {
        party.await_value(&proposal, "/state", "failed");
        assert!(text(&party.get(&proposal)["reason"]).starts_with(&bob.id[..8]));
    }
}

#[test]
fn a_task_that_cannot_be_delivered_fails() {
    let carol = Daemon::new(&[]);
    let [mut alice, mut bob] = [(); 2].map(|()| Daemon::new(&[&carol]));
    carol.befriend(&bob);
    until("Bob", || alice.call(&format!("POST /agents/ping/{}", bob.id), "").0 == 200);
    alice.befriend(&bob);
    bob.kill();
    let task = delegate(&alice, &bob);
    alice.await_value("/waiting", "/queued", 1);
    alice.kill();

    bob.start();
    bob.ok("POST /xp/keys/revocations", json!({"key": bob.id, "own_key": true}));
    carol.await_value("/xp/keys", "/revocations/0/key", bob.id.as_str());
    bob.kill();
    alice.start();
    await_error(&alice, &task, "KEY_REVOKED");
    alice.await_value(&task, "/state", "failed");
}

#[test]
fn only_the_recipient_can_refuse() {
    let (alice, bob) = Daemon::pair();
    let mallory = Daemon::new(&[&alice]);
    alice.befriend(&mallory);
    let [task, other] = [(); 2].map(|()| delegate(&alice, &bob));
    for (from, about) in [(&mallory, &task), (&bob, &other)] {
        let error = json!({"code": "QUOTA_EXCEEDED", "message": "no"});
        let id = about.rsplit('/').next();
        let event =
            json!({"to": alice.id, "kind": "xp.error", "payload": error, "correlation_id": id});
        from.await_fate(&from.ok("POST /xp/send", event), "delivered");
    }
    alice.await_value(&other, "/state", "failed");
    assert_eq!(alice.get(&task)["state"], "pending");
}

#[test]
fn strangers_push_out_no_request_and_are_told_when_there_is_no_room() {
    let mut shop = Daemon::new(&[]);
    let [first, late] = [(); 2].map(|()| Daemon::new(&[&shop]));
    let erasure = ask_to_erase(&first, &shop);
    first.run(&["contact-requests", "send", &shop.id]);
    shop.await_value("/waiting", "/data_requests", 1);
    shop.await_value("/waiting", "/contact_requests", 1);
    fill(&mut shop, "xp.data_requests", 100);
    fill(&mut shop, "xp.contact_requests", 1000);
    shop.start();

    await_error(&late, &ask_to_erase(&late, &shop), "QUOTA_EXCEEDED");
    assert!(late.run(&["data-requests"]).contains("failed: the agent already holds 100"));
    late.run(&["contact-requests", "send", &shop.id]);
    let request =
        await_error(&late, &format!("/xp/contact-requests/{}", shop.id), "QUOTA_EXCEEDED");
    assert_eq!(request["state"], "refused");
    assert!(late.run(&["contact-requests"]).contains("holds 1000"));

    assert_eq!(shop.get(&erasure)["subject"], first.id);
    assert_eq!(shop.get(&format!("/xp/contact-requests/{}", first.id))["state"], "received");
}

#[test]
fn one_key_has_one_open_request_for_each_action() {
    let shop = Daemon::new(&[]);
    let mut alice = Daemon::new(&[&shop]);
    alice.kill();
    let mut forgetful = alice.copy(&[&shop]);
    alice.start();
    let erasure = ask_to_erase(&alice, &shop);
    assert_eq!(ask_to_erase(&alice, &shop), erasure);
    alice.run(&["data-requests", "export", &shop.id]);
    shop.await_value("/waiting", "/data_requests", 2);
    alice.kill();

    forgetful.start();
    await_error(&forgetful, &ask_to_erase(&forgetful, &shop), "ENTITY_ALREADY_EXISTS");
    assert_eq!(shop.get("/waiting")["data_requests"], 2);
}

#[test]
fn a_blocked_strangers_requests_make_way() {
    let mut shop = Daemon::new(&[]);
    let [pest, late] = [(); 2].map(|()| Daemon::new(&[&shop]));
    ask_to_erase(&pest, &shop);
    pest.run(&["contact-requests", "send", &shop.id]);
    shop.await_value("/waiting", "/data_requests", 1);
    shop.await_value("/waiting", "/contact_requests", 1);
    shop.trust(&pest.id, "blocked");
    fill(&mut shop, "xp.data_requests", 100);
    fill(&mut shop, "xp.contact_requests", 1000);
    shop.start();

    shop.await_value(&ask_to_erase(&late, &shop), "/subject", late.id.as_str());
    late.run(&["contact-requests", "send", &shop.id]);
    shop.await_value(&format!("/xp/contact-requests/{}", late.id), "/state", "received");
}

#[test]
fn a_revoked_keys_request_can_be_declined_and_not_approved() {
    let (shop, alice) = Daemon::pair();
    let erasure = ask_to_erase(&alice, &shop);
    shop.await_value("/waiting", "/data_requests", 1);
    alice.ok("POST /xp/keys/revocations", json!({"key": alice.id, "own_key": true}));
    shop.await_value("/xp/keys", "/revocations/0/key", alice.id.as_str());

    assert_eq!(shop.call(&format!("POST {erasure}/approve"), json!({})).1["code"], "KEY_REVOKED");
    shop.ok(&format!("POST {erasure}/decline"), json!({"reason": "the key was revoked"}));
    assert_eq!(shop.get("/waiting")["data_requests"], 0);
}

#[test]
fn a_refused_share_or_licence_is_listed_with_the_reason() {
    let (mut alice, mut bob) = Daemon::pair();
    bob.run(&["contacts", "remove", &alice.id]);
    bob.kill();
    alice.restart();
    alice.collect("calendar.slot", "grant");
    alice.run(&["shares", "add", &bob.id, "calendar.slot"]);
    alice.run(&["licenses", "grant", &bob.id, "cases"]);
    bob.start();
    until("the share's refusal", || alice.run(&["shares"]).contains("not told: "));
    until("the token's refusal", || alice.run(&["licenses"]).contains("refused: "));

    alice.befriend(&bob);
    alice.run(&["shares", "add", &bob.id, "calendar.slot"]);
    alice.run(&["licenses", "renew", "cases"]);
    bob.await_value("/xp/shares", "/shares/0/from", alice.id.as_str());
    bob.await_value("/xp/locks", "/locks/0/license", "cases");
    assert_eq!(alice.get("/xp/shares")["shares"][0]["error"], Value::Null);
    assert_eq!(alice.get("/xp/locks")["locks"][0]["error"], Value::Null);
}

#[test]
fn a_contact_request_that_is_retried_counts_as_sent_again() {
    let mut shop = Daemon::configured(&[], "limits.stranger_bytes = 1");
    let alice = Daemon::new(&[&shop]);
    let request = format!("/xp/contact-requests/{}", shop.id);
    let retry = || {
        let failure = text(&alice.get("/xp/outbox")["failures"][0]["id"]);
        alice.run(&["outbox", "retry", &failure]);
    };
    alice.run(&["contact-requests", "send", &shop.id]);
    alice.await_value(&request, "/state", "refused");

    // A retry that fails ends the request again.
    shop.kill();
    retry();
    assert_eq!(alice.get(&request)["state"], "sent");
    shop.start();
    alice.await_value(&request, "/state", "refused");

    shop.put("config.toml", "");
    shop.restart();
    retry();
    shop.await_value(&format!("/xp/contact-requests/{}", alice.id), "/state", "received");
    shop.run(&["contact-requests", "accept", &alice.id]);
    alice.await_value(&request, "/state", "accepted");
    assert_eq!(alice.get(&format!("/contacts/{}", shop.id))["contact"]["trust_level"], "known");
}
