//! How the bridge stands. `GET /mcp/status` serves it.

#![allow(missing_docs, reason = "the fields are named as in JSON")]

use std::collections::{BTreeMap, BTreeSet};

use kith_node::{AgentId, Contract, Kind};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::config::SourceConfig;
use crate::translate::{LowQuality, Origin, Rejection, Translation};

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "McpStatus")]
#[non_exhaustive]
pub struct Status {
    pub mcp_sources: Vec<SourceStatus>,
    pub xprotocol_sources: Vec<RemoteStatus>,
    /// What else is wrong, each with what to do about it.
    pub warnings: Vec<String>,
}

impl Status {
    /// The warnings, and a line for each server that is down.
    pub fn problems(&self) -> impl Iterator<Item = String> {
        let down = |it: &SourceStatus| {
            Some(format!("the MCP server {} is down: {}", it.name, it.reason.as_ref()?))
        };
        self.warnings.iter().cloned().chain(self.mcp_sources.iter().filter_map(down))
    }
}

/// An MCP server that the node offers.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "McpSource")]
#[non_exhaustive]
pub struct SourceStatus {
    pub name: String,
    pub transport: String,
    pub namespace: String,
    pub state: State,
    /// Why it is down.
    pub reason: Option<String>,
    /// The capability that each needs, by its name at the server.
    pub tools: BTreeMap<String, String>,
    pub kinds: Vec<Kind>,
    /// What a grant needs to know of each of those kinds.
    #[serde(default)]
    pub offers: Vec<SourceOffer>,
    /// All that its contracts need.
    pub capabilities: BTreeSet<String>,
    pub rejected: Vec<Rejection>,
    pub low_quality_schemas: Vec<LowQuality>,
}

impl SourceStatus {
    pub(crate) fn new(
        config: &SourceConfig,
        (state, reason): (State, Option<String>),
        translation: &Translation,
    ) -> Self {
        let contracts = || translation.schemas.iter();
        let offers = Vec::from_iter(contracts().filter_map(SourceOffer::new));
        let tool = |offer: &SourceOffer| Some((offer.tool.clone()?, offer.capability.clone()));
        Self {
            name: config.name.clone(),
            transport: config.transport.to_owned(),
            namespace: config.translator.namespace.to_string(),
            state,
            reason,
            tools: offers.iter().filter_map(tool).collect(),
            kinds: contracts().map(|it| it.kind.clone()).collect(),
            capabilities: offers.iter().map(|offer| offer.capability.clone()).collect(),
            offers,
            rejected: translation.rejected.clone(),
            low_quality_schemas: translation.low_quality_schemas.clone(),
        }
    }
}

/// A tool, a prompt, or an operation on resources, as one of the node's calls.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "McpOffer")]
#[non_exhaustive]
pub struct SourceOffer {
    pub kind: Kind,
    /// Its name at the server, if it is a tool.
    pub tool: Option<String>,
    pub capability: String,
    /// True for prompts and resources, and for a tool that has `readOnlyHint: true`.
    pub read_only: bool,
}

impl SourceOffer {
    fn new(contract: &Contract) -> Option<Self> {
        Some(Self {
            kind: contract.kind.clone(),
            tool: match Origin::of(contract)? {
                Origin::Tool(name) => Some(name),
                _ => None,
            },
            capability: contract.auth.required_capability.clone()?,
            read_only: contract.idempotent,
        })
    }
}

/// An agent or an endpoint whose contracts are tools here.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "McpRemote")]
#[non_exhaustive]
pub struct RemoteStatus {
    pub name: String,
    pub agent_id: Option<AgentId>,
    pub state: State,
    /// Why it could not be asked. Its tools are then the last that were heard of.
    pub reason: Option<String>,
    pub tools: Vec<String>,
    pub prompts: Vec<String>,
    pub rejected: Vec<Rejection>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "McpState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    Starting,
    Up,
    Down,
}
