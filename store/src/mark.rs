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
        let marked =
            fs::read(sibling(database, "-mark")).ok().and_then(|bytes| bytes.try_into().ok());
        match marked.map_or(0, u64::from_be_bytes).saturating_sub(held) {
            0 => Ok(()),
            events => Err(StoreError::LogDamaged { path: database.to_owned(), events }),
        }
    }

    pub(crate) fn create(database: &Path) -> io::Result<Self> {
        let path = sibling(database, "-mark");
        file::replace(&path, &[])?;
        Ok(Self { file: File::options().write(true).open(&path)?, path })
    }

    /// A failure only leaves the mark behind, which is safe.
    pub(crate) fn advance(&mut self, connection: &Connection) {
        if let Ok(count) = count(connection) {
            let _ = self.file.rewind().and_then(|()| self.file.write_all(&count.to_be_bytes()));
        }
    }

    /// After a clean close there is no log, and the file may be swapped for a backup.
    pub(crate) fn remove(self) {
        let _ = fs::remove_file(self.path);
    }
}

/// Every event that has ever been stored.
fn count(connection: &Connection) -> rusqlite::Result<u64> {
    let query = "SELECT coalesce(sum(seq), 0) FROM sqlite_sequence WHERE name = 'events'";
    connection.prepare_cached(query)?.query_row([], |row| row.get(0))
}
