//! The bridge as a whole: which sources run, and keeping that in step with the files.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::StreamExt;
use futures::future::{OptionFuture, join_all};
use kith_node::{AgentId, Changes, ErrorCode, Node, ServiceNews};
use kith_relay::Web;
use kith_services::Services;
use parking_lot::Mutex;
use serde::de::IgnoredAny;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::blocking;
use crate::config::{Config, ConfigError, Delegation, RemoteConfig};
use crate::remote::{self, Entry, Named, Registry, Remote, names_from};
use crate::server::LongTexts;
use crate::source::{Source, service_name};
use crate::status::{RemoteStatus, State, Status};
use crate::translate::Origin;
use crate::upstream::START_TIME;

const LONGEST_RELAY_PAUSE: Duration = Duration::from_secs(300);

/// One node's MCP bridge. It runs until the node stops, and does not keep it running. Clones share it.
#[derive(Clone)]
pub struct Bridge(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub(crate) node: Node,
    pub(crate) services: Services,
    pub(crate) web: Web,
    pub(crate) registry: watch::Sender<Arc<Registry>>,
    pub(crate) stop: CancellationToken,
    /// Held while an assistant takes messages from the inbox.
    pub(crate) reading: tokio::sync::Mutex<()>,
    pub(crate) long_texts: LongTexts,
    running: Mutex<Running>,
    changing: tokio::sync::Mutex<()>,
    /// The current warnings, keyed by their subject, such as a relay's URL.
    warnings: Mutex<BTreeMap<String, String>>,
}

#[derive(Clone)]
struct Running {
    config: Arc<Config>,
    sources: Vec<Arc<Source>>,
    remotes: Vec<Arc<Remote>>,
    uses_own: bool,
    well_known: Option<SocketAddr>,
}

impl Bridge {
    /// Starts every source, and waits for none. One that cannot start shows in the [status](Self::status).
    pub async fn start(
        node: &Node,
        services: Services,
        web: Web,
        config: Config,
    ) -> Result<Self, StartError> {
        let bind = async |address| {
            TcpListener::bind(address).await.map_err(|cause| StartError::Bind { address, cause })
        };
        let listener = OptionFuture::from(config.well_known.map(bind)).await.transpose()?;
        let well_known = listener.as_ref().and_then(|it| it.local_addr().ok());
        let config = Arc::new(config);
        let bridge = Self(Arc::new(Inner {
            node: node.downgrade(),
            services,
            web,
            registry: watch::Sender::default(),
            stop: CancellationToken::new(),
            running: Mutex::new(Running {
                config: config.clone(),
                sources: Vec::new(),
                remotes: Vec::new(),
                uses_own: false,
                well_known,
            }),
            reading: Default::default(),
            long_texts: LongTexts::default(),
            changing: Default::default(),
            warnings: Mutex::default(),
        }));
        let disclosing = bridge.clone();
        node.services().supplement_announcement(move |visible| disclosing.disclose(visible));
        node.spawn(bridge.clone().follow(node.services().service_news()));
        if let Some(listener) = listener {
            node.spawn(bridge.clone().publish(listener));
        }
        for url in &config.relays {
            node.spawn(bridge.clone().join(url.clone(), config.reconnect));
        }
        bridge.change(move |running| running.config = config, &[]).await;
        Ok(bridge)
    }

    /// Reads the files again. Sources that have changed, are down or are named in `restart` begin
    /// afresh, and it returns once it knows how each has fared. If a file is wrong, nothing changes.
    pub async fn reload(&self, restart: &[String]) -> Result<Status, ConfigError> {
        let old = self.config();
        let config = blocking(move || old.reread()).await?;
        self.change(move |running| running.config = config.into(), restart).await;
        Ok(self.settled().await)
    }

    /// Has the node's own services appear among its tools, as another agent's would.
    pub async fn use_own_services(&self) {
        self.change(|running| running.uses_own = true, &[]).await;
    }

    /// Waits until each source has either started or failed to, and then gives the
    /// [status](Self::status).
    pub async fn settled(&self) -> Status {
        let sources = self.sources();
        let _ = timeout(START_TIME, join_all(sources.iter().map(|source| source.settled()))).await;
        self.refresh_remotes(START_TIME).await;
        self.status()
    }

    /// Asks each agent what it offers now. One that could not be asked last time is not waited for.
    pub(crate) async fn refresh_remotes(&self, time_limit: Duration) {
        let remotes = self.remotes();
        let fetches = remotes.iter().map(|remote| (remote.refresh(), remote.state().0));
        let awaited = fetches.filter(|(_, state)| *state != State::Down).map(|it| it.0);
        let _ = timeout(time_limit, join_all(awaited)).await;
    }

    /// How each source stands.
    pub fn status(&self) -> Status {
        let Running { config, sources, remotes, .. } = self.0.running.lock().clone();
        let registry = self.registry();
        let remote = |remote: &Arc<Remote>| {
            let name = &remote.config.name;
            let (state, reason) = remote.state();
            let rejected = registry.rejected.iter().filter(|(source, _)| source == name);
            RemoteStatus {
                name: name.clone(),
                agent_id: remote.agent(),
                state,
                reason,
                tools: names_from(name, &registry.tools),
                prompts: names_from(name, &registry.prompts),
                rejected: rejected.map(|(_, rejection)| rejection.clone()).collect(),
            }
        };
        let mut warnings = config.warnings.clone();
        warnings.extend(self.0.warnings.lock().values().cloned());
        Status {
            mcp_sources: sources.iter().map(|source| source.status()).collect(),
            xprotocol_sources: remotes.iter().map(remote).collect(),
            warnings,
        }
    }

    /// What the files said when they were last read.
    pub fn config(&self) -> Arc<Config> {
        self.0.running.lock().config.clone()
    }

    /// Where the catalogue is published, if it is.
    pub fn well_known_address(&self) -> Option<SocketAddr> {
        self.0.running.lock().well_known
    }

    pub(crate) fn sources(&self) -> Vec<Arc<Source>> {
        self.0.running.lock().sources.clone()
    }

    pub(crate) fn remotes(&self) -> Vec<Arc<Remote>> {
        self.0.running.lock().remotes.clone()
    }

    pub(crate) fn registry(&self) -> Arc<Registry> {
        self.0.registry.borrow().clone()
    }

    /// Whether clients may see an entry. It is asked for each request, so that a block holds at
    /// once.
    pub(crate) fn shows(&self, entry: &Entry) -> bool {
        self.0.node.gate().check_recipient(entry.target.agent).is_ok()
    }

    /// The tools or prompts among `all` that may be [shown](Self::shows).
    pub(crate) fn shown<T: Clone>(&self, all: &Named<T>) -> Vec<T> {
        all.values().filter(|(entry, _)| self.shows(entry)).map(|(_, item)| item.clone()).collect()
    }

    /// Makes a change to what should run, and then has that run. It finishes even if it is dropped.
    async fn change(&self, change: impl FnOnce(&mut Running) + Send + 'static, restart: &[String]) {
        let bridge = self.clone();
        let restart = restart.to_vec();
        let changing = async move {
            let _turn = bridge.0.changing.lock().await;
            let mut running = bridge.0.running.lock().clone();
            change(&mut running);
            running.config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            bridge.warn("delegation", bridge.delegate(&running.config).await.err());
            running.sources = bridge.run_sources(&running, &restart).await;
            running.remotes = bridge.run_remotes(&running).await;
            *bridge.0.running.lock() = running;
            bridge.rebuild_registry();
        };
        self.0.node.core().finish(changing).await;
    }

    async fn run_sources(
        &self,
        Running { config, sources: old, .. }: &Running,
        restart: &[String],
    ) -> Vec<Arc<Source>> {
        let node = &self.0.node;
        let stays = |it: &&Arc<Source>| {
            config.sources.contains(&it.config)
                && !it.is_down()
                && !restart.contains(&it.config.name)
        };
        let (kept, stale): (Vec<_>, Vec<_>) = old.iter().partition(stays);
        join_all(stale.into_iter().map(|source| source.stop())).await;
        for offered in node.services().offered() {
            let is_ours = offered.name.starts_with(&service_name(""))
                && offered.contracts.iter().all(|it| Origin::of(it).is_some());
            if is_ours && config.source_names().all(|name| service_name(name) != offered.name) {
                let _ = node.services().withdraw(&offered.name).await;
            }
        }
        let mut sources = Vec::new();
        for wanted in &config.sources {
            sources.push(match kept.iter().find(|it| it.config == *wanted) {
                Some(source) => Arc::clone(source),
                None => Source::start(node, wanted.clone()).await,
            });
        }
        sources
    }

    async fn run_remotes(
        &self,
        Running { config, remotes: old, uses_own, .. }: &Running,
    ) -> Vec<Arc<Remote>> {
        let Inner { node, web, .. } = &*self.0;
        let mut wanted = config.remotes.clone();
        wanted.extend(uses_own.then(|| RemoteConfig::own(node.agent_id())));
        old.iter().filter(|it| !wanted.contains(&it.config)).for_each(|it| it.stop());
        for (name, IgnoredAny) in node.core().records(remote::SPACE).await.unwrap_or_default() {
            if wanted.iter().all(|it| it.name != name) {
                let _ = node.core().apply(Changes::default().delete(remote::SPACE, name)).await;
            }
        }
        let mut remotes = Vec::new();
        for config in wanted {
            let bridge = self.clone();
            remotes.push(match old.iter().find(|it| it.config == config) {
                Some(remote) => remote.clone(),
                None => Remote::start(node, web, config, move || bridge.rebuild_registry()).await,
            });
        }
        remotes
    }

    /// Makes the tools again, from the contracts as they are now.
    fn rebuild_registry(&self) {
        // Inside the change, so that an older registry never replaces a newer.
        self.0.registry.send_modify(|registry| *registry = Registry::new(&self.remotes()).into());
    }

    async fn delegate(&self, config: &Config) -> Result<(), String> {
        let Some(delegation) = &config.delegation else { return Ok(()) };
        let Delegation { credentials, root, location } = delegation;
        let unusable = |cause| location.error(format_args!("the delegation is of no use: {cause}"));
        let node = &self.0.node;
        let chain = credentials.verify(node.agent_id()).map_err(|error| unusable(error.cause()))?;
        if root.is_some_and(|root| chain.issuers().all(|issuer| issuer != root)) {
            return Err(unusable("it is not from parent_key".to_owned()).into());
        }
        let installed = node.authority().install(credentials.clone()).await;
        installed.map(drop).map_err(|error| unusable(error.cause()).into())
    }

    /// Tries a relay until the node has it, and from then on keeps its own connection.
    async fn join(self, url: String, first_pause: Duration) {
        let Inner { node, web, .. } = &*self.0;
        let backoff = ExponentialBuilder::new()
            .with_min_delay(first_pause)
            .with_max_delay(first_pause.max(LONGEST_RELAY_PAUSE))
            .without_max_times();
        for pause in backoff.build() {
            let Err(error) = web.add_url(node, &url, true).await else { break };
            let advice = match error.code() {
                ErrorCode::EndpointUnavailable => ". Peers need no relay, so it can be left out",
                _ => "",
            };
            let warning = format!("the relay {url} is not in use: {}{advice}", error.cause());
            self.warn(&url, Some(warning));
            sleep(pause).await;
        }
        self.warn(&url, None);
    }

    fn warn(&self, about: &str, warning: Option<String>) {
        let mut warnings = self.0.warnings.lock();
        match warning {
            Some(warning) if warnings.get(about) != Some(&warning) => {
                tracing::warn!("{warning}");
                warnings.insert(about.to_owned(), warning);
            }
            Some(_) => {}
            None => _ = warnings.remove(about),
        }
    }

    async fn follow(self, news: impl futures::Stream<Item = ServiceNews>) {
        let mut news = std::pin::pin!(news);
        let _stopping = self.0.stop.clone().drop_guard();
        while let Some(item) = news.next().await {
            let sources = self.sources();
            let remotes = self.remotes();
            let refresh = |agent: Option<AgentId>| {
                let concerned = remotes.iter().filter(|it| agent.is_none() || it.agent() == agent);
                concerned.for_each(|remote| drop(remote.refresh()));
            };
            match item {
                ServiceNews::Changed(agent) => refresh(Some(agent)),
                ServiceNews::RefreshAsked(agent) => {
                    refresh(Some(agent));
                    if self.0.node.gate().accepts(agent) {
                        sources.iter().for_each(|it| it.refresh.notify_one());
                    }
                }
                ServiceNews::Subscribers => {
                    sources.iter().for_each(|it| it.subscribers_changed.notify_one())
                }
                _ => {
                    refresh(None);
                    sources.iter().for_each(|it| it.subscribers_changed.notify_one());
                }
            }
        }
    }
}

impl fmt::Debug for Bridge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bridge").finish_non_exhaustive()
    }
}

/// Why the bridge did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the message says it")]
pub enum StartError {
    #[error(
        "cannot publish the catalogue on {address}: {cause}. Stop what holds it, or change discovery.well_known_port"
    )]
    Bind { address: SocketAddr, cause: io::Error },
}
