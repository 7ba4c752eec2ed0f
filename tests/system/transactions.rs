//! Steps with rollback, sagas and two-phase commit.

use serde_json::{Value, json};

use crate::daemon::{Daemon, PATIENCE, list, text, until};
use crate::worker::Worker;

const CREATE: &str = "bank.entry.create";

fn create(id: &str) -> Value {
    json!({"kind": CREATE, "payload": {"id": id}})
}

fn step(to: &Daemon, mut action: Value) -> Value {
    action["to"] = to.id.as_str().into();
    action
}

fn entries(bank: &Daemon) -> Vec<String> {
    list(&bank.ask(bank, "bank.entry.query", json!({}))["items"])
        .iter()
        .map(|entry| text(&entry["id"]))
        .collect()
}

fn statuses(report: &Value) -> Vec<String> {
    list(&report["steps"]).iter().map(|step| text(&step["status"])).collect()
}

/// Two banks, and a coordinator that both know.
fn banks() -> [Daemon; 3] {
    let (one, other) = Daemon::pair();
    let coordinator = Daemon::new(&[&one, &other]);
    for bank in [&one, &other] {
        bank.collect("bank.entry", "contacts");
        bank.befriend(&coordinator);
    }
    [one, other, coordinator]
}

fn begin(coordinator: &Daemon, plan: Value) -> String {
    text(&coordinator.ok("POST /xp/transactions", plan)["transaction_id"])
}

fn outcome(coordinator: &Daemon, id: &str) -> Value {
    coordinator.get(&format!("/xp/transactions/{id}?wait_ms={}", PATIENCE.as_millis()))
}

#[test]
fn steps_take_effect_together_or_not_at_all() {
    let (bank, client) = Daemon::pair();
    bank.collect("bank.entry", "contacts");
    let run = |plan| client.ask(&bank, "xp.transaction.begin", plan);
    let report = run(json!({"steps": [create("a"), create("b")]}));
    assert_eq!(
        (&report["status"], statuses(&report)),
        (&json!("success"), vec!["committed".to_owned(); 2])
    );

    let steps = json!([create("c"), create("a"), create("d")]);
    let report = run(json!({"steps": steps}));
    assert_eq!(statuses(&report), ["rolled_back", "failed", "skipped"]);
    assert_eq!(
        [&report["error"]["code"], &report["steps"][1]["error"]["code"]],
        ["STEP_FAILED", "ENTITY_ALREADY_EXISTS"]
    );
    assert_eq!(entries(&bank), ["a", "b"]);
    assert_eq!(
        statuses(&run(json!({"steps": steps, "rollback_on_failure": false}))),
        ["committed", "failed", "skipped"]
    );
    assert_eq!(entries(&bank), ["a", "b", "c"]);

    Worker::register(&bank, json!([{"kind": "bank.wire.send"}]));
    let steps = json!([create("e"), {"kind": "bank.wire.send", "payload": {}}]);
    let refusal = client.refused(
        &bank,
        "xp.transaction.begin",
        json!({"steps": steps}),
        "FIELD_INVALID_TYPE",
    );
    assert_eq!(refusal["details"]["field"], "steps[1].kind");
}

#[test]
fn the_epoch_frees_the_locks_of_a_coordinator_that_died() {
    let [bank, other, mut coordinator] = banks();
    let prepare = |id: &str, entry, epoch: u8| json!({"transaction_id": id, "steps": [create(entry)], "max_epoch_seconds": epoch});
    coordinator.ask(&bank, "xp.transaction.prepare", prepare("long", "held", 250));
    other.refused(&bank, CREATE, json!({"id": "held"}), "ENTITY_LOCKED");
    other.refused(&bank, "xp.transaction.prepare", prepare("long", "held", 1), "STEP_FAILED");
    other.refused(
        &bank,
        "xp.transaction.commit",
        json!({"transaction_id": "long"}),
        "TRANSACTION_ROLLBACK",
    );
    coordinator.refused(
        &bank,
        "xp.transaction.prepare",
        prepare("long", "x", 1),
        "TRANSACTION_CONFLICT",
    );

    coordinator.ask(&bank, "xp.transaction.prepare", prepare("short", "freed", 2));
    coordinator.kill();
    until("the lock to go", || {
        other.respond(&bank.id, CREATE, json!({"id": "freed"}), json!({}))["kind"] != "xp.error"
    });
    coordinator.start();
    coordinator.refused(
        &bank,
        "xp.transaction.commit",
        json!({"transaction_id": "short"}),
        "TRANSACTION_ROLLBACK",
    );
    coordinator.ask(&bank, "xp.transaction.commit", json!({"transaction_id": "long"}));
    let late = coordinator.ask(&bank, "xp.transaction.rollback", json!({"transaction_id": "long"}));
    assert_eq!(late["status"], "not_held");
    assert_eq!(entries(&bank), ["freed", "held"]);
}

#[test]
fn two_phase_commit_is_all_or_nothing_across_peers() {
    let [one, other, coordinator] = banks();
    let run = |first, second| {
        let steps = [step(&one, create(first)), step(&other, create(second))];
        outcome(&coordinator, &begin(&coordinator, json!({"mode": "two_phase", "steps": steps})))
    };
    assert_eq!(run("debit", "credit")["state"], "committed");
    let failed = run("another", "credit");
    assert_eq!(
        (&failed["state"], statuses(&failed)),
        (&json!("rolled_back"), vec!["rolled_back".to_owned(), "failed".to_owned()])
    );
    assert_eq!([entries(&one), entries(&other)], [["debit"], ["credit"]]);
    assert_eq!(run("another", "fresh")["state"], "committed");
}

#[test]
fn a_coordinator_that_restarts_before_its_decision_rolls_back() {
    let [one, other, mut coordinator] = banks();
    let worker =
        Worker::register(&other, json!([{"kind": "bank.wire.hold", "transactional": true}]));
    let steps =
        [step(&one, create("a")), step(&other, json!({"kind": "bank.wire.hold", "payload": {}}))];
    let id = begin(&coordinator, json!({"mode": "two_phase", "steps": steps, "timeout_secs": 200}));
    let held = worker.take();
    coordinator.kill();
    worker.answer(&held, json!({}));
    coordinator.start();
    let verdict = worker.take();
    assert_eq!(
        (&verdict["kind"], &verdict["transaction"]),
        (&json!("xp.transaction.rollback"), &held["transaction"])
    );
    worker.answer(&verdict, json!({}));
    assert_eq!(outcome(&coordinator, &id)["state"], "rolled_back");
    assert_eq!(entries(&one), [""; 0]);
}

#[test]
fn a_saga_is_compensated_across_a_restart_and_runs_no_step_twice() {
    let [one, other, mut coordinator] = banks();
    let worker = Worker::register(&other, json!([{"kind": "bank.wire.send"}]));
    let undo = json!({"kind": "bank.entry.delete", "payload": {"id": {"$result": "/entity/id"}}});
    let steps = [
        step(&one, json!({"kind": CREATE, "payload": {}, "compensation": undo})),
        step(&other, json!({"kind": "bank.wire.send", "payload": {}})),
        step(&one, create("never")),
    ];
    let id = begin(&coordinator, json!({"steps": steps, "timeout_secs": 200}));
    let wire = worker.take();
    assert_eq!(entries(&one).len(), 1);
    coordinator.restart();
    worker.post(
        &wire,
        "answer",
        json!({"error": {"code": "ENTITY_NOT_FOUND", "message": "no such account"}}),
    );

    let saga = outcome(&coordinator, &id);
    assert_eq!(saga["state"], "rolled_back", "{saga}");
    assert_eq!(statuses(&saga), ["rolled_back", "failed", "waiting"]);
    assert!(entries(&one).is_empty() && !worker.has_work());
    assert!(coordinator.run(&["transactions", "show", &id[..8]]).contains("no such account"));
}

#[test]
fn a_saga_fails_with_a_transaction_that_is_its_step() {
    let [bank, _other, coordinator] = banks();
    let inner =
        json!({"kind": "xp.transaction.begin", "payload": {"steps": [create("a"), create("a")]}});
    let saga = outcome(&coordinator, &begin(&coordinator, json!({"steps": [step(&bank, inner)]})));
    assert_eq!(
        [&saga["state"], &saga["steps"][0]["error"]["code"]],
        ["rolled_back", "STEP_FAILED"]
    );
}

#[test]
fn a_step_whose_fate_is_unknown_is_reported_as_that() {
    let [_, other, coordinator] = banks();
    let worker = Worker::register(&other, json!([{"kind": "bank.wire.send"}]));
    let plan = json!({"steps": [step(&other, json!({"kind": "bank.wire.send", "payload": {}}))], "timeout_secs": 3});
    let id = begin(&coordinator, plan);
    worker.take();
    let saga = outcome(&coordinator, &id);
    assert_eq!(
        (&saga["state"], statuses(&saga)),
        (&json!("needs_attention"), vec!["unknown".to_owned()])
    );
}
