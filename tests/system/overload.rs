//! More load than a daemon or its peers can carry.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::daemon::{Daemon, PATIENCE, until};
use crate::mock::Mock;

#[tokio::test(flavor = "multi_thread")]
async fn a_publisher_keeps_to_the_pace_of_its_slowest_contact() {
    // Twice what a peer's queue and its stream hold together.
    const COUNT: u32 = 800;
    let (alice, keen) = Daemon::pair();
    let mut slow = Mock::connect(&alice).await;
    alice.trust(&slow.agent.id().to_string(), "known");
    let mut heard = slow.gossip_holding(1, "burst".parse().unwrap());
    // With a peer that keeps up, gossipsub alone would never refuse a message.
    let _reader = keen.stream("/events?topic=burst");
    alice.await_audience("burst", 2);

    let (published, mut progress) = mpsc::channel(COUNT as usize);
    let publisher = spawn_blocking(move || {
        for n in 0..COUNT {
            alice
                .publish("burst", [&[0; 12_000][..], format!("<message {n}>").as_bytes()].concat());
            published.blocking_send(()).unwrap();
        }
        alice
    });
    // The contact reads only while the publisher stands still.
    for n in 0..COUNT {
        while n % 100 == 0
            && let Ok(Some(())) = timeout(Duration::from_millis(100), progress.recv()).await
        {
        }
        let batch = heard.hear().await;
        assert!(String::from_utf8_lossy(&batch).contains(&format!("<message {n}>")), "message {n}");
    }
    publisher.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn little_is_kept_for_a_stranger_that_stalls_and_the_publisher_is_told() {
    let (alice, keen) = Daemon::pair();
    alice.trust(&keen.id, "known");
    let mut stalled = Mock::connect(&alice).await;
    let mut heard = stalled.gossip_holding(1, "burst".parse().unwrap());
    let _reader = keen.stream("/events?topic=burst");
    alice.await_audience("burst", 2);

    // Its queue could hold 256 of these, and the mock and the stream hold about 20.
    let sent = (0..80).take_while(|_| alice.publish("burst", [0; 250_000]) == 2).count();
    assert!((16..80).contains(&sent), "{sent}");
    assert!(alice.get("/status")["warnings"].to_string().contains("cannot keep up"));

    for _ in 0..sent {
        heard.hear().await;
    }
    until("it is sent messages again", || alice.publish("burst", "again") == 2);
}

#[test]
fn large_messages_wait_for_room_and_hold_up_nothing_else() {
    let (alice, bob) = Daemon::pair();
    let request = |route: &str, rest: &str| {
        let [address, token] =
            ["api.port", "api-token"].map(|name| fs::read_to_string(alice.file(name)).unwrap());
        let mut stream = TcpStream::connect(address.trim()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let head = format!("Host: localhost\r\nAuthorization: Bearer {}", token.trim());
        write!(stream, "POST {route} HTTP/1.1\r\n{head}\r\n{rest}").unwrap();
        stream
    };
    // The daemon says "100 Continue" once it has room for the body.
    let offer = |route| request(route, "Expect: 100-continue\r\nContent-Length: 4000000\r\n\r\n");
    let answer = |stream: &TcpStream| BufReader::new(stream).lines().next().unwrap();
    let mut in_hand = Vec::new();
    for route in [["/contacts"; 4], ["/xp/call"; 4], ["/xp/send"; 4]].concat() {
        assert_eq!(answer(in_hand.push_mut(offer(route))).unwrap(), "HTTP/1.1 100 Continue");
    }

    let waiting = ["/contacts", "/xp/call", "/xp/send"].map(offer);
    alice.deliver(&bob, json!("small"));
    alice.trust(&bob.id, "known");
    let body = json!({"topic": "local:small", "payload": ""}).to_string();
    let chunked =
        format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{body}\r\n0\r\n\r\n", body.len());
    assert_eq!(answer(&request("/publish", &chunked)).unwrap(), "HTTP/1.1 200 OK");
    for waiting in &waiting {
        waiting.set_nonblocking(true).unwrap();
        assert_eq!(answer(waiting).unwrap_err().kind(), ErrorKind::WouldBlock);
        waiting.set_nonblocking(false).unwrap();
    }

    in_hand.pop();
    assert_eq!(answer(&waiting[2]).unwrap(), "HTTP/1.1 100 Continue");
}
