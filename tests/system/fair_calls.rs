//! Slow calls to one service hold up no other.

use std::thread;

use serde_json::json;

use crate::daemon::{Daemon, PATIENCE};
use crate::worker::Worker;

const SLOW: &str = "acme.job.run";
const AT_ONCE: usize = 64;

#[test]
fn slow_calls_leave_room_for_other_services_and_the_rest_wait_their_turn() {
    const WAITING: usize = 4;
    let (server, client) = Daemon::pair();
    let worker = Worker::register(&server, json!([{"kind": SLOW}]));
    server.collect("acme.item", "contacts");
    let slow = || {
        let options = json!({"timeout_ms": 2 * PATIENCE.as_millis(), "retries": 0});
        client.respond(&server.id, SLOW, json!({}), options)
    };
    let take = || {
        let options =
            json!({"wait_ms": PATIENCE.as_millis(), "lease_ms": 2 * PATIENCE.as_millis()});
        server.ok("POST /xp/services/test/take", options)["calls"][0].take()
    };
    thread::scope(|scope| {
        let callers = Vec::from_iter((0..AT_ONCE + WAITING).map(|_| scope.spawn(slow)));
        let held = Vec::from_iter((0..AT_ONCE).map(|_| take()));
        let quick =
            client.respond(&server.id, "acme.item.create", json!({}), json!({"retries": 0}));
        let has_more = worker.has_work();

        held.iter().for_each(|call| worker.answer(call, json!({})));
        assert_eq!(quick["kind"], "acme.item.create.result", "{quick}");
        assert!(!has_more);
        (0..WAITING).for_each(|_| worker.answer(&take(), json!({})));
        for caller in callers {
            assert_eq!(caller.join().unwrap()["kind"], "acme.job.run.result");
        }
    });
}
