use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use kith_contacts::TrustDecision;
use kith_gossip::{Author, MAX_BATCH_MESSAGES, Topic};
use kith_identity::{AgentId, MachineId};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, Timeout, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard, WaitForCancellationFutureOwned};

use super::Topics;
use super::subscriptions::SubscriptionId;
use crate::core::Core;

const CATCH_UP_TIME: Duration = Duration::from_secs(1);
/// All readers' queues together may hold as much as this many full ones, before those that have
/// stopped reading lose messages early.
const FULL_QUEUES: usize = 4;

/// What a reader is given next.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum TopicEvent {
    /// A message.
    Message(TopicMessage),
    /// This many messages were lost, here or shortly before: on their way to this node, or because
    /// the reader fell too far behind.
    Gap(u64),
}

/// A message whose author's signature has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TopicMessage {
    /// The subscription that it came through.
    pub subscription: SubscriptionId,
    /// The topic that it was published to.
    pub topic: Topic,
    /// The bytes that were published.
    pub payload: Bytes,
    /// The agent that signed it.
    pub sender: AgentId,
    /// The machine that it was published from.
    pub machine: MachineId,
    /// How the author is trusted, at the moment of reading.
    pub trust_decision: TrustDecision,
}

/// A reader of topic messages.
///
/// When its queue is half full, its topics' publishers and the node's peers wait until it is down
/// to a quarter, or a second has passed. A slower reader loses its oldest messages, and slows
/// nobody.
pub struct Messages {
    core: Arc<Core>,
    shared: Arc<Shared>,
    _alive: oneshot::Sender<()>,
}

impl Messages {
    pub(super) fn new(topics: &Topics) -> (NewQueue, Self) {
        let shared = Arc::new(Shared {
            state: Mutex::new(State::new(topics.queued_bytes.clone())),
            changed: Notify::new(),
        });
        let (alive, dropped) = oneshot::channel();
        let queue = Queue { shared: shared.clone(), capacity: topics.core.limits().reader_bytes };
        ((queue, dropped), Self { core: topics.core.clone(), shared, _alive: alive })
    }

    /// Waits for the next event, or gives `None` once there will be no more. Cancel-safe.
    pub async fn next(&mut self) -> Option<TopicEvent> {
        loop {
            let ended = self.shared.state.lock().ended;
            match self.try_next() {
                None if !ended => self.shared.changed.notified().await,
                event => return event,
            }
        }
    }

    /// The next event, if one is waiting.
    pub fn try_next(&mut self) -> Option<TopicEvent> {
        loop {
            let mut state = self.shared.state.lock();
            state.waiting_since = None;
            if let Some(missed) = state.take_gap() {
                return Some(TopicEvent::Gap(missed));
            }
            let Waiting { subscription, topic, payload, author, .. } = state.pop()?;
            if state.bytes <= self.core.limits().reader_bytes / 4 {
                state.behind = None;
            }
            drop(state);
            // Judged now, so that a block also removes what is already waiting.
            let trust_decision = self.core.gate.trust(author.agent, author.machine);
            if !trust_decision.is_rejected() {
                let Author { agent: sender, machine } = author;
                let message =
                    TopicMessage { subscription, topic, payload, sender, machine, trust_decision };
                return Some(TopicEvent::Message(message));
            }
        }
    }
}

/// A queue, and a future that ends when its reader is dropped.
pub(super) type NewQueue = (Queue, oneshot::Receiver<()>);

/// Ends when a reader has caught up, or has had its time.
pub(super) type CatchUp = Timeout<WaitForCancellationFutureOwned>;

/// The hub's end of a reader.
pub(super) struct Queue {
    shared: Arc<Shared>,
    capacity: usize,
}

impl Queue {
    pub(super) fn push(&self, messages: impl Iterator<Item = Waiting>) {
        let mut state = self.shared.state.lock();
        messages.for_each(|message| state.push(message));
        let is_stalled =
            state.waiting_since.get_or_insert_with(Instant::now).elapsed() > CATCH_UP_TIME;
        while state.waiting.len() > 1 {
            let is_crowded = state.all_bytes.load(Ordering::Relaxed) / FULL_QUEUES > self.capacity;
            if state.bytes <= self.capacity && !(is_stalled && is_crowded) {
                break;
            }
            state.drop_oldest();
        }
        if state.bytes > self.capacity / 2 {
            let begin = || (Instant::now() + CATCH_UP_TIME, CancellationToken::new().drop_guard());
            state.behind.get_or_insert_with(begin);
        }
        drop(state);
        self.shared.changed.notify_one();
    }

    pub(super) fn push_gap(&self, lost: u64) {
        let mut state = self.shared.state.lock();
        state.lost_after = state.lost_after.saturating_add(lost);
        drop(state);
        self.shared.changed.notify_one();
    }

    pub(super) fn catch_up(&self) -> Option<CatchUp> {
        let state = self.shared.state.lock();
        let (until, behind) = state.behind.as_ref().filter(|(until, _)| *until > Instant::now())?;
        Some(timeout_at(*until, behind.token().clone().cancelled_owned()))
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.shared.state.lock().ended = true;
        self.shared.changed.notify_one();
    }
}

pub(super) struct Waiting {
    pub(super) subscription: SubscriptionId,
    pub(super) topic: Topic,
    pub(super) payload: Bytes,
    pub(super) author: Author,
    /// The memory that it holds: its own, and its share of the batch that `payload` points into.
    pub(super) cost: usize,
    /// How many messages were lost between the one before it and this.
    pub(super) lost_before: u64,
}

struct Shared {
    state: Mutex<State>,
    changed: Notify,
}

struct State {
    waiting: VecDeque<Waiting>,
    bytes: usize,
    /// What waits for all the node's readers together.
    all_bytes: Arc<AtomicUsize>,
    /// How many messages were lost after the last that waits.
    lost_after: u64,
    ended: bool,
    /// When the first message came since the reader last asked for one.
    waiting_since: Option<Instant>,
    /// Until when a reader that fell behind is waited for. It is dropped once that has caught up.
    behind: Option<(Instant, DropGuard)>,
}

impl State {
    fn new(all_bytes: Arc<AtomicUsize>) -> Self {
        Self {
            waiting: VecDeque::new(),
            bytes: 0,
            all_bytes,
            lost_after: 0,
            ended: false,
            waiting_since: None,
            behind: None,
        }
    }

    fn push(&mut self, message: Waiting) {
        self.bytes += message.cost;
        self.all_bytes.fetch_add(message.cost, Ordering::Relaxed);
        let lost_before = std::mem::take(&mut self.lost_after);
        self.waiting.push_back(Waiting { lost_before, ..message });
    }

    fn pop(&mut self) -> Option<Waiting> {
        let message = self.waiting.pop_front()?;
        self.bytes -= message.cost;
        self.all_bytes.fetch_sub(message.cost, Ordering::Relaxed);
        if self.waiting.capacity() > 4 * self.waiting.len().max(MAX_BATCH_MESSAGES / 4) {
            self.waiting.shrink_to(self.waiting.capacity() / 2);
        }
        Some(message)
    }

    fn drop_oldest(&mut self) {
        if let Some(oldest) = self.pop() {
            let gap = self.next_gap();
            *gap = gap.saturating_add(oldest.lost_before).saturating_add(1);
        }
    }

    fn take_gap(&mut self) -> Option<u64> {
        Some(std::mem::take(self.next_gap())).filter(|lost| *lost > 0)
    }

    /// The count of the lost messages that the reader comes to next.
    fn next_gap(&mut self) -> &mut u64 {
        self.waiting.front_mut().map_or(&mut self.lost_after, |first| &mut first.lost_before)
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.all_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
