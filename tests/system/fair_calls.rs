//! Slow calls to one service hold up no other.

use std::thread;
use std::time::Duration;

use serde_json::json;

use crate::daemon::{Daemon, PATIENCE, list, until};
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

#[test]
fn large_calls_to_a_slow_service_hold_up_no_large_call_to_another() {
    /// Of a little under 1 MiB each, so that 16 are a service's share and as many can wait.
    const CALLS: usize = 48;
    let (server, client) = Daemon::pair();
    let worker = Worker::register(&server, json!([{"kind": SLOW}, {"kind": "acme.job.check"}]));
    let call = |kind: &str| {
        let payload = json!({"text": "x".repeat(1_000_000)});
        let timeout_ms = 2 * PATIENCE.as_millis();
        let request =
            json!({"to": server.id, "kind": kind, "payload": payload, "timeout_ms": timeout_ms});
        client.call("POST /xp/call", request)
    };
    let take = |wait: Duration| {
        let options = json!({"wait_ms": wait.as_millis(), "lease_ms": 2 * PATIENCE.as_millis()});
        list(&server.ok("POST /xp/services/test/take", options)["calls"]).pop()
    };
    thread::scope(|scope| {
        let callers = Vec::from_iter((0..CALLS).map(|_| scope.spawn(|| call(SLOW))));
        let held = Vec::from_iter((0..16).map(|_| take(PATIENCE).unwrap()));
        let quick = scope.spawn(|| call("acme.job.check"));
        // A call that had to wait behind the others would be refused after 30 s.
        let taken = take(Duration::from_secs(20));

        held.iter().chain(&taken).for_each(|call| worker.answer(call, json!({})));
        until("the rest to end", || {
            take(Duration::ZERO).inspect(|call| worker.answer(call, json!({})));
            quick.is_finished() && callers.iter().all(|caller| caller.is_finished())
        });
        assert_eq!(taken.expect("the other service's call")["kind"], "acme.job.check");
        assert_eq!(quick.join().unwrap().1["kind"], "acme.job.check.result");
        let replies = callers.into_iter().map(|caller| caller.join().unwrap());
        let (answered, refused): (Vec<_>, Vec<_>) = replies.partition(|(status, _)| *status == 200);
        assert!(answered.len() > held.len(), "none waited its turn");
        assert!(answered.iter().all(|(_, reply)| reply["kind"] == "acme.job.run.result"));
        assert!(refused.iter().all(|(_, reply)| reply["code"] == "CONGESTED"));
    });
}
