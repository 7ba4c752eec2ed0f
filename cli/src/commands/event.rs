use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;

use anyhow::{Context, Result};
use kith_identity::{AgentKey, UnixTime, file};
use kith_node::{EventId, Home, Kind, Payload};
use kith_xprotocol::{Event, Limits, VerifiedEvent, Verifier};
use serde::Serialize;

use super::audit::ANY_SIZE;
use super::file_or_stdin;
use crate::output::{Output, print_json};
use crate::settings::Settings;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Check an event's id, signatures and expiry, or the ids and signatures in an export
    Verify(Args),
    /// Check an event, and print its payload: from this home's history, or with its agent.key
    Open(Args),
}

#[derive(clap::Args)]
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
            let text =
                match read(args).with_context(|| format!("cannot read {}", args.file.display()))? {
                    Input::One(text) => text,
                    Input::Lines(lines) => return verify_lines(lines, output),
                };
            let event = verify(&text, args, &limits)?;
            let sender = event.header().sender.to_string();
            let kind = &event.header().kind;
            let valid = Valid { ok: true, id: event.id(), sender, kind, sealed: event.is_sealed() };
            output.line(&valid, format_args!("valid: {kind} from {}", valid.sender))
        }
        Command::Open(args) => {
            let event = verify(&file_or_stdin(&args.file)?, args, &limits)?;
            let home = home()?;
            // An event that went through a channel has no key any more.
            if event.kith_cipher().is_some()
                && let Some(text) = home.read_payload(event.id())?
            {
                return print_json(&Payload::parse(&text)?);
            }
            print_json(&event.open(&AgentKey::load(&home.agent_key_path())?, &limits)?)
        }
    }
}

enum Input {
    One(String),
    Lines(Box<dyn BufRead>),
}

/// An export is named `.jsonl`, or has a whole value on its first line and more after that.
fn read(args: &Args) -> io::Result<Input> {
    let source: Box<dyn Read> =
        if args.file == *"-" { Box::new(io::stdin()) } else { Box::new(File::open(&args.file)?) };
    let mut source = BufReader::new(source);
    let mut start = Vec::new();
    source.read_until(b'\n', &mut start)?;
    let is_whole = serde_json::from_slice::<serde::de::IgnoredAny>(
        start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&start),
    )
    .is_ok();
    let first = start.len();
    while start[first..].trim_ascii().is_empty() && source.read_until(b'\n', &mut start)? > 0 {}
    let is_named = args.file.extension().is_some_and(|extension| extension == "jsonl");
    if is_whole && (is_named || !start[first..].trim_ascii().is_empty()) {
        return Ok(Input::Lines(Box::new(io::Cursor::new(start).chain(source))));
    }
    source.read_to_end(&mut start)?;
    let text = file::decode_text(&start)?;
    Ok(if is_named { Input::Lines(Box::new(io::Cursor::new(text))) } else { Input::One(text) })
}

/// An export is a record of the past, so its events may have expired.
fn verify_lines(lines: impl BufRead, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct AllValid {
        ok: bool,
        events: u64,
        expired: u64,
    }

    let mut verifier = Verifier::default();
    let mut all = AllValid { ok: true, events: 0, expired: 0 };
    let now = UnixTime::now();
    for (number, line) in (1..).zip(lines.lines()) {
        let line = line.with_context(|| format!("on line {number}"))?;
        let line = line.trim_start_matches('\u{feff}').trim();
        if !line.is_empty() {
            let event = Event::from_json(line, &ANY_SIZE).and_then(|event| verifier.verify(event));
            let event = event.with_context(|| format!("on line {number}"))?;
            all.events += 1;
            all.expired += u64::from(event.header().check_expiry(now).is_err());
        }
    }
    output.line(
        &all,
        format_args!("valid: {} events, of which {} have since expired", all.events, all.expired),
    )
}

fn verify(text: &str, args: &Args, limits: &Limits) -> Result<VerifiedEvent> {
    let event = Verifier::default().verify(Event::from_json(text, limits)?)?;
    if !args.ignore_expiry {
        event.header().check_expiry(UnixTime::now())?;
    }
    Ok(event)
}
