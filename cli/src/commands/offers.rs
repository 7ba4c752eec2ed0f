use std::path::PathBuf;

use anyhow::Result;
use kith_node::{Access, Kind, Schema};
use kith_ops::{ListServices, OfferCollection, OfferedService, WithdrawService};
use kith_xprotocol::gbnf;
use serde::Serialize;

use super::json_file;
use crate::client::Client;
use crate::output::{Output, joined};

#[derive(clap::Args)]
#[command(
    after_help = "A program offers a service of its own through the API; see docs/services.md."
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the services (the default)
    List,
    /// Keep entities of one sort, for others to create, read, update, delete, query and subscribe to
    ///
    /// Offering it again keeps its entities, and replaces both its schema and its access.
    Collection {
        /// Its name, such as acme.item
        entity: Kind,
        /// A JSON Schema that each must fit [default: any object]
        #[arg(long, value_name = "FILE")]
        schema: Option<PathBuf>,
        /// Who may use all of it: grant, contacts or public
        #[arg(long, value_name = "WHO", default_value = "grant", value_parser = access)]
        access: Access,
    },
    /// Stop offering a service; a collection's entities are kept
    Withdraw { service: String },
}

pub(super) fn access(word: &str) -> serde_json::Result<Access> {
    serde_json::from_value(word.into())
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    match args.command.unwrap_or(Command::List) {
        Command::List => {
            let mut all = client.run(ListServices {})?;
            all.services.retain(|service| !service.name.starts_with("xp."));
            let row = |service: &OfferedService| {
                let kinds: Vec<_> =
                    service.contracts.iter().map(|contract| &contract.kind).collect();
                [
                    service.name.clone(),
                    if service.available { "running" } else { "away" }.to_owned(),
                    joined(&kinds),
                ]
            };
            let rows = all.services.iter().map(row);
            output.list(&all, ["SERVICE", "STATE", "KINDS"], rows, "no services")
        }
        Command::Collection { entity, schema, access } => {
            let fit = if schema.is_some() { "what fits the schema" } else { "any object" };
            let schema = schema.as_deref().map(json_file).transpose()?.unwrap_or_default();
            let done = client.run(OfferCollection { entity: entity.clone(), schema, access })?;
            output.line(&done, format_args!("offering {entity}, which takes {fit}"))
        }
        Command::Withdraw { service } => {
            let done = client.run(WithdrawService { name: service.clone() })?;
            output.line(&done, format_args!("withdrew {service}"))
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct GrammarArgs {
    /// The JSON Schema; `-` reads standard input
    file: PathBuf,
}

pub(crate) fn grammar(args: &GrammarArgs, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Grammar {
        gbnf_grammar: String,
    }

    let grammar =
        Grammar { gbnf_grammar: gbnf::compile(json_file::<Schema>(&args.file)?.as_value())? };
    output.text(&grammar, &grammar.gbnf_grammar)
}
