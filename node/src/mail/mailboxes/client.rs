//! The task that keeps one connection open, for as long as there is a use for it.

use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use kith_identity::UnixTime;
use kith_store::DepositTarget;
use kith_transport::Backoff;
use kith_xprotocol::{Address, CompactEvent, Error, EventId, Kind, Payload, RecipientKey};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{Instrument, debug, debug_span};

use super::collect::Collector;
use super::connection::{Connection, KeyForm};
use super::{Mailboxes, own_clients, parcel};
use crate::core::{ask, unavailable};
use crate::mail::Notice;

/// How long a connection stays open for more.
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
pub(super) enum Item {
    Event(CompactEvent),
    /// `places` are those of its events in the queue.
    Parcel {
        parcel: Payload,
        to: RecipientKey,
        expires: UnixTime,
        places: Vec<u64>,
    },
}

/// An event or envelope that the holder has taken.
pub(super) struct Deposited {
    pub(super) id: EventId,
    /// How long the holder keeps it.
    pub(super) retention: Duration,
}

pub(super) enum Command {
    Leave(Box<Item>, oneshot::Sender<Result<Deposited, Error>>),
    /// A request for the holder itself.
    Ask(Kind, Payload, oneshot::Sender<Result<Payload, Error>>),
    /// Something that was left has been noted on disk, and its receipt will come here.
    AwaitReceipts,
    Reconsider,
}

#[derive(Clone)]
pub(super) struct Client {
    commands: mpsc::Sender<Command>,
    obstacle: watch::Receiver<Option<String>>,
}

impl Client {
    /// The client for a holder and a key, which is opened if there is none.
    pub(super) fn at(mailboxes: &Arc<Mailboxes>, place: (Address, KeyForm)) -> Self {
        let open = || {
            let (commands, queue) = mpsc::channel(16);
            let (status, obstacle) = watch::channel(Some("it is being looked for".to_owned()));
            let mailboxes = mailboxes.clone();
            let core = mailboxes.core.clone();
            let task = Task { mailboxes, place, queue, status, awaits_receipts: false };
            let span = debug_span!(parent: None, "mailbox", holder = %place.0.id().short());
            core.spawn_at_start(task.run().instrument(span));
            Self { commands, obstacle }
        };
        mailboxes.clients.lock().entry(place).or_insert_with(open).clone()
    }

    /// The client for a holder, under this agent's own key.
    pub(super) fn of(mailboxes: &Arc<Mailboxes>, holder: Address) -> Self {
        Self::at(mailboxes, (holder, KeyForm::like(holder)))
    }

    pub(super) async fn leave(&self, item: Item) -> Result<Deposited, Error> {
        ask(&self.commands, |reply| Command::Leave(item.into(), reply)).await.map_err(|_| lost())?
    }

    pub(super) async fn ask(&self, kind: Kind, payload: Payload) -> Result<Payload, Error> {
        ask(&self.commands, |reply| Command::Ask(kind, payload, reply)).await.map_err(|_| lost())?
    }

    pub(super) async fn await_receipts(&self) {
        let _ = self.commands.send(Command::AwaitReceipts).await;
    }

    pub(super) fn try_send(&self, command: Command) {
        let _ = self.commands.try_send(command);
    }

    pub(super) fn obstacle(&self) -> Option<String> {
        self.obstacle.borrow().clone()
    }
}

struct Task {
    mailboxes: Arc<Mailboxes>,
    place: (Address, KeyForm),
    queue: mpsc::Receiver<Command>,
    status: watch::Sender<Option<String>>,
    awaits_receipts: bool,
}

impl Task {
    async fn run(mut self) {
        let mailboxes = self.mailboxes.clone();
        let (holder, form) = self.place;
        let mut pauses = Backoff::up_to(LONGEST_PAUSE);
        let mut connectivity = mailboxes.mesh.connectivity();
        let mut pause = Duration::ZERO;
        loop {
            let is_wanted = self.is_wanted();
            let is_linked = mailboxes.mesh.peer_for(holder.id()).is_some();
            let command = tokio::select! {
                command = self.queue.recv() => command,
                () = sleep(pause), if is_wanted => None,
                _ = mailboxes.mesh.wait_for(holder.id()), if is_wanted && !is_linked => None,
                Ok(()) = connectivity.changed(), if is_wanted => None,
                () = sleep(LINGER), if !is_wanted => match self.close() {
                    true => return,
                    false => continue,
                },
            };
            self.awaits_receipts |= matches!(command, Some(Command::AwaitReceipts));
            if !self.is_wanted() && !matches!(command, Some(Command::Leave(..) | Command::Ask(..)))
            {
                continue;
            }
            let began = Instant::now();
            let error = match Connection::open_any(&mailboxes, holder, form).await {
                Ok(connection) => {
                    let began = Instant::now();
                    self.status.send_replace(None);
                    let ended = self.work(connection, command).await;
                    pause = pauses.after_link(began.elapsed());
                    ended.err()
                }
                Err(error) => {
                    self.turn_away(command, &error);
                    pause = pauses.next_pause().saturating_sub(began.elapsed());
                    Some(error)
                }
            };
            if let Some(error) = error {
                debug!("{}", error.cause());
                self.status.send_replace(Some(error.cause()));
            }
        }
    }

    /// Ends when the connection breaks, or is of no more use.
    async fn work(
        &mut self,
        mut connection: Connection,
        mut command: Option<Command>,
    ) -> Result<(), Error> {
        let core = self.mailboxes.core.clone();
        let (holder, form) = self.place;
        let mut collector = Collector::new(self.mailboxes.clone(), form);
        let mut polled = Instant::now();
        let mut used = Instant::now();
        let mut swept: Option<Instant> = None;
        loop {
            match command.take() {
                // Its courier has given it up while it waited for a connection, as after a block.
                Some(Command::Leave(_, reply)) if reply.is_closed() => {}
                Some(Command::Leave(item, reply)) => {
                    let _ = reply.send(self.leave(&mut connection, *item).await);
                    used = Instant::now();
                }
                Some(Command::Ask(kind, payload, reply)) => {
                    let _ = reply.send(connection.ask(kind.as_str(), &payload).await);
                    used = Instant::now();
                }
                Some(Command::AwaitReceipts) => {
                    connection.has_news |= !std::mem::replace(&mut self.awaits_receipts, true);
                }
                Some(Command::Reconsider) => connection.has_news |= collector.start_over(),
                None => {}
            }
            if connection.is_broken {
                return Err(lost());
            }
            if connection.has_news {
                polled = Instant::now();
                collector.collect(&mut connection).await?;
                if !connection.has_news && swept.is_none_or(|time| time.elapsed() >= SWEEP) {
                    swept = Some(Instant::now());
                    self.sweep(collector.retry_at().is_some());
                }
                if !connection.has_news && self.awaits_receipts {
                    let target = DepositTarget { holder, is_named: form != KeyForm::Pseudonym };
                    self.awaits_receipts =
                        core.store.close_deposits(target, core.agent_id()).await?;
                }
            }
            let has_news = connection.has_news;
            let retry = OptionFuture::from(collector.retry_at().map(sleep_until));
            let poll = polled + connection.pipe.poll;
            tokio::select! {
                biased;
                next = self.queue.recv() => command = next,
                () = sleep_until(used + LINGER), if !self.is_wanted() => return Ok(()),
                () = std::future::ready(()), if has_news => {}
                message = connection.pipe.receive() => {
                    message.ok_or_else(lost)?;
                    connection.has_news = true;
                }
                () = sleep_until(poll) => connection.has_news = true,
                Some(()) = retry => connection.has_news = collector.start_over(),
            }
        }
    }

    fn sweep(&self, has_left_mail: bool) {
        if self.place.1 == KeyForm::Hybrid && self.mailboxes.announced().contains(&self.place.0) {
            let lag = if has_left_mail { STUCK_LAG } else { USUAL_LAG };
            let mailbox = self.place.0.id();
            self.mailboxes.inbox.notices.tell(Notice::Collected { mailbox, lag });
        }
    }

    async fn leave(&self, connection: &mut Connection, item: Item) -> Result<Deposited, Error> {
        let event = match item {
            Item::Event(event) => event,
            Item::Parcel { parcel, to, expires, places } => {
                if !self.mailboxes.core.store.are_queued(places).await? {
                    return Err(unavailable("some of it has just left the queue"));
                }
                parcel::envelope(connection, parcel, &to, expires)?
            }
        };
        connection.submit(&event).await?;
        let retention =
            connection.terms.retention_seconds.map_or(LONGEST_RETENTION, Duration::from_secs);
        Ok(Deposited { id: event.id, retention })
    }

    /// Tells all who wait why there is no connection, so that they need not each wait for an
    /// attempt.
    fn turn_away(&mut self, first: Option<Command>, error: &Error) {
        for command in first.into_iter().chain(std::iter::from_fn(|| self.queue.try_recv().ok())) {
            match command {
                Command::Leave(_, reply) => _ = reply.send(Err(unavailable(error.cause()))),
                Command::Ask(.., reply) => _ = reply.send(Err(unavailable(error.cause()))),
                Command::AwaitReceipts => self.awaits_receipts = true,
                Command::Reconsider => {}
            }
        }
    }

    fn is_wanted(&self) -> bool {
        self.awaits_receipts || own_clients(&self.mailboxes).contains(&self.place)
    }

    /// Takes the client off the list, unless somebody has just found a use for it.
    fn close(&self) -> bool {
        let mut clients = self.mailboxes.clients.lock();
        let is_idle =
            !self.is_wanted() && self.queue.is_empty() && self.queue.sender_strong_count() == 1;
        is_idle && clients.remove(&self.place).is_some()
    }
}

fn lost() -> Error {
    unavailable("the connection was lost")
}
