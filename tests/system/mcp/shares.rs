//! A share is for exactly the tools that were printed.

use std::path::Path;

use super::*;
use crate::daemon::failure;

const REFUSED: &str = "AUTHORIZATION_INSUFFICIENT";

fn hinted(name: &str, annotations: Value) -> Value {
    let mut tool = tool(name, "Works on one note");
    tool["annotations"] = annotations;
    tool
}

fn reader(name: &str) -> Value {
    hinted(name, json!({"readOnlyHint": true}))
}

#[test]
fn only_read_goes_by_what_the_server_says_and_takes_in_no_later_tool() {
    let (bob, alice) = Daemon::pair();
    let destructive = hinted("find_and_replace", json!({"destructiveHint": true}));
    let unmarked = tool("get_next_ticket", "Takes a ticket");
    bob.list_tools(&json!([destructive, unmarked]));
    let home = bob.file("").to_str().unwrap().to_owned();
    let start = ["mcp", "share", &alice.id, "--only", "read", "--", MOCK, &home];
    assert!(
        failure(&mut bob.command(&start)).contains("--tools: find_and_replace, get_next_ticket")
    );
    assert_eq!(bob.get("/mcp/status")["mcp_sources"], json!([]));
    assert_eq!(bob.get("/xp/grants")["grants"], json!([]));

    bob.list_tools(&json!([reader("git_log"), reader("git_show"), destructive, unmarked]));
    let printed = bob.run(&start);
    assert!(printed.contains("of mock: git_log, git_show\n"), "{printed}");
    let changed = hinted("git_show", json!({"readOnlyHint": false}));
    bob.list_tools(&json!([reader("git_log"), reader("get_env"), changed, destructive, unmarked]));
    bob.run(&["mcp", "reload", "mock"]);
    bob.await_value("/mcp/status", "/mcp_sources/0/tools/get_env", "mock.read");
    alice.ask(&bob, "mock.git_log", json!({}));
    for name in ["find_and_replace", "get_next_ticket", "get_env", "git_show"] {
        alice.refused(&bob, &format!("mock.{name}"), json!({}), REFUSED);
    }

    let name = |tools| ["mcp", "share", &alice.id, "--server", "mock", "--tools", tools];
    assert!(failure(&mut bob.command(&name("git_lgo"))).contains("no tool named"));
    bob.run(&name("get_next_ticket"));
    alice.ask(&bob, "mock.get_next_ticket", json!({}));
    for kind in ["mock.git_log", "mock.resource.list"] {
        alice.refused(&bob, kind, json!({}), REFUSED);
    }
}

#[test]
fn an_annotation_overrules_a_prefix() {
    let mut bob = Daemon::new(&[]);
    bob.list_tools(&json!([
        reader("git_log"),
        hinted("find_and_replace", json!({"destructiveHint": true})),
        hinted("get_next_ticket", json!({"readOnlyHint": false})),
        hinted("delete_note", json!({"readOnlyHint": false})),
        hinted("list_notes", json!({"title": "Notes"})),
    ]));
    let status = bob.configure_mcp(&format!("mcp_sources:\n{}", source("notes", "")));
    assert_eq!(
        status["mcp_sources"][0]["tools"],
        json!({
            "git_log": "notes.read",
            "find_and_replace": "notes.write",
            "get_next_ticket": "notes.write",
            "delete_note": "notes.delete",
            "list_notes": "notes.read",
        })
    );
}

/// Version 0.1.0 made the owner's home, by `kith mcp share user --server notes --only read -- mock-mcp .`,
/// and printed that the user may use `find_and_replace`, `get_next_ticket` and `read_note`.
#[test]
fn a_read_only_share_from_0_1_0_reaches_only_tools_that_are_read_only() {
    let saved = Path::new(env!("CARGO_MANIFEST_DIR")).join("upgrades/read-only-share");
    let mut owner = Daemon::prepare(&[]);
    for name in ["agent.key", "machine.key", "contacts.json", "kith.db", "tools.json"] {
        fs::copy(saved.join("owner").join(name), owner.file(name)).unwrap();
    }
    let part = "mcp.d/share-notes.yml";
    let yaml = fs::read_to_string(saved.join("owner").join(part))
        .unwrap()
        .replace("@HOME@", owner.file("").to_str().unwrap())
        .replace("@PROGRAMS@", Path::new(MOCK).parent().unwrap().to_str().unwrap());
    fs::create_dir(owner.file("mcp.d")).unwrap();
    fs::write(owner.file(part), yaml).unwrap();
    owner.start();
    owner.await_value("/mcp/status", "/mcp_sources/0/state", "up");
    let mut user = Daemon::prepare(&[&owner]);
    fs::copy(saved.join("user/agent.key"), user.file("agent.key")).unwrap();
    user.start();
    user.befriend(&owner);

    user.ask(&owner, "notes.read_note", json!({}));
    user.ask(&owner, "notes.resource.list", json!({}));
    for name in ["find_and_replace", "get_next_ticket", "write_note", "git_log"] {
        user.refused(&owner, &format!("notes.{name}"), json!({}), REFUSED);
    }
    assert_eq!(owner.heard("tools/call").len(), 1);
}
