use std::path::PathBuf;

use anyhow::{Context, Result};
use kith_node::{Address, UnixTime};
use kith_ops::{
    AddCorrespondent, AddMailbox, ListMailboxes, LookUp, LookedUp, MailboxItem, Mailboxes,
    RemoveMailbox, SignDirectory,
};
use kith_relay::Domain;
use kith_xprotocol::Binary;

use super::json_file;
use crate::client::Client;
use crate::output::{Output, facts, joined, list, name, or_dash, print_json, size, table, word};

#[derive(clap::Args)]
#[command(
    after_help = "A node holds mail for its contacts if it is started with `kith up --mailbox`."
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the mailboxes and endpoints (the default)
    List,
    /// Have others leave this agent's mail with a peer, or with the relay at xp://DOMAIN
    Add { mailbox: String },
    /// Stop using a mailbox or an endpoint
    Remove { mailbox: String },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    match args.command {
        None | Some(Command::List) => output.result(&client.run(ListMailboxes {})?, describe),
        Some(Command::Add { mailbox }) => {
            let added = client.run(AddMailbox { mailbox, announced: None })?;
            output.line(
                &added,
                format_args!("{} now holds this agent's mail while it is away", title(&added)),
            )
        }
        Some(Command::Remove { mailbox }) => {
            let removal = match mailbox.starts_with(Domain::SCHEME) {
                true => {
                    let domain = mailbox.parse::<Domain>()?;
                    let mut all = client.run(ListMailboxes {})?.mailboxes.into_iter();
                    let item = all.find(|item| item.domain == Some(domain.to_string()));
                    let advice = "this node has no such mailbox; `kith mailboxes` lists them";
                    RemoveMailbox { id: item.context(advice)?.id, domain: Some(domain) }
                }
                false => RemoveMailbox { id: client.resolve(&mailbox)?, domain: None },
            };
            output.line(&client.run(removal)?, "removed")
        }
    }
}

fn title(item: &MailboxItem) -> String {
    item.domain.as_ref().map_or_else(
        || name(item.id, item.label.as_deref()),
        |domain| format!("{}{domain}", Domain::SCHEME),
    )
}

fn describe(all: &Mailboxes) -> Vec<String> {
    let row = |item: &MailboxItem| {
        let role = if item.announced { "mailbox" } else { "endpoint" };
        [title(item), role.to_owned(), item.reason.clone().unwrap_or("connected".to_owned())]
    };
    let none = "this agent has no mailbox; add one with `kith mailboxes add AGENT`";
    let mut lines = list(["NAME", "USED AS", "STATE"], all.mailboxes.iter().map(row), none);
    let mut facts = vec![["classical address".to_owned(), all.classical_address.to_string()]];
    if let Some(holding) = &all.holding {
        let held = format!(
            "{}, of which {} is still to be collected",
            size(holding.bytes),
            size(holding.waiting_bytes)
        );
        facts.push(["held for others".to_owned(), held]);
        facts.extend(
            holding.endpoint.map(|address| ["relay listens on".to_owned(), address.to_string()]),
        );
        facts.extend(
            holding.txt_record.clone().map(|record| ["TXT for _xp.DOMAIN".to_owned(), record]),
        );
    }
    lines.push(String::new());
    lines.extend(table(facts));
    lines
}

#[derive(clap::Args)]
pub(crate) struct LookupArgs {
    /// Such as example.com or xp://example.com
    domain: Domain,
    /// Do not use the cache
    #[arg(long)]
    fresh: bool,
}

pub(crate) fn look_up(
    LookupArgs { domain, fresh }: LookupArgs,
    client: &Client,
    output: Output,
) -> Result<()> {
    output.result(
        &client.run(LookUp { domain, fresh })?,
        |LookedUp { domain, namespace, found }| {
            let age = match (found.cached, found.fresh_until < UnixTime::now()) {
                (true, true) => ", from the cache, since no source answers now",
                (true, false) => ", from the cache",
                _ => "",
            };
            let owned = namespace.as_ref().map(|name| format!("{name}.*, by the word of {domain}"));
            facts([
                ("endpoint", joined(&found.record.endpoints)),
                ("key", found.record.public_key.to_string()),
                ("hybrid key", or_dash(found.record.hybrid_key)),
                ("owns", or_dash(owned)),
                ("source", word(&found.source) + age),
            ])
        },
    )
}

#[derive(clap::Args)]
pub(crate) struct CorrespondentArgs {
    /// Its ed25519: or mldsa65-ed25519: address
    #[arg(value_parser = Address::typed)]
    address: Address,
    /// Its encryption key, in base64url
    #[arg(long, allow_hyphen_values = true, value_parser = |text: &str| Binary::try_from(text.to_owned()))]
    key: Binary,
    /// A relay at which it collects; repeatable, best first [default: this node]
    #[arg(long, value_name = "xp://DOMAIN")]
    via: Vec<String>,
}

pub(crate) fn correspond(
    CorrespondentArgs { address, key, via }: CorrespondentArgs,
    client: &Client,
    output: Output,
) -> Result<()> {
    let done = client.run(AddCorrespondent { address, encryption_key: key, via })?;
    output.line(&done, format_args!("`kith send {address}` now reaches it"))
}

#[derive(clap::Args)]
#[command(after_help = r#"The file is like {"valid_until": "2030-01-01T00:00:00Z", "endpoints": [
  {"domain": "example.com", "endpoints": ["wss://xp.example.com/v1"], "public_key": "ed25519:…"}]}"#)]
pub(crate) struct DirectoryArgs {
    /// The list, as JSON; `-` reads standard input
    file: PathBuf,
}

pub(crate) fn sign_directory(args: &DirectoryArgs, client: &Client) -> Result<()> {
    print_json(&client.run(SignDirectory { directory: json_file(&args.file)? })?.directory)
}
