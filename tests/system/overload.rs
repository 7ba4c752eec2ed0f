//! More load than a daemon or its peers can carry.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::daemon::{Daemon, PATIENCE};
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
            alice.publish("burst", [&[0; 12_000][..], &n.to_be_bytes()].concat());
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
        assert!(heard.hear().await.ends_with(&n.to_be_bytes()), "message {n}");
    }
    publisher.await.unwrap();
}

#[test]
fn large_messages_wait_for_room_and_hold_up_nothing_else() {
    let (alice, bob) = Daemon::pair();
    // The daemon says "100 Continue" once it has room for the body.
    let offer = || {
        let [address, token] =
            ["api.port", "api-token"].map(|name| fs::read_to_string(alice.file(name)).unwrap());
        let mut stream = TcpStream::connect(address.trim()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let head = format!(
            "POST /xp/send HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {}\r\n\
             Expect: 100-continue\r\nContent-Length: 4000000\r\n\r\n",
            token.trim()
        );
        stream.write_all(head.as_bytes()).unwrap();
        stream
    };
    let answer = |stream: &TcpStream| BufReader::new(stream).lines().next().unwrap();
    let mut in_hand = Vec::new();
    for _ in 0..4 {
        assert_eq!(answer(in_hand.push_mut(offer())).unwrap(), "HTTP/1.1 100 Continue");
    }

    let waiting = offer();
    alice.deliver(&bob, json!("small"));
    alice.trust(&bob.id, "known");
    waiting.set_nonblocking(true).unwrap();
    assert_eq!(answer(&waiting).unwrap_err().kind(), ErrorKind::WouldBlock);

    in_hand.pop();
    waiting.set_nonblocking(false).unwrap();
    assert_eq!(answer(&waiting).unwrap(), "HTTP/1.1 100 Continue");
}
