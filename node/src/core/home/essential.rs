//! The files that a home must not lose. Making one anew is right on first use, and never after it.

use std::path::PathBuf;
use std::{fs, io};

use kith_contacts::ContactStore;
use kith_identity::{AgentKey, file};
use kith_store::Store;

use super::{AGENT_KEY, CONTACTS, DATABASE, Home, HomeError, LOCK};
use crate::core::error::StartError;

/// An empty file, which says that the home has had all the essential files.
const USED: &str = "home.used";

impl Home {
    /// The files without which a node refuses to start in a home that has been used.
    pub const ESSENTIAL_FILES: [&str; 3] = [AGENT_KEY, CONTACTS, DATABASE];

    /// Fails if this home has been used, and has since lost one of the
    /// [essential files](Self::ESSENTIAL_FILES).
    pub fn check_files(&self) -> Result<(), HomeError> {
        Self::ESSENTIAL_FILES.into_iter().try_for_each(|name| self.check_file(name))
    }

    pub(super) fn check_file(&self, name: &'static str) -> Result<(), HomeError> {
        // Version 0.1.0 left no mark, so its homes are known by what a start made after each file.
        let (was_made, loss) = match name {
            AGENT_KEY => (self.has(DATABASE), "as a new agent, whom no contact knows"),
            CONTACTS => (false, "with no contacts, blocks or pins"),
            _ => (self.has(LOCK) && self.has("api-token"), "with no mail, history or grants"),
        };
        if self.has(name) || !(was_made || self.has(USED)) {
            return Ok(());
        }
        Err(HomeError::Missing { home: self.0.clone(), name, loss })
    }

    /// Makes one of the [essential files](Self::ESSENTIAL_FILES) anew, to go on without what the
    /// lost one held. It fails if the file is there, or a node is running here.
    pub async fn recreate(&self, name: &str) -> Result<PathBuf, StartError> {
        let path = self.0.join(name);
        let refusal = |cause| HomeError::Io { path: path.clone(), cause };
        let _lock = self.lock()?;
        if self.has(name) {
            return Err(HomeError::Present(path).into());
        }
        match name {
            AGENT_KEY => drop(AgentKey::create(&path).map_err(HomeError::Key)?),
            CONTACTS => ContactStore::open(&path, 0)?.save_if_missing()?,
            DATABASE => Store::open(&path)?.close().await,
            _ => return Err(refusal(io::ErrorKind::InvalidInput.into()).into()),
        }
        Ok(path)
    }

    /// Notes that the essential files are all here. On a full disk that can wait for the next
    /// start.
    pub(crate) fn mark_used(&self, contacts: &ContactStore) {
        if !self.has(USED) && contacts.save_if_missing().is_ok() {
            let _ = file::create(&self.0.join(USED), &[]);
        }
    }

    /// A file that cannot be looked at counts as there, so that opening it gives the true cause.
    fn has(&self, name: &str) -> bool {
        use io::ErrorKind::{NotADirectory, NotFound};

        let found = fs::symlink_metadata(self.0.join(name));
        !found.is_err_and(|error| matches!(error.kind(), NotFound | NotADirectory))
    }
}
