//! What the assistant's tools give is never lost, never too long for a client, and has no file's key.

use std::net::TcpStream;

use super::assistant::texts;
use super::*;

const MAX_RESULT_LEN: usize = 20_000;

/// Sends a message that must arrive.
fn say(from: &Daemon, to: &Daemon, words: &str) -> Value {
    let event = json!({"to": to.id, "kind": "xp.message.direct", "payload": {"text": words}, "wait_ms": PATIENCE.as_millis()});
    from.ok("POST /xp/send", event)
}

fn now() -> Value {
    json!({"wait_seconds": 0})
}

/// The text of each message, with `!` after one that is marked as repeated.
fn marked_texts(page: &Value) -> Vec<String> {
    let mark = |it: &Value| if it["repeated"] == true { "!" } else { "" };
    list(&page["messages"]).iter().map(|it| text(&it["payload"]["text"]) + mark(it)).collect()
}

impl Assistant {
    /// As `ok`, for a result that must fit a client.
    #[track_caller]
    fn fitting(&mut self, name: &str, arguments: Value) -> Value {
        let mut result = self.call(name, arguments)["result"].take();
        let length = text(&result["content"][0]["text"]).encode_utf16().count();
        assert!(result["isError"] != true && length <= MAX_RESULT_LEN, "{length}");
        result["structuredContent"].take()
    }

    /// A text that was cut, joined with all that follows.
    fn whole(&mut self, start: &Value, more: &Value) -> String {
        let mut whole = text(start);
        let mut more = more.clone();
        while !more.is_null() {
            let mut next = self.fitting("kith_more", json!({"cursor": more["cursor"]}));
            whole += &text(&next["part"]);
            more = next["more"].take();
        }
        whole
    }
}

#[test]
fn a_message_is_read_only_once_its_client_has_shown_that_it_has_it() {
    let (bob, alice) = Daemon::pair();
    for _ in 0..2 {
        let mut dying = Assistant::of(&bob);
        dying.begin("tools/call", json!({"name": "kith_inbox", "arguments": {}}));
        dying.ok("kith_whoami", json!({}));
    }
    let sent = say(&alice, &bob, "one");
    assert_eq!(texts(&Assistant::of(&bob).ok("kith_inbox", now())), ["one"]);
    assert_eq!(alice.fate(&sent)["read"], false);

    let mut next = Assistant::of(&bob);
    assert_eq!(marked_texts(&next.ok("kith_inbox", now())), ["one!"]);
    next.write(json!({"method": "notifications/cancelled", "params": {"requestId": next.last_id}}));
    let mut last = Assistant::of(&bob);
    until("the page to come back", || marked_texts(&last.ok("kith_inbox", now())) == ["one!"]);
    assert_eq!(alice.fate(&sent)["read"], false);
    last.ok("kith_whoami", json!({}));
    assert_eq!(alice.fate(&sent)["read"], true);
    assert!(texts(&Assistant::of(&bob).ok("kith_inbox", now())).is_empty());
}

#[test]
fn a_client_that_asks_only_once_gets_a_message_at_most_twice() {
    let (mut bob, alice) = Daemon::pair();
    let ask =
        |bob: &Daemon, arguments| marked_texts(&Assistant::of(bob).ok("kith_inbox", arguments));
    say(&alice, &bob, "one");
    assert_eq!(ask(&bob, now()), ["one"]);
    say(&alice, &bob, "two");
    bob.restart();
    assert_eq!(ask(&bob, now()), ["one!", "two"]);
    assert_eq!(ask(&bob, now()), ["two!"]);

    let sent = say(&alice, &bob, "three");
    let seq = Assistant::of(&bob).ok("kith_inbox", now())["messages"][0]["seq"].take();
    assert!(ask(&bob, json!({"wait_seconds": 0, "received_through": seq})).is_empty());
    assert_eq!(alice.fate(&sent)["read"], true);
}

#[test]
fn each_named_reader_has_its_own_place() {
    let (mut bob, alice) = Daemon::pair();
    let read = |bob: &Daemon, reader: Option<&str>| {
        let mut assistant = Assistant::of(bob);
        let page = assistant.ok("kith_inbox", json!({"wait_seconds": 0, "reader": reader}));
        assistant.ok("kith_whoami", json!({}));
        marked_texts(&page)
    };
    say(&alice, &bob, "one");
    assert_eq!(read(&bob, Some("planner")), ["one"]);
    say(&alice, &bob, "two");
    bob.restart();
    assert_eq!(read(&bob, None), ["one", "two"]);
    assert_eq!(read(&bob, Some("planner")), ["two"]);
    assert_eq!(read(&bob, Some("tester")), ["one", "two"]);
    assert!(read(&bob, Some("planner")).is_empty() && read(&bob, None).is_empty());
}

#[test]
fn a_request_over_http_that_breaks_off_takes_no_message_with_it() {
    let (bob, alice) = Daemon::pair();
    let token = bob.token("agent", "messages");
    let headers = [
        ("Accept", "application/json, text/event-stream"),
        ("Content-Type", "application/json"),
        ("Mcp-Session-Id", "one"),
        ("Authorization", &token),
    ];
    let request = |id: u64, arguments: Value| {
        let params = json!({"name": "kith_inbox", "arguments": arguments});
        json!({"jsonrpc": "2.0", "id": id, "method": "tools/call", "params": params}).to_string()
    };
    let ask = |id| {
        let response = bob.request("POST /mcp", &headers, &request(id, now()));
        response.into_body().read_to_string().unwrap()
    };
    ask(1);

    let mut broken = TcpStream::connect(text(&bob.get("/status")["api_address"])).unwrap();
    let body = request(2, json!({}));
    let head = headers.map(|(name, value)| format!("{name}: {value}\r\n")).concat();
    let length = body.len();
    write!(
        broken,
        "POST /mcp HTTP/1.1\r\nHost: localhost\r\n{head}Content-Length: {length}\r\n\r\n{body}"
    )
    .unwrap();
    assert!(BufReader::new(broken).lines().next().unwrap().unwrap().contains("200"));

    let sent = say(&alice, &bob, "the handover");
    assert!(ask(3).contains("the handover"));
    assert_eq!(alice.fate(&sent)["read"], false);
    assert!(!ask(4).contains("the handover"));
    assert_eq!(alice.fate(&sent)["read"], true);
}

#[test]
fn pages_fit_a_client_and_a_long_message_comes_in_parts() {
    let (bob, alice) = Daemon::pair();
    let mut said =
        Vec::from_iter((0..7).map(|n| format!("report {n}: {}", "passes. ".repeat(700))));
    said.insert(3, "\"é\u{1f600}\n\u{1}".repeat(9000));
    said.iter().for_each(|words| drop(say(&alice, &bob, words)));
    let mut assistant = Assistant::of(&bob);

    for tool in ["kith_inbox", "kith_history"] {
        let mut arguments = if tool == "kith_inbox" { now() } else { json!({}) };
        let mut heard = Vec::new();
        while heard.len() < said.len() {
            let page = assistant.fitting(tool, arguments.clone());
            assert_ne!(page["messages"], json!([]));
            for message in list(&page["messages"]) {
                heard.push(assistant.whole(&message["payload"]["text"], &message["more"]));
            }
            if let Some(cursor) = page.get("next_cursor") {
                arguments["cursor"] = cursor.clone();
            }
        }
        if tool == "kith_history" {
            heard.reverse();
        }
        assert!(heard == said, "{tool}");
    }
}

#[test]
fn any_other_long_result_comes_in_parts_too() {
    let (alice, _bob) = sharing("", &["notes.read"]);
    let mut assistant = Assistant::of(&alice);
    let long = "a line\n".repeat(8000);
    let result = json!({"content": [{"type": "text", "text": long}]});
    let call = json!({"agent": "bob", "kind": "notes.read_note", "payload": {"result": result}});
    let first = assistant.fitting("kith_call", call);
    assert!(assistant.whole(&first["part"], &first["more"]).ends_with(&long));
    let unknown = assistant.call("kith_more", json!({"cursor": "0-0"}));
    assert_eq!(unknown["result"]["structuredContent"]["error"]["code"], "ENTITY_NOT_FOUND");
}

#[test]
fn no_tool_shows_the_key_of_a_file() {
    let (bob, alice) = Daemon::pair();
    alice.ok(&format!("POST /xp/files?to={}&name=plan.txt", bob.id), "the plan");
    let key = text(&bob.await_inbox(1)[0]["payload"]["attachment"]["key"]);
    for (daemon, tool) in [(&bob, "kith_inbox"), (&bob, "kith_history"), (&alice, "kith_history")] {
        let shown = Assistant::of(daemon).call(tool, json!({})).to_string();
        assert!(shown.contains("plan.txt") && !shown.contains(&key), "{shown}");
    }
}

#[test]
fn the_inbox_command_counts_as_read_only_what_it_has_printed() {
    let (bob, alice) = Daemon::pair();
    let sent = ["one", "two"].map(|words| say(&alice, &bob, words));
    let read = || sent.each_ref().map(|it| alice.fate(it)["read"].take());
    let (reader, closed) = std::io::pipe().unwrap();
    drop(reader);
    bob.command(&["inbox"]).stdout(closed).status().unwrap();
    assert_eq!(read(), [false, false]);
    assert!(bob.run(&["inbox", "--follow", "--limit", "1"]).contains("one"));
    assert_eq!(read(), [true, false]);
    bob.run(&["inbox"]);
    assert_eq!(read(), [true, true]);
}

#[test]
fn a_client_that_goes_before_it_is_given_a_controlled_message_spends_no_view() {
    let (bob, alice) = Daemon::pair();
    alice.run(&["send", &bob.id, "the code", "--views", "1", "--wait", "60"]);
    let id = text(&bob.await_inbox(1)[0]["id"]);
    bob.await_value(&format!("/xp/open/{id}"), "/views", 1);
    let open = json!({"name": "kith_open", "arguments": {"id": id}});

    for cancels in [true, false] {
        let mut leaving = Assistant::of(&bob);
        // While this is held the view cannot reach the disk, and so the text is not given.
        let database = rusqlite::Connection::open(bob.file("kith.db")).unwrap();
        database.execute_batch("BEGIN IMMEDIATE").unwrap();
        let request = leaving.begin("tools/call", open.clone());
        for _ in 0..20 {
            leaving.request("ping", json!({}));
        }
        if cancels {
            let params = json!({"requestId": request});
            leaving.write(json!({"method": "notifications/cancelled", "params": params}));
            leaving.request("ping", json!({}));
        }
        drop(leaving);
        // Greeting another client takes the daemon longer than seeing that one has gone.
        drop(Assistant::of(&bob));
    }

    let mut assistant = Assistant::of(&bob);
    let opened = assistant.ok("kith_open", json!({"id": id[..8]}));
    assert_eq!(opened["payload"]["text"], "the code");
    let params = json!({"requestId": assistant.last_id});
    assistant.write(json!({"method": "notifications/cancelled", "params": params}));
    assert_eq!(assistant.request("tools/call", open)["result"]["isError"], true);
}
