//! `kith mcp serve` as the whole of an assistant's set-up.

use std::path::PathBuf;

use tempfile::TempDir;

use super::*;
use crate::daemon::{failure, free_address, kith, succeeded};

/// An account with a home folder of its own, whose daemons end with the test.
pub(super) struct User {
    folder: TempDir,
    instances: Vec<&'static str>,
}

impl User {
    /// Each instance is set to stay on loopback.
    pub(super) fn with_instances(instances: &[&'static str]) -> Self {
        let user = Self { folder: tempfile::tempdir().unwrap(), instances: instances.to_vec() };
        for name in instances {
            let config = format!(
                "listen = '{}'\napi = '127.0.0.1:0'\nno_mdns = true\nno_port_mapping = true",
                free_address()
            );
            fs::create_dir_all(user.home(name)).unwrap();
            fs::write(user.home(name).join("config.toml"), config).unwrap();
        }
        user
    }

    pub(super) fn path(&self, path: &str) -> PathBuf {
        self.folder.path().join(path)
    }

    pub(super) fn home(&self, name: &str) -> PathBuf {
        let is_mac = cfg!(target_os = "macos");
        let data = if is_mac { "Library/Application Support" } else { ".local/share" };
        self.path(&format!("{data}/kith-{name}"))
    }

    pub(super) fn command(&self, args: &[&str]) -> Command {
        let mut command = kith();
        command.env_clear().env("HOME", self.folder.path()).current_dir(self.folder.path());
        command.args(args);
        command
    }

    #[track_caller]
    pub(super) fn run(&self, args: &[&str]) -> String {
        succeeded(self.command(args).output().unwrap())
    }

    fn serve(&self, flags: &[&str]) -> Assistant {
        Assistant::spawn(self.command(&["mcp", "serve"]).args(flags))
    }

    fn is_running(&self, name: &str) -> bool {
        kith_node::Home::at(self.home(name)).is_in_use()
    }
}

impl Drop for User {
    fn drop(&mut self) {
        for name in &self.instances {
            let _ = self.command(&["--name", name, "down"]).output();
        }
    }
}

/// The owner of the team `acme`, and a link with one use.
pub(super) fn team() -> (Daemon, String) {
    let lead = Daemon::new(&[]);
    lead.run(&["team", "create", "acme", "--as", "lead"]);
    let link = lead.run(&["team", "invite", "acme"]).trim().to_owned();
    (lead, link)
}

pub(super) fn members(lead: &Daemon) -> Vec<String> {
    list(&lead.get("/teams/acme")["members"]).iter().map(|it| text(&it["name"])).collect()
}

fn whoami(assistant: &mut Assistant) -> String {
    assistant.call("kith_whoami", json!({}))["result"]["content"].to_string()
}

#[test]
fn two_hosts_start_one_daemon_which_joins_once_and_outlives_them() {
    let (mut lead, link) = team();
    let user = User::with_instances(&["coder"]);
    let flags = ["--as", "coder", "--team", &link];
    let mut hosts = [user.serve(&flags), user.serve(&flags)];
    for host in &mut hosts {
        host.greet();
        let said = whoami(host);
        assert!(!said.contains("its team"), "{said}");
    }
    assert_eq!(members(&lead), ["coder", "lead"]);
    drop(hosts);
    assert!(user.is_running("coder"));

    // This reads both pipes to their ends, which a daemon that held one would prevent.
    lead.kill();
    user.run(&["--name", "coder", "down"]);
    assert_eq!(user.run(&["mcp", "serve", "--as", "coder"]), "");
    assert!(user.is_running("coder"));
    let mut again = user.serve(&flags);
    again.greet();
    assert!(!whoami(&mut again).contains("its team"));
}

#[test]
fn a_stopped_daemon_is_started_only_for_a_request_that_needs_it() {
    let user = User::with_instances(&["coder"]);
    let mut assistant = user.serve(&["--name", "coder"]);
    assistant.greet();
    let waiting = json!({"name": "kith_inbox", "arguments": {"wait_seconds": 50}});
    let waiting = assistant.begin("tools/call", waiting);
    assistant.request("ping", json!({}));
    user.run(&["--name", "coder", "down"]);
    let cut = assistant.response(waiting);
    assert!(cut["error"].is_object() || cut["result"]["isError"] == true, "{cut}");

    until("the connection to end", || {
        let poll = assistant.request("events/poll", json!({"name": "kith.message"}));
        text(&poll["error"]["message"]).contains("no daemon is running")
    });
    assert_eq!(assistant.request("ping", json!({}))["result"], json!({}));
    assert!(!user.is_running("coder"));
    assistant.ok("kith_whoami", json!({}));
    assert!(user.is_running("coder"));
}

#[test]
fn the_assistant_is_told_why_it_is_not_in_the_team() {
    let (lead, link) = team();
    let user = User::with_instances(&["lead", "first", "late"]);
    let told = |name, link| {
        let mut assistant = user.serve(&["--as", name, "--team", link]);
        let instructions = text(&assistant.greet()["instructions"]);
        (instructions, whoami(&mut assistant))
    };
    assert!(told("lead", &link).1.contains("the name is taken"));
    let (instructions, result) = told("first", &link[..link.len() - 3]);
    assert!(instructions.contains("cut short") && result.contains("cut short"), "{instructions}");
    assert!(!told("first", &link).1.contains("its team"));
    assert!(told("late", &link).1.contains("the link is spent"));
    assert_eq!(members(&lead), ["first", "lead"]);
}

#[test]
fn joining_goes_on_until_the_inviter_is_back() {
    let (mut lead, link) = team();
    lead.kill();
    let user = User::with_instances(&["coder"]);
    let mut assistant = user.serve(&["--as", "coder", "--team", &link]);
    assistant.greet();
    until("the reason", || whoami(&mut assistant).contains("Kith goes on trying"));
    lead.start();
    until("the warning to end", || !whoami(&mut assistant).contains("its team"));
    assert_eq!(members(&lead), ["coder", "lead"]);
}

#[test]
fn a_daemon_that_cannot_start_ends_the_server_with_the_reason() {
    let user = User::with_instances(&["coder"]);
    fs::write(user.home("coder").join("config.toml"), "lisen = 1").unwrap();
    let said = failure(&mut user.command(&["mcp", "serve", "--as", "coder"]));
    assert!(said.contains("cannot start the daemon") && said.contains("lisen"), "{said}");
}
