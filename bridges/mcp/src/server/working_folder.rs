//! How `kith mcp serve` tells the daemon where its assistant works.
//!
//! The folder is written to a file in the home, and the request names only that file. So whoever
//! chooses a folder can write to the home, and a token alone never makes the daemon touch a path.

use std::io::{self, Write};
use std::path::PathBuf;
use std::{env, fs};

use kith_node::Home;
use serde::{Deserialize, Serialize};
use tempfile::{Builder, NamedTempFile};

const PREFIX: &str = "mcp-ticket-";
/// The letters and digits of a ticket's name that follow the prefix.
const NAME_LEN: usize = 22;

/// Where a client of the stdio transport runs.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct WorkingFolder {
    /// `None` if it has been deleted, or its name is not UTF-8.
    pub(super) path: Option<PathBuf>,
    /// Its user's own folder, which need not be the one in the daemon's environment.
    pub(super) user_folder: Option<PathBuf>,
}

impl WorkingFolder {
    /// Reads the ticket that has a name. It blocks.
    pub(super) fn from_ticket(home: &Home, name: &str) -> Option<Self> {
        let is_valid = name.len() == NAME_LEN && name.bytes().all(|it| it.is_ascii_alphanumeric());
        let path = is_valid.then(|| home.path().join(format!("{PREFIX}{name}")))?;
        serde_json::from_slice(&fs::read(path).ok()?).ok()
    }
}

/// Lets an assistant send and save files under this process's working folder, and under the roots
/// that its client lists.
///
/// Give its [name](Self::name) as `ticket` in the request for `/stream`, and drop it once that is
/// answered.
#[derive(Debug)]
pub struct FolderTicket(NamedTempFile);

impl FolderTicket {
    /// Writes a ticket in a daemon's home.
    pub fn issue(home: &Home) -> io::Result<Self> {
        let is_text = |path: &PathBuf| path.to_str().is_some();
        let folder = WorkingFolder {
            path: env::current_dir().ok().filter(is_text),
            user_folder: env::home_dir().filter(is_text),
        };
        let mut file =
            Builder::new().prefix(PREFIX).rand_bytes(NAME_LEN).tempfile_in(home.path())?;
        file.write_all(&serde_json::to_vec(&folder)?)?;
        Ok(Self(file))
    }

    /// Letters and digits by which the daemon finds it.
    pub fn name(&self) -> &str {
        let name = self.0.path().file_name().and_then(|name| name.to_str()?.strip_prefix(PREFIX));
        name.expect("it was made with the prefix")
    }
}
