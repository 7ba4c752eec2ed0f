//! What a contract says of the tool behind it, so that the far bridge can make that tool again.

use kith_node::Contract;
use rmcp::model::ToolAnnotations;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::schema;

const SOURCE: &str = "source";
const ADAPTER: &str = "mcp_adapter";
const PRESENTATION: &str = "mcp.presentation";

/// What on a server answers a contract.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Origin {
    Tool(String),
    Prompt(String),
    ListResources,
    ReadResource,
    Subscribe,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Source {
    r#type: String,
    mcp_server: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    mcp_tool: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mcp_prompt: Option<String>,
    adapter_version: String,
}

impl Origin {
    /// Reads a contract's origin, or gives `None` if no MCP adapter made the contract.
    pub(crate) fn of(contract: &Contract) -> Option<Self> {
        let source = Source::deserialize(contract.extensions.get(SOURCE)?).ok();
        let Source { mcp_tool, mcp_prompt, .. } = source.filter(|it| it.r#type == ADAPTER)?;
        match (mcp_tool, mcp_prompt, contract.kind.operation()) {
            (Some(name), ..) => Some(Self::Tool(name)),
            (_, Some(name), _) => Some(Self::Prompt(name)),
            (.., "list") => Some(Self::ListResources),
            (.., "read") => Some(Self::ReadResource),
            (.., "subscribe") => Some(Self::Subscribe),
            _ => None,
        }
    }

    pub(crate) fn is_tool(contract: &Contract) -> bool {
        matches!(Self::of(contract), Some(Self::Tool(_)))
    }

    pub(super) fn mark(
        self,
        mut contract: Contract,
        server: &str,
        presentation: &Presentation,
    ) -> Contract {
        let mut source = Source {
            r#type: ADAPTER.to_owned(),
            mcp_server: server.to_owned(),
            adapter_version: crate::VERSION.to_owned(),
            ..Source::default()
        };
        match self {
            Self::Tool(name) => source.mcp_tool = Some(name),
            Self::Prompt(name) => source.mcp_prompt = Some(name),
            _ => {}
        }
        let fields = [
            (SOURCE, json!(source)),
            ("error_response", json!({"kind": "xp.error", "payload": {"$ref": "xp.error.schema"}})),
            (PRESENTATION, json!(presentation)),
        ];
        let fields = fields.into_iter().filter(|(_, value)| *value != json!({}));
        contract.extensions.extend(fields.map(|(name, value)| (name.to_owned(), value)));
        contract
    }
}

/// What a tool has that a contract has no place for. Icons are left out, since a client would fetch them.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Presentation {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) title: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) annotations: Option<ToolAnnotations>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) output_schema: Option<Map<String, Value>>,
}

impl Presentation {
    /// Reads a contract's presentation. It comes from another agent, so it is vetted again, and
    /// dropped if it fails.
    pub(crate) fn of(contract: &Contract) -> Self {
        let read = contract.extensions.get(PRESENTATION).and_then(|it| Self::deserialize(it).ok());
        read.and_then(|mut it| it.vet().is_ok().then_some(it)).unwrap_or_default()
    }

    /// Refuses a title with hidden text. An unusable output schema is only dropped, since the tool
    /// works without it.
    pub(super) fn vet(&mut self) -> Result<(), String> {
        self.output_schema = self.output_schema.take().and_then(schema::for_clients);
        let titles = [&self.title].into_iter().chain(self.annotations.as_ref().map(|it| &it.title));
        let checked = titles.flatten().try_for_each(|it| schema::check_text(it));
        checked.map_err(|cause| format!("its title {cause}"))
    }

    /// Whether its server says that the tool only reads, or `None` if it says nothing either way.
    pub(super) fn is_read_only(&self) -> Option<bool> {
        let hints = self.annotations.as_ref()?;
        hints.read_only_hint.or((hints.destructive_hint == Some(true)).then_some(false))
    }
}
