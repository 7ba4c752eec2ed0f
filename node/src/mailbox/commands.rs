//! The events that a relay acts on, as against those that it holds.

use futures::future::BoxFuture;
use kith_xprotocol::authority::KeyRevocation;
use kith_xprotocol::relay::{self, Announcement, Collected, Connect, Delivery, Fetch, RateLimits};
use kith_xprotocol::store::{Party, Request as StoreRequest};
use kith_xprotocol::{
    Address, Claim, CompactEvent, Error, ErrorCode, Header, Payload, RecipientKey, VerifiedEvent,
    json,
};
use serde::Deserialize;

use super::session::{Client, Reply, Session, challenge};
use crate::core::Audience;
use crate::event_store::StoreFeed;

const PRESENT: &str = "xp.key.present";
const UNSUBSCRIBE: &str = "xp.store.unsubscribe";
const MAX_FEEDS: usize = 8;
const MAX_COLLECTED: usize = 1000;
const PAGE_BYTES: usize = 1 << 20;

impl Session {
    pub(super) fn announcement(&self) -> Announcement {
        let server = &self.server;
        let acted_on =
            [relay::CONNECT, relay::FETCH, relay::ACK, relay::ANNOUNCE, relay::REVOCATION];
        let extensions = [relay::ENVELOPE, PRESENT, "xp.store.*", "xp.graph.*"];
        let encryption_key = RecipientKey::like(self.own, server.core.agent.public_key());
        Announcement {
            public_key: self.own,
            hybrid_key: Some(server.core.addresses()[0]),
            encryption_key: Some(encryption_key.write()),
            challenge: self.challenge.clone(),
            capabilities: acted_on.into_iter().chain(extensions).map(str::to_owned).collect(),
            supported_kinds: vec!["*".to_owned()],
            retention_seconds: server.terms.retention().map(|time| time.as_secs()),
            rate_limits: RateLimits {
                events_per_second: server.terms.events_per_second,
                new_key_events_per_second: server.terms.new_key_events_per_second,
            },
            max_payload_size: Some(server.core.limits().held_events().body_bytes()),
            conflict_resolution_mode: Some("authoritative".to_owned()),
            proof_of_work_bits: server.terms.proof_of_work_bits,
            restricted: server.terms.senders != Audience::Anyone,
            holds_your_mail: self.client.as_ref().map(|client| server.serves(client.address.id())),
        }
    }

    pub(super) fn is_command(&self, Header { kind, recipient, .. }: &Header) -> bool {
        let is_for_relay = recipient.is_none_or(|to| self.server.core.addresses().contains(&to));
        let is_known = [relay::REVOCATION, KeyRevocation::KIND, PRESENT].contains(&kind.as_str());
        kind.as_str().starts_with("xp.relay.")
            || is_for_relay && (is_known || StoreRequest::covers(kind))
    }

    pub(super) fn command(&mut self, event: VerifiedEvent) -> BoxFuture<'_, Result<Reply, Error>> {
        Box::pin(async move {
            let server = self.server.clone();
            let payload = event.open(&server.core.agent, &server.core.limits().events())?;
            let (header, event) = event.into_parts();
            let kind = header.kind.as_str();
            let visitor = self.visitor(header.sender);
            let is_known = server.enter(visitor)?;
            if [relay::REVOCATION, KeyRevocation::KIND].contains(&kind) {
                return self.revoke(&header, &event, &payload, is_known).await;
            }
            // Or one relay could pass another's challenge to a client, and its answer back.
            if header.recipient.is_none_or(|to| !server.core.addresses().contains(&to)) {
                let words = "address it to this relay: the `public_key` of its announcement";
                return Err(Error::new(ErrorCode::KeyUnknown, words).at("recipient"));
            }
            match kind {
                relay::ANNOUNCE => return Reply::new(relay::ANNOUNCE, &self.announcement()),
                relay::CONNECT => return self.connect(header.sender, payload.decode()?).await,
                _ if self.check_client().await?.address != header.sender => return Err(unproven()),
                _ => {}
            }

            let origin = visitor.origin();
            let result = match kind {
                relay::FETCH => Payload::new(&self.fetch(header.sender, payload.decode()?).await?)?,
                relay::ACK => self.collected(header.sender, payload.decode()?).await?,
                PRESENT => server.authority.take_chains(origin, payload.decode()?).await?,
                UNSUBSCRIBE => {
                    if let Some(feeds) = &mut self.feeds {
                        feeds.retain(|(id, _)| *id != header.correlation_id);
                    }
                    Payload::empty()
                }
                _ => self.ask_store(&header, event, payload).await?,
            };
            Reply::new(header.kind.child("result")?.as_str(), &result)
        })
    }

    /// The key that has been proven, if it is still accepted.
    pub(super) async fn check_client(&self) -> Result<&Client, Error> {
        let client = self.client.as_ref().ok_or_else(unproven)?;
        self.check_key(client.address).await.map(|()| client)
    }

    async fn check_key(&self, key: Address) -> Result<(), Error> {
        self.server.core.gate.check_sender(self.visitor(key).origin())?;
        self.server.core.gate.check_release(key.id())?;
        self.check_via().await?;
        self.server.core.store.check_revoked(key.id()).await?
    }

    /// A key that is revoked here cannot come back behind a pseudonym.
    pub(super) async fn check_via(&self) -> Result<(), Error> {
        let Some(via) = self.via else { return Ok(()) };
        self.server.core.store.check_revoked(via.sender).await?
    }

    async fn connect(&mut self, address: Address, request: Connect) -> Result<Reply, Error> {
        if request.challenge != self.challenge {
            let words = "it is not the challenge that this connection was last given";
            return Err(Error::new(ErrorCode::SignatureInvalid, words).at("challenge"));
        }
        self.check_key(address).await?;
        self.challenge = challenge();
        self.feeds.iter_mut().for_each(Vec::clear);
        self.client = Some(Client {
            address,
            delivery: request.delivery,
            signal: self.server.signals.subscribe(address.id()),
            has_news: request.delivery == Delivery::Push,
            is_told: false,
            cursor: None,
        });
        Reply::new(relay::CONNECTED, &self.announcement())
    }

    async fn fetch(&mut self, key: Address, fetch: Fetch) -> Result<relay::Fetched, Error> {
        if fetch.recipient.is_some_and(|recipient| recipient != key) {
            let words = "a key fetches only its own events";
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words).at("recipient"));
        }
        self.client.iter_mut().for_each(|client| client.is_told = false);
        self.server.core.store.fetch(key.id(), fetch, self.server.core.now()).await?
    }

    async fn collected(&self, key: Address, request: Collected) -> Result<Payload, Error> {
        let Collected { event_ids } = request;
        if event_ids.len() > MAX_COLLECTED {
            let words = format!("give at most {MAX_COLLECTED}");
            return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("event_ids"));
        }
        event_ids.iter().for_each(|id| tracing::debug!(event = %id, "collected"));
        let is_own = self.server.core.addresses().contains(&key);
        self.server.core.store.note_collected(key.id(), event_ids, is_own).await?;
        Ok(Payload::empty())
    }

    async fn ask_store(
        &mut self,
        header: &Header,
        event: CompactEvent,
        payload: Payload,
    ) -> Result<Payload, Error> {
        let server = &self.server;
        let origin = self.visitor(header.sender).origin();
        if !server.serves(origin.sender) && server.authority.sponsor(origin).is_none() {
            let words =
                "this relay's store is open to its contacts, and to those whose mail it holds";
            return Err(Error::new(ErrorCode::KeyUnknown, words));
        }
        let store = &server.event_store;
        match (StoreRequest::parse(&header.kind, &payload)?, &mut self.feeds) {
            (StoreRequest::Subscribe(_), Some(feeds)) if feeds.len() == MAX_FEEDS => {
                let words = format!("a connection has at most {MAX_FEEDS} subscriptions");
                Err(Error::new(ErrorCode::QuotaExceeded, words))
            }
            (StoreRequest::Subscribe(request), Some(feeds)) => {
                let feed = StoreFeed::open(store, origin, request, PAGE_BYTES).await?;
                feeds.push((header.correlation_id.clone(), feed));
                store.record(origin, Some(event), payload).await.map(|()| Payload::empty())
            }
            _ => {
                store.answer(origin, Some(event), (header.kind.clone(), payload), PAGE_BYTES).await
            }
        }
    }

    /// A key ends itself here. What one says of another counts only within the key chains under it.
    async fn revoke(
        &self,
        header: &Header,
        event: &CompactEvent,
        payload: &Payload,
        is_known: bool,
    ) -> Result<Reply, Error> {
        #[derive(Deserialize)]
        struct Revocation {
            key: Option<Party>,
        }

        let server = &self.server;
        let sender = header.sender.id();

        let key = payload.decode::<Revocation>()?.key;
        let is_kept =
            server.authority.take_statement(json::decode(event.to_json()?.get())?).await?;
        if key.is_none_or(|key| key.0 == sender) {
            server.core.store.revoke(sender, is_known).await??;
        } else if !is_kept {
            let words = "a revocation is signed by the key that it ends";
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words).at("key"));
        }
        Reply::ack(event.id, self.server.core.now())
    }
}

fn unproven() -> Error {
    Error::new(ErrorCode::AuthorizationInsufficient, "prove this key first, with xp.relay.connect")
}
