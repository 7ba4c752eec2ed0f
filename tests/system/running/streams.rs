//! Server-sent events: where a stream resumes, and what a client that stops reading can cost.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::daemon::{Daemon, Stream, b64, until};

/// The first id on a stream, which is then closed.
fn first_id(daemon: &Daemon, route: &str, body: &str) -> String {
    let stream = BufReader::new(daemon.request(route, &[], body).into_body().into_reader());
    let mut lines = stream.lines().map(Result::unwrap).take_while(|line| line != ":");
    lines.find_map(|line| Some(line.strip_prefix("id: ")?.to_owned())).expect("an id")
}

/// A client that asks for a stream, and reads only its status line.
fn stall(daemon: &Daemon, path: &str) -> TcpStream {
    let [address, token] =
        ["api.port", "api-token"].map(|name| fs::read_to_string(daemon.file(name)).unwrap());
    let mut client = TcpStream::connect(&address).unwrap();
    let head = format!("Host: {address}\r\nAuthorization: Bearer {token}");
    write!(client, "GET {path} HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
    assert!(BufReader::with_capacity(32, &client).lines().next().unwrap().unwrap().contains("200"));
    client
}

fn say(daemon: &Daemon, text: &str) {
    daemon.ok("POST /direct/send", json!({"agent_id": daemon.id, "payload": b64(text)}));
}

#[test]
fn a_stream_that_breaks_before_its_first_event_misses_none() {
    let daemon = Daemon::new(&[]);
    say(&daemon, "before");
    for (route, body) in
        [("GET /xp/stream", ""), ("GET /direct/events", ""), ("POST /xp/store/subscribe", "{}")]
    {
        let id = first_id(&daemon, route, body);
        let event = json!({"to": daemon.id, "kind": "xp.message.direct", "payload": {"text": "x"}});
        let missed = daemon.ok("POST /xp/send", event)["id"].to_string();
        let resumed = Stream::read(daemon.request(route, &[("Last-Event-ID", &id)], body));
        assert!(resumed.next().to_string().contains(&missed), "{route}");
    }
}

#[test]
fn an_id_past_the_end_skips_nothing_new() {
    let daemon = Daemon::new(&[]);
    say(&daemon, "before");
    let resume = |route| Stream::read(daemon.request(route, &[("Last-Event-ID", "1000")], ""));
    let events = resume("GET /xp/stream");
    let messages = resume("GET /direct/events");
    say(&daemon, "new");
    assert_eq!(events.next()["payload"]["text"], "new");
    assert_eq!(messages.next()["payload"], b64("new"));
}

#[test]
fn stalled_readers_hold_little_memory_and_stop_nobody() {
    const EVENTS: u64 = 12;
    let daemon = Daemon::new(&[]);
    // More than the sockets' buffers hold.
    (0..EVENTS).for_each(|_| daemon.deliver(&daemon, json!("x".repeat(400_000))));
    let before = daemon.peak_memory_mb();

    let _stalled = Vec::from_iter((0..200).map(|_| stall(&daemon, "/xp/stream?after=0")));
    let keen = daemon.stream("/xp/stream?after=0");
    assert!((1..=EVENTS).all(|seq| keen.next()["seq"] == seq));
    let mut earlier = None;
    until("the stalled streams to come to rest", || {
        daemon.deliver(&daemon, json!("more"));
        keen.next();
        std::mem::replace(&mut earlier, daemon.peak_memory_mb()) == earlier
    });
    if let Some((before, after)) = before.zip(daemon.peak_memory_mb()) {
        assert!(after - before < 120, "from {before} MB to {after} MB");
    }
}

#[test]
fn stalled_readers_of_topics_share_one_limit_and_are_told() {
    // Together these fit one reader's queue, but not four times that for twenty readers.
    const MESSAGES: u64 = 75;
    let daemon = Daemon::new(&[]);
    let stalled = [(); 20].map(|()| daemon.request("GET /events?topic=local:news", &[], ""));
    (0..MESSAGES).for_each(|_| _ = daemon.publish("local:news", [0; 200_000]));

    let mut all_missed = 0;
    for stream in stalled.map(Stream::read) {
        let mut left = MESSAGES;
        while left > 0 {
            let missed = stream.next()["data"]["missed"].as_u64();
            left -= missed.unwrap_or(1);
            all_missed += missed.unwrap_or(0);
        }
    }
    assert!(all_missed > 0);
}
