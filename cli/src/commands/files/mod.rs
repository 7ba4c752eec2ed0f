use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use kith_node::{EventId, FileState};
use kith_ops::{DeleteFile, Direction, FetchFile, FileItem, Files, GetFile, ListFiles};

use super::find_id;
use crate::client::Client;
use crate::output::{Output, name, size, word};

mod saving;
mod sending;
mod source;

pub(super) use sending::{Batch, send};

/// How often the bytes that have moved are counted. The end of a transfer is reported at once.
const SAMPLE_MS: u64 = 250;
/// Once all of a file has been sent, the other end may need this long to sync it.
const SYNC_TIME: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the files (the default)
    List,
    /// Decrypt files that were sent to this agent or its team, fetching them first if need be
    Save(saving::Args),
    /// Have the daemon fetch a file that was only offered, as a stranger's is
    Fetch { id: String },
    /// Stop a transfer and delete the daemon's copy, or dismiss a file that was given up
    Delete { id: String },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    match args.command {
        None | Some(Command::List) => {
            let all = Files { files: all(client)? };
            let headings = ["ID", "WAY", "AGENT", "SIZE", "STATE", "NAME"];
            output.list(&all, headings, all.files.iter().map(row), "no files")
        }
        Some(Command::Save(args)) => saving::run(&args, client, output),
        Some(Command::Fetch { id }) => {
            let item = client.run(FetchFile { id: find(&id, client)? })?;
            output.line(&item, fate(&item))
        }
        Some(Command::Delete { id }) => {
            output.line(&client.run(DeleteFile { id: find(&id, client)? })?, "deleted")
        }
    }
}

/// Shows a file's progress until it has arrived somewhere, or has not moved for `timeout`.
fn follow(
    id: EventId,
    doing: &'static str,
    timeout: Duration,
    client: &Client,
    output: Output,
) -> Result<FileItem> {
    let mut item = client.run(GetFile { id, wait_ms: None })?;
    let progress = bar(doing, item.size, output);
    let mut moved_at = Instant::now();
    let is_syncing = |item: &FileItem| {
        item.bytes_done == item.size && item.size > 0 && item.reason.is_none() && !timeout.is_zero()
    };
    while item.state == FileState::Waiting
        && moved_at.elapsed() < if is_syncing(&item) { SYNC_TIME } else { timeout }
    {
        let before = item.bytes_done;
        item = client.run(GetFile { id, wait_ms: Some(SAMPLE_MS) })?;
        moved_at = if item.bytes_done == before { moved_at } else { Instant::now() };
        progress.set_position(item.bytes_done);
    }
    progress.finish_and_clear();
    Ok(item)
}

/// It is drawn only on a terminal.
fn bar(doing: &'static str, length: u64, output: Output) -> ProgressBar {
    let style = ProgressStyle::with_template(
        "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}",
    );
    let bar = if output.is_json() { ProgressBar::hidden() } else { ProgressBar::new(length) };
    bar.with_style(style.expect("the template is sound")).with_message(doing)
}

fn all(client: &Client) -> Result<Vec<FileItem>> {
    let mut all: Vec<FileItem> = Vec::new();
    loop {
        match client.run(ListFiles { before: all.last().map(|last| last.id) })?.files {
            page if page.is_empty() => return Ok(all),
            page => all.extend(page),
        }
    }
}

fn find(start: &str, client: &Client) -> Result<EventId> {
    find_id(start, || all(client), |file| file.id, "files")
}

fn state(item: &FileItem) -> String {
    match item.state {
        FileState::Waiting => format!("waiting, {}%", item.bytes_done * 100 / item.size.max(1)),
        FileState::Received if item.direction == Direction::Sent && item.team.is_some() => {
            "shared".to_owned()
        }
        state => word(&state),
    }
}

fn fate(item: &FileItem) -> String {
    let reason = item.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    format!("{} {}{reason}", state(item), item.id)
}

fn row(item: &FileItem) -> [String; 6] {
    let agent = name(item.agent_id, item.label.as_deref());
    let place = item.room.as_ref().map(ToString::to_string);
    let place = place.or_else(|| item.team.as_ref().map(|team| format!("@{team}")));
    let (way, agent) = match (item.direction, place) {
        (Direction::Sent, place) => ("to", place.unwrap_or(agent)),
        (_, Some(place)) => ("from", format!("{agent} in {place}")),
        (_, None) => ("from", agent),
    };
    let reason = item.reason.as_ref().map(|reason| format!("  ({reason})")).unwrap_or_default();
    [
        item.id.short(),
        way.to_owned(),
        agent,
        size(item.size),
        state(item),
        format!("{:?}{reason}", item.name),
    ]
}
