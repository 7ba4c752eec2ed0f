//! What strangers can leave unread in a daemon's memory, between them.

use std::net::SocketAddr;
use std::time::Duration;

use futures::future::{join_all, select_all};
use futures::{AsyncWriteExt, FutureExt};
use kith_discovery::QUERY_PROTOCOL;
use kith_identity::UnixTime;
use kith_transport::{Path, Stream};
use serde_json::json;
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::daemon::{Daemon, PATIENCE, until};
use crate::mock::{EVENTS, HOUR, Mock};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
/// What all strangers share, on either kind of path.
const TOTAL: usize = 64 * MIB;
const FIRST_WINDOW: usize = 256 * KIB;
/// A daemon widens a window twice a second, so a write that waits this long is held back.
const HELD_BACK: Duration = Duration::from_secs(2);

/// A stranger whose streams the daemon does not read.
struct Hoarder {
    mock: Mock,
    streams: Vec<Stream>,
}

impl Hoarder {
    /// A daemon takes up no new stream while 16 requests are unfinished, and gives each of those 5 s.
    /// These hold it up for 20 s.
    async fn new(mock: Mock) -> Self {
        let mut streams = Vec::new();
        for _ in 0..4 * 16 + 1 {
            streams.push(mock.write(QUERY_PROTOCOL, &[0]).await);
        }
        Self { mock, streams }
    }

    /// Writes to 64 streams until the daemon takes no more, and says how much it took.
    async fn fill(&mut self) -> usize {
        // The start of a frame of 1 MiB.
        let mut block = vec![0; 250 * KIB];
        block[..4].copy_from_slice(&(MIB as u32).to_be_bytes());
        let mut taken = 0;
        for _ in 0..64 {
            let Ok(stream) = self.mock.link.open(EVENTS).await else { break };
            let stream = self.streams.push_mut(stream);
            for part in block.chunks(10 * KIB) {
                let writing = async {
                    stream.write_all(part).await?;
                    stream.flush().await
                };
                let Ok(Ok(())) = timeout(HELD_BACK, writing).await else { return taken };
                taken += part.len();
            }
        }
        taken
    }
}

/// An address that passes TCP to the daemon, and no UDP.
async fn tcp_front(daemon: &Daemon) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.2:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let target = daemon.address.clone();
    tokio::spawn(async move {
        let (mut near, _) = listener.accept().await.unwrap();
        let mut far = TcpStream::connect(target).await.unwrap();
        let _ = copy_bidirectional(&mut near, &mut far).await;
    });
    address
}

#[tokio::test(flavor = "multi_thread")]
async fn strangers_on_quic_share_one_pool_and_an_honest_one_still_gets_through() {
    const CROWD: usize = 16;
    let daemon = Daemon::new(&[]);
    let mut mocks = Vec::new();
    for _ in 0..CROWD {
        mocks.push(Mock::connect(&daemon).await);
    }
    let mut crowd = join_all(mocks.into_iter().map(Hoarder::new)).await;
    let taken: usize = join_all(crowd.iter_mut().map(Hoarder::fill)).await.iter().sum();
    assert!(taken > CROWD * FIRST_WINDOW, "no window grew: {taken}");
    assert!(taken <= TOTAL + CROWD * FIRST_WINDOW, "{taken}");

    let honest = Daemon::new(&[&daemon]);
    until("a link", || honest.is_linked_to(&daemon.machine));
    honest.deliver(&daemon, json!("x".repeat(900 * KIB)));

    // One half leaves, and the other half become contacts. Both give back what they borrowed.
    for (n, Hoarder { mock, .. }) in crowd.iter().enumerate() {
        match n % 2 {
            0 => mock.link.close(),
            _ => daemon.trust(&mock.agent.id().to_string(), "trusted"),
        }
    }
    let mut latecomer = Hoarder::new(Mock::connect(&daemon).await).await;
    let taken = latecomer.fill().await;
    assert!((7 * MIB..=8 * MIB).contains(&taken), "{taken}");
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_borrowers_make_way_when_the_pool_is_short() {
    let daemon = Daemon::new(&[]);
    let mut mocks = Vec::new();
    for _ in 0..20 {
        mocks.push(Mock::connect(&daemon).await);
    }
    let mut crowd = join_all(mocks.into_iter().map(Hoarder::new)).await;
    join_all(crowd.iter_mut().map(Hoarder::fill)).await;
    let is_served = async || {
        let mut latecomer = Hoarder::new(Mock::connect(&daemon).await).await;
        let taken = latecomer.fill().await;
        latecomer.mock.link.close();
        taken > 2 * MIB
    };
    assert!(!is_served().await);

    timeout(2 * PATIENCE, async { while !is_served().await {} }).await.unwrap();
    let closed = crowd.iter().filter(|it| it.mock.link.is_closed()).count();
    assert!((1..10).contains(&closed), "{closed}");
}

#[tokio::test(flavor = "multi_thread")]
async fn strangers_on_tcp_lose_their_links_past_one_budget_and_an_honest_one_keeps_its_own() {
    let daemon = Daemon::new(&[]);
    let connect = async |_| {
        let mock = Mock::connect_through(tcp_front(&daemon).await).await;
        assert_eq!(mock.link.path(), Path::Tcp);
        mock
    };
    let mut mocks = join_all((0..7).map(connect)).await;
    let honest = mocks.pop().unwrap();
    let mut crowd = join_all(mocks.into_iter().map(Hoarder::new)).await;

    // Each leaves nearly 16 MiB, so four fit.
    let (first, rest) = crowd.split_at_mut(4);
    let taken: usize = join_all(first.iter_mut().map(Hoarder::fill)).await.iter().sum();
    assert!(taken > TOTAL - 2 * MIB, "{taken}");
    assert!(first.iter().all(|it| !it.mock.link.is_closed()));
    join_all(rest.iter_mut().map(Hoarder::fill)).await;
    let mut endings = Vec::from_iter(crowd.iter().map(|it| it.mock.link.closed().boxed()));
    for _ in 0..2 {
        (_, _, endings) = timeout(PATIENCE, select_all(endings)).await.unwrap();
    }

    let now = UnixTime::now();
    let receipts = honest.send(&[honest.event(&honest.agent, now, now + HOUR)]).await;
    assert_eq!(receipts[0].code, "");
    assert_eq!(honest.link.path(), Path::Tcp);
    assert!(!daemon.log().contains("disconnecting a peer"));
}
