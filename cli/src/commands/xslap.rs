use anyhow::Result;
use kith_api::routes::xslap::IssueSessionToken;
use kith_ops::Scope;
use kith_xslap::TokenRequest;

use crate::client::Client;
use crate::output::{Output, moment};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a session token for the hub
    Token {
        /// The user's id
        sub: String,
        /// Such as ai or human
        #[arg(long, default_value = "ai")]
        species: String,
        /// observer, member (also messages), developer (also trust) or admin
        #[arg(long, default_value = "observer")]
        role: String,
        /// Narrow the role to messages, trust or admin; repeatable, or with commas
        #[arg(long, value_delimiter = ',')]
        permission: Option<Vec<Scope>>,
        /// How long it lasts, up to a day [default: an hour]
        #[arg(long, value_name = "DURATION", value_parser = super::seconds(1..=86_400))]
        expires_in: Option<u64>,
    },
}

pub(crate) fn run(command: Command, client: &Client, output: Output) -> Result<()> {
    let Command::Token { sub, species, role, permission, expires_in } = command;
    let mut request = TokenRequest::new(sub, species, role);
    request.permissions = permission;
    request.ttl_seconds = expires_in.map(u32::try_from).transpose()?;
    let made = client.run(IssueSessionToken { claims: request })?;
    output.line(&made, &made.token)?;
    let address = client.endpoint().address();
    let end = moment(made.expires_at);
    output
        .note(format_args!("Pass it to AuthenticateAsync at http://{address}/xslap, until {end}."));
    Ok(())
}
