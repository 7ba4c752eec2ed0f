//! A debug log follows one event by its id, and shows nothing that the event says.

use std::fs;

use serde_json::json;

use crate::daemon::{Daemon, text, until};

const SECRET: &str = "the code of the safe";

#[test]
fn an_event_is_followed_over_a_link() {
    let (alice, bob) = Daemon::pair();
    let (_, sent) = alice.send(&bob.id, json!(SECRET));
    let id = text(&sent["id"]);

    let courier = format!("courier{{to={}", &bob.id[..8]);
    await_steps(&alice, &id, &[("", "sending"), (&courier, "written"), (&courier, "delivered")]);
    await_steps(&bob, &id, &[(&format!("stream{{peer={}", &alice.id[..8]), "stored")]);
    [alice, bob].iter().for_each(check_discreet);
}

#[test]
fn an_event_is_followed_through_a_mailbox() {
    let (mailbox, mut alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    let id = text(&alice.leave(&bob, json!(SECRET))["id"]);
    // The two are never up together, or a link could carry the event first.
    alice.kill();
    bob.start();
    until("Bob's receipt", || mailbox.log().contains("collected"));
    bob.kill();
    alice.start();

    let steps = [("", "sending"), ("courier{", "left at a mailbox"), ("mailbox{", "delivered")];
    await_steps(&alice, &id, &steps);
    // The mailbox sees only the envelope, whose id both ends log beside the event's.
    let log = alice.log();
    let left = log.lines().find(|line| line.contains(&id) && line.contains("left at")).unwrap();
    let envelope = &left.split_once("envelope=").unwrap().1[..64];
    await_steps(&mailbox, envelope, &[("stream{", "held"), ("stream{", "collected")]);
    await_steps(&bob, &id, &[(&format!("envelope{{id={envelope}}}"), "stored")]);
    assert!(!mailbox.log().contains(&id));
    [mailbox, alice, bob].iter().for_each(check_discreet);
}

/// Waits until the lines about an event include these steps in order, each within its span.
fn await_steps(daemon: &Daemon, id: &str, steps: &[(&str, &str)]) {
    let field = format!("event={id}");
    until(&format!("{steps:?} in the log"), || {
        let log = daemon.log();
        let mut lines = log.lines().filter(|line| line.contains(&field));
        steps.iter().all(|(span, step)| lines.any(|it| it.contains(span) && it.contains(step)))
    });
}

fn check_discreet(daemon: &Daemon) {
    let token = fs::read_to_string(daemon.file("api-token")).unwrap();
    assert!(!daemon.log().contains(SECRET) && !daemon.log().contains(token.trim()));
}
