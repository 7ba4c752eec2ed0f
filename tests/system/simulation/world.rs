//! Machines that share a [`Network`] and tokio's paused clock.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Deref;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use kith_node::{
    Address, AgentId, Builder, Config, Delivery, Edit, EventId, Home, Kind, Mailbox, MailboxConfig,
    Node, Outgoing, Payload, Platform, Sent, Simulator, TrustLevel, UnixTime,
};
use kith_transport::quinn::AsyncUdpSocket;
use kith_xprotocol::store::{Direction, Query, Sort};
use rusqlite::types::FromSql;
use tempfile::TempDir;
use tokio::time::{Instant, sleep, timeout};

use super::network::Network;

pub(super) const DAY: Duration = Duration::from_secs(24 * 3600);
/// Far from the real date, so that whatever reads the system's clock shows up.
const EPOCH: UnixTime = UnixTime::from_secs(2_500_000_000);
/// How long anything is waited for, on the paused clock.
const TIMEOUT: Duration = Duration::from_secs(600);
const KIND: &str = "test.note";

pub(super) struct World {
    network: Network,
    began: Instant,
    machines: Cell<u8>,
}

impl World {
    /// The seed is `KITH_SEED`, or else 1. It decides each datagram's delay and loss, and the
    /// jitter of retries.
    pub(super) fn new() -> Self {
        let seed = std::env::var("KITH_SEED").map_or(1, |seed| seed.parse().unwrap());
        fastrand::seed(seed);
        Self { network: Network::new(seed), began: Instant::now(), machines: Cell::new(0) }
    }

    /// Starts a node that stays connected to `peers`.
    pub(super) async fn node(&self, peers: &[&Machine]) -> Machine {
        self.start(Config::default(), Clock::RIGHT, peers).await
    }

    /// Starts a node that holds mail for its contacts.
    pub(super) async fn mailbox(&self, peers: &[&Machine]) -> Machine {
        let mut config = Config::default();
        config.mailbox = Some(MailboxConfig::default());
        self.start(config, Clock::RIGHT, peers).await
    }

    /// Two contacts, of which the first has delivered "first" to the second.
    pub(super) async fn pair(&self) -> (Machine, Machine) {
        let bob = self.node(&[]).await;
        let alice = self.node(&[&bob]).await;
        alice.befriend(&bob).await;
        alice.deliver(&bob, "first").await;
        (alice, bob)
    }

    /// Parts these machines from all others. With none, the network is whole again.
    pub(super) fn cut_off<'a>(&self, machines: impl IntoIterator<Item = &'a Machine>) {
        self.network.cut_off(machines.into_iter().map(|machine| machine.host.ip).collect());
    }

    /// Starts a node with its own settings and wall clock.
    pub(super) async fn start(
        &self,
        mut config: Config,
        clock: Clock,
        peers: &[&Machine],
    ) -> Machine {
        self.machines.update(|count| count + 1);
        let host = Arc::new(Host {
            network: self.network.clone(),
            ip: Ipv4Addr::new(127, self.machines.get(), 0, 1).into(),
            began: self.began,
            clock: Mutex::new(clock),
        });
        config.platform = Platform::simulated(host.clone());
        config.listen = vec![host.address()];
        config.public_ranges = vec!["127.0.0.0/8".parse().unwrap()];
        config.peers = peers.iter().map(|peer| peer.host.address().into()).collect();
        let home = tempfile::tempdir().unwrap();
        let node = Node::start(Home::at(home.path()), config.clone()).await.unwrap();
        Machine { id: node.agent_id(), node, config, host, home }
    }
}

/// Waits until a condition holds, and fails the test if it has not after ten simulated minutes.
pub(super) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let checking = async {
        while !holds().await {
            sleep(Duration::from_millis(250)).await;
        }
    };
    within(what, checking).await;
}

/// Fails the test if `future` has not ended after ten simulated minutes.
pub(super) async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    timeout(TIMEOUT, future).await.unwrap_or_else(|_| panic!("waited in vain for {what}"))
}

/// A home, and the node that runs or last ran there.
pub(super) struct Machine {
    pub(super) id: AgentId,
    node: Node,
    config: Config,
    host: Arc<Host>,
    home: TempDir,
}

impl Machine {
    /// Starts the node again, after a `shutdown` or [`vanish`](Self::vanish).
    pub(super) async fn start(&mut self) {
        self.node = Node::start(Home::at(self.home.path()), self.config.clone()).await.unwrap();
    }

    /// As [`start`](Self::start), on a machine that takes a while between opening the home and that.
    pub(super) async fn start_slowly(&mut self) {
        let opened = Builder::open(Home::at(self.home.path()), self.config.clone()).await.unwrap();
        sleep(Duration::from_secs(30)).await;
        self.node = opened.start().await.unwrap();
    }

    /// Stops the node with no word to its peers.
    pub(super) async fn vanish(&self) {
        self.host.network.unplug(self.host.ip);
        self.shutdown().await;
    }

    pub(super) fn set_clock(&self, clock: Clock) {
        *self.host.clock.lock().unwrap() = clock;
    }

    /// Stops the node if it runs, and starts it again with another clock.
    pub(super) async fn restart_with(&mut self, clock: Clock) {
        self.shutdown().await;
        self.set_clock(clock);
        self.start().await;
    }

    pub(super) async fn warnings(&self) -> String {
        self.status().await.warnings.join("\n")
    }

    /// How much mail waits at this node to be collected.
    pub(super) async fn waiting_bytes(&self) -> u64 {
        self.mailbox_server().usage().await.unwrap().unwrap().waiting_bytes
    }

    pub(super) fn is_linked_to(&self, other: &Self) -> bool {
        self.mesh().peers().iter().any(|peer| peer.agent_id == other.id)
    }

    /// Makes each a contact of the other, once they have heard of each other.
    pub(super) async fn befriend(&self, other: &Self) {
        for (one, two) in [(self, other), (other, self)] {
            until("a meeting", async || one.mesh().discovered_agent(two.id).is_some()).await;
            let edit = Edit::Add { trust_level: Some(TrustLevel::Trusted), label: None };
            one.edit_contact(two.id, edit).await.unwrap();
        }
    }

    /// Starts to collect from a mailbox, and waits until `senders` have heard of that.
    pub(super) async fn use_mailbox(&self, mailbox: &Self, senders: &[&Self]) {
        let address = Address::Hybrid(mailbox.id);
        self.befriend(mailbox).await;
        self.mailboxes().add(Mailbox::new(address)).await.unwrap();
        for sender in senders {
            let has_heard = async || {
                let known = sender.mesh().discovered_agent(self.id);
                known.is_some_and(|known| known.mailboxes.contains(&address.to_string()))
            };
            until("the news of a mailbox", has_heard).await;
        }
    }

    /// Queues an event with the default lifetime.
    pub(super) async fn post(&self, to: &Self, text: &str) -> Sent {
        self.send(note(to, text)).await.unwrap()
    }

    /// Queues an event that expires after `lifetime`.
    pub(super) async fn post_for(&self, lifetime: Duration, to: &Self, text: &str) -> Sent {
        let mut outgoing = note(to, text);
        outgoing.expires_in = lifetime;
        self.send(outgoing).await.unwrap()
    }

    /// Sends an event, and waits for its receipt.
    pub(super) async fn deliver(&self, to: &Self, text: &str) {
        let mut sent = self.post(to, text).await;
        assert_eq!(within("a receipt", sent.settled()).await, Delivery::Delivered);
    }

    /// Sends an event, and waits until a mailbox has it.
    pub(super) async fn leave(&self, to: &Self, text: &str) -> EventId {
        let mut sent = self.post(to, text).await;
        assert_eq!(within("a mailbox", sent.handed_over()).await, Delivery::Mailboxed);
        sent.id()
    }

    pub(super) async fn delivery(&self, id: EventId) -> Delivery {
        self.outbox().progress(id).await.unwrap().unwrap().delivery
    }

    pub(super) async fn await_receipt(&self, id: EventId) {
        until("a receipt", async || self.delivery(id).await == Delivery::Delivered).await;
    }

    /// What the notes in the inbox say, oldest first.
    pub(super) async fn notes(&self) -> Vec<String> {
        let events = self.inbox(0).of_kind(Kind::new(KIND)).page(1000).await.unwrap();
        events.iter().map(|event| event.payload.decode().unwrap()).collect()
    }

    /// What the events in the history say, in the order in which they were stored.
    pub(super) async fn history_notes(&self) -> Vec<String> {
        let mut query = Query::default();
        query.sort = vec![Sort::new("stored_at", Direction::Asc)];
        let entries = self.history().search(query).await.unwrap().entries;
        entries.iter().map(|entry| entry.payload.as_ref().unwrap().decode().unwrap()).collect()
    }

    /// The one value that a query of the database gives.
    pub(super) fn select<T: FromSql>(&self, query: &str) -> T {
        let path = self.home.path().join("kith.db");
        let flags = rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY;
        let database = rusqlite::Connection::open_with_flags(path, flags).unwrap();
        database.query_row(query, [], |row| row.get(0)).unwrap()
    }
}

impl Deref for Machine {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

fn note(to: &Machine, text: &str) -> Outgoing {
    Outgoing::new(to.id, Kind::new(KIND), Payload::new(&text).unwrap())
}

/// What a machine's wall clock shows. Its timers run the same whatever that is.
#[derive(Debug, Clone, Copy)]
pub(super) enum Clock {
    Ahead(Duration),
    Behind(Duration),
    /// It stands still, this long after the world began.
    StoppedAfter(Duration),
}

impl Clock {
    pub(super) const RIGHT: Self = Self::Ahead(Duration::ZERO);
}

/// One machine's address and wall clock.
#[derive(Debug)]
struct Host {
    network: Network,
    ip: IpAddr,
    began: Instant,
    clock: Mutex<Clock>,
}

impl Host {
    fn address(&self) -> SocketAddr {
        (self.ip, Config::DEFAULT_PORT).into()
    }
}

impl Simulator for Host {
    fn now(&self) -> UnixTime {
        let right = EPOCH + self.began.elapsed();
        match *self.clock.lock().unwrap() {
            Clock::Ahead(error) => right + error,
            Clock::Behind(error) => right - error,
            Clock::StoppedAfter(time) => EPOCH + time,
        }
    }

    fn bind(&self, address: SocketAddr) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        Ok(self.network.bind(self.ip, address.port()))
    }
}
