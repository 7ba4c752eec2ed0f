//! From a call that the node has allowed to a request of the server, and back.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use governor::clock::{Clock, DefaultClock};
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use kith_node::{AgentId, Contract, ErrorCode, Kind, Payload, Reporter, Request, Service, XpError};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{Link, Source};
use crate::translate::Origin;
use crate::upstream::{Failure, Progress, Upstream};

/// How long a call waits for a server that is starting.
const START_WAIT: Duration = Duration::from_secs(20);
const UNREAD_PROGRESS: usize = 256;
/// A result over this goes in parts, so that it fits whatever events the caller takes by default.
const WHOLE_BYTES: usize = 768 * 1024;
const PART_BYTES: usize = 256 * 1024;
const MAX_ERROR_BYTES: usize = 16 * 1024;

/// A chunk of the JSON text of a large result.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Part {
    pub(crate) mcp_part: String,
}

pub(super) struct Forwarder {
    source: Arc<Source>,
    contracts: BTreeMap<Kind, Contract>,
}

impl Forwarder {
    pub(super) fn new(source: &Arc<Source>, contracts: Vec<Contract>) -> Self {
        let contracts = contracts.into_iter().map(|it| (it.kind.clone(), it)).collect();
        Self { source: source.clone(), contracts }
    }

    async fn forward(&self, request: &Request) -> Result<Payload, XpError> {
        let source = &self.source;
        let ready = async {
            source.limiter.iter().try_for_each(|limiter| limiter.charge(request.principal))?;
            Ok::<_, XpError>((self.upstream().await?, self.origin(&request.kind)?))
        };
        let (upstream, origin) = ready.await.map_err(|error| error.with_executed(false))?;
        let (method, params) = translate(origin, request.payload.to_value()?);
        request.begin().await?;

        let (watcher, mut reports) = mpsc::channel(UNREAD_PROGRESS);
        let mut answer = std::pin::pin!(upstream.request(method, params, Some(watcher)));
        let result = loop {
            tokio::select! {
                result = timeout(source.config.timeout, &mut answer) => break result,
                Some(progress) = reports.recv() => report(&request.reporter, progress).await,
            }
        };
        while let Ok(progress) = reports.try_recv() {
            report(&request.reporter, progress).await;
        }
        let Ok(result) = result else {
            source.refresh.notify_one();
            return Err(XpError::new(ErrorCode::Timeout, "the MCP server did not answer in time"));
        };
        deliver(&request.reporter, result.map_err(failure)?).await
    }

    async fn upstream(&self) -> Result<Arc<Upstream>, XpError> {
        let mut link = self.source.link.subscribe();
        let waiting = async {
            // A child is restarted in its own time, but to try a URL again costs next to nothing.
            if self.source.is_down() && self.source.config.site().is_some() {
                self.source.wanted.notify_one();
                link.changed().await.ok()?;
            }
            let is_settled = |link: &Link| match link {
                Link::Up(upstream) => !upstream.state.has_ended(),
                link => !matches!(link, Link::Starting),
            };
            match &*link.wait_for(is_settled).await.ok()? {
                Link::Up(upstream) => Some(upstream.clone()),
                _ => None,
            }
        };
        let upstream = timeout(START_WAIT, waiting).await.ok().flatten();
        upstream.ok_or_else(|| unavailable("the MCP server is not running; try later"))
    }

    /// While a call waited, the contract that it was allowed under may have been replaced.
    fn origin(&self, kind: &Kind) -> Result<Origin, XpError> {
        let translation = self.source.translation();
        let admitted = self.contracts.get(kind);
        let now = translation.schemas.iter().find(|it| it.kind == *kind);
        let now = now.filter(|now| {
            admitted.is_some_and(|it| (&it.auth, it.idempotent) == (&now.auth, now.idempotent))
        });
        now.and_then(Origin::of)
            .ok_or_else(|| unavailable("the MCP server has changed; call again"))
    }
}

impl Service for Forwarder {
    fn contracts(&self) -> Vec<Contract> {
        self.contracts.values().cloned().collect()
    }

    async fn handle(&self, request: Request) -> Result<Payload, XpError> {
        tokio::select! {
            biased;
            () = request.reporter.abandoned() => Err(XpError::new(ErrorCode::DependencyFailed, "the caller hung up, so the request was cancelled")),
            result = self.forward(&request) => result,
        }
    }

    fn is_available(&self) -> bool {
        !self.source.is_down() || self.source.config.site().is_some()
    }

    fn begins_late(&self) -> bool {
        true
    }
}

fn translate(origin: Origin, payload: Value) -> (&'static str, Value) {
    match origin {
        Origin::Tool(name) => ("tools/call", json!({"name": name, "arguments": payload})),
        Origin::Prompt(name) => ("prompts/get", json!({"name": name, "arguments": payload})),
        Origin::ReadResource => ("resources/read", json!({"uri": payload["uri"]})),
        Origin::ListResources | Origin::Subscribe => {
            let of_templates = payload["templates"] == true;
            let method = if of_templates { "resources/templates/list" } else { "resources/list" };
            (method, payload.get("cursor").map_or(json!({}), |cursor| json!({"cursor": cursor})))
        }
    }
}

/// A report that cannot be sent is no reason to give up the call.
async fn report(reporter: &Reporter, progress: Progress) {
    let share = progress.total.map_or(0.0, |total| progress.progress / total);
    let share = if share.is_nan() { 0.0 } else { share.clamp(0.0, 1.0) };
    let detail = Payload::new(&progress).ok();
    let _ = reporter.progress_with(share, progress.message.as_deref(), detail.as_ref()).await;
}

async fn deliver(reporter: &Reporter, result: Payload) -> Result<Payload, XpError> {
    let mut rest = result.as_str();
    if rest.len() <= WHOLE_BYTES {
        return Ok(result);
    }
    while !rest.is_empty() {
        let part;
        (part, rest) = rest.split_at(rest.floor_char_boundary(PART_BYTES));
        reporter.chunk(Payload::new(&Part { mcp_part: part.to_owned() })?).await?;
    }
    Ok(Payload::empty())
}

fn failure(failure: Failure) -> XpError {
    match failure {
        Failure::Refused(error) => {
            let words = &error.message[..error.message.floor_char_boundary(MAX_ERROR_BYTES)];
            let data = error.data.filter(|data| data.to_string().len() <= MAX_ERROR_BYTES);
            XpError::new(ErrorCode::DependencyFailed, words)
                .with("mcp_error", json!({"code": error.code, "data": data}))
        }
        Failure::Lost(_) => unavailable("the MCP server went away before it answered"),
        Failure::Unusable(_) => unavailable(&format!("the MCP server failed: {failure}")),
    }
}

fn unavailable(words: &str) -> XpError {
    XpError::new(ErrorCode::EndpointUnavailable, words)
}

/// Counts by the key that holds the grant, so that certifying more keys brings no more calls.
pub(super) struct Limiter(DefaultKeyedRateLimiter<AgentId>);

impl Limiter {
    pub(super) fn new(per_minute: NonZeroU32) -> Self {
        Self(RateLimiter::keyed(Quota::per_minute(per_minute)))
    }

    fn charge(&self, key: AgentId) -> Result<(), XpError> {
        self.0.check_key(&key).map_err(|until| {
            let words = "that is over this MCP server's rate; call less often";
            let pause = until.wait_time_from(DefaultClock::default().now());
            XpError::new(ErrorCode::RateLimitExceeded, words).retry_in(pause)
        })
    }

    pub(super) fn forget_idle(&self) {
        self.0.retain_recent();
    }
}
