//! The files to send, from the paths that were given.

use std::collections::HashSet;
use std::fs::DirEntry;
use std::io;
use std::path::{Path, PathBuf};

use kith_xprotocol::blob::Attachment;

use super::{PathError, is_hidden, is_home, outside_homes};

/// The most files in one [`Listing`].
pub const MAX_FILES: usize = 1000;

/// Lists each path that is a file, and the files under each that is a folder.
///
/// A file's name is its last part. The names of a folder's files begin with the folder's last part.
/// The paths themselves may be hidden or be links, so a caller that confines them must check their
/// [real paths](outside_homes) first.
pub fn list(paths: impl IntoIterator<Item: AsRef<Path>>) -> Result<Listing, PathError> {
    let mut listing = Listing::default();
    for path in paths {
        listing.add(path.as_ref())?;
    }
    let mut names = HashSet::new();
    if let Some(twin) = listing.files.iter().find(|file| !names.insert(&file.name)) {
        return Err(PathError::Duplicate(twin.name.clone()));
    }
    Ok(listing)
}

/// What [`list`] has found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Listing {
    /// The files, with each folder's in the order of their names.
    pub files: Vec<Listed>,
    /// The names of what was left out: hidden files, links, pipes, devices and Kith homes.
    pub skipped: Vec<String>,
}

/// A file to send.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Listed {
    /// Where to read it.
    pub path: PathBuf,
    /// What to call its attachment.
    pub name: String,
}

impl Listing {
    fn add(&mut self, path: &Path) -> Result<(), PathError> {
        let real = outside_homes(path)?;
        let name = path.file_name().or(real.file_name()).unwrap_or_default();
        let name = name.to_string_lossy().into_owned();
        let before = self.files.len();
        if real.is_file() {
            self.add_file(real, name)?;
        } else if real.is_dir() {
            self.add_folder(&real, &name)?;
        } else {
            return Err(PathError::Special(path.to_owned()));
        }
        (self.files.len() > before).then_some(()).ok_or_else(|| PathError::Empty(path.to_owned()))
    }

    /// The longest path that the system can open bounds the recursion.
    fn add_folder(&mut self, folder: &Path, prefix: &str) -> Result<(), PathError> {
        let entries = folder.read_dir().and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let mut entries = entries.map_err(PathError::at(folder))?;
        entries.sort_by_cached_key(DirEntry::file_name);
        for entry in entries {
            let path = entry.path();
            let kind = entry.file_type().map_err(PathError::at(&path))?;
            let part = entry.file_name().to_string_lossy().into_owned();
            let name = format!("{prefix}/{part}");
            if kind.is_file() && !is_hidden(&part) {
                self.add_file(path, name)?;
            } else if kind.is_dir() && !is_hidden(&part) && !is_home(&path) {
                self.add_folder(&path, &name)?;
            } else {
                self.skipped.push(name);
            }
        }
        Ok(())
    }

    fn add_file(&mut self, path: PathBuf, name: String) -> Result<(), PathError> {
        if self.files.len() == MAX_FILES {
            return Err(PathError::TooMany);
        }
        Attachment::check_label(&name).map_err(|_| PathError::TooLong(name.clone()))?;
        self.files.push(Listed { path, name });
        Ok(())
    }
}
