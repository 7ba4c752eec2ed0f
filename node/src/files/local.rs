//! Between a file and its blob, a few chunks at a time, on a thread that may wait for the disk.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use kith_xprotocol::blob::{Attachment, CHUNK, Decryptor, Encryptor, TAG};
use tempfile::NamedTempFile;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};

use super::blobs::{Blobs, read_chunk};
use super::{FileError, Files};
use crate::core::{Concern, joined};

/// Chunks that wait between a task and its thread.
pub(super) const QUEUE: usize = 8;

/// A file on its way into the node. Dropping it leaves nothing behind.
pub struct Upload {
    blobs: Blobs,
    pieces: mpsc::Sender<Bytes>,
    thread: Option<JoinHandle<io::Result<(NamedTempFile, Encryptor)>>>,
}

impl Upload {
    pub(super) fn start(files: &Files) -> Self {
        let blobs = files.blobs.clone();
        let (pieces, queue) = mpsc::channel(QUEUE);
        let folder = blobs.clone();
        let thread = Some(spawn_blocking(move || encrypt(folder.stage()?, queue)));
        Self { blobs, pieces, thread }
    }

    /// Takes the next bytes of the file.
    pub async fn write(&mut self, bytes: Bytes) -> Result<(), FileError> {
        match self.pieces.send(bytes).await {
            Ok(()) => Ok(()),
            Err(_) => Ok(result(self.thread.take()).await.map(drop)?),
        }
    }

    /// Syncs the blob to disk, and describes it. The name and the type are only labels.
    pub async fn finish(self, name: String, content_type: String) -> Result<Attachment, FileError> {
        Attachment::check_label(&name).map_err(|error| error.at("name"))?;
        Attachment::check_label(&content_type).map_err(|error| error.at("content_type"))?;
        let Self { blobs, pieces, thread } = self;
        drop(pieces);
        let (staged, encryptor) = result(thread).await?;
        let attachment = encryptor.finish(name, content_type);
        let hash = attachment.hash;
        joined(spawn_blocking(move || blobs.keep(staged, hash))).await?;
        Ok(attachment)
    }
}

async fn result<T>(thread: Option<JoinHandle<io::Result<T>>>) -> io::Result<T> {
    joined(thread.ok_or_else(|| io::Error::other("an earlier write failed"))?).await
}

fn encrypt(
    mut staged: NamedTempFile,
    mut pieces: mpsc::Receiver<Bytes>,
) -> io::Result<(NamedTempFile, Encryptor)> {
    let mut encryptor = Encryptor::default();
    let mut chunk = Vec::with_capacity(CHUNK + TAG);
    let mut seal = |chunk: &mut Vec<u8>| {
        encryptor.seal(chunk);
        staged.as_file_mut().write_all(chunk).map(|()| chunk.clear())
    };
    while let Some(mut piece) = pieces.blocking_recv() {
        while !piece.is_empty() {
            chunk.extend_from_slice(&piece.split_to(piece.len().min(CHUNK - chunk.len())));
            if chunk.len() == CHUNK {
                seal(&mut chunk)?;
            }
        }
    }
    seal(&mut chunk)?;
    Ok((staged, encryptor))
}

/// A file on its way out of the node.
#[derive(Debug)]
pub struct Download {
    attachment: Attachment,
    chunks: mpsc::Receiver<Result<Vec<u8>, FileError>>,
}

impl Download {
    pub(super) fn start(files: &Arc<Files>, attachment: Attachment) -> Self {
        let blobs = files.blobs.clone();
        let file = attachment.clone();
        let (sender, chunks) = mpsc::channel(QUEUE);
        let files = files.clone();
        spawn_blocking(move || {
            let decrypt = || {
                let mut blob = blobs.open(file.hash)?;
                let mut decryptor = Decryptor::new(&file)?;
                loop {
                    let mut chunk = read_chunk(&mut blob, CHUNK + TAG)?;
                    let is_last = decryptor.open(&mut chunk)?;
                    if sender.blocking_send(Ok(chunk)).is_err() || is_last {
                        return Ok(());
                    }
                }
            };
            if let Err(error) = decrypt() {
                let path = blobs.path(file.hash);
                let warning = format_args!(
                    "{} cannot be read: {error}. Restore it from a backup, or have its file sent \
                     again",
                    path.display()
                );
                files.core.warnings.raise(Concern::Blob, warning);
                let _ = sender.blocking_send(Err(error));
            }
        });
        Self { attachment, chunks }
    }

    /// The name, size and hash of the file that is being read.
    pub fn attachment(&self) -> &Attachment {
        &self.attachment
    }

    /// The next bytes, each of which has been checked, or `None` at the end. Cancel-safe.
    pub async fn next(&mut self) -> Option<Result<Vec<u8>, FileError>> {
        self.chunks.recv().await
    }
}
