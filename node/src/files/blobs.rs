//! The folder of blobs. Each is named by its hash alone, so no peer chooses a path.
//!
//! One that is still coming has `.part` after its name, and loses that only once it has been
//! checked and synced. Everything here blocks, but for claiming.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use kith_identity::file;
use kith_xprotocol::blob::{BlobHash, CHUNK, Hasher};
use parking_lot::Mutex;
use tempfile::NamedTempFile;
use tokio::sync::watch;
use tokio::time::Instant;

/// How long an upload has to come to be needed.
const FRESH_TIME: Duration = Duration::from_secs(600);
/// What no blob from a peer may take of the disk, so that the database has room: this, or an
/// eighth.
const HEADROOM: u64 = 256 << 20;

#[derive(Clone)]
pub(super) struct Blobs {
    folder: PathBuf,
    opened: SystemTime,
    claimed: watch::Sender<HashSet<BlobHash>>,
    /// Uploads that no event has announced yet.
    fresh: Arc<Mutex<HashMap<BlobHash, Instant>>>,
}

/// The sole right to write or delete one blob.
pub(super) struct Claim {
    blobs: Blobs,
    pub(super) hash: BlobHash,
}

impl Blobs {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self {
            folder,
            opened: SystemTime::now(),
            claimed: watch::Sender::default(),
            fresh: Arc::default(),
        }
    }

    pub(super) fn claim(&self, hash: BlobHash) -> Option<Claim> {
        let is_free = self.claimed.send_if_modified(|claimed| claimed.insert(hash));
        is_free.then(|| Claim { blobs: self.clone(), hash })
    }

    /// Waits until any of `hashes` can be claimed. Cancel-safe.
    pub(super) async fn any_unclaimed(&self, hashes: &[BlobHash]) {
        let has_any = |claimed: &HashSet<_>| hashes.iter().any(|hash| !claimed.contains(hash));
        let _ = self.claimed.subscribe().wait_for(has_any).await;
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
        self.fresh.lock().insert(hash, Instant::now());
        staged.persist(self.path(hash))?;
        self.sync_names(hash)
    }

    pub(super) fn is_fresh(&self, hash: BlobHash) -> bool {
        let mut fresh = self.fresh.lock();
        fresh.retain(|_, since| since.elapsed() < FRESH_TIME);
        fresh.contains_key(&hash)
    }

    pub(super) fn note_announced(&self, hash: BlobHash) {
        self.fresh.lock().remove(&hash);
    }

    /// Every blob, whole or not. Uploads that an earlier process left unfinished are deleted.
    pub(super) fn list(&self) -> Vec<BlobHash> {
        let mut hashes = Vec::new();
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            let is_old =
                || entry.metadata().and_then(|it| it.modified()).is_ok_and(|at| at < self.opened);
            let name = entry.file_name().to_string_lossy().into_owned();
            match format!("sha256:{}", name.trim_end_matches(".part")).parse() {
                Ok(hash) => hashes.push(hash),
                Err(_) if name.starts_with(".tmp") && is_old() => _ = fs::remove_file(entry.path()),
                Err(_) => {}
            }
        }
        hashes
    }

    fn check_room(&self, bytes: u64) -> io::Result<()> {
        file::create_folder(&self.folder)?;
        let (free, all) = cfg_select! {
            unix => {
                rustix::fs::statvfs(&self.folder).map_or((u64::MAX, 0), |disk| {
                    let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
                    (bytes(disk.f_bavail), bytes(disk.f_blocks))
                })
            }
            _ => { (u64::MAX, 0) }
        };
        let fits = bytes.saturating_add(HEADROOM.min(all / 8)) <= free;
        fits.then_some(()).ok_or(io::ErrorKind::StorageFull.into())
    }

    pub(super) fn path(&self, hash: BlobHash) -> PathBuf {
        self.folder.join(hex::encode(hash.0))
    }

    fn sync_names(&self, hash: BlobHash) -> io::Result<()> {
        file::sync_folder(&self.path(hash)).and_then(|()| file::sync_folder(&self.folder))
    }
}

impl Claim {
    /// How many bytes of a blob of `size` are here, or `None` if it is whole. It fails if the
    /// rest would not fit.
    pub(super) fn resume_at(&self, size: u64) -> io::Result<Option<u64>> {
        match fs::metadata(self.blobs.path(self.hash)) {
            Ok(whole) if whole.len() == size => Ok(None),
            Ok(_) => Err(io::ErrorKind::InvalidData.into()),
            Err(_) => {
                let offset = fs::metadata(self.part()).map_or(0, |part| part.len()).min(size);
                self.blobs.check_room(size - offset).map(|()| Some(offset))
            }
        }
    }

    /// Adds `chunks` to the first `offset` bytes, and says whether that made the blob whole.
    /// A blob that turns out not to match its hash, or not to fit, is deleted.
    pub(super) fn fill(
        &self,
        offset: u64,
        size: u64,
        chunks: impl Iterator<Item = Buffer>,
    ) -> io::Result<bool> {
        let mut part = File::options().read(true).append(true).create(true).open(self.part())?;
        part.set_len(offset)?;
        let mut hasher = Hasher::default();
        let mut buffer = vec![0; CHUNK];
        let mut length = offset;
        while let count @ 1.. = part.read(&mut buffer)? {
            hasher.update(&buffer[..count]);
        }
        for chunk in chunks {
            hasher.update(&chunk.bytes);
            part.write_all(&chunk.bytes).inspect_err(|_| _ = fs::remove_file(self.part()))?;
            length += chunk.bytes.len() as u64;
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
        self.blobs.claimed.send_modify(|claimed| _ = claimed.remove(&self.hash));
    }
}

/// The next `size` bytes, or fewer at the end.
pub(super) fn read_chunk(file: &mut File, size: usize) -> io::Result<Vec<u8>> {
    let mut chunk = Vec::with_capacity(size);
    file.take(size as u64).read_to_end(&mut chunk).map(|_| chunk)
}

/// Buffers that pass from one thread to another, and come back to be used again. A fresh one would
/// cost a page fault for every 4 KiB.
#[derive(Default)]
pub(super) struct Pool(Arc<Mutex<Vec<Vec<u8>>>>);

pub(super) struct Buffer {
    pub(super) bytes: Vec<u8>,
    pool: Pool,
}

impl Pool {
    /// Room for the next chunk, of the `left` bytes that are still to come.
    pub(super) fn take(&self, left: u64) -> Buffer {
        let mut bytes = self.0.lock().pop().unwrap_or_default();
        bytes.resize(left.min(CHUNK as u64) as usize, 0);
        Buffer { bytes, pool: Self(self.0.clone()) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.0.lock().push(std::mem::take(&mut self.bytes));
    }
}
