//! Starting and stopping, and what is refused on the way.

use std::fs;
use std::net::TcpListener;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::daemon::{Daemon, Process, failure, until};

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
    let running = Daemon::new(&[]);
    let other = Daemon::prepare(&[]);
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

#[test]
#[cfg(unix)]
fn a_lost_file_is_named_and_made_anew_only_when_asked() {
    let mut daemon = Daemon::new(&[]);
    stop(&mut daemon, "TERM");
    for name in ["agent.key", "contacts.json", "kith.db"] {
        assert!(failure(&mut daemon.command(&["recreate", name])).contains("never overwritten"));
        fs::remove_file(daemon.file(name)).unwrap();
        let error = failure(&mut daemon.up());
        assert!(error.contains(&format!("{name} is missing")), "{error}");
        assert!(error.contains(&format!("recreate {name}`")), "{error}");
        let report = daemon.command(&["doctor"]).output().unwrap().stdout;
        assert!(String::from_utf8(report).unwrap().contains(&format!("{name} is missing")));
        let _ = daemon.command(&["id"]).output();
        assert!(!daemon.file(name).exists());

        let before = daemon.id.clone();
        daemon.run(&["recreate", name]);
        daemon.start();
        assert_eq!(daemon.id == before, name != "agent.key");
        stop(&mut daemon, "TERM");
    }
}

#[test]
#[cfg(unix)]
fn a_home_from_before_the_mark_need_not_have_had_contacts() {
    let mut daemon = Daemon::new(&[]);
    stop(&mut daemon, "TERM");
    for name in ["home.used", "contacts.json"] {
        fs::remove_file(daemon.file(name)).unwrap();
    }
    for name in ["agent.key", "kith.db"] {
        fs::rename(daemon.file(name), daemon.file("aside")).unwrap();
        assert!(failure(&mut daemon.up()).contains(&format!("{name} is missing")));
        fs::rename(daemon.file("aside"), daemon.file(name)).unwrap();
    }
    daemon.start();
    assert!(daemon.file("contacts.json").exists());
}

#[test]
fn roles_and_peers_are_remembered_until_they_are_turned_off() {
    let [first, second] = [(); 2].map(|()| Daemon::new(&[]));
    let mut server = Daemon::prepare(&[]);
    let restart = |server: &mut Daemon, flags: &[&str]| {
        server.kill();
        let _ = fs::remove_file(server.file("api.port"));
        let process = server.up().args(flags).stderr(Stdio::null()).spawn().unwrap();
        server.process = Some(Process(process));
        until("the daemon's API", || server.file("api.port").exists());
    };
    let is_mailbox = |server: &Daemon| !server.get("/xp/mailboxes")["holding"].is_null();
    let report = |server: &Daemon| {
        String::from_utf8(server.command(&["doctor"]).output().unwrap().stdout).unwrap()
    };

    restart(&mut server, &["--relay", "--mailbox", "--peer", &first.address]);
    // A start that is refused changes nothing.
    failure(server.up().args(["--forget", "mailbox"]));
    restart(&mut server, &[]);
    assert!(is_mailbox(&server));
    until("the link", || server.is_linked_to(&first.machine));
    let flags = format!("--relay, --mailbox, --peer {}", first.address);
    assert!(report(&server).contains(&flags), "{}", report(&server));

    restart(&mut server, &["--forget", "relay", "--peer", &second.address]);
    restart(&mut server, &[]);
    assert!(is_mailbox(&server));
    assert!(report(&server).contains(&format!("takes --mailbox, --peer {},", second.address)));

    restart(&mut server, &["--forget", "mailbox,peers"]);
    restart(&mut server, &[]);
    assert!(!is_mailbox(&server));
    assert!(!report(&server).contains("each start takes"));
}

#[test]
fn a_node_that_is_a_mailbox_no_longer_warns_of_the_mail_that_it_holds() {
    let (mut mailbox, alice, mut bob) = Daemon::with_mailbox("");
    bob.kill();
    alice.leave(&bob, json!("held"));
    assert!(!mailbox.warnings().contains("--mailbox"));
    fs::write(mailbox.file("config.toml"), "").unwrap();
    mailbox.restart();
    assert!(mailbox.warnings().contains("Start it with --mailbox"));
}

#[test]
#[cfg(unix)]
fn a_lack_of_descriptors_is_not_blamed_on_permissions() {
    let mut daemon = Daemon::new(&[]);
    stop(&mut daemon, "TERM");
    let up = daemon.up();
    let mut advised = 0;
    // Each limit lets the start get a little further, until the API is all that is left.
    for limit in 8.. {
        let mut limited = Command::new("sh");
        limited.args(["-c", &format!("ulimit -n {limit} && exec \"$@\""), "sh"]);
        limited.arg(up.get_program()).args(up.get_args()).stderr(Stdio::piped());
        let mut process = Process(limited.spawn().unwrap());
        let has_started = || daemon.file("api.port").exists();
        until("the start to end", || has_started() || process.0.try_wait().unwrap().is_some());
        if has_started() {
            break;
        }
        let error = std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap();
        assert!(error.contains("Too many open files") && !error.contains("permissions"), "{error}");
        advised += usize::from(error.contains("kith.db") && error.contains("ulimit -n"));
    }
    assert!(advised > 0);
}
