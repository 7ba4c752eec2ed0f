//! Crowds of mock peers. `KITH_CROWD` is how many identities each flood has.

use std::collections::VecDeque;
use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, thread};

use futures::{StreamExt, stream};
use kith_gossip::Layer;
use kith_identity::{AgentKey, MachineKey, UnixTime};
use serde_json::json;

use crate::daemon::{Daemon, list, until};
use crate::mock::{EVENTS, HOUR, Mock, announcement};

/// What a daemon with the usual limits may come to hold, whatever the size of the crowd.
const MEMORY_MB: u64 = 300;
const LINKS: usize = 64;
/// Between the trusted contact's events.
const PACE: Duration = Duration::from_millis(50);

fn crowd() -> usize {
    env::var("KITH_CROWD").map_or(100, |count| count.parse().unwrap())
}

/// Floods the first daemon while the second, a trusted contact, writes. All its events must be delivered.
#[allow(clippy::print_stdout, reason = "with --nocapture, it gives the manual's figures")]
fn withstands(what: &str, flood: impl AsyncFnOnce(&Daemon, &Daemon)) {
    let daemon = Daemon::configured(&[], &format!("limits.connections = {LINKS}"));
    let friend = Daemon::new(&[&daemon]);
    let is_over = AtomicBool::new(false);
    daemon.befriend(&friend);
    let delivered = thread::scope(|scope| {
        let writing = scope.spawn(|| {
            let mut count = 0_usize;
            while count == 0 || !is_over.load(Ordering::Relaxed) {
                friend.deliver(&daemon, json!(count));
                count += 1;
                thread::sleep(PACE);
            }
            count
        });
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let flooded = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            runtime.block_on(flood(&daemon, &friend))
        }));
        is_over.store(true, Ordering::Relaxed);
        assert!(flooded.is_ok());
        writing.join().unwrap()
    });
    assert!(daemon.is_linked_to(&friend.machine));
    if let Some(peak) = daemon.peak_memory_mb() {
        println!("{what}, {}: at most {peak} MB; {delivered} events delivered meanwhile", crowd());
        assert!(peak < MEMORY_MB, "{peak} MB");
    }
}

/// A new identity's link, unless the daemon has no room for it.
async fn stranger(daemon: &Daemon) -> Option<Mock> {
    Mock::greeting(daemon, |agent, machine| announcement(agent, machine, UnixTime::now())).await
}

#[test]
fn throwaway_identities_that_link_and_write() {
    withstands("identities that link", async |daemon, _| {
        let visit = async |_| {
            let mock = stranger(daemon).await?;
            let now = UnixTime::now();
            let receipts = mock.send(&[mock.event(&mock.agent, now, now + HOUR)]).await;
            Some((mock, receipts.len()))
        };
        let mut visits = stream::iter(0..crowd()).map(visit).buffered(4);
        let mut linked = VecDeque::new();
        let mut answered = 0;
        while let Some(visit) = visits.next().await {
            let Some((mock, receipts)) = visit else { continue };
            answered += receipts;
            linked.push_back(mock);
            // They stay until there are nearly as many as the daemon has room for.
            linked.drain(..linked.len().saturating_sub(LINKS / 2));
        }
        assert!(answered > crowd() / 2, "only {answered} got as far as a receipt");
        assert!(list(&daemon.get("/peers")["peers"]).len() <= LINKS);
    });
}

#[test]
fn throwaway_identities_that_are_announced() {
    withstands("identities that are announced", async |daemon, _| {
        let mut mock = Mock::connect(daemon).await;
        let gossip = mock.gossip(Layer::Agent.broadcast_topic());
        for batch in Vec::from_iter(0..crowd()).chunks(20) {
            let agents = Vec::from_iter(batch.iter().map(|_| AgentKey::generate()));
            for agent in &agents {
                gossip.say(announcement(agent, &MachineKey::generate(), UnixTime::now())).await;
            }
            let last = agents.last().unwrap().id().to_string();
            until("the announcements", || !daemon.discovered(&last).is_null());
        }
    });
}

#[test]
fn bad_signatures() {
    withstands("bad signatures", async |daemon, _| {
        for _ in 0..crowd().div_ceil(100) {
            let mock = Mock::connect(daemon).await;
            let now = UnixTime::now();
            let mut forged = mock.event(&mock.agent, now, now + HOUR);
            forged.signature[0] ^= 1;
            let _stream = mock.write(EVENTS, &crate::mock::framed(&forged).repeat(100)).await;
            mock.assert_expelled().await;
        }
    });
}

#[test]
fn handshakes_that_are_never_finished() {
    withstands("half-open handshakes", async |daemon, _| {
        let mut open = VecDeque::new();
        for _ in 0..crowd() {
            let mut stream = TcpStream::connect(&daemon.address).unwrap();
            // The head of a TLS record, and most of the 16 KiB that it promises.
            let _ = stream.write_all(&[&[22, 3, 1, 0x40, 0][..], &[1; 16_000]].concat());
            open.push_back(stream);
            open.drain(..open.len().saturating_sub(400));
        }
        let newcomer = Daemon::new(&[daemon]);
        until("an honest link", || newcomer.is_linked_to(&daemon.machine));
    });
}

#[test]
fn strangers_that_never_read() {
    withstands("slow readers", async |daemon, friend| {
        let mut stalled = Vec::new();
        let count = (crowd() / 20).min(LINKS / 2);
        for _ in 0..count {
            let mut mock = Mock::connect(daemon).await;
            stalled.push((mock.gossip_holding(1, "burst".parse().unwrap()), mock));
        }
        let _unread = daemon.request("GET /events?topic=burst", &[], "");
        friend.ok("POST /subscribe", json!({"topic": "burst"}));
        daemon.await_audience("burst", count as u64 + 1);
        let body =
            json!({"topic": "burst", "payload": crate::daemon::b64([0; 50_000])}).to_string();
        for _ in 0..(crowd() / 5).max(100) {
            daemon.ok("POST /publish", &body);
        }
    });
}
