//! The adapter's key, which is an agent's, and its place under another.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kith_identity::{AgentKey, file};
use kith_node::{
    Address, Certificate, Credentials, Pattern, Scope, Statement, Timestamp, UnixTime,
};
use kith_ops::Chain;
use serde::Serialize;

use super::Instance;
use crate::commands::json_file;
use crate::output::Output;

#[derive(Serialize)]
struct Key {
    key_file: PathBuf,
    address: Address,
}

pub(super) fn generate(
    path: Option<PathBuf>,
    instance: &Instance<'_>,
    output: Output,
) -> Result<()> {
    let key_file = std::path::absolute(path.map_or_else(|| own(instance), Ok)?)?;
    key_file.parent().map(file::create_folder).transpose()?;
    let address = Address::Hybrid(AgentKey::load_or_create(&key_file)?.id());
    let words = format!("{} holds {address}", key_file.display());
    output.line(&Key { key_file, address }, words)
}

#[derive(clap::Args)]
pub(super) struct RegisterArgs {
    /// The adapter's key [default: agent.key in the home]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// The key that it is to act for: another agent.key, or one from `kith mcp keygen`
    #[arg(long, value_name = "FILE")]
    parent_key: PathBuf,
    /// The parent's own chain, if it is to act for a key above that
    #[arg(long, value_name = "FILE")]
    parent_chain: Option<PathBuf>,
    /// Which of the parent's grants it may use
    #[arg(long, value_name = "LIST", value_delimiter = ',', required_unless_present = "all")]
    capabilities: Vec<Pattern>,
    /// Let it use all of them
    #[arg(long, conflicts_with = "capabilities")]
    all: bool,
    /// When that ends, such as 2027-01-01T00:00:00Z
    #[arg(long, value_name = "TIME")]
    until: Option<Timestamp>,
    /// Where to write the delegation [default: delegation.json beside the adapter's key]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub(super) fn register(args: RegisterArgs, instance: &Instance<'_>, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Registered {
        parent_key: Address,
        parent_delegation_event: PathBuf,
    }

    let key_file = args.key.map_or_else(|| own(instance), Ok)?;
    let adapter = AgentKey::load(&key_file)?.id();
    let parent = AgentKey::load(&args.parent_key)?;
    ensure!(adapter != parent.id(), "those are the same key; the parent must be another");
    ensure!(args.until.is_none_or(|until| until.time() > UnixTime::now()), "--until has passed");
    let mut certificate = Certificate::new(adapter);
    let mut scope = Scope::default();
    scope.capabilities = args.capabilities;
    certificate.scope = (!args.all).then_some(scope);
    certificate.valid_until = args.until;

    let above = args.parent_chain.as_deref().map(json_file::<Chain>).transpose()?;
    let mut chain = above.map_or_else(Credentials::default, |it| it.chain);
    chain.certificates.push(Statement::sign(&parent, &certificate, UnixTime::now())?);
    chain.verify(adapter)?;
    let path = args.output.unwrap_or_else(|| key_file.with_file_name("delegation.json"));
    let path = std::path::absolute(path)?;
    save(&path, &Chain { chain })?;

    output.note("Put this in the adapter's configuration:");
    let parent_key = Address::Hybrid(parent.id());
    let quoted = serde_json::json!(path.to_string_lossy());
    let yaml =
        format!("identity:\n  parent_key: {parent_key}\n  parent_delegation_event: {quoted}");
    output.text(&Registered { parent_key, parent_delegation_event: path }, yaml)
}

/// Only an earlier delegation is written over, since the folder may hold keys.
fn save(path: &Path, chain: &Chain) -> Result<()> {
    ensure!(
        !path.exists() || json_file::<Chain>(path).is_ok(),
        "{} is some other file; choose another with --output",
        path.display()
    );
    file::replace(path, &serde_json::to_vec(chain)?)
        .with_context(|| format!("cannot write {}", path.display()))
}

fn own(instance: &Instance<'_>) -> Result<PathBuf> {
    Ok(instance.home()?.agent_key_path())
}
