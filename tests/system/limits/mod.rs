//! The rows of `docs/limits.md`: what is at each is taken, and what is just past it is refused.
//!
//! `api.rs` does the same for the sizes of messages and the number of contacts.

mod bridge;
mod calls;
mod catalogues;
mod counts;
mod crowd;
mod grammars;
mod graph;
mod mailbox;
mod oldest;
mod requests;
mod sessions;
mod settings;
mod sizes;
mod storage;

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::daemon::{Daemon, text};

/// The daemon itself takes about a third of this in a debug build.
const MEMORY_MB: u64 = 300;
/// A refusal takes milliseconds, unless the cores are busy.
const REFUSAL_TIME: Duration = Duration::from_secs(10);

/// The refusal's words, or `None` if it was taken.
type Refusal = Option<String>;
/// What is limited, the limit, and an attempt.
type Row<'a> = (&'a str, usize, &'a dyn Fn(usize) -> Refusal);

/// Gives each attempt one more than its limit, and then the limit.
#[track_caller]
fn check_sizes(rows: &[Row<'_>]) {
    let faults = rows.iter().filter_map(|(what, limit, attempt)| {
        fault(what, *limit, promptly(what, || attempt(limit + 1)), attempt(*limit))
    });
    assert_eq!(Vec::from_iter(faults), [""; 0]);
}

/// Has each attempt add one thing at a time, numbered from 0, until it is past its limit.
#[track_caller]
fn check_counts(rows: &[Row<'_>]) {
    let faults = rows.iter().filter_map(|(what, limit, add)| {
        let early = (0..*limit).find_map(|n| Some(format!("number {n}: {}", add(n)?)));
        fault(what, *limit, promptly(what, || add(*limit)), early)
    });
    assert_eq!(Vec::from_iter(faults), [""; 0]);
}

/// A clear refusal gives the limit in some unit, or names a setting.
fn fault(what: &str, limit: usize, past: Refusal, at: Refusal) -> Option<String> {
    let is_limit = |n: usize| {
        [1, 1 << 10, 1 << 20, 60, 3600, 86_400]
            .iter()
            .any(|unit| n.checked_mul(*unit) == Some(limit))
    };
    let is_clear = |words: &String| {
        let words = words.replace(',', "").replace("a year", "365 days");
        let mut numbers = words.split(|c: char| !c.is_alphanumeric()).flat_map(str::parse);
        numbers.any(is_limit) || words.contains("limits.")
    };
    (!past.as_ref().is_some_and(is_clear) || at.is_some())
        .then(|| format!("{what}: past the limit {past:?}, and at it {at:?}"))
}

#[track_caller]
fn promptly<T>(what: &str, refuse: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let outcome = refuse();
    assert!(start.elapsed() < REFUSAL_TIME, "{what}: the refusal took {:?}", start.elapsed());
    outcome
}

#[track_caller]
fn check_memory(daemons: &[&Daemon]) {
    for peak in daemons.iter().filter_map(|daemon| daemon.peak_memory_mb()) {
        assert!(peak < MEMORY_MB, "a daemon took {peak} MB");
    }
}

fn refusal((status, reply): (u16, Value)) -> Refusal {
    assert!(status < 500, "{reply}");
    let error = &reply["error"];
    if let Some(words) = error["message"].as_str() {
        // AXP gives the number apart from the words.
        return Some(format!("{words} {}", error["details"]["limit"]));
    }
    let in_answer = (reply["kind"] == "xp.error").then(|| &reply["payload"]["message"]);
    error.is_string().then_some(error).or(in_answer).map(text)
}

impl Daemon {
    fn attempt(&self, route: &str, body: impl ToString) -> Refusal {
        refusal(self.call(route, body))
    }

    /// With no retries, which would hide a refusal.
    fn attempt_call(&self, to: &Self, kind: &str, payload: Value) -> Refusal {
        let mut call = json!({"to": to.id, "kind": kind, "retries": 0, "timeout_ms": 100_000});
        call["payload"] = payload;
        self.attempt("POST /xp/call", call)
    }
}

/// A daemon with these settings, and a friend that has the defaults.
fn pair_with(config: &str) -> (Daemon, Daemon) {
    let first = Daemon::configured(&[], config);
    let second = Daemon::new(&[&first]);
    first.befriend(&second);
    (first, second)
}

fn x(len: usize) -> String {
    "x".repeat(len)
}

fn id(n: usize) -> String {
    format!("{n:064x}")
}

fn times(count: usize, item: impl Fn(usize) -> Value) -> Value {
    (0..count).map(item).collect()
}

fn json_len(value: &Value) -> usize {
    value.to_string().len()
}
