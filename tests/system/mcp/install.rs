//! `kith mcp install`, on the files that hosts and their users write.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use super::serve::{User, members, team};
use super::*;
use crate::daemon::failure;

const CONFIG: &str =
    if cfg!(target_os = "macos") { "Library/Application Support" } else { ".config" };

fn put(path: &Path, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, contents).unwrap();
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// Whether `new` is `old` with only insertions.
fn only_adds(old: &str, new: &str) -> bool {
    let mut new = new.chars();
    old.chars().all(|kept| new.any(|it| it == kept))
}

#[test]
fn each_host_gets_a_command_that_serves() {
    let user = User::with_instances(&["coder"]);
    let desktop = format!("{CONFIG}/Claude/claude_desktop_config.json");
    let vscode = format!("{CONFIG}/Code/User/mcp.json");
    for (flags, path, section) in [
        (&["claude-code"][..], ".claude.json", "mcpServers"),
        (&["claude-code", "--project"], ".mcp.json", "mcpServers"),
        (&["claude-desktop"], &desktop, "mcpServers"),
        (&["cursor"], ".cursor/mcp.json", "mcpServers"),
        (&["vscode"], &vscode, "servers"),
        (&["vscode", "--project"], ".vscode/mcp.json", "servers"),
    ] {
        user.run(&[&["mcp", "install", "--as", "coder"], flags].concat());
        let server = &read_json(&user.path(path))[section]["kith"];
        let args = Vec::from_iter(list(&server["args"]).iter().map(text));
        assert_eq!(args[..2], ["--home", user.home("coder").to_str().unwrap()]);
        Assistant::spawn(Command::new(text(&server["command"])).args(args)).greet();
    }
    assert!(user.path(".claude/settings.local.json").exists());
}

#[test]
fn all_else_in_a_file_stays_and_a_second_install_changes_nothing() {
    let user = User::with_instances(&[]);
    let json = "\u{feff}// mine\r\n{\r\n\t\"servers\": {\r\n\t\t\"z\": {\"n\": 1.50}, // last\r\n\t\t\
                \"kith\": {\"env\": {\"A\": \"b\"}},\r\n\t},\r\n\t\"inputs\": [],\r\n}\r\n";
    let toml = "\u{feff}# mine\r\nmodel = 'x' # why\r\n\r\n[mcp_servers.z]\r\ncommand = 'z'\r\n\r\n\
                [a]\r\nb = 1_0\r\n";
    for (host, path, old) in
        [("vscode", ".vscode/mcp.json", json), ("codex", ".codex/config.toml", toml)]
    {
        let target = user.path(&format!("dotfiles/{host}"));
        put(&target, old);
        fs::set_permissions(&target, fs::Permissions::from_mode(0o640)).unwrap();
        fs::create_dir(user.path(path).parent().unwrap()).unwrap();
        symlink(&target, user.path(path)).unwrap();
        let install = |name| user.run(&["mcp", "install", host, "--project", "--as", name]);

        assert!(install("one").starts_with("wrote "));
        let new = fs::read_to_string(&target).unwrap();
        assert!(only_adds(old, &new) && new.contains("kith-one"), "{new}");
        assert_eq!(new.matches('\n').count(), new.matches("\r\n").count(), "{new:?}");
        assert!(user.path(path).is_symlink());
        assert_eq!(target.metadata().unwrap().permissions().mode() & 0o777, 0o640);

        assert!(install("one").ends_with("is up to date\n"));
        install("two");
        assert_eq!(fs::read_to_string(&target).unwrap(), new.replace("kith-one", "kith-two"));
    }
    let codex = fs::read_to_string(user.path(".codex/config.toml")).unwrap();
    assert!(codex.contains("[mcp_servers.kith]\r\ncommand = "), "{codex}");
}

#[test]
fn the_hook_goes_beside_other_hooks_once() {
    let user = User::with_instances(&[]);
    let path = user.path(".claude/settings.json");
    user.run(&["mcp", "install", "claude-code", "--no-hook"]);
    assert!(!path.exists());
    let theirs = json!({"hooks": [{"type": "command", "command": "say done"}]});
    put(&path, json!({"model": "x", "hooks": {"Stop": [theirs]}}).to_string());
    user.run(&["mcp", "install", "claude-code", "--as", "one"]);
    user.run(&["mcp", "install", "claude-code", "--as", "two"]);
    let settings = read_json(&path);
    let own = &settings["hooks"]["SessionStart"][0];
    assert_eq!(settings["hooks"], json!({"Stop": [theirs, own], "SessionStart": [own]}));
    assert_eq!(own["hooks"][0]["asyncRewake"], true);
    let command = text(&own["hooks"][0]["command"]);
    assert!(command.contains("kith-two") && command.ends_with(" mcp hook"), "{command}");
}

#[test]
fn a_file_that_cannot_be_edited_is_left_alone_and_so_are_the_others() {
    let user = User::with_instances(&[]);
    let cursor = ("cursor", ".cursor/mcp.json");
    let codex = ("codex", ".codex/config.toml");
    for ((host, path), contents, words) in [
        (cursor, &b"{\n\"a\": 1\n\"b\": 2}"[..], "line 2"),
        (cursor, b"[]", "must hold a JSON object"),
        (cursor, b"{\"mcpServers\": []}", "`mcpServers` must be an object"),
        (cursor, b"{\"mcpServers\": {}, \"mcpServers\": {}}", "twice"),
        (cursor, b"{\"mcpServers\": {\"kith\": {\"url\": \"x\"}}}", "has a URL"),
        (cursor, b"\xff\xfe{\0}\0", "not UTF-8"),
        (codex, b"a = 1\nb = \n", "line 2"),
        (codex, b"mcp_servers = 1", "`mcp_servers` must be a table"),
        (("claude-code", ".claude/settings.json"), b"{} // no", "line 1"),
    ] {
        put(&user.path(path), contents);
        let said = failure(&mut user.command(&["mcp", "install", host]));
        assert!(said.contains(path) && said.contains(words), "{said}");
        assert_eq!(fs::read(user.path(path)).unwrap(), contents);
    }
    assert!(!user.path(".claude.json").exists());
}

#[test]
fn it_joins_at_once_and_writes_no_link() {
    let (lead, link) = team();
    let user = User::with_instances(&["coder", "late"]);
    let install = |name| ["mcp", "install", "cursor", "--as", name, "--team", &link];
    assert!(user.run(&install("coder")).starts_with("in the team acme as coder\n"));
    assert_eq!(members(&lead), ["coder", "lead"]);
    assert!(failure(&mut user.command(&install("late"))).contains("the link is spent"));
    let written = fs::read_to_string(user.path(".cursor/mcp.json")).unwrap();
    assert!(written.contains("kith-coder") && !written.contains("kith://"), "{written}");
}
