//! From other agents' contracts to tools and prompts. The same contracts always get the same names.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use kith_node::{Access, Contract, Kind};
use rmcp::model::{Prompt, PromptArgument, Tool};
use serde_json::{Map, Value, json};

use super::{Remote, Target};
use crate::config::RemoteConfig;
use crate::translate::{Origin, Presentation, Rejection, schema};

/// The longest that models' APIs take, which is half of what MCP allows.
const MAX_NAME_LEN: usize = 64;
/// The node's own tools have these names.
const RESERVED: &str = "kith_";
const HASH_LEN: usize = 8;
/// The argument that holds a payload which is not an object.
const WRAPPER: &str = "payload";

/// Tools or prompts, by the names that clients see.
pub(crate) type Named<T> = BTreeMap<String, (Entry, T)>;

/// The names of those among `all` that come from one of the `xprotocol_sources`.
pub(crate) fn names_from<T>(source: &str, all: &Named<T>) -> Vec<String> {
    let own = all.iter().filter(|(_, (entry, _))| entry.source == source);
    own.map(|(name, _)| name.clone()).collect()
}

#[derive(Default)]
pub(crate) struct Registry {
    pub(crate) tools: Named<Tool>,
    pub(crate) prompts: Named<Prompt>,
    /// Each is the `.read` of one server's resources.
    pub(crate) resources: Vec<Entry>,
    /// The contracts that cannot be tools, each with the name of its source.
    pub(crate) rejected: Vec<(String, Rejection)>,
}

/// Where a tool or a prompt leads.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) source: String,
    pub(crate) target: Target,
    pub(crate) kind: Kind,
    pub(crate) timeout: Duration,
    /// Whether its answer is an MCP result already.
    pub(crate) is_bridged: bool,
    is_wrapped: bool,
}

impl Entry {
    pub(crate) fn payload(&self, mut arguments: Map<String, Value>) -> Value {
        if self.is_wrapped {
            arguments.remove(WRAPPER).unwrap_or_default()
        } else {
            arguments.into()
        }
    }
}

impl Registry {
    pub(crate) fn new(remotes: &[Arc<Remote>]) -> Self {
        let mut registry = Self::default();
        let mut tools = Vec::new();
        let mut prompts = Vec::new();
        for (remote, known) in remotes.iter().filter_map(|it| Some((it, it.known()?))) {
            let config = &remote.config;
            for contract in current(&known.contracts).filter(|it| remote.wants(&it.kind)) {
                let origin = Origin::of(contract);
                let name = plain_name(&config.prefix, &contract.kind);
                let payload_type = contract.payload.as_value().get("type");
                let entry = Entry {
                    source: config.name.clone(),
                    target: known.target,
                    kind: contract.kind.clone(),
                    timeout: config.timeout,
                    is_bridged: origin.is_some(),
                    is_wrapped: payload_type.is_some_and(|it| it != "object"),
                };
                match (vet(contract), origin) {
                    (Err(reason), _) => {
                        let rejection = Rejection { name: entry.kind.to_string(), reason };
                        registry.rejected.push((entry.source, rejection));
                    }
                    (_, None) if is_derived(contract) && config.filter.is_empty() => {}
                    (_, None | Some(Origin::Tool(_))) => {
                        tools.push((name, tool(config, contract, &entry), entry))
                    }
                    (_, Some(Origin::Prompt(_))) => {
                        prompts.push((name, prompt(config, contract), entry))
                    }
                    (_, Some(Origin::ReadResource)) => registry.resources.push(entry),
                    (_, Some(Origin::ListResources | Origin::Subscribe)) => {}
                }
            }
        }
        registry.tools = named(tools, |tool, name| tool.name = name.to_owned().into());
        registry.prompts = named(prompts, |prompt, name| prompt.name = name.to_owned());
        registry
    }
}

/// Of each kind, the version that a call gets if it names none.
fn current(contracts: &[Contract]) -> impl Iterator<Item = &Contract> {
    let mut kinds = BTreeMap::<_, Vec<_>>::new();
    contracts.iter().for_each(|it| kinds.entry(&it.kind).or_default().push(it));
    kinds.into_values().filter_map(|versions| Contract::choose(versions, None).ok())
}

fn is_derived(contract: &Contract) -> bool {
    contract.auth.access == Access::Contacts
        && ["batch", "schema", "unsubscribe"].contains(&contract.kind.operation())
}

/// Refuses a contract that a client could not read, since one such tool would make it reject the
/// whole list.
fn vet(contract: &Contract) -> Result<(), String> {
    schema::check_text(&contract.description)
        .map_err(|cause| format!("its description {cause}"))?;
    schema::check(contract.payload.as_value()).map_err(|cause| format!("its schema {cause}"))?;
    let checked = contract.payload.check();
    checked.map_err(|error| format!("its schema cannot be used: {}", error.cause()))
}

fn description(config: &RemoteConfig, contract: &Contract) -> String {
    format!("{}\n\n[XProtocol: {} via {}]", contract.description, contract.kind, config.shown())
}

fn tool(config: &RemoteConfig, contract: &Contract, entry: &Entry) -> Tool {
    let mut input = contract.payload.as_value().clone();
    if entry.is_wrapped {
        schema::walk(&mut input, &mut |schema| {
            if let Some(Value::String(target)) = schema.get_mut("$ref") {
                target.insert_str(1, &format!("/properties/{WRAPPER}"));
            }
        });
        input = json!({"properties": {WRAPPER: input}, "required": [WRAPPER]});
    }
    let Presentation { title, annotations, output_schema } = Presentation::of(contract);
    let mut tool = Tool::new("", description(config, contract), of_object(input));
    tool.title = title;
    tool.annotations = annotations;
    tool.output_schema = output_schema.map(|it| of_object(it.into()).into());
    tool
}

/// A schema as MCP wants one: of type object, with an object for each property.
fn of_object(schema: Value) -> Map<String, Value> {
    let mut schema = if let Value::Object(schema) = schema { schema } else { Map::new() };
    schema.insert("type".to_owned(), "object".into());
    let fields = schema.get_mut("properties").and_then(Value::as_object_mut);
    for field in fields.into_iter().flat_map(Map::values_mut) {
        if let Value::Bool(is_allowed) = *field {
            *field = if is_allowed { json!({}) } else { json!({"not": {}}) };
        }
    }
    schema
}

fn prompt(config: &RemoteConfig, contract: &Contract) -> Prompt {
    let schema = contract.payload.as_value();
    let argument = |(name, field): (&String, &Value)| {
        let is_required =
            schema["required"].as_array().is_some_and(|all| all.iter().any(|it| it == name));
        let mut argument = PromptArgument::new(name).with_required(is_required);
        argument.description = field["description"].as_str().map(str::to_owned);
        argument
    };
    let arguments = schema["properties"].as_object().into_iter().flatten().map(argument).collect();
    let mut prompt = Prompt::new("", Some(description(config, contract)), Some(arguments));
    prompt.title = Presentation::of(contract).title;
    prompt
}

/// A tool's name: the prefix, and then the kind. As in the specification's example, a prefix that
/// the kind already starts with is not repeated.
fn plain_name(prefix: &str, kind: &Kind) -> String {
    let name = kind.as_str().replace(|c| !crate::is_plain(c), "_");
    if name.starts_with(prefix) { name } else { format!("{prefix}{name}") }
}

/// Gives each item a unique name. A name that several want goes to none of them, so that no agent
/// can take another's.
fn named<T>(all: Vec<(String, T, Entry)>, rename: impl Fn(&mut T, &str)) -> Named<T> {
    let mut uses = BTreeMap::<_, usize>::new();
    all.iter().for_each(|(name, ..)| *uses.entry(name.clone()).or_default() += 1);
    let mut items: Vec<_> = all
        .into_iter()
        .map(|(name, item, entry)| {
            let is_fit =
                uses[&name] == 1 && name.len() <= MAX_NAME_LEN && !name.starts_with(RESERVED);
            (is_fit, if is_fit { name } else { hashed(&name, &entry) }, item, entry)
        })
        .collect();
    // Nor can one be named like another's hash.
    items.sort_by_key(|(is_fit, ..)| *is_fit);
    let mut named = BTreeMap::new();
    for (_, name, mut item, entry) in items {
        let name = if named.contains_key(&name) { hashed(&name, &entry) } else { name };
        rename(&mut item, &name);
        named.entry(name).or_insert((entry, item));
    }
    named
}

/// Makes a name unique by adding a hash. A long name loses its middle, since its start says whose
/// it is and its end what it does.
fn hashed(name: &str, entry: &Entry) -> String {
    let hash = blake3::hash(format!("{} {}", entry.source, entry.kind).as_bytes()).to_hex();
    let name = if name.starts_with(RESERVED) { format!("xp_{name}") } else { name.to_owned() };
    let room = MAX_NAME_LEN - HASH_LEN - 1;
    let head = 16;
    match name.len().checked_sub(room + 1) {
        Some(excess) => {
            format!("{}_{}_{}", &name[..head], &name[head + excess + 2..], &hash[..HASH_LEN])
        }
        None => format!("{name}_{}", &hash[..HASH_LEN]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(tools: &[(&str, &str, &str)]) -> Vec<String> {
        let item = |(source, prefix, kind): &(&str, &str, &str)| {
            let source = (*source).to_owned();
            let kind = kind.parse().unwrap();
            let target = Target::live([0; 32].into());
            let entry = Entry {
                source,
                target,
                kind,
                timeout: Duration::ZERO,
                is_bridged: false,
                is_wrapped: false,
            };
            (plain_name(prefix, &entry.kind), (), entry)
        };
        let all = named(tools.iter().map(item).collect(), |(), _| {});
        let name = |(source, _, kind): &(&str, &str, &str)| {
            all.iter()
                .find(|(_, (it, ()))| (&*it.source, it.kind.as_str()) == (source, kind))
                .unwrap()
                .0
                .clone()
        };
        tools.iter().map(name).collect()
    }

    #[test]
    fn a_name_is_its_prefix_and_its_kind() {
        let tools = [("w", "weather_", "weather.current.get"), ("b", "bob_", "files.read-é")];
        assert_eq!(names(&tools), ["weather_current_get", "bob_files_read-_"]);
    }

    #[test]
    fn names_fit_and_differ_whatever_their_order() {
        let long = |end| format!("com.acme.{}.{end}", "x".repeat(99));
        let one = long("read");
        let other = long("y.read");
        let mut tools = [
            ("a", "", "x.y_z"),
            ("a", "", "x_y.z"),
            ("b", "", "x.y_z"),
            ("a", "", "kith.send"),
            ("a", "", &one),
            ("a", "", &other),
        ];
        let made = names(&tools);
        assert!(
            made.iter()
                .all(|it| it.len() <= MAX_NAME_LEN && it != "x_y_z" && !it.starts_with(RESERVED))
        );
        assert!(
            made[4].starts_with("com_acme_")
                && made[4].contains("_read_")
                && made[4].len() == MAX_NAME_LEN
        );
        tools.reverse();
        assert!(names(&tools).iter().rev().eq(&made));

        let mimic = made[0].replacen('_', ".", 1);
        assert_eq!(names(&[("a", "", "x.y_z"), ("a", "", "x_y.z"), ("c", "", &mimic)])[0], made[0]);
    }
}
