//! Contact requests, proposals and delegation, through the CLI.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, text, until};

mod refusals;

#[track_caller]
fn json_of(daemon: &Daemon, args: &[&str]) -> Value {
    serde_json::from_str(&daemon.run(&[&["--json"], args].concat())).unwrap()
}

/// Waits until a record has a value in a field, and gives the record.
#[track_caller]
fn await_field(daemon: &Daemon, path: &str, field: &str, value: Value) -> Value {
    let read = || daemon.call(&format!("GET {path}"), "").1;
    until(&format!("{field} to be {value}"), || read().pointer(field) == Some(&value));
    read()
}

#[track_caller]
fn await_turn(daemon: &Daemon, id: &str) -> Value {
    await_field(daemon, &format!("/xp/proposals/{id}"), "/awaiting", json!([daemon.id]))
}

#[track_caller]
fn await_state(daemon: &Daemon, id: &str, state: &str) -> Value {
    await_field(daemon, &format!("/xp/proposals/{id}"), "/state", json!(state))
}

/// An initiator, and two of its contacts that are strangers to each other.
fn trio() -> [Daemon; 3] {
    let (alice, bob) = Daemon::pair();
    let carol = Daemon::new(&[&alice]);
    alice.befriend(&carol);
    [alice, bob, carol]
}

#[test]
fn agents_become_contacts_only_when_both_agree() {
    let bob = Daemon::new(&[]);
    let alice = Daemon::new(&[&bob]);
    let spammer = Daemon::new(&[&bob]);
    let state = |of: &Daemon, with: &Daemon, state: &str| {
        await_field(of, &format!("/xp/contact-requests/{}", with.id), "/state", json!(state))
    };
    alice.run(&["contact-requests", "send", &bob.id, "--label", "bob", "--as", "Alice\u{1b}[2J"]);
    spammer.run(&["contact-requests", "send", &bob.id]);
    state(&bob, &alice, "received");
    state(&bob, &spammer, "received");
    assert!(bob.run(&["contact-requests"]).contains(r"Alice\u{1b}[2J"));
    // Saying that a request was accepted does not make it so.
    spammer.ask(&bob, "xp.contact.response", json!({"status": "accepted"}));
    assert_eq!(
        [&alice, &bob].map(|d| d.get("/contacts")["contacts"].clone()),
        [json!([]), json!([])]
    );

    bob.run(&["contact-requests", "accept", &alice.id, "--label", "alice"]);
    bob.run(&["contact-requests", "decline", &spammer.id]);
    state(&alice, &bob, "accepted");
    state(&spammer, &bob, "refused");
    assert_eq!(alice.get("/contacts")["contacts"][0]["label"], "bob");
    assert_eq!(bob.get(&format!("/contacts/{}", alice.id))["contact"]["trust_level"], "known");
    assert_eq!(bob.call(&format!("GET /contacts/{}", spammer.id), "").0, 404);
}

#[test]
fn a_mutual_contact_introduces_two_agents() {
    let [alice, bob, carol] = trio();
    alice.run(&[
        "contact-requests",
        "introduce",
        &bob.id,
        &carol.id,
        "--note",
        "you two should meet",
    ]);
    for (one, other) in [(&bob, &carol), (&carol, &bob)] {
        await_field(
            one,
            &format!("/xp/contact-requests/{}", other.id),
            "/introduced_by",
            json!(alice.id),
        );
        one.run(&["contact-requests", "accept", &other.id]);
    }
    for (one, other) in [(&bob, &carol), (&carol, &bob)] {
        await_field(
            one,
            &format!("/contacts/{}", other.id),
            "/contact/trust_level",
            json!("known"),
        );
    }
}

#[test]
fn three_agents_agree_across_restarts_and_an_outsider_can_verify_it() {
    let [mut alice, bob, mut carol] = trio();
    let flags = [
        "--term",
        "what=dinner",
        "--option",
        "venue=Lucia",
        "--option",
        "venue=Nonna",
        "--term",
        "time=19:00",
    ];
    let id = text(
        &json_of(&alice, &[&["proposals", "new", &bob.id, &carol.id], &flags[..]].concat())["proposal_id"],
    );
    await_turn(&bob, &id);
    await_turn(&carol, &id);
    assert!(
        failure(&mut bob.command(&["proposals", "accept", &id, "--choose", "venue=Ritz"]))
            .contains("choices.venue")
    );
    bob.run(&["proposals", "counter", &id[..8], "--term", "time=19:30"]);
    carol.run(&["proposals", "accept", &id]);
    await_turn(&alice, &id);
    carol.kill();
    alice.restart();
    alice.run(&["proposals", "accept", &id]);
    carol.start();
    assert_eq!(await_turn(&carol, &id)["round"], 2);
    assert!(failure(&mut carol.command(&["proposals", "accept", &id])).contains("revised"));
    carol.run(&["proposals", "accept", &id, "--round", "2", "--choose", "venue=Nonna"]);
    await_turn(&bob, &id);
    bob.run(&["proposals", "accept", &id, "--round", "2"]);
    let terms = json!({"what": "dinner", "venue": "Nonna", "time": "19:30"});
    for party in [&alice, &bob, &carol] {
        assert_eq!(await_state(party, &id, "committed")["agreed"]["terms"], terms);
    }

    let outsider = Daemon::prepare(&[]);
    let signed = bob.run(&["proposals", "commitment", &id]);
    let file = outsider.file("commitment");
    let verify = ["commitment", "verify", file.to_str().unwrap()];
    fs::write(&file, &signed).unwrap();
    assert_eq!(json_of(&outsider, &verify)["terms"], terms);
    let mut short: Value = serde_json::from_str(&signed).unwrap();
    short["commitment"]["signatures"].as_array_mut().unwrap().pop();
    for forgery in [signed.replace("Nonna", "Lucia"), short.to_string()] {
        fs::write(&file, forgery).unwrap();
        assert!(failure(&mut outsider.command(&verify)).contains("SIGNATURE_INVALID"));
    }

    bob.run(&["proposals", "modify", &id, "--term", "time=20:00"]);
    for party in [&alice, &bob, &carol] {
        let turn = await_turn(party, &id);
        assert_eq!(turn["agreed"]["terms"], terms);
        party.run(&["proposals", "accept", &id, "--round", &turn["round"].to_string()]);
    }
    assert_eq!(await_state(&carol, &id, "committed")["agreed"]["terms"]["time"], "20:00");
    carol.run(&["proposals", "cancel", &id, "--reason", "ill"]);
    assert_eq!(await_state(&bob, &id, "cancelled")["cancellation"]["author"], carol.id);
}

#[test]
fn a_negotiation_ends_at_its_round_limit_or_its_deadline() {
    let (alice, bob) = Daemon::pair();
    let propose = |flags: &[&str]| {
        text(
            &json_of(
                &alice,
                &[&["proposals", "new", &bob.id, "--term", "price=1"], flags].concat(),
            )["proposal_id"],
        )
    };
    let haggle = propose(&["--max-rounds", "2"]);
    let ignored = propose(&["--expires-in", "2"]);
    for (party, price) in [(&bob, "price=9"), (&alice, "price=2")] {
        await_turn(party, &haggle);
        party.run(&["proposals", "counter", &haggle, "--term", price]);
    }
    await_turn(&bob, &haggle);
    assert!(
        failure(&mut bob.command(&[
            "proposals",
            "counter",
            &haggle,
            "--round",
            "2",
            "--term",
            "price=8"
        ]))
        .contains("last round")
    );
    bob.run(&["proposals", "reject", &haggle, "--round", "2", "--reason", "too low"]);
    assert!(text(&await_state(&alice, &haggle, "rejected")["reason"]).contains("too low"));
    [&alice, &bob].into_iter().for_each(|party| _ = await_state(party, &ignored, "expired"));
    bob.run(&["proposals", "forget", &ignored]);
    assert!(!bob.run(&["proposals"]).contains("expired"));

    bob.trust(&alice.id, "unknown");
    assert!(
        failure(&mut alice.command(&["proposals", "new", &bob.id, "--term", "a=1"]))
            .contains("would not take it")
    );
}

#[test]
fn a_task_is_finished_or_times_out() {
    let [mut alice, bob, carol] = trio();
    let delegate = |timeout| {
        text(
            &json_of(
                &alice,
                &["delegations", "new", &bob.id, "book", r#"{"seats":4}"#, "--timeout", timeout],
            )["delegation_id"],
        )
    };
    let done = delegate("3600");
    let late = delegate("2");
    assert_eq!(
        json_of(&bob, &["delegations", "show", &done, "--wait", "60"])["parameters"],
        json!({"seats": 4})
    );
    carol.refused(
        &alice,
        "xp.agent.delegate.result",
        json!({"delegation_id": done, "result": 0}),
        "CONSTRAINT_VIOLATED",
    );
    await_field(&bob, &format!("/xp/delegations/{late}"), "/state", json!("timed_out"));
    assert!(failure(&mut bob.command(&["delegations", "finish", &late])).contains("deadline"));
    alice.kill();
    bob.run(&["delegations", "finish", &done, r#"{"table":12}"#]);
    alice.start();
    assert_eq!(
        json_of(&alice, &["delegations", "show", &done, "--wait", "60"])["result"],
        json!({"table": 12})
    );
    assert_eq!(
        json_of(&alice, &["delegations", "show", &late, "--wait", "60"])["error"]["code"],
        "TIMEOUT"
    );
}
