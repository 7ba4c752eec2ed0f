//! The routes by which the dashboard follows a team and a link.

use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text};

/// The labels of those who have used a link, and how many more can.
fn use_of(host: &Daemon, link: &str) -> Value {
    let reply = host.ok("POST /invitations/check", json!({"link": link}));
    let labels = Value::from_iter(list(&reply["used_by"]).iter().map(|it| it["label"].clone()));
    json!([labels, reply["uses_left"]])
}

#[test]
fn an_invitation_says_who_has_used_it() {
    let host = Daemon::new(&[]);
    let guest = Daemon::new(&[]);
    let invite = || text(&host.ok("POST /invitations", json!({"label": "guest"}))["link"]);
    let link = invite();
    let spare = invite();
    assert_eq!(use_of(&host, &link), json!([[], 1]));

    guest.run(&["join", &link]);
    host.run(&["invite", "--cancel"]);
    assert_eq!(use_of(&host, &link), json!([["guest"], 0]));
    assert_eq!(use_of(&host, &spare), json!([[], 0]));
    assert_eq!(guest.call("POST /invitations/check", json!({"link": link})).0, 404);
    assert_eq!(host.call("POST /invitations/check", json!({"link": "kith://join/x"})).0, 400);
}

#[test]
fn a_link_to_a_team_counts_its_uses_until_it_ends() {
    let host = Daemon::new(&[]);
    let guest = Daemon::new(&[]);
    host.run(&["team", "create", "acme"]);
    let invite = || text(&host.ok("POST /teams/acme/links", json!({"uses": 3}))["link"]);
    let link = invite();
    guest.run(&["join", &link, "--as", "coder"]);
    assert_eq!(use_of(&host, &link), json!([["coder"], 2]));
    host.run(&["team", "remove", "acme", "coder"]);
    assert_eq!(use_of(&host, &link)[1], 0);

    let cancelled = invite();
    host.run(&["invite", "--cancel"]);
    assert_eq!(host.call("POST /invitations/check", json!({"link": cancelled})).0, 404);
    let late = Daemon::new(&[]);
    let refusal = failure(&mut late.command(&["join", &cancelled, "--as", "late"]));
    assert!(refusal.contains("Ask for a new one"), "{refusal}");
}

#[test]
fn a_wait_for_a_teams_revision_ends_when_the_team_changes() {
    let daemon = Daemon::new(&[]);
    daemon.run(&["team", "create", "acme"]);
    let seen = daemon.get("/teams/acme/revision")["revision"].clone();
    let wait = |millis: u64| {
        let path = format!("/teams/acme/revision?seen={seen}&wait_ms={millis}");
        daemon.get(&path)["revision"].clone()
    };
    let began = Instant::now();
    assert_eq!(wait(200), seen);
    assert!(began.elapsed() >= Duration::from_millis(200));

    thread::scope(|scope| {
        let waiting = scope.spawn(|| wait(60_000));
        daemon.run(&["notes", "set", "acme", "plan", "ship it"]);
        assert_ne!(waiting.join().unwrap(), seen);
    });
    assert_ne!(wait(60_000), seen);
    assert!(began.elapsed() < Duration::from_secs(60));
}
