//! Copies of a home's databases, each as it stands at one moment.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::{Context, Result};
use kith_identity::file;
use kith_node::Home;

use super::DATABASE;

/// The folder in the home where the copies are made. What a killed backup leaves, the next one clears.
pub(super) const SCRATCH: &str = ".backup";

/// The name of each database that the home has, and an open copy of it that has no name on disk.
pub(super) fn databases(home: &Home) -> Result<Vec<(&'static str, File)>> {
    let turn = File::open(home.agent_key_path())?;
    turn.lock()?;
    let scratch = home.path().join(SCRATCH);
    let _ = fs::remove_dir_all(&scratch);
    match file::create_folder(&scratch) {
        Err(cause) if is_read_only(&cause) => return of_read_only(home),
        made => made.with_context(|| format!("cannot make {}", scratch.display()))?,
    }
    let copies = copy_into(&scratch, |_| Ok(home.clone()));
    let _ = fs::remove_dir_all(&scratch);
    copies
}

fn is_read_only(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied)
}

fn of_read_only(home: &Home) -> Result<Vec<(&'static str, File)>> {
    let temporary = tempfile::tempdir().context("cannot make a temporary folder; set TMPDIR")?;
    let scratch = temporary.path().join(SCRATCH);
    file::create_folder(&scratch)?;
    copy_into(&scratch, |database| readable(home, database, &scratch))
}

/// A home in which SQLite can read `database`, which is in a read-only one.
///
/// SQLite needs an index beside the file, and has made that if a daemon has the file open. If none
/// has, the file stands still, and is copied to where the index can be made.
fn readable(home: &Home, database: &str, scratch: &Path) -> Result<Home> {
    if home.is_in_use() && home.path().join(format!("{database}-shm")).exists() {
        return Ok(home.clone());
    }
    let writable = Home::at(scratch.join("home"));
    for name in ["", "-wal", "-mark"].map(|suffix| format!("{database}{suffix}")) {
        copy_if_present(&home.path().join(&name), &writable.path().join(&name))
            .with_context(|| format!("cannot copy {name} to {}", scratch.display()))?;
    }
    Ok(writable)
}

/// Unlike `fs::copy`, it does not carry over a mode that forbids writing.
fn copy_if_present(from: &Path, to: &Path) -> io::Result<()> {
    let mut original = match File::open(from) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(()),
        opened => opened?,
    };
    to.parent().map(file::create_folder).transpose()?;
    io::copy(&mut original, &mut File::create_new(to)?).map(drop)
}

/// `home_of` says where to read the database of each name.
fn copy_into(
    scratch: &Path,
    home_of: impl Fn(&str) -> Result<Home>,
) -> Result<Vec<(&'static str, File)>> {
    let mut copies = Vec::new();
    let copy = scratch.join(DATABASE);
    if home_of(DATABASE)?.copy_database(&copy)? {
        copies.push((DATABASE, File::open(copy)?));
    }
    #[cfg(feature = "axp")]
    if let Some(catalogue) = kith_axp::Catalogue::open(&home_of(kith_axp::Catalogue::FILE)?)? {
        let copy = scratch.join("catalogue.db");
        catalogue.copy_to(&copy)?;
        copies.push((kith_axp::Catalogue::FILE, File::open(copy)?));
    }
    Ok(copies)
}
