//! The folder of blobs. Each is named by its hash alone, so no peer chooses a path.
//!
//! One that is still coming has `.part` after its name, and loses that only once it has been
//! checked and synced. Everything here blocks, but for claiming.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::file;
use kith_xprotocol::blob::{BlobHash, CHUNK, Hasher};
use parking_lot::Mutex;
use tempfile::NamedTempFile;

/// An upload whose file has not grown for this long was cut short by a crash.
const ABANDONED: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone)]
pub(super) struct Blobs {
    folder: PathBuf,
    claimed: Arc<Mutex<HashSet<BlobHash>>>,
}

/// The sole right to write or delete one blob.
pub(super) struct Claim {
    blobs: Blobs,
    pub(super) hash: BlobHash,
}

impl Blobs {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, claimed: Arc::default() }
    }

    pub(super) fn claim(&self, hash: BlobHash) -> Option<Claim> {
        let is_free = self.claimed.lock().insert(hash);
        is_free.then(|| Claim { blobs: self.clone(), hash })
    }

    pub(super) fn open(&self, hash: BlobHash) -> io::Result<File> {
        File::open(self.path(hash))
    }

    /// A file for a blob whose hash is not known yet.
    pub(super) fn stage(&self) -> io::Result<NamedTempFile> {
        file::create_folder(&self.folder)?;
        NamedTempFile::new_in(&self.folder)
    }

    pub(super) fn keep(&self, staged: NamedTempFile, hash: BlobHash) -> io::Result<()> {
        staged.as_file().sync_all()?;
        staged.persist(self.path(hash))?;
        self.sync_names(hash)
    }

    /// The blobs, whole or not, that have not changed for `age`. Abandoned uploads are deleted.
    pub(super) fn older_than(&self, age: Duration) -> Vec<BlobHash> {
        let mut hashes = Vec::new();
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            let idle =
                entry.metadata().and_then(|it| it.modified()).ok().and_then(|at| at.elapsed().ok());
            let name = entry.file_name().to_string_lossy().into_owned();
            match format!("sha256:{}", name.trim_end_matches(".part")).parse() {
                Ok(hash) if idle >= Some(age) => hashes.push(hash),
                Err(_) if name.starts_with(".tmp") && idle >= Some(ABANDONED) => {
                    _ = fs::remove_file(entry.path())
                }
                _ => {}
            }
        }
        hashes
    }

    fn path(&self, hash: BlobHash) -> PathBuf {
        self.folder.join(hex::encode(hash.0))
    }

    fn sync_names(&self, hash: BlobHash) -> io::Result<()> {
        file::sync_folder(&self.path(hash)).and_then(|()| file::sync_folder(&self.folder))
    }
}

impl Claim {
    /// How many bytes of a blob of `size` are here, or `None` if it is whole.
    pub(super) fn resume_at(&self, size: u64) -> io::Result<Option<u64>> {
        match fs::metadata(self.blobs.path(self.hash)) {
            Ok(whole) if whole.len() == size => Ok(None),
            Ok(_) => Err(io::ErrorKind::InvalidData.into()),
            Err(_) => Ok(Some(fs::metadata(self.part()).map_or(0, |part| part.len()).min(size))),
        }
    }

    /// Adds `chunks` to the first `offset` bytes, and says whether that made the blob whole.
    /// A blob that turns out not to match its hash is deleted.
    pub(super) fn fill(
        &self,
        offset: u64,
        size: u64,
        chunks: impl Iterator<Item = Vec<u8>>,
    ) -> io::Result<bool> {
        file::create_folder(&self.blobs.folder)?;
        let mut part = File::options().read(true).append(true).create(true).open(self.part())?;
        part.set_len(offset)?;
        let (mut hasher, mut buffer, mut length) = (Hasher::default(), vec![0; CHUNK], offset);
        while let count @ 1.. = part.read(&mut buffer)? {
            hasher.update(&buffer[..count]);
        }
        for chunk in chunks {
            hasher.update(&chunk);
            part.write_all(&chunk)?;
            length += chunk.len() as u64;
        }
        if length < size {
            return Ok(false);
        }
        if hasher.finish() != self.hash {
            fs::remove_file(self.part())?;
            return Err(io::ErrorKind::InvalidData.into());
        }
        part.sync_all()?;
        drop(part);
        fs::rename(self.part(), self.blobs.path(self.hash))?;
        self.blobs.sync_names(self.hash).map(|()| true)
    }

    pub(super) fn remove(self) {
        let _ = (fs::remove_file(self.blobs.path(self.hash)), fs::remove_file(self.part()));
    }

    fn part(&self) -> PathBuf {
        self.blobs.path(self.hash).with_extension("part")
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.blobs.claimed.lock().remove(&self.hash);
    }
}

/// The next `size` bytes, or fewer at the end.
pub(super) fn read_chunk(file: &mut File, size: usize) -> io::Result<Vec<u8>> {
    let mut chunk = Vec::with_capacity(size);
    file.take(size as u64).read_to_end(&mut chunk).map(|_| chunk)
}
