//! An MCP server as one of the node's services. One task keeps it running and its contracts current.

use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use kith_node::{Contract, Node};
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::blocking;
use crate::config::SourceConfig;
use crate::status::{SourceStatus, State};
use crate::translate::{Listing, Origin, Translation, version};
use crate::upstream::{Failure, Notice, Upstream};

mod forward;
mod resources;

pub(crate) use forward::Part;
use forward::{Forwarder, Limiter};
use resources::Watched;

/// The waits before a restart double from [`MIN_INTERVAL`] to a minute.
const BACKOFF: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(MIN_INTERVAL).without_max_times();
/// A failure after working for this long starts the backoff afresh.
const STABLE_AFTER: Duration = Duration::from_secs(10);
/// Calls wait through a restart, unless it is this far off.
const SHORT_PAUSE: Duration = Duration::from_secs(2);
/// The least time between two listings, and between two attempts that calls bring about.
const MIN_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Source {
    pub(crate) config: SourceConfig,
    link: watch::Sender<Link>,
    /// What it last listed.
    translation: parking_lot::Mutex<Arc<Translation>>,
    limiter: Option<Limiter>,
    pub(crate) refresh: Notify,
    pub(crate) subscribers_changed: Notify,
    /// Notified by a call that finds the server down.
    wanted: Notify,
    stop: CancellationToken,
}

#[derive(Clone)]
enum Link {
    Starting,
    Up(Arc<Upstream>),
    Down(String),
    Stopped,
}

impl Source {
    pub(crate) async fn start(node: &Node, config: SourceConfig) -> Arc<Self> {
        let source = Arc::new(Self {
            link: watch::Sender::new(Link::Starting),
            translation: Default::default(),
            limiter: config.calls_per_minute.map(Limiter::new),
            refresh: Notify::new(),
            subscribers_changed: Notify::new(),
            wanted: Notify::new(),
            stop: CancellationToken::new(),
            config,
        });
        // Calls under the last run's contracts then wait for the server, and are not turned away.
        let _ = source.offer(node, source.offered(node)).await;
        node.spawn(source.clone().run(node.downgrade()));
        source
    }

    /// Stops the source, and waits until its task has ended. Its contracts stay offered.
    pub(crate) async fn stop(&self) {
        self.stop.cancel();
        let _ = self.link.subscribe().wait_for(|link| matches!(link, Link::Stopped)).await;
    }

    /// Waits until it is known whether the server works.
    pub(crate) async fn settled(&self) {
        let _ = self.link.subscribe().wait_for(|link| !matches!(link, Link::Starting)).await;
    }

    pub(crate) fn is_down(&self) -> bool {
        matches!(*self.link.borrow(), Link::Down(_) | Link::Stopped)
    }

    pub(crate) fn translation(&self) -> Arc<Translation> {
        self.translation.lock().clone()
    }

    pub(crate) fn status(&self) -> SourceStatus {
        let (state, reason) = match &*self.link.borrow() {
            Link::Starting => (State::Starting, None),
            Link::Up(_) => (State::Up, None),
            Link::Down(reason) => (State::Down, Some(reason.clone())),
            Link::Stopped => (State::Down, None),
        };
        SourceStatus::new(&self.config, (state, reason), &self.translation())
    }

    async fn run(self: Arc<Self>, node: Node) {
        self.stop.run_until_cancelled(self.keep_running(&node)).await;
        self.link.send_replace(Link::Stopped);
    }

    async fn keep_running(self: &Arc<Self>, node: &Node) {
        let mut pauses = BACKOFF.build();
        let mut logged = String::new();
        loop {
            let began = Instant::now();
            let reason = match Upstream::connect(&self.config).await {
                Ok((upstream, notices)) => {
                    self.serve(node, &CloseOnDrop(upstream.into()).0, notices).await
                }
                Err(reason) => reason,
            };
            let was_up = matches!(*self.link.borrow(), Link::Up(_));
            let uptime = if was_up { began.elapsed() } else { Duration::ZERO };
            let pause = next_pause(&mut pauses, uptime);
            if was_up || reason != logged {
                tracing::warn!("the MCP server {} is down: {reason}", self.config.name);
                logged.clone_from(&reason);
            }
            let is_brief = was_up && pause <= SHORT_PAUSE;
            self.link.send_replace(if is_brief { Link::Starting } else { Link::Down(reason) });
            tokio::select! {
                () = sleep(pause) => {}
                _ = async { tokio::join!(sleep(MIN_INTERVAL), self.wanted.notified()) } => {}
            }
        }
    }

    /// Serves calls until the connection ends, and gives the reason why it did.
    async fn serve(
        self: &Arc<Self>,
        node: &Node,
        upstream: &Arc<Upstream>,
        mut notices: mpsc::Receiver<Notice>,
    ) -> String {
        let noting = async {
            while let Some(notice) = notices.recv().await {
                match notice {
                    Notice::ListChanged => self.refresh.notify_one(),
                    Notice::Updated(uri) => resources::report(node, &self.config, uri).await,
                }
            }
        };
        tokio::select! {
            biased;
            reason = upstream.state.ended() => reason,
            reason = self.keep_current(node, upstream) => reason,
            () = noting => String::new(),
        }
    }

    async fn keep_current(self: &Arc<Self>, node: &Node, upstream: &Arc<Upstream>) -> String {
        let config = &self.config;
        let mut last = None;
        let mut watched = Watched::new();
        loop {
            match timeout(config.timeout, upstream.listing(config)).await {
                Ok(Ok(listing)) if last.as_ref() == Some(&listing) => {}
                Ok(Ok(listing)) => {
                    if let Err(reason) = self.adopt(node, listing.clone()).await {
                        return reason;
                    }
                    last = Some(listing);
                    self.link.send_replace(Link::Up(upstream.clone()));
                }
                Ok(Err(failure @ Failure::Lost(_))) => return failure.to_string(),
                Ok(Err(failure)) if last.is_none() => {
                    return format!("it lists no tools: {failure}");
                }
                Err(_) if last.is_none() || upstream.state.silence() >= config.timeout => {
                    return format!("it has not answered for {:?}", config.timeout);
                }
                Ok(Err(_)) | Err(_) => {}
            }
            self.limiter.iter().for_each(Limiter::forget_idle);
            let rested = Instant::now() + MIN_INTERVAL;
            let due = Instant::now() + config.refresh;
            loop {
                let _ = timeout(config.timeout, watched.review(node, config, upstream)).await;
                tokio::select! {
                    () = self.subscribers_changed.notified() => {}
                    () = self.refresh.notified() => break sleep_until(rested).await,
                    () = watched.lapsed() => break,
                    () = sleep_until(due) => break,
                }
            }
        }
    }

    async fn adopt(self: &Arc<Self>, node: &Node, listing: Listing) -> Result<(), String> {
        let name = &self.config.name;
        let translator = self.config.translator.clone();
        let mut translation = blocking(move || translator.translate(&listing)).await;
        let before = self.offered(node);
        for new in &mut translation.schemas {
            if let Some(old) = before.iter().find(|old| old.kind == new.kind) {
                new.version = version::after(old, new);
            }
        }
        for it in &translation.rejected {
            tracing::warn!("the MCP server {name}: {:?} is not served: {:?}", it.name, it.reason);
        }
        for it in &translation.low_quality_schemas {
            let kind = &it.kind;
            let score = it.description_quality_score;
            tracing::warn!(
                "{kind} has a vague description, which scores {score}; give it one in schema_overrides"
            );
        }
        let tools = translation.schemas.iter().filter(|it| Origin::is_tool(it)).count();
        let namespace = &self.config.translator.namespace;
        tracing::info!("the MCP server {name} is up, with {tools} tools under {namespace}");
        // The node compiles each grammar again when it is asked for, and keeps none on disk.
        let contracts = translation.schemas.iter().map(|it| it.publish(None)).collect();
        // Before the offer, so that the announcement which that brings about is of this listing.
        *self.translation.lock() = translation.into();
        self.offer(node, contracts).await
    }

    async fn offer(self: &Arc<Self>, node: &Node, contracts: Vec<Contract>) -> Result<(), String> {
        let name = service_name(&self.config.name);
        let done = match contracts.is_empty() {
            true => node.services().withdraw(&name).await.map(drop),
            false => node.offer(&name, Forwarder::new(self, contracts)).await,
        };
        done.map_err(|error| format!("its contracts cannot be offered: {}", error.cause()))
    }

    fn offered(&self, node: &Node) -> Vec<Contract> {
        let name = service_name(&self.config.name);
        let service = node.services().offered().into_iter().find(|it| it.name == name);
        service.map(|it| it.contracts).unwrap_or_default()
    }
}

/// How long to wait before restarting something that failed after `uptime`.
fn next_pause(pauses: &mut ExponentialBackoff, uptime: Duration) -> Duration {
    if uptime >= STABLE_AFTER {
        *pauses = BACKOFF.build();
    }
    pauses.next().expect("the backoff has no limit on attempts")
}

/// What a source is called among the node's services.
pub(crate) fn service_name(source: &str) -> String {
    format!("mcp.{source}")
}

/// Closes a connection that calls may still hold.
struct CloseOnDrop(Arc<Upstream>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}
