//! The task that signs events, puts them on disk, and keeps a courier for each recipient.

use std::collections::HashMap;
use std::sync::Arc;

use kith_identity::{AgentId, UnixTime};
use kith_store::{Changes, Enqueued, Idempotency, Outgoing, StoreError};
use kith_xprotocol::blob::FileMessage;
use kith_xprotocol::{Header, Payload, UnsignedEvent, sign};
use tokio::sync::{OwnedRwLockReadGuard, mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::courier::Courier;
use super::{RUN_BYTES, RUN_EVENTS};
use crate::context::Context;
use crate::gather::gather;

pub(super) struct Submission {
    pub(super) event: UnsignedEvent,
    pub(super) payload: Payload,
    pub(super) to: AgentId,
    pub(super) idempotency: Option<Idempotency>,
    /// The state of the cipher that made it.
    pub(super) changes: Changes,
    /// Held until that is on disk.
    pub(super) unwritten: Option<OwnedRwLockReadGuard<()>>,
    pub(super) reply: oneshot::Sender<Result<Enqueued, StoreError>>,
}

pub(crate) struct Outbox {
    submissions: mpsc::Receiver<Submission>,
    /// Tells each courier that there is more on disk.
    bells: HashMap<AgentId, watch::Sender<()>>,
    couriers: JoinSet<Courier>,
}

impl Outbox {
    pub(super) fn new() -> (mpsc::Sender<Submission>, Self) {
        let (sender, submissions) = mpsc::channel(RUN_EVENTS);
        (sender, Self { submissions, bells: HashMap::new(), couriers: JoinSet::new() })
    }

    pub(crate) async fn run(mut self, context: Arc<Context>) {
        let backlog = context.warnings.check_store(context.store.backlog(context.agent.id()).await);
        for (recipient, _) in backlog.into_iter().flatten() {
            self.bell(&context, recipient);
        }
        loop {
            tokio::select! {
                Some(first) = self.submissions.recv() => {
                    let size = |submission: &Submission| submission.event.size().max(submission.payload.as_str().len());
                    let run = gather(first, &mut self.submissions, (RUN_EVENTS, RUN_BYTES), size).await;
                    self.commit(&context, run).await;
                }
                Some(Ok(courier)) = self.couriers.join_next() => match courier.was_rung() {
                    true => _ = self.couriers.spawn(courier.run()),
                    false => _ = self.bells.remove(&courier.recipient()),
                },
                else => break,
            }
        }
    }

    async fn commit(&mut self, context: &Arc<Context>, run: Vec<Submission>) {
        let (mut unsigned, mut details, mut replies) = (Vec::new(), Vec::new(), Vec::new());
        let (mut all, mut guards) = (Changes::default(), Vec::new());
        for Submission { event, payload, to, idempotency, changes, unwritten, reply } in run {
            guards.push(unwritten);
            all = all.and(changes);
            details.push((to, event.header().clone(), payload, idempotency));
            unsigned.push(event);
            replies.push((to, reply));
        }
        let sender = context.agent.id();
        let files = details.iter().filter_map(|(_, header, payload, _)| {
            FileMessage::attachment_of(&header.kind, payload)
        });
        let files: Vec<_> = files.collect();
        let outgoing = sign(&context.agent, unsigned).into_iter().zip(details).map(
            |(
                event,
                (recipient, Header { kind, correlation_id, expires, .. }, payload, idempotency),
            )| Outgoing {
                event,
                kind,
                payload,
                sender,
                recipient,
                correlation_id,
                expires,
                idempotency,
            },
        );
        match context.store.enqueue(outgoing.collect(), all, UnixTime::now()).await {
            Ok(results) => {
                for file in files {
                    context.files.note_announced(file.hash);
                    context.files.review();
                }
                for ((to, reply), result) in replies.into_iter().zip(results) {
                    let _ = reply.send(Ok(result));
                    self.bell(context, to).send_replace(());
                }
            }
            Err(error) => {
                replies.into_iter().for_each(|(_, reply)| _ = reply.send(Err(error.clone())))
            }
        }
    }

    fn bell(&mut self, context: &Arc<Context>, recipient: AgentId) -> &watch::Sender<()> {
        self.bells.entry(recipient).or_insert_with(|| {
            let (bell, rung) = watch::channel(());
            self.couriers.spawn(Courier::new(context.clone(), recipient, rung).run());
            bell
        })
    }
}
