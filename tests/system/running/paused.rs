//! Daemons whose process is suspended for a while, as on a laptop that sleeps.

use std::process::Command;
use std::thread;

use serde_json::json;

use crate::daemon::{Daemon, Stream, failure};

fn signal(daemon: &Daemon, name: &str) {
    let command = format!("kill -s {name} {}", daemon.process.as_ref().unwrap().0.id());
    assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
}

#[test]
fn a_command_gives_up_on_a_frozen_daemon_and_not_on_a_quiet_one() {
    let [frozen, quiet] = [(); 2].map(|()| Daemon::new(&[]));
    signal(&frozen, "STOP");
    thread::scope(|scope| {
        let patient = scope.spawn(|| quiet.run(&["inbox", "--follow", "--limit", "1"]));
        let failures = [&["status"][..], &["inbox", "--follow"], &["down"]].map(|args| {
            let mut command = frozen.command(args);
            scope.spawn(move || failure(&mut command))
        });
        let errors = failures.map(|it| it.join());
        quiet.deliver(&quiet, json!("at last"));
        assert!(patient.join().unwrap().contains("at last"));
        for error in errors.map(Result::unwrap) {
            assert!(error.contains("is not responding"), "{error}");
        }
    });
}

const MESSAGES: u64 = 240;

/// Large enough that [`MESSAGES`] of them overflow a link, and the 32 MiB that a forwarder may queue.
fn message(n: u64) -> Vec<u8> {
    [&n.to_be_bytes()[..], &[0; 200_000]].concat()
}

/// Reads until each message has either come or been counted in a gap, and gives the second number.
fn count_missed(stream: &Stream) -> u64 {
    let mut heard = 0;
    let mut missed = 0;
    while heard + missed < MESSAGES {
        match stream.next()["data"]["missed"].as_u64() {
            Some(gap) => missed += gap,
            None => heard += 1,
        }
    }
    assert_eq!(heard + missed, MESSAGES);
    missed
}

/// Publishes while `paused` is suspended, and then nothing more. Gives how many it is told it missed.
fn publish_past(publisher: &Daemon, keen: &Stream, paused: &Daemon, stream: &Stream) -> u64 {
    publisher.publish("news", "first");
    keen.expect("first");
    stream.expect("first");

    signal(paused, "STOP");
    for n in 0..MESSAGES {
        publisher.publish("news", message(n));
        keen.expect(message(n));
    }
    signal(paused, "CONT");
    count_missed(stream)
}

#[test]
fn a_paused_subscriber_is_told_what_the_publisher_did_not_send_it() {
    let publisher = Daemon::new(&[]);
    let [keen, paused] =
        [(); 2].map(|()| Daemon::configured(&[&publisher], "limits.connections = 1"));
    let [at_keen, at_paused] = [&keen, &paused].map(|it| it.stream("/events?topic=news"));
    publisher.await_audience("news", 2);
    assert!(publish_past(&publisher, &at_keen, &paused, &at_paused) > 0);
}

#[test]
fn a_paused_subscriber_is_told_what_a_forwarder_did_not_send_it() {
    let hub = Daemon::new(&[]);
    let [publisher, paused] =
        [(); 2].map(|()| Daemon::configured(&[&hub], "limits.connections = 1"));
    let [at_hub, at_paused] = [&hub, &paused].map(|it| it.stream("/events?topic=news"));
    publisher.await_audience("news", 1);
    hub.await_audience("news", 2);
    assert!(publish_past(&publisher, &at_hub, &paused, &at_paused) > 0);
}
