//! The task that owns gossipsub. It signs what goes out and checks what comes in.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, Shared, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use hashlink::LruCache;
use kith_discovery::{Admission, Channel, Forwarding};
use kith_gossip::{
    Author, BatchError, Credential, CredentialId, Frame, Hold, Layer, LossDetector,
    MAX_BATCH_MESSAGES, MAX_MESSAGE_LEN, Publisher, Pump, Received, Router, RouterEvent, SendError,
    Topic, Validator, Verdict,
};
use kith_identity::MachineId;
use kith_transport::Link;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};

use super::finder::Audiences;
use super::reader::{CatchUp, NewQueue};
use super::series::{Published, earliest};
use super::subscriptions::{Subscription, SubscriptionId, Subscriptions};
use super::{SEARCH_PAUSE, SubscribeError, Topics, finder};
use crate::core::{Concern, Core, gather};
use crate::mesh::Announced;

/// A batch takes no more messages once it holds this much. Its signature is then under 3% of it.
const BATCH_BYTES: usize = 128 * 1024;
/// If the forwarder will not give a credential, this many other peers on the topic are asked.
const OTHER_SOURCES: usize = 3;
/// Links that are kept for each topic when there are too many: gossipsub's mesh.
const KEPT_PER_TOPIC: usize = 6;
const MAX_RECENT_TOPICS: usize = 256;
/// The least time between two rounds of reminders, each of which costs a signature.
const ROUND_GAP: Duration = Duration::from_secs(1);

pub(super) enum Command {
    Attach(Link, oneshot::Sender<Option<Pump>>),
    Credential(CredentialId, oneshot::Sender<Option<Credential>>),
    Subscribe(Topic, Option<NewQueue>, oneshot::Sender<Result<SubscriptionId, SubscribeError>>),
    Unsubscribe(SubscriptionId, oneshot::Sender<bool>),
    List(oneshot::Sender<Vec<Subscription>>),
    Read(NewQueue, oneshot::Sender<()>),
    Reconsider(oneshot::Sender<()>),
    NeededPeers(oneshot::Sender<Vec<MachineId>>),
    AwaitAudience(Topic, oneshot::Sender<()>),
}

/// Why a publication has not gone out yet.
#[derive(Clone)]
pub(super) enum Held {
    /// No peer is on its topic, and its publisher should look for some.
    Unheard,
    /// Contacts or readers have fallen behind. This ends when they have caught up, or had their
    /// time.
    Laggards(Shared<BoxFuture<'static, ()>>),
    Refused(SendError),
}

pub(super) struct Publication {
    pub(super) topic: Topic,
    pub(super) payload: Bytes,
    pub(super) may_search: bool,
    pub(super) reply: oneshot::Sender<Result<usize, Held>>,
}

pub(super) async fn run(
    topics: Arc<Topics>,
    mut commands: mpsc::Receiver<Command>,
    mut publications: mpsc::Receiver<Publication>,
    mut frames: mpsc::Receiver<Frame>,
) {
    let mut hub = Hub::new(topics.clone());
    topics.core.spawn_at_start(finder::run(topics.mesh.clone(), hub.audiences.subscribe()));
    let mut next_round = Instant::now();
    let mut timer = pin!(sleep_until(next_round));
    let mut announced = topics.mesh.announcer.latest.subscribe();
    announced.mark_changed();
    loop {
        let mut hold = None;
        let has_room = hub.laggards.is_empty();
        let due = earliest(hub.published.next_due(), hub.losses.next_due());
        if let Some(due) = due.map(|due| due.max(next_round)).filter(|due| *due != timer.deadline())
        {
            timer.as_mut().reset(due);
        }
        tokio::select! {
            Ok(()) = announced.changed() => hub.announce(announced.borrow_and_update().clone()),
            Some(link) = hub.closings.next() => {
                hub.router.detach(&link);
                hub.recount(None);
            }
            Some(command) = commands.recv() => hub.on_command(command),
            Some(first) = publications.recv() => {
                let most = (MAX_BATCH_MESSAGES, BATCH_BYTES);
                let run = gather(first, &mut publications, most, |p| p.payload.len());
                hub.publish_all(run.await).await;
            }
            Some(frame) = frames.recv(), if has_room => hold = Some(hub.router.handle(frame)),
            () = &mut timer, if due.is_some() => {
                hub.on_deadline();
                next_round = Instant::now() + ROUND_GAP;
            }
            Some(_) = hub.laggards.next() => {}
            Some((key, credential)) = hub.fetches.next() => hub.on_fetched(key, credential),
            Some(id) = hub.departures.next() => {
                hub.unsubscribe(id);
            }
            event = poll_fn(|cx| hub.router.poll(cx)) => hub.on_event(event, None),
        }
        while let Some(event) = poll_fn(|cx| hub.router.poll(cx)).now_or_never() {
            hub.on_event(event, hold.as_ref());
        }
    }
}

/// A credential, and the peer that is being asked for it.
type Fetch = (CredentialId, MachineId);

struct Hub {
    topics: Arc<Topics>,
    router: Router,
    subscriptions: Subscriptions,
    /// Readers that peers' messages have left behind. No frame is taken in while there are any.
    laggards: FuturesUnordered<CatchUp>,
    /// Each ends when its reader is dropped.
    departures: FuturesUnordered<BoxFuture<'static, SubscriptionId>>,
    /// Each ends when its link closes.
    closings: FuturesUnordered<BoxFuture<'static, Link>>,
    audiences: watch::Sender<Audiences>,
    /// The topics last published to, and when each was last searched for.
    recent: LruCache<Topic, Option<Instant>>,
    awaiting: Vec<(Topic, oneshot::Sender<()>)>,

    /// Made when first needed: most nodes never publish.
    publisher: Option<Publisher>,
    published: Published,
    validator: Validator,
    losses: LossDetector,
    fetches: FuturesUnordered<BoxFuture<'static, (Fetch, Option<Credential>)>>,
    /// Batches that wait for a fetch. Their holds bound how many one peer can have here.
    parked: HashMap<Fetch, Vec<(Received, Option<Hold>)>>,

    forwarding: Forwarding,
    /// Own announcements that found nobody on their topic.
    unheard: HashMap<Topic, Bytes>,
    broadcasts: u64,
}

impl Hub {
    fn new(topics: Arc<Topics>) -> Self {
        let mut router = Router::new();
        Layer::ALL.iter().for_each(|layer| router.join(&layer.broadcast_topic()));
        let clock_skew = topics.core.limits().clock_skew();
        Self {
            topics,
            router,
            subscriptions: Subscriptions::default(),
            laggards: FuturesUnordered::new(),
            departures: FuturesUnordered::new(),
            closings: FuturesUnordered::new(),
            audiences: watch::Sender::default(),
            recent: LruCache::new(MAX_RECENT_TOPICS),
            awaiting: Vec::new(),
            publisher: None,
            published: Published::new(),
            validator: Validator::new(clock_skew),
            losses: LossDetector::default(),
            fetches: FuturesUnordered::new(),
            parked: HashMap::new(),
            forwarding: Forwarding::new(clock_skew),
            unheard: HashMap::new(),
            broadcasts: 0,
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            // A link that has been replaced must not displace its successor.
            Command::Attach(link, reply) if link.is_closed() => _ = reply.send(None),
            Command::Attach(link, reply) => {
                let _ = reply.send(Some(self.router.attach(link.clone())));
                self.closings.push(Box::pin(async move {
                    link.closed().await;
                    link
                }));
            }
            Command::Reconsider(reply) => {
                self.router.reconsider();
                self.recount(None);
                let _ = reply.send(());
            }
            Command::NeededPeers(reply) => {
                let audiences = self.audiences.borrow();
                let topics = audiences.keys().chain(self.recent.iter().map(|(topic, _)| topic));
                let links =
                    topics.flat_map(|topic| self.router.subscribers(topic).take(KEPT_PER_TOPIC));
                let _ = reply.send(links.map(Link::machine).collect());
            }
            Command::AwaitAudience(topic, reply) => {
                self.awaiting.retain(|(_, waiter)| !waiter.is_closed());
                if self.router.subscribers(&topic).next().is_none() {
                    self.awaiting.push((topic, reply));
                }
            }
            Command::Credential(id, reply) => {
                _ = reply.send(self.validator.credential(id).cloned())
            }
            Command::Subscribe(topic, reader, reply) => {
                // A caller that has gone could never end its subscription.
                if let Err(Ok(id)) = reply.send(self.subscribe(topic, reader)) {
                    self.unsubscribe(id);
                }
            }
            Command::Unsubscribe(id, reply) => _ = reply.send(self.unsubscribe(id)),
            Command::List(reply) => {
                let describe = |(id, topic): (_, &Topic)| Subscription {
                    id,
                    topic: topic.clone(),
                    peers: self.router.subscribers(topic).count(),
                };
                let _ = reply.send(self.subscriptions.iter().map(describe).collect());
            }
            Command::Read((queue, dropped), reply) => {
                let id = self.subscriptions.add_shared_reader(queue);
                self.departures.push(dropped.map(move |_| id).boxed());
                let _ = reply.send(());
            }
        }
    }

    fn subscribe(
        &mut self,
        topic: Topic,
        reader: Option<NewQueue>,
    ) -> Result<SubscriptionId, SubscribeError> {
        if topic.is_reserved() {
            return Err(SubscribeError::Reserved);
        }
        let (queue, dropped) = reader.unzip();
        let id = self.subscriptions.add(topic.clone(), queue).ok_or(SubscribeError::TooMany)?;
        self.departures.extend(dropped.map(|dropped| dropped.map(move |_| id).boxed()));
        if !topic.is_local() {
            self.join(&topic);
        }
        Ok(id)
    }

    fn join(&mut self, topic: &Topic) {
        self.router.join(topic);
        let count = self.router.subscribers(topic).count();
        self.audiences.send_if_modified(|all| all.insert(topic.clone(), count) != Some(count));
    }

    /// Tells the finder of changes in the number of peers on one topic, or on any.
    fn recount(&self, only: Option<&Topic>) {
        self.audiences.send_if_modified(|all| {
            let count = |topic, held: &mut usize| {
                std::mem::replace(held, self.router.subscribers(topic).count()) != *held
            };
            match only {
                Some(topic) => all.get_mut(topic).is_some_and(|held| count(topic, held)),
                None => all.iter_mut().fold(false, |any, (topic, held)| count(topic, held) | any),
            }
        });
    }

    fn unsubscribe(&mut self, id: SubscriptionId) -> bool {
        let Some(topic) = self.subscriptions.remove(id) else { return false };
        if !self.subscriptions.wants(&topic) {
            self.router.leave(&topic);
            self.losses.forget(&topic);
            self.audiences.send_if_modified(|all| all.remove(&topic).is_some());
        }
        true
    }

    fn announce(&mut self, Announced { announcements, broadcasts }: Announced) {
        let broadcast = std::mem::replace(&mut self.broadcasts, broadcasts) != broadcasts;
        // Taken whole, so that a user who is no longer named leaves nothing waiting.
        let unheard = std::mem::take(&mut self.unheard);
        for announcement in announcements {
            let [everyone, shard] =
                [Channel::Broadcast, Channel::Shard].map(|c| c.topic(announcement.subject()));
            self.join(&shard);
            self.send_own(shard, announcement.encoded().clone());
            if broadcast || unheard.contains_key(&everyone) {
                self.send_own(everyone, announcement.encoded().clone());
            }
        }
    }

    fn send_own(&mut self, topic: Topic, announcement: Bytes) {
        if !matches!(self.router.send(&topic, announcement.to_vec()), Ok(1..)) {
            self.unheard.insert(topic, announcement);
        }
    }

    /// Publishes in as few batches as topics and sizes allow, and keeps each topic's order.
    async fn publish_all(&mut self, mut waiting: Vec<Publication>) {
        waiting.sort_by(|a, b| a.topic.cmp(&b.topic));
        let mut waiting = waiting.into_iter().peekable();
        while let Some(Publication { topic, payload, may_search, reply }) = waiting.next() {
            if may_search && self.is_time_to_search(&topic) {
                let _ = reply.send(Err(Held::Unheard));
                continue;
            }
            let mut bytes = payload.len();
            let mut messages = vec![payload];
            let mut replies = vec![reply];
            while let Some(next) = waiting.next_if(|next| {
                next.topic == topic && bytes + next.payload.len() <= MAX_MESSAGE_LEN
            }) {
                bytes += next.payload.len();
                messages.push(next.payload);
                replies.push(next.reply);
            }
            let sent = self.send(&topic, &messages);
            if sent.is_ok() {
                let core = &self.topics.core;
                let author = Author { agent: core.agent_id(), machine: core.machine_id() };
                self.subscriptions.deliver(&topic, author, &messages, bytes);
            }
            replies.into_iter().for_each(|reply| _ = reply.send(sent.clone()));
            if waiting.peek().is_some() {
                // The links' writers need a turn, or many topics at once would fill their queues.
                tokio::task::yield_now().await;
            }
        }
    }

    /// A topic that this node is on has the finder for that.
    fn is_time_to_search(&mut self, topic: &Topic) -> bool {
        let searched = self.recent.get(topic).copied().flatten();
        let is_time = searched.is_none_or(|at| at.elapsed() > SEARCH_PAUSE)
            && self.router.subscribers(topic).next().is_none()
            && !self.subscriptions.wants(topic);
        self.recent.insert(topic.clone(), if is_time { Some(Instant::now()) } else { searched });
        is_time
    }

    fn send(&mut self, topic: &Topic, messages: &[Bytes]) -> Result<usize, Held> {
        let readers = self.subscriptions.laggards(topic).map(|wait| wait.map(drop).boxed());
        let laggards = Vec::from_iter(self.router.laggards(topic).chain(readers));
        if !laggards.is_empty() {
            return Err(Held::Laggards(join_all(laggards).map(drop).boxed().shared()));
        }
        // No peer can be on a local topic.
        let audience = self.router.subscribers(topic).count();
        if audience == 0 {
            // A subscriber whose link is down misses these, and is told when it is back.
            self.published.advance(topic, messages.len(), 0, Instant::now());
            return Ok(0);
        }
        let batch = self.sign(topic, messages);
        let bytes = batch.len();
        let sent = self.router.send(topic, batch).map_err(Held::Refused)?;
        self.published.advance(topic, messages.len(), bytes, Instant::now());
        if sent < audience {
            let warning = "a peer cannot keep up with what this node publishes, and misses \
                messages. Publish more slowly, or send events, which wait";
            self.topics.core.warnings.raise(Concern::SlowPeer, warning);
        }
        Ok(sent)
    }

    fn sign(&mut self, topic: &Topic, messages: &[Bytes]) -> Vec<u8> {
        let now = self.topics.core.now();
        self.publisher.take_if(|publisher| publisher.is_due(now));
        let Core { agent, machine, .. } = &*self.topics.core;
        let publisher = self.publisher.get_or_insert_with(|| Publisher::new(agent, machine, now));
        let batch = publisher.sign(topic, self.published.position(topic), messages, now);
        self.validator.note_published(publisher, now);
        batch
    }

    fn on_deadline(&mut self) {
        let now = Instant::now();
        while let Some((topic, lost)) = self.losses.expire(now) {
            self.subscriptions.report_gap(&topic, lost);
        }
        for topic in self.published.take_reminders(now) {
            if self.router.subscribers(&topic).next().is_some() {
                let reminder = self.sign(&topic, &[]);
                // A peer that cannot take it now gets another when it has caught up.
                let _ = self.router.send(&topic, reminder);
            }
        }
    }

    fn on_event(&mut self, event: RouterEvent, hold: Option<&Hold>) {
        match event {
            RouterEvent::Received(message) if message.topic.is_reserved() => {
                self.on_announcement(&message)
            }
            RouterEvent::Received(message) => match self.on_batch(&message) {
                Ok(()) => {}
                Err(credential) => self.park(credential, message, hold.cloned()),
            },
            RouterEvent::PeerLeft(topic) => self.recount(Some(&topic)),
            RouterEvent::PeerJoined(topic) => {
                self.recount(Some(&topic));
                self.published.peer_joined(&topic);
                self.awaiting.retain(|(awaited, _)| *awaited != topic);
                if let Some(announcement) = self.unheard.remove(&topic) {
                    self.send_own(topic, announcement);
                }
            }
        }
    }

    fn on_announcement(&mut self, message: &Received) {
        let announcement = match self.topics.mesh.verify(&message.data) {
            Ok(announcement) => announcement,
            Err(fault) => return self.refuse(message, &fault),
        };
        let Some(channel) = Channel::of(&message.topic, announcement.subject()) else {
            return self.refuse(message, &"an announcement is on the wrong topic");
        };
        let admission = self.topics.mesh.hear(&announcement);
        let subject = announcement.subject();
        let date = announcement.validity().announced_at;
        let now = self.topics.core.now();
        let forward = matches!(admission, Admission::New | Admission::Known)
            // Anything around the signed fields was put there by someone else.
            && message.data == announcement.encoded()
            && self.forwarding.permit(channel, subject, date, message.data.len(), now);
        self.router.report(message, if forward { Verdict::Forward } else { Verdict::Drop });
    }

    /// Settles a batch, or gives the credential that it must wait for.
    fn on_batch(&mut self, message: &Received) -> Result<(), CredentialId> {
        let core = &self.topics.core;
        let limit = core.limits().topic_message_bytes;
        match self.validator.check(&message.topic, &message.data, core.now()) {
            Ok(mut batch)
                if !core.gate.trust(batch.author.agent, batch.author.machine).is_rejected() =>
            {
                self.router.report(message, Verdict::Forward);
                let Received { topic, data, from, .. } = message;
                let lost = self.losses.observe(topic, &batch, from.machine(), Instant::now());
                // The author's limit may be higher than this node's, which is nobody's fault.
                let too_large = batch.messages.extract_if(.., |it| it.len() > limit).count();
                self.subscriptions.report_gap(topic, lost.saturating_add(too_large as u64));
                self.subscriptions.deliver(topic, batch.author, &batch.messages, data.len());
                self.laggards.extend(self.subscriptions.laggards(topic));
            }
            Err(BatchError::NeedsCredential(id)) => return Err(id),
            Err(fault) if fault.is_senders_fault() => self.refuse(message, &fault),
            Ok(unwanted) => {
                self.losses.forget_publisher(&message.topic, &unwanted);
                self.router.report(message, Verdict::Drop);
            }
            Err(_) => self.router.report(message, Verdict::Drop),
        }
        Ok(())
    }

    fn refuse(&mut self, message: &Received, fault: &dyn std::fmt::Display) {
        self.router.report(message, Verdict::Invalid);
        message.from.expel(fault);
    }

    fn park(&mut self, id: CredentialId, message: Received, hold: Option<Hold>) {
        let key = (id, message.from.machine());
        if !self.parked.contains_key(&key) {
            // Gossipsub now drops this batch from everyone else, so the forwarder must not be able
            // to bury it by keeping the credential back.
            let others =
                self.router.subscribers(&message.topic).filter(|link| **link != message.from);
            let sources: Vec<_> =
                [&message.from].into_iter().chain(others.take(OTHER_SOURCES)).cloned().collect();
            self.fetches.push(Box::pin(async move {
                for link in sources {
                    if let Some(credential) = Credential::fetch(&link, id).await {
                        return (key, Some(credential));
                    }
                }
                (key, None)
            }));
        }
        self.parked.entry(key).or_default().push((message, hold));
    }

    fn on_fetched(&mut self, key: Fetch, credential: Option<Credential>) {
        let found = credential.map(|credential| self.validator.learn(credential)).is_some();
        let released =
            self.parked.extract_if(|other, _| *other == key || (found && other.0 == key.0));
        for (message, _hold) in released.flat_map(|(_, parked)| parked).collect::<Vec<_>>() {
            if self.on_batch(&message).is_err() {
                self.router.report(&message, Verdict::Drop);
            }
        }
    }
}
