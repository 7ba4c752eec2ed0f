use std::fs::{self, File};
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::daemon::{Daemon, list, text};

/// Whether it succeeded, and each finding that is not `ok`, as `level check: text`.
fn examine(daemon: &Daemon) -> (bool, Vec<String>) {
    let ran = daemon.command(&["--json", "doctor"]).output().unwrap();
    let findings = list(&serde_json::from_slice::<Value>(&ran.stdout).unwrap()["findings"]);
    let line = |it: &Value| {
        format!("{} {}: {}", text(&it["level"]), text(&it["check"]), text(&it["text"]))
    };
    // How full this machine's disk is, is not the test's to say.
    (
        ran.status.success(),
        findings
            .iter()
            .filter(|it| it["level"] != "ok" && it["check"] != "disk")
            .map(line)
            .collect(),
    )
}

#[test]
fn a_healthy_daemon_has_no_findings() {
    let (bob, alice) = Daemon::pair();
    alice.deliver(&bob, 1.into());
    assert_eq!(examine(&bob), (true, Vec::new()));
}

#[test]
fn each_fault_is_found_with_its_remedy_and_none_is_touched() {
    let mut daemon = Daemon::new(&[]);
    assert!(examine(&daemon).1[0].starts_with("warning peers: there are none. Use `kith join"));
    daemon.run(&["down"]);
    daemon.process = None;

    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    fs::write(
        daemon.file("config.toml"),
        format!(
            "listen = '{}'\nheartbeat_secs = 0\n[endpoint]\nlisten = '127.0.0.1:0'\ncertificate = 'chain.pem'\nprivate_key = 'key.pem'",
            taken.local_addr().unwrap()
        ),
    )
    .unwrap();
    for name in ["machine.key", "contacts.json", "kith.db"] {
        fs::write(daemon.file(name), "{").unwrap();
    }
    fs::set_permissions(daemon.file("agent.key"), fs::Permissions::from_mode(0o644)).unwrap();
    File::create(daemon.file("later"))
        .unwrap()
        .set_modified(SystemTime::now() + Duration::from_secs(86_400))
        .unwrap();

    let (is_well, findings) = examine(&daemon);
    for (start, words) in [
        ("error config", "heartbeat_secs must be"),
        ("error endpoint", "chain.pem"),
        ("error keys", "machine.key"),
        ("warning keys", "agent.key. Run chmod 600"),
        ("error contacts", "contacts.json"),
        ("error database", "Restore it from a backup"),
        ("warning clock", "Set it"),
        ("error ports", &taken.local_addr().unwrap().to_string()),
        ("warning daemon", "up --detach`"),
    ] {
        assert!(
            findings.iter().any(|it| it.starts_with(start) && it.contains(words)),
            "{start} in {findings:#?}"
        );
    }
    assert!(!is_well);
    assert!(
        ["machine.key", "contacts.json", "kith.db"]
            .iter()
            .all(|it| fs::read(daemon.file(it)).unwrap() == b"{")
    );
}
