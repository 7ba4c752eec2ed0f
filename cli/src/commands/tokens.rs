use anyhow::Result;
use kith_api::routes::{CreateToken, ListTokens, RevokeToken, TokenInfo};
use kith_ops::Scope;
use kith_services::lock::Span;

use crate::client::Client;
use crate::output::{Output, ago, joined, moment, or_dash};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the tokens, and the dashboard's sessions (the default)
    List,
    /// Make a token, and print it this once
    #[command(after_help = SCOPES)]
    Create {
        /// What to call it
        #[arg(id = "token", value_name = "NAME")]
        name: String,
        /// What it may do; repeatable, or with commas
        #[arg(long, required = true, value_delimiter = ',')]
        scope: Vec<Scope>,
        /// How long it lasts [default: until it is revoked]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<Span>,
    },
    /// End a token now, and close its streams
    Revoke {
        #[arg(id = "token", value_name = "NAME")]
        name: String,
    },
}

const SCOPES: &str = "Scopes:
  read      See the node, its peers, contacts, services and grants. Every token may
  messages  Send and read messages, topics, files and history; call, propose and delegate
  services  Offer services, and answer their calls
  trust     Change contacts, grants and mailboxes; invite, join and answer requests
  admin     Everything";

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    match args.command.unwrap_or(Command::List) {
        Command::List => {
            let all = client.run(ListTokens {})?;
            let empty = "no tokens; `kith tokens create NAME --scope messages` makes one";
            output.list(&all, ["NAME", "SCOPES", "MADE", "ENDS"], all.tokens.iter().map(row), empty)
        }
        Command::Create { name, scope, expires_in } => {
            let request = CreateToken {
                name,
                scopes: scope.into_iter().collect(),
                expires_in: expires_in.map(Span::seconds),
            };
            let made = client.run(request)?;
            output.line(&made, &made.token)?;
            let address = client.endpoint().address();
            output.note(format_args!("It is not shown again. Send it to http://{address} as `Authorization: Bearer TOKEN`."));
            Ok(())
        }
        Command::Revoke { name } => {
            let revoked = client.run(RevokeToken { name })?;
            output.line(&revoked, format_args!("revoked {}", revoked.name))
        }
    }
}

fn row(token: &TokenInfo) -> [String; 4] {
    let scopes = joined(&Vec::from_iter(&token.scopes));
    [token.name.clone(), scopes, ago(token.created_at), or_dash(token.expires_at.map(moment))]
}
