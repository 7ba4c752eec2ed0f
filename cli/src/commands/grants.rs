use anyhow::{Context, Result};
use kith_node::{Filter, Grant, Kind, Pattern, Scope, Timestamp};
use kith_ops::{AddGrant, ListGrants, OneGrant, RevokeGrant};
use serde_json::Value;

use super::by_prefix;
use crate::client::Client;
use crate::output::{Names, Output, joined, or_dash};

const MAX_KINDS_SHOWN: usize = 4;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the grants (the default)
    List,
    /// Let an agent make some calls
    Add(Box<Add>),
    /// End a grant
    Revoke {
        /// Its id, or the start of it
        id: String,
    },
}

#[derive(clap::Args)]
struct Add {
    /// An agent, or @TEAM for all the members of a team
    agent: String,
    #[command(flatten)]
    scope: ScopeArgs,
    /// When it begins, such as 2027-01-01T00:00:00Z
    #[arg(long, value_name = "TIME")]
    from: Option<Timestamp>,
    /// When it ends
    #[arg(long, value_name = "TIME")]
    until: Option<Timestamp>,
    /// Keep it from the keys that are certified under the agent
    #[arg(long)]
    no_delegation: bool,
    /// Make $self the member that calls, and not the agent that it is certified under
    #[arg(long)]
    per_member: bool,
    /// Hold it good only while the agent is certified under this key
    #[arg(long, value_name = "AGENT")]
    organization: Option<String>,
    /// Also take names that nothing offered here needs yet
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub(super) struct ScopeArgs {
    /// read, write or admin, on the entities
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    permission: Vec<String>,
    /// Such as acme.item or 'acme.*'
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    entity: Vec<Pattern>,
    /// A kind, or the capability that a contract asks for
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    capability: Vec<Pattern>,
    /// Of the calls that those allow, only these
    #[arg(long, value_name = "KIND", value_delimiter = ',')]
    kind: Vec<Kind>,
    /// An entity or kind, a space, and the filter that confines it: field=value, or JSON
    #[arg(long, value_name = "PATTERN FILTER", value_parser = constraint)]
    constraint: Vec<(Pattern, Filter)>,
}

fn constraint(text: &str) -> Result<(Pattern, Filter)> {
    let (pattern, filter) = text.split_once(' ').context("write it as 'acme.item owner=$self'")?;
    let filter = match filter.trim() {
        json if json.starts_with('{') => serde_json::from_str(json)?,
        shorthand => Value::from(shorthand),
    };
    Ok((pattern.parse()?, Filter::parse(&filter)?))
}

impl From<ScopeArgs> for Scope {
    fn from(args: ScopeArgs) -> Self {
        let mut scope = Self::default();
        scope.permissions = args.permission;
        scope.entities = args.entity;
        scope.capabilities = args.capability;
        scope.kinds = (!args.kind.is_empty()).then(|| args.kind.into_iter().collect());
        for (pattern, filter) in args.constraint {
            // Two on one pattern must both hold.
            let filter = match scope.constraints.remove(&pattern) {
                Some(earlier) => Filter::all([earlier.filter, filter]),
                None => filter,
            };
            scope.constraints.insert(pattern, filter.into());
        }
        scope
    }
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    match args.command.unwrap_or(Command::List) {
        Command::List => {
            let all = client.run(ListGrants {})?;
            let names = Names::fetch(client)?;
            let row = |OneGrant { id, grant, .. }: &OneGrant| {
                [
                    id.short(),
                    names.of(grant.grantee),
                    describe(&grant.scope),
                    or_dash(grant.valid_until),
                ]
            };
            let headings = ["ID", "GRANTEE", "COVERS", "UNTIL"];
            output.list(&all, headings, all.grants.iter().map(row), "no grants")?;
            for OneGrant { id, warning, .. } in &all.grants {
                if let Some(warning) = warning {
                    output.note(format_args!("warning: {}: {warning}", id.short()));
                }
            }
            Ok(())
        }
        Command::Add(add) => {
            let mut grant = Grant::new(client.grantee(&add.agent)?, add.scope.into());
            grant.valid_from = add.from;
            grant.valid_until = add.until;
            grant.delegable = !add.no_delegation;
            grant.per_member = add.per_member;
            grant.organization = add.organization.map(|root| client.resolve(&root)).transpose()?;
            let made = client.run(AddGrant { grant: grant.into(), force: add.force })?;
            made.warning.iter().for_each(|warning| output.note(format_args!("warning: {warning}")));
            output.line(&made, format_args!("granted {}", made.id.short()))
        }
        Command::Revoke { id } => {
            let ids = client.run(ListGrants {})?.grants.into_iter().map(|grant| grant.id);
            let ended = client.run(RevokeGrant { id: by_prefix(&id, ids, "grants")? })?;
            output.line(&ended, format_args!("revoked {}", ended.id.short()))
        }
    }
}

pub(super) fn describe(scope: &Scope) -> String {
    let constrained: Vec<_> = scope.constraints.keys().collect();
    let parts = [
        (!scope.entities.is_empty())
            .then(|| format!("{} on {}", joined(&scope.permissions), joined(&scope.entities))),
        (!scope.capabilities.is_empty()).then(|| joined(&scope.capabilities)),
        scope.kinds.as_ref().map(|kinds| match kinds.len() {
            0 => "none of their calls".to_owned(),
            1..=MAX_KINDS_SHOWN => format!("only {}", joined(&Vec::from_iter(kinds))),
            count => format!("only {count} kinds, which --json lists"),
        }),
        (!constrained.is_empty()).then(|| format!("constrained on {}", joined(&constrained))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("; ")
}
