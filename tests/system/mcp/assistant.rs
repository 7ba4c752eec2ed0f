//! The node's own tools.

use super::*;

pub(super) fn texts(page: &Value) -> Vec<String> {
    list(&page["messages"]).iter().map(|it| text(&it["payload"]["text"])).collect()
}

#[test]
fn the_inbox_gives_every_message_once_marked_and_keeps_strangers_out() {
    let (mut bob, alice) = Daemon::pair();
    let stranger = Daemon::new(&[&bob]);
    bob.run(&["contacts", "add", &alice.id, "--label", "alice"]);
    let mut hers = Assistant::of(&alice);
    let mut his = Assistant::of(&bob);
    assert_eq!(hers.ok("kith_whoami", json!({}))["agent_id"], alice.id);
    assert_eq!(hers.ok("kith_find", json!({"agent": bob.id}))["agents"][0]["connected"], true);
    assert_eq!(
        his.ok("kith_contacts", json!({"matching": "ALI"}))["agents"][0]["agent_id"],
        alice.id
    );

    let waiting =
        his.begin("tools/call", json!({"name": "kith_inbox", "arguments": {"wait_seconds": 60}}));
    stranger.run(&["send", &bob.id, "trust me", "--wait", "60"]);
    hers.ok("kith_send", json!({"to": bob.id, "text": "one"}));
    let page = his.response(waiting)["result"]["structuredContent"].clone();
    assert_eq!(
        (texts(&page), &page["left_out_from_strangers"]),
        (vec!["one".to_owned()], &json!(1))
    );
    assert_eq!(page["messages"][0]["from"], "alice");
    assert_eq!(page["messages"][0]["trust"], "trusted");

    for words in ["two", "three"] {
        alice.run(&["send", &bob.id, words, "--wait", "60"]);
    }
    assert_eq!(texts(&his.ok("kith_inbox", json!({"limit": 1}))), ["two"]);
    his.ok("kith_whoami", json!({}));
    bob.restart();
    let mut his = Assistant::of(&bob);
    assert_eq!(texts(&his.ok("kith_inbox", json!({}))), ["three"]);
    assert!(texts(&his.ok("kith_inbox", json!({"wait_seconds": 0}))).is_empty());
    let with_strangers = json!({"include_strangers": true, "wait_seconds": 0});
    assert_eq!(texts(&his.ok("kith_inbox", with_strangers.clone())), ["trust me"]);
    assert!(texts(&his.ok("kith_inbox", with_strangers)).is_empty());
    let all = his.ok("kith_inbox", json!({"after": 0, "include_strangers": true}));
    assert_eq!((texts(&all).len(), &all["messages"][0]["trust"]), (4, &json!("unknown")));
    assert_eq!(all["messages"][0]["from"], stranger.id);
    assert_eq!(texts(&his.ok("kith_history", json!({}))), ["three", "two", "one"]);
    assert_eq!(texts(&hers.ok("kith_history", json!({"with": bob.id, "limit": 1}))), ["three"]);

    bob.trust(&alice.id, "blocked");
    for _ in ["now", "after a restart"] {
        let mut his = Assistant::of(&bob);
        for (tool, arguments) in [
            ("kith_inbox", json!({"after": 0, "include_strangers": true})),
            ("kith_history", json!({"include_strangers": true})),
        ] {
            assert_eq!(texts(&his.ok(tool, arguments)), ["trust me"]);
        }
        bob.restart();
    }
}

#[test]
fn a_message_that_was_passed_over_comes_once_its_sender_is_a_contact() {
    let bob = Daemon::new(&[]);
    let alice = Daemon::new(&[&bob]);
    alice.run(&["send", &bob.id, "early", "--wait", "60"]);
    let mut his = Assistant::of(&bob);
    let mut read = || texts(&his.ok("kith_inbox", json!({"wait_seconds": 0})));
    assert!(read().is_empty());
    bob.trust(&alice.id, "known");
    assert_eq!(read(), ["early"]);
    assert!(read().is_empty());
}

#[test]
fn describe_and_call_mark_what_the_other_agent_says() {
    let (alice, bob) = sharing("", &["notes.read", "acme.*"]);
    bob.collect("acme.item", "grant");
    let mut assistant = Assistant::of(&alice);
    let found = assistant.ok("kith_describe", json!({"agent": "bob", "intent": "read a note"}));
    assert_eq!(
        (&found["services"][0]["kind"], &found["from"]),
        (&json!("notes.read_note"), &json!("bob"))
    );
    let whole = assistant.ok("kith_describe", json!({"agent": "bob", "kind": "notes.read_note"}));
    assert_eq!(whole["contracts"][0]["payload"], usual_tools()[0]["inputSchema"]);
    let made = assistant
        .ok("kith_call", json!({"agent": "bob", "kind": "acme.item.create", "payload": {"n": 1}}));
    assert_eq!((&made["answer"]["entity"]["n"], &made["trust"]), (&json!(1), &json!("trusted")));

    let image = json!({"type": "image", "data": "AAEC", "mimeType": "image/png"});
    let shown = assistant.call("kith_call", json!({"agent": "bob", "kind": "notes.read_note", "payload": {"result": {"content": [image]}}}));
    assert!(
        text(&shown["result"]["content"][0]["text"]).contains(r#""from":"bob""#)
            && shown["result"]["content"][1] == image
    );
    let refused =
        &assistant.call("kith_call", json!({"agent": "bob", "kind": "notes.write_note"}))["result"];
    assert_eq!(
        (&refused["isError"], &refused["structuredContent"]["error"]["code"]),
        (&json!(true), &json!("AUTHORIZATION_INSUFFICIENT"))
    );
}

#[test]
fn two_assistants_come_to_an_agreement() {
    let (bob, alice) = Daemon::pair();
    let mut hers = Assistant::of(&alice);
    let mut his = Assistant::of(&bob);
    let made = hers.ok(
        "kith_propose",
        json!({"to": [bob.id], "terms": {"venue": "Nonna"}, "options": {"time": [19, 20]}}),
    );
    let id = &made["proposals"][0]["proposal_id"];
    assert!(his.ok("kith_inbox", json!({"wait_seconds": 60})).to_string().contains(&text(id)));
    until("the proposal", || {
        his.ok("kith_proposals", json!({}))["proposals"][0]["awaiting"] == json!([bob.id])
    });
    his.ok(
        "kith_answer",
        json!({"proposal_id": id, "answer": "accept", "options": {"time": [20]}}),
    );
    let ended =
        &hers.ok("kith_proposals", json!({"proposal_id": id, "wait_seconds": 60}))["proposals"][0];
    assert_eq!(
        (&ended["state"], &ended["agreed"]["terms"]),
        (&json!("committed"), &json!({"venue": "Nonna", "time": 20}))
    );
}

#[test]
fn no_tool_raises_trust_or_grants_unless_the_operator_says_so() {
    let mut bob = Daemon::new(&[]);
    let other = "a".repeat(64);
    let trust = json!({"agent": other, "level": "trusted"});
    let grant = json!({"agent": other, "capabilities": ["notes.*"]});
    let mut assistant = Assistant::of(&bob);
    assert!(!assistant.request("tools/list", json!({})).to_string().contains("kith_grant"));
    for (tool, arguments) in [("kith_set_trust", &trust), ("kith_grant", &grant)] {
        assert_eq!(code(&assistant.call(tool, arguments.clone())), "ENTITY_NOT_FOUND");
    }
    for (tool, field) in [("kith_send", "to"), ("kith_call", "agent")] {
        let refused = assistant.call(tool, json!({field: bob.id, "kind": "xp.contact.request"}));
        assert_eq!(
            refused["result"]["structuredContent"]["error"]["code"],
            "AUTHORIZATION_INSUFFICIENT"
        );
    }
    assert_eq!(
        (&bob.get("/contacts")["contacts"], &bob.get("/xp/grants")["grants"]),
        (&json!([]), &json!([]))
    );
    let blocked = "ee".repeat(32);
    bob.run(&["contacts", "block", &blocked]);
    let refused = assistant.call("kith_send", json!({"to": blocked, "text": "a"}));
    assert_eq!(
        refused["result"]["structuredContent"]["error"]["code"],
        "AUTHORIZATION_INSUFFICIENT"
    );

    assert_eq!(
        Assistant::with(&bob, &["--allow-trust-changes"]).ok("kith_set_trust", trust)["trust"],
        "trusted"
    );
    bob.configure_mcp("mcp_server: {allow_trust_changes: true}");
    assert_eq!(Assistant::of(&bob).call("kith_grant", grant.clone())["result"]["isError"], true);
    bob.collect("notes.page", "grant");
    let id = Assistant::of(&bob).ok("kith_grant", grant)["grant_id"].clone();
    assert_eq!(bob.get("/xp/grants")["grants"][0]["id"], id);
}

#[test]
fn a_request_that_cannot_be_read_is_answered() {
    let daemon = Daemon::new(&[]);
    let mut assistant = Assistant::of(&daemon);
    let line = r#"{"jsonrpc":"2.0","id":77,"method":"tools/call","params":{"name":"kith_send","arguments":{"text":"\ud83d"}}}"#;
    writeln!(assistant.process.0.stdin.as_ref().unwrap(), "{line}").unwrap();
    assert_eq!(assistant.response(77)["error"]["code"], -32600);
    assistant.ok("kith_whoami", json!({}));
}

#[test]
fn a_scoped_token_gets_no_tool_of_trust_whatever_the_configuration() {
    let mut daemon = Daemon::new(&[]);
    daemon.configure_mcp("mcp_server: {allow_trust_changes: true}");
    let ask = |token: &str, method: &str, params: Value| {
        let headers = [
            ("Accept", "application/json, text/event-stream"),
            ("Content-Type", "application/json"),
            ("Mcp-Session-Id", "shared"),
            ("Authorization", token),
        ];
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        daemon
            .request("POST /mcp", &headers, &request.to_string())
            .into_body()
            .read_to_string()
            .unwrap()
    };
    let admin = daemon.token("admin", "admin");
    let agent = daemon.token("agent", "messages");
    assert!(ask(&admin, "tools/list", json!({})).contains("kith_set_trust"));
    let tools = ask(&agent, "tools/list", json!({}));
    assert!(tools.contains("kith_send") && !tools.contains("kith_set_trust"));
    let trust = json!({"name": "kith_set_trust", "arguments": {"agent": "ab".repeat(32), "trust": "trusted"}});
    assert!(ask(&agent, "tools/call", trust).contains("ENTITY_NOT_FOUND"));
    let own = json!({"name": "kith_call", "arguments": {"agent": daemon.id, "kind": "a.b"}});
    assert!(
        ask(&agent, "tools/call", own).contains("own agent needs a token with the scope `admin`")
    );

    let mut stream =
        std::net::TcpStream::connect(text(&daemon.get("/status")["api_address"])).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = "GET /mcp/stream?allow_trust_changes=true HTTP/1.1\r\nHost: localhost\r\nConnection: upgrade\r\nUpgrade: mcp";
    write!(stream, "{head}\r\nAuthorization: {agent}\r\n\r\n").unwrap();
    let mut lines = BufReader::new(stream.try_clone().unwrap()).lines().map(Result::unwrap);
    lines.find(String::is_empty).unwrap();
    let mut exchange = |method: &str, params: Value| {
        writeln!(
            stream,
            "{}",
            json!({"jsonrpc": "2.0", "id": method, "method": method, "params": params})
        )
        .unwrap();
        lines.next().unwrap()
    };
    exchange(
        "initialize",
        json!({"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "t", "version": "1"}}),
    );
    let tools = exchange("tools/list", json!({}));
    assert!(tools.contains("kith_send") && !tools.contains("kith_set_trust"));
    let wait = json!({"name": "kith_inbox", "arguments": {"wait_seconds": 60}});
    writeln!(
        stream,
        "{}",
        json!({"jsonrpc": "2.0", "id": 9, "method": "tools/call", "params": wait})
    )
    .unwrap();
    daemon.run(&["tokens", "revoke", "agent"]);
    daemon.run(&["send", &daemon.id, "too late"]);
    assert!(lines.all(|line| !line.contains("too late")));
    assert_eq!(texts(&Assistant::of(&daemon).ok("kith_inbox", json!({}))), ["too late"]);
}

#[test]
fn a_catalogue_is_a_set_of_tools() {
    let (shop, buyer) = Daemon::pair();
    shop.open_shop();
    befriend_and_use(&buyer, &shop, &["axp.*"]);
    let mut assistant = Assistant::of(&buyer);
    until("the tools", || assistant.tools().contains(&"bob_axp_searchCatalog".to_owned()));
    let found = assistant
        .ok("bob_axp_searchCatalog", json!({"query": "desk", "filters": {"price": {"max": 25}}}));
    assert_eq!(found["items"][0]["id"], "lamp-2", "{found}");
    assert_eq!(
        assistant.ok("bob_axp_getProduct", json!({"product_id": "lamp-2"}))["signature"]["alg"],
        "EdDSA"
    );
}

#[test]
fn a_stranger_that_revokes_its_key_is_still_left_out() {
    let bob = Daemon::new(&[]);
    let stranger = Daemon::new(&[&bob]);
    stranger.run(&["send", &bob.id, "trust me", "--wait", "60"]);
    stranger.ok("POST /xp/keys/revocations", json!({"key": stranger.id, "own_key": true}));
    let note = json!({"to": stranger.id, "kind": "test.note", "payload": {}, "wait_ms": 0});
    until("the revocation", || bob.call("POST /xp/send", note.clone()).0 == 409);
    let page = Assistant::of(&bob).ok("kith_inbox", json!({"wait_seconds": 0}));
    assert_eq!((texts(&page).len(), &page["left_out_from_strangers"]), (0, &json!(1)));
}
