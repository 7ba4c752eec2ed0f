//! The task that signs events, puts them on disk, and keeps a courier for each recipient.

use std::collections::HashMap;
use std::sync::Arc;

use kith_identity::{AgentId, UnixTime};
use kith_store::{Enqueued, Idempotency, Outgoing, StoreError};
use kith_xprotocol::blob::FileMessage;
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{Payload, UnsignedEvent, sign};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::courier::Courier;
use super::room::Room;
use super::{RUN_BYTES, RUN_EVENTS};
use crate::context::Context;
use crate::gather::gather;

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

pub(crate) struct Outbox {
    submissions: mpsc::Receiver<Submission>,
    /// Tells each courier that there is more on disk.
    bells: HashMap<AgentId, watch::Sender<()>>,
    couriers: JoinSet<Courier>,
    room: Room,
}

impl Outbox {
    pub(super) fn new() -> (mpsc::Sender<Submission>, Self) {
        let (sender, submissions) = mpsc::channel(RUN_EVENTS);
        let outbox = Self {
            submissions,
            bells: HashMap::new(),
            couriers: JoinSet::new(),
            room: Room::default(),
        };
        (sender, outbox)
    }

    pub(crate) async fn run(mut self, context: Arc<Context>) {
        let backlog = context.store.backlog(context.agent.id(), context.clock.earliest()).await;
        for (recipient, _) in context.warnings.check_store(backlog).unwrap_or_default() {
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
        let mut unsigned = Vec::with_capacity(run.len());
        let mut details = Vec::with_capacity(run.len());
        let mut replies = Vec::with_capacity(run.len());
        for Submission { event, key, payload, to, idempotency, is_watched, reply } in run {
            details.push((event.header().clone(), key, payload, to, idempotency, is_watched));
            unsigned.push(event);
            replies.push((to, reply));
        }
        let signed = sign(&context.agent, unsigned).into_iter().zip(details);
        let mut events = Vec::from_iter(signed.map(
            |(event, (header, key, payload, recipient, idempotency, is_watched))| Outgoing {
                event,
                key,
                kind: header.kind,
                payload,
                sender: context.agent.id(),
                recipient,
                correlation_id: header.correlation_id,
                expires: header.expires,
                idempotency,
                is_watched,
                has_room: true,
            },
        ));
        self.room.allot(context, &mut events).await;

        let files =
            events.iter().filter_map(|it| FileMessage::attachment_of(&it.kind, &it.payload));
        let files: Vec<_> = files.collect();
        match context.store.enqueue(events, UnixTime::now()).await {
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
