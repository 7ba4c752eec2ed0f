//! Transactions that were under way when their coordinator was backed up.

use serde_json::json;

use super::{Shelf, restore};
use crate::daemon::{Daemon, list, text};
use crate::worker::Worker;

#[test]
fn a_restored_coordinator_sends_nothing_for_a_saga_that_went_on_without_it() {
    let (bank, coordinator) = Daemon::pair();
    let worker = Worker::register(&bank, json!([{"kind": "bank.wire.send"}]));
    let action = json!({"kind": "bank.wire.send", "payload": {}});
    let step =
        json!({"to": bank.id, "kind": "bank.wire.send", "payload": {}, "compensation": action});
    let begin = |coordinator: &Daemon, count| {
        let plan = json!({"steps": vec![&step; count], "timeout_secs": 200});
        let begun = coordinator.ok("POST /xp/transactions", plan);
        format!("/xp/transactions/{}", text(&begun["transaction_id"]))
    };
    let path = begin(&coordinator, 3);
    worker.answer(&worker.take(), json!({}));
    let second = worker.take();
    let shelf = Shelf::new();
    shelf.run(&coordinator, "backup", &[]);
    worker.answer(&second, json!({}));
    worker.answer(&worker.take(), json!({}));
    coordinator.await_value(&path, "/state", "committed");

    let mut coordinator = restore(coordinator, &shelf, &[&bank]);
    let saga = coordinator.get(&path);
    assert_eq!(saga["state"], "needs_attention");
    let statuses = Vec::from_iter(list(&saga["steps"]).iter().map(|it| text(&it["status"])));
    assert_eq!(statuses, ["committed", "unknown", "unknown"]);

    // One that begins after the restore still outlasts a restart.
    let later = begin(&coordinator, 1);
    let call = worker.take();
    coordinator.restart();
    worker.answer(&call, json!({}));
    coordinator.await_value(&later, "/state", "committed");
    assert!(!worker.has_work());
}
