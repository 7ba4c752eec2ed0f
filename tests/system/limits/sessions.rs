//! Limits on a session with the XSLAP hub.

use serde_json::json;

use super::{check_memory, json_len, x};
use crate::daemon::{Daemon, text};
use crate::worker::Worker;
use crate::xslap::Client;

#[test]
fn of_running_commands() {
    let (bob, alice) = Daemon::pair();
    let worker = Worker::register(&bob, json!([{"kind": "a.slow"}]));
    let (mut client, _) = Client::ready(&alice, "a", "member");
    let call = format!("call {} a.slow --timeout 120", bob.id);
    let running = Vec::from_iter((0..32).map(|_| (client.submit(&*call), worker.take())));
    let refused = client.execute("status");
    assert_eq!(refused["errorCode"], "RATE_LIMIT_EXCEEDED");
    assert!(refused.to_string().contains("32 commands running"), "{refused}");

    let (receipt, taken) = &running[0];
    worker.answer(taken, json!({}));
    while client.response(receipt)["status"] == "pending" {}
    assert_eq!(client.execute("status")["status"], "success");
    check_memory(&[&alice]);
}

#[test]
fn of_what_comes_before_a_token() {
    /// The handshake, the separator of each record, and the headers of a short and a long frame.
    const OTHER_BYTES: usize = r#"{"protocol":"json","version":1}"#.len() + 2 + 6 + 8;
    let daemon = Daemon::new(&[]);
    let token = daemon.hub_token("a", "admin", 3600);
    let record = |len| json!({"type": 1, "target": "AuthenticateAsync", "arguments": [token], "headers": {"a": x(len)}});
    let send = |total: usize| {
        let mut client = Client::greeted(&daemon);
        client.send(record(total - OTHER_BYTES - json_len(&record(0))));
        client
    };
    send(32 * 1024 + 1).closes_with("over 32768 bytes");
    send(32 * 1024).event("ReceiveEventConfig");
    check_memory(&[&daemon]);
}

#[test]
fn of_a_result_that_is_kept() {
    let (bob, alice) = Daemon::pair();
    let worker = Worker::register(&bob, json!([{"kind": "a.b"}]));
    let (mut client, _) = Client::ready(&alice, "a", "member");
    let mut run_twice = |len: usize| {
        let command =
            json!({"command": format!("call {} a.b", bob.id), "transactionId": len.to_string()});
        let first = worker.serve(x(len).into(), || client.result(command.clone())).1;
        assert_eq!(text(&first["payload"]).len(), len);
        (first, client.result(command))
    };
    let room = 4096 - json_len(&run_twice(0).0);
    let (first, repeat) = run_twice(room);
    assert_eq!((json_len(&first), &repeat), (4096, &first));
    let (first, repeat) = run_twice(room + 1);
    assert_eq!((json_len(&first), repeat), (4097, json!(null)));
    check_memory(&[&alice]);
}
