//! Publishing and subscribing.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use bytes::Bytes;
use kith_discovery::Announcement;
use kith_gossip::{Credential, CredentialId, Frame, SendError, Topic};
use kith_identity::MachineId;
use kith_transport::{Link, Stream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use crate::context::{Context, ask};
use crate::mesh::Backoff;
use crate::{Node, Stopped};

mod hub;
mod reader;
mod scout;
mod series;
mod subscriptions;

use hub::{Command, Held, Hub, HubTask, Publication};
pub use reader::{Messages, TopicEvent, TopicMessage};
use subscriptions::MAX_SUBSCRIPTIONS;
pub use subscriptions::{Subscription, SubscriptionId};

/// How long a publisher waits for peers to catch up before it is refused.
const PATIENCE: Duration = Duration::from_secs(5);

/// A publisher with no peer on its topic looks for some, for this long and this often.
const SEARCH_TIME: Duration = Duration::from_secs(2);
const SEARCH_PAUSE: Duration = Duration::from_secs(30);

impl Node {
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
        let (payload, limit) = (payload.into(), self.limits().topic_message_bytes);
        if topic.is_reserved() {
            return Err(PublishError::Reserved);
        }
        if payload.len() > limit {
            return Err(PublishError::TooLarge { size: payload.len(), limit });
        }
        let mut may_search = !topic.is_local();
        let (give_up_at, mut backoff) = (Instant::now() + PATIENCE, Backoff::up_to(PATIENCE / 20));
        loop {
            let publication = |reply| Publication {
                topic: topic.clone(),
                payload: payload.clone(),
                may_search,
                reply,
            };
            match ask(&self.context.topics.publications, publication).await? {
                Ok(peers) => return Ok(peers),
                Err(Held::Unheard) => {
                    let _ = timeout(SEARCH_TIME, find_audience(&self.context, topic)).await;
                    may_search = false;
                }
                Err(Held::Refused(SendError::TooLarge)) => {
                    return Err(PublishError::TooLarge { size: payload.len(), limit });
                }
                Err(_) if Instant::now() > give_up_at => return Err(PublishError::Congested),
                Err(_) => sleep(backoff.next()).await,
            }
        }
    }

    /// Reads a topic for as long as the returned reader lives.
    pub async fn listen(&self, topic: Topic) -> Result<Messages, SubscribeError> {
        let (queue, reader) = Messages::new(self.context.clone());
        ask(&self.context.topics.commands, |reply| Command::Subscribe(topic, Some(queue), reply))
            .await??;
        Ok(reader)
    }

    /// Joins a topic until [`unsubscribe`](Self::unsubscribe) or until the node stops. Its messages
    /// go to every reader from [`messages`](Self::messages).
    pub async fn subscribe(&self, topic: Topic) -> Result<SubscriptionId, SubscribeError> {
        ask(&self.context.topics.commands, |reply| Command::Subscribe(topic, None, reply)).await?
    }

    /// Ends a subscription, and says whether there was one.
    pub async fn unsubscribe(&self, id: SubscriptionId) -> Result<bool, Stopped> {
        ask(&self.context.topics.commands, |reply| Command::Unsubscribe(id, reply)).await
    }

    /// The subscriptions that are in force.
    pub async fn subscriptions(&self) -> Result<Vec<Subscription>, Stopped> {
        ask(&self.context.topics.commands, Command::List).await
    }

    /// Reads the messages of every [`subscribe`](Self::subscribe), present and future.
    pub async fn messages(&self) -> Result<Messages, Stopped> {
        let (queue, reader) = Messages::new(self.context.clone());
        ask(&self.context.topics.commands, |reply| Command::Read(queue, reply)).await?;
        Ok(reader)
    }
}

/// Ends when a peer is on `topic`, or none is to be found.
async fn find_audience(context: &Context, topic: &Topic) {
    let search = async {
        let linked = context.mesh.peers().len();
        scout::search(context, topic.clone()).await;
        // A new peer's subscriptions follow its hello.
        if context.mesh.peers().len() > linked {
            sleep(SEARCH_TIME / 4).await;
        }
    };
    tokio::select! {
        () = search => {}
        _ = ask(&context.topics.commands, |reply| Command::AwaitAudience(topic.clone(), reply)) => {}
    }
}

/// The handle to the [`Hub`].
pub(crate) struct Topics {
    commands: mpsc::Sender<Command>,
    publications: mpsc::Sender<Publication>,
    frames: mpsc::Sender<Frame>,
    /// What waits in all readers' queues together.
    queued_bytes: Arc<AtomicUsize>,
}

impl Topics {
    pub(crate) fn new() -> (Self, HubTask) {
        Hub::channels()
    }

    /// Gossips with a peer until that fails.
    pub(crate) async fn pump(&self, link: &Link, inbound: mpsc::Receiver<Stream>) {
        if let Ok(Some(pump)) =
            ask(&self.commands, |reply| Command::Attach(link.clone(), reply)).await
        {
            pump.run(inbound, self.frames.clone()).await;
        }
    }

    pub(crate) async fn detach(&self, link: &Link) {
        let _ = self.commands.send(Command::Detach(link.clone())).await;
    }

    /// Sends this node's announcements to their shards and, if `broadcast`, to everyone.
    pub(crate) async fn announce(&self, announcements: Vec<Announcement>, broadcast: bool) {
        let _ = self.commands.send(Command::Announce(announcements, broadcast)).await;
    }

    /// Takes up changes in how peers are judged, and returns once they hold.
    pub(crate) async fn reconsider(&self) {
        let _ = ask(&self.commands, Command::Reconsider).await;
    }

    /// A few of the peers on each topic that this node is on, or has lately published to.
    pub(crate) async fn needed_peers(&self) -> Vec<MachineId> {
        ask(&self.commands, Command::NeededPeers).await.unwrap_or_default()
    }

    pub(crate) async fn credential(&self, id: CredentialId) -> Option<Credential> {
        ask(&self.commands, |reply| Command::Credential(id, reply)).await.ok()?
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
        "the message is {size} bytes, and limits.topic_message_bytes is {limit}; send less at a time"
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
