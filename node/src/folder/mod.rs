//! Between the names that files travel under and paths on this machine.
//!
//! A name is a relative path with `/` between its parts, such as `docs/api/index.md`. [`list`]
//! gives the names of files to send, and [`create`] makes a file from a name that a peer chose.
//! Neither follows a symbolic link inside its folder, touches a hidden file there, or enters a Kith
//! home. Both block.
//!
//! ```no_run
//! # use std::io::Write;
//! # fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use kith_node::folder;
//!
//! for file in folder::list(["notes.txt", "docs"])?.files {
//!     let copy = folder::create("copies".as_ref(), &file.name)?;
//!     copy.file().write_all(&std::fs::read(&file.path)?)?;
//!     copy.create()?;
//! }
//! # Ok(()) }
//! ```

use std::io;
use std::path::{Path, PathBuf};

use crate::Home;

mod listing;
mod target;

pub use listing::{Listed, Listing, MAX_FILES, list};
pub use target::{create, locate};

/// Why a path cannot be sent, or a name cannot be saved.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum PathError {
    #[error("{0:?} is in a Kith home, which holds private keys. Choose a path outside it")]
    InHome(PathBuf),
    #[error("{0:?} is neither a regular file nor a folder")]
    Special(PathBuf),
    #[error("{0:?} has no files to send. Hidden files and symbolic links are left out")]
    Empty(PathBuf),
    #[error("that is more than {MAX_FILES} files. Send fewer, or pack them into an archive")]
    TooMany,
    #[error("the name {0:?} is too long to send. Send a folder nearer to it, or an archive")]
    TooLong(String),
    #[error("two files would be called {0:?}. Send the folder that holds both, or one at a time")]
    Duplicate(String),
    #[error("the name {name:?} {fault}. Save that file alone, to a path that you choose")]
    UnsafeName { name: String, fault: &'static str },
    #[error("{0:?} is a file or a symbolic link, where a folder is needed. Save to another folder")]
    NotFolder(PathBuf),
    #[error("{0:?} exists, and is never overwritten. Move it, or save to another folder")]
    Exists(PathBuf),
    #[error("cannot use {path:?}: {}", kith_identity::file::explain(cause))]
    Io { path: PathBuf, cause: io::Error },
}

impl PathError {
    fn at(path: &Path) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { path: path.to_owned(), cause }
    }
}

/// The real path of something that exists, unless it is a Kith home or is in one.
pub fn outside_homes(path: &Path) -> Result<PathBuf, PathError> {
    let real = path.canonicalize().map_err(PathError::at(path))?;
    match real.ancestors().any(is_home) {
        true => Err(PathError::InHome(path.to_owned())),
        false => Ok(real),
    }
}

/// Whether a folder is a Kith home. One is known by its files, since `--home` can put it anywhere.
pub fn is_home(folder: &Path) -> bool {
    let home = Home::at(folder);
    let marks = [home.agent_key_path(), home.machine_key_path(), home.database_path()];
    marks.iter().filter(|mark| mark.exists()).count() > 1
}

/// Whether one part of a path is hidden. Programs act on such files unasked, as on `.bashrc` and
/// `.git/hooks`, and keep secrets in them.
pub fn is_hidden(name: &str) -> bool {
    // HFS+ ignores these when it compares names.
    let is_ignored = |c| matches!(c, '\u{200c}'..='\u{200f}' | '\u{feff}');
    name.trim_start_matches(is_ignored).starts_with('.')
}
