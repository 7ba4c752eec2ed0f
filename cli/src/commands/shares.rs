use anyhow::Result;
use kith_node::{Filter, Pattern, Timestamp};
use kith_ops::{GrantShare, ListShares, RevokeShare, Shares};
use kith_services::sharing::Share;

use super::history::filter;
use crate::client::Client;
use crate::output::{Names, Output, joined, list, or_dash, word};

#[derive(clap::Args)]
#[command(after_help = "A resource is an entity that this node offers, such as a collection.")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List what is shared, both ways (the default)
    List,
    /// Share a resource with a contact, and tell it, or with a team
    Add {
        /// An agent, or @TEAM for all the members of a team
        agent: String,
        resource: Pattern,
        /// What it may do; `kith grants` takes other names too
        #[arg(value_parser = ["read", "write", "admin"])]
        #[arg(long, value_name = "NAME", value_delimiter = ',', default_value = "read")]
        permission: Vec<String>,
        /// Only what matches a filter: field=value, or JSON
        #[arg(long, value_name = "FILTER", value_parser = filter)]
        scope: Option<Filter>,
        /// When it ends
        #[arg(long, value_name = "TIME")]
        until: Option<Timestamp>,
        /// Share it although it is not offered yet
        #[arg(long)]
        force: bool,
    },
    /// Stop that
    Revoke {
        agent: String,
        resource: Pattern,
        /// Why, for the contact
        #[arg(long, default_value = "")]
        reason: String,
    },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let names = Names::fetch(client)?;
    let row = |Share { from, to, terms, error, .. }: &Share| {
        let scope = or_dash(terms.scope.as_ref().map(word));
        let until = or_dash(terms.valid_until);
        [
            names.of(*from),
            names.of(*to),
            terms.resource.to_string(),
            joined(&terms.permissions),
            scope,
            until,
            error.as_ref().map(|it| format!("not told: {}", it.message())).unwrap_or_default(),
        ]
    };
    let table = |shares: &[Share]| {
        list(
            ["FROM", "TO", "RESOURCE", "MAY", "SCOPE", "UNTIL", "NOTE"],
            shares.iter().map(row),
            "nothing is shared",
        )
    };
    match args.command.unwrap_or(Command::List) {
        Command::List => {
            output.result(&client.run(ListShares {})?, |Shares { shares }| table(shares))
        }
        Command::Add { agent, resource, permission, scope, until, force } => {
            let request = GrantShare {
                force,
                to: agent,
                resource,
                permissions: permission,
                scope,
                valid_until: until,
            };
            let share = client.run(request)?;
            output.result(&share, |share| table(std::slice::from_ref(share)))
        }
        Command::Revoke { agent, resource, reason } => {
            output.line(&client.run(RevokeShare { to: agent, resource, reason })?, "revoked")
        }
    }
}
