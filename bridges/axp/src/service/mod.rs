//! The seller's service. Documents are signed as they are asked for, so a new key holds at once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use kith_node::{
    Access, AgentId, Contract, Kind, Node, Outgoing, Payload, Request, Service, TrustLevel,
    UnixTime, XpError,
};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};

use crate::catalogue::Write;
use crate::commerce::blocking;
use crate::{
    Catalogue, Code, Config, Error, Form, Keyring, SigningKey, VERSION, canonical, evidence, model,
};

mod exports;
mod rate_limit;
mod subscriptions;
pub(crate) mod tools;
pub(crate) mod work;

use exports::Exports;
use rate_limit::RateLimiter;
use subscriptions::{Subscriptions, TTL};
use tools::*;

const REPLAY_WINDOW: Duration = Duration::from_secs(30);
/// In base64, it fits the usual limit on a payload.
const PIECE: usize = 512 * 1024;

#[derive(Clone)]
pub(crate) struct CatalogueService(Arc<Inner>);

struct Inner {
    node: Node,
    access: Access,
    proof_of_work_bits: u8,
    /// For reading. A write or an export opens its own, so that searches do not wait for it.
    catalogue: Arc<tokio::sync::Mutex<Catalogue>>,
    limiter: Mutex<RateLimiter>,
    exports: Exports,
    subscriptions: Mutex<Subscriptions>,
    /// Each is held by the one task that does it.
    pushing: tokio::sync::Mutex<()>,
    sweeping: tokio::sync::Mutex<()>,
}

impl Service for CatalogueService {
    fn contracts(&self) -> Vec<Contract> {
        Tool::contracts(self.0.access)
    }

    async fn handle(&self, request: Request) -> Result<Payload, XpError> {
        let tool = Tool::named(request.kind.as_str())
            .ok_or_else(|| Error::new(Code::NotFound, "there is no such tool"))?;
        let client = Some(request.principal).filter(|agent| !self.0.node.core().is_own(*agent));
        let _permit = match client {
            Some(agent) => Some(self.acquire(agent).await?),
            None => None,
        };
        Ok(self.answer(tool, client, request).await?)
    }
}

struct Permit<'a>(&'a Mutex<RateLimiter>, AgentId);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.lock().leave(self.1);
    }
}

impl CatalogueService {
    pub(crate) fn new(node: &Node, config: &Config, access: Access, catalogue: Catalogue) -> Self {
        Self(Arc::new(Inner {
            node: node.downgrade(),
            access,
            proof_of_work_bits: config.proof_of_work_bits,
            catalogue: Arc::new(catalogue.into()),
            limiter: Mutex::new(RateLimiter::new(config.clone())),
            exports: Exports::default(),
            subscriptions: Mutex::default(),
            pushing: Default::default(),
            sweeping: Default::default(),
        }))
    }

    pub(crate) fn access(&self) -> Access {
        self.0.access
    }

    /// Serves this catalogue from now on, and tells subscribers what has changed in it.
    pub(crate) async fn set_catalogue(&self, catalogue: Catalogue) {
        *self.0.catalogue.lock().await = catalogue;
        self.push();
    }

    async fn acquire(&self, agent: AgentId) -> Result<Permit<'_>, Error> {
        let now = Instant::now();
        let limiter = &self.0.limiter;
        let due = limiter.lock().enter(agent, now)?;
        let permit = Permit(limiter, agent);
        if due > now {
            tokio::time::sleep_until(due.into()).await;
        }
        Ok(permit)
    }

    async fn answer(
        &self,
        tool: Tool,
        client: Option<AgentId>,
        request: Request,
    ) -> Result<Payload, Error> {
        let input = &request.payload;
        let home = self.0.node.home().clone();
        match tool {
            Tool::Health => reply(Health { status: "ok", version: VERSION }),
            Tool::GetKeys => reply(blocking(move || Ok(Keyring::open(&home)?.published())).await?),
            Tool::GetBrandProfile => self.signed(|catalogue, _| catalogue.brand()).await,
            Tool::SearchCatalog => {
                let search = input.decode()?;
                reply(self.read(move |catalogue| catalogue.search(&search)).await?)
            }
            Tool::GetProduct => {
                let OneProduct { product_id } = input.decode()?;
                self.signed(move |catalogue, _| catalogue.product(&product_id)).await
            }
            Tool::GetScores => {
                let OneProduct { product_id: id } = input.decode()?;
                self.signed(move |catalogue, _| {
                    let scores = catalogue.product(&id).and_then(|_| catalogue.scores(&id))?;
                    let fields = json!({"product_id": id, "scores": scores});
                    Ok(model::document(UnixTime::now(), fields))
                })
                .await
            }
            Tool::GetEvidence => {
                let cart = input.decode()?;
                self.signed(move |catalogue, key| evidence::make(catalogue, key, cart)).await
            }
            Tool::GetUpdates => {
                let UpdatesSince { since } = input.decode()?;
                reply(self.read(move |catalogue| catalogue.updates(since)).await?)
            }
            Tool::GetExport => reply(self.export(client, input.decode()?).await?),
            Tool::GetCapsule => reply(self.capsule(input.decode()?).await?),
            Tool::ReadFile => reply(self.piece(input.decode()?).await?),
            Tool::SubscribeInventory => {
                reply(self.subscribe(request.sender, input.decode()?).await?)
            }
            Tool::UpdateProduct => {
                let write = self.admit(request.sender, input.decode()?)?;
                let this = self.clone();
                let node = &self.0.node;
                let writing = blocking(move || {
                    Catalogue::existing(&home)?.write(write).inspect(|_| this.push())
                });
                reply(json!({"updates": node.core().finish(writing).await?}))
            }
        }
    }

    /// Holds a write to the replay window, and to a proof of work if its sender is not trusted.
    fn admit(&self, agent: AgentId, mut input: UpdateProduct) -> Result<Write, Error> {
        let node = &self.0.node;
        let time = input.timestamp.time();
        let proof = input.proof.take();
        if time.abs_diff(UnixTime::now()) > REPLAY_WINDOW {
            let words = "the timestamp is over 30 s from the seller's clock; check both clocks, and send the time now";
            return Err(
                Error::new(Code::Replay, words).with("max_skew_seconds", REPLAY_WINDOW.as_secs())
            );
        }
        if input.price.is_none() && input.availability.is_none() {
            return Err(Error::invalid("give a price, an availability or both"));
        }
        let digest = canonical::sha256(canonical::bytes(&json!([agent, input])));
        let is_trusted = node.gate().trust_level(agent) == TrustLevel::Trusted;
        let bits = if is_trusted { 0 } else { self.0.proof_of_work_bits };
        // It depends on a secret, so that no work can be done before it is asked for.
        let challenge =
            hex::encode(*node.core().derive_secret(&format!("kith/axp/challenge/{digest}")));
        if bits > 0 && !proof.is_some_and(|proof| work::holds(&challenge, proof, bits)) {
            let words = "send the same write with a `proof`, such that the SHA-256 of CHALLENGE:PROOF starts with `bits` zero bits";
            return Err(Error::new(Code::ProofRequired, words)
                .with("challenge", challenge)
                .with("bits", bits));
        }
        let UpdateProduct { product_id, price, availability, .. } = input;
        Ok(Write { agent, digest, until: time + REPLAY_WINDOW, product_id, price, availability })
    }

    async fn export(&self, payer: Option<AgentId>, input: ExportSince) -> Result<Export, Error> {
        let this = self.clone();
        blocking(move || {
            let export =
                this.0.exports.make(this.0.node.home(), payer, input.since.map(|it| it.time()))?;
            this.0.node.clone().spawn(async move {
                let Ok(_turn) = this.0.sweeping.try_lock() else { return };
                while let Some(next) = this.0.exports.sweep() {
                    tokio::time::sleep_until(next.into()).await;
                }
            });
            Ok(export)
        })
        .await
    }

    async fn capsule(&self, OneCapsule { capsule_id }: OneCapsule) -> Result<CapsuleOffer, Error> {
        let capsule_uri = format!("axp://capsules/{capsule_id}.zip");
        let (size, preferred_size) =
            self.read(move |catalogue| catalogue.capsule(&capsule_id)).await?;
        let policy =
            EmbedPolicy { allow_scripts: true, allow_forms: false, allow_fullscreen: false };
        let sandbox_embed = Embed { kind: "iframe".to_owned(), policy, preferred_size };
        Ok(CapsuleOffer { capsule_uri, size, sandbox_embed })
    }

    async fn piece(&self, ReadFile { uri, offset }: ReadFile) -> Result<Piece, Error> {
        let this = self.clone();
        let count = PIECE.min(self.0.node.limits().event_payload_bytes / 2) as u64;
        let path = match uri.strip_prefix("axp://").and_then(|path| path.split_once('/')) {
            Some(("export", _)) => None,
            Some(("capsules", name)) => Some(format!("assets/capsules/{name}")),
            Some(("assets", name)) => Some(format!("assets/{name}")),
            _ => {
                let words = "a file is under axp://export/, axp://capsules/ or axp://assets/";
                return Err(Error::invalid(words));
            }
        };
        let (bytes, size) = match path {
            Some(path) => self.read(move |catalogue| catalogue.asset(&path, offset, count)).await?,
            None => blocking(move || this.0.exports.read(&uri, offset, count)).await?,
        };
        Ok(Piece { data: BASE64_STANDARD.encode(bytes), size })
    }

    async fn subscribe(&self, agent: AgentId, input: Subscribe) -> Result<Subscribed, Error> {
        let products = input.product_ids.into_iter().map(canonical::nfc).collect();
        let next_since = self.read(Catalogue::updates_end).await?;
        let id = self.0.subscriptions.lock().add(agent, products, next_since, Instant::now())?;
        self.push();
        Ok(Subscribed { subscription_id: id.to_string(), ttl_seconds: TTL.as_secs(), next_since })
    }

    /// Sends subscribers what they have not been sent. One that misses an event sees the break in its chain.
    fn push(&self) {
        let this = self.clone();
        self.0.node.spawn(async move {
            let _turn = this.0.pushing.lock().await;
            while let Some(cursor) = { this.0.subscriptions.lock().cursor(Instant::now()) }
                && let Ok(page) = this.read(move |catalogue| catalogue.updates(Some(cursor))).await
                && !page.updates.is_empty()
            {
                for update in &page.updates {
                    let told = this.0.subscriptions.lock().advance(update);
                    let sending = told.into_iter().map(async |(agent, id)| {
                        let kind = Kind::new("axp").child(update.change.name())?;
                        let mut event = Outgoing::new(agent, kind, Payload::new(update)?);
                        event.correlation_id = Some(id);
                        event.expires_in = TTL;
                        event.is_turn = false;
                        Ok::<_, XpError>(this.0.node.send(event).await?)
                    });
                    futures::future::join_all(sending).await;
                }
            }
        });
    }

    /// Replies with the document that `make` gives, signed with the current key.
    async fn signed(
        &self,
        make: impl FnOnce(&Catalogue, &SigningKey) -> Result<Value, Error> + Send + 'static,
    ) -> Result<Payload, Error> {
        let home = self.0.node.home().clone();
        let signing = self.read(move |catalogue| {
            let key = Keyring::open(&home)?.signer()?;
            key.sign(make(catalogue, &key)?, Form::Envelope)
        });
        reply(signing.await?)
    }

    /// Requests wait for the connection here, and not each on a thread.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Catalogue) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let held = self.0.catalogue.clone().lock_owned().await;
        blocking(move || read(&held)).await
    }
}

fn reply(output: impl Serialize) -> Result<Payload, Error> {
    Ok(Payload::new(&output)?)
}
