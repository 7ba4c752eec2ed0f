//! What passes through both bridges.

use super::*;
use crate::endpoints::{relay, trusting};

fn odd_result() -> Value {
    json!({
        "content": [{"type": "image", "data": "AAEC", "mimeType": "image/png", "x-alt": 1}, {"type": "hologram", "depth": 0.5}],
        "structuredContent": {"n": 18_446_744_073_709_551_615_u64},
        "isError": true,
        "_meta": {"acme/cost": 3},
        "later": [null],
    })
}

#[test]
fn a_result_crosses_unchanged_whatever_its_fields_or_size() {
    let (alice, _bob) = sharing("", &["notes.*"]);
    let mut assistant = Assistant::of(&alice);
    for result in [odd_result(), json!({}), json!({"tools": [], "resources": 7})] {
        assert_eq!(
            assistant.call("bob_notes_write_note", json!({"result": result}))["result"],
            result
        );
    }
    let large = assistant.call("bob_notes_read_note", json!({"do": "swell"}));
    assert!(large["result"]["content"][0]["text"] == "é\"".repeat(1 << 20));

    let tools = list(&assistant.request("tools/list", json!({}))["result"]["tools"]);
    let read = tools.iter().find(|it| it["name"] == "bob_notes_read_note").unwrap();
    assert!(
        text(&read["description"]).ends_with("its name.\n\n[XProtocol: notes.read_note via bob]")
    );
    assert_eq!(
        (&read["annotations"], &read["inputSchema"]),
        (&usual_tools()[0]["annotations"], &usual_tools()[0]["inputSchema"])
    );
}

#[test]
fn progress_comes_whole_and_in_order_and_cancelling_reaches_the_server() {
    let (alice, bob) = sharing("", &["notes.*"]);
    let mut assistant = Assistant::of(&alice);
    let call = |what| json!({"name": "bob_notes_write_note", "arguments": {"do": what}, "_meta": {"progressToken": "mine"}});
    assistant.request("tools/call", call("report"));
    let reports =
        assistant.notifications.iter().filter(|it| it["method"] == "notifications/progress");
    let expected = (1..=20).map(|n| json!({"progressToken": "mine", "progress": f64::from(n), "total": 40.0, "message": "on"}));
    assert_eq!(Vec::from_iter(reports.map(|it| it["params"].clone())), Vec::from_iter(expected));

    let id = assistant.begin("tools/call", call("hang"));
    until("the call", || bob.heard("tools/call").len() == 2);
    assistant.write(json!({"method": "notifications/cancelled", "params": {"requestId": id}}));
    until("the cancellation", || !bob.heard("notifications/cancelled").is_empty());
    assert_eq!(
        bob.heard("notifications/cancelled")[0]["params"]["requestId"],
        bob.heard("tools/call")[1]["id"]
    );
}

#[test]
fn two_peers_with_the_same_request_ids_each_get_their_own_results() {
    let (alice, bob) = sharing("", &["notes.*"]);
    let carol = Daemon::new(&[&bob]);
    befriend_and_use(&carol, &bob, &["notes.*"]);
    thread::scope(|scope| {
        for daemon in [&alice, &carol] {
            scope.spawn(move || {
                let mut assistant = Assistant::of(daemon);
                for n in 0..20 {
                    let own = json!({"of": daemon.id, "n": n});
                    assert_eq!(
                        assistant.ok(
                            "bob_notes_write_note",
                            json!({"do": "pair", "result": {"structuredContent": own}})
                        ),
                        own
                    );
                }
            });
        }
    });
}

#[test]
fn prompts_and_resources_cross_and_a_subscriber_hears_of_a_change() {
    let (alice, bob) = sharing("", &["notes.read"]);
    let mut assistant = Assistant::of(&alice);
    let mut ask = |method, params| assistant.request(method, params)["result"].clone();
    let prompt = ask("prompts/list", json!({}))["prompts"][0].clone();
    assert_eq!(
        (&prompt["name"], &prompt["arguments"]),
        (&json!("bob_notes_prompt_greet"), &json!([{"name": "who", "required": true}]))
    );
    assert_eq!(
        ask("prompts/get", json!({"name": prompt["name"], "arguments": {"who": "Zoë"}}))["messages"]
            [0]["content"]["text"],
        "Zoë"
    );
    assert_eq!(
        ask("resources/list", json!({})),
        json!({"resources": [{"uri": "note://1", "name": "one"}]})
    );
    assert_eq!(
        ask("resources/templates/list", json!({}))["resourceTemplates"][0]["uriTemplate"],
        "note://{id}"
    );
    assert_eq!(
        ask("resources/read", json!({"uri": "note://7"})),
        json!({"contents": [{"uri": "note://7", "text": "a note"}]})
    );

    let confirmed = alice.respond(
        &bob.id,
        "notes.resource.subscribe",
        json!({"filter": "uri=note://7"}),
        json!({}),
    );
    until("the server to be asked", || {
        bob.heard("resources/subscribe").iter().any(|it| it["params"]["uri"] == "note://7")
    });
    for uri in ["note://1", "note://7"] {
        let notification =
            json!({"method": "notifications/resources/updated", "params": {"uri": uri}});
        alice.ask(&bob, "notes.read_note", json!({"do": "notify", "notification": notification}));
    }
    assert_eq!(
        alice.exchange(&confirmed["correlation_id"], 1)[0]["payload"]["entity"],
        json!({"uri": "note://7"})
    );
    alice.ask(&bob, "notes.resource.unsubscribe", confirmed["payload"].clone());
    until("the server to be released", || bob.heard("resources/unsubscribe").len() == 1);
}

#[test]
fn tools_follow_the_server_the_grants_and_a_block() {
    let (mut alice, mut bob) = sharing("", &["notes.read"]);
    let mut assistant = Assistant::of(&alice);
    let version = || {
        alice.ask(&bob, "xp.schema.request", json!({"kind": "notes.read_note"}))["schemas"][0]["version"].clone()
    };
    let mut tools = usual_tools();
    tools[0]["inputSchema"]["properties"]["page"] = json!({"type": "integer"});
    bob.list_tools(&tools);
    assistant.notifications.clear();
    assistant.ok(
        "bob_notes_read_note",
        json!({"do": "notify", "notification": {"method": "notifications/tools/list_changed"}}),
    );
    assistant.await_news_of_tools();
    until("a minor version", || version() == "1.1.0");

    tools[0]["inputSchema"]["required"] = json!(["page"]);
    bob.list_tools(&tools);
    alice.ask(&bob, "xp.schema.refresh", json!({}));
    until("a major version", || version() == "2.0.0");
    assistant.ok("bob_notes_read_note", json!({"page": 1}));

    bob.grant(&alice, json!({"capabilities": ["notes.write"]}));
    until("the grant to show unasked", || {
        alice.get("/mcp/status").to_string().contains("bob_notes_write_note")
    });
    bob.restart();
    assistant.ok("bob_notes_read_note", json!({"page": 1}));
    assert_eq!(
        alice.ask(&bob, "xp.schema.request", json!({"kind": "notes.read_note"}))["schemas"][0]["version"],
        "2.0.0"
    );

    bob.kill();
    alice.restart();
    assert_eq!(assistant.tools(), ["bob_notes_read_note", "bob_notes_write_note"]);
    alice.trust(&bob.id, "blocked");
    assert!(assistant.tools().is_empty());
}

#[test]
fn a_restart_of_the_daemon_fails_what_was_under_way_and_repeats_nothing() {
    let (mut alice, bob) = sharing("", &["notes.*"]);
    let mut assistant = Assistant::of(&alice);
    let id = assistant
        .begin("tools/call", json!({"name": "bob_notes_write_note", "arguments": {"do": "hang"}}));
    until("the call", || bob.heard("tools/call").len() == 1);
    alice.kill();
    assert!(text(&assistant.response(id)["error"]["message"]).contains("may or may not"));
    assert!(
        text(&assistant.call("kith_whoami", json!({}))["error"]["message"])
            .contains("no daemon is running")
    );
    alice.start();
    assistant.ok("bob_notes_write_note", json!({}));
    assert_eq!(bob.heard("tools/call").len(), 2);
}

#[test]
fn a_restart_of_the_far_daemon_fails_what_was_under_way_and_repeats_nothing() {
    let (alice, mut bob) = sharing("", &["notes.*"]);
    let mut assistant = Assistant::of(&alice);
    let id = assistant
        .begin("tools/call", json!({"name": "bob_notes_write_note", "arguments": {"do": "hang"}}));
    until("the call", || bob.heard("tools/call").len() == 1);
    bob.restart();
    let cut_off = assistant.response(id);
    assert!(text(&cut_off["error"]["message"]).contains("may or may not"), "{cut_off}");
    assert_eq!(cut_off["error"]["data"]["details"]["executed"], true);
    assistant.ok("bob_notes_write_note", json!({}));
    assert_eq!(bob.heard("tools/call").len(), 2);
}

#[test]
fn a_payload_that_is_no_object_is_wrapped() {
    let (bob, alice) = Daemon::pair();
    let payload = json!({"type": "array", "items": {"$ref": "#/$defs/n"}, "$defs": {"n": {"type": "number"}}});
    bob.ok(
        "PUT /xp/services/sum",
        json!({"contracts": [{"kind": "acme.numbers.add", "payload": payload}]}),
    );
    befriend_and_use(&alice, &bob, &["acme.*"]);
    let mut assistant = Assistant::of(&alice);
    let tools = list(&assistant.request("tools/list", json!({}))["result"]["tools"]);
    let schema = &tools.last().unwrap()["inputSchema"];
    assert_eq!(schema["properties"]["payload"]["items"]["$ref"], "#/properties/payload/$defs/n");
    let id = assistant.begin(
        "tools/call",
        json!({"name": "bob_acme_numbers_add", "arguments": {"payload": [1, 2]}}),
    );
    let call = &bob.ok("POST /xp/services/sum/take", json!({"wait_ms": 60_000}))["calls"][0];
    assert_eq!(call["payload"], json!([1, 2]));
    bob.ok(&format!("POST /xp/calls/{}/answer", text(&call["id"])), json!({"payload": 3}));
    assert_eq!(
        assistant.response(id)["result"],
        json!({"content": [{"type": "text", "text": "3"}]})
    );
}

#[test]
fn an_endpoint_on_the_web_is_used_by_its_domain_or_by_its_key_and_relay() {
    let (mut shop, name) = relay("");
    shop.configure_mcp(&format!("mcp_sources:\n{}", source("notes", "")));
    let mut alice = Daemon::configured(&[], &trusting(&shop, ""));
    shop.trust(&alice.id, "known");
    shop.grant(&alice, json!({"capabilities": ["notes.write"]}));
    let url = name.replace("xp://", "wss://");
    let key = &shop.id;
    let status = alice.configure_mcp(&format!(
        "relay: {{urls: ['{url}']}}\nxprotocol_sources:\n  - {{name: a, endpoint: '{name}', mcp_tool_prefix: a_}}\n  \
         - {{name: b, key: 'mldsa65-ed25519:{key}', relay: '{url}', mcp_tool_prefix: b_}}"
    ));
    let mut assistant = Assistant::of(&alice);
    assert_eq!(assistant.tools(), ["a_notes_write_note", "b_notes_write_note"], "{status}");
    for tool in assistant.tools() {
        assert_eq!(assistant.call(&tool, json!({"result": odd_result()}))["result"], odd_result());
    }
    until("the relay to be her mailbox", || {
        list(&alice.get("/xp/mailboxes")["mailboxes"]).iter().any(|it| it["announced"] == true)
    });
    until("the exchanges to be deleted", || {
        alice.inbox().iter().all(|it| it["kind"] == "xp.authorization.grant")
    });
    assert_eq!(alice.get("/peers")["peers"], json!([]));
}

#[test]
fn the_local_api_serves_mcp_to_its_token_alone_and_no_session_expires() {
    let (alice, _bob) = sharing("", &["notes.*"]);
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "bob_notes_write_note", "arguments": {"result": odd_result()}}});
    let usual = [
        ("Accept", "application/json, text/event-stream"),
        ("Content-Type", "application/json"),
        ("Mcp-Session-Id", "from-before-a-restart"),
    ];
    let post = |more: &[_]| alice.request("POST /mcp", &[&usual, more].concat(), &call.to_string());
    let body = post(&[]).into_body().read_to_string().unwrap();
    let data = body
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("data:")?).ok())
        .next_back();
    assert_eq!(data.unwrap()["result"], odd_result(), "{body}");
    assert_eq!(post(&[("Authorization", "Bearer wrong")]).status(), 401);
    assert_eq!(post(&[("Origin", "http://example.com")]).status(), 403);
    for route in ["GET /mcp/stream", "GET /mcp/sse", "POST /mcp/messages", "POST /mcp/reload"] {
        assert_eq!(alice.request(route, &[("Authorization", "")], "").status(), 401);
    }
}
