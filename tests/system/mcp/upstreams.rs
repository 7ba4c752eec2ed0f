//! Servers that misbehave, and the care of their processes.

use super::*;

fn introspect(alice: &Daemon, bob: &Daemon, name: &str) -> Value {
    alice.ask(bob, &format!("{name}.write_note"), json!({"do": "introspect"}))["structuredContent"]
        .clone()
}

#[cfg(target_os = "linux")]
fn is_running(pid: &Value) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
fn a_server_that_hangs_dies_or_babbles_fails_alone_and_comes_back() {
    let (mut bob, alice) = Daemon::pair();
    bob.configure_mcp(&format!(
        "mcp_sources:\n{}{}",
        source("notes", ""),
        source("slow", "timeout_seconds: 2")
    ));
    befriend_and_use(&alice, &bob, &["notes.*", "slow.*"]);
    alice.refused(&bob, "slow.write_note", json!({"do": "hang"}), "TIMEOUT");
    let other = introspect(&alice, &bob, "slow")["pid"].clone();
    for fault in ["exit", "babble"] {
        let before =
            (introspect(&alice, &bob, "notes")["pid"].clone(), bob.heard("tools/call").len());
        let error =
            alice.refused(&bob, "notes.write_note", json!({"do": fault}), "ENDPOINT_UNAVAILABLE");
        assert_eq!(error["details"]["executed"], true);
        assert_ne!(introspect(&alice, &bob, "notes")["pid"], before.0);
        assert_eq!(bob.heard("tools/call").len(), before.1 + 2);
    }
    assert!(bob.log().contains("exit status: 3") && bob.log().contains("prints what is not MCP"));
    assert_eq!(introspect(&alice, &bob, "slow")["pid"], other);

    fs::write(bob.file("mute"), "").unwrap();
    alice.refused(&bob, "slow.write_note", json!({}), "TIMEOUT");
    let greetings = bob.heard("initialize").len();
    until("the silent one to be replaced", || bob.heard("initialize").len() > greetings);
}

#[test]
fn a_source_that_cannot_start_says_why_and_where_and_the_others_go_on() {
    let mut bob = Daemon::new(&[]);
    let status = bob.configure_mcp(&format!(
        "mcp_sources:\n{}  - name: absent\n    command: no-such-program\n    xprotocol_namespace: a\n  \
         - name: secret\n    url: http://127.0.0.1:1/mcp\n    xprotocol_namespace: b\n    auth:\n      type: bearer\n      token_env: KITH_TEST_UNSET\n  \
         - {{name: brief, command: \"sh -c 'echo no licence >&2; exit 7'\", xprotocol_namespace: c}}\n",
        source("notes", "")
    ));
    let sources = list(&status["mcp_sources"]);
    assert_eq!(sources[0]["state"], "up");
    let causes = [
        "mcp.yml, line 4: cannot run \"no-such-program\"",
        "line 11: the variable KITH_TEST_UNSET is not set",
        "no licence",
    ];
    for (source, cause) in sources[1..].iter().zip(causes) {
        assert!(source["state"] == "down" && text(&source["reason"]).contains(cause), "{source}");
    }
    assert!(bob.run(&["status"]).contains("the MCP server absent is down"));
}

#[test]
fn an_allowlist_and_a_floor_keep_tools_out_and_one_bad_tool_harms_no_other() {
    let (mut bob, alice) = Daemon::pair();
    let mut tools = list(&usual_tools());
    tools.push(json!({"name": "get_page", "description": "Gets a page", "inputSchema": {"$ref": "https://example.com/s"}}));
    bob.list_tools(&tools.into());
    let rules = "description_quality_floor: 0.4, tool_allowlist: [read_note, handle_thing, get_page, wirte_note]";
    let source =
        &bob.configure_mcp(&format!("mcp_sources:\n{}", source("notes", rules)))["mcp_sources"][0];
    assert_eq!(source["kinds"], json!(["notes.read_note"]));
    assert_eq!(
        Vec::from_iter(list(&source["rejected"]).iter().map(|it| text(&it["name"]))),
        ["wirte_note", "handle_thing", "get_page"]
    );
    bob.grant(&alice, json!({"capabilities": ["notes.*"]}));
    alice.refused(&bob, "notes.write_note", json!({}), "ENTITY_NOT_FOUND");

    bob.configure_mcp("");
    assert!(!bob.run(&["offers"]).contains("notes"));
}

#[test]
fn a_server_with_only_the_newest_greeting_is_served_like_any_other() {
    let (mut bob, alice) = Daemon::pair();
    fs::write(bob.file("modern"), "").unwrap();
    bob.configure_mcp(&format!("mcp_sources:\n{}", source("notes", "")));
    bob.grant(&alice, json!({"capabilities": ["notes.*"]}));
    assert_eq!(alice.ask(&bob, "notes.read_note", json!({})), json!({"content": []}));
    assert_eq!(
        bob.heard("tools/call")[0]["params"]["_meta"]["io.modelcontextprotocol/protocolVersion"],
        "2026-07-28"
    );
}

#[test]
fn a_child_has_only_the_environment_that_it_needs() {
    let (alice, bob) =
        sharing("env: {PLAIN: 7, LEVEL: 'is ${KITH_LOG}, not $${KITH_LOG}'}", &["notes.*"]);
    let mut env = introspect(&alice, &bob, "notes")["env"].as_object().unwrap().clone();
    assert!(env.contains_key("PATH"));
    env.retain(|name, _| {
        !["PATH", "HOME", "USER", "LOGNAME", "SHELL", "LANG", "LC_ALL", "TZ", "TMPDIR"]
            .contains(&&**name)
    });
    assert_eq!(Value::from(env), json!({"PLAIN": "7", "LEVEL": "is kith=debug, not ${KITH_LOG}"}));
}

#[cfg(target_os = "linux")]
#[test]
fn a_server_behind_a_wrapper_ends_with_its_source_and_with_a_daemon_that_is_killed() {
    let (mut bob, alice) = Daemon::pair();
    let wrapped = format!(
        "{{name: notes, command: sh, args: [-c, \"trap '' TERM; {MOCK} .; true\"], xprotocol_namespace: notes}}"
    );
    bob.configure_mcp(&format!("mcp_sources: [{wrapped}]"));
    bob.grant(&alice, json!({"capabilities": ["notes.*"]}));
    let first = introspect(&alice, &bob, "notes")["pid"].clone();
    bob.run(&["mcp", "reload"]);
    assert_eq!(introspect(&alice, &bob, "notes")["pid"], first);
    bob.run(&["mcp", "reload", "notes"]);
    until("the first to end", || !is_running(&first));
    let second = introspect(&alice, &bob, "notes")["pid"].clone();
    assert!(is_running(&second));
    bob.kill();
    until("the second to end", || !is_running(&second));
}
