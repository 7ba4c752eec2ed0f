//! The task that signs events, puts them on disk, and keeps a courier for each recipient.

use std::collections::HashMap;
use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::{Batch, Enqueued, Metadata, Outgoing, StoreError};
use kith_xprotocol::{UnsignedEvent, sign};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::Outbox;
use super::courier::Courier;
use super::room::Room;
use crate::core::gather;
use crate::mail::{Notice, RUN_BYTES, RUN_EVENTS};

/// One commit, whose events have yet to be signed and added to its batch.
pub(super) struct Submission {
    pub(super) batch: Batch,
    pub(super) events: Vec<(UnsignedEvent, Metadata)>,
    pub(super) reply: oneshot::Sender<Result<Vec<Enqueued>, StoreError>>,
}

impl Submission {
    fn size(&self) -> usize {
        self.events.iter().map(|(event, it)| event.size().max(it.payload.as_str().len())).sum()
    }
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
        for (recipient, _) in outbox.backlog().await.unwrap_or_default() {
            self.signal(&outbox, recipient);
        }
        loop {
            tokio::select! {
                Some(first) = self.submissions.recv() => {
                    let run = gather(first, &mut self.submissions, (RUN_EVENTS, RUN_BYTES), Submission::size).await;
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

    /// Writes submissions with one post-quantum signature and one sync.
    async fn commit(&mut self, outbox: &Arc<Outbox>, run: Vec<Submission>) {
        let mut unsigned = Vec::new();
        let mut details = Vec::new();
        let mut batches = Vec::new();
        let mut replies = Vec::new();
        for Submission { batch, events, reply } in run {
            for (event, metadata) in events {
                unsigned.push(event);
                details.push((batches.len(), metadata));
            }
            batches.push(batch);
            replies.push(reply);
        }
        let mut queued = Vec::new();
        for (event, (n, metadata)) in sign(&outbox.core.agent, unsigned).into_iter().zip(details) {
            let notice = Notice::Queued(metadata.kind.clone(), metadata.payload.clone());
            queued.push((metadata.recipient, notice));
            batches[n].events.push(Outgoing { event, metadata, has_room: true });
        }
        self.room.allot(outbox, batches.iter_mut().flat_map(|it| &mut it.events).collect()).await;
        let may_bounce = batches.iter().any(|batch| {
            !batch.unsent.is_empty() || batch.events.iter().any(|it| it.metadata.wants_bounce)
        });

        let results = match outbox.core.store.enqueue(batches, outbox.core.now()).await {
            Ok(results) => results,
            Err(error) => {
                return replies.into_iter().for_each(|it| _ = it.send(Err(error.clone())));
            }
        };
        for (recipient, notice) in queued {
            outbox.inbox.notices.tell(notice);
            self.signal(outbox, recipient).send_replace(());
        }
        if may_bounce {
            outbox.settled.send_replace(());
        }
        replies.into_iter().zip(results).for_each(|(reply, result)| _ = reply.send(Ok(result)));
    }

    fn signal(&mut self, outbox: &Arc<Outbox>, recipient: AgentId) -> &watch::Sender<()> {
        self.signals.entry(recipient).or_insert_with(|| {
            let (signal, signalled) = watch::channel(());
            self.couriers.spawn(Courier::new(outbox.clone(), recipient, signalled).run());
            signal
        })
    }
}
