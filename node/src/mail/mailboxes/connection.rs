//! The client's end of a connection to a relay, with one request at a time.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use kith_identity::AgentKey;
use kith_store::DepositTarget;
use kith_xprotocol::relay::{self, Ack, Announcement, Connect, Delivery, Submission};
use kith_xprotocol::{
    Address, CompactEvent, CorrelationId, Draft, Error, ErrorCode, Event, EventId, Limits, Payload,
    RecipientKey, UnsignedEvent, VerifiedEvent, Verifier, sign,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use super::pipe::Pipe;
use super::{Mailbox, Mailboxes, RELAY_PROTOCOL};
use crate::core::{Core, unavailable};
use crate::mail::wire::clip;

const GREETING_TIME: Duration = Duration::from_secs(10);
/// Enough for the largest message on a slow path.
const RESPONSE_TIME: Duration = Duration::from_secs(120);
const REQUEST_LIFETIME: Duration = Duration::from_secs(3600);
/// Hashes between chances to give up on a proof of work.
const WORK_STEP: u64 = 1 << 18;
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);

/// The key under which this agent appears at a relay.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum KeyForm {
    Hybrid,
    Classical,
    /// A key that it uses at this relay alone.
    Pseudonym,
}

impl KeyForm {
    /// This agent's own key, in the form that a holder with this address understands.
    pub(super) fn like(holder: Address) -> Self {
        if matches!(holder, Address::Hybrid(_)) { Self::Hybrid } else { Self::Classical }
    }

    pub(super) fn at(target: DepositTarget) -> Self {
        if target.is_named { Self::like(target.holder) } else { Self::Pseudonym }
    }
}

pub(super) struct Connection {
    pub(super) core: Arc<Core>,
    pub(super) pipe: Pipe,
    pub(super) holder: Address,
    pseudonym: Option<AgentKey>,
    /// The key that has been proven, and what to seal to it with.
    pub(super) own: RecipientKey,
    pub(super) terms: Announcement,
    /// Whether the relay has said that there is something to fetch.
    pub(super) has_news: bool,
    /// Whether the connection is past use.
    pub(super) is_broken: bool,
}

impl Connection {
    /// Tries each way that is known to a holder. With none, it is looked for among the peers.
    pub(super) async fn open_any(
        mailboxes: &Arc<Mailboxes>,
        holder: Address,
        form: KeyForm,
    ) -> Result<Self, Error> {
        let mut ways = mailboxes.listed();
        ways.retain(|mailbox| mailbox.address == holder);
        let last = ways.pop().unwrap_or(Mailbox::new(holder));
        for way in &ways {
            if let Ok(connection) = Self::open(mailboxes, way, form).await {
                return Ok(connection);
            }
        }
        Self::open(mailboxes, &last, form).await
    }

    /// Connects, checks the relay's key, and proves this one.
    pub(super) fn open<'a>(
        mailboxes: &'a Arc<Mailboxes>,
        mailbox: &'a Mailbox,
        form: KeyForm,
    ) -> BoxFuture<'a, Result<Self, Error>> {
        Box::pin(async move {
            let holder = mailbox.address;
            let mut pipe = dial(mailboxes, mailbox).await?;
            let silent =
                || unavailable("it does not answer as a mailbox. It needs to run with --mailbox");
            let greeting =
                timeout(GREETING_TIME, pipe.receive()).await.ok().flatten().ok_or_else(silent)?;
            // None of this is believed until the relay signs it again, in answer to a fresh request.
            let greeting = verified(&greeting, &Limits::default())?;
            let terms: Announcement = greeting.plain_payload()?.decode()?;
            if ![Some(terms.public_key), terms.hybrid_key].contains(&Some(holder)) {
                let words = format!(
                    "the relay has the key {}, and {holder} was expected",
                    terms.public_key
                );
                return Err(Error::new(ErrorCode::SignatureInvalid, words));
            }
            let pseudonym = (form == KeyForm::Pseudonym)
                .then(|| mailboxes.core.agent.pseudonym(holder.to_string().as_bytes()));
            let address =
                if form == KeyForm::Classical { mailboxes.core.addresses()[1] } else { holder };
            let key = pseudonym.as_ref().unwrap_or(&mailboxes.core.agent);
            let own = RecipientKey::like(address, key.public_key());
            let connect =
                Connect { challenge: terms.challenge.clone(), delivery: Delivery::Notify };
            let mut connection = Self {
                core: mailboxes.core.clone(),
                pipe,
                holder,
                pseudonym,
                own,
                terms,
                has_news: true,
                is_broken: false,
            };
            connection.terms = connection.ask(relay::CONNECT, &connect).await?;
            Ok(connection)
        })
    }

    pub(super) fn key(&self) -> &AgentKey {
        self.pseudonym.as_ref().unwrap_or(&self.core.agent)
    }

    pub(super) fn sign(&self, event: UnsignedEvent) -> CompactEvent {
        sign(self.key(), vec![event]).swap_remove(0)
    }

    /// Makes a request of the relay itself.
    pub(super) async fn ask<T: DeserializeOwned>(
        &mut self,
        kind: &str,
        payload: &impl Serialize,
    ) -> Result<T, Error> {
        let now = self.core.now();
        let draft = Draft::new(kind.parse()?, Payload::new(payload)?, now, now + REQUEST_LIFETIME);
        let exchange = draft.correlation_id.clone();
        let event = self.sign(draft.unsealed(self.own.address(), Some(self.holder))?);
        self.exchange(event.to_json()?.get().to_owned(), &exchange).await?.decode()
    }

    /// Leaves an event, with a proof of work if the relay wants one.
    pub(super) async fn submit(&mut self, event: &CompactEvent) -> Result<(), Error> {
        if self.terms.max_payload_size.is_some_and(|most| event.body.len() > most) {
            let words = "the event is larger than the relay takes";
            return Err(Error::new(ErrorCode::FieldOutOfRange, words));
        }
        let json = event.to_json()?;
        let exchange = event.header()?.correlation_id;
        let mut response = self.exchange(json.get().to_owned(), &exchange).await;
        let bits =
            response.as_ref().err().and_then(|error| error.detail("proof_of_work_bits")?.as_u64());
        if let Some(bits) = bits.filter(|bits| *bits <= relay::MAX_WORK_BITS.into()) {
            let proof_of_work = Some(work(&self.core, event.id, bits as u32).await);
            let message = serde_json::to_string(&Submission { event: &json, proof_of_work })
                .expect("it is JSON");
            response = self.exchange(message, &exchange).await;
        }
        match response?.decode::<Ack>() {
            Ok(ack) if ack.event_id == event.id => Ok(()),
            _ => Err(self.fail("it acknowledged another event")),
        }
    }

    /// Sends a message, and gives the payload of its response. A short wait for the rate is sat
    /// out.
    async fn exchange(
        &mut self,
        message: String,
        exchange: &CorrelationId,
    ) -> Result<Payload, Error> {
        let attempts = async {
            loop {
                let sent = self.pipe.send([message.clone()]).await;
                sent.map_err(|_| self.fail("the connection was lost"))?;
                match self.response(exchange).await {
                    Err(error) if error.code() == ErrorCode::RateLimitExceeded => {
                        sleep(error.retry_after().unwrap_or_default().max(SHORTEST_PAUSE)).await;
                    }
                    response => return response,
                }
            }
        };
        let answered = timeout(RESPONSE_TIME, attempts).await;
        answered.unwrap_or_else(|_| Err(self.fail("it does not answer")))
    }

    async fn response(&mut self, exchange: &CorrelationId) -> Result<Payload, Error> {
        let limits = Limits::new(self.core.limits().relay_message_bytes(), 126);
        loop {
            let Some(message) = self.pipe.receive().await else {
                return Err(self.fail("the connection was lost"));
            };
            let event = verified(&message, &limits).map_err(|error| {
                self.fail(format_args!("it sent an event with {}", error.code()))
            })?;
            let header = event.header();
            if header.sender == self.holder && header.kind.as_str() == Error::KIND {
                return Err(clipped(event.plain_payload()?.decode()?));
            }
            if header.sender == self.holder && header.correlation_id == *exchange {
                return event.open(self.key(), &limits);
            }
            self.has_news = true;
        }
    }

    fn fail(&mut self, reason: impl ToString) -> Error {
        self.is_broken = true;
        unavailable(reason)
    }
}

/// Reads an event that a relay has sent, and checks its signatures.
pub(super) fn verified(text: &str, limits: &Limits) -> Result<VerifiedEvent, Error> {
    Verifier::default().verify(Event::from_json(text, limits)?)
}

async fn dial(mailboxes: &Arc<Mailboxes>, mailbox: &Mailbox) -> Result<Pipe, Error> {
    let limit = mailboxes.core.limits().relay_message_bytes();
    match mailbox.address {
        own if own == mailboxes.core.addresses()[0] => {
            let pipe = mailboxes.own.get().and_then(|open| open());
            pipe.ok_or_else(|| unavailable("this node is not a mailbox"))
        }
        _ if !mailbox.urls.is_empty() => {
            let dialer = mailboxes.dialer.lock().clone();
            let dialer = dialer.ok_or_else(|| unavailable("this node has no way to the web"))?;
            dialer.dial(mailbox, limit).await
        }
        Address::Hybrid(agent) => {
            let peer = mailboxes.mesh.link_to(agent).await.map_err(unavailable)?;
            let stream = peer.link.open(RELAY_PROTOCOL).await.map_err(unavailable)?;
            Ok(Pipe::of_stream(peer, stream, limit))
        }
        _ => Err(unavailable("it is a relay on the web that this node has not been told of")),
    }
}

async fn work(core: &Arc<Core>, id: EventId, bits: u32) -> u64 {
    let mut start = 0;
    loop {
        let step = core.blocking(move |_| {
            (start..start + WORK_STEP).find(|nonce| relay::work(id, *nonce) >= bits)
        });
        match step.await {
            Some(nonce) => return nonce,
            None => start += WORK_STEP,
        }
    }
}

/// A relay's words end up in logs and on disk, so only so many are kept, and the details that
/// matter.
fn clipped(error: Error) -> Error {
    let details = ["retry_after_ms", "proof_of_work_bits", "restricted", "field"].into_iter();
    let details = details.filter_map(|name| Some((name, error.detail(name)?.clone())));
    let clipped = Error::new(error.code(), clip(error.message()));
    details.fold(clipped, |all, (name, value)| all.with(name, value))
}
