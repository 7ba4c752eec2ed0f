//! Files. One is encrypted into a [blob](blobs) that is named by its hash, and announced by an
//! event that holds its key. The recipient then [fetches](attempt) the blob, from the sender or
//! from a mailbox, on a [stream of its own](transfer).

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::AgentId;
use kith_store::{FileState, StoreError, StoredFile};
use kith_teams::{Room, TeamId};
use kith_xprotocol::blob::{Attachment, BlobHash, FileMessage};
use kith_xprotocol::{Error, ErrorCode, EventId, Kind};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout_at};

use crate::core::{Core, Rejection, unavailable};
use crate::mail::{Mail, Mailboxes, Notice, Outbox};
use crate::mailbox::MailboxServer;
use crate::mesh::{Mesh, Protocol, Router};

mod attempt;
mod blobs;
mod decline;
mod local;
mod mover;
mod queue;
mod transfer;
mod turns;

use blobs::Blobs;
pub(crate) use decline::Awaited;
pub use local::{Download, Upload};
use transfer::BLOBS_PROTOCOL;
use turns::Turns;

/// Blob streams that one peer may have open.
const MAX_TRANSFERS: usize = 8;
/// Blobs that mailboxes are being told to let go of. With its transfers, that is under the number
/// of blob streams that one peer serves at once.
const MAX_RELEASES: usize = 4;

/// A file that was sent or received, and how far it has come.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileStatus {
    /// The event that announced it.
    pub id: EventId,
    /// Whether this node's agent sent it.
    pub is_sent: bool,
    /// The recipient of a sent file, which may be a [team](TeamId::party), or the sender of a
    /// received one.
    pub peer: AgentId,
    /// The team that it was sent to. Such a file stays at each member that has it, and counts as
    /// [received](FileState::Received) at its sender too.
    pub team: Option<TeamId>,
    /// The team's room that it was sent to, unless it is for a task's result.
    pub room: Option<Room>,
    /// The file as its event describes it.
    pub attachment: Attachment,
    /// How far the file has come.
    pub state: FileState,
    /// How many of its bytes have been moved.
    pub bytes_done: u64,
    /// Why it is waiting, if an attempt has failed. Or why it is gone, if it was given up.
    pub obstacle: Option<String>,
}

impl FileStatus {
    /// Whether this node keeps the file to be read, and so can fetch it.
    pub fn is_readable(&self) -> bool {
        !self.is_sent || self.team.is_some()
    }
}

/// The files that a node has sent and been sent.
///
/// ```no_run
/// # async fn example(node: kith_node::Node) -> Result<(), kith_node::StoreError> {
/// for file in node.files().list(None, 20).await? {
///     println!("{}: {} bytes, {}", file.id, file.bytes_done, file.state.as_str());
/// }
/// # Ok(()) }
/// ```
pub struct Files {
    core: Arc<Core>,
    mesh: Arc<Mesh>,
    outbox: Arc<Outbox>,
    mailboxes: Arc<Mailboxes>,
    server: Arc<MailboxServer>,
    blobs: Blobs,
    /// How the files that are on their way are doing.
    progress: Mutex<HashMap<BlobHash, FileProgress>>,
    changes: watch::Sender<()>,
    turns: Turns,
    releases: Semaphore,
}

impl Files {
    pub(crate) fn start(
        mesh: &Arc<Mesh>,
        mail: &Mail,
        server: &Arc<MailboxServer>,
        router: &mut Router,
    ) -> Arc<Self> {
        let files = Arc::new(Self {
            core: mesh.core.clone(),
            mesh: mesh.clone(),
            outbox: mail.outbox.clone(),
            mailboxes: mail.mailboxes.clone(),
            server: server.clone(),
            blobs: Blobs::new(mesh.core.home.path().join("blobs")),
            progress: Mutex::default(),
            changes: watch::Sender::default(),
            turns: Turns::default(),
            releases: Semaphore::new(MAX_RELEASES),
        });
        mail.notices.add(&files, Self::on_mail);
        let protocol = Protocol::lasting(BLOBS_PROTOCOL, MAX_TRANSFERS).open_to_rejected();
        router.serve(protocol, &files, transfer::serve);
        files.core.spawn_at_start(mover::keep_moving(files.clone()));
        files
    }

    fn on_mail(self: &Arc<Self>, notice: &Notice) {
        // That includes the receipt for a file, and its refusal.
        let concerns_file = |kind: &Kind| kind.as_str().starts_with(FileMessage::KIND);
        match notice {
            Notice::Arrived(kinds) if kinds.iter().any(concerns_file) => self.review(),
            Notice::Arrived(_) => {}
            Notice::Queued(kind, payload) => {
                if let Some(file) = FileMessage::attachment_of(kind, payload) {
                    self.note_announced(file.hash);
                }
            }
            Notice::Settled => self.review(),
            Notice::Collected { mailbox, lag } => {
                self.core.spawn(attempt::release_strays(self.clone(), *mailbox, *lag));
            }
        }
    }

    /// Takes up a file whose event has reached the disk.
    pub(crate) fn note_announced(&self, hash: BlobHash) {
        self.blobs.note_announced(hash);
        self.review();
    }

    /// Has the mover, and whoever waits for a file, look again at which are on their way.
    fn review(&self) {
        self.changes.send_replace(());
    }

    fn report(&self, hash: BlobHash, change: impl FnOnce(&mut FileProgress)) {
        self.progress.lock().get_mut(&hash).map(change);
    }

    /// Starts to take in a file. To send it, put its attachment in a [`FileMessage`] within a few
    /// minutes, and [`send`](crate::Node::send) that.
    pub fn upload(&self) -> Upload {
        Upload::start(self)
    }

    /// Up to `limit` files from before the one that event `before` announced, newest first. Those
    /// of a sender that is rejected now are left out, here and wherever a file is named by its
    /// event.
    pub async fn list(
        &self,
        mut before: Option<EventId>,
        limit: usize,
    ) -> Result<Vec<FileStatus>, StoreError> {
        let mut shown = Vec::new();
        while shown.len() < limit {
            let page = self.core.store.files(before, limit).await?;
            let Some(last) = page.last() else { break };
            before = Some(last.id);
            let page = page.into_iter().filter(|file| self.shows_file(file));
            shown.extend(page.map(|file| self.status_of(file)));
        }
        shown.truncate(limit);
        Ok(shown)
    }

    /// The file that an event announced.
    pub async fn get(&self, id: EventId) -> Result<FileStatus, FileError> {
        let file = self.core.store.file(id).await?.filter(|file| self.shows_file(file));
        file.map(|file| self.status_of(file)).ok_or(FileError::NotFound)
    }

    /// As [`get`](Self::get), but waits up to `limit` while the file is [`FileState::Waiting`].
    pub async fn wait(&self, id: EventId, limit: Duration) -> Result<FileStatus, FileError> {
        let deadline = Instant::now() + limit;
        let mut changes = self.changes.subscribe();
        while self.get(id).await?.state == FileState::Waiting && Instant::now() < deadline {
            let _ = timeout_at(deadline, changes.changed()).await;
        }
        self.get(id).await
    }

    /// How many files were given up. Each counts until it is [deleted](Self::delete).
    pub async fn failed(&self) -> Result<u64, StoreError> {
        let failed = self.core.store.failed_files().await?;
        Ok(failed.iter().filter(|file| self.shows_file(file)).count() as u64)
    }

    /// Fetches a file that was only offered, as a stranger's is.
    pub async fn fetch(&self, id: EventId) -> Result<FileStatus, FileError> {
        let file = self.get(id).await?;
        self.core.gate.check_recipient(file.peer).map_err(FileError::Rejected)?;
        if file.is_readable() {
            self.move_to(id, &[FileState::Offered, FileState::Gone], FileState::Waiting).await?;
        }
        self.get(id).await
    }

    /// Reads a file that has been received.
    pub async fn download(self: &Arc<Self>, id: EventId) -> Result<Download, FileError> {
        let file = self.get(id).await?;
        match file.is_readable() && file.state == FileState::Received {
            true => Ok(Download::start(self, file.attachment)),
            false => Err(FileError::NotHere),
        }
    }

    /// Stops moving a file, and deletes what this node and its mailboxes have of it. Its event
    /// stays.
    ///
    /// The sender of one that has not all come is told, and gives it up, unless it is a team's.
    pub async fn delete(self: &Arc<Self>, id: EventId) -> Result<(), FileError> {
        use FileState::*;

        let file = self.get(id).await?;
        let awaited = Awaited::now(self).await?;
        self.move_to(id, &[Offered, Waiting, Mailboxed, Received, Gone], Gone).await?;
        discard(self, file.attachment.hash).await;
        Ok(awaited.decline_deleted(self).await?)
    }

    /// Puts a file in a new state, if it is in one of the states `from`.
    async fn move_to(
        &self,
        id: EventId,
        from: &'static [FileState],
        to: FileState,
    ) -> Result<(), StoreError> {
        self.core.store.move_file(id, from, to, self.core.now()).await?;
        self.review();
        Ok(())
    }

    fn shows_file(&self, file: &StoredFile) -> bool {
        match file.machine {
            _ if file.is_sent => true,
            Some(machine) => self.core.gate.shows(file.peer, machine),
            None => self.core.gate.shows_agent(file.peer),
        }
    }

    fn status_of(&self, file: StoredFile) -> FileStatus {
        let StoredFile { id, is_sent, peer, attachment, state, team, room, failure, .. } = file;
        // The store has a team's file as received at its sender too, which may fetch it back.
        let own_team = team.filter(|_| peer == self.core.agent_id());
        let is_sent = is_sent || own_team.is_some();
        let peer = own_team.map_or(peer, TeamId::party);
        let progress = self.progress.lock().get(&attachment.hash).cloned();
        let FileProgress { bytes, obstacle } =
            progress.filter(|_| state == FileState::Waiting).unwrap_or_default();
        let obstacle = failure.or(obstacle);
        let is_whole = matches!(state, FileState::Mailboxed | FileState::Received);
        let bytes_done = if is_whole { attachment.size } else { bytes.min(attachment.size) };
        FileStatus { id, is_sent, peer, team, room, attachment, state, bytes_done, obstacle }
    }

    /// Deletes every blob that nothing needs.
    pub(crate) async fn tidy(self: &Arc<Self>) {
        self.review();
        let blobs = self.blobs.clone();
        for hash in self.core.blocking(move |_| blobs.list()).await {
            discard(self, hash).await;
        }
    }
}

/// Why a file could not be taken in or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum FileError {
    #[error("no file was announced by an event with that id; `kith files` lists them")]
    NotFound,
    #[error("this node does not have that file; `kith files` shows how it stands")]
    NotHere,
    #[error("the file cannot be fetched: {0}")]
    Rejected(Rejection),
    #[error("{}", .0.cause())]
    Invalid(#[from] Error),
    #[error("cannot use the blobs folder in the home: {0}. Check the disk and its free space")]
    Disk(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, Clone, Default)]
struct FileProgress {
    bytes: u64,
    obstacle: Option<String>,
}

/// Deletes a blob, unless something needs it or is writing it.
async fn discard(files: &Arc<Files>, hash: BlobHash) {
    if let Some(claim) = files.blobs.claim(hash)
        && !files.blobs.is_fresh(hash)
        && files.core.store.is_blob_needed(hash).await == Ok(false)
    {
        files.core.blocking(move |_| claim.remove()).await;
    }
}

/// For a peer, who is not told the path.
fn disk_failure(error: &io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            unavailable("the disk has no room for the file")
        }
        io::ErrorKind::NotFound => Error::new(
            ErrorCode::EntityNotFound,
            "the file is no longer held; its sender can send it again",
        ),
        io::ErrorKind::InvalidData => {
            Error::new(ErrorCode::SignatureInvalid, "the blob does not match its hash")
        }
        kind => Error::new(ErrorCode::InternalError, format!("the disk failed: {kind}")),
    }
}
