//! MCP's events extension.

use super::serve::team;
use super::*;
use crate::daemon::Stream;

const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";

/// The parameters of a request in the revision of MCP that has no handshake.
fn modern(mut params: Value) -> Value {
    params["_meta"] = json!({
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientCapabilities": {},
        "io.modelcontextprotocol/clientInfo": {"name": "test", "version": "1"},
    });
    params
}

fn subscription(mut params: Value) -> Value {
    params["name"] = "kith.message".into();
    modern(params)
}

fn client(daemon: &Daemon) -> Assistant {
    Assistant::spawn(&mut daemon.command(&["mcp", "serve", "--no-start"]))
}

impl Assistant {
    fn poll(&mut self, params: Value) -> Value {
        self.request("events/poll", subscription(params))["result"].take()
    }

    /// The next notification of this kind on a stream.
    fn notice(&self, kind: &str, stream: u64) -> Value {
        let method = format!("notifications/events/{kind}");
        let mut all = std::iter::repeat_with(|| self.messages.recv_timeout(PATIENCE).unwrap());
        let params = all.find(|it| it["method"] == method).unwrap()["params"].take();
        assert_eq!(params["_meta"][SUBSCRIPTION], stream);
        params
    }
}

#[test]
fn a_poll_points_to_contacts_messages_and_leaves_them_unread() {
    let (mut bob, alice) = Daemon::pair();
    let stranger = Daemon::new(&[&bob]);
    bob.run(&["contacts", "add", &alice.id, "--label", "alice"]);
    let mut host = client(&bob);
    let server = host.request("server/discover", modern(json!({})))["result"].take();
    assert_eq!(server["capabilities"]["extensions"]["io.modelcontextprotocol/events"], json!({}));
    let kind = host.request("events/list", modern(json!({})))["result"]["events"][0].take();

    alice.deliver(&bob, json!("before"));
    let start = host.poll(json!({"cursor": null}));
    assert_eq!(start["events"], json!([]));
    stranger.deliver(&bob, json!("psst"));
    let sent = [(); 2].map(|()| alice.send(&bob.id, json!("SECRET")).1);
    bob.restart();

    let mut host = client(&bob);
    let first = host.poll(json!({"cursor": start["cursor"], "maxEvents": 1}));
    let event = &first["events"][0];
    assert_eq!(event["eventId"], sent[0]["id"]);
    assert_eq!(event["data"], json!({"seq": event["data"]["seq"], "from": "alice"}));
    assert!(jsonschema::is_valid(&kind["payloadSchema"], &event["data"]));
    assert_eq!((&first["hasMore"], &first["resultType"]), (&json!(true), &json!("complete")));
    let second = host.poll(json!({"cursor": first["cursor"]}));
    assert_eq!((list(&second["events"]).len(), &second["hasMore"]), (1, &json!(false)));
    assert_eq!(host.poll(json!({"cursor": second["cursor"]}))["events"], json!([]));
    until("the link", || alice.is_linked_to(&bob.machine));
    assert_eq!(alice.fate(&sent[0])["read"], false);

    for params in [json!({"cursor": "0", "maxAgeMs": 0}), json!({"cursor": "999999"})] {
        let gap = host.poll(params);
        assert_eq!((&gap["events"], &gap["truncated"]), (&json!([]), &json!(true)));
        assert_eq!(gap["cursor"], second["cursor"]);
    }
    for (method, params, code) in [
        ("events/poll", modern(json!({"name": "other"})), -32023),
        ("events/stream", subscription(json!({"arguments": {"from": "x"}})), -32602),
        ("events/poll", subscription(json!({"cursor": "soon"})), -32602),
        ("events/subscribe", subscription(json!({})), -32026),
    ] {
        assert_eq!(host.request(method, params)["error"]["code"], code);
    }
}

#[test]
fn a_stream_names_the_room_beats_and_resumes_from_its_cursor() {
    let (lead, link) = team();
    let coder = Daemon::new(&[]);
    coder.run(&["join", &link, "--as", "coder"]);
    let mut host = client(&coder);
    let stream = host.begin("events/stream", subscription(json!({"heartbeatMs": 1})));
    assert_eq!(host.notice("active", stream)["heartbeatMs"], 1000);
    lead.run(&["send", "#acme/design", "SECRET"]);
    let event = host.notice("event", stream);
    let seq = &event["data"]["seq"];
    assert_eq!(event["data"], json!({"seq": seq, "from": "lead", "room": "#acme/design"}));
    assert_eq!(host.notice("heartbeat", stream)["cursor"], event["cursor"]);

    host.write(json!({"method": "notifications/cancelled", "params": {"requestId": stream}}));
    host.request("events/list", modern(json!({})));
    lead.run(&["send", "coder", "meanwhile"]);
    let stream = host.begin("events/stream", subscription(json!({"cursor": event["cursor"]})));
    assert_eq!(host.notice("active", stream)["cursor"], event["cursor"]);
    assert_eq!(host.notice("event", stream)["data"]["room"], Value::Null);
}

#[test]
fn over_http_a_stream_needs_its_name_in_a_header_and_ends_with_its_token() {
    let daemon = Daemon::new(&[]);
    let token = daemon.token("agent", "messages");
    let open = |name| {
        let headers = [
            ("Authorization", token.as_str()),
            ("Accept", "application/json, text/event-stream"),
            ("Content-Type", "application/json"),
            ("MCP-Protocol-Version", "2026-07-28"),
            ("Mcp-Method", "events/stream"),
            ("Mcp-Name", name),
        ];
        let params = subscription(json!({}));
        let body = json!({"jsonrpc": "2.0", "id": 7, "method": "events/stream", "params": params});
        daemon.request("POST /mcp", &headers, &body.to_string())
    };
    assert_eq!(open("other").status(), 400);
    let stream = Stream::read(open("kith.message"));
    assert_eq!(stream.next()["method"], "notifications/events/active");
    daemon.deliver(&daemon, json!("note"));
    assert_eq!(stream.next()["params"]["_meta"][SUBSCRIPTION], 7);
    daemon.run(&["tokens", "revoke", "agent"]);
    daemon.deliver(&daemon, json!("too late"));
    let rest = stream.rest();
    assert!(rest.iter().all(|it| it["method"] != "notifications/events/event"), "{rest:?}");
}
