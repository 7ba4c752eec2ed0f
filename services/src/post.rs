//! Events that reach the disk in the same write as the change that they report.
//!
//! From there they are moved to the node's outbox, each under an idempotency key, and struck off. One
//! that is [watched](Letter::watched) is struck off only once its fate is known.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use kith_node::{
    AgentId, Changes, CorrelationId, Delivery, ErrorCode, EventId, Kind, MachineId, Node, Outgoing,
    Payload, SendError, Sent, UnixTime,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::Error;
use crate::refusal::{Refusal, Report};

const SPACE: &str = "xp.letters";
/// The key under which a service keeps the time of the last restore that it has dealt with.
const LAST_RESTORE: &str = "last";
/// Past this much waiting for the outbox, those who write more wait too.
const MAX_BYTES: usize = 64 << 20;
const OVERHEAD_BYTES: usize = 1024;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// How long a recipient that has never been seen is looked for.
const PATIENCE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Letter {
    pub(crate) to: AgentId,
    pub(crate) kind: Kind,
    pub(crate) payload: Payload,
    pub(crate) correlation_id: Option<CorrelationId>,
    /// Whether it waits as long as any event may, and not the usual 30 days.
    #[serde(default)]
    pub(crate) is_lasting: bool,
    #[serde(default)]
    pub(crate) is_watched: bool,
    /// The event that it repeats, if it is a [retry](Node::retry).
    #[serde(default)]
    pub(crate) retries: Option<EventId>,
}

impl Letter {
    pub(crate) fn new(
        to: AgentId,
        kind: Kind,
        payload: Payload,
        correlation_id: Option<CorrelationId>,
    ) -> Self {
        Self {
            to,
            kind,
            payload,
            correlation_id,
            is_lasting: false,
            is_watched: false,
            retries: None,
        }
    }

    /// Has a failure to deliver it reported as a [`Refusal`].
    pub(crate) fn watched(self) -> Self {
        Self { is_watched: true, ..self }
    }

    /// Has it sent as the [retry](Node::retry) of an event that said the same.
    pub(crate) fn retrying(self, event: EventId) -> Self {
        Self { retries: Some(event), ..self }
    }

    pub(crate) fn lasting(self) -> Self {
        Self { is_lasting: true, ..self }
    }
}

impl From<Outgoing> for Letter {
    fn from(Outgoing { to, kind, payload, correlation_id, .. }: Outgoing) -> Self {
        Self::new(to, kind, payload, correlation_id)
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Filed {
    letter: Letter,
    key: CorrelationId,
    written_at: UnixTime,
}

#[derive(Debug)]
struct Waiting {
    place: String,
    filed: Filed,
    _room: Option<Arc<OwnedSemaphorePermit>>,
}

#[derive(Debug, Clone)]
pub(crate) struct Post {
    pub(crate) node: Node,
    next: Arc<AtomicU64>,
    room: Arc<Semaphore>,
    /// A recipient has an entry for as long as it has a carrier.
    waiting: Arc<Mutex<HashMap<AgentId, Vec<Waiting>>>>,
    reports: mpsc::Sender<Report>,
}

impl Post {
    pub(crate) async fn start(node: Node, reports: mpsc::Sender<Report>) -> Result<Self, Error> {
        let left = node.core().records::<Filed>(SPACE).await?;
        let next =
            left.last().and_then(|(place, _)| place.parse::<u64>().ok()).map_or(0, |n| n + 1);
        let room = Semaphore::new(MAX_BYTES).into();
        let waiting = Arc::default();
        let post = Self { node, next: Arc::new(next.into()), room, waiting, reports };
        left.into_iter()
            .for_each(|(place, filed)| post.hand_over(Waiting { place, filed, _room: None }));
        Ok(post)
    }

    /// Writes changes and letters together, and then calls `applied`.
    ///
    /// If the future is dropped, either all of that happens or none. So `applied` can hold a lock.
    pub(crate) async fn commit(
        &self,
        mut changes: Changes,
        letters: Vec<Letter>,
        applied: impl FnOnce() + Send + 'static,
    ) -> Result<(), Error> {
        let bytes: usize = letters.iter().map(|l| l.payload.as_str().len() + OVERHEAD_BYTES).sum();
        let room = self.room.clone().acquire_many_owned(bytes.min(MAX_BYTES) as u32).await;
        let room = room.ok().map(Arc::new);
        let mut waiting = Vec::new();
        for letter in letters {
            let place = format!("{:020}", self.next.fetch_add(1, Ordering::Relaxed));
            let filed = Filed { letter, key: CorrelationId::random(), written_at: UnixTime::now() };
            changes = changes.put(SPACE, &place, &filed);
            waiting.push(Waiting { place, filed, _room: room.clone() });
        }
        let post = self.clone();
        self.node
            .core()
            .finish(async move {
                post.node.core().apply(changes).await?;
                waiting.into_iter().for_each(|letter| post.hand_over(letter));
                applied();
                Ok(())
            })
            .await
    }

    /// Runs `work` at the first start after each restore, and notes in `space` that it has. If the
    /// node stops before that, it runs again at the next start.
    pub(crate) async fn after_restore(
        &self,
        space: &str,
        work: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let Some(restore) = self.node.restore().time().await?.map(UnixTime::as_millis) else {
            return Ok(());
        };
        if self.node.core().record::<u64>(space, LAST_RESTORE).await? == Some(restore) {
            return Ok(());
        }
        work.await?;
        Ok(self.node.core().apply(Changes::default().put(space, LAST_RESTORE, &restore)).await?)
    }

    fn hand_over(&self, letter: Waiting) {
        let to = letter.filed.letter.to;
        let mut waiting = self.waiting.lock();
        if !waiting.contains_key(&to) {
            self.node.spawn(self.clone().carry(to));
        }
        waiting.entry(to).or_default().push(letter);
    }

    async fn carry(self, to: AgentId) {
        while let Some(letters) = self.take(to) {
            let mut sent = Changes::default();
            for Waiting { place, filed, .. } in &letters {
                let outcome = self.send(filed).await;
                match filed.letter.correlation_id.clone().filter(|_| filed.letter.is_watched) {
                    Some(about) => {
                        self.node.spawn(self.clone().watch(place.clone(), to, about, outcome));
                    }
                    None => sent = sent.delete(SPACE, place),
                }
            }
            // If this fails they are sent again at the next start, which their keys make harmless.
            let _ = self.node.core().apply(sent).await;
        }
    }

    /// After a restart the letter is sent again, and its key then finds the first event.
    async fn watch(
        self,
        place: String,
        to: AgentId,
        about: CorrelationId,
        outcome: Result<Sent, Error>,
    ) {
        let failure = match outcome {
            Err(error) => Some(error),
            Ok(mut sent) => match sent.settled().await {
                Delivery::Queued => return,
                Delivery::Delivered | Delivery::Mailboxed => None,
                Delivery::Refused(error) => Some(error),
                other => {
                    let words = format!("it was not delivered: the event is {}", other.as_str());
                    Some(Error::new(ErrorCode::EndpointUnavailable, words))
                }
            },
        };
        let done = Changes::default().delete(SPACE, place);
        match failure.map(|error| vec![Refusal::new(to, about, &error)]) {
            Some(refusals) => _ = self.reports.send(Report { refusals, done }).await,
            None => _ = self.node.core().apply(done).await,
        }
    }

    /// Holds a letter that came from a backup until its recipient's mail is released.
    async fn hold_if_restored(&self, to: AgentId, written_at: UnixTime) {
        let is_later =
            |at: Option<UnixTime>| at.is_none_or(|at| at.as_secs() <= written_at.as_secs());
        if self.node.restore().is_pending() && !self.node.restore().time().await.is_ok_and(is_later)
        {
            self.node.restore().released(to).await;
        }
    }

    fn take(&self, to: AgentId) -> Option<Vec<Waiting>> {
        let mut waiting = self.waiting.lock();
        let letters = waiting.remove(&to).filter(|letters| !letters.is_empty())?;
        waiting.insert(to, Vec::new());
        Some(letters)
    }

    async fn send(&self, Filed { letter, key, written_at }: &Filed) -> Result<Sent, Error> {
        let mut outgoing = Outgoing::new(letter.to, letter.kind.clone(), letter.payload.clone());
        outgoing.correlation_id = letter.correlation_id.clone();
        outgoing.idempotency_key = Some(key.to_string());
        outgoing.is_turn = false;
        if letter.is_lasting {
            outgoing.expires_in = Outgoing::LONGEST_LIFETIME;
        }
        self.hold_if_restored(letter.to, *written_at).await;
        if let Some(event) = letter.retries {
            return self.node.outbox().retry(event).await;
        }
        let mut pause = FIRST_PAUSE;
        loop {
            match self.node.send(outgoing.clone()).await {
                Ok(sent) => return Ok(sent),
                Err(SendError::Store(_) | SendError::Stopped(_)) => {}
                Err(SendError::NotFound(_) | SendError::Clock(_))
                    if self.node.core().earliest_time().since(*written_at) < PATIENCE => {}
                Err(error) => {
                    let error = Error::from(error);
                    let noting = self.node.outbox().note_unsent(
                        letter.to,
                        letter.kind.clone(),
                        error.clone(),
                    );
                    if noting.await.is_ok() {
                        return Err(error);
                    }
                }
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

/// The machines on which an agent is linked and not rejected. A call's answer came from one of them.
pub(crate) fn machines_of(node: &Node, agent: AgentId) -> Vec<MachineId> {
    let links = node.mesh().peers().into_iter().filter(|peer| peer.agent_id == agent);
    links.map(|peer| peer.machine_id).filter(|machine| node.gate().shows(agent, *machine)).collect()
}
