use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use kith_identity::file;
use kith_xprotocol::{Error, ErrorCode};
use rusqlite::ErrorCode as SqlCode;
use rusqlite::ffi::SQLITE_IOERR_SHMSIZE;

/// Why the database could not be used. A write that fails has changed nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum StoreError {
    #[error(
        "{path} is damaged: {cause}. It was left as it is. Restore it from a backup, or move it \
         and its -wal file away and run `kith recreate kith.db`, to go on with an empty inbox and outbox"
    )]
    Damaged { path: PathBuf, cause: String },
    #[error(
        "{path} is damaged: its -wal file has lost the last {events} events. Both were left as they \
         are. Restore them from a backup, or delete the -mark file beside them to go on without those events"
    )]
    LogDamaged { path: PathBuf, events: u64 },
    #[error(
        "{path} is damaged, and was left as it is. It only counts events, so you can delete it to go on"
    )]
    MarkDamaged { path: PathBuf },
    #[error("{path} has format version {version}, from a later Kith. Upgrade Kith to read it")]
    TooNew { path: PathBuf, version: u32 },
    #[error("the disk that holds {path} is full. Free some space")]
    DiskFull { path: PathBuf },
    #[error("cannot use {path}: {cause}")]
    Io { path: PathBuf, cause: String },
    #[error("the node has stopped")]
    Closed,
}

impl StoreError {
    pub(crate) fn new(path: &Path, error: &rusqlite::Error) -> Self {
        // SQLite does not say "full" when it is the -shm file that cannot grow.
        let lacks_index =
            error.sqlite_error().is_some_and(|it| it.extended_code.get() == SQLITE_IOERR_SHMSIZE);
        match error.sqlite_error_code() {
            _ if lacks_index => Self::DiskFull { path: path.to_owned() },
            Some(SqlCode::DiskFull) => Self::DiskFull { path: path.to_owned() },
            // With no code, SQLite worked, and gave a value that Kith never wrote.
            Some(SqlCode::DatabaseCorrupt | SqlCode::NotADatabase) | None => {
                Self::damaged(path, error)
            }
            Some(SqlCode::CannotOpen) if let Some(cause) = descriptor_shortage(path) => {
                Self::io(path, cause)
            }
            Some(SqlCode::CannotOpen | SqlCode::ReadOnly | SqlCode::PermissionDenied) => {
                let advice = "Check that this account can write to it, and to its folder";
                Self::io(path, format!("{error}. {advice}"))
            }
            Some(_) => Self::io(path, error.to_string()),
        }
    }

    pub(crate) fn damaged(path: &Path, cause: impl ToString) -> Self {
        Self::Damaged { path: path.to_owned(), cause: cause.to_string() }
    }

    pub(crate) fn io(
        path: &Path,
        cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        let cause =
            cause.into().downcast().map_or_else(|it| it.to_string(), |it| file::explain(&it));
        Self::Io { path: path.to_owned(), cause }
    }
}

/// SQLite does not say why it cannot open a file, so this tries for as many descriptors as a
/// connection takes. It opens the folder, since closing the database itself would drop SQLite's locks.
fn descriptor_shortage(database: &Path) -> Option<io::Error> {
    let folder = database.parent()?;
    let opened: io::Result<Vec<_>> = (0..3).map(|_| File::open(folder)).collect();
    opened.err().filter(file::lacks_descriptors)
}

/// For a peer, who is not told the path.
impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        use kith_xprotocol::ErrorCode::{EndpointUnavailable, InternalError};
        use kith_xprotocol::LocalCause::{DiskFull, Stopping, Storage};

        let (code, cause, words) = match error {
            StoreError::Closed => (EndpointUnavailable, Stopping, "the node is stopping"),
            StoreError::DiskFull { .. } => {
                (EndpointUnavailable, DiskFull, "the node's disk is full")
            }
            _ => (InternalError, Storage, "the node cannot use its database; its status says why"),
        };
        Self::new(code, words).caused_by(cause)
    }
}

/// Why work that another party asked for was not done.
pub(crate) enum Fault {
    Sql(rusqlite::Error),
    Refused(Error),
}

impl Fault {
    pub(crate) fn new(code: ErrorCode, words: impl Into<String>) -> Self {
        Self::Refused(Error::new(code, words))
    }

    pub(crate) fn out_of_range(words: impl Into<String>) -> Self {
        Self::new(ErrorCode::FieldOutOfRange, words)
    }

    pub(crate) fn at(self, field: impl std::fmt::Display) -> Self {
        match self {
            Self::Refused(error) => Self::Refused(error.at(field)),
            other => other,
        }
    }

    /// Makes a refusal a result, so that only a failure of the database fails a transaction.
    pub(crate) fn split<T>(result: Result<T, Self>) -> rusqlite::Result<Result<T, Error>> {
        match result {
            Ok(value) => Ok(Ok(value)),
            Err(Self::Refused(error)) => Ok(Err(error)),
            Err(Self::Sql(error)) => Err(error),
        }
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sql(error)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// What came of another party's request, unless the database failed.
pub(crate) type Answer<T> = Result<Result<T, Error>, StoreError>;
