//! Disk space that is set aside, so that deleting works when the disk is full.
//!
//! To delete, SQLite must write to its log, and must first copy into the database whatever the log
//! holds. Each takes room. The reserve is a file of filler that is given up for that moment.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use kith_identity::file;

use crate::database::sibling;

const MIB: u64 = 1 << 20;
/// The log is copied when it reaches this size. It cannot add more than the database's own size.
const LOG_BYTES: u64 = 16 * MIB;
/// What a reserve that does not fit leaves free, so that a node can still start.
const HEADROOM: u64 = MIB / 4;

/// The reserve of one database. It holds no data, so a failure to write it is never an error.
pub(crate) struct Reserve {
    path: PathBuf,
    len: u64,
    /// Whether the disk lacked room for it at the last attempt.
    is_short: bool,
}

impl Reserve {
    pub(crate) fn of(database: &Path) -> Self {
        let path = sibling(database, "-reserve");
        let len = fs::metadata(&path).map_or(0, |file| file.len());
        Self { path, len, is_short: false }
    }

    /// Whether a larger database would need a larger reserve, and the disk may have room for one.
    pub(crate) fn may_grow(&self) -> bool {
        self.len < needed(u64::MAX) && !self.is_short
    }

    /// Frees all of it, and says how much that was.
    pub(crate) fn release(&mut self) -> u64 {
        let _ = fs::remove_file(&self.path);
        std::mem::take(&mut self.len)
    }

    /// Sizes it for a database of `database_bytes`, as far as the disk allows.
    pub(crate) fn fit(&mut self, database_bytes: u64) {
        self.restore(database_bytes, self.len);
    }

    /// As [`fit`](Self::fit), after a release. It leaves headroom only out of what is beyond `former_len`,
    /// or a full disk would wear it away.
    pub(crate) fn restore(&mut self, database_bytes: u64, former_len: u64) {
        let wanted = needed(database_bytes);
        self.is_short = wanted != self.len && self.resize(wanted, former_len).is_err();
    }

    fn resize(&mut self, wanted: u64, former_len: u64) -> io::Result<()> {
        if !self.path.exists() {
            file::create(&self.path, &[])?;
        }
        let mut file = File::options().write(true).open(&self.path)?;
        let missing = wanted.saturating_sub(file.seek(SeekFrom::End(0))?);
        let filled = fill(&file, missing);
        let reached = file.metadata()?.len();
        self.len = match filled {
            Ok(()) => wanted,
            Err(_) => reached.saturating_sub(HEADROOM).max(former_len.min(reached)),
        };
        file.set_len(self.len).and(filled)
    }
}

fn needed(database_bytes: u64) -> u64 {
    database_bytes.min(LOG_BYTES).next_multiple_of(MIB) + MIB
}

/// Writes noise, since a file system that compresses would give zeros no room.
fn fill(file: &File, len: u64) -> io::Result<()> {
    let mut noise = blake3::Hasher::new().finalize_xof().take(len);
    let mut writer = BufWriter::with_capacity(64 * 1024, file);
    io::copy(&mut noise, &mut writer)?;
    writer.flush()
}
