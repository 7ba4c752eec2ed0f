//! Servers that misbehave, and the care of their processes.

use std::io::{self, Read};
use std::iter;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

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
    alice.refused(&bob, "slow.write_note", json!({"do": "mumble"}), "ENDPOINT_UNAVAILABLE");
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
fn a_message_that_is_not_utf_8_fails_its_own_request_alone() {
    let (mut bob, alice) = Daemon::pair();
    bob.configure_mcp(&format!("mcp_sources:\n{}", source("notes", "")));
    befriend_and_use(&alice, &bob, &["notes.*"]);
    let pid = introspect(&alice, &bob, "notes")["pid"].clone();
    let error =
        alice.refused(&bob, "notes.write_note", json!({"do": "garble"}), "ENDPOINT_UNAVAILABLE");
    assert!(error.to_string().contains("not UTF-8"), "{error}");
    assert_eq!(introspect(&alice, &bob, "notes")["pid"], pid);

    let mut assistant = Assistant::of(&alice);
    let line = b"{\"jsonrpc\": \"2.0\", \"id\": 99, \"method\": \"ping\", \"params\": {\"a\": \"\xeb\"}}\n";
    assistant.process.0.stdin.as_ref().unwrap().write_all(line).unwrap();
    assert!(text(&assistant.response(99)["error"]["message"]).contains("UTF-8"));
    assert_eq!(assistant.request("ping", json!({}))["result"], json!({}));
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
    until("it to be asked for notices again", || bob.heard("subscriptions/listen").len() > 2);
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

#[test]
fn an_output_schema_that_a_client_might_not_compile_is_not_passed_on() {
    let (alice, bob) = sharing("", &["notes.*"]);
    let with = |name, field| {
        let mut tool = tool(name, "Reads one note from the notebook");
        tool["outputSchema"] = json!({"type": "object", "properties": {"year": field}});
        tool
    };
    let python = "^(?P<y>[0-9]+)$";
    bob.list_tools(&json!([
        with("a", json!({"pattern": python})),
        with("b", json!({"nullable": true}))
    ]));
    bob.run(&["mcp", "reload", "notes"]);
    let mut assistant = Assistant::of(&alice);
    until("the new tools", || assistant.tools() == ["bob_notes_a", "bob_notes_b"]);
    let tools = list(&assistant.request("tools/list", json!({}))["result"]["tools"]);
    let [.., a, b] = &tools[..] else { unreachable!() };
    assert_eq!(a["outputSchema"]["properties"]["year"], json!({"x-pattern": python}));
    assert!(b["outputSchema"].is_null());
}

#[derive(Default)]
struct Counts {
    calls: AtomicUsize,
    gets: AtomicUsize,
    subscriptions: AtomicUsize,
    era: AtomicUsize,
}

/// Serves `write_note` by streamable HTTP, and gives its address. It answers a call with the status
/// that its `do` names, never if that is `hang`, and without end if it is `flood`. After `forget` it
/// knows no session that was begun before. It is too busy for the first `GET`.
fn serve_on_http() -> (String, Arc<Counts>) {
    fn answer(mut stream: TcpStream, counts: &Counts) -> Option<()> {
        let Counts { calls, gets, subscriptions, era } = counts;
        let mut reader = BufReader::new(stream.try_clone().ok()?);
        let head = Vec::from_iter(
            (&mut reader).lines().map_while(Result::ok).take_while(|it| !it.is_empty()),
        );
        let length = head.iter().find_map(|it| it.strip_prefix("content-length: ")?.parse().ok());
        let request: Value =
            serde_json::from_reader((&mut reader).take(length.unwrap_or(0))).unwrap_or_default();
        let session = head.iter().find_map(|it| it.strip_prefix("mcp-session-id: ")?.parse().ok());
        let present = era.load(SeqCst);
        let (status, result) = match request["method"].as_str() {
            _ if session.is_some_and(|it: usize| it != present) => ("404", Value::Null),
            None if gets.fetch_add(1, SeqCst) == 0 => ("503", Value::Null),
            None => ("405", Value::Null),
            Some("initialize") => (
                "200",
                json!({"protocolVersion": "2025-06-18", "capabilities": {"tools": {}, "resources": {"subscribe": true}}, "serverInfo": {"name": "web", "version": "1"}}),
            ),
            Some("tools/list") => ("200", json!({"tools": usual_tools()})),
            Some("tools/call") => {
                calls.fetch_add(1, SeqCst);
                let order = request["params"]["arguments"]["do"].as_str()?;
                era.fetch_add((order == "forget").into(), SeqCst);
                (if order == "forget" { "200" } else { order }, json!({"content": []}))
            }
            Some(method) if method.starts_with("resources/") => {
                subscriptions.fetch_add((method == "resources/subscribe").into(), SeqCst);
                ("200", json!({}))
            }
            _ => ("202", Value::Null),
        };
        let body = match status {
            "hang" => return reader.read(&mut [0]).ok().map(drop),
            "flood" => {
                let head = "HTTP/1.1 200 -\r\ncontent-type: text/event-stream\r\n\r\n";
                write!(stream, "{head}id: 1\ndata:\n\ndata: ").ok()?;
                return io::copy(&mut io::repeat(b'a'), &mut stream).ok().map(drop);
            }
            "200" => json!({"jsonrpc": "2.0", "id": request["id"], "result": result}).to_string(),
            _ => String::new(),
        };
        let fields = format!(
            "content-type: application/json\r\nmcp-session-id: {present}\r\nconnection: close"
        );
        write!(
            stream,
            "HTTP/1.1 {status} -\r\n{fields}\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        )
        .ok()
    }

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let counts = Arc::<Counts>::default();
    let served = (format!("http://{}", listener.local_addr().unwrap()), counts.clone());
    thread::spawn(move || {
        for (stream, counts) in listener.incoming().flatten().zip(iter::repeat(counts)) {
            thread::spawn(move || answer(stream, &counts));
        }
    });
    served
}

#[test]
fn a_refusal_over_http_fails_one_call_once_and_no_peer_sees_the_path() {
    let (mut bob, alice) = Daemon::pair();
    let (origin, counts) = serve_on_http();
    bob.configure_mcp(&format!(
        "mcp_sources: [{{name: web, url: '{origin}/secret/mcp', xprotocol_namespace: web}}]"
    ));
    befriend_and_use(&alice, &bob, &["web.*"]);
    assert_eq!(alice.ask(&bob, "xp.endpoint.request", json!({}))["mcp_sources"][0]["url"], origin);

    let mut assistant = Assistant::of(&alice);
    for _ in 0..20 {
        assistant.begin(
            "tools/call",
            json!({"name": "bob_web_write_note", "arguments": {"do": "hang"}}),
        );
    }
    until("the slow calls", || counts.calls.load(SeqCst) == 20);
    for status in ["400", "429", "503"] {
        let response = assistant.call("bob_web_write_note", json!({"do": status}));
        assert!(
            code(&response) == "ENDPOINT_UNAVAILABLE"
                && text(&response["error"]["message"]).contains(status),
            "{response}"
        );
    }
    assistant.ok("bob_web_write_note", json!({"do": "200"}));
    assert_eq!(counts.calls.load(SeqCst), 24);
    assert!(assistant.notifications.iter().all(|it| it["id"].is_null()), "a slow call was ended");
}

#[test]
fn after_a_session_expires_the_next_call_works_and_runs_once() {
    let (mut bob, alice) = Daemon::pair();
    let (origin, counts) = serve_on_http();
    bob.configure_mcp(&format!(
        "mcp_sources: [{{name: web, url: '{origin}/mcp', xprotocol_namespace: web}}]"
    ));
    bob.grant(&alice, json!({"capabilities": ["web.*"]}));
    for (count, order) in (1..).zip(["forget", "forget", "200"]) {
        assert_eq!(alice.ask(&bob, "web.write_note", json!({"do": order})), json!({"content": []}));
        assert_eq!(counts.calls.load(SeqCst), count);
    }
}

#[test]
fn notices_over_http_outlast_a_refusal_and_a_session() {
    let (mut bob, alice) = Daemon::pair();
    let (origin, counts) = serve_on_http();
    bob.configure_mcp(&format!(
        "mcp_sources: [{{name: web, url: '{origin}/mcp', xprotocol_namespace: web}}]"
    ));
    bob.grant(&alice, json!({"capabilities": ["web.*"]}));
    until("a second GET", || counts.gets.load(SeqCst) == 2);
    alice.respond(&bob.id, "web.resource.subscribe", json!({"filter": "uri=note://7"}), json!({}));
    until("a subscription", || counts.subscriptions.load(SeqCst) == 1);
    for order in ["forget", "200"] {
        alice.ask(&bob, "web.write_note", json!({"do": order}));
    }
    until("one in the new session", || counts.subscriptions.load(SeqCst) == 2);

    alice.refused(&bob, "web.write_note", json!({"do": "flood"}), "ENDPOINT_UNAVAILABLE");
    until("the cause", || bob.log().contains("an event of over"));
}
