use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use kith_transport::{Link, peer_id};
use libp2p_core::transport::PortUse;
use libp2p_core::{ConnectedPoint, Endpoint, Multiaddr, PeerId};
use libp2p_gossipsub::{
    Behaviour, ConfigBuilder, DataTransform, Event, IdentTopic, IdentityTransform,
    MaxCountSubscriptionFilter, Message, MessageAcceptance, MessageAuthenticity, MessageId,
    PublishError, RawMessage, TopicHash, TopicSubscriptionFilter, ValidationMode,
};
use libp2p_swarm::behaviour::{ConnectionClosed, ConnectionEstablished};
use libp2p_swarm::{ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm};
use parking_lot::RwLock;

use crate::{Frame, Hold, MAX_MESSAGE_LEN, Pump, Topic};

/// The most topics that one node can be on.
pub const MAX_TOPICS: usize = 2048;

pub(crate) const DUPLICATE_MEMORY: Duration = Duration::from_secs(60);
/// A full batch with its signature and framing. Gossipsub holds its whole read buffer to this, not
/// just the frame, so there must be room for the start of the next frame too.
const MAX_FRAME_LEN: usize = MAX_MESSAGE_LEN + 64 * 1024;
/// Batches that may wait for one slow peer. Past this, that peer misses them.
const PEER_QUEUE: usize = 256;
/// Each link stands alone, so gossipsub never has to tell two connections apart.
const CONNECTION: usize = 0;

pub(crate) type Gossipsub = Behaviour<Joined, MaxCountSubscriptionFilter<WellFormed>>;

/// Gossipsub, over links instead of inside the swarm.
///
/// Inside the swarm it would write to every connection of a peer, dead ones included, and tell
/// its subscriptions only to the first. A link is always the live one, and always starts afresh.
pub struct Router {
    gossipsub: Gossipsub,
    joined: Joined,
    links: HashMap<PeerId, Link>,
    subscribers: HashMap<Topic, HashSet<PeerId>>,
}

impl Router {
    /// A router that is on no topic.
    pub fn new() -> Self {
        let config = ConfigBuilder::default()
            .validation_mode(ValidationMode::Anonymous)
            .validate_messages()
            .message_id_fn(|message| message_id(message.topic.as_str(), &message.data))
            .duplicate_cache_time(DUPLICATE_MEMORY)
            .max_transmit_size(MAX_FRAME_LEN)
            .max_control_message_size(MAX_TOPICS * 300)
            .max_publish_messages(16)
            .connection_handler_queue_len(PEER_QUEUE)
            .forward_queue_duration(Duration::from_secs(5))
            .heartbeat_initial_delay(Duration::ZERO)
            // Every batch is kept for this many seconds, in case a peer asks for it.
            .history_length(3)
            .history_gossip(2)
            .build()
            .expect("the settings are consistent");
        let filter = MaxCountSubscriptionFilter {
            filter: WellFormed,
            max_subscribed_topics: MAX_TOPICS,
            max_subscriptions_per_request: MAX_TOPICS,
        };
        let joined = Joined::default();
        let gossipsub = Gossipsub::new_with_subscription_filter_and_transform(
            MessageAuthenticity::Anonymous,
            config,
            filter,
            joined.clone(),
        );
        let gossipsub = gossipsub.expect("anonymous messages suit anonymous validation");
        Self { gossipsub, joined, links: HashMap::new(), subscribers: HashMap::new() }
    }

    /// Starts gossiping with a peer, in place of any earlier link to it. The caller runs the pump.
    pub fn attach(&mut self, link: Link) -> Pump {
        let peer = peer_id(link.machine());
        if let Some(old) = self.links.get(&peer).cloned() {
            self.detach(&old);
        }
        let connection_id = ConnectionId::new_unchecked(CONNECTION);
        let endpoint = endpoint(&link);
        let handler = self.gossipsub.handle_established_outbound_connection(
            connection_id,
            peer,
            endpoint.get_remote_address(),
            Endpoint::Dialer,
            PortUse::Reuse,
        );
        self.gossipsub.on_swarm_event(FromSwarm::ConnectionEstablished(ConnectionEstablished {
            peer_id: peer,
            connection_id,
            endpoint: &endpoint,
            failed_addresses: &[],
            other_established: 0,
        }));
        self.links.insert(peer, link.clone());
        Pump::new(link, handler.expect("gossipsub denies no connection"))
    }

    /// Forgets a link that has ended.
    pub fn detach(&mut self, link: &Link) {
        let Some(peer) = self.peer_on(link) else { return };
        self.links.remove(&peer);
        self.subscribers.retain(|_, peers| {
            peers.remove(&peer);
            !peers.is_empty()
        });
        self.gossipsub.on_swarm_event(FromSwarm::ConnectionClosed(ConnectionClosed {
            peer_id: peer,
            connection_id: ConnectionId::new_unchecked(CONNECTION),
            endpoint: &endpoint(link),
            cause: None,
            remaining_established: 0,
        }));
    }

    /// Takes in what a pump has read. The caller then [`poll`](Self::poll)s for what it held.
    pub fn handle(&mut self, frame: Frame) -> Hold {
        if let Some(peer) = self.peer_on(&frame.link).filter(|_| !frame.link.is_closed()) {
            let connection = ConnectionId::new_unchecked(CONNECTION);
            self.gossipsub.on_connection_handler_event(peer, connection, frame.event);
        }
        frame.hold
    }

    /// Starts receiving and forwarding a topic.
    pub fn join(&mut self, topic: &Topic) {
        self.joined.0.write().insert(TopicHash::from_raw(topic.as_str()));
        // It refuses only what `WellFormed` does, and a `Topic` is well formed.
        let _ = self.gossipsub.subscribe(&IdentTopic::new(topic.as_str()));
    }

    /// Stops receiving and forwarding a topic.
    pub fn leave(&mut self, topic: &Topic) {
        self.joined.0.write().remove(&TopicHash::from_raw(topic.as_str()));
        self.gossipsub.unsubscribe(&IdentTopic::new(topic.as_str()));
    }

    /// The peers that are on a topic.
    pub fn subscribers(&self, topic: &Topic) -> impl Iterator<Item = &Link> {
        self.subscribers.get(topic).into_iter().flatten().filter_map(|peer| self.links.get(peer))
    }

    /// Queues `data` for every peer on `topic`, and says how many there are.
    pub fn send(&mut self, topic: &Topic, data: Vec<u8>) -> Result<usize, SendError> {
        let id = message_id(topic.as_str(), &data);
        match self.gossipsub.publish(TopicHash::from_raw(topic.as_str()), data) {
            Ok(_) | Err(PublishError::Duplicate) => Ok(self.subscribers(topic).count()),
            Err(PublishError::NoPeersSubscribedToTopic) => Ok(0),
            Err(PublishError::MessageTooLarge) => Err(SendError::TooLarge),
            Err(_) => {
                // Out of the cache with it, or gossip would deliver what the caller sends again.
                let nobody = peer_id([0; 32].into());
                self.gossipsub.report_message_validation_result(
                    &id,
                    &nobody,
                    MessageAcceptance::Ignore,
                );
                Err(SendError::Congested)
            }
        }
    }

    /// Decides the fate of a message. Until then it goes no further.
    pub fn report(&mut self, message: &Received, verdict: Verdict) {
        let acceptance = match verdict {
            Verdict::Forward => MessageAcceptance::Accept,
            Verdict::Drop => MessageAcceptance::Ignore,
            Verdict::Invalid => MessageAcceptance::Reject,
        };
        let from = peer_id(message.from.machine());
        self.gossipsub.report_message_validation_result(&message.id, &from, acceptance);
    }

    /// Keeps the meshes in repair, and gives the next event.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<RouterEvent> {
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
                    from: self.links.get(&propagation_source)?.clone(),
                    topic: message.topic.as_str().parse().ok()?,
                    data: message.data.into(),
                    id: message_id,
                }))
            }
            Event::Subscribed { peer_id, topic } if self.links.contains_key(&peer_id) => {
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
                None
            }
            _ => None,
        }
    }

    fn peer_on(&self, link: &Link) -> Option<PeerId> {
        Some(peer_id(link.machine())).filter(|peer| self.links.get(peer) == Some(link))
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

fn endpoint(link: &Link) -> ConnectedPoint {
    let address = Multiaddr::from(link.remote_address().ip());
    ConnectedPoint::Dialer { address, role_override: Endpoint::Dialer, port_use: PortUse::Reuse }
}

/// Something that a [`Router`] needs its owner to know.
#[derive(Debug)]
pub enum RouterEvent {
    /// A message waits for its [`Verdict`].
    Received(Received),
    /// A peer is now on this topic.
    PeerJoined(Topic),
}

/// Bytes from a peer, not yet checked.
#[derive(Debug)]
pub struct Received {
    /// The peer that forwarded them, which need not be their author.
    pub from: Link,
    /// The topic, which this node is on.
    pub topic: Topic,
    /// The bytes.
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
    #[error("no peer on the topic is keeping up")]
    Congested,
}

/// Turns away messages for topics that this node is not on. Gossipsub would cache them unchecked.
#[derive(Clone, Default)]
pub(crate) struct Joined(Arc<RwLock<HashSet<TopicHash>>>);

impl DataTransform for Joined {
    fn inbound_transform(&self, message: RawMessage) -> io::Result<Message> {
        match self.0.read().contains(&message.topic) {
            true => IdentityTransform.inbound_transform(message),
            false => Err(io::ErrorKind::NotFound.into()),
        }
    }

    fn outbound_transform(&self, _: &TopicHash, data: Vec<u8>) -> io::Result<Vec<u8>> {
        Ok(data)
    }
}

/// Bounds the names of the topics that a peer can make this node remember.
pub(crate) struct WellFormed;

impl TopicSubscriptionFilter for WellFormed {
    fn can_subscribe(&mut self, topic: &TopicHash) -> bool {
        topic.as_str().parse::<Topic>().is_ok_and(|topic| !topic.is_local())
    }
}
