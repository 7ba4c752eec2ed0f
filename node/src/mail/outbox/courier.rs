//! Carries one recipient's events, in order, until each has a receipt.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite};
use kith_identity::AgentId;
use kith_store::{Delivery, Metadata, Queued, StoreError};
use kith_transport::Backoff;
use kith_transport::frame::{self, FrameError, Frames};
use kith_xprotocol::{Address, Error, ErrorCode, EventId, Verifier, sign};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};
use tracing::{Instrument, debug, debug_span};

use super::send::Encryption;
use super::{Outbox, SendError};
use crate::core::Core;
use crate::mail::channel::Wrapper;
use crate::mail::inbox::Inbound;
use crate::mail::mailboxes::may_pass;
use crate::mail::wire::{Codec, EVENTS_PROTOCOL, MAX_RECEIPT_LEN, Receipt, ReceiptFrame};
use crate::mail::{Notice, RUN_BYTES, RUN_EVENTS, channel};
use crate::mesh::{Peer, Unreachable};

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
         you still trust the agent, release its mail with `kith suspended confirm AGENT`"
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
    Encryption(#[from] SendError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub(super) struct Courier {
    job: Job,
    /// Changes when an event for the recipient has reached the disk.
    signal: watch::Receiver<()>,
}

struct Job {
    core: Arc<Core>,
    outbox: Arc<Outbox>,
    recipient: AgentId,
}

impl Courier {
    pub(super) fn new(
        outbox: Arc<Outbox>,
        recipient: AgentId,
        signal: watch::Receiver<()>,
    ) -> Self {
        Self { job: Job { core: outbox.core.clone(), outbox, recipient }, signal }
    }

    pub(super) fn recipient(&self) -> AgentId {
        self.job.recipient
    }

    pub(super) fn has_more(&self) -> bool {
        self.signal.has_changed().unwrap_or(false)
    }

    /// Ends when nothing is queued.
    pub(super) async fn run(mut self) -> Self {
        // Both a link and a parcel need this node's first announcement.
        self.job.core.started.cancelled().await;

        let outbox = self.job.outbox.clone();
        let recipient = self.job.recipient;
        let signal = self.signal.clone();
        let span = debug_span!("courier", to = %recipient.short());
        let mailboxes = async {
            // Most couriers never get this far, and need not carry its state.
            outbox.mesh.away(recipient).await;
            Box::pin(outbox.mailboxes.leave_while_away(recipient, signal)).await;
        };
        tokio::select! {
            biased;
            () = self.carry().instrument(span.clone()) => {}
            () = mailboxes.instrument(span) => {}
        }
        outbox.tracker.obstacles.lock().remove(&recipient);
        outbox.tracker.unmailboxed.lock().remove(&recipient);
        self
    }

    async fn carry(&mut self) {
        let outbox = self.job.outbox.clone();
        let recipient = self.job.recipient;
        let mut searches = Backoff::up_to(LONGEST_SEARCH_PAUSE);
        let mut retries = Backoff::up_to(LONGEST_RETRY_PAUSE);
        let mut deferred = false;
        let mut connectivity = outbox.mesh.connectivity();
        let mut trust = outbox.core.gate.changes();
        loop {
            connectivity.mark_unchanged();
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
            outbox.tracker.obstacles.lock().insert(recipient, obstacle.to_string());
            deferred = matches!(obstacle, Obstacle::Deferred(_));
            let was_held = matches!(obstacle, Obstacle::Blocked | Obstacle::Suspended);
            if !was_held && !matches!(obstacle, Obstacle::Unreachable(_)) {
                searches.reset();
                sleep(retries.after_link(started.elapsed())).await;
                continue;
            }
            // A new event brings the next search forward, since somebody may be waiting for it.
            let mut signal = self.signal.clone();
            let signalled = async {
                sleep(Duration::from_secs(1)).await;
                signal.changed().await
            };
            tokio::select! {
                _ = outbox.mesh.wait_for(recipient), if !was_held => {}
                Ok(()) = signalled => {}
                _ = trust.wait_for(|()| self.job.has_trust_changed(was_held)) => {}
                Ok(()) = connectivity.changed() => searches.reset(),
                () = sleep(searches.next_pause()) => {}
            }
        }
    }

    /// Delivers what it can, and says whether there was anything.
    ///
    /// After a deferral only the first event is tried: the rest would be sent for nothing.
    async fn attempt(&mut self, only_first: bool) -> Result<bool, Obstacle> {
        let Self { job, signal } = self;
        let is_urgent = signal.borrow_and_update().has_changed();
        if job.queued(0, 1).await?.is_empty() {
            return Ok(false);
        }
        if job.core.gate.is_revoked(job.recipient) {
            return job.refuse_all().await.map(|()| true);
        }
        job.core.gate.check_recipient(job.recipient).or(Err(Obstacle::Blocked))?;
        job.core.gate.check_release(job.recipient).or(Err(Obstacle::Suspended))?;
        let has_provisional = job.finalize().await?;
        if job.recipient == job.core.agent.id() {
            return job.deliver_to_self().await.map(|()| true);
        }
        if let Some(relays) = job.outbox.mailboxes.of_foreigner(job.recipient).await? {
            let delivery = Box::pin(job.deliver_to_relay(&relays));
            return job.unless_rejected(delivery).await?.map(|()| true);
        }
        let peer = job.unless_rejected(job.find(is_urgent)).await??;
        if has_provisional {
            // The link has brought the keys, so the next attempt can make those events final.
            return Ok(true);
        }
        let moved = peer.link.moved();
        let (reader, writer) =
            peer.link.open(EVENTS_PROTOCOL).await.or(Err(Obstacle::Lost))?.split();
        let (sent, awaited) = mpsc::channel(WINDOW);
        let write = job.write(&peer, writer, sent, (!only_first).then_some(signal), moved);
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
        let mut trust = self.core.gate.changes();
        tokio::select! {
            biased;
            _ = trust.wait_for(|()| self.has_trust_changed(false)) => Err(Obstacle::Blocked),
            done = work => Ok(done),
        }
    }

    fn has_trust_changed(&self, was_held: bool) -> bool {
        self.core.gate.check_release(self.recipient).is_err() != was_held
            || self.core.gate.is_revoked(self.recipient)
    }

    async fn refuse_all(&self) -> Result<(), Obstacle> {
        let run = self.queued(0, RUN_EVENTS).await?;
        let ids = run.iter().map(|queued| queued.event.id).collect();
        let states = self.outbox.deliveries(ids).await?;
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

    /// Makes the provisional events final if the recipient's keys are known by now, and says whether
    /// any are left.
    ///
    /// A recipient with a channel takes them as they are. For any other, each is sealed afresh as a
    /// new event, which keeps its place in the queue. One that cannot be sealed fails.
    async fn finalize(&self) -> Result<bool, Obstacle> {
        let Self { core, outbox, recipient } = self;
        let signed =
            |(event, Metadata { payload, .. })| (sign(&core.agent, vec![event]).remove(0), payload);
        for (seq, id) in core.store.provisional(*recipient).await? {
            let sealed = match outbox.encryption_for(*recipient).await {
                Ok(Encryption::Provisional) => return Ok(true),
                Ok(Encryption::Channel) => Ok(None),
                Ok(lasting) => match outbox.outgoing(id).await.map_err(SendError::Seal)? {
                    Some(outgoing) => outbox.encrypt(outgoing, lasting).map(signed).map(Some),
                    None => continue,
                },
                Err(error) => Err(error),
            };
            match sealed {
                Ok(sealed) => core.store.finalize(seq, sealed, core.now()).await?,
                Err(error) => self.record(vec![((seq, id), refusal(error)?)]).await?,
            }
        }
        Ok(false)
    }

    async fn find(&self, is_urgent: bool) -> Result<Arc<Peer>, Unreachable> {
        let Self { outbox, recipient, .. } = self;
        let search = async {
            let reason = || "the agent is being looked for".to_owned();
            outbox.tracker.obstacles.lock().entry(*recipient).or_insert_with(reason);
            let _turn = if is_urgent { None } else { outbox.mesh.background.acquire().await.ok() };
            outbox.mesh.reach(*recipient).await
        };
        tokio::select! {
            biased;
            peer = outbox.mesh.wait_for(*recipient) => Ok(peer),
            found = search => found,
        }
    }

    /// With no `signal`, it stops after one event. It also stops once the link has `moved`, and the
    /// next stream starts when this one's receipts are in, so no event overtakes another.
    async fn write(
        &self,
        peer: &Peer,
        mut stream: impl AsyncWrite + Unpin,
        sent: mpsc::Sender<(u64, EventId)>,
        mut signal: Option<&mut watch::Receiver<()>>,
        moved: impl Future<Output = ()>,
    ) -> Result<(), Obstacle> {
        tokio::pin!(moved);
        let mut wrapper = Wrapper::to_agent(&peer.key).ok_or(Obstacle::UnusableKeys)?;
        let mut codec = Codec::default();
        let mut after = 0;
        loop {
            let run = self.queued(after, if signal.is_some() { RUN_EVENTS } else { 1 }).await?;
            // Asked each time, so that a block, a pin or a move to another machine holds at once.
            let best = self.outbox.mesh.peer_for(self.recipient);
            if best.is_none_or(|best| best.link != peer.link) || !peer.check_clock(&self.core) {
                return Err(Obstacle::Lost);
            }
            if let Some(preamble) = self.outbox.preamble.get().and_then(Weak::upgrade) {
                preamble.send_to(self.recipient).await;
            }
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
                debug!(event = %event.id, "written to the link");
                frames.push(codec.encode_with(event, key.map(|key| wrapper.wrap(&key))));
            }
            frame::write_all(&mut stream, &frames).await.or(Err(Obstacle::Lost))?;
            outcome?;

            let Some(signal) = &mut signal else { return Ok(()) };
            peer.touch();
            tokio::select! {
                biased;
                () = &mut moved => return Ok(()),
                () = peer.link.closed() => return Err(Obstacle::Lost),
                () = std::future::ready(()), if !is_all => {}
                Ok(()) = signal.changed() => {}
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
        let origin = self.core.origin();
        let (receipts, fault) =
            self.outbox.inbox.admit(origin, &mut Verifier::default(), events).await;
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
            let fate = match self.outbox.mailboxes.submit(relays, &event).await {
                Ok(relay) if relay.id() == self.recipient => Delivery::Delivered,
                Ok(_) => Delivery::Mailboxed,
                Err(error) if may_pass(&error) => return Err(Obstacle::Relay(error)),
                Err(error) => Receipt::Refused(error).fate().map_err(Obstacle::Relay)?,
            };
            self.record(vec![((seq, event.id), fate)]).await?;
        }
        Ok(())
    }

    /// Records receipts up to the first deferral, and then tells those who wait.
    async fn settle(&self, receipts: Vec<((u64, EventId), Receipt)>) -> Result<(), Obstacle> {
        let mut fates = Vec::new();
        let mut outcome = Ok(());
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
            let Outbox { core, tracker, .. } = &*self.outbox;
            let places = fates.iter().map(|((seq, _), fate)| (*seq, fate.clone()));
            core.store.settle(places.collect()).await?;
            tracker.obstacles.lock().remove(&self.recipient);
            if fates.iter().any(|(_, fate)| matches!(fate, Delivery::Refused(_))) {
                self.outbox.inbox.notices.tell(Notice::Settled);
            }
            fates.into_iter().for_each(|((_, id), fate)| tracker.waiters.tell(id, fate));
        }
        Ok(())
    }

    async fn queued(&self, after: u64, count: usize) -> Result<Vec<Queued>, StoreError> {
        let parties = (self.core.agent.id(), self.recipient);
        self.core.store.queued(parties, after, (count, RUN_BYTES), self.core.earliest_time()).await
    }
}

/// The fate of an event that cannot be sealed. If the fault is this node's, it waits instead.
fn refusal(error: SendError) -> Result<Delivery, Obstacle> {
    match error {
        SendError::Store(_) | SendError::Stopped(_) => Err(error.into()),
        _ => Ok(Delivery::Refused(error.into())),
    }
}
