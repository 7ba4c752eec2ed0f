//! The node keeps the subscriptions. This asks the server to report on what they cover.

use std::collections::BTreeSet;
use std::future::pending;

use backon::{BackoffBuilder, ExponentialBackoff};
use kith_node::{Change, ChangeType, Filter, Kind, Node};
use kith_xprotocol::query::{Clause, Test};
use rmcp::service::Subscription;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::{BACKOFF, next_pause};
use crate::config::SourceConfig;
use crate::upstream::Upstream;

const MAX_WATCHED: usize = 1024;
const MAX_URI_LEN: usize = 8192;

/// What one connection has been asked to report on.
pub(super) struct Watched {
    uris: BTreeSet<String>,
    /// The number of the HTTP session in which the server was asked.
    session: usize,
    listening: Option<(Subscription, Instant)>,
    pauses: ExponentialBackoff,
}

impl Watched {
    pub(super) fn new() -> Self {
        Self { uris: BTreeSet::new(), session: 0, listening: None, pauses: BACKOFF.build() }
    }

    /// Waits until the server has stopped reporting, and may be asked again. Cancel-safe.
    pub(super) async fn lapsed(&mut self) {
        let Some((notices, began)) = &mut self.listening else { return pending().await };
        while let Ok(Some(_)) = notices.next().await {}
        let pause = next_pause(&mut self.pauses, began.elapsed());
        self.listening = None;
        sleep(pause).await;
    }

    pub(super) async fn review(&mut self, node: &Node, config: &SourceConfig, upstream: &Upstream) {
        let wanted = wanted(node, config, upstream).await;
        if upstream.is_modern() {
            if self.listening.is_none() || wanted != self.uris {
                let notices = upstream.listen(wanted.iter().cloned().collect()).await;
                self.listening = notices.map(|notices| (notices, Instant::now()));
            }
        } else {
            let session = upstream.state.sessions();
            if std::mem::replace(&mut self.session, session) != session {
                self.uris.clear();
            }
            let added = wanted.difference(&self.uris).map(|uri| ("resources/subscribe", uri));
            let dropped = self.uris.difference(&wanted).map(|uri| ("resources/unsubscribe", uri));
            for (method, uri) in Vec::from_iter(added.chain(dropped)) {
                let _ = upstream.request(method, json!({"uri": uri}), None).await;
            }
        }
        self.uris = wanted;
    }
}

/// Tells the subscribers that a resource has changed.
pub(super) async fn report(node: &Node, config: &SourceConfig, uri: String) {
    if uri.len() <= MAX_URI_LEN {
        let change = Change::new(entity(config), ChangeType::Updated, json!({"uri": uri}));
        let _ = node.notify(&change).await;
    }
}

/// The URIs that the subscribers' filters name, and those of the server's own list that they match.
async fn wanted(node: &Node, config: &SourceConfig, upstream: &Upstream) -> BTreeSet<String> {
    let entity = entity(config);
    let mut subscribers = node.services().subscribers();
    subscribers.retain(|it| config.has_resources && it.kind.entity() == entity.as_str());
    if subscribers.is_empty() {
        return BTreeSet::new();
    }
    let listed = upstream.list("resources/list", "resources").await.unwrap_or_default();
    let filters = || subscribers.iter().map(|it| it.filter.as_ref());
    let in_filters = filters().flatten().flat_map(|it| named(it.clause()));
    let candidates = in_filters.chain(listed.iter().map(|it| &it["uri"]));
    let is_wanted = |uri: &&Value| {
        let record = json!({"uri": uri});
        filters().any(|filter| filter.is_none_or(|it| Filter::matches(it, &record)))
    };
    let uris = candidates.filter(is_wanted).filter_map(Value::as_str);
    uris.take(MAX_WATCHED).map(str::to_owned).collect()
}

fn named(clause: &Clause) -> Vec<&Value> {
    match clause {
        Clause::And(parts) | Clause::Or(parts) => parts.iter().flat_map(named).collect(),
        Clause::Condition(condition) if condition.field() == "uri" => match condition.test() {
            Test::Eq(uri) => vec![uri],
            Test::In(uris) => uris.iter().collect(),
            _ => Vec::new(),
        },
        _ => Vec::new(),
    }
}

fn entity(config: &SourceConfig) -> Kind {
    let name = format!("{}.resource", config.translator.namespace);
    name.parse().expect("a namespace is short, and of plain names")
}
