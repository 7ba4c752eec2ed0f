//! One client's conversation with the mailbox, as `docs/protocol/relay.md` gives it.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{OptionFuture, select_all};
use kith_identity::{UnixTime, random};
use kith_store::{Deposit, Origin};
use kith_xprotocol::relay::{self, Ack, Delivery, Fetch, Submission};
use kith_xprotocol::store::Page;
use kith_xprotocol::{
    Address, CompactEvent, CorrelationId, Draft, Error, ErrorCode, Event, EventId, Header, Kind,
    Payload, VerifiedEvent, Verifier, sign,
};
use serde::Serialize;
use tokio::sync::watch;
use tokio::time::sleep;

use super::admission::{MailboxServer, Visitor};
use crate::event_store::StoreFeed;
use crate::mail::{self, Pipe};

const RESPONSE_LIFETIME: Duration = Duration::from_secs(3600);
/// A client that has not connected is given this long for its next message.
const IDLE_TIME: Duration = Duration::from_secs(60);
/// A session ends after this many messages that are not events with sound signatures.
const MAX_FAULTS: u32 = 32;
/// Events checked before other tasks get a turn.
const EVENTS_PER_TURN: usize = 8;

/// The relay's end of a connection.
pub struct Session {
    pub(super) server: Arc<MailboxServer>,
    pub(super) via: Option<Origin>,
    /// The relay's address that was last written to, from which it answers.
    pub(super) own: Address,
    /// Good for one `xp.relay.connect`.
    pub(super) challenge: String,
    pub(super) client: Option<Client>,
    /// `None` if nothing can be sent but in answer to a message.
    pub(super) feeds: Option<Vec<(CorrelationId, StoreFeed)>>,
    verifier: Verifier,
    faults: u32,
}

/// A key that has been proven.
pub(super) struct Client {
    pub(super) address: Address,
    pub(super) delivery: Delivery,
    pub(super) signal: watch::Receiver<()>,
    /// Whether there may be mail that it has not been sent, or told of.
    pub(super) has_news: bool,
    /// Whether it has been told, and has not fetched since.
    pub(super) is_told: bool,
    /// The last event that was pushed to it.
    pub(super) cursor: Option<String>,
}

/// What a response says.
pub(super) struct Reply(Kind, Payload);

impl Reply {
    pub(super) fn new(kind: &str, payload: &impl Serialize) -> Result<Self, Error> {
        Ok(Self(kind.parse()?, Payload::new(payload)?))
    }

    pub(super) fn ack(event_id: EventId, stored_at: UnixTime) -> Result<Self, Error> {
        Self::new(relay::ACK, &Ack { event_id, stored_at: stored_at.as_secs() })
    }
}

/// What a response is to, as far as that could be read.
#[derive(Default)]
struct Asked {
    id: Option<EventId>,
    sender: Option<Address>,
    correlation_id: Option<CorrelationId>,
}

type Answered = (Asked, Result<Reply, Error>);

impl Session {
    pub(crate) fn new(server: &Arc<MailboxServer>, via: Option<Origin>) -> Option<Self> {
        server.core.config.mailbox.as_ref().map(|_| Self {
            server: server.clone(),
            via,
            own: server.core.addresses()[1],
            challenge: challenge(),
            client: None,
            feeds: None,
            verifier: Verifier::default(),
            faults: 0,
        })
    }

    /// The `xp.relay.announce` event with which a connection begins.
    pub fn greeting(&self) -> String {
        self.write(vec![(Asked::default(), Reply::new(relay::ANNOUNCE, &self.announcement()))])
            .swap_remove(0)
    }

    /// Answers each message with one event, in order. Events that are left together share a sync,
    /// and none is acknowledged before it.
    pub async fn answer(&mut self, messages: Vec<String>) -> Vec<String> {
        let mut answers = Vec::<Answered>::new();
        let mut deposits = Vec::new();
        for (n, message) in messages.into_iter().enumerate() {
            let mut asked = Asked::default();
            let result = match self.read(&message, &mut asked) {
                Ok((event, _)) if self.is_command(event.header()) => {
                    self.hold(&mut answers, std::mem::take(&mut deposits)).await;
                    self.command(event).await
                }
                Ok((event, nonce)) => self.admit(event, nonce).and_then(|deposit| {
                    deposits.push((n, deposit));
                    Err(Error::new(ErrorCode::InternalError, "the event was not stored"))
                }),
                Err(error) => Err(error),
            };
            answers.push((asked, result));
            if (n + 1) % EVENTS_PER_TURN == 0 {
                tokio::task::yield_now().await;
            }
        }
        self.hold(&mut answers, deposits).await;
        self.write(answers)
    }

    /// Greets the client, answers it, and sends it its mail as that comes, until it goes.
    pub async fn serve(mut self, mut pipe: Pipe) {
        self.feeds = Some(Vec::new());
        let mut messages = vec![self.greeting()];
        while pipe.send(messages).await.is_ok() && self.faults < MAX_FAULTS {
            let is_connected = self.client.is_some();
            let client = self.client.as_mut();
            let feeds = self.feeds.as_deref_mut().unwrap_or_default();
            messages = tokio::select! {
                run = pipe.receive_run() => match run {
                    Some(run) => self.answer(run).await,
                    None => return,
                },
                Some(()) = OptionFuture::from(client.map(Client::news)) => self.deliver().await,
                (index, page) = next_page(feeds) => self.publish(index, page).await,
                () = sleep(IDLE_TIME), if !is_connected => return,
            };
        }
    }

    /// Reads and verifies a message, and gives the event and its proof of work.
    fn read(
        &mut self,
        message: &str,
        asked: &mut Asked,
    ) -> Result<(VerifiedEvent, Option<u64>), Error> {
        let mut verify = || {
            let Submission { event, proof_of_work } = Submission::parse(message)?;
            let event = Event::from_json(event.get(), &self.server.core.limits().held_events())?;
            let Header { sender, recipient, correlation_id, kind, .. } = event.header();
            *asked = Asked {
                id: Some(event.id()),
                sender: Some(*sender),
                correlation_id: Some(correlation_id.clone()),
            };
            if kind.as_str() == relay::CONNECT {
                let addresses = self.server.core.addresses();
                self.own = recipient.filter(|to| addresses.contains(to)).unwrap_or(self.own);
            }
            Ok((self.verifier.verify(event)?, proof_of_work))
        };
        let (event, nonce) = verify().inspect_err(|_: &Error| self.faults += 1)?;
        let now = self.server.core.now();
        event.header().check_expiry(now)?;
        mail::check_clock(&self.server.core, event.header(), now)?;
        Ok((event, nonce))
    }

    fn admit(&self, event: VerifiedEvent, nonce: Option<u64>) -> Result<Deposit, Error> {
        let (header, event) = event.into_parts();
        let recipient = header.recipient.map(|to| to.id());
        let work = nonce.map(|nonce| (event.id, nonce));
        let allowance = self.server.admit(self.visitor(header.sender), recipient, work)?;
        Ok(Deposit { header, event, allowance })
    }

    /// Stores deposits, and puts what came of each at its place among the answers.
    async fn hold(&self, answers: &mut [Answered], deposits: Vec<(usize, Deposit)>) {
        if deposits.is_empty() {
            return;
        }
        let server = &self.server;
        let describe = |it: &Deposit| (it.event.id, it.header.sender, it.header.recipient);
        let (places, deposits): (Vec<_>, _) =
            deposits.into_iter().map(|(n, it)| ((n, describe(&it)), it)).unzip();
        let holding = async {
            self.check_via().await?;
            Ok::<_, Error>(server.core.store.hold(deposits, self.server.core.now()).await?)
        };
        let results = holding.await.unwrap_or_else(|error| vec![Err(error); places.len()]);
        for ((n, (id, sender, recipient)), result) in places.into_iter().zip(results) {
            if result.is_ok() {
                tracing::debug!(event = %id, "held");
            }
            server.rate(sender.id(), result.is_ok());
            recipient.into_iter().for_each(|recipient| server.signals.wake(recipient.id()));
            answers[n].1 = result.and_then(|stored_at| Reply::ack(id, stored_at));
        }
    }

    /// Pushes a page of the client's mail, or tells it that there is some.
    async fn deliver(&mut self) -> Vec<String> {
        let page = async {
            let client = self.check_client().await?;
            let mut fetch =
                Fetch { pending: true, cursor: client.cursor.clone(), ..Fetch::default() };
            if client.delivery == Delivery::Notify {
                fetch.limit = Some(1);
                fetch.max_event_bytes = Some(0);
            }
            let core = &self.server.core;
            core.store.fetch(client.address.id(), fetch, core.now()).await?
        };
        let page = page.await;
        let asked = self.unasked(None);
        let Some(client) = &mut self.client else { return Vec::new() };
        client.has_news = false;
        match page {
            Ok(page) if client.delivery == Delivery::Push || page.omitted.is_empty() => {
                client.has_news = page.next_cursor.is_some();
                client.cursor = page.next_cursor.or(client.cursor.take());
                page.events.into_iter().map(|event| Box::<str>::from(event).into()).collect()
            }
            Ok(_) => {
                client.is_told = true;
                self.write(vec![(asked, Reply::new(relay::WAITING, &Payload::empty()))])
            }
            Err(error) => {
                self.faults = MAX_FAULTS;
                self.write(vec![(asked, Err(error))])
            }
        }
    }

    async fn publish(&mut self, index: usize, page: Result<Page, Error>) -> Vec<String> {
        let page = self.check_client().await.and(page);
        let feeds = self.feeds.get_or_insert_default();
        let exchange = if page.is_ok() { feeds[index].0.clone() } else { feeds.remove(index).0 };
        let reply = page.and_then(|page| Reply::new("xp.store.subscribe.chunk", &page));
        self.write(vec![(self.unasked(Some(exchange)), reply)])
    }

    fn unasked(&self, correlation_id: Option<CorrelationId>) -> Asked {
        let sender = self.client.as_ref().map(|client| client.address);
        Asked { id: None, sender, correlation_id }
    }

    pub(super) fn visitor(&self, key: Address) -> Visitor {
        Visitor { key: key.id(), via: self.via }
    }

    /// Signs responses, all under one ML-DSA signature. The connection keeps them private.
    fn write(&self, answers: Vec<Answered>) -> Vec<String> {
        let now = self.server.core.now();
        let write = |asked: &Asked, reply: Result<Reply, Error>| {
            let about = |error: Error| {
                asked.id.iter().fold(error, |error, id| error.with("event_id", id.to_string()))
            };
            let Reply(kind, payload) =
                reply.or_else(|error| Reply::new(Error::KIND, &about(error)))?;
            let mut draft = Draft::new(kind, payload, now, now + RESPONSE_LIFETIME);
            draft.correlation_id = asked.correlation_id.clone().unwrap_or(draft.correlation_id);
            draft.unsealed(self.own, asked.sender)
        };
        let events = answers.into_iter().map(|(asked, reply)| {
            let written = write(&asked, reply).or_else(|error| write(&asked, Err(error)));
            written.expect("an error can be written")
        });
        let text =
            |event: CompactEvent| Box::<str>::from(event.to_json().expect("it was JSON")).into();
        sign(&self.server.core.agent, events.collect()).into_iter().map(text).collect()
    }
}

impl Client {
    /// Waits until there is something to do about its mail. Cancel-safe.
    async fn news(&mut self) {
        while self.is_told || !self.has_news {
            let _ = self.signal.changed().await;
            self.has_news = true;
        }
    }
}

/// The next page of any subscription, and which that is. Cancel-safe.
async fn next_page(feeds: &mut [(CorrelationId, StoreFeed)]) -> (usize, Result<Page, Error>) {
    if feeds.is_empty() {
        return std::future::pending().await;
    }
    let (page, index, _) =
        select_all(feeds.iter_mut().map(|(_, feed)| Box::pin(feed.next()))).await;
    (index, page)
}

pub(super) fn challenge() -> String {
    hex::encode(random::<32>())
}
