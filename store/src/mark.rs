//! Notices a write-ahead log that has lost events.
//!
//! SQLite takes a damaged log for one that a crash cut short, and quietly drops the rest. So while
//! the store is open, a small file beside it counts the events that have been synced. It is written
//! after each sync, and is not synced itself: it can lag behind the disk, but never lead it.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

use kith_identity::file;
use rusqlite::Connection;

use crate::StoreError;
use crate::database::sibling;

pub(crate) struct Mark {
    file: File,
    path: PathBuf,
}

impl Mark {
    /// Refuses a database that holds fewer events than were once synced to it.
    pub(crate) fn check(database: &Path, connection: &Connection) -> Result<(), StoreError> {
        let held = count(connection).map_err(|error| StoreError::new(database, &error))?;
        let path = sibling(database, "-mark");
        let marked = match fs::read(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Some(0),
            bytes => decode(&bytes.map_err(|cause| StoreError::io(&path, cause))?),
        };
        match marked.ok_or(StoreError::MarkDamaged { path })?.saturating_sub(held) {
            0 => Ok(()),
            events => Err(StoreError::LogDamaged { path: database.to_owned(), events }),
        }
    }

    pub(crate) fn create(database: &Path) -> io::Result<Self> {
        let path = sibling(database, "-mark");
        file::replace(&path, &encode(0))?;
        Ok(Self { file: File::options().write(true).open(&path)?, path })
    }

    /// A failure only leaves the mark behind, which is safe.
    pub(crate) fn advance(&mut self, connection: &Connection) {
        if let Ok(count) = count(connection) {
            let _ = self.file.rewind().and_then(|()| self.file.write_all(&encode(count)));
        }
    }

    /// After a clean close there is no log, and the file may be swapped for a backup.
    pub(crate) fn remove(self) {
        let _ = fs::remove_file(self.path);
    }
}

/// The count, and then its complement, by which damage is told from a larger count.
fn encode(count: u64) -> Vec<u8> {
    [count, !count].map(u64::to_be_bytes).concat()
}

fn decode(bytes: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(*bytes.first_chunk()?)).filter(|count| bytes == encode(*count))
}

/// Every event that has ever been stored.
fn count(connection: &Connection) -> rusqlite::Result<u64> {
    let query = "SELECT coalesce(sum(seq), 0) FROM sqlite_sequence WHERE name = 'events'";
    connection.prepare_cached(query)?.query_row([], |row| row.get(0))
}
