//! The API's guards, limits and error shapes.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use serde_json::json;

use crate::daemon::{Daemon, b64, text};

#[test]
fn a_proxy_from_the_environment_is_never_handed_the_token() {
    let daemon = Daemon::new(&[]);
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    proxy.set_nonblocking(true).unwrap();
    let url = format!("http://{}", proxy.local_addr().unwrap());
    let mut command = daemon.command(&["status"]);
    command.envs(["http_proxy", "HTTP_PROXY", "ALL_PROXY"].map(|name| (name, &url)));
    command.env_remove("no_proxy").env_remove("NO_PROXY");
    assert!(command.output().unwrap().status.success());
    assert_eq!(proxy.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn pages_and_strangers_are_kept_out() {
    let daemon = Daemon::new(&[]);
    let status = |route, header| daemon.request(route, &[header], "").status().as_u16();
    assert_eq!(status("GET /health", ("Authorization", "")), 200);
    for wrong in ["", "Bearer", "Bearer 00", "Basic abc"] {
        assert_eq!(status("GET /contacts", ("Authorization", wrong)), 401);
        assert_eq!(status("GET /nowhere", ("Authorization", wrong)), 401);
    }
    for foreign in [
        ("Host", "rebound.test"),
        ("Host", "localhost.rebound.test"),
        ("Origin", "http://page.test"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "null"),
    ] {
        assert_eq!((status("GET /contacts", foreign), status("GET /health", foreign)), (403, 403));
    }
    assert_eq!(status("GET /contacts", ("Host", "localhost:9")), 200);

    let token = std::fs::read_to_string(daemon.file("api-token")).unwrap();
    for name in ["token", "access_token"] {
        let route = format!("GET /contacts?{name}={}", token.trim());
        assert_eq!(daemon.request(&route, &[("Authorization", "")], "").status(), 401);
    }
    let shown = daemon.log() + &daemon.run(&["ui", "--no-open"]) + &daemon.run(&["mcp", "config"]);
    assert!(!shown.contains(token.trim()));

    #[cfg(target_os = "linux")]
    {
        use std::os::unix::fs::PermissionsExt;

        let opener = daemon.file("xdg-open");
        let arguments = daemon.file("arguments");
        std::fs::write(&opener, format!("#!/bin/sh\necho \"$@\" > {arguments:?}\n")).unwrap();
        std::fs::set_permissions(&opener, PermissionsExt::from_mode(0o700)).unwrap();
        let mut ui = daemon.command(&["ui"]);
        crate::daemon::succeeded(
            ui.env("PATH", daemon.file("")).env("DISPLAY", ":0").output().unwrap(),
        );
        let given = || std::fs::read_to_string(&arguments).unwrap_or_default();
        crate::daemon::until("the browser", || given().contains("open.html"));
        assert!(!given().contains(token.trim()));
    }
}

#[test]
fn every_refusal_has_a_code_and_a_cause() {
    let daemon = Daemon::new(&[]);
    let id = "ab".repeat(32);
    for (route, body, status, cause) in [
        ("POST /contacts", "{".to_owned(), 400, "EOF"),
        ("POST /contacts", "[]".to_owned(), 400, "object"),
        ("POST /contacts", json!({"agent_id": "zz"}).to_string(), 400, "64 hex digits"),
        (
            "POST /contacts",
            json!({"agent_id": id, "trust_level": "pal"}).to_string(),
            400,
            "known, trusted",
        ),
        ("POST /publish", json!({"topic": "t", "payload": "!"}).to_string(), 400, "base64"),
        (
            "POST /xp/send",
            json!({"to": id, "kind": "a b", "payload": 1}).to_string(),
            400,
            "a kind is",
        ),
        (
            "POST /xp/send",
            json!({"to": "nobody", "kind": "a.b", "payload": 1}).to_string(),
            400,
            "label",
        ),
        ("GET /xp/inbox?limit=1001", String::new(), 400, "1000"),
        ("GET /xp/inbox?after=x", String::new(), 400, "after"),
        ("GET /contacts/zz", String::new(), 400, "64 hex digits"),
        (&format!("GET /xp/outbox/{id}"), String::new(), 404, "no event"),
        (&format!("DELETE /xp/groups/{id}/messages?after=2"), String::new(), 400, "no parameters"),
        (&format!("DELETE /xp/mailboxes/{id}?domian=a.test"), String::new(), 400, "domian"),
        (
            &format!("POST /xp/delegations/{id}/answer"),
            json!({"error": {"code": "ENTITY_NOT_FUOND"}}).to_string(),
            400,
            "error codes",
        ),
        ("GET /nowhere", String::new(), 404, "no such route"),
        ("PUT /contacts", String::new(), 405, "method"),
    ] {
        let (actual, reply) = daemon.call(route, body);
        assert_eq!(
            (actual, &reply["ok"], reply["code"].is_string()),
            (status, &json!(false), true),
            "{route}"
        );
        assert!(text(&reply["error"]).contains(cause), "{route}: {reply}");
    }
}

#[test]
fn limits_hold_to_the_byte() {
    let (alice, bob) = Daemon::pair();
    let messages = bob.stream("/events?topic=t");
    alice.await_audience("t", 1);
    let send = |payload: String| {
        alice.call(
            "POST /xp/send",
            format!(
                r#"{{"to": "{}", "kind": "a.b", "wait_ms": 60000, "payload": {payload}}}"#,
                bob.id
            ),
        )
    };
    let topic =
        |len| alice.call("POST /publish", json!({"topic": "t", "payload": b64(vec![7; len])}));
    let event = |len| send(format!("\"{}\"", "x".repeat(len - 2)));
    let direct = |len| {
        alice.call(
            "POST /direct/send",
            json!({"agent_id": bob.id, "payload": b64(vec![0xff; len]), "wait_ms": 60_000}),
        )
    };
    let nested = |depth| send("[".repeat(depth) + &"]".repeat(depth));
    let cases: [(&dyn Fn(usize) -> _, _, _); 4] = [
        (&topic, 256 << 10, "limits.topic_message_bytes"),
        (&event, 1 << 20, "limits.event_payload_bytes"),
        (&direct, 1 << 20, "limits.event_payload_bytes"),
        (&nested, 64, "limits.json_depth"),
    ];
    for (attempt, limit, name) in cases {
        assert_eq!(attempt(limit).0, 200, "{name}");
        let (status, reply) = attempt(limit + 1);
        assert!(status == 413 && text(&reply["error"]).contains(name), "{reply}");
    }
    assert_eq!(nested(100_000).0, 413);
    messages.expect(vec![7; 256 << 10]);
    assert_eq!(bob.inbox().len(), 3);
}

#[test]
fn the_hundred_thousandth_contact_is_the_last() {
    let mut daemon = Daemon::prepare(&[]);
    let contacts: Vec<_> = (1..100_000)
        .map(|n| format!(r#"{{"agent_id":"{n:064x}","trust_level":"known"}}"#))
        .collect();
    std::fs::write(
        daemon.file("contacts.json"),
        format!(r#"{{"contacts":[{}]}}"#, contacts.join(",")),
    )
    .unwrap();
    daemon.start();
    let add = |digits: &str| daemon.call("POST /contacts", json!({"agent_id": digits.repeat(32)}));
    assert_eq!(add("aa").0, 201);
    let (status, reply) = add("bb");
    assert!(status == 429 && text(&reply["error"]).contains("limits.contacts"), "{reply}");
}

#[test]
fn a_connection_outlives_a_late_body_that_its_route_has_no_use_for() {
    let daemon = Daemon::new(&[]);
    let read = |name| std::fs::read_to_string(daemon.file(name)).unwrap();
    let mut connection = TcpStream::connect(read("api.port").trim()).unwrap();
    let headers = format!("Host: localhost\r\nAuthorization: Bearer {}", read("api-token").trim());
    let path = format!("/xp/files/{}/fetch", "ab".repeat(32));
    let head = format!("POST {path} HTTP/1.1\r\n{headers}\r\nContent-Length: 2\r\n\r\n");
    connection.write_all(head.as_bytes()).unwrap();
    connection.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    assert!(connection.peek(&mut [0]).is_err(), "it was answered before its body had come");

    connection.set_read_timeout(Some(crate::daemon::PATIENCE)).unwrap();
    let rest = format!("{{}}GET /health HTTP/1.1\r\n{headers}\r\nConnection: close\r\n\r\n");
    connection.write_all(rest.as_bytes()).unwrap();
    let mut replies = String::new();
    connection.read_to_string(&mut replies).unwrap();
    assert!(replies.starts_with("HTTP/1.1 404") && replies.contains("HTTP/1.1 200"), "{replies}");
}
