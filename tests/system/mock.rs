//! A peer that speaks the protocols of `docs/protocol/` and sends whatever a test tells it to.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::AsyncWriteExt;
use kith_discovery::{Announcement, Reach, Validity};
use kith_gossip::{GOSSIP_PROTOCOL, Router, RouterEvent, Topic};
use kith_identity::{AgentKey, MachineKey, PublicKey, Purpose, UnixTime};
use kith_transport::{
    AddressPolicy, Incoming, Link, Network, NetworkConfig, NetworkEvent, Sockets, Stream,
    StreamProtocol, frame,
};
use kith_xprotocol::{CompactEvent, Draft, Limits, Payload, sign};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::daemon::{Daemon, PATIENCE};

pub(crate) const EVENTS: StreamProtocol = StreamProtocol::new("/kith/events/1");
const CALL: StreamProtocol = StreamProtocol::new("/kith/call/1");
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

#[derive(Message)]
struct Greeting {
    #[prost(bytes = "bytes", tag = "1")]
    announcement: Bytes,
    #[prost(uint32, tag = "2")]
    max_event: u32,
}

#[derive(Message)]
struct EventFrame {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(string, tag = "2")]
    body: String,
    #[prost(bytes = "vec", tag = "3")]
    signature: Vec<u8>,
    #[prost(bytes = "bytes", tag = "4")]
    pq_signature: Bytes,
    #[prost(uint32, tag = "6")]
    size: u32,
}

impl From<&CompactEvent> for EventFrame {
    fn from(event: &CompactEvent) -> Self {
        Self {
            id: event.id.as_ref().into(),
            body: event.body.clone(),
            signature: event.signature.into(),
            pq_signature: event.pq.as_ref().unwrap().signature.clone(),
            size: 1,
        }
    }
}

pub(crate) fn framed(event: &CompactEvent) -> Vec<u8> {
    let frame = EventFrame::from(event).encode_to_vec();
    [&(frame.len() as u32).to_be_bytes()[..], &frame].concat()
}

#[derive(Message)]
struct RequestFrame {
    #[prost(message, optional, tag = "1")]
    event: Option<EventFrame>,
    #[prost(uint32, tag = "2")]
    timeout_ms: u32,
    #[prost(uint32, tag = "3")]
    from: u32,
}

#[derive(Message)]
struct ResponseFrame {
    #[prost(message, optional, tag = "1")]
    event: Option<EventFrame>,
    #[prost(uint32, tag = "2")]
    index: u32,
}

/// The index and the kind of the next response on a call's stream.
pub(crate) async fn response(stream: &mut Stream) -> (u32, String) {
    let frame: ResponseFrame = frame::read(stream, 1 << 20).await.unwrap();
    let body: serde_json::Value = serde_json::from_str(&frame.event.unwrap().body).unwrap();
    (frame.index, crate::daemon::text(&body["kind"]))
}

#[derive(Message)]
pub(crate) struct Receipt {
    #[prost(string, tag = "2")]
    pub(crate) code: String,
    #[prost(string, tag = "3")]
    pub(crate) reason: String,
}

pub(crate) fn announcement(
    agent: &AgentKey,
    machine: &MachineKey,
    announced_at: UnixTime,
) -> Bytes {
    let validity = Validity { announced_at, expires_at: announced_at + HOUR };
    Announcement::identity(agent, machine, None, Default::default(), Reach::default(), validity)
        .encoded()
        .clone()
}

pub(crate) struct Mock {
    pub(crate) agent: AgentKey,
    pub(crate) link: Link,
    incoming: Option<Incoming>,
    _network: Network,
}

impl Mock {
    /// Links to a daemon as an honest node would.
    pub(crate) async fn connect(daemon: &Daemon) -> Self {
        Self::connect_as(daemon, AgentKey::generate()).await
    }

    /// The same, as a given agent on a new machine.
    pub(crate) async fn connect_as(daemon: &Daemon, agent: AgentKey) -> Self {
        let greet = |agent: &_, machine: &_| announcement(agent, machine, UnixTime::now());
        Self::link(daemon, agent, greet).await.expect("a link")
    }

    /// Links to the daemon behind `front`, and never moves to another path: it listens nowhere, and takes
    /// `front` for a global address, across which the daemon's own on loopback are of no use.
    pub(crate) async fn connect_through(front: SocketAddr) -> Self {
        let mut config =
            NetworkConfig::new(MachineKey::generate().into(), Sockets::bind(&[]).unwrap());
        config.policy = AddressPolicy::new(&[front.ip().into()]);
        let greet = |agent: &_, machine: &_| announcement(agent, machine, UnixTime::now());
        Self::dial(config, front, AgentKey::generate(), greet).await.expect("a link")
    }

    /// Links with any announcement in its hello. The daemon may hang up before it has answered.
    pub(crate) async fn greeting(
        daemon: &Daemon,
        greet: impl FnOnce(&AgentKey, &MachineKey) -> Bytes,
    ) -> Option<Self> {
        Self::link(daemon, AgentKey::generate(), greet).await
    }

    async fn link(
        daemon: &Daemon,
        agent: AgentKey,
        greet: impl FnOnce(&AgentKey, &MachineKey) -> Bytes,
    ) -> Option<Self> {
        let machine = Arc::new(MachineKey::generate());
        let sockets = Sockets::bind(&["127.0.0.1:0".parse().unwrap()]).unwrap();
        let config = NetworkConfig::new(machine, sockets);
        Self::dial(config, daemon.address.parse().unwrap(), agent, greet).await
    }

    async fn dial(
        mut config: NetworkConfig,
        address: SocketAddr,
        agent: AgentKey,
        greet: impl FnOnce(&AgentKey, &MachineKey) -> Bytes,
    ) -> Option<Self> {
        let greeting = Greeting { announcement: greet(&agent, &config.key), max_event: 1 << 20 };
        config.greeting = greeting.encode_to_vec().into();
        config.protocols = vec![GOSSIP_PROTOCOL];
        let (network, mut links) = Network::start(config).unwrap();
        network.dial_unknown(address).await.ok()?;
        let Some(NetworkEvent::Linked(link, incoming)) = links.next().await else {
            panic!("no link")
        };
        Some(Self { agent, link, incoming: Some(incoming), _network: network })
    }

    /// The daemon's own announcement, from its hello.
    pub(crate) fn their_announcement(&self) -> Bytes {
        Greeting::decode(self.link.greeting().clone()).unwrap().announcement
    }

    /// An event from `sender` to the daemon.
    pub(crate) fn event(
        &self,
        sender: &AgentKey,
        timestamp: UnixTime,
        expires: UnixTime,
    ) -> CompactEvent {
        let payload = Payload::parse("7").unwrap();
        self.sealed(sender, Draft::new("test.note".parse().unwrap(), payload, timestamp, expires))
    }

    pub(crate) fn sealed(&self, sender: &AgentKey, draft: Draft) -> CompactEvent {
        let theirs = kith_discovery::Verifier::default()
            .verify(&self.their_announcement(), draft.timestamp)
            .unwrap();
        let key: &PublicKey<_> = theirs.binding().unwrap().0;
        sign(sender, vec![draft.seal(sender.id(), key, &Limits::default()).unwrap()]).remove(0)
    }

    /// Opens a call's stream, and asks for the responses from index `from` on.
    pub(crate) async fn call(&self, event: &CompactEvent, from: u32) -> Stream {
        let mut stream = self.link.open(CALL).await.unwrap();
        let timeout_ms = PATIENCE.as_millis() as u32;
        frame::write(&mut stream, &RequestFrame { event: Some(event.into()), timeout_ms, from })
            .await
            .unwrap();
        stream
    }

    /// Sends events in turn on one stream, and gives the receipts that come.
    pub(crate) async fn send(&self, events: &[CompactEvent]) -> Vec<Receipt> {
        let (Ok(mut stream), mut receipts) = (self.link.open(EVENTS).await, Vec::new()) else {
            return Vec::new();
        };
        for event in events {
            let _ = stream.write_all(&framed(event)).await;
            let _ = stream.flush().await;
            receipts.extend(frame::read::<Receipt>(&mut stream, 2048).await);
        }
        receipts
    }

    /// Writes bytes on a new stream, until they end or the daemon hangs up.
    pub(crate) async fn write(&self, protocol: StreamProtocol, bytes: &[u8]) -> Stream {
        let mut stream = self.link.open(protocol).await.unwrap();
        let _ = stream.write_all(bytes).await;
        let _ = stream.flush().await;
        stream
    }

    /// Joins a topic. Nothing that is heard on it is forwarded.
    pub(crate) fn gossip(&mut self, topic: Topic) -> Gossip {
        self.gossip_holding(1024, topic)
    }

    /// The same, but it reads nothing from its link while `unread` messages wait for the test.
    pub(crate) fn gossip_holding(&mut self, unread: usize, topic: Topic) -> Gossip {
        let mut router = Router::new();
        let mut incoming = self.incoming.take().unwrap();
        let (streams, inbound) = mpsc::channel(1);
        let (frames_tx, mut frames) = mpsc::channel(8);
        let (say, mut to_say) = mpsc::channel::<Bytes>(8);
        let (heard_tx, heard) = mpsc::channel(unread);
        router.join(&topic);
        tokio::spawn(router.attach(self.link.clone()).run(inbound, frames_tx));
        tokio::spawn(async move {
            let mut ready = false;
            loop {
                tokio::select! {
                    biased;
                    event = poll_fn(|cx| router.poll(cx)) => match event {
                        RouterEvent::PeerJoined(joined) => ready |= joined == topic,
                        RouterEvent::Received(message) => drop(heard_tx.send(message.data).await),
                        RouterEvent::PeerLeft(_) => {}
                    },
                    Some((protocol, stream)) = incoming.accept() => if protocol == GOSSIP_PROTOCOL {
                        drop(streams.send(stream).await);
                    },
                    Some(frame) = frames.recv() => drop(router.handle(frame)),
                    Some(message) = to_say.recv(), if ready => drop(router.send(&topic, message.into())),
                }
            }
        });
        Gossip { say, heard }
    }

    pub(crate) async fn assert_expelled(&self) {
        // Well short of the time in which a silent link would end by itself.
        timeout(PATIENCE / 4, self.link.closed()).await.expect("the daemon hangs up");
    }
}

/// A mock's place on one topic.
pub(crate) struct Gossip {
    say: mpsc::Sender<Bytes>,
    heard: mpsc::Receiver<Bytes>,
}

impl Gossip {
    /// Publishes, in order, once the daemon is on the topic.
    pub(crate) async fn say(&self, message: impl Into<Bytes>) {
        self.say.send(message.into()).await.unwrap();
    }

    /// Has `source` say new things until one of them is heard here.
    pub(crate) async fn await_forwarding(&mut self, source: &Self, fresh: impl Fn() -> Bytes) {
        let pause = Duration::from_millis(500);
        for _ in 0..PATIENCE.div_duration_f32(pause) as u32 {
            let probe = fresh();
            source.say(probe.clone()).await;
            if timeout(pause, self.hear_until(&probe)).await.is_ok() {
                return;
            }
        }
        panic!("nothing is forwarded");
    }

    pub(crate) async fn hear(&mut self) -> Bytes {
        timeout(PATIENCE, self.heard.recv()).await.expect("a message").unwrap()
    }

    /// All that is heard before `marker`.
    pub(crate) async fn hear_until(&mut self, marker: &Bytes) -> Vec<Bytes> {
        let mut before = Vec::new();
        loop {
            match self.hear().await {
                message if message == marker => return before,
                message => before.push(message),
            }
        }
    }
}

/// An announcement that a thief's machine has truly signed, and that names the agent of `stolen`.
///
/// The agent's signature is `stolen`'s own, since the thief can make no other.
pub(crate) fn hijacked(stolen: &Bytes, thief: &MachineKey) -> Bytes {
    #[derive(Message)]
    struct Signed {
        #[prost(bytes = "vec", tag = "1")]
        identity: Vec<u8>,
        #[prost(bytes = "vec", tag = "8")]
        signature: Vec<u8>,
        #[prost(bytes = "vec", tag = "9")]
        agent_signature: Vec<u8>,
    }
    #[derive(Message)]
    struct Identity {
        #[prost(bytes = "vec", tag = "1")]
        machine: Vec<u8>,
        #[prost(bytes = "vec", tag = "2")]
        agent_id: Vec<u8>,
        #[prost(bytes = "vec", tag = "3")]
        agent_public_key: Vec<u8>,
    }
    let open = |bytes: &[u8]| {
        let signed = Signed::decode(bytes).unwrap();
        (Identity::decode(&signed.identity[..]).unwrap(), signed.agent_signature)
    };
    let (own, _) = open(&announcement(&AgentKey::generate(), thief, UnixTime::now()));
    let (theirs, agent_signature) = open(stolen);
    let identity = Identity { machine: own.machine, ..theirs }.encode_to_vec();
    let signature = thief.sign(Purpose::IdentityAnnouncement, &identity).into();
    Signed { identity, signature, agent_signature }.encode_to_vec().into()
}
