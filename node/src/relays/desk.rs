//! The task that keeps one line open, for as long as there is a use for it.

use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use kith_identity::UnixTime;
use kith_store::Depot;
use kith_xprotocol::{Address, CompactEvent, Error, Kind, Payload, RecipientKey};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::collect::Collector;
use super::{Guise, Line, own_desks, parcel, unavailable};
use crate::context::{Context, ask};
use crate::files;
use crate::mesh::{self, Backoff};

/// How long a line stays open for more.
const LINGER: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// How often a mailbox is asked for blobs that are of no use.
const SWEEP: Duration = Duration::from_secs(300);
/// How long after a blob its event may come: as a rule, and while some mail cannot be taken yet.
const USUAL_LAG: Duration = Duration::from_secs(600);
const STUCK_LAG: Duration = Duration::from_secs(24 * 3600);
/// How long a relay is taken to keep an event, if it says that it does for good.
const LONGEST_RETENTION: Duration = Duration::from_secs(365 * 24 * 3600);

/// Something to leave with the holder.
pub(super) enum Load {
    Event(CompactEvent),
    /// `places` are those of its events in the queue.
    Parcel {
        parcel: Payload,
        to: RecipientKey,
        expires: UnixTime,
        places: Vec<u64>,
    },
}

pub(super) enum Errand {
    /// The answer is how long the holder keeps it.
    Leave(Box<Load>, oneshot::Sender<Result<Duration, Error>>),
    /// A request for the holder itself.
    Ask(Kind, Payload, oneshot::Sender<Result<Payload, Error>>),
    /// Something that was left has been noted on disk, and its receipt will come here.
    AwaitReceipts,
    Reconsider,
}

#[derive(Clone)]
pub(super) struct Desk {
    errands: mpsc::Sender<Errand>,
    obstacle: watch::Receiver<Option<String>>,
}

impl Desk {
    /// The desk for a holder and a key, which is opened if there is none.
    pub(super) fn at(context: &Arc<Context>, place: (Address, Guise)) -> Self {
        let open = || {
            let (errands, queue) = mpsc::channel(16);
            let (status, obstacle) = watch::channel(Some("it is being looked for".to_owned()));
            context.spawn(
                Task { context: context.clone(), place, queue, status, awaits_receipts: false }
                    .run(),
            );
            Self { errands, obstacle }
        };
        context.relays.desks.lock().entry(place).or_insert_with(open).clone()
    }

    pub(super) async fn leave(&self, load: Load) -> Result<Duration, Error> {
        ask(&self.errands, |reply| Errand::Leave(load.into(), reply))
            .await
            .map_err(|_| unavailable("the connection was lost"))?
    }

    pub(super) async fn ask(&self, kind: Kind, payload: Payload) -> Result<Payload, Error> {
        ask(&self.errands, |reply| Errand::Ask(kind, payload, reply))
            .await
            .map_err(|_| unavailable("the connection was lost"))?
    }

    pub(super) async fn await_receipts(&self) {
        let _ = self.errands.send(Errand::AwaitReceipts).await;
    }

    pub(super) fn nudge(&self, errand: Errand) {
        let _ = self.errands.try_send(errand);
    }

    pub(super) fn obstacle(&self) -> Option<String> {
        self.obstacle.borrow().clone()
    }
}

struct Task {
    context: Arc<Context>,
    place: (Address, Guise),
    queue: mpsc::Receiver<Errand>,
    status: watch::Sender<Option<String>>,
    awaits_receipts: bool,
}

impl Task {
    async fn run(mut self) {
        let (context, (holder, guise)) = (self.context.clone(), self.place);
        let (mut pauses, mut revivals) = (Backoff::up_to(LONGEST_PAUSE), context.mesh.revivals());
        let mut pause = Duration::ZERO;
        loop {
            let is_wanted = self.is_wanted();
            let returning = mesh::peer_for(&context, holder.id())
                .is_none()
                .then(|| mesh::wait_for(&context, holder.id()));
            let errand = tokio::select! {
                errand = self.queue.recv() => errand,
                () = sleep(pause), if is_wanted => None,
                Some(_) = OptionFuture::from(returning), if is_wanted => None,
                Ok(()) = revivals.changed(), if is_wanted => None,
                () = sleep(LINGER), if !is_wanted => match self.close() {
                    true => return,
                    false => continue,
                },
            };
            self.awaits_receipts |= matches!(errand, Some(Errand::AwaitReceipts));
            if !self.is_wanted() && !matches!(errand, Some(Errand::Leave(..) | Errand::Ask(..))) {
                continue;
            }
            let began = Instant::now();
            let error = match Line::open_any(&context, holder, guise).await {
                Ok(line) => {
                    let began = Instant::now();
                    self.status.send_replace(None);
                    let ended = self.work(line, errand).await;
                    pause = pauses.after_link(began.elapsed());
                    ended.err()
                }
                Err(error) => {
                    self.turn_away(errand, &error);
                    pause = pauses.next().saturating_sub(began.elapsed());
                    Some(error)
                }
            };
            if let Some(error) = error {
                tracing::debug!(mailbox = %holder.id().short(), "{}", error.cause());
                self.status.send_replace(Some(error.cause()));
            }
        }
    }

    /// Ends when the line breaks, or is of no more use.
    async fn work(&mut self, mut line: Line, mut errand: Option<Errand>) -> Result<(), Error> {
        let mut collector = Collector::new(self.context.clone(), self.place.1);
        let (mut polled, mut used) = (Instant::now(), Instant::now());
        let mut swept: Option<Instant> = None;
        loop {
            match errand.take() {
                // Its courier has given it up while it waited for a line, as after a block.
                Some(Errand::Leave(_, reply)) if reply.is_closed() => {}
                Some(Errand::Leave(load, reply)) => {
                    let _ = reply.send(self.leave(&mut line, *load).await);
                    used = Instant::now();
                }
                Some(Errand::Ask(kind, payload, reply)) => {
                    let _ = reply.send(line.ask(kind.as_str(), &payload).await);
                    used = Instant::now();
                }
                Some(Errand::AwaitReceipts) => {
                    line.has_news |= !std::mem::replace(&mut self.awaits_receipts, true);
                }
                Some(Errand::Reconsider) => line.has_news |= collector.start_over(),
                None => {}
            }
            if line.is_broken {
                return Err(unavailable("the connection was lost"));
            }
            if line.has_news {
                polled = Instant::now();
                collector.collect(&mut line).await?;
                if !line.has_news && swept.is_none_or(|time| time.elapsed() >= SWEEP) {
                    swept = Some(Instant::now());
                    self.sweep(collector.retry_at().is_some());
                }
                if !line.has_news && self.awaits_receipts {
                    let depot =
                        Depot { holder: self.place.0, is_named: self.place.1 != Guise::Pseudonym };
                    self.awaits_receipts =
                        self.context.store.close_deposits(depot, self.context.agent.id()).await?;
                }
            }
            let (has_news, poll) = (line.has_news, polled + line.pipe.poll);
            tokio::select! {
                biased;
                next = self.queue.recv() => errand = next,
                () = sleep_until(used + LINGER), if !self.is_wanted() => return Ok(()),
                () = std::future::ready(()), if has_news => {}
                message = line.pipe.receive() => line.has_news = message.map(|_| true).ok_or_else(|| unavailable("the connection was lost"))?,
                () = sleep_until(poll) => line.has_news = true,
                Some(()) = OptionFuture::from(collector.retry_at().map(sleep_until)) => line.has_news = collector.start_over(),
            }
        }
    }

    fn sweep(&self, has_left_mail: bool) {
        if self.place.1 == Guise::Hybrid && self.context.relays.announced().contains(&self.place.0)
        {
            let lag = if has_left_mail { STUCK_LAG } else { USUAL_LAG };
            self.context.spawn(files::release_strays(self.context.clone(), self.place.0.id(), lag));
        }
    }

    async fn leave(&self, line: &mut Line, load: Load) -> Result<Duration, Error> {
        let event = match load {
            Load::Event(event) => event,
            Load::Parcel { parcel, to, expires, places } => {
                if !self.context.store.are_queued(places).await? {
                    return Err(unavailable("some of it has just left the queue"));
                }
                parcel::envelope(line, parcel, &to, expires)?
            }
        };
        line.submit(&event).await?;
        Ok(line.terms.retention_seconds.map_or(LONGEST_RETENTION, Duration::from_secs))
    }

    /// Tells all who wait why there is no line, so that they need not each wait for an attempt.
    fn turn_away(&mut self, first: Option<Errand>, error: &Error) {
        for errand in first.into_iter().chain(std::iter::from_fn(|| self.queue.try_recv().ok())) {
            match errand {
                Errand::Leave(_, reply) => _ = reply.send(Err(unavailable(error.cause()))),
                Errand::Ask(.., reply) => _ = reply.send(Err(unavailable(error.cause()))),
                Errand::AwaitReceipts => self.awaits_receipts = true,
                Errand::Reconsider => {}
            }
        }
    }

    fn is_wanted(&self) -> bool {
        self.awaits_receipts || own_desks(&self.context).contains(&self.place)
    }

    /// Takes the desk off the list, unless somebody has just found a use for it.
    fn close(&self) -> bool {
        let mut desks = self.context.relays.desks.lock();
        let is_idle =
            !self.is_wanted() && self.queue.is_empty() && self.queue.sender_strong_count() == 1;
        is_idle && desks.remove(&self.place).is_some()
    }
}
