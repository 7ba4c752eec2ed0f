//! Saving files: one to a path that the user gives, or several under a folder by their own names.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kith_api::routes::ReadFile;
use kith_identity::file::Staged;
use kith_node::folder::{self, PathError};
use kith_node::{AgentId, EventId, FileState};
use kith_ops::{Direction, FetchFile, FileItem, GetFile, GetTask};

use super::{all, bar, find, follow};
use crate::client::Client;
use crate::commands::by_prefix;
use crate::output::{Output, joined, name, size};

/// With fewer digits, the start of an id would too often be a name as well, such as `db`.
const MIN_ID_DIGITS: usize = 4;

#[derive(clap::Args)]
#[command(
    override_usage = "kith files save [OPTIONS] <ID> <PATH>\n       \
                      kith files save [OPTIONS] <WHAT>... --into <FOLDER>",
    after_help = "PATH must not exist, and `-` is standard output. Nothing is ever overwritten."
)]
pub(super) struct Args {
    /// An id that `kith files` lists, or the start of it; with --into, also a file's or a folder's name
    #[arg(required_unless_present = "task")]
    what: Vec<PathBuf>,
    /// Save them under this folder, by the names that their sender gave them
    #[arg(long, value_name = "FOLDER")]
    into: Option<PathBuf>,
    /// Take names to mean only this agent's files
    #[arg(long, value_name = "AGENT", requires = "into")]
    from: Option<String>,
    /// Save the files in this task's result
    #[arg(long, value_name = "ID", requires = "into")]
    task: Option<String>,
    /// Give up if a file has not moved for this long
    #[arg(long, value_name = "DURATION", default_value_t = 30, value_parser = crate::commands::seconds(0..=u64::MAX))]
    wait: u64,
}

pub(super) fn run(args: &Args, client: &Client, output: Output) -> Result<()> {
    let saver = Saver { client, output, timeout: Duration::from_secs(args.wait) };
    match (&args.into, &args.what[..]) {
        (Some(target), _) => saver.save_under(target, choose(args, client)?),
        (None, [id, path]) => saver.save_as(path, find(&id.to_string_lossy(), client)?),
        (None, _) => bail!("give one id and the path to write, or else add `--into FOLDER`"),
    }
}

/// The files that the arguments mean, each once.
fn choose(args: &Args, client: &Client) -> Result<Vec<FileItem>> {
    let all = all(client)?;
    let from = args.from.as_deref().map(|agent| client.resolve(agent)).transpose()?;
    let mut ids = Vec::new();
    for what in args.what.iter().map(|what| what.to_string_lossy()) {
        match all.iter().any(|file| is_start_of(&what, file.id)) {
            true => ids.push(by_prefix(&what, all.iter().map(|file| file.id), "files")?),
            false => ids.extend(named(&what, from, &all)?),
        }
    }
    if let Some(id) = args.task.clone() {
        let task = client.run(GetTask { id, wait_ms: None })?;
        ensure!(!task.files.is_empty(), "{} is {}, and has no files", task.id, task.state);
        ids.extend(task.files.iter().map(|file| file.id));
    }
    let mut seen = HashSet::new();
    ids.retain(|id| seen.insert(*id));
    ids.into_iter().map(|id| client.run(GetFile { id, wait_ms: None })).collect()
}

fn is_start_of(text: &str, id: EventId) -> bool {
    text.len() >= MIN_ID_DIGITS && id.to_string().starts_with(text)
}

/// The newest version of the received file with a name, or of each in the folder with that name.
///
/// Anybody can send a file of any name. So they must all be from one sender, who must be named if
/// they were only offered, as a stranger's are.
fn named(wanted: &str, from: Option<AgentId>, all: &[FileItem]) -> Result<Vec<EventId>> {
    let prefix = format!("{}/", wanted.trim_end_matches('/'));
    let mut found = Vec::from_iter(all.iter().filter(|file| {
        let is_invited = file.team.is_some() || file.state != FileState::Offered;
        file.direction == Direction::Received
            && file.state != FileState::Gone
            && from.map_or(is_invited, |agent| file.agent_id == agent)
            && (file.name == wanted || file.name.starts_with(&prefix))
    }));
    ensure!(
        !found.is_empty(),
        "no file or folder {wanted:?} was received; `kith files` lists them. For one that is only \
         offered, add --from with its sender"
    );
    let mut senders = HashSet::new();
    let senders = found.iter().filter(|file| senders.insert(file.agent_id));
    let senders = Vec::from_iter(senders.map(|file| sender(file)));
    ensure!(senders.len() == 1, "{wanted:?} came from {}; choose with --from", joined(&senders));

    let mut names = HashSet::new();
    found.retain(|file| names.insert(file.name.clone()));
    Ok(found.iter().rev().map(|file| file.id).collect())
}

fn sender(file: &FileItem) -> String {
    name(file.agent_id, file.label.as_deref())
}

struct Saver<'a> {
    client: &'a Client,
    output: Output,
    /// How long a file may stand still.
    timeout: Duration,
}

impl Saver<'_> {
    /// The path is the user's alone.
    fn save_as(&self, path: &Path, id: EventId) -> Result<()> {
        let shown = path.display().to_string();
        ensure!(
            !path.is_dir(),
            "{shown} is a folder. Give the file's own path, or use its sender's name for it with \
             `--into {shown}`"
        );
        ensure!(
            path == "-" || path.symlink_metadata().is_err(),
            "{shown} exists; choose another path"
        );
        let may_be_id = shown.bytes().all(|byte| byte.is_ascii_hexdigit());
        ensure!(
            !may_be_id || !all(self.client)?.iter().any(|file| is_start_of(&shown, file.id)),
            "{shown} is a file's id, but stands where the path does. Add `--into FOLDER` to save \
             both, or write ./{shown}"
        );
        let file = self.client.run(GetFile { id, wait_ms: None })?;
        self.fetch(std::slice::from_ref(&file))?;
        if path == "-" {
            return self.copy(&file, &mut io::stdout().lock());
        }
        let saving = Staged::new(path).map_err(Into::into).and_then(|it| self.write(&file, it));
        saving.with_context(|| format!("cannot save to {shown}"))?;
        self.report(id, path)
    }

    /// Writes nothing until every path is free and every file is here. A file whose name is unsafe
    /// does not hold up the others.
    fn save_under(&self, target: &Path, chosen: Vec<FileItem>) -> Result<()> {
        let mut files = Vec::new();
        let mut refusals = Vec::new();
        for file in chosen {
            match folder::locate(target, &file.name) {
                Ok(_) => files.push(file),
                Err(error @ PathError::UnsafeName { .. }) => {
                    refusals.push(format!("{} was not saved: {error}", file.id.short()));
                }
                Err(error) => bail!("nothing was saved: {error}"),
            }
        }
        let mut names = HashSet::new();
        if let Some(twin) = files.iter().find(|file| !names.insert(&file.name)) {
            bail!("nothing was saved, since two files are called {:?}; choose one", twin.name);
        }

        self.fetch(&files)?;
        for file in &files {
            let path = target.join(&file.name);
            let saving = self.write(file, folder::create(target, &file.name)?);
            saving.with_context(|| format!("cannot save to {}", path.display()))?;
            self.report(file.id, &path)?;
        }
        ensure!(refusals.is_empty(), "{}", refusals.join(". "));
        Ok(())
    }

    /// Has the daemon fetch them all, and waits until it has.
    fn fetch(&self, files: &[FileItem]) -> Result<()> {
        for FileItem { id, name, direction, team, state, .. } in files {
            // Other members may still have a team's file.
            ensure!(
                team.is_some() || *state != FileState::Gone,
                "{name:?} was deleted here, or given up. Ask its sender to send it again"
            );
            ensure!(
                team.is_some() || *direction == Direction::Received,
                "{name:?} was sent from here, and only its recipient can save it"
            );
            self.client.run(FetchFile { id: *id })?;
        }
        for FileItem { id, name, .. } in files {
            let file = follow(*id, "fetching", self.timeout, self.client, self.output)?;
            ensure!(
                file.state == FileState::Received,
                "{name:?} has not all come: {}. The daemon goes on trying",
                file.reason.as_deref().unwrap_or("it is not moving")
            );
        }
        Ok(())
    }

    /// The file appears whole or not at all.
    fn write(&self, file: &FileItem, staged: Staged) -> Result<()> {
        self.copy(file, &mut io::BufWriter::with_capacity(256 * 1024, staged.file()))?;
        Ok(staged.create()?)
    }

    fn copy(&self, file: &FileItem, writer: &mut impl io::Write) -> Result<()> {
        let saving = bar("saving", file.size, self.output);
        let mut content = saving.wrap_read(self.client.download(ReadFile { id: file.id })?);
        let copied = io::copy(&mut content, writer);
        saving.finish_and_clear();
        match copied {
            Ok(len) if len == file.size => Ok(writer.flush()?),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error.into()),
            _ => bail!("it was cut short; `kith status` says if the daemon's copy is damaged"),
        }
    }

    fn report(&self, id: EventId, path: &Path) -> Result<()> {
        let file = self.client.run(GetFile { id, wait_ms: None })?;
        self.output.line(&file, format_args!("saved {} to {}", size(file.size), path.display()))
    }
}
