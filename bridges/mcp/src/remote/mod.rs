//! Other agents' contracts, kept so that they can be tools here. One task follows each agent.

use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use kith_node::{AgentId, Changes, Contract, ErrorCode, Kind, Node, Payload, XpError};
use kith_relay::Web;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::config::{RemoteAddress, RemoteConfig};
use crate::status::State;

mod errors;
mod registry;
mod target;

pub(crate) use errors::to_mcp;
pub(crate) use registry::{Entry, Named, Registry, names_from};
pub(crate) use target::Target;

/// What was last heard is kept, so that a client that starts while an agent is away still has its tools.
pub(crate) const SPACE: &str = "kith.mcp.remotes";
const FETCH_TIME: Duration = Duration::from_secs(15);
/// The waits after failed fetches double from a second to a minute.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new().without_max_times();
/// The least time between two fetches.
const MIN_INTERVAL: Duration = Duration::from_millis(100);
const MAX_CONTRACTS: usize = 1024;
const MAX_BYTES: usize = 8 << 20;

pub(crate) struct Remote {
    pub(crate) config: RemoteConfig,
    known: Mutex<Option<Arc<Known>>>,
    /// How many fetches have been asked for.
    asked: watch::Sender<u64>,
    /// How many of those the last fetch answered, and why it failed.
    answered: watch::Sender<Option<(u64, Option<String>)>>,
    stop: CancellationToken,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct Known {
    /// The source as it was written, so that one that now names another agent starts afresh.
    whom: String,
    pub(crate) target: Target,
    pub(crate) contracts: Vec<Contract>,
}

impl Remote {
    /// `changed` is called whenever its contracts have.
    pub(crate) async fn start(
        node: &Node,
        web: &Web,
        config: RemoteConfig,
        changed: impl Fn() + Send + Sync + 'static,
    ) -> Arc<Self> {
        let kept = node.core().record::<Known>(SPACE, &config.name).await.ok().flatten();
        let kept = kept.filter(|kept| kept.whom == config.address.to_string());
        let remote = Arc::new(Self {
            known: Mutex::new(kept.map(Arc::new)),
            asked: watch::Sender::default(),
            answered: watch::Sender::default(),
            stop: CancellationToken::new(),
            config,
        });
        let following = remote.clone().follow(node.downgrade(), web.clone(), changed);
        let following = remote.stop.clone().run_until_cancelled_owned(following);
        node.spawn(async { _ = following.await });
        remote
    }

    pub(crate) fn stop(&self) {
        self.stop.cancel();
    }

    pub(crate) fn known(&self) -> Option<Arc<Known>> {
        self.known.lock().clone()
    }

    pub(crate) fn agent(&self) -> Option<AgentId> {
        self.known().map(|known| known.target.agent)
    }

    pub(crate) fn state(&self) -> (State, Option<String>) {
        match self.answered.borrow().clone() {
            None => (State::Starting, None),
            Some((_, None)) => (State::Up, None),
            Some((_, reason)) => (State::Down, reason),
        }
    }

    /// Has the contracts fetched again. The future, which may be dropped, ends when they have been.
    pub(crate) fn refresh(&self) -> impl Future<Output = ()> + use<> {
        self.asked.send_modify(|count| *count += 1);
        let asked = *self.asked.borrow();
        let mut answered = self.answered.subscribe();
        async move {
            _ = answered.wait_for(|it| it.as_ref().is_some_and(|(count, _)| *count >= asked)).await
        }
    }

    async fn follow(self: Arc<Self>, node: Node, web: Web, changed: impl Fn() + Sync) {
        let mut asked = self.asked.subscribe();
        let mut pauses = BACKOFF.build();
        loop {
            let count = *asked.borrow_and_update();
            let failure = self.update(&node, &web, &changed).await.err();
            let pause = match failure {
                Some(_) => pauses.next().unwrap_or(Duration::MAX).min(self.config.refresh),
                None => {
                    pauses = BACKOFF.build();
                    self.config.refresh
                }
            };
            self.answered.send_replace(Some((count, failure.map(|error| error.cause()))));
            sleep(MIN_INTERVAL).await;
            let _ = timeout(pause, asked.changed()).await;
        }
    }

    /// Fetches the contracts once, and keeps them. An agent that refuses this key has none for it.
    async fn update(&self, node: &Node, web: &Web, changed: impl Fn()) -> Result<(), XpError> {
        let target = self.locate(node, web).await?;
        let (contracts, outcome) = match self.fetch(node, target).await {
            Ok(contracts) => (contracts, Ok(())),
            Err(error) if error.code().category() == "authorization" => (Vec::new(), Err(error)),
            Err(error) => return Err(error),
        };
        let known = Known { whom: self.config.address.to_string(), target, contracts };
        if self.known().as_deref() != Some(&known) {
            let saving = Changes::default().put(SPACE, &self.config.name, &known);
            let _ = node.core().apply(saving).await;
            *self.known.lock() = Some(known.into());
            changed();
        }
        outcome
    }

    async fn locate(&self, node: &Node, web: &Web) -> Result<Target, XpError> {
        let queued = |agent| Target { agent, queued_for: Some(self.config.ttl) };
        match &self.config.address {
            RemoteAddress::Peer(name) => {
                // The start of an id could come to stand for a stranger.
                let is_whole = name.parse::<kith_xprotocol::store::Party>().is_ok();
                match node.contacts().resolve(name) {
                    Ok(id) if is_whole || node.contacts().get(id).is_some() => Ok(Target::live(id)),
                    _ => {
                        let words =
                            format!("{name:?} is not a whole id or address, or a contact's label");
                        Err(XpError::new(ErrorCode::EntityNotFound, words))
                    }
                }
            }
            RemoteAddress::Endpoint(domain) => {
                Ok(queued(web.add(node, domain, false).await?.address.id()))
            }
            RemoteAddress::Relayed { key, relay, seal_to } => {
                let relay = web.add_url(node, relay, false).await?;
                if [relay.address, relay.pinned_key].contains(key) {
                    return Ok(queued(relay.address.id()));
                }
                if let Some(key) = seal_to {
                    node.mailboxes().add_correspondent(key.clone(), vec![relay.address]).await?;
                }
                Ok(queued(key.id()))
            }
        }
    }

    async fn fetch(&self, node: &Node, target: Target) -> Result<Vec<Contract>, XpError> {
        #[derive(Deserialize)]
        struct Schemas {
            schemas: Vec<Value>,
        }
        #[derive(Deserialize)]
        struct Capabilities {
            supports: Vec<Kind>,
        }

        let request = |payload| ask::<Schemas>(node, target, "xp.schema.request", payload);
        let is_wanted = |kind: &Kind| !kind.is_reserved() && self.wants(kind);
        let mut schemas = Vec::new();
        let mut bytes = 0;
        match request(json!({"grammar": false})).await {
            Ok(all) => schemas = all.schemas,
            // They do not fit in one event.
            Err(error) if error.code() == ErrorCode::FieldOutOfRange => {
                let Capabilities { supports } =
                    ask(node, target, "xp.agent.capabilities.request", json!({})).await?;
                for kind in supports.into_iter().filter(is_wanted).take(MAX_CONTRACTS) {
                    let more = request(json!({"grammar": false, "kind": kind})).await?.schemas;
                    bytes += more.iter().map(|it| it.to_string().len()).sum::<usize>();
                    if bytes > MAX_BYTES {
                        break;
                    }
                    schemas.extend(more);
                }
            }
            Err(error) => return Err(error),
        }
        let contracts =
            schemas.into_iter().filter_map(|it| serde_json::from_value::<Contract>(it).ok());
        Ok(contracts.filter(|it| is_wanted(&it.kind)).take(MAX_CONTRACTS).collect())
    }

    fn wants(&self, kind: &Kind) -> bool {
        let filter = &self.config.filter;
        filter.is_empty() || filter.iter().any(|pattern| pattern.matches(kind.as_str()))
    }
}

async fn ask<T: DeserializeOwned>(
    node: &Node,
    target: Target,
    kind: &'static str,
    payload: Value,
) -> Result<T, XpError> {
    target.call(node, Kind::new(kind), Payload::new(&payload)?, FETCH_TIME, None).await?.decode()
}
