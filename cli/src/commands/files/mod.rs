use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use kith_api::routes::{ReadFile, SendFile};
use kith_identity::file;
use kith_node::{EventId, FileState};
use kith_ops::{
    DeleteFile, DeliveryState, Direction, FetchFile, FileItem, Files, GetFile, ListFiles,
};

use super::mail::SendArgs;
use super::{find_id, text_or_stdin};
use crate::client::Client;
use crate::output::{Output, name, size, word};

mod source;

use source::Source;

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
    /// Decrypt a file that was sent to this agent, fetching it first if need be
    Save {
        /// The id that `kith files` lists, or the start of it
        id: String,
        /// Where to write it, which must not exist; `-` is standard output
        path: PathBuf,
        /// Give up if it has not moved for this long
        #[arg(long, value_name = "DURATION", default_value_t = 30, value_parser = super::seconds(0..=u64::MAX))]
        wait: u64,
    },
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
        Some(Command::Save { id, path, wait }) => {
            save(find(&id, client)?, &path, Duration::from_secs(wait), client, output)
        }
        Some(Command::Fetch { id }) => {
            let item = client.run(FetchFile { id: find(&id, client)? })?;
            output.line(&item, fate(&item))
        }
        Some(Command::Delete { id }) => {
            output.line(&client.run(DeleteFile { id: find(&id, client)? })?, "deleted")
        }
    }
}

pub(super) fn send(args: &SendArgs, path: &Path, client: &Client, output: Output) -> Result<()> {
    let note = note(args, path)?;
    let source = Source::open(path).with_context(|| format!("cannot read {}", path.display()))?;

    let name = path.file_name().filter(|name| *name != "-").unwrap_or_default().to_string_lossy();
    let file = SendFile {
        to: args.agent.clone(),
        name: name[..name.floor_char_boundary(255)].to_owned(),
        content_type: None,
        text: note,
        correlation_id: args.correlation_id.clone(),
        expires_in: args.expires_in,
        wait_ms: Some(args.wait * 1000),
    };

    let encrypting = bar("encrypting", source.len, output);
    let failure = source.failure.clone();
    let sent = client.upload(file, encrypting.wrap_read(source));
    encrypting.finish_and_clear();
    if let Some(cause) = failure.get() {
        bail!("{} was not sent: {cause}", path.display());
    }
    let sent = sent?;
    let timeout =
        Duration::from_secs(if sent.state == DeliveryState::Queued { 0 } else { args.wait });
    let item = follow(sent.id, "sending", timeout, client, output)?;
    if item.state == FileState::Gone {
        bail!("the file was not received: {}", item.reason.as_deref().unwrap_or("it was deleted"));
    }
    output.result(&item, |item| vec![fate(item)])?;
    match (item.state, sent.state) {
        (FileState::Received, _) => {}
        (FileState::Mailboxed, DeliveryState::Mailboxed | DeliveryState::Delivered) => {
            output.note("A mailbox holds it until the agent is back, so this node can go offline.");
        }
        _ => output.note(
            "The daemon has its own copy, and goes on trying. `kith files` shows how it stands.",
        ),
    }
    Ok(())
}

/// The note that goes with a file. `--file *.pdf` puts a second file in its place, so a path is refused.
fn note(args: &SendArgs, file: &Path) -> Result<Option<String>> {
    let Some(note) = &args.message else { return Ok(None) };
    if note == "-" {
        ensure!(file != Path::new("-"), "the file and its note cannot both be standard input");
        return text_or_stdin(note.clone()).map(Some);
    }
    ensure!(
        !Path::new(note).exists(),
        "{note:?} names a file, but stands where the note does, so nothing was sent. Send each file \
         with a command of its own. If it is the note, give `-` and put it on standard input"
    );
    Ok(Some(note.clone()))
}

/// The path is the user's alone. The file appears there whole or not at all.
fn save(
    id: EventId,
    path: &Path,
    timeout: Duration,
    client: &Client,
    output: Output,
) -> Result<()> {
    ensure!(
        !path.is_dir(),
        "{} is a folder. Give the file's own path: its sender's name for it is never used",
        path.display()
    );
    ensure!(
        path == "-" || path.symlink_metadata().is_err(),
        "{} exists; choose another path",
        path.display()
    );
    let is_gone = client.run(GetFile { id, wait_ms: None })?.state == FileState::Gone;
    ensure!(!is_gone, "that file was deleted here, or given up. Ask its sender to send it again");
    let item = client.run(FetchFile { id })?;
    ensure!(
        item.direction == Direction::Received,
        "that file was sent from here, and only its recipient can save it"
    );
    let item = follow(id, "fetching", timeout, client, output)?;
    if item.state != FileState::Received {
        bail!(
            "the file has not all come: {}. The daemon goes on trying",
            item.reason.as_deref().unwrap_or("it is not moving")
        );
    }
    let saving = bar("saving", item.size, output);
    let mut content = saving.wrap_read(client.download(ReadFile { id })?);
    let mut write = || -> io::Result<()> {
        if path == "-" {
            return io::copy(&mut content, &mut io::stdout().lock()).map(drop);
        }
        let staged = file::Staged::new(path)?;
        let mut writer = io::BufWriter::with_capacity(256 * 1024, staged.file());
        io::copy(&mut content, &mut writer)?;
        writer.into_inner()?;
        if staged.file().metadata()?.len() != item.size {
            return Err(io::Error::other("the daemon's copy is damaged"));
        }
        staged.create()
    };
    let written = write();
    saving.finish_and_clear();
    let is_cut = written.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::UnexpectedEof);
    let hint = if is_cut { "; `kith status` says if the daemon's copy is damaged" } else { "" };
    written.with_context(|| format!("cannot save to {}{hint}", path.display()))?;
    if path == "-" {
        Ok(())
    } else {
        output.line(&item, format_args!("saved {} to {}", size(item.size), path.display()))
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
        state => word(&state),
    }
}

fn fate(item: &FileItem) -> String {
    let reason = item.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    format!("{} {}{reason}", state(item), item.id)
}

fn row(item: &FileItem) -> [String; 6] {
    let way = if item.direction == Direction::Sent { "to" } else { "from" };
    let reason = item.reason.as_ref().map(|reason| format!("  ({reason})")).unwrap_or_default();
    let agent = name(item.agent_id, item.label.as_deref());
    [
        item.id.short(),
        way.to_owned(),
        agent,
        size(item.size),
        state(item),
        format!("{:?}{reason}", item.name),
    ]
}
