//! Publishing and subscribing.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use bytes::Bytes;
use kith_gossip::{
    CREDENTIAL_PROTOCOL, Credential, Frame, GOSSIP_PROTOCOL, MAX_BATCH_MESSAGES, SendError, Topic,
};
use kith_identity::MachineId;
use kith_transport::{Backoff, Link, Stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::core::{Core, Stopped, ask};
use crate::mesh::{Mesh, Peer, Protocol, Router};

mod finder;
mod hub;
mod reader;
mod series;
mod subscriptions;

use hub::{Command, Held, Publication};
pub use reader::{Messages, TopicEvent, TopicMessage};
use subscriptions::MAX_SUBSCRIPTIONS;
pub use subscriptions::{Subscription, SubscriptionId};

/// How long a publisher waits for peers to catch up before it is refused.
const CONGESTION_TIMEOUT: Duration = Duration::from_secs(5);

/// A publisher with no peer on its topic looks for some, for this long and this often.
const SEARCH_TIME: Duration = Duration::from_secs(2);
const SEARCH_PAUSE: Duration = Duration::from_secs(30);
/// How long after its hello a new peer has to say which topics it is on.
const SUBSCRIPTIONS_TIME: Duration = Duration::from_millis(500);

/// Publishing and subscribing. Topics keep no history, and anyone may read them.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # use kith_node::{Config, Home, Node};
/// # let node = Node::start(Home::at(folder.path()), Config::loopback()).await?;
/// use kith_node::{Topic, TopicEvent};
///
/// let topic: Topic = "builds".parse()?;
/// let mut messages = node.topics().listen(topic.clone()).await?;
/// node.topics().publish(&topic, "main is green").await?;
/// let Some(TopicEvent::Message(message)) = messages.next().await else { panic!("it was lost") };
/// assert_eq!(message.payload, "main is green");
/// # node.shutdown().await; Ok(()) }
/// ```
pub struct Topics {
    core: Arc<Core>,
    mesh: Arc<Mesh>,
    commands: mpsc::Sender<Command>,
    publications: mpsc::Sender<Publication>,
    frames: mpsc::Sender<Frame>,
    /// What waits in all readers' queues together.
    queued_bytes: Arc<AtomicUsize>,
}

impl Topics {
    pub(crate) fn new(mesh: &Arc<Mesh>, router: &mut Router) -> Arc<Self> {
        let (commands, commands_rx) = mpsc::channel(64);
        let (publications, publications_rx) = mpsc::channel(MAX_BATCH_MESSAGES);
        let (frames, frames_rx) = mpsc::channel(64);
        let topics = Arc::new(Self {
            core: mesh.core.clone(),
            mesh: mesh.clone(),
            commands,
            publications,
            frames,
            queued_bytes: Arc::default(),
        });
        topics.core.spawn(hub::run(topics.clone(), commands_rx, publications_rx, frames_rx));
        // A stream waits for the pump, which runs only once the gate has let the peer in.
        let gossip = Protocol::self_limited(GOSSIP_PROTOCOL).open_to_rejected();
        router.serve(gossip, &topics, Self::accept);
        router.serve(Protocol::requests(CREDENTIAL_PROTOCOL), &topics, Self::serve_credential);
        router.with_each_peer(&topics, Self::pump);
        topics
    }

    async fn accept(self: Arc<Self>, peer: Arc<Peer>, stream: Stream) {
        peer.pace().await;
        let _ = peer.state::<Inbound>().sender.try_send(stream);
    }

    /// Gossips with a peer until that fails.
    async fn pump(self: Arc<Self>, peer: Arc<Peer>) {
        let inbound = peer.state::<Inbound>().receiver.lock().take();
        let pump = ask(&self.commands, |reply| Command::Attach(peer.link.clone(), reply)).await;
        if let (Ok(Some(pump)), Some(inbound)) = (pump, inbound) {
            pump.run(inbound, self.frames.clone()).await;
        }
    }

    /// Takes up changes in how peers are judged, and returns once they hold.
    pub(crate) async fn reconsider(&self) {
        let _ = ask(&self.commands, Command::Reconsider).await;
    }

    /// A few of the peers on each topic that this node is on, or has lately published to.
    pub(crate) async fn needed_peers(&self) -> Vec<MachineId> {
        ask(&self.commands, Command::NeededPeers).await.unwrap_or_default()
    }

    async fn serve_credential(self: Arc<Self>, peer: Arc<Peer>, stream: Stream) {
        let commands = &self.commands;
        let find =
            |id| async move { ask(commands, |reply| Command::Credential(id, reply)).await.ok()? };
        Credential::serve(&peer.link, stream, find).await;
    }

    /// Signs a message and sends it to the peers on `topic`, and says how many there were.
    ///
    /// Zero means that no other node will get it: topics keep no history. This node's own
    /// subscriptions get it too. If no peer is on the topic, the network is searched first, though
    /// not more than twice a minute. Messages that are waiting together share one signature.
    pub async fn publish(
        &self,
        topic: &Topic,
        payload: impl Into<Bytes>,
    ) -> Result<usize, PublishError> {
        let payload = payload.into();
        let limit = self.core.limits().topic_message_bytes;
        if topic.is_reserved() {
            return Err(PublishError::Reserved);
        }
        if payload.len() > limit {
            return Err(PublishError::TooLarge { size: payload.len(), limit });
        }
        let mut may_search = !topic.is_local();
        let give_up_at = Instant::now() + CONGESTION_TIMEOUT;
        let mut backoff = Backoff::up_to(CONGESTION_TIMEOUT / 20);
        loop {
            let publication = |reply| Publication {
                topic: topic.clone(),
                payload: payload.clone(),
                may_search,
                reply,
            };
            match ask(&self.publications, publication).await? {
                Ok(peers) => return Ok(peers),
                Err(Held::Unheard) => {
                    let _ = timeout(SEARCH_TIME, find_audience(self, topic)).await;
                    may_search = false;
                }
                Err(Held::Refused(SendError::TooLarge)) => {
                    return Err(PublishError::TooLarge { size: payload.len(), limit });
                }
                Err(_) if Instant::now() >= give_up_at => return Err(PublishError::Congested),
                Err(Held::Laggards(catching_up)) => _ = timeout_at(give_up_at, catching_up).await,
                // Gossipsub does not say when its queues have room again.
                Err(Held::Refused(_)) => sleep(backoff.next_pause()).await,
            }
        }
    }

    /// Reads a topic for as long as the returned reader lives.
    pub async fn listen(&self, topic: Topic) -> Result<Messages, SubscribeError> {
        let (queue, reader) = Messages::new(self);
        ask(&self.commands, |reply| Command::Subscribe(topic, Some(queue), reply)).await??;
        Ok(reader)
    }

    /// Joins a topic until [`unsubscribe`](Self::unsubscribe) or until the node stops. Its messages
    /// go to every reader from [`messages`](Self::messages).
    pub async fn subscribe(&self, topic: Topic) -> Result<SubscriptionId, SubscribeError> {
        ask(&self.commands, |reply| Command::Subscribe(topic, None, reply)).await?
    }

    /// Ends a subscription, and says whether there was one.
    pub async fn unsubscribe(&self, id: SubscriptionId) -> Result<bool, Stopped> {
        ask(&self.commands, |reply| Command::Unsubscribe(id, reply)).await
    }

    /// The subscriptions that are in force.
    pub async fn subscriptions(&self) -> Result<Vec<Subscription>, Stopped> {
        ask(&self.commands, Command::List).await
    }

    /// Reads the messages of every [`subscribe`](Self::subscribe), present and future.
    pub async fn messages(&self) -> Result<Messages, Stopped> {
        let (queue, reader) = Messages::new(self);
        ask(&self.commands, |reply| Command::Read(queue, reply)).await?;
        Ok(reader)
    }
}

/// Ends when a peer is on `topic`, or none is to be found.
async fn find_audience(topics: &Topics, topic: &Topic) {
    let linked = topics.mesh.linked().len();
    let audience = ask(&topics.commands, |reply| Command::AwaitAudience(topic.clone(), reply));
    let mut audience = pin!(audience);
    tokio::select! {
        () = finder::search(&topics.mesh, topic.clone()) => {}
        _ = &mut audience => return,
    }
    if topics.mesh.linked().len() > linked {
        let _ = timeout(SUBSCRIPTIONS_TIME, audience).await;
    }
}

/// The gossip streams that one peer has opened, on their way to its pump.
struct Inbound {
    sender: mpsc::Sender<Stream>,
    receiver: Mutex<Option<mpsc::Receiver<Stream>>>,
}

impl Default for Inbound {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(Link::MAX_PATHS);
        Self { sender, receiver: Mutex::new(Some(receiver)) }
    }
}

/// Why a message was not published.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum PublishError {
    #[error("that topic belongs to Kith's own protocol; choose another name")]
    Reserved,
    #[error(
        "the message is {size} bytes, and limits.topic_message_bytes is {limit}; send less at a \
         time"
    )]
    TooLarge { size: usize, limit: usize },
    #[error(
        "the topic's peers or readers are not keeping up; publish more slowly, and send this again"
    )]
    Congested,
    #[error(transparent)]
    Stopped(#[from] Stopped),
}

/// Why a topic was not joined.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum SubscribeError {
    #[error("that topic belongs to Kith's own protocol; choose another name")]
    Reserved,
    #[error("there are {MAX_SUBSCRIPTIONS} subscriptions already; end one")]
    TooMany,
    #[error(transparent)]
    Stopped(#[from] Stopped),
}
