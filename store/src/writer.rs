//! The one connection that writes, and the files that go with it.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use kith_identity::file;
use rusqlite::backup::Progress;
use rusqlite::{Connection, MAIN_DB, TransactionBehavior};
use tokio::sync::watch;

use crate::StoreError;
use crate::database::{self, sibling};
use crate::mark::Mark;
use crate::reserve::Reserve;
use crate::threads::Durability;

/// A database with no more than this in use is rebuilt in about a second.
const QUICK_REBUILD_BYTES: u64 = 64 << 20;

pub(crate) struct Writer {
    connection: Connection,
    path: PathBuf,
    /// What the connection is set to now.
    durability: Durability,
    mark: Mark,
    reserve: Reserve,
    syncs: watch::Sender<()>,
    /// After a rebuild has failed, the size under which it is worth trying again.
    rebuild_below: u64,
}

impl Writer {
    /// Opens the database, and gives a connection for reading too. `syncs` is told of each sync.
    pub(crate) fn open(
        path: &Path,
        syncs: watch::Sender<()>,
    ) -> Result<(Self, Connection), StoreError> {
        let open = || -> Result<_, StoreError> {
            let (connection, reader) = database::open(path)?;
            let mark = Mark::create(path).map_err(|cause| io_failure(path, cause))?;
            Ok((connection, reader, mark))
        };
        let _ = fs::remove_file(sibling(path, "-copy"));
        let mut reserve = Reserve::of(path);
        let mut opened = open();
        if matches!(opened, Err(StoreError::DiskFull { .. })) && reserve.release() > 0 {
            opened = open();
        }
        let (connection, reader, mut mark) = opened?;
        mark.advance(&connection);
        let mut writer = Self {
            connection,
            path: path.to_owned(),
            durability: Durability::Synced,
            mark,
            reserve,
            syncs,
            rebuild_below: u64::MAX,
        };
        writer.fit_reserve();
        Ok((writer, reader))
    }

    pub(crate) fn close(self) {
        if self.connection.close().is_ok() {
            self.mark.remove();
        }
    }

    /// Runs `change` in a transaction.
    pub(crate) fn commit<T>(
        &mut self,
        durability: Durability,
        change: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        let commit = || {
            if durability != self.durability {
                let level = if durability == Durability::Synced { "FULL" } else { "NORMAL" };
                self.connection.pragma_update(None, "synchronous", level)?;
                self.durability = durability;
            }
            let transaction =
                self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let value = change(&transaction)?;
            transaction.commit().map(|()| value)
        };
        let value = commit().map_err(|error| self.failure(&error))?;
        if durability == Durability::Synced {
            self.mark.advance(&self.connection);
            self.syncs.send_replace(());
        }
        Ok(value)
    }

    /// Copies the log into the database and empties it, and says whether it could. All writes wait
    /// meanwhile, so it gives readers only a moment to finish.
    pub(crate) fn empty_log(&mut self) -> Result<bool, StoreError> {
        let checkpoint = || {
            self.connection.busy_timeout(Duration::from_millis(50))?;
            let query = "PRAGMA wal_checkpoint(TRUNCATE)";
            let was_busy = self.connection.query_row(query, [], |row| row.get::<_, bool>(0));
            self.connection.busy_timeout(Duration::from_secs(5))?;
            was_busy
        };
        Ok(!checkpoint().map_err(|error| self.failure(&error))?)
    }

    /// Gives `work` the room of the reserve and of the log, and then takes the reserve back.
    pub(crate) fn with_reserve<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let former_len = self.reserve.release();
        let result = self.empty_log().and_then(|_| work(self));
        let _ = self.empty_log();
        self.reserve.restore(database::size(&self.connection).unwrap_or(u64::MAX), former_len);
        result
    }

    /// Has the reserve keep up with a database that grows. It costs nothing once that is large.
    pub(crate) fn grow_reserve(&mut self) {
        if self.reserve.may_grow() {
            self.fit_reserve();
        }
    }

    pub(crate) fn fit_reserve(&mut self) {
        if let Ok(size) = database::size(&self.connection) {
            self.reserve.fit(size);
        }
    }

    /// Rebuilds a database that was made without the means to shrink, if that is quick or would free a
    /// quarter of it. On a disk without room for the work, it waits until the database is smaller.
    pub(crate) fn make_shrinkable(&mut self) -> Result<(), StoreError> {
        let sql = |error| self.failure(&error);
        let pragma = |name| database::pragma(&self.connection, name).map_err(sql);
        if pragma("auto_vacuum")? != 0 {
            return Ok(());
        }
        let size = database::size(&self.connection).map_err(sql)?;
        let free = pragma("freelist_count")? * pragma("page_size")?;
        let is_worth_it = size <= QUICK_REBUILD_BYTES || free >= size / 3;
        if !is_worth_it || size >= self.rebuild_below {
            return Ok(());
        }
        self.rebuild_below = size / 4 * 3;
        match self.with_reserve(Self::rebuild) {
            Err(StoreError::DiskFull { .. }) => Ok(()),
            result => result,
        }
    }

    /// A plain `VACUUM` would keep its copy in memory, or outside the home.
    fn rebuild(&mut self) -> Result<(), StoreError> {
        let copy = sibling(&self.path, "-copy");
        file::create(&copy, &[]).map_err(|cause| io_failure(&copy, cause))?;
        let mut rebuild = || {
            self.connection.pragma_update(None, "auto_vacuum", "INCREMENTAL")?;
            let name = copy.as_os_str().as_encoded_bytes();
            self.connection.execute("VACUUM INTO CAST(? AS TEXT)", [name])?;
            self.connection.restore(MAIN_DB, &copy, None::<fn(Progress)>)
        };
        let rebuilt = rebuild();
        let _ = fs::remove_file(&copy);
        rebuilt.map_err(|error| self.failure(&error))
    }

    fn failure(&self, error: &rusqlite::Error) -> StoreError {
        StoreError::new(&self.path, error)
    }
}

fn io_failure(path: &Path, cause: std::io::Error) -> StoreError {
    match cause.kind() {
        ErrorKind::StorageFull => StoreError::DiskFull { path: path.to_owned() },
        _ => StoreError::io(path, cause),
    }
}
