//! Files that a crash never leaves half written and that only their owner can read.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Writes `path` whole, in place of any file of that name, and syncs it to disk.
///
/// If `path` is a symbolic link, its target is replaced and the link stays.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    Staged::with(path, contents)?.replace()
}

/// Writes `path` whole and syncs it to disk, or fails with `AlreadyExists`.
pub fn create(path: &Path, contents: &[u8]) -> io::Result<()> {
    let staged = Staged::new(path)?;
    staged.file().write_all(contents)?;
    staged.create()
}

/// A file with mode 0600 that is written beside its path, and is gone if it is dropped.
#[derive(Debug)]
pub struct Staged {
    file: NamedTempFile,
    path: PathBuf,
}

impl Staged {
    /// Stages an empty file for `path`.
    pub fn new(path: &Path) -> io::Result<Self> {
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        // If the process is killed, what it leaves says by its name what it is.
        let file =
            tempfile::Builder::new().prefix("kith-").suffix(".part").tempfile_in(folder(&path))?;
        Ok(Self { file, path })
    }

    /// Stages `contents` for `path` and syncs them, so that putting the file in place is quick.
    pub fn with(path: &Path, contents: &[u8]) -> io::Result<Self> {
        let staged = Self::new(path)?;
        staged.file().write_all(contents)?;
        staged.file().sync_all()?;
        Ok(staged)
    }

    /// The file, to write to.
    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    /// Moves the file to its path, in place of whatever is there. The file must have been synced.
    pub fn replace(self) -> io::Result<()> {
        self.file.persist(&self.path)?;
        sync_folder(&self.path)
    }

    /// Syncs the file and moves it to its path, or fails with `AlreadyExists` if anything is there.
    pub fn create(self) -> io::Result<()> {
        self.file().sync_all()?;
        self.file.persist_noclobber(&self.path)?;
        sync_folder(&self.path)
    }
}

/// Creates a folder, and those above it, for its owner alone.
pub fn create_folder(path: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

/// Whether accounts other than the owner's have any access to `path`.
pub fn is_exposed(path: &Path) -> bool {
    cfg_select! {
        unix => {
            use std::os::unix::fs::PermissionsExt;
            fs::metadata(path).is_ok_and(|file| file.permissions().mode() & 0o077 != 0)
        }
        _ => { false }
    }
}

/// Why a file could not be used, followed by what to do about it if that is known.
pub fn explain(cause: &io::Error) -> String {
    let advice = match cause.kind() {
        _ if lacks_descriptors(cause) => {
            "Raise the limit on open files, with `ulimit -n` or systemd's LimitNOFILE"
        }
        io::ErrorKind::PermissionDenied => "Check its owner and permissions",
        io::ErrorKind::ReadOnlyFilesystem => "Mount its disk for writing",
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "Free some space",
        _ => return cause.to_string(),
    };
    format!("{cause}. {advice}")
}

/// Whether the process or the system has as many files open as it may.
pub fn lacks_descriptors(cause: &io::Error) -> bool {
    // ENFILE and EMFILE, which have the same numbers on every Unix, and no stable `ErrorKind`.
    cfg!(unix) && matches!(cause.raw_os_error(), Some(23 | 24))
}

/// Reads a file that a person may have saved: UTF-8, or UTF-16 with a byte-order mark.
pub fn read_text(path: &Path) -> io::Result<String> {
    Ok(decode_text(&fs::read(path)?)?)
}

/// Decodes what [`read_text`] would read.
pub fn decode_text(bytes: &[u8]) -> Result<String, NotText> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    match text.find(|c| c == '\0' || is_malformed && c == char::REPLACEMENT_CHARACTER) {
        Some(at) => Err(NotText { line: 1 + text[..at].matches('\n').count() }),
        None => Ok(text.into_owned()),
    }
}

/// Bytes that are malformed in their encoding, or that hold a NUL, as unmarked UTF-16 does.
#[derive(Debug, thiserror::Error)]
#[error("line {line} is not UTF-8 text; save it as UTF-8")]
pub struct NotText {
    /// The line of the first such byte, from 1.
    pub line: usize,
}

impl From<NotText> for io::Error {
    fn from(cause: NotText) -> Self {
        Self::new(io::ErrorKind::InvalidData, cause)
    }
}

/// What to add to a parser's complaint about `text`, if that has a fault which an editor does not show.
pub fn explain_unseen(text: &str) -> String {
    let line = text.lines().position(|line| line.contains('\u{a0}'));
    line.map(|at| format!(". Line {} has a no-break space; retype its spaces", at + 1))
        .unwrap_or_default()
}

/// Syncs the folder that holds `path`, so that a new name in it lasts.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    // Windows cannot open a folder as a file.
    if cfg!(unix) { File::open(folder(path))?.sync_all() } else { Ok(()) }
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn create_never_overwrites() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        create(&path, b"first").unwrap();
        assert_eq!(create(&path, b"second").unwrap_err().kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(fs::read(&path).unwrap(), b"first");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        assert!(!is_exposed(&path));
    }

    #[test]
    fn text_is_read_however_it_is_marked() {
        for bytes in [&b"Zo\xc3\xab"[..], b"\xef\xbb\xbfZo\xc3\xab", b"\xff\xfeZ\0o\0\xeb\0"] {
            assert_eq!(decode_text(bytes).unwrap(), "Zoë");
        }
        for bytes in [&b"Zo\xeb"[..], b"Z\0o\0", b"\xff\xfeZ"] {
            assert!(decode_text(bytes).is_err());
        }
        assert_eq!(decode_text(b"a\r\nb\r\nZo\xeb").unwrap_err().line, 3);
        assert_eq!(decode_text(b"\xff\xfea\0\n\0\0\xd8b\0").unwrap_err().line, 2);
        assert_eq!(decode_text("\u{fffd}".as_bytes()).unwrap(), "\u{fffd}");
    }
}
