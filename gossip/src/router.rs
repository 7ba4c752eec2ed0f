use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv4Addr};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use kith_transport::{AddressPolicy, Link, Path, Standing, peer_id};
use libp2p_core::transport::PortUse;
use libp2p_core::{ConnectedPoint, Endpoint, Multiaddr, PeerId};
use libp2p_gossipsub::{
    Behaviour, ConfigBuilder, Event, IdentTopic, IdentityTransform, MaxCountSubscriptionFilter,
    MessageAcceptance, MessageAuthenticity, MessageId, PublishError, TopicHash,
    TopicSubscriptionFilter, ValidationMode,
};
use libp2p_swarm::behaviour::{ConnectionClosed, ConnectionEstablished};
use libp2p_swarm::{ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm};
use tokio::time::{Instant, timeout};

use crate::backlog::{ALL_BYTES, Backlog, PEER_QUEUE};
use crate::history::{self, History};
use crate::pump::Rpc;
use crate::{Frame, Hold, Layer, MAX_MESSAGE_LEN, Pump, Topic, scoring};

/// The most topics that one node can be on.
pub const MAX_TOPICS: usize = 2048;

pub(crate) const DUPLICATE_MEMORY: Duration = Duration::from_secs(60);
/// A full batch with its signature and framing. Gossipsub holds its whole read buffer to this, not
/// just the frame, so there must be room for the start of the next frame too.
const MAX_FRAME_LEN: usize = MAX_MESSAGE_LEN + 64 * 1024;
/// How long publishing waits for a contact that is behind, before it goes on without it.
const LONGEST_WAIT: Duration = Duration::from_secs(3);
/// Gossipsub quietly drops what has waited this long. A peer that slow loses its link first.
const NEVER: Duration = Duration::from_secs(24 * 3600);
/// The most peers with which a node exchanges a topic's messages. It is gossipsub's default.
pub const MESH: usize = 12;
/// The same for broadcast announcements.
pub const BROADCAST_MESH: usize = 6;

pub(crate) type Gossipsub = Behaviour<IdentityTransform, MaxCountSubscriptionFilter<WellFormed>>;

/// Gossipsub, over links instead of inside the swarm.
///
/// Inside the swarm it would write to every connection of a peer, dead ones included, and tell
/// its subscriptions only to the first. A link is always the live one, and always starts afresh.
pub struct Router {
    gossipsub: Gossipsub,
    joined: HashSet<TopicHash>,
    peers: HashMap<PeerId, Attached>,
    subscribers: HashMap<Topic, HashSet<PeerId>>,
    /// Peers that are too far behind to be sent more. Until they catch up they score as if
    /// rejected.
    shed: HashSet<PeerId>,
    /// The topics of peers that have just been taken back, for [`Router::poll`] to report.
    rejoined: Vec<Topic>,
    history: History,
    /// Chooses what stands in for each address.
    aliases: RandomState,
}

struct Attached {
    link: Link,
    endpoint: ConnectedPoint,
    /// As gossipsub was last told.
    standing: Standing,
    backlog: Backlog,
}

impl Router {
    /// A router that is on no topic.
    pub fn new() -> Self {
        let mut config = ConfigBuilder::default();
        config
            .validation_mode(ValidationMode::Anonymous)
            .validate_messages()
            .message_id_fn(|message| message_id(message.topic.as_str(), &message.data))
            .duplicate_cache_time(DUPLICATE_MEMORY)
            .max_transmit_size(MAX_FRAME_LEN)
            .max_control_message_size(MAX_TOPICS * 300)
            .max_publish_messages(16)
            .mesh_n_high(MESH)
            .connection_handler_queue_len(PEER_QUEUE)
            .publish_queue_duration(NEVER)
            .forward_queue_duration(NEVER)
            .heartbeat_initial_delay(Duration::ZERO)
            .history_length(history::SECONDS)
            .history_gossip(2)
            .gossip_retransimission(1);
        // Announcements are large and in no hurry, so their meshes are thinner.
        for topic in Layer::ALL.map(|layer| hash(&layer.broadcast_topic())) {
            config
                .mesh_outbound_min_for_topic(1, topic.clone())
                .mesh_n_low_for_topic(3, topic.clone())
                .mesh_n_for_topic(4, topic.clone())
                .mesh_n_high_for_topic(BROADCAST_MESH, topic);
        }
        let filter = MaxCountSubscriptionFilter {
            filter: WellFormed,
            max_subscribed_topics: MAX_TOPICS,
            max_subscriptions_per_request: MAX_TOPICS,
        };
        let config = config.build().expect("the settings are consistent");
        let gossipsub =
            Gossipsub::new_with_subscription_filter(MessageAuthenticity::Anonymous, config, filter);
        let mut gossipsub = gossipsub.expect("anonymous messages suit anonymous validation");
        gossipsub
            .with_peer_score(scoring::params(), scoring::THRESHOLDS)
            .expect("the scores are consistent");
        Self {
            gossipsub,
            joined: HashSet::new(),
            peers: HashMap::new(),
            subscribers: HashMap::new(),
            shed: HashSet::new(),
            rejoined: Vec::new(),
            history: History::default(),
            aliases: RandomState::new(),
        }
    }

    /// Starts gossiping with a peer, in place of any earlier link to it. The caller runs the pump.
    pub fn attach(&mut self, link: Link) -> Pump {
        let peer = peer_id(link.machine());
        if let Some(old) = self.peers.get(&peer).map(|old| old.link.clone()) {
            self.detach(&old);
        }
        let endpoint = endpoint(&link, &self.aliases);
        // One handler for each path that the link may take. They share one queue.
        let handlers = std::array::from_fn(|_| {
            let id = connection();
            let address = endpoint.get_remote_address();
            let gossipsub = &mut self.gossipsub;
            // Gossipsub lets peers that it chose into a full mesh, and always keeps some of them.
            let handler = match link.is_outbound() {
                true => gossipsub.handle_established_outbound_connection(
                    id,
                    peer,
                    address,
                    Endpoint::Dialer,
                    PortUse::Reuse,
                ),
                false => {
                    gossipsub.handle_established_inbound_connection(id, peer, address, address)
                }
            };
            handler.expect("gossipsub denies no connection")
        });
        self.gossipsub.on_swarm_event(FromSwarm::ConnectionEstablished(ConnectionEstablished {
            peer_id: peer,
            connection_id: connection(),
            endpoint: &endpoint,
            failed_addresses: &[],
            other_established: 0,
        }));
        self.gossipsub.set_application_score(&peer, scoring::of(link.standing()));
        let standing = link.standing();
        let backlog = Backlog::default();
        let pump = Pump { link: link.clone(), handlers, backlog: backlog.clone() };
        self.peers.insert(peer, Attached { link, endpoint, standing, backlog });
        pump
    }

    /// Forgets a link that has ended.
    pub fn detach(&mut self, link: &Link) {
        let attached = self.peer_on(link).and_then(|peer| self.peers.remove_entry(&peer));
        let Some((peer, attached)) = attached else { return };
        self.shed.remove(&peer);
        self.subscribers.retain(|_, peers| {
            peers.remove(&peer);
            !peers.is_empty()
        });
        self.gossipsub.on_swarm_event(FromSwarm::ConnectionClosed(ConnectionClosed {
            peer_id: peer,
            connection_id: connection(),
            endpoint: &attached.endpoint,
            cause: None,
            remaining_established: 0,
        }));
    }

    /// Takes up changes in the standing of links. A rejected peer is sent no more messages.
    pub fn reconsider(&mut self) {
        for (peer, Attached { link, standing, .. }) in &mut self.peers {
            if std::mem::replace(standing, link.standing()) != *standing
                && !self.shed.contains(peer)
            {
                self.gossipsub.set_application_score(peer, scoring::of(*standing));
            }
        }
    }

    /// Takes in what a pump has read. The caller then [`poll`](Self::poll)s for what it held.
    pub fn handle(&mut self, Frame { link, mut event, hold }: Frame) -> Hold {
        if let Rpc::Message { rpc, invalid_messages } = &mut event {
            if !invalid_messages.is_empty() {
                link.expel(&"a gossip message is not anonymous");
            }
            // Gossipsub would cache these, unchecked.
            rpc.messages.retain(|message| self.joined.contains(&message.topic));
        }
        let Some(peer) = self.peer_on(&link).filter(|_| !link.is_closed()) else { return hold };
        // Gossipsub hides which messages a peer asks for, but ignores the requests of one that
        // scores low. So a peer that is behind cannot lengthen its own queue.
        let Attached { backlog, standing, .. } = &self.peers[&peer];
        let may_ask = matches!(&event, Rpc::Message { rpc, .. } if !rpc.control_msgs.is_empty());
        let is_muted = may_ask && backlog.age().is_some() && !self.shed.contains(&peer);
        if is_muted {
            self.gossipsub.set_application_score(&peer, scoring::of(Standing::Rejected));
        }
        self.gossipsub.on_connection_handler_event(peer, connection(), event);
        if is_muted {
            self.gossipsub.set_application_score(&peer, scoring::of(*standing));
        }
        hold
    }

    /// Starts receiving and forwarding a topic.
    pub fn join(&mut self, topic: &Topic) {
        self.joined.insert(hash(topic));
        // It refuses only what `WellFormed` does, which is a local topic.
        let _ = self.gossipsub.subscribe(&IdentTopic::new(topic.as_str()));
    }

    /// Stops receiving and forwarding a topic.
    pub fn leave(&mut self, topic: &Topic) {
        self.joined.remove(&hash(topic));
        self.gossipsub.unsubscribe(&IdentTopic::new(topic.as_str()));
    }

    /// The peers on a topic that are fit to be sent its messages.
    pub fn subscribers(&self, topic: &Topic) -> impl Iterator<Item = &Link> {
        let peers = self.subscribers.get(topic).into_iter().flatten();
        let is_fit = |(peer, attached): &(&PeerId, &Attached)| match self.shed.contains(peer) {
            true => attached.standing != Standing::Rejected,
            false => self.is_published_to(peer),
        };
        let attached = peers.filter_map(|peer| self.peers.get_key_value(peer));
        attached.filter(is_fit).map(|(_, attached)| &attached.link)
    }

    fn is_published_to(&self, peer: &PeerId) -> bool {
        self.gossipsub.peer_score(peer) >= Some(scoring::THRESHOLDS.publish_threshold)
    }

    /// A wait for each contact on `topic` that has fallen behind, and still has time to catch up.
    ///
    /// Strangers are not waited for, or any of them could set the pace of a topic.
    pub fn laggards(&self, topic: &Topic) -> impl Iterator<Item = BoxFuture<'static, ()>> {
        let peers = self.subscribers.get(topic).into_iter().flatten();
        let attached = peers.filter_map(|peer| self.peers.get(peer));
        attached.filter(|peer| peer.standing == Standing::Contact).filter_map(|peer| {
            let age =
                peer.backlog.age().filter(|age| *age < LONGEST_WAIT && !peer.link.is_closed())?;
            let backlog = peer.backlog.clone();
            let link = peer.link.clone();
            let wait = async move {
                tokio::select! {
                    _ = timeout(LONGEST_WAIT - age, backlog.cleared()) => {}
                    () = link.closed() => {}
                }
            };
            Some(wait.boxed())
        })
    }

    /// Queues `data` for every peer on `topic` that is not too far behind, and says how many that
    /// is.
    pub fn send(&mut self, topic: &Topic, data: Vec<u8>) -> Result<usize, SendError> {
        self.readmit();
        let id = message_id(topic.as_str(), &data);
        let len = data.len();
        let peers = self.subscribers.get(topic).into_iter().flatten().copied();
        let peers: Vec<_> = peers.filter(|peer| self.is_published_to(peer)).collect();
        match self.gossipsub.publish(hash(topic), data) {
            Ok(_) => {
                self.remember(id, len);
                self.charge(&peers, len);
                Ok(peers.len())
            }
            Err(PublishError::Duplicate) => Ok(peers.len()),
            Err(PublishError::NoPeersSubscribedToTopic) => {
                self.subscribers(topic).next().map_or(Ok(0), |_shed| Err(SendError::Congested))
            }
            Err(PublishError::MessageTooLarge) => Err(SendError::TooLarge),
            Err(_) => {
                // Out of the cache with it, or gossip would deliver what the caller sends again.
                self.forget(&id);
                Err(SendError::Congested)
            }
        }
    }

    /// Decides the fate of a message. Until then it goes no further.
    pub fn report(&mut self, message: &Received, verdict: Verdict) {
        let from = peer_id(message.from.machine());
        let acceptance = match verdict {
            Verdict::Forward if self.make_room(message, from) => MessageAcceptance::Accept,
            Verdict::Forward | Verdict::Drop => MessageAcceptance::Ignore,
            Verdict::Invalid => MessageAcceptance::Reject,
        };
        self.gossipsub.report_message_validation_result(&message.id, &from, acceptance);
    }

    /// Counts a message that is to be forwarded, unless there is no room for its copies.
    fn make_room(&mut self, message: &Received, from: PeerId) -> bool {
        let topic = hash(&message.topic);
        let peers: Vec<_> =
            self.gossipsub.mesh_peers(&topic).copied().filter(|peer| *peer != from).collect();
        // A shed peer leaves the mesh only at the next heartbeat, and gets copies until then.
        if peers.iter().any(|peer| self.shed.contains(peer)) && self.all_bytes() >= 2 * ALL_BYTES {
            return false;
        }
        self.charge(&peers, message.data.len());
        self.remember(message.id.clone(), message.data.len());
        true
    }

    /// Counts a message against those of `peers` that are behind, and sheds any that is now full.
    fn charge(&mut self, peers: &[PeerId], len: usize) {
        let attached = peers.iter().filter_map(|peer| self.peers.get_key_value(peer));
        let behind: Vec<_> = attached.filter(|(_, attached)| attached.backlog.add(len)).collect();
        let all_bytes = if behind.is_empty() { 0 } else { self.all_bytes() };
        for (peer, attached) in behind {
            if attached.backlog.is_full(all_bytes) && self.shed.insert(*peer) {
                self.gossipsub.set_application_score(peer, scoring::of(Standing::Rejected));
            }
        }
    }

    fn all_bytes(&self) -> usize {
        self.peers.values().map(|peer| peer.backlog.bytes()).sum()
    }

    /// Takes back the peers that were shed and have caught up.
    fn readmit(&mut self) {
        for peer in self.shed.extract_if(|peer| self.peers[peer].backlog.age().is_none()) {
            self.gossipsub.set_application_score(&peer, scoring::of(self.peers[&peer].standing));
            let topics = self.subscribers.iter().filter(|(_, peers)| peers.contains(&peer));
            self.rejoined.extend(topics.map(|(topic, _)| topic.clone()));
        }
    }

    fn remember(&mut self, id: MessageId, len: usize) {
        for excess in self.history.add(id, len, Instant::now()) {
            self.forget(&excess);
        }
    }

    /// Takes a message out of gossipsub's cache. It is still known as a duplicate.
    fn forget(&mut self, id: &MessageId) {
        let nobody = peer_id([0; 32].into());
        self.gossipsub.report_message_validation_result(id, &nobody, MessageAcceptance::Ignore);
    }

    /// Keeps the meshes in repair, and gives the next event.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<RouterEvent> {
        self.readmit();
        if let Some(topic) = self.rejoined.pop() {
            return Poll::Ready(RouterEvent::PeerJoined(topic));
        }
        loop {
            // Its other requests are to dial peers, and to keep connections open.
            if let ToSwarm::GenerateEvent(event) = ready!(self.gossipsub.poll(cx))
                && let Some(event) = self.translate(event)
            {
                return Poll::Ready(event);
            }
        }
    }

    fn translate(&mut self, event: Event) -> Option<RouterEvent> {
        match event {
            Event::Message { propagation_source, message_id, message } => {
                Some(RouterEvent::Received(Received {
                    from: self.peers.get(&propagation_source)?.link.clone(),
                    topic: message.topic.as_str().parse().ok()?,
                    data: message.data.into(),
                    id: message_id,
                }))
            }
            Event::Subscribed { peer_id, topic } if self.peers.contains_key(&peer_id) => {
                let topic: Topic = topic.as_str().parse().ok()?;
                self.subscribers.entry(topic.clone()).or_default().insert(peer_id);
                Some(RouterEvent::PeerJoined(topic))
            }
            Event::Unsubscribed { peer_id, topic } => {
                let topic = topic.as_str().parse().ok()?;
                let peers = self.subscribers.get_mut(&topic)?;
                peers.remove(&peer_id);
                if peers.is_empty() {
                    self.subscribers.remove(&topic);
                }
                Some(RouterEvent::PeerLeft(topic))
            }
            _ => None,
        }
    }

    fn peer_on(&self, link: &Link) -> Option<PeerId> {
        Some(peer_id(link.machine()))
            .filter(|peer| self.peers.get(peer).is_some_and(|held| held.link == *link))
    }
}

impl Default for Router {
    fn default() -> Self {
        Self::new()
    }
}

fn message_id(topic: &str, data: &[u8]) -> MessageId {
    let hash = blake3::Hasher::new().update(topic.as_bytes()).update(&[0]).update(data).finalize();
    MessageId::new(hash.as_bytes())
}

pub(crate) fn hash(topic: &Topic) -> TopicHash {
    TopicHash::from_raw(topic.as_str())
}

/// Each link stands alone, so gossipsub never has to tell two connections apart.
fn connection() -> ConnectionId {
    ConnectionId::new_unchecked(0)
}

/// Gossipsub marks down peers that crowd one IP address, which means something only on the
/// internet.
fn endpoint(link: &Link, aliases: &RandomState) -> ConnectedPoint {
    let remote = link.remote_address();
    let counts = link.path() != Path::Relayed && AddressPolicy::default().is_global(remote);
    let address = if counts { alias(remote.ip(), aliases).into() } else { Multiaddr::empty() };
    ConnectedPoint::Dialer { address, role_override: Endpoint::Dialer, port_use: PortUse::Reuse }
}

/// Gossipsub never forgets an address, so it is told one of 16,384 that stand in for them all.
fn alias(ip: IpAddr, aliases: &RandomState) -> Ipv4Addr {
    Ipv4Addr::from_bits(aliases.hash_one(ip) as u32 % 16_384)
}

/// Something that a [`Router`] needs its owner to know.
#[derive(Debug)]
pub enum RouterEvent {
    /// A message waits for its [`Verdict`].
    Received(Received),
    /// A peer is now on this topic, or has caught up and is sent its messages again.
    PeerJoined(Topic),
    /// A peer that is still linked has left this topic.
    PeerLeft(Topic),
}

/// Bytes from a peer, not yet checked.
#[derive(Debug)]
pub struct Received {
    /// The peer that forwarded them, which need not be their author.
    pub from: Link,
    /// The topic, which this node is on.
    pub topic: Topic,
    /// A batch, or on a reserved topic an announcement.
    pub data: Bytes,
    id: MessageId,
}

/// What becomes of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// It is valid, and goes on to other peers.
    Forward,
    /// It stops here, and the peer that sent it is not to blame.
    Drop,
    /// It stops here, and an honest peer would not have sent it.
    Invalid,
}

/// Why a message went to no peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SendError {
    /// It is over the protocol's ceiling.
    #[error("the message is too large for any node")]
    TooLarge,
    /// It can be sent again later.
    #[error("the peers on the topic are not keeping up")]
    Congested,
}

/// Bounds the names of the topics that a peer can make this node remember.
pub(crate) struct WellFormed;

impl TopicSubscriptionFilter for WellFormed {
    fn can_subscribe(&mut self, topic: &TopicHash) -> bool {
        topic.as_str().parse::<Topic>().is_ok_and(|topic| !topic.is_local())
    }
}
