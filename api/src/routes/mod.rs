use std::sync::Arc;
use std::time::Duration;

use kith_node::{AgentId, Node};
use kith_relay::Domain;

use crate::error::ApiError;
use crate::server::Api;

mod authority;
mod calls;
mod contacts;
mod conversations;
mod coordination;
mod discovery;
mod events;
mod files;
mod mailboxes;
mod mcp;
mod metrics;
mod node;
mod reach;
mod services;
mod store;
mod table;
mod tokens;
mod topics;
mod ui;

pub(crate) use table::all;

const LONGEST_WAIT_MS: u64 = 300_000;

type State = axum::extract::State<Arc<Api>>;

fn label(node: &Node, agent: AgentId) -> Option<String> {
    node.contact(agent)?.label.clone()
}

fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

fn recipient(node: &Node, name: &str) -> Result<AgentId, ApiError> {
    Ok(node.resolve(name)?)
}

/// As [`recipient`], or the key of the endpoint at `xp://domain`. Such a name is looked up only
/// here, where it comes from the operator's own program.
async fn destination(api: &Api, name: &str) -> Result<AgentId, ApiError> {
    match name.starts_with(Domain::SCHEME) {
        true => Ok(api.web()?.add(&api.node, &name.parse()?, false).await?.address.id()),
        false => recipient(&api.node, name),
    }
}

fn wait(millis: u64) -> Result<Duration, ApiError> {
    let refusal = || ApiError::invalid(format_args!("wait_ms is at most {LONGEST_WAIT_MS}"));
    (millis <= LONGEST_WAIT_MS).then(|| Duration::from_millis(millis)).ok_or_else(refusal)
}
