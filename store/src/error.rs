use std::path::{Path, PathBuf};

use rusqlite::ErrorCode;

/// Why the database could not be used. A write that fails has changed nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum StoreError {
    #[error(
        "{path} is damaged: {cause}. It was left as it is. Restore it from a backup, or move it \
         and its -wal file away to start with an empty inbox and outbox"
    )]
    Damaged { path: PathBuf, cause: String },
    #[error(
        "{path} is damaged: its -wal file has lost the last {events} events. Both were left as they \
         are. Restore them from a backup, or delete the -mark file beside them to go on without those events"
    )]
    LogDamaged { path: PathBuf, events: u64 },
    #[error("{path} has format version {version}, from a later Kith. Upgrade Kith to read it")]
    TooNew { path: PathBuf, version: u32 },
    #[error("the disk that holds {path} is full. Free some space")]
    DiskFull { path: PathBuf },
    #[error("cannot use {path}: {cause}. Check its permissions and the disk")]
    Io { path: PathBuf, cause: String },
    #[error("the node has stopped")]
    Closed,
}

impl StoreError {
    pub(crate) fn new(path: &Path, error: &rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::DiskFull { path: path.to_owned() },
            // With no code, SQLite worked, and gave a value that Kith never wrote.
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) | None => {
                Self::damaged(path, error)
            }
            Some(_) => Self::io(path, error),
        }
    }

    pub(crate) fn damaged(path: &Path, cause: impl ToString) -> Self {
        Self::Damaged { path: path.to_owned(), cause: cause.to_string() }
    }

    pub(crate) fn io(path: &Path, cause: impl ToString) -> Self {
        Self::Io { path: path.to_owned(), cause: cause.to_string() }
    }
}

/// For a peer, who is not told the path.
impl From<StoreError> for kith_xprotocol::Error {
    fn from(error: StoreError) -> Self {
        use kith_xprotocol::ErrorCode::{EndpointUnavailable, InternalError};

        match error {
            StoreError::Closed => Self::new(EndpointUnavailable, "the node is stopping"),
            _ => Self::new(InternalError, "the node cannot use its database; its status says why"),
        }
    }
}
