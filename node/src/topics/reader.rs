use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use kith_contacts::TrustDecision;
use kith_gossip::{Author, Topic};
use kith_identity::{AgentId, MachineId};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, Timeout, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard, WaitForCancellationFutureOwned};

use super::SubscriptionId;
use crate::context::Context;

const CATCH_UP_TIME: Duration = Duration::from_secs(1);

/// What a reader is given next.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum TopicEvent {
    /// A message.
    Message(TopicMessage),
    /// The reader fell so far behind that this many messages were dropped here.
    Gap(u64),
}

/// A message whose author's signature has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TopicMessage {
    /// The subscription that it came through.
    pub subscription: SubscriptionId,
    /// Its topic.
    pub topic: Topic,
    /// What it says.
    pub payload: Bytes,
    /// Its author.
    pub sender: AgentId,
    /// The machine that it was published from.
    pub machine: MachineId,
    /// How the author is trusted, at the moment of reading.
    pub trust_decision: TrustDecision,
}

/// A reader of topic messages.
///
/// When its queue is half full, its topics' publishers and the node's peers wait until it is down to
/// a quarter, or a second has passed. A slower reader loses its oldest messages, and slows nobody.
pub struct Messages {
    context: Arc<Context>,
    shared: Arc<Shared>,
    _alive: oneshot::Sender<()>,
}

impl Messages {
    pub(super) fn new(context: Arc<Context>) -> (NewQueue, Self) {
        let shared = Arc::new(Shared::default());
        let (alive, dropped) = oneshot::channel();
        let queue = Queue { shared: shared.clone(), capacity: context.config.limits.reader_bytes };
        ((queue, dropped), Self { context, shared, _alive: alive })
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
            if state.missed > 0 {
                return Some(TopicEvent::Gap(std::mem::take(&mut state.missed)));
            }
            let Waiting { subscription, topic, payload, author, .. } = state.pop()?;
            if state.bytes <= self.context.config.limits.reader_bytes / 4 {
                state.behind = None;
            }
            drop(state);
            // Judged now, so that a block also removes what is already waiting.
            let trust_decision = self.context.trust(author.agent, author.machine);
            if !trust_decision.is_rejected() {
                let (sender, machine) = (author.agent, author.machine);
                let message =
                    TopicMessage { subscription, topic, payload, sender, machine, trust_decision };
                return Some(TopicEvent::Message(message));
            }
        }
    }
}

impl fmt::Debug for Messages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Messages").finish_non_exhaustive()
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
        for message in messages {
            state.bytes += message.cost;
            state.waiting.push_back(message);
        }
        while state.bytes > self.capacity && state.waiting.len() > 1 {
            state.pop();
            state.missed += 1;
        }
        if state.bytes > self.capacity / 2 {
            let begin = || (Instant::now() + CATCH_UP_TIME, CancellationToken::new().drop_guard());
            state.behind.get_or_insert_with(begin);
        }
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
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Waiting>,
    bytes: usize,
    missed: u64,
    ended: bool,
    /// Until when a reader that fell behind is waited for. It is dropped once that has caught up.
    behind: Option<(Instant, DropGuard)>,
}

impl State {
    fn pop(&mut self) -> Option<Waiting> {
        self.waiting.pop_front().inspect(|message| self.bytes -= message.cost)
    }
}
