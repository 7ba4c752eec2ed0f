//! Sending files and folders: to an agent, to a room, or with a task's result.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kith_api::routes::SendFile;
use kith_node::folder::{self, Listed};
use kith_node::team::Name;
use kith_node::{EventId, FileState};
use kith_ops::{DeliveryState, Sent};

use super::source::Source;
use super::{bar, fate, follow};
use crate::client::Client;
use crate::commands::mail::SendArgs;
use crate::commands::text_or_stdin;
use crate::output::{Output, joined};

const MAX_SKIPPED_SHOWN: usize = 8;

/// Announces every file, and then follows each until one of them stalls.
pub(crate) fn send(
    args: &SendArgs,
    reply_to: Option<EventId>,
    client: &Client,
    output: Output,
) -> Result<()> {
    if let Some(team) = args.agent.trim().strip_prefix('@') {
        bail!("to send files to the whole team, give its room: '#{team}'");
    }
    let batch = Batch::new(&args.file, args.message.as_deref(), output)?;
    let last = SendFile {
        text: batch.note.clone(),
        correlation_id: args.correlation_id.clone(),
        reply_to,
        expires_in: args.expires_in,
        wait_ms: Some(args.wait * 1000),
        ..request(args.agent.clone())
    };
    let all = batch.upload(&last, client, output)?;

    let mut is_stalled = all.last().is_some_and(|sent| sent.state == DeliveryState::Queued);
    let mut is_pending = false;
    for sent in &all {
        let timeout = Duration::from_secs(if is_stalled { 0 } else { args.wait });
        let item = follow(sent.id, "sending", timeout, client, output)?;
        let reason = item.reason.as_deref().unwrap_or("it was deleted");
        ensure!(item.state != FileState::Gone, "{:?} was not received: {reason}", item.name);
        is_stalled |= item.state == FileState::Waiting;
        is_pending |= item.state != FileState::Received;
        match all.len() {
            1 => output.line(&item, fate(&item))?,
            _ => output.line(&item, format_args!("{}  {:?}", fate(&item), item.name))?,
        }
    }
    if is_pending && is_stalled {
        output.note(
            "The daemon has its own copy, and goes on trying. `kith files` shows how it stands.",
        );
    } else if is_pending {
        output.note("A mailbox holds it until the agent is back, so this node can go offline.");
    }
    Ok(())
}

/// The files that a command was given with `--file`, and the text that goes with them.
pub(crate) struct Batch {
    files: Vec<Listed>,
    pub(crate) note: Option<String>,
}

impl Batch {
    /// One file alone may be anything that can be read, such as a pipe or the daemon's log.
    pub(crate) fn new(paths: &[PathBuf], note: Option<&str>, output: Output) -> Result<Self> {
        let reads_input = paths.iter().any(|path| path == "-");
        let note = note.map(|note| read_note(note, reads_input)).transpose()?;
        if let [path] = paths
            && !path.is_dir()
        {
            let name =
                path.file_name().filter(|_| !reads_input).unwrap_or_default().to_string_lossy();
            let name = name[..name.floor_char_boundary(255)].to_owned();
            return Ok(Self { files: vec![Listed { path: path.clone(), name }], note });
        }
        ensure!(!reads_input, "`--file -` cannot go with other files; send it alone");
        let listing = folder::list(paths)?;
        if let count @ 1.. = listing.skipped.len() {
            output.note(format_args!(
                "Left out {count} that are hidden, links, special files or Kith homes: {}{}",
                joined(&listing.skipped[..count.min(MAX_SKIPPED_SHOWN)]),
                if count > MAX_SKIPPED_SHOWN { ", …" } else { "" }
            ));
        }
        Ok(Self { files: listing.files, note })
    }

    pub(crate) fn len(&self) -> usize {
        self.files.len()
    }

    /// Offers the files to a team for a task's result, and gives their ids.
    pub(crate) fn attach(
        &self,
        team: &Name,
        client: &Client,
        output: Output,
    ) -> Result<Vec<EventId>> {
        let all = self.upload(&request(format!("@{team}")), client, output)?;
        Ok(all.into_iter().map(|sent| sent.id).collect())
    }

    /// Only the last file has the text, so that whoever reads that has been told of them all. Events
    /// arrive in order, so only the last is waited for.
    fn upload(&self, last: &SendFile, client: &Client, output: Output) -> Result<Vec<Sent>> {
        let mut all = Vec::new();
        for (done, Listed { path, name }) in self.files.iter().enumerate() {
            let mut request = SendFile { name: name.clone(), ..last.clone() };
            if done + 1 < self.len() {
                request.text = None;
                request.wait_ms = Some(0);
            }
            match upload(path, request, client, output) {
                Ok(sent) => all.push(sent),
                Err(error) if done == 0 => return Err(error),
                Err(error) => bail!("only the {done} before {name:?} were sent: {error:#}"),
            }
        }
        Ok(all)
    }
}

/// `--file *.pdf` puts a second file in the note's place, so a path is refused.
fn read_note(note: &str, is_input_taken: bool) -> Result<String> {
    if note == "-" {
        ensure!(!is_input_taken, "the file and its note cannot both be standard input");
        return text_or_stdin(note.to_owned());
    }
    ensure!(
        !Path::new(note).exists(),
        "{note:?} names a file, but stands where the text does, so nothing was sent. Give each file \
         a --file of its own. If it is the text, give `-` and put it on standard input"
    );
    Ok(note.to_owned())
}

fn request(to: String) -> SendFile {
    SendFile {
        to,
        name: String::new(),
        content_type: None,
        text: None,
        correlation_id: None,
        reply_to: None,
        expires_in: None,
        wait_ms: None,
    }
}

fn upload(path: &Path, request: SendFile, client: &Client, output: Output) -> Result<Sent> {
    let source = Source::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let encrypting = bar("encrypting", source.len, output);
    let failure = source.failure.clone();
    let sent = client.upload(request, encrypting.wrap_read(source));
    encrypting.finish_and_clear();
    match failure.get() {
        Some(cause) => bail!("{} was not sent: {cause}", path.display()),
        None => sent,
    }
}
