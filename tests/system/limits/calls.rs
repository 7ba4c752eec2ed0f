//! How often and how many at once an agent may call, and how large an answer may be.

use std::thread;
use std::time::Instant;

use kith_node::Payload;
use serde_json::{Value, json};

use super::{check_memory, check_sizes, fault, pair_with, promptly, refusal, x};
use crate::daemon::{Daemon, until};
use crate::worker::Worker;

const JOB: &str = "test.job.run";

pub(super) fn public_worker(server: &Daemon) -> Worker<'_> {
    Worker::register(server, json!([{"kind": JOB, "auth": {"access": "public"}}]))
}

fn stranger_to(server: &Daemon) -> Daemon {
    let stranger = Daemon::new(&[server]);
    until("a link", || stranger.is_linked_to(&server.machine));
    stranger
}

/// Has the worker hold a call from each of `callers`. One from `extra` must be refused until they end.
pub(super) fn check_at_once(worker: &Worker<'_>, callers: &[&Daemon], extra: &Daemon) {
    let call = |from: &Daemon| from.attempt_call(worker.0, JOB, json!({}));
    thread::scope(|scope| {
        let hold = |from| (scope.spawn(move || call(from)), worker.take());
        let held = Vec::from_iter(callers.iter().copied().map(hold));
        let words = promptly("one call more", || call(extra)).unwrap();
        assert!(words.contains("too many calls"), "{words}");
        for (calling, taken) in held {
            worker.answer(&taken, json!({}));
            assert_eq!(calling.join().unwrap(), None);
        }
    });
    assert_eq!(worker.serve(json!({}), || call(extra)).1, None);
}

#[test]
fn at_once() {
    let (server, friend) = pair_with("limits.calls_at_once = 3");
    let worker = public_worker(&server);
    let stranger = stranger_to(&server);
    check_at_once(&worker, &[&friend; 3], &friend);
    check_at_once(&worker, &[&stranger; 8], &stranger);
    check_memory(&[&server]);
}

#[test]
fn in_a_second() {
    let (server, friend) =
        pair_with("[limits]\ncalls_per_second = 3\nstranger_calls_per_second = 2");
    let stranger = stranger_to(&server);
    for (caller, rate, key) in [
        (&friend, 3, "limits.calls_per_second"),
        (&stranger, 2, "limits.stranger_calls_per_second"),
    ] {
        let start = Instant::now();
        let call = || {
            promptly(key, || caller.attempt_call(&server, "xp.key.present", json!({"chains": []})))
        };
        let (taken, words) = (0..100).find_map(|n| Some((n, call()?))).unwrap();
        let earned = (start.elapsed() * rate).as_secs() as u32;
        assert!((rate..=rate + earned).contains(&taken), "{key}: {taken} were taken: {words}");
        assert!(words.contains(key), "{words}");
    }
    check_memory(&[&server]);
}

#[test]
fn the_chunks_of_an_answer() {
    const CHUNKS: usize = 32;
    let (server, friend) = Daemon::pair();
    let worker = public_worker(&server);
    // Each counts as its JSON, quotes included, and its place in the list.
    let len = (16 << 20) / CHUNKS - size_of::<Payload>() - 2;
    let answer = |excess: usize| {
        thread::scope(|scope| {
            let calling = scope.spawn(|| friend.attempt_call(&server, JOB, json!({})));
            let call = worker.take();
            for len in [len; CHUNKS - 1].into_iter().chain([len + excess]) {
                worker.post(&call, "chunk", json!({"payload": x(len)}));
            }
            worker.post(&call, "answer", json!({"payload": {}}));
            let outcome = || calling.join().unwrap();
            if excess > 0 { promptly("chunks", outcome) } else { outcome() }
        })
    };
    assert_eq!(fault("chunks", 16 << 20, answer(1), answer(0)), None);
    check_memory(&[&server, &friend]);
}

#[test]
fn an_answer_that_is_queued_for_a_stranger() {
    let server = Daemon::new(&[]);
    let worker = public_worker(&server);
    let stranger = stranger_to(&server);
    check_sizes(&[("a queued answer", 128 * 1024, &|n| {
        let sent =
            stranger.ok("POST /xp/send", json!({"to": server.id, "kind": JOB, "payload": {}}));
        worker.answer(&worker.take(), Value::from(x(n - 6 * 1024 - 2)));
        refusal((200, stranger.exchange(&sent["correlation_id"], 1).remove(0)))
    })]);
    check_memory(&[&server]);
}
