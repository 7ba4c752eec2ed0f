//! Limits of the MCP bridge, on the servers that it shares and the contracts that it takes.

use serde_json::{Value, json};

use super::{check_memory, check_sizes, json_len, times, x};
use crate::daemon::{Daemon, list, text, until};
use crate::mcp::{Assistant, befriend_and_use, sharing, source, tool};

/// A server that lists all its tools on one page. The mock has a page for each, and only 256 are read.
const ONE_PAGE: &str = r#"
while read -r line; do
    case $line in
        *'"initialize"'*) reply='"result":{"protocolVersion":"2025-06-18","capabilities":{"tools":{}},"serverInfo":{"name":"a","version":"1"}}' ;;
        *'"tools/list"'*) reply="\"result\":{\"tools\":$(cat tools.json)}" ;;
        *'"id":'*) reply='"error":{"code":-32601,"message":"no such method"}' ;;
        *) continue ;;
    esac
    id=${line#*\"id\":}
    printf '{"jsonrpc":"2.0","id":%s,%s}\n' "${id%%[!0-9]*}" "$reply"
done
"#;

/// How many contracts a source with these tools has, and why each of the others was left out.
fn share(tools: &Value) -> (usize, Vec<String>) {
    let mut bob = Daemon::prepare(&[]);
    bob.put("server.sh", ONE_PAGE);
    bob.list_tools(tools);
    let yaml = "mcp_sources: [{name: a, command: sh, args: [server.sh], xprotocol_namespace: a}]";
    let status = bob.configure_mcp(yaml)["mcp_sources"][0].take();
    assert_eq!(status["state"], "up", "{status}");
    check_memory(&[&bob]);
    let reasons = list(&status["rejected"]).into_iter().map(|it| text(&it["reason"]));
    (list(&status["kinds"]).len(), reasons.collect())
}

#[test]
fn of_a_tool() {
    let taking = |name: &str, default: Value| json!({"name": name, "description": "Reads", "inputSchema": {"type": "object", "default": default}});
    let texts = |len: usize| times(8, |n| x((len + n) / 8).into());
    let shortest = json_len(&taking("", texts(0))["inputSchema"]);
    let tools = [0, 1].into_iter().flat_map(|excess| {
        let nested = (1..48 + excess).fold(json!(1), |inner, _| json!([inner]));
        [
            taking(&format!("large{excess}"), texts(64 * 1024 + excess - shortest)),
            taking(&format!("deep{excess}"), nested),
            tool(&x(128 + excess), "Reads"),
            tool(&format!("wordy{excess}"), &x(16 * 1024 + excess)),
        ]
    });
    let (taken, reasons) = share(&tools.collect());
    assert_eq!((taken, reasons.len()), (4, 4), "{reasons:?}");
    for words in ["65536 bytes", "48 levels", "128 bytes", "16384 bytes"] {
        assert!(reasons.iter().any(|it| it.contains(words)), "{words}: {reasons:?}");
    }
}

#[test]
fn of_a_shared_servers_contracts() {
    let tools = times(
        1025,
        |n| json!({"name": format!("t{n}"), "description": "Reads", "inputSchema": {"type": "object"}}),
    );
    let (taken, reasons) = share(&tools);
    assert_eq!((taken, reasons.len()), (1024, 1), "{reasons:?}");
    assert!(reasons[0].contains("at most 1024 contracts"), "{reasons:?}");
}

#[test]
fn of_a_namespace_and_a_prefix() {
    let (mut bob, alice) = Daemon::pair();
    bob.configure_mcp("");
    let reload = |yaml: String, words: &str| {
        bob.put("mcp.yml", yaml);
        let output = bob.command(&["mcp", "reload"]).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        (!output.status.success()).then_some(said).inspect(|it| assert!(it.contains(words), "{it}"))
    };
    check_sizes(&[
        ("a namespace", 100, &|n| {
            let source = source("a", "").replace("namespace: a", &format!("namespace: {}", x(n)));
            reload(format!("mcp_sources:\n{source}"), "up to 100 bytes")
        }),
        ("a prefix", 32, &|n| {
            let source = format!("{{name: a, key: '{}', mcp_tool_prefix: {}}}", alice.id, x(n));
            reload(format!("xprotocol_sources:\n  - {source}"), "up to 32 letters")
        }),
    ]);
    check_memory(&[&bob]);
}

#[test]
fn of_a_watched_uri() {
    let (alice, bob) = sharing("", &["notes.read"]);
    let confirmed = alice.respond(&bob.id, "notes.resource.subscribe", json!({}), json!({}));
    let uri = |len: usize| format!("note://{}", x(len - "note://".len()));
    for len in [8193, 8192] {
        let notification =
            json!({"method": "notifications/resources/updated", "params": {"uri": uri(len)}});
        alice.ask(&bob, "notes.read_note", json!({"do": "notify", "notification": notification}));
    }
    let first = &alice.exchange(&confirmed["correlation_id"], 1)[0];
    assert_eq!(text(&first["payload"]["entity"]["uri"]).len(), 8192);
    check_memory(&[&bob]);
}

#[test]
fn of_a_message() {
    let alice = Daemon::new(&[]);
    let headers = [
        ("Accept", "application/json, text/event-stream"),
        ("Content-Type", "application/json"),
        ("Mcp-Session-Id", "any"),
    ];
    let ping = r#"{"jsonrpc":"2.0","id":1,"method":"ping"}"#;
    let post = |len: usize| {
        let message = ping.to_owned() + &" ".repeat(len - ping.len());
        alice.request("POST /mcp", &headers, &message).status().as_u16()
    };
    assert_eq!([post((16 << 20) + 1), post(16 << 20)], [413, 200]);
    check_memory(&[&alice]);
}

/// The tools that an assistant has, from an agent that offers a service for each list of kinds.
fn tools_from(services: &[Value]) -> Vec<String> {
    let (bob, alice) = Daemon::pair();
    for (n, kinds) in services.iter().enumerate() {
        let contracts = Value::from_iter(list(kinds).iter().map(|kind| json!({"kind": kind})));
        bob.ok(&format!("PUT /xp/services/s{n}"), json!({"contracts": contracts}));
    }
    befriend_and_use(&alice, &bob, &["a.*"]);
    let mut assistant = Assistant::of(&alice);
    let mut tools = Vec::new();
    until("the tools", || {
        tools = assistant.tools();
        !tools.is_empty()
    });
    check_memory(&[&alice]);
    tools
}

#[test]
fn of_another_agents_contracts() {
    let kinds = times(1024, |n| format!("a.b{n}").into());
    assert_eq!(tools_from(&[kinds, json!(["a.c"])]).len(), 1024);
}

#[test]
fn of_the_name_of_another_agents_tool() {
    let fits = x(64 - "bob_a_".len());
    let over = "y".repeat(65 - "bob_a_".len());
    let tools = tools_from(&[json!([format!("a.{fits}"), format!("a.{over}")])]);
    assert_eq!((tools.len(), &tools[0]), (2, &format!("bob_a_{fits}")));
    let hash = tools[1].rsplit('_').next().unwrap();
    assert_eq!((tools[1].len(), hex::decode(hash).map(|it| it.len())), (64, Ok(4)), "{tools:?}");
}
