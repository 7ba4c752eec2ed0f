//! From what an MCP server lists to contracts. The same list always gives the same contracts.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use kith_node::{Contract, Kind, Schema};
use kith_xprotocol::contract::Semantic;
use kith_xprotocol::gbnf;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

mod extras;
mod provenance;
pub(crate) mod schema;
mod semantic;
#[cfg(test)]
mod tests;
pub(crate) mod version;

pub(crate) use provenance::{Origin, Presentation};
use semantic::Name;

/// The most that a node takes in one service.
const MAX_CONTRACTS: usize = 1024;
const MAX_NAMESPACE_LEN: usize = 100;
const MAX_NAME_LEN: usize = 128;

/// What a tool's name starts with, and the last part of the capability that it then needs.
const CLASSES: [(&str, &[&str]); 5] = [
    ("read", &["read_", "get_", "list_", "search_", "find_"]),
    ("write", &["write_", "create_", "insert_", "add_", "update_", "edit_", "modify_", "patch_"]),
    ("delete", &["delete_", "remove_", "destroy_"]),
    ("execute", &["execute_", "run_", "invoke_", "call_"]),
    ("admin", &["admin_", "manage_", "configure_"]),
];
const OTHER_CLASS: &str = "access";

/// A dotted name outside `xp`, under which kinds or capabilities stand.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Namespace(String);

impl Namespace {
    /// The last part of each capability that can be inferred.
    pub fn classes() -> impl Iterator<Item = &'static str> {
        CLASSES.iter().map(|(class, _)| *class).chain([OTHER_CLASS])
    }

    fn last(&self) -> &str {
        self.0.rsplit('.').next().unwrap_or_default()
    }
}

impl TryFrom<String> for Namespace {
    type Error = InvalidNamespace;

    fn try_from(text: String) -> Result<Self, InvalidNamespace> {
        let is_part = |part: &str| !part.is_empty() && part.chars().all(crate::is_plain);
        let is_fit = text.len() <= MAX_NAMESPACE_LEN && text.split('.').all(is_part);
        let is_reserved = text.split('.').next() == Some("xp");
        if is_fit && !is_reserved { Ok(Self(text)) } else { Err(InvalidNamespace) }
    }
}

impl FromStr for Namespace {
    type Err = InvalidNamespace;

    fn from_str(text: &str) -> Result<Self, InvalidNamespace> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Text that is no [`Namespace`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "it must be like com.acme.files: up to {MAX_NAMESPACE_LEN} bytes of names joined by dots, the first not xp"
)]
#[non_exhaustive]
pub struct InvalidNamespace;

/// The rules for one server.
#[derive(Debug, Clone, PartialEq)]
pub struct Translator {
    pub(crate) namespace: Namespace,
    pub(crate) server: String,
    /// The capabilities to choose from, if they are not to be inferred.
    pub(crate) capabilities: Option<Vec<Namespace>>,
    pub(crate) overrides: BTreeMap<String, Override>,
    pub(crate) allowlist: Option<Vec<String>>,
    pub(crate) threshold: f64,
    pub(crate) floor: f64,
}

/// What the operator says of a tool, in place of what its server does.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Override {
    description: Option<String>,
    required_capability: Option<Namespace>,
    semantic: semantic::Override,
}

/// All that a server offers, as it wrote it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
pub struct Listing {
    pub(crate) tools: Vec<Value>,
    #[serde(skip)]
    pub(crate) prompts: Vec<Value>,
    #[serde(skip)]
    pub(crate) resources: Option<Resources>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Resources {
    pub(crate) templates: Vec<Value>,
    pub(crate) can_subscribe: bool,
}

/// What came of a [`Listing`].
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Translation {
    /// The contracts as they are published, in the order of their kinds.
    pub schemas: Vec<Contract>,
    /// What is not served.
    pub rejected: Vec<Rejection>,
    /// Those of the contracts whose descriptions score under the threshold.
    pub low_quality_schemas: Vec<LowQuality>,
}

/// A tool or a prompt that cannot be served.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub struct Rejection {
    pub name: String,
    pub reason: String,
}

/// A contract that an agent is unlikely to find.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names are the specification's")]
pub struct LowQuality {
    pub kind: Kind,
    pub description_quality_score: f64,
    pub issue: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Tool {
    name: String,
    description: Option<String>,
    input_schema: Map<String, Value>,
    execution: Option<Execution>,
    #[serde(flatten)]
    presentation: Presentation,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Execution {
    task_support: Option<String>,
}

impl Translator {
    /// The defaults: every tool, with capabilities inferred from annotations and names.
    pub fn new(namespace: Namespace) -> Self {
        Self {
            server: namespace.last().to_owned(),
            namespace,
            capabilities: None,
            overrides: BTreeMap::new(),
            allowlist: None,
            threshold: 0.4,
            floor: 0.2,
        }
    }

    /// Translates what can be, and says why the rest cannot. It compiles grammars, which takes a while.
    pub fn translate(&self, listing: &Listing) -> Translation {
        let is_allowed =
            |tool: &&Value| self.allowlist.as_ref().is_none_or(|all| all.contains(&name_of(tool)));
        let tools = listing.tools.iter().filter(is_allowed).map(|it| (name_of(it), self.tool(it)));
        let prompts = listing.prompts.iter().map(|it| (name_of(it), self.prompt(it)));
        let resources = listing.resources.iter().flat_map(|resources| self.resources(resources));

        let mut contracts = BTreeMap::new();
        let mut rejected = self.unmatched(listing);
        for (name, contract) in resources.chain(tools).chain(prompts) {
            match contract.and_then(|contract| self.admit(contract, &contracts)) {
                Ok(contract) => _ = contracts.insert(contract.kind.clone(), contract),
                Err(reason) => rejected.push(Rejection { name, reason }),
            }
        }
        let mut schemas: Vec<_> = contracts.into_values().collect();
        semantic::relate(&mut schemas);
        let low_quality_schemas = schemas.iter().filter_map(|it| self.flag(it)).collect();
        Translation { schemas, rejected, low_quality_schemas }
    }

    fn tool(&self, written: &Value) -> Result<Contract, String> {
        let Tool { name, description, input_schema, execution, mut presentation } = read(written)?;
        if execution.and_then(|it| it.task_support).is_some_and(|it| it == "required") {
            return Err("it runs only as an MCP task, which is not bridged".to_owned());
        }
        let given = self.overrides.get(&name).cloned().unwrap_or_default();
        let description = given.description.or(description).unwrap_or_default();
        let payload =
            schema::of_tool(input_schema).map_err(|cause| format!("its inputSchema {cause}"))?;
        presentation.vet()?;

        let capability = match given.required_capability {
            Some(capability) => capability.0,
            None => self.capability(class_of(&name, presentation.is_read_only()))?,
        };
        let semantic =
            Name::new(&name).annotate(self.namespace.last(), &description, given.semantic);
        let mut contract = self.contract(&name, (description, semantic), payload, capability)?;
        // The node would take these for its own subscriptions and queries.
        if contract.kind.operation() == "subscribe" || contract.takes_query() {
            contract.kind = self.kind(&format!("{name}_tool"))?;
        }
        contract.idempotent = presentation.is_read_only() == Some(true);
        let list = json!({"type": "array"});
        let flag = json!({"type": "boolean"});
        let result = json!({"type": "object", "properties": {"content": list, "isError": flag}});
        Ok(Origin::Tool(name).mark(contract.giving(result), &self.server, &presentation))
    }

    fn contract(
        &self,
        name: &str,
        (description, semantic): (String, Semantic),
        payload: Schema,
        capability: String,
    ) -> Result<Contract, String> {
        schema::check_text(&description).map_err(|cause| format!("its description {cause}"))?;
        let mut contract = Contract::new(self.kind(name)?, description).taking(payload);
        contract.semantic = semantic;
        contract.auth.required_capability = Some(capability);
        Ok(contract)
    }

    fn kind(&self, name: &str) -> Result<Kind, String> {
        let name = name.replace(|c| c != '.' && !crate::is_plain(c), "_");
        let kind = format!("{}.{name}", self.namespace).parse().ok();
        let unfit =
            || format!("its name must be 1 to {MAX_NAME_LEN} bytes, with text around any dot");
        kind.filter(|_| name.len() <= MAX_NAME_LEN).ok_or_else(unfit)
    }

    fn capability(&self, class: &str) -> Result<String, String> {
        let chosen = match self.capabilities.as_deref() {
            None => return Ok(format!("{}.{class}", self.namespace)),
            Some([only]) => Some(only),
            Some(all) => all.iter().find(|capability| capability.last() == class),
        };
        chosen.map(ToString::to_string).ok_or_else(|| {
            format!(
                "none of `capabilities` ends in .{class}; add one, or give it a required_capability"
            )
        })
    }

    /// The contract as it is published, if it may join the `others`.
    fn admit(
        &self,
        contract: Contract,
        others: &BTreeMap<Kind, Contract>,
    ) -> Result<Contract, String> {
        if others.contains_key(&contract.kind) {
            return Err(format!("an earlier one has the kind {}", contract.kind));
        }
        if others.len() == MAX_CONTRACTS {
            return Err(format!(
                "a source has at most {MAX_CONTRACTS} contracts; use tool_allowlist"
            ));
        }
        let score = contract.semantic.description_quality_score;
        if let Some(score) = score.filter(|it| *it < self.floor) {
            return Err(format!(
                "its description scores {score}, under the floor of {}; give a better one in schema_overrides",
                self.floor
            ));
        }
        contract.check().map_err(|error| format!("it cannot be offered: {}", error.cause()))?;
        let grammar = gbnf::compile(contract.payload.as_value());
        let grammar = grammar.map_err(|error| format!("it has no grammar: {}", error.cause()))?;
        Ok(contract.publish(Some(grammar)))
    }

    fn flag(&self, contract: &Contract) -> Option<LowQuality> {
        let score =
            contract.semantic.description_quality_score.filter(|it| *it < self.threshold)?;
        let issue = "The description is too vague for an agent to find it reliably".to_owned();
        Some(LowQuality { kind: contract.kind.clone(), description_quality_score: score, issue })
    }

    /// A misspelt name would otherwise go unnoticed.
    fn unmatched(&self, listing: &Listing) -> Vec<Rejection> {
        let listed: BTreeSet<_> = listing.tools.iter().map(name_of).collect();
        let named: BTreeSet<_> =
            self.allowlist.iter().flatten().chain(self.overrides.keys()).cloned().collect();
        let reason = "the configuration names it, but the server has no such tool";
        let reject = |name: &String| Rejection { name: name.clone(), reason: reason.to_owned() };
        named.difference(&listed).map(reject).collect()
    }
}

/// The last part of the capability that a tool needs. What its server says of it overrules its name.
fn class_of(name: &str, is_read_only: Option<bool>) -> &'static str {
    let named = CLASSES.iter().find(|(_, starts)| starts.iter().any(|it| name.starts_with(it)));
    match (is_read_only, named.map_or(OTHER_CLASS, |(class, _)| class)) {
        (Some(true), _) => "read",
        (Some(false), "read") => "write",
        (_, class) => class,
    }
}

fn name_of(item: &Value) -> String {
    let name = item.get("name").and_then(Value::as_str).unwrap_or_default();
    name[..name.floor_char_boundary(2 * MAX_NAME_LEN)].to_owned()
}

fn read<T: serde::de::DeserializeOwned>(written: &Value) -> Result<T, String> {
    kith_xprotocol::json::decode(&written.to_string())
        .map_err(|error| format!("it is malformed: {}", error.cause()))
}
