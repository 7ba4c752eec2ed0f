use std::sync::Arc;
use std::time::Duration;

use kith_node::{Address, AgentId, Node};
use kith_relay::Domain;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::error::ApiError;
use crate::extract::Query;
use crate::guard::Bearer;
use crate::server::Api;
use crate::types::Scope;

mod authority;
#[cfg(feature = "axp")]
mod axp;
mod calls;
mod channels;
mod contacts;
mod conversations;
mod coordination;
mod discovery;
mod events;
mod files;
mod groups;
mod locks;
mod mailboxes;
mod mcp;
mod metrics;
mod node;
mod outbox;
mod reach;
mod recovery;
mod services;
mod social;
mod store;
mod suspension;
mod table;
mod tokens;
mod topics;
mod ui;
#[cfg(feature = "xslap")]
mod xslap;

pub(crate) use table::all;

const LONGEST_WAIT_MS: u64 = 300_000;

type State = axum::extract::State<Arc<Api>>;

fn label(node: &Node, agent: AgentId) -> Option<String> {
    node.contacts().get(agent)?.label.clone()
}

fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

fn recipient(node: &Node, name: &str) -> Result<AgentId, ApiError> {
    Ok(node.contacts().resolve(name)?)
}

/// As [`recipient`], or the key of the endpoint at `xp://domain`. Such a name is looked up only
/// here, where it comes from the operator's own program.
async fn destination(api: &Api, bearer: &Bearer, name: &str) -> Result<AgentId, ApiError> {
    match name.starts_with(Domain::SCHEME) {
        true => Ok(endpoint(api, bearer, &name.parse()?).await?.id()),
        false => recipient(&api.node, name),
    }
}

/// A domain's endpoint becomes one of the node's mailboxes, and is collected from.
async fn endpoint(api: &Api, bearer: &Bearer, domain: &Domain) -> Result<Address, ApiError> {
    let name = Some(String::from(domain.clone()));
    if api.node.mailboxes().list().iter().all(|status| status.mailbox.domain != name) {
        bearer.require(Scope::Trust, "a domain that `kith mailboxes` does not list")?;
    }
    Ok(api.web()?.add(&api.node, domain, false).await?.address)
}

fn wait(millis: u64) -> Result<Duration, ApiError> {
    let refusal = || ApiError::invalid(format_args!("wait_ms is at most {LONGEST_WAIT_MS}"));
    (millis <= LONGEST_WAIT_MS).then(|| Duration::from_millis(millis)).ok_or_else(refusal)
}

#[derive(Deserialize, JsonSchema)]
struct Patience {
    wait_ms: Option<u64>,
}

impl Query<Patience> {
    fn patience(&self) -> Result<Duration, ApiError> {
        wait(self.0.wait_ms.unwrap_or(0))
    }
}

fn recipients(node: &Node, names: &[String]) -> Result<Vec<AgentId>, ApiError> {
    names.iter().map(|name| recipient(node, name)).collect()
}
