//! Sharing and using with no YAML to write: each command keeps one file in the home's `mcp.d`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use clap::builder::PossibleValuesParser;
use kith_api::routes::{GetMcpStatus, ReloadMcp};
use kith_identity::file;
use kith_mcp::{Config, Namespace, SourceOffer, SourceStatus, State, Status};
use kith_node::{Grant, Home, Scope, UnixTime};
use kith_ops::{AddGrant, GetContact, ListGrants, ListTeams, OneGrant, RevokeGrant};
use kith_relay::Domain;
use serde_json::{Value, json};

use super::{Instance, status};
use crate::client::Client;
use crate::output::{Names, Output, joined};

/// Programs that only start the one that matters.
const LAUNCHERS: [&str; 14] = [
    "npx", "bunx", "uvx", "uv", "pipx", "node", "bun", "deno", "python", "python3", "sh", "bash",
    "docker", "run",
];

/// Parts of a path that say nothing of the server.
const NAMELESS: [&str; 6] = ["index", "main", "dist", "build", "src", "lib"];

#[derive(clap::Args)]
pub(super) struct ShareArgs {
    /// The agent that may use it, or @TEAM for all the members of a team
    agent: String,
    /// The server's name, which is also its namespace [default: from the command]
    #[arg(long, value_name = "NAME", required_unless_present = "command")]
    server: Option<String>,
    /// Only the tools with these capabilities; `read` is those that the server marks read-only [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = PossibleValuesParser::new(Namespace::classes()))]
    only: Vec<String>,
    /// Only these tools, by their names at the server, besides any that --only chooses
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    tools: Vec<String>,
    /// A variable for the server, with its value or else the one that it has now; repeatable
    #[arg(long, value_name = "NAME[=VALUE]", requires = "command")]
    env: Vec<String>,
    /// After --, the command that starts the server; leave it out for one that is running
    #[arg(last = true)]
    command: Vec<String>,
}

pub(super) fn share(args: ShareArgs, instance: &Instance<'_>, output: Output) -> Result<()> {
    let client = instance.client()?;
    let agent = client.grantee(&args.agent)?;
    let name = args.server.clone().unwrap_or_else(|| name_for(&args.command));
    let source = match args.command.is_empty() {
        true => find(client.run(GetMcpStatus { wait_ms: Some(10_000) })?, &name)?,
        false => start(&args, &name, &instance.home()?, &client, output)?,
    };
    let chosen = choose(&args, &source)?;

    // Grants add up, so an earlier and wider one would make a narrower one mean nothing.
    let mut earlier = grants_for(&source, &client)?;
    earlier.retain(|old| old.grant.grantee == agent && is_alone(old, &source));
    // Its limits, such as its end, still hold.
    let mut grant = earlier
        .first()
        .map_or_else(|| Grant::new(agent, Scope::default()), |old| Grant::clone(&old.grant));
    // A tool that comes later is not among the kinds, and one that stops being read-only needs
    // another capability.
    let capabilities = BTreeSet::from_iter(chosen.iter().map(|it| &it.capability));
    grant.scope.capabilities =
        capabilities.iter().map(|it| it.parse()).collect::<Result<_, _>>()?;
    grant.scope.kinds = Some(chosen.iter().map(|it| it.kind.clone()).collect());
    let made = client.run(AddGrant { grant: grant.into(), force: false })?;
    for old in earlier.iter().filter(|old| old.id != made.id) {
        client.run(RevokeGrant { id: old.id })?;
    }
    made.warning.iter().for_each(|warning| output.note(format_args!("warning: {warning}")));
    if let Some(reason) = &source.reason {
        output.note(format_args!("warning: {name} is down: {reason}"));
    }
    status::faults(&source).for_each(|line| output.note(line));

    let labels = Names::fetch(&client)?;
    let mut grants = grants_for(&source, &client)?;
    for other in grants.iter().filter(|it| it.id != made.id) {
        let which = format!("The grant {}, to {}", other.id, labels.of(other.grant.grantee));
        output.note(match &other.warning {
            Some(warning) => format!("{which}, names some of {name}, but {warning}."),
            None => format!("{which}, also covers some of {name}."),
        });
    }
    grants.retain(|it| it.grant.grantee == agent);
    let (open, closed): (Vec<_>, Vec<_>) =
        source.offers.iter().partition(|offer| grants.iter().any(|it| reaches(it, offer)));
    let extras = open.iter().filter(|it| it.tool.is_none()).map(|it| &it.kind);
    let extras = Vec::from_iter(extras);
    let closed = tool_names(closed);
    let tools = joined(&tool_names(open.iter().copied()));
    let mut lines = vec![format!("{} may use, of {name}: {tools}", labels.of(agent))];
    if !extras.is_empty() {
        lines.push(format!("and its prompts and resources: {}", joined(&extras)));
    }
    if !closed.is_empty() {
        lines.push(format!("and not: {}", joined(&closed)));
    }
    output.result(&json!({"source": source, "grant": made}), |_| lines)?;
    output.note("To have them as tools, they run `kith mcp use` with their name for you.");
    Ok(())
}

/// What the options choose of all that the server offers now. To choose none of its tools is an error.
fn choose<'a>(args: &ShareArgs, source: &'a SourceStatus) -> Result<Vec<&'a SourceOffer>> {
    let name = &source.name;
    let why = source.reason.as_deref().unwrap_or("it lists nothing that can be served");
    ensure!(!source.offers.is_empty(), "{name} has nothing to share: {why}");
    let tools = tool_names(&source.offers);
    if let Some(missing) = args.tools.iter().find(|it| !tools.contains(&it.as_str())) {
        bail!("{name} has no tool named {missing:?}. It has {}", joined(&tools));
    }
    let is_chosen = |offer: &&SourceOffer| {
        let is_of = |class: &String| {
            offer.capability.ends_with(&format!(".{class}")) && (class != "read" || offer.read_only)
        };
        args.only.is_empty() && args.tools.is_empty()
            || args.only.iter().any(is_of)
            || offer.tool.as_ref().is_some_and(|tool| args.tools.contains(tool))
    };
    let chosen = Vec::from_iter(source.offers.iter().filter(is_chosen));
    ensure!(
        chosen.iter().any(|it| it.tool.is_some() || tools.is_empty()),
        "--only {} chooses none of the tools of {name}, so nothing was shared. A tool counts as `read` only if its server marks it readOnlyHint: true. Name those to share with --tools: {}",
        args.only.join(","),
        joined(&tools)
    );
    Ok(chosen)
}

fn tool_names<'a>(offers: impl IntoIterator<Item = &'a SourceOffer>) -> Vec<&'a str> {
    offers.into_iter().filter_map(|it| it.tool.as_deref()).collect()
}

fn start(
    args: &ShareArgs,
    name: &str,
    home: &Home,
    client: &Client,
    output: Output,
) -> Result<SourceStatus> {
    ensure!(
        !name.contains('.') && name.parse::<Namespace>().is_ok(),
        "{name:?} cannot name a server; give --server letters, digits, dashes and underscores"
    );
    let variable = |given: &str| {
        let (name, value) = match given.split_once('=') {
            Some((name, value)) => (name, value.to_owned()),
            None => (given, env::var(given).with_context(|| format!("cannot pass on {given}"))?),
        };
        anyhow::Ok((name.to_owned(), Value::from(value.replace("${", "$${"))))
    };
    // The daemon may have been started with a PATH that lacks the program.
    let path = env::var_os("PATH").map(|_| "PATH");
    let variables = path.into_iter().chain(args.env.iter().map(String::as_str)).map(variable);
    let fields = [
        ("name", json!(name)),
        ("xprotocol_namespace", json!(name)),
        ("command", json!(shlex::try_join(args.command.iter().map(String::as_str))?)),
        ("cwd", serde_json::to_value(env::current_dir()?)?),
        ("env", Value::Object(variables.collect::<Result<_>>()?)),
        ("disclose", json!(false)),
    ];
    let path = part(home, "share", name);
    let text = yaml("mcp_sources", &fields);
    let earlier = file::read_text(&path).ok();
    // Those who were given the old one must not find that they have the new.
    ensure!(
        earlier.as_ref().is_none_or(|earlier| *earlier == text),
        "another server is shared as {name}: its command, folder or variables differ. Leave the command out to share that one, give this one another name with --server, or first run `kith mcp unshare {name}`"
    );
    if earlier.is_none() {
        output.note(format_args!("Starting {name}, which stays until `kith mcp unshare {name}`."));
    }
    let started = write(&path, &text, client).and_then(|status| {
        let source = find(status, name)?;
        let why = source.reason.as_deref().unwrap_or("it does not answer");
        ensure!(source.state == State::Up, "the server did not start: {why}");
        choose(args, &source)?;
        Ok(source)
    });
    started.inspect_err(|_| _ = earlier.is_none().then(|| remove(&path, client)))
}

pub(super) fn unshare(name: &str, instance: &Instance<'_>, output: Output) -> Result<()> {
    let client = instance.client()?;
    let path = part(&instance.home()?, "share", name);
    let source = find(client.run(GetMcpStatus { wait_ms: None })?, name)?;
    ensure!(
        path.exists(),
        "{name} is from a configuration; take it out there, and run `kith mcp reload`"
    );
    let (grants, wider): (Vec<_>, Vec<_>) =
        grants_for(&source, &client)?.into_iter().partition(|it| is_alone(it, &source));
    for grant in &grants {
        client.run(RevokeGrant { id: grant.id })?;
    }
    for OneGrant { id, .. } in wider {
        output.note(format_args!(
            "warning: the grant {id} stays, since it covers more. It would open any later server named {name}; `kith grants revoke {id}` ends it"
        ));
    }
    output.result(&remove(&path, &client)?, |_| {
        vec![format!("stopped {name}; grants revoked: {}", grants.len())]
    })
}

/// Those that can be inferred, and any that a configuration names otherwise.
fn capabilities_of(source: &SourceStatus) -> Vec<String> {
    let inferred =
        Vec::from_iter(Namespace::classes().map(|class| format!("{}.{class}", source.namespace)));
    let others = source.capabilities.iter().filter(|it| !inferred.contains(it));
    inferred.iter().chain(others).cloned().collect()
}

/// The grants that have not ended, and cover any of this server.
fn grants_for(source: &SourceStatus, client: &Client) -> Result<Vec<OneGrant>> {
    let mut grants = client.run(ListGrants {})?.grants;
    let capabilities = capabilities_of(source);
    grants.retain(|it| {
        it.grant.valid_until.is_none_or(|end| end.time() > UnixTime::now())
            && capabilities.iter().any(|capability| gives(it, capability))
    });
    Ok(grants)
}

fn reaches(held: &OneGrant, offer: &SourceOffer) -> bool {
    let kinds = held.grant.scope.kinds.as_ref();
    gives(held, &offer.capability) && kinds.is_none_or(|kinds| kinds.contains(&offer.kind))
}

fn gives(held: &OneGrant, capability: &str) -> bool {
    held.grant.scope.capabilities.iter().any(|pattern| pattern.matches(capability))
}

/// Whether a grant covers nothing but this server.
fn is_alone(held: &OneGrant, source: &SourceStatus) -> bool {
    let is_its = |name: String| {
        name.rsplit_once('.').is_some_and(|it| it.0 == source.namespace)
            || source.capabilities.contains(&name)
    };
    let scope = &held.grant.scope;
    scope.entities.is_empty() && scope.capabilities.iter().map(ToString::to_string).all(is_its)
}

#[derive(clap::Args)]
pub(super) struct UseArgs {
    /// A teammate's name, a contact's label, an id, or xp://DOMAIN
    agent: String,
    /// What each tool's name starts with [default: the label and an underscore]
    #[arg(long)]
    prefix: Option<String>,
    /// Only these kinds, such as 'files.*'
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    only: Vec<String>,
}

pub(super) fn use_agent(args: UseArgs, instance: &Instance<'_>, output: Output) -> Result<()> {
    let client = instance.client()?;
    let home = instance.home()?;
    let (name, whom) = identify(&args.agent, &client)?;
    let path = part(&home, "use", &name);
    let earlier = file::read_text(&path).ok();
    ensure!(
        earlier.as_ref().is_none_or(|text| text.contains(&whom.1.to_string())),
        "another agent is in use as {name}; first run `kith mcp unuse {name}`"
    );
    let prefix = args.prefix.unwrap_or_else(|| format!("{name}_"));
    let fields = [
        ("name", json!(name)),
        whom,
        ("mcp_tool_prefix", json!(prefix)),
        ("schema_filter", json!(args.only)),
        ("disclose", json!(false)),
    ];
    let status = write(&path, &yaml("xprotocol_sources", &fields), &client).inspect_err(|_| {
        let _ = earlier
            .as_ref()
            .map_or_else(|| remove(&path, &client), |text| write(&path, text, &client));
    })?;
    let used = status.xprotocol_sources.into_iter().find(|it| it.name == name);
    let used = used.context("the daemon did not read the file")?;
    output.result(&used, status::of_remote)?;
    if used.tools.is_empty() {
        output.note("There are no tools yet. They appear once the agent is reached, and has granted you some.");
    }
    Ok(())
}

pub(super) fn unuse(agent: &str, instance: &Instance<'_>, output: Output) -> Result<()> {
    let client = instance.client()?;
    let home = instance.home()?;
    let names = [plain(agent)].into_iter().chain(identify(agent, &client).ok().map(|it| it.0));
    let path = names.map(|name| part(&home, "use", &name)).find(|path| path.exists());
    let path = path.with_context(|| {
        format!("{agent:?} was not added by `kith mcp use`; `kith mcp status` lists what is in use")
    })?;
    output.result(&remove(&path, &client)?, |_| vec![format!("no longer using {agent}")])
}

/// What to call an agent or an endpoint, and the field that says which it is.
fn identify(agent: &str, client: &Client) -> Result<(String, (&'static str, Value))> {
    if agent.starts_with(Domain::SCHEME) {
        let domain: Domain = agent.parse()?;
        let endpoint = format!("{}{domain}", Domain::SCHEME);
        return Ok((plain(&domain.to_string()), ("endpoint", json!(endpoint))));
    }
    let id = client.resolve(agent)?;
    let contact = client.run(GetContact { id }).ok();
    let mut teammates = client.run(ListTeams {})?.teams.into_iter().flat_map(|team| team.members);
    let in_team = teammates.find(|it| it.agent_id == id).map(|it| plain(it.name.as_str()));
    let label = contact.and_then(|it| it.contact.label.as_deref().map(plain)).or(in_team);
    Ok((label.filter(|it| !it.is_empty()).unwrap_or_else(|| id.short()), ("key", json!(id))))
}

pub(super) fn reload(client: &Client, restart: Vec<String>) -> Result<Status> {
    let status = client.run(ReloadMcp { restart: restart.clone() })?;
    restart.iter().try_for_each(|name| find(status.clone(), name).map(drop))?;
    Ok(status)
}

fn find(status: Status, name: &str) -> Result<SourceStatus> {
    let source = status.mcp_sources.into_iter().find(|source| source.name == name);
    source.with_context(|| format!("no server is named {name:?}; `kith mcp status` lists them"))
}

fn part(home: &Home, verb: &str, name: &str) -> PathBuf {
    Config::parts_folder(home).join(format!("{verb}-{name}.yml"))
}

fn write(path: &Path, text: &str, client: &Client) -> Result<Status> {
    let folder = path.parent().map_or(Ok(()), file::create_folder);
    let written = folder.and_then(|()| file::replace(path, text.as_bytes()));
    written.with_context(|| format!("cannot write {}", path.display()))?;
    reload(client, Vec::new())
}

fn remove(path: &Path, client: &Client) -> Result<Status> {
    fs::remove_file(path).with_context(|| format!("cannot delete {}", path.display()))?;
    reload(client, Vec::new())
}

/// A list of one item. Each value is written as JSON, which YAML reads as the same.
pub(super) fn yaml(section: &str, fields: &[(&str, Value)]) -> String {
    let lines = Vec::from_iter(fields.iter().map(|(key, value)| format!("{key}: {value}")));
    format!("{section}:\n  - {}\n", lines.join("\n    "))
}

/// `filesystem` for `npx -y @modelcontextprotocol/server-filesystem@1.0 /data`.
fn name_for(command: &[String]) -> String {
    let stem = |word: &String| {
        let mut parts =
            word.rsplit(['/', '\\']).filter_map(|it| it.split(['@', '.', ':', '=']).next());
        parts.find(|it| !NAMELESS.contains(it)).map(plain)
    };
    let mut stems = command.iter().filter(|word| !word.starts_with('-')).filter_map(stem);
    let stem = stems.find(|it| !it.is_empty() && !LAUNCHERS.contains(&&**it)).unwrap_or_default();
    let words: Vec<_> =
        stem.split(['-', '_']).filter(|it| !["", "mcp", "server", "xp"].contains(it)).collect();
    if words.is_empty() { "tools".to_owned() } else { words.join("-") }
}

/// Text as the start of a tool's name.
fn plain(text: &str) -> String {
    let plain = text.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
    plain.trim_matches('_').chars().take(24).collect()
}
