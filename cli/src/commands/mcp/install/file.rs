//! Changes the text of another program's file, and nothing else about it.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use kith_identity::file::{self, Staged};

use super::Outcome;

const BYTE_ORDER_MARK: &str = "\u{feff}";

/// A change to a file that has been worked out, and not yet made.
pub(super) struct Edit {
    path: PathBuf,
    /// `None` if the file is as it should be.
    text: Option<String>,
    /// `None` if there is no file yet.
    permissions: Option<Permissions>,
}

impl Edit {
    /// `change` gets the text with no byte-order mark, which is empty if there is no file.
    pub(super) fn prepare(path: PathBuf, change: impl Fn(&str) -> Result<String>) -> Result<Self> {
        Self::work_out(&path, change)
            .with_context(|| format!("cannot edit {}, so no file was changed", path.display()))
    }

    fn work_out(path: &Path, change: impl Fn(&str) -> Result<String>) -> Result<Self> {
        let (bytes, permissions) = match fs::read(path) {
            Ok(bytes) => (bytes, Some(path.metadata()?.permissions())),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                ensure!(!path.is_symlink(), "it is a link to nothing. Mend or delete the link");
                (Vec::new(), None)
            }
            Err(error) => return Err(anyhow!(file::explain(&error))),
        };
        let whole = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
        let whole = whole.context("it is not UTF-8 text. Save it as UTF-8")?;
        let old = whole.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&whole);
        let mark = &whole[..whole.len() - old.len()];
        let new = change(old).map_err(|error| anyhow!("{error}{}", file::explain_unseen(old)))?;
        let text = (new != old).then(|| format!("{mark}{new}"));
        let is_read_only = permissions.as_ref().is_some_and(Permissions::readonly);
        ensure!(text.is_none() || !is_read_only, "it is read-only. Make it writable");
        Ok(Self { path: path.to_owned(), text, permissions })
    }

    /// Replaces the file in one step. If its path is a symbolic link, that stays.
    pub(super) fn apply(self) -> Result<Outcome> {
        if let Some(text) = &self.text {
            self.write(text).map_err(|error| {
                anyhow!("cannot write {}: {}", self.path.display(), file::explain(&error))
            })?;
        }
        Ok(Outcome { path: self.path, changed: self.text.is_some() })
    }

    fn write(&self, text: &str) -> io::Result<()> {
        self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let staged = Staged::with(&self.path, text.as_bytes())?;
        if let Some(permissions) = &self.permissions {
            staged.file().set_permissions(permissions.clone())?;
        }
        staged.replace()
    }
}
