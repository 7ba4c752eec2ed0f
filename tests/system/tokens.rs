//! Scoped tokens, and the way into the dashboard.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};
use crate::openapi::{document, operations};

impl Daemon {
    pub(crate) fn token(&self, name: &str, scopes: &str) -> String {
        format!("Bearer {}", self.run(&["tokens", "create", name, "--scope", scopes]).trim())
    }

    fn call_as(&self, token: &str, route: &str, body: impl ToString) -> (u16, Value) {
        self.call_with(route, &[("Authorization", token)], body)
    }
}

#[test]
fn an_agent_can_message_and_not_change_trust() {
    let (bob, alice) = Daemon::pair();
    let token = alice.token("agent", "messages");
    let event = |to: &str, kind| json!({"to": to, "kind": kind, "payload": {}, "wait_ms": 60_000});
    for kind in ["acme.note", "xp.message.direct"] {
        assert_eq!(alice.call_as(&token, "POST /xp/send", event(&bob.id, kind)).0, 200);
    }
    bob.deliver(&alice, json!("back"));
    assert_eq!(alice.call_as(&token, "GET /xp/inbox", "").1["events"][0]["payload"], "back");
    assert_eq!(alice.call_as(&token, "GET /contacts", "").1["total"], 1);

    let step = |kind, undo| json!({"steps": [{"to": bob.id, "kind": kind, "payload": {}, "compensation": {"kind": undo, "payload": {}}}]});
    for (route, body) in [
        ("POST /contacts/trust", json!({"agent_id": bob.id, "level": "blocked"})),
        ("POST /xp/grants", json!({"grantee": bob.id, "capabilities": ["a.*"]})),
        ("POST /tokens", json!({"name": "more", "scopes": ["admin"]})),
        ("POST /invitations", json!({})),
        ("POST /ui/links", json!({})),
        ("POST /xp/send", event(&bob.id, "xp.key.revoke")),
        ("POST /xp/call", event(&bob.id, "xp.authorization.grant")),
        ("POST /xp/call/stream", event(&bob.id, "xp.contact.request")),
        ("POST /xp/call", event(&alice.id, "acme.item.query")),
        ("POST /xp/send", event(&alice.id, "acme.item.create")),
        ("POST /direct/send", json!({"agent_id": alice.id, "payload": ""})),
        (&format!("POST /xp/files?to={}", alice.id), json!({})),
        ("POST /xp/send", event("xp://localhost:1", "a.b")),
        ("POST /xp/transactions", step("xp.key.revoke", "a.b")),
        ("POST /xp/transactions", step("a.b", "xp.key.revoke")),
    ] {
        let (status, reply) = alice.call_as(&token, route, &body);
        assert_eq!((status, &reply["code"]), (403, &json!("SCOPE_REQUIRED")), "{route} {body}");
    }
    assert_eq!(alice.call_as(&token, "PUT /contacts", "").0, 405);
    let worker = alice.token("worker", "services");
    let offer =
        |access| alice.call_as(&worker, "PUT /xp/collections/a.b", json!({"access": access})).0;
    assert_eq!((offer("grant"), offer("public")), (200, 403));
    assert_eq!(alice.get(&format!("/contacts/{}", bob.id))["contact"]["trust_level"], "trusted");
}

#[test]
fn every_route_asks_for_the_scope_that_the_document_names() {
    let daemon = Daemon::new(&[]);
    let tokens =
        ["read", "messages", "services", "trust"].map(|scope| (scope, daemon.token(scope, scope)));
    let mut open = Vec::new();
    for (method, path, operation) in operations(document(&daemon)) {
        let route = format!("{method} {}", path.replace(['{', '}'], ""));
        let Some(needed) = operation.pointer("/security/0/token/0") else {
            open.push(route);
            continue;
        };
        let status =
            |token: &str| daemon.request(&route, &[("Authorization", token)], "!").status();
        assert_eq!(status("Bearer kith_00"), 401, "{route}");
        for (scope, token) in &tokens {
            assert_eq!(
                status(token) == 403,
                needed != scope && needed != "read",
                "{route} as {scope}"
            );
        }
    }
    assert_eq!(
        open,
        [
            "GET /health",
            "GET /ui",
            "GET /ui/files/name",
            "POST /ui/sessions",
            "GET /xslap",
            "POST /xslap/negotiate"
        ]
    );
}

#[test]
fn a_request_with_no_token_gets_only_the_open_routes() {
    let daemon = Daemon::new(&[]);
    let address = fs::read_to_string(daemon.file("api.port")).unwrap();
    let status = |route: &str| {
        let mut socket = TcpStream::connect(&address).unwrap();
        write!(socket, "{route} HTTP/1.1\r\nHost: {address}\r\n\r\n").unwrap();
        let line = BufReader::new(socket).lines().next().unwrap().unwrap();
        line.split(' ').nth(1).unwrap().to_owned()
    };
    assert_eq!(status("GET /health"), "200");
    for (method, path, operation) in operations(document(&daemon)) {
        let route = format!("{method} {}", path.replace(['{', '}'], ""));
        if operation.pointer("/security/0/token/0").is_some() {
            assert_eq!(status(&route), "401", "{route}");
        }
    }
    // What the table of routes does not list, beside and under those that are open.
    for route in [
        "HEAD /status",
        "OPTIONS /contacts",
        "POST /health",
        "DELETE /ui/sessions",
        "GET /health/../status",
        "GET /ui/files/../../status",
        "PUT /xslap",
        "PUT /mcp",
        "GET /mcp/stream",
        "GET /no/such/route",
    ] {
        assert_eq!(status(route), "401", "{route}");
    }
}

#[test]
fn a_token_lasts_until_it_is_revoked_and_its_streams_no_longer() {
    let mut daemon = Daemon::new(&[]);
    let kept = daemon.token("kept", "read");
    let doomed = daemon.token("doomed", "Messages,trust");
    assert!(
        failure(&mut daemon.command(&["tokens", "create", "kept", "--scope", "admin"]))
            .contains("already")
    );
    assert!(
        failure(&mut daemon.command(&["tokens", "create", "a/b", "--scope", "read"]))
            .contains("a token's name")
    );
    daemon.restart();
    assert!(daemon.run(&["tokens"]).contains("doomed  read, messages, trust"));
    let secret = kept.strip_prefix("Bearer ").unwrap();
    assert!(!daemon.has_on_disk(secret) && !daemon.log().contains(secret));

    let follow = |token: &str| {
        let stream = daemon.request("GET /xp/stream", &[("Authorization", token)], "");
        assert_eq!(stream.status(), 200);
        stream.into_body().into_reader()
    };
    let mut stream = follow(&doomed);
    daemon.run(&["tokens", "revoke", "doomed"]);
    stream.read_to_end(&mut Vec::new()).unwrap();
    daemon.restart();
    let status = |daemon: &Daemon, token| daemon.call_as(token, "GET /status", "").0;
    assert_eq!((status(&daemon, &kept), status(&daemon, &doomed)), (200, 401));

    let brief = daemon.ok("POST /tokens", json!({"name": "brief", "scopes": [], "expires_in": 1}));
    let brief = format!("Bearer {}", text(&brief["token"]));
    until("the token to expire", || status(&daemon, &brief) == 401);

    fs::remove_file(daemon.file("api-token")).unwrap();
    daemon.restart();
    assert_eq!(status(&daemon, &kept), 401);
    assert_eq!(list(&daemon.get("/tokens")["tokens"]), [Value::Null; 0]);
}

#[test]
fn a_link_opens_the_dashboard_once() {
    let mut daemon = Daemon::new(&[]);
    let link = daemon.run(&["ui", "--no-open"]);
    let (page, code) = link.trim().split_once("#code=").unwrap();
    assert!(
        page.ends_with("/ui")
            && !link.contains(&fs::read_to_string(daemon.file("api-token")).unwrap())
    );
    let page = daemon.request("GET /ui", &[("Authorization", "")], "");
    assert!(
        page.headers()["content-security-policy"]
            .to_str()
            .unwrap()
            .starts_with("default-src 'none'")
    );

    let open = |code: &str| daemon.call_as("", "POST /ui/sessions", json!({"code": code}));
    assert_eq!((open("").0, open(&"0".repeat(32)).0, open(&"0".repeat(2000)).0), (401, 401, 413));
    assert_eq!(daemon.call_as(&format!("Bearer {code}"), "GET /status", "").0, 401);
    let session = format!("Bearer {}", text(&open(code).1["token"]));
    assert_eq!(open(code).0, 401);
    assert_eq!(daemon.call_as(&session, "POST /invitations", "").0, 201);
    assert_eq!(daemon.call_as(&session, "GET /tokens", "").0, 403);
    let made = daemon.call_as(&daemon.token("admin", "admin"), "POST /ui/links", "").1;
    daemon.run(&["tokens", "revoke", "admin"]);
    assert_eq!(open(text(&made["url"]).split_once("#code=").unwrap().1).0, 401);
    daemon.restart();
    assert_eq!(daemon.call_as(&session, "GET /status", "").0, 401);
}
