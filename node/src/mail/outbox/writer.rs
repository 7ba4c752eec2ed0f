//! The task that signs events, puts them on disk, and keeps a courier for each recipient.

use std::collections::HashMap;
use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::{Enqueued, Idempotency, Outgoing, StoreError};
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{Payload, UnsignedEvent, sign};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::Outbox;
use super::courier::Courier;
use super::room::Room;
use crate::core::gather;
use crate::mail::{Notice, RUN_BYTES, RUN_EVENTS};

pub(super) struct Submission {
    pub(super) event: UnsignedEvent,
    /// Its own key, unless it is sealed to a lasting one.
    pub(super) key: Option<Secret>,
    pub(super) payload: Payload,
    pub(super) to: AgentId,
    pub(super) idempotency: Option<Idempotency>,
    pub(super) is_watched: bool,
    pub(super) reply: oneshot::Sender<Result<Enqueued, StoreError>>,
}

pub(super) struct Writer {
    submissions: mpsc::Receiver<Submission>,
    /// Tells each courier that there is more on disk.
    signals: HashMap<AgentId, watch::Sender<()>>,
    couriers: JoinSet<Courier>,
    room: Room,
}

impl Writer {
    pub(super) fn new() -> (mpsc::Sender<Submission>, Self) {
        let (sender, submissions) = mpsc::channel(RUN_EVENTS);
        let writer = Self {
            submissions,
            signals: HashMap::new(),
            couriers: JoinSet::new(),
            room: Room::default(),
        };
        (sender, writer)
    }

    pub(crate) async fn run(mut self, outbox: Arc<Outbox>) {
        let backlog =
            outbox.core.store.backlog(outbox.core.agent.id(), outbox.core.clock.earliest()).await;
        for (recipient, _) in backlog.unwrap_or_default() {
            self.signal(&outbox, recipient);
        }
        loop {
            tokio::select! {
                Some(first) = self.submissions.recv() => {
                    let size = |submission: &Submission| submission.event.size().max(submission.payload.as_str().len());
                    let run = gather(first, &mut self.submissions, (RUN_EVENTS, RUN_BYTES), size).await;
                    self.commit(&outbox, run).await;
                }
                Some(Ok(courier)) = self.couriers.join_next() => match courier.has_more() {
                    true => _ = self.couriers.spawn(courier.run()),
                    false => _ = self.signals.remove(&courier.recipient()),
                },
                else => break,
            }
        }
    }

    async fn commit(&mut self, outbox: &Arc<Outbox>, run: Vec<Submission>) {
        let mut unsigned = Vec::with_capacity(run.len());
        let mut details = Vec::with_capacity(run.len());
        let mut replies = Vec::with_capacity(run.len());
        for Submission { event, key, payload, to, idempotency, is_watched, reply } in run {
            details.push((event.header().clone(), key, payload, to, idempotency, is_watched));
            unsigned.push(event);
            replies.push((to, reply));
        }
        let signed = sign(&outbox.core.agent, unsigned).into_iter().zip(details);
        let mut events = Vec::from_iter(signed.map(
            |(event, (header, key, payload, recipient, idempotency, is_watched))| Outgoing {
                event,
                key,
                kind: header.kind,
                payload,
                sender: outbox.core.agent.id(),
                recipient,
                correlation_id: header.correlation_id,
                expires: header.expires,
                idempotency,
                is_watched,
                has_room: true,
            },
        ));
        self.room.allot(outbox, &mut events).await;

        let notices = Vec::from_iter(
            events.iter().map(|it| Notice::Queued(it.kind.clone(), it.payload.clone())),
        );
        match outbox.core.store.enqueue(events, outbox.core.now()).await {
            Ok(results) => {
                notices.into_iter().for_each(|notice| outbox.inbox.notices.tell(notice));
                for ((to, reply), result) in replies.into_iter().zip(results) {
                    let _ = reply.send(Ok(result));
                    self.signal(outbox, to).send_replace(());
                }
            }
            Err(error) => {
                replies.into_iter().for_each(|(_, reply)| _ = reply.send(Err(error.clone())))
            }
        }
    }

    fn signal(&mut self, outbox: &Arc<Outbox>, recipient: AgentId) -> &watch::Sender<()> {
        self.signals.entry(recipient).or_insert_with(|| {
            let (signal, signalled) = watch::channel(());
            self.couriers.spawn(Courier::new(outbox.clone(), recipient, signalled).run());
            signal
        })
    }
}
