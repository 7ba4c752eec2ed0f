//! Carries one recipient's events, in order, until each has a receipt.

use std::sync::Arc;
use std::time::Duration;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite};
use kith_identity::AgentId;
use kith_store::{Delivery, Queued, StoreError};
use kith_transport::frame::{self, FrameError, Frames};
use kith_xprotocol::{Address, Error, ErrorCode, EventId, Verifier};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

use super::wire::{Codec, EVENTS_PROTOCOL, MAX_RECEIPT_LEN, Receipt, ReceiptFrame};
use super::{Inbound, RUN_BYTES, RUN_EVENTS, admission};
use crate::channel::{self, Wrapper};
use crate::context::Context;
use crate::mesh::{self, Backoff, Peer, Unreachable};
use crate::{Node, authority, relays};

/// Events that may be on their way without a receipt.
const WINDOW: usize = 4 * RUN_EVENTS;
/// How long a stream stays open for more.
const LINGER: Duration = Duration::from_secs(30);
/// Enough for the largest event on a slow path. A peer that has gone is noticed much sooner.
const RECEIPT_TIMEOUT: Duration = Duration::from_secs(120);
const LONGEST_SEARCH_PAUSE: Duration = Duration::from_secs(120);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Why events are still waiting.
#[derive(Debug, thiserror::Error)]
enum Obstacle {
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    #[error(
        "the agent is blocked here, so nothing is sent to it. Unblock it, or run `kith outbox cancel --to`"
    )]
    Blocked,
    #[error(
        "a restored backup had mail for this agent, and knows of no later block or revocation. If \
         you still trust the agent, run `kith suspended confirm`"
    )]
    Suspended,
    #[error("{}", channel::MUST_UPGRADE)]
    Outdated,
    #[error("the agent has announced unusable encryption keys")]
    UnusableKeys,
    #[error("the link to the agent was lost")]
    Lost,
    #[error("the agent cannot take it yet: {}", .0.message())]
    Deferred(Error),
    #[error("no relay has taken it: {}", .0.message())]
    Relay(Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub(super) struct Courier {
    job: Job,
    /// Rung when an event for the recipient has reached the disk.
    bell: watch::Receiver<()>,
}

struct Job {
    context: Arc<Context>,
    recipient: AgentId,
}

impl Courier {
    pub(super) fn new(
        context: Arc<Context>,
        recipient: AgentId,
        bell: watch::Receiver<()>,
    ) -> Self {
        Self { job: Job { context, recipient }, bell }
    }

    pub(super) fn recipient(&self) -> AgentId {
        self.job.recipient
    }

    pub(super) fn was_rung(&self) -> bool {
        self.bell.has_changed().unwrap_or(false)
    }

    /// Ends when nothing is queued.
    pub(super) async fn run(mut self) -> Self {
        let (context, recipient, bell) =
            (self.job.context.clone(), self.job.recipient, self.bell.clone());
        let mailboxes = async {
            // Most couriers never get this far, and need not carry its state.
            mesh::away(&context, recipient).await;
            Box::pin(relays::leave_while_away(&context, recipient, bell)).await;
        };
        tokio::select! {
            biased;
            () = self.carry() => {}
            () = mailboxes => {}
        }
        context.mail.obstacles.lock().remove(&recipient);
        context.mail.unmailboxed.lock().remove(&recipient);
        self
    }

    async fn carry(&mut self) {
        let (context, recipient) = (self.job.context.clone(), self.job.recipient);
        let mut searches = Backoff::up_to(LONGEST_SEARCH_PAUSE);
        let mut retries = Backoff::up_to(LONGEST_RETRY_PAUSE);
        let (mut deferred, mut revivals) = (false, context.mesh.revivals());
        let mut trust = context.contact_changes.subscribe();
        loop {
            revivals.mark_unchanged();
            let started = tokio::time::Instant::now();
            let obstacle = match self.attempt(deferred).await {
                Ok(false) => break,
                Ok(true) => {
                    deferred = false;
                    searches.reset();
                    retries.reset();
                    continue;
                }
                Err(obstacle) => obstacle,
            };
            context.mail.obstacles.lock().insert(recipient, obstacle.to_string());
            deferred = matches!(obstacle, Obstacle::Deferred(_));
            let was_held = matches!(obstacle, Obstacle::Blocked | Obstacle::Suspended);
            if !was_held && !matches!(obstacle, Obstacle::Unreachable(_)) {
                searches.reset();
                sleep(retries.after_link(started.elapsed())).await;
                continue;
            }
            // A new event brings the next search forward, since somebody may be waiting for it.
            let mut bell = self.bell.clone();
            let rung = async {
                sleep(Duration::from_secs(1)).await;
                bell.changed().await
            };
            tokio::select! {
                _ = mesh::wait_for(&context, recipient) => {}
                Ok(()) = rung => {}
                _ = trust.wait_for(|()| self.job.has_trust_changed(was_held)) => {}
                Ok(()) = revivals.changed() => searches.reset(),
                () = sleep(searches.next()) => {}
            }
        }
    }

    /// Delivers what it can, and says whether there was anything.
    ///
    /// After a deferral only the first event is tried: the rest would be sent for nothing.
    async fn attempt(&mut self, only_first: bool) -> Result<bool, Obstacle> {
        let Self { job, bell } = self;
        let is_urgent = bell.borrow_and_update().has_changed();
        if job.queued(0, 1).await?.is_empty() {
            return Ok(false);
        }
        if job.context.is_revoked(job.recipient) {
            return job.refuse_all().await.map(|()| true);
        }
        job.context.check_recipient(job.recipient).or(Err(Obstacle::Blocked))?;
        job.context.check_release(job.recipient).or(Err(Obstacle::Suspended))?;
        if job.recipient == job.context.agent.id() {
            return job.deliver_to_self().await.map(|()| true);
        }
        if let Some(relays) = relays::of_foreigner(&job.context, job.recipient).await? {
            return job
                .unless_rejected(Box::pin(job.deliver_to_relay(&relays)))
                .await?
                .map(|()| true);
        }
        let peer = job.unless_rejected(job.find(is_urgent)).await??;
        let moved = peer.link.moved();
        let (reader, writer) =
            peer.link.open(EVENTS_PROTOCOL).await.or(Err(Obstacle::Lost))?.split();
        let (sent, awaited) = mpsc::channel(WINDOW);
        let write = job.write(&peer, writer, sent, (!only_first).then_some(bell), moved);
        let read = job.read(&peer, reader, awaited);
        tokio::pin!(read);
        // Receipts are read to their end even if writing fails: the last one may say why.
        tokio::select! {
            written = write => read.await.and(written)?,
            read = &mut read => read?,
        }
        Ok(true)
    }
}

impl Job {
    /// Runs `work`, but drops it as soon as the recipient is blocked or revoked.
    async fn unless_rejected<T>(&self, work: impl Future<Output = T>) -> Result<T, Obstacle> {
        let mut trust = self.context.contact_changes.subscribe();
        tokio::select! {
            biased;
            _ = trust.wait_for(|()| self.has_trust_changed(false)) => Err(Obstacle::Blocked),
            done = work => Ok(done),
        }
    }

    fn has_trust_changed(&self, was_held: bool) -> bool {
        self.context.check_release(self.recipient).is_err() != was_held
            || self.context.is_revoked(self.recipient)
    }

    async fn refuse_all(&self) -> Result<(), Obstacle> {
        let run = self.queued(0, RUN_EVENTS).await?;
        let ids = run.iter().map(|queued| queued.event.id).collect();
        let states = Node::of(&self.context).deliveries(ids).await?;
        let refuse = |(queued, state): (Queued, _)| {
            let words = match state {
                Some(Delivery::Mailboxed) => {
                    "the recipient's key was revoked after a mailbox had taken the event, so it \
                     may still be collected"
                }
                _ => "the recipient's key was revoked before the event was delivered",
            };
            let refusal = Delivery::Refused(Error::new(ErrorCode::KeyRevoked, words));
            ((queued.seq, queued.event.id), refusal)
        };
        Ok(self.record(run.into_iter().zip(states).map(refuse).collect()).await?)
    }

    async fn find(&self, is_urgent: bool) -> Result<Arc<Peer>, Unreachable> {
        let Self { context, recipient } = self;
        let search = async {
            context
                .mail
                .obstacles
                .lock()
                .entry(*recipient)
                .or_insert_with(|| "the agent is being looked for".to_owned());
            let _turn = if is_urgent { None } else { context.mesh.background.acquire().await.ok() };
            mesh::reach(context, *recipient).await
        };
        tokio::select! {
            biased;
            peer = mesh::wait_for(context, *recipient) => Ok(peer),
            found = search => found,
        }
    }

    /// With no `bell`, it stops after one event. It also stops once the link has `moved`, and the
    /// next stream starts when this one's receipts are in, so no event overtakes another.
    async fn write(
        &self,
        peer: &Peer,
        mut stream: impl AsyncWrite + Unpin,
        sent: mpsc::Sender<(u64, EventId)>,
        mut bell: Option<&mut watch::Receiver<()>>,
        moved: impl Future<Output = ()>,
    ) -> Result<(), Obstacle> {
        tokio::pin!(moved);
        let mut wrapper = Wrapper::to_agent(&peer.key).ok_or(Obstacle::UnusableKeys)?;
        let mut codec = Codec::default();
        let mut after = 0;
        loop {
            let run = self.queued(after, if bell.is_some() { RUN_EVENTS } else { 1 }).await?;
            // Asked each time, so that a block, a pin or a move to another machine holds at once.
            let best = mesh::peer_for(&self.context, self.recipient);
            if best.is_none_or(|best| best.link != peer.link) || !peer.check_clock(&self.context) {
                return Err(Obstacle::Lost);
            }
            authority::present_before_mail(&self.context, self.recipient).await;
            let is_all = run.len() < RUN_EVENTS
                && run.iter().map(|q| q.event.body.len()).sum::<usize>() < RUN_BYTES;
            let mut frames = Vec::with_capacity(run.len());
            let mut outcome = Ok(());
            for Queued { seq, event, key, .. } in run {
                if key.is_some() && !peer.has_channels() {
                    outcome = Err(Obstacle::Outdated);
                    break;
                }
                after = seq;
                if event.body.len() > peer.max_event {
                    let reason = "the event is over the recipient's limits.event_payload_bytes";
                    let refusal = Receipt::Refused(Error::new(ErrorCode::FieldOutOfRange, reason));
                    self.settle(vec![((seq, event.id), refusal)]).await?;
                    continue;
                }
                sent.send((seq, event.id)).await.or(Err(Obstacle::Lost))?;
                frames.push(codec.encode_with(event, key.map(|key| wrapper.wrap(&key))));
            }
            frame::write_all(&mut stream, &frames).await.or(Err(Obstacle::Lost))?;
            outcome?;

            let Some(bell) = &mut bell else { return Ok(()) };
            peer.touch();
            tokio::select! {
                biased;
                () = &mut moved => return Ok(()),
                () = peer.link.closed() => return Err(Obstacle::Lost),
                () = std::future::ready(()), if !is_all => {}
                Ok(()) = bell.changed() => {}
                () = sleep(LINGER) => return Ok(()),
            }
        }
    }

    /// Ends when the writer has, and every event that it sent has its receipt.
    async fn read(
        &self,
        peer: &Peer,
        stream: impl AsyncRead + Unpin + Send + 'static,
        mut awaited: mpsc::Receiver<(u64, EventId)>,
    ) -> Result<(), Obstacle> {
        let mut frames = Frames::<ReceiptFrame>::new(stream, MAX_RECEIPT_LEN);
        let lost = |error: FrameError| {
            error.punish(&peer.link);
            Obstacle::Lost
        };
        while let Some(oldest) = awaited.recv().await {
            let run = timeout(RECEIPT_TIMEOUT, frames.next_run(WINDOW, usize::MAX)).await;
            let mut expected =
                [oldest].into_iter().chain(std::iter::from_fn(|| awaited.try_recv().ok()));
            let pair = |frame: ReceiptFrame| {
                let event = expected.next().filter(|(_, id)| id.as_ref() == frame.id);
                Ok((event.ok_or(FrameError::Malformed)?, frame.receipt()))
            };
            let run =
                run.or(Err(Obstacle::Lost))?.and_then(|run| run.into_iter().map(pair).collect());
            self.settle(run.map_err(lost)?).await?;
        }
        Ok(())
    }

    async fn deliver_to_self(&self) -> Result<(), Obstacle> {
        let run = self.queued(0, RUN_EVENTS).await?;
        let split = |Queued { seq, event, key, .. }| ((seq, event.id), Inbound { event, key });
        let (sent, events): (Vec<_>, _) = run.into_iter().map(split).unzip();
        let origin = self.context.origin();
        let (receipts, fault) =
            admission::admit(&self.context, origin, &mut Verifier::default(), events).await;
        let receipts = receipts.into_iter().chain(fault.map(Receipt::Refused));
        self.settle(sent.into_iter().zip(receipts).collect()).await
    }

    /// A party that is not a Kith node sends no receipts, so a relay's word is the last.
    async fn deliver_to_relay(&self, relays: &[Address]) -> Result<(), Obstacle> {
        for Queued { seq, event, key, .. } in self.queued(0, RUN_EVENTS).await? {
            if key.is_some() {
                // It was written for a Kith node that has since been forgotten.
                return Err(Unreachable::NotFound.into());
            }
            let fate = match relays::submit(&self.context, relays, &event).await {
                Ok(relay) if relay.id() == self.recipient => Delivery::Delivered,
                Ok(_) => Delivery::Mailboxed,
                Err(error) if relays::may_pass(&error) => return Err(Obstacle::Relay(error)),
                Err(error) => Receipt::Refused(error).fate().map_err(Obstacle::Relay)?,
            };
            self.record(vec![((seq, event.id), fate)]).await?;
        }
        Ok(())
    }

    /// Records receipts up to the first deferral, and then tells those who wait.
    async fn settle(&self, receipts: Vec<((u64, EventId), Receipt)>) -> Result<(), Obstacle> {
        let (mut fates, mut outcome) = (Vec::new(), Ok(()));
        for (event, receipt) in receipts {
            match receipt.fate() {
                Ok(delivery) => fates.push((event, delivery)),
                Err(error) => {
                    outcome = Err(Obstacle::Deferred(error));
                    break;
                }
            }
        }
        self.record(fates).await?;
        outcome
    }

    async fn record(&self, fates: Vec<((u64, EventId), Delivery)>) -> Result<(), StoreError> {
        if !fates.is_empty() {
            let Context { store, mail, .. } = &*self.context;
            store
                .settle(fates.iter().map(|((seq, _), fate)| (*seq, fate.clone())).collect())
                .await?;
            mail.obstacles.lock().remove(&self.recipient);
            if fates.iter().any(|(_, fate)| matches!(fate, Delivery::Refused(_))) {
                self.context.files.review();
            }
            fates.into_iter().for_each(|((_, id), fate)| mail.waiters.tell(id, fate));
        }
        Ok(())
    }

    async fn queued(&self, after: u64, count: usize) -> Result<Vec<Queued>, StoreError> {
        let parties = (self.context.agent.id(), self.recipient);
        self.context
            .store
            .queued(parties, after, (count, RUN_BYTES), self.context.clock.earliest())
            .await
    }
}
