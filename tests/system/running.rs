//! Daemons in the background and as services, and what they tell of themselves.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::daemon::{Daemon, PATIENCE, Process, failure, kith, list, succeeded, until};

mod paused;
mod streams;

/// An account with folders of its own. Its daemons are stopped with it.
struct Account(TempDir);

impl Account {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn command(&self, words: &str) -> Command {
        let mut command = kith();
        let folder = self.0.path();
        command.env("HOME", folder).env_remove("XDG_DATA_HOME").env_remove("XDG_CONFIG_HOME");
        command.env("PATH", folder).args(words.split(' '));
        command
    }

    fn run(&self, words: &str) -> String {
        let ran = self.command(words).output().unwrap();
        assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
        String::from_utf8(ran.stdout).unwrap()
    }

    fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.run(&format!("--json {words}"))).unwrap()
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        let _ = self.command("--name work down").output();
    }
}

#[test]
fn a_detached_daemon_is_listed_and_stopped() {
    let account = Account::new();
    let up = "--name work up --detach --log-json --listen 127.0.0.1:0 --api";
    assert!(
        failure(&mut account.command(&format!("{up} 192.0.2.1:1")))
            .contains("Give --api a loopback address")
    );
    let started = account.json(&format!("{up} 127.0.0.1:0"));
    let idle = account.json("id");
    assert_eq!(account.json("--name work status")["agent_id"], started["agent_id"]);
    assert!(
        failure(&mut account.command(&format!("{up} 127.0.0.1:0")))
            .contains("another daemon is running")
    );

    let states = || {
        let all = list(&account.json("instances")["instances"]);
        Value::from_iter(all.iter().map(|it| json!([it["name"], it["agent_id"], it["running"]])))
    };
    assert_eq!(
        states(),
        json!([[null, idle["agent_id"], false], ["work", started["agent_id"], true]])
    );
    assert_eq!(account.json("--name work down"), json!({"was_running": true}));
    assert_eq!(states()[1][2], false);
    assert_eq!(account.json("--name work down"), json!({"was_running": false}));

    let log = fs::read_to_string(started["log"].as_str().unwrap()).unwrap();
    let mut events = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    assert!(events.any(|it| it["message"] == "stopping"), "{log}");
}

#[test]
fn the_service_manager_hears_when_the_daemon_is_ready() {
    let daemon = Daemon::prepare(&[]);
    let manager = UnixDatagram::bind(daemon.file("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let _process = Process(
        daemon
            .up()
            .env("NOTIFY_SOCKET", daemon.file("notify"))
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let mut message = [0; 64];
    let len = manager.recv(&mut message).unwrap();
    assert_eq!(message[..len].trim_ascii(), b"READY=1");
    assert!(daemon.file("api.port").exists());
}

#[test]
#[cfg(target_os = "linux")]
fn a_user_service_is_installed_and_removed_and_no_other_is_touched() {
    let account = Account::new();
    let folder = account.0.path();
    let install = "--name work service install";
    assert!(failure(&mut account.command(install)).contains("cannot run systemctl"));
    fs::write(folder.join("systemctl"), "#!/bin/sh\necho \"$@\" >> \"$HOME/asked\"\n").unwrap();
    fs::set_permissions(folder.join("systemctl"), fs::Permissions::from_mode(0o700)).unwrap();
    account.run(install);
    let unit = folder.join(".config/systemd/user/kith-work.service");
    let start = format!("--home \"{}/.local/share/kith-work\" up\n", folder.display());
    assert!(fs::read_to_string(&unit).unwrap().contains(&start));

    let namesake = format!("--home {}/work service", folder.display());
    assert!(
        failure(&mut account.command(&format!("{namesake} install"))).contains("some other daemon")
    );
    assert!(
        failure(&mut account.command(&format!("{namesake} uninstall"))).contains("has no service")
    );
    account.run("--name work service uninstall");
    assert!(!unit.exists());
    assert_eq!(
        fs::read_to_string(folder.join("asked")).unwrap(),
        "--user daemon-reload\n--user enable kith-work.service\n--user restart kith-work.service\n\
         --user disable --now kith-work.service\n"
    );
}

#[test]
fn a_path_stays_a_path_in_a_service_file() {
    let account = Account::new();
    assert!(
        account
            .run("--home /a/%h<&> service print systemd-user")
            .contains("--home \"/a/%%h<&>\" up")
    );
    assert!(
        account
            .run("--home /a/%h<&> service print launchd")
            .contains("<string>/a/%h&lt;&amp;&gt;</string>")
    );
    assert!(
        failure(&mut account.command("--home /a\nUser=0 service print systemd-user"))
            .contains("a service cannot name")
    );
}

#[test]
fn completions_and_manual_pages_cover_the_commands() {
    let account = Account::new();
    assert!(account.run("completions bash").contains("--allow-trust-changes"));
    account.run(&format!("man {}", account.0.path().display()));
    assert!(
        fs::read_to_string(account.0.path().join("kith-mcp-share.1"))
            .unwrap()
            .contains("let a contact use it")
    );
}

#[test]
fn metrics_follow_the_node() {
    let (mut bob, alice) = Daemon::pair();
    let metrics = || alice.request("GET /metrics", &[], "").into_body().read_to_string().unwrap();
    for line in ["kith_peers{path=\"direct\"} 1", "kith_contacts 1", "kith_outbox_events 0"] {
        assert!(metrics().lines().any(|it| it == line), "{}", metrics());
    }
    bob.kill();
    alice.send_within(&bob.id, json!(1), 0);
    assert!(metrics().contains("\nkith_outbox_events 1\n"));
    assert!(metrics().lines().all(|line| line.starts_with("kith_") || line.starts_with("# ")));
}

#[test]
fn the_browser_gets_a_private_file_and_not_the_dashboards_code() {
    let daemon = Daemon::new(&[]);
    for opener in ["xdg-open", "open"].map(|name| daemon.file(name)) {
        fs::write(&opener, format!("#!/bin/sh\necho \"$@\" > {:?}\n", daemon.file("given")))
            .unwrap();
        fs::set_permissions(opener, fs::Permissions::from_mode(0o700)).unwrap();
    }
    let mut ui = daemon.command(&["ui"]);
    let link = succeeded(ui.env("PATH", daemon.file("")).env("DISPLAY", ":0").output().unwrap());
    let given = || fs::read_to_string(daemon.file("given")).unwrap_or_default();
    until("the browser", || given().ends_with('\n'));

    let page = daemon.file("open.html");
    assert_eq!(given().trim(), page.to_str().unwrap());
    assert!(fs::read_to_string(&page).unwrap().contains(link.trim()));
    assert!(!kith_identity::file::is_exposed(&page));
}

#[tokio::test]
async fn a_killed_daemons_port_is_gone_once_its_home_is_in_use_again() {
    let mut daemon = Daemon::new(&[]);
    daemon.kill();
    let home = kith_node::Home::at(daemon.file(""));
    assert!(home.api_port_path().exists());
    let _starting =
        kith_node::Builder::open(home.clone(), kith_node::Config::loopback()).await.unwrap();
    assert!(home.is_in_use() && !home.api_port_path().exists());
}
