//! `kith_file`: reading and saving the files that have come.

use std::collections::{BTreeSet, HashSet};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use kith_node::{ErrorCode, FileState, XpError, folder};
use kith_ops::{Direction, Error, FetchFile, FileItem, GetFile, ListFiles};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::names::id_start;
use super::workspace::{Workspace, disk_failure, path_failure};
use super::{Author, Tools, marked, marked_failure, reply, short_id};
use crate::blocking;

/// The largest file whose text is given in the result.
const MAX_INLINE_BYTES: u64 = 16 * 1024;
/// How long a call waits for files that are on their way.
const ARRIVAL_TIME: Duration = Duration::from_secs(10);
/// The newest files, among which a name or a short id is looked for.
const MAX_SEARCHED: usize = 10_000;
/// Files that hosts give to a model as its user's own instructions, wherever in a project they are.
const INSTRUCTIONS: [&str; 5] =
    ["AGENTS.md", "AGENTS.override.md", "CLAUDE.md", "CLAUDE.local.md", "GEMINI.md"];

/// Reads a small text file that you were sent, or saves any file or folder.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ReadFile {
    /// Of its message, or from a task.
    id: Option<String>,
    /// Or the newest file or folder with this name.
    name: Option<String>,
    /// A new path, or a folder, in your working folder.
    save_to: Option<String>,
}

/// What an id or a name stands for.
#[derive(Clone)]
enum Found {
    File(Box<FileItem>),
    /// At least one file, all from one sender, whose names begin with `name` and a `/`.
    Folder {
        name: String,
        files: Vec<FileItem>,
    },
}

#[derive(Serialize)]
struct Shown {
    #[serde(flatten)]
    from: Author,
    name: String,
    /// The bytes of the file, or of all the folder's files.
    size: u64,
    #[serde(flatten)]
    outcome: Outcome,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    Text(String),
    SavedTo(String),
    /// What a folder holds.
    Files(Vec<Value>),
    /// Why there is no text.
    Hint(&'static str),
}

impl Tools<'_> {
    /// A refusal may hold a name that another agent chose.
    pub(super) async fn file(&self, request: ReadFile) -> Result<Value, XpError> {
        let found = match (request.id, request.name) {
            (Some(id), _) => Found::File(self.file_with_id(&id).await?.into()),
            (None, Some(name)) => self.files_named(name.trim_end_matches('/')).await?,
            (None, None) => {
                return Err(XpError::new(ErrorCode::FieldRequired, "give `id` or `name`"));
            }
        };
        let outcome = match (&found, request.save_to) {
            (found, Some(path)) => self.save(found, path).await,
            (Found::File(file), None) => self.inline(file).await,
            (Found::Folder { files, .. }, None) => {
                let listed = files.iter().map(|it| json!({"id": short_id(it.id), "name": it.name}));
                Ok(Outcome::Files(listed.collect()))
            }
        };
        let outcome = match outcome {
            Ok(outcome) => outcome,
            Err(error) => return Ok(marked_failure(error)),
        };
        reply(marked(Shown {
            from: self.author(found.files()[0].agent_id),
            name: found.name().to_owned(),
            size: found.files().iter().map(|file| file.size).sum(),
            outcome,
        }))
    }

    async fn file_with_id(&self, id: &str) -> Result<FileItem, XpError> {
        let start = id_start(id).map_err(|error| error.at("id"))?;
        if let Ok(id) = start.parse() {
            return self.run(GetFile { id, wait_ms: None }).await;
        }
        let mut found = self.received_files(|it| it.id.to_string().starts_with(&start)).await?;
        if found.len() > 1 {
            return Err(self.ambiguity(found.iter().map(|it| (it.id, it.agent_id))));
        }
        found.pop().ok_or_else(|| not_received("id"))
    }

    /// Only a contact's file is found by name, and only if no other sent that name. Otherwise one
    /// agent could put its file in the place of another's.
    async fn files_named(&self, name: &str) -> Result<Found, XpError> {
        let folder = format!("{name}/");
        let is_wanted = |it: &FileItem| {
            (it.name == name || it.name.starts_with(&folder))
                && it.state != FileState::Gone
                && self.cx.node.gate().accepts(it.agent_id)
        };
        let mut files = self.received_files(is_wanted).await?;
        let newest = files.first().ok_or_else(|| not_received("name"))?.clone();
        let senders = BTreeSet::from_iter(files.iter().map(|it| it.agent_id));
        if senders.len() > 1 {
            let senders = Vec::from_iter(senders.into_iter().map(|it| self.name(it))).join(", ");
            let words = format!("that name came from several agents ({senders}). Give an `id`");
            return Err(XpError::new(ErrorCode::ConstraintViolated, words).at("name"));
        }
        if newest.name == name {
            return Ok(Found::File(newest.into()));
        }
        files.retain(|it| it.name != name);
        // A name that comes again is from an earlier copy of the folder.
        let mut seen = HashSet::new();
        let latest = files.into_iter().take_while(|it| seen.insert(it.name.clone()));
        let mut files = Vec::from_iter(latest);
        files.reverse();
        Ok(Found::Folder { name: name.to_owned(), files })
    }

    /// The wanted files among the last [`MAX_SEARCHED`], if they were received, newest first.
    async fn received_files(
        &self,
        is_wanted: impl Fn(&FileItem) -> bool,
    ) -> Result<Vec<FileItem>, XpError> {
        let mut found = Vec::new();
        let mut before = None;
        let mut searched = 0;
        while searched < MAX_SEARCHED {
            let page = self.run(ListFiles { before }).await?.files;
            let Some(last) = page.last() else { break };
            before = Some(last.id);
            searched += page.len();
            let received = page.into_iter().filter(|it| it.direction == Direction::Received);
            found.extend(received.filter(&is_wanted));
        }
        Ok(found)
    }

    async fn inline(&self, file: &FileItem) -> Result<Outcome, XpError> {
        if file.size > MAX_INLINE_BYTES {
            return Ok(Outcome::Hint("it is too large to show. Give save_to"));
        }
        self.fetch(std::slice::from_ref(file)).await?;
        let mut download = self.cx.node.files().download(file.id).await.map_err(Error::from)?;
        let mut bytes = Vec::new();
        while let Some(chunk) = download.next().await {
            bytes.extend(chunk.map_err(Error::from)?);
        }
        let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
        Ok(text.map_or(Outcome::Hint("it is not text. Give save_to"), Outcome::Text))
    }

    /// Asks for the files that are only offered, and waits a little for all to be here.
    async fn fetch(&self, files: &[FileItem]) -> Result<(), XpError> {
        let deadline = Instant::now() + ARRIVAL_TIME;
        for file in files.iter().filter(|file| file.state == FileState::Offered) {
            self.run(FetchFile { id: file.id }).await?;
        }
        for file in files {
            let wait_ms = deadline.saturating_duration_since(Instant::now()).as_millis() as u64;
            let file = self.run(GetFile { id: file.id, wait_ms: Some(wait_ms) }).await?;
            let FileItem { name, bytes_done, size, .. } = &file;
            let (code, words) = match file.state {
                FileState::Received => continue,
                FileState::Gone => (
                    ErrorCode::EntityDeleted,
                    format!("{name:?} was deleted or given up. Ask for it to be sent again"),
                ),
                _ => (
                    ErrorCode::Timeout,
                    format!(
                        "{bytes_done} of the {size} bytes of {name:?} have come. Ask again soon"
                    ),
                ),
            };
            return Err(XpError::new(code, words));
        }
        Ok(())
    }

    /// It checks every path before it writes to any.
    async fn save(&self, found: &Found, save_to: String) -> Result<Outcome, XpError> {
        let workspace = self.workspace().await?;
        let placing = workspace.clone();
        let placed = found.clone();
        let (target, paths) = blocking(move || placed.place(&placing, &save_to)).await?;
        self.fetch(found.files()).await?;
        for (file, path) in found.files().iter().zip(paths) {
            self.write(file, workspace.clone(), &path).await?;
        }
        Ok(Outcome::SavedTo(target.to_string_lossy().into_owned()))
    }

    async fn write(
        &self,
        file: &FileItem,
        workspace: Workspace,
        path: &Path,
    ) -> Result<(), XpError> {
        let mut download = self.cx.node.files().download(file.id).await.map_err(Error::from)?;
        let failure = |cause| disk_failure(path, cause);
        let new = path.to_owned();
        let mut staged = blocking(move || workspace.create(&new)).await?;
        while let Some(chunk) = download.next().await {
            let chunk = chunk.map_err(Error::from)?;
            let writing = blocking(move || {
                staged.file().write_all(&chunk)?;
                Ok(staged)
            });
            staged = writing.await.map_err(failure)?;
        }
        blocking(move || staged.create()).await.map_err(failure)
    }
}

impl Found {
    fn name(&self) -> &str {
        match self {
            Self::File(file) => &file.name,
            Self::Folder { name, .. } => name,
        }
    }

    fn files(&self) -> &[FileItem] {
        match self {
            Self::File(file) => std::slice::from_ref(file),
            Self::Folder { files, .. } => files,
        }
    }

    /// The new path for the file or the folder, and that of each file. It is `save_to`, or if that
    /// is a folder, the sender's name in it.
    fn place(
        &self,
        workspace: &Workspace,
        save_to: &str,
    ) -> Result<(PathBuf, Vec<PathBuf>), XpError> {
        let mut target = workspace.resolve(Path::new(save_to))?;
        if save_to.ends_with(std::path::is_separator) || target.is_dir() {
            target = folder::locate(&target, &inert(self.name())).map_err(path_failure)?;
        }
        workspace.check_new(&target)?;
        let paths = self.files().iter().map(|file| {
            let inner = file.name[self.name().len()..].strip_prefix('/');
            inner.map_or(Ok(target.clone()), |inner| folder::locate(&target, &inert(inner)))
        });
        let paths = paths.collect::<Result<_, _>>().map_err(path_failure)?;
        Ok((target, paths))
    }
}

/// A name that a peer chose, with `.txt` after it if it is one of the [`INSTRUCTIONS`].
fn inert(name: &str) -> String {
    let last = name.rsplit('/').next().unwrap_or(name);
    let instructs = INSTRUCTIONS.iter().any(|it| it.eq_ignore_ascii_case(last));
    format!("{name}{}", if instructs { ".txt" } else { "" })
}

fn not_received(field: &str) -> XpError {
    let words = format!("no file with that {field} has come. kith_inbox shows each as it does");
    XpError::new(ErrorCode::EntityNotFound, words).at(field)
}
