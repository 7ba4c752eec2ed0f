use std::path::PathBuf;

use anyhow::Result;
use kith_identity::{AgentKey, UnixTime};
use kith_node::{EventId, Home, Kind};
use kith_xprotocol::{Event, Limits, VerifiedEvent, Verifier};
use serde::Serialize;

use super::file_or_stdin;
use crate::output::{Output, print_json};
use crate::settings::Settings;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Check an event's id, signatures and expiry
    Verify(Args),
    /// Check an event, decrypt it with this home's agent.key, and print its payload
    Open(Args),
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  kith --json inbox --limit 1 | jq .event | kith event verify -")]
pub(crate) struct Args {
    /// The event's JSON; `-` reads standard input
    file: PathBuf,
    /// Accept an event whose time is up, such as one from an archive
    #[arg(long)]
    ignore_expiry: bool,
}

#[derive(Serialize)]
struct Valid<'a> {
    ok: bool,
    id: EventId,
    sender: String,
    kind: &'a Kind,
    sealed: bool,
}

pub(crate) fn run(
    command: &Command,
    home: impl Fn() -> Result<Home>,
    output: Output,
) -> Result<()> {
    let limits = match home() {
        Ok(home) => Settings::read(&home)?.node().limits.events(),
        Err(_) => Limits::default(),
    };
    match command {
        Command::Verify(args) => {
            let event = verify(args, &limits)?;
            let (sender, kind) = (event.header().sender.to_string(), &event.header().kind);
            let valid = Valid { ok: true, id: event.id(), sender, kind, sealed: event.is_sealed() };
            output.result(&valid, |valid| vec![format!("valid: {kind} from {}", valid.sender)])
        }
        Command::Open(args) => {
            let event = verify(args, &limits)?;
            print_json(&event.open(&AgentKey::load(&home()?.agent_key_path())?, &limits)?)
        }
    }
}

fn verify(args: &Args, limits: &Limits) -> Result<VerifiedEvent> {
    let text = file_or_stdin(&args.file)?;
    let event = Verifier::default().verify(Event::from_json(&text, limits)?)?;
    if !args.ignore_expiry {
        event.header().check_expiry(UnixTime::now())?;
    }
    Ok(event)
}
