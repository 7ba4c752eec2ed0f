//! Starting and stopping, and what is refused on the way.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use serde_json::json;

use crate::daemon::{Daemon, failure, until};

#[test]
fn a_bad_config_is_refused_by_key_and_line() {
    let daemon = Daemon::prepare(&[]);
    for (config, named) in [
        (
            "relay = false\nlisen = '127.0.0.1:1'",
            "line 2 (lisen = '127.0.0.1:1'): unknown field `lisen`",
        ),
        ("[limits]\ncontats = 5", "unknown field `contats`"),
        ("peer = ['nowhere']", "\"nowhere\" is not a peer's HOST:PORT"),
        ("limits.json_depth = 500", "limits.json_depth must be from 1 to 120"),
    ] {
        fs::write(daemon.file("config.toml"), config).unwrap();
        let error = failure(&mut daemon.up());
        assert!(error.contains(named), "{error}");
    }
}

#[test]
fn each_flag_is_a_key_of_the_config() {
    let hub = Daemon::new(&[]);
    let config = format!(
        "\u{feff}peer = '{}'\r\nlisten = ['127.0.0.1:0']\r\napi = '127.0.0.1:0'\r\nrelay = true\r\n\
         no-mdns = true\r\nno_port_mapping = true\r\npublic-range = []\r\n",
        hub.address
    );
    let daemon = Daemon::configured(&[], &config);
    until("the link", || daemon.is_linked_to(&hub.machine));
}

#[test]
fn a_second_daemon_and_a_port_in_use_are_refused_by_name() {
    let (running, other) = (Daemon::new(&[]), Daemon::prepare(&[]));
    let error = failure(&mut running.up());
    assert!(error.contains("another daemon is running in") && error.contains("--home"), "{error}");

    let up = |listen: &str, api: &str| {
        failure(&mut other.command(&[
            "up",
            "--no-mdns",
            "--no-port-mapping",
            "--listen",
            listen,
            "--api",
            api,
        ]))
    };
    assert!(
        up(&running.address, "127.0.0.1:0")
            .contains(&format!("cannot listen on {}", running.address))
    );
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = holder.local_addr().unwrap().to_string();
    assert!(up("127.0.0.1:0", &taken).contains(&format!("the API cannot listen on {taken}")));
    assert!(up("127.0.0.1:0", "0.0.0.0:0").contains("loopback"));
    assert_eq!(running.get("/health")["status"], "healthy");
}

fn stop(daemon: &mut Daemon, signal: &str) {
    let mut process = daemon.process.take().unwrap();
    let command = format!("kill -s {signal} {}", process.0.id());
    assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    until("the daemon to stop", || process.0.try_wait().unwrap().is_some());
    assert!(process.0.wait().unwrap().success());
}

#[test]
#[cfg(unix)]
fn a_signal_stops_the_daemon_cleanly() {
    let (watcher, mut daemon) = Daemon::pair();
    for signal in ["INT", "TERM"] {
        daemon.deliver(&watcher, json!(signal));
        let _open = [daemon.stream("/events"), daemon.stream("/xp/stream")];
        stop(&mut daemon, signal);
        assert!(!daemon.file("api.port").exists() && !daemon.file("kith.db-wal").exists());
        until("the peer to hear", || !watcher.is_linked_to(&daemon.machine));
        assert!(!watcher.log().contains("timed out"));
        daemon.start();
    }
}

#[test]
#[cfg(unix)]
fn a_damaged_file_is_named_and_never_replaced() {
    let mut daemon = Daemon::new(&[]);
    daemon.trust(&"ab".repeat(32), "blocked");
    daemon.deliver(&daemon, json!("kept"));
    stop(&mut daemon, "TERM");
    for name in ["machine.key", "agent.key", "contacts.json", "kith.db"] {
        let whole = fs::read(daemon.file(name)).unwrap();
        assert!(!kith_identity::file::is_exposed(&daemon.file(name)), "{name}");
        let garbled = whole.iter().map(|byte| byte ^ 0x20).collect();
        for damaged in [Vec::new(), whole[..whole.len() / 2].to_vec(), garbled] {
            fs::write(daemon.file(name), &damaged).unwrap();
            let error = failure(&mut daemon.up());
            assert!(
                error.contains(&format!("{name} is damaged")) && error.contains("backup"),
                "{error}"
            );
            assert!(fs::read(daemon.file(name)).unwrap() == damaged, "{name}");
        }
        fs::write(daemon.file(name), whole).unwrap();
    }
    daemon.start();
    assert_eq!(daemon.payloads(), ["kept"]);
}

#[test]
fn a_peer_that_starts_late_is_reached() {
    let mut late = Daemon::new(&[]);
    late.kill();
    let early = Daemon::new(&[&late]);
    late.start();
    until("the link", || early.is_linked_to(&late.machine));
}
