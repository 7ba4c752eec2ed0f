//! New files under a folder, by names that peers have chosen.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use kith_identity::file::Staged;

use super::{PathError, is_hidden, is_home, outside_homes};

/// What Windows takes for a device, in any folder and with any extension.
const DEVICES: [&str; 6] = ["con", "conin$", "conout$", "prn", "aux", "nul"];
/// The same, when a digit follows.
const PORTS: [&str; 2] = ["com", "lpt"];

/// Starts the file that [`locate`] gives the path of, and makes the folders above it.
///
/// Write to it, and then call [`Staged::create`]. The file appears whole or not at all, and cannot
/// be run.
pub fn create(target: &Path, name: &str) -> Result<Staged, PathError> {
    let path = locate(target, name)?;
    let folder = path.parent().unwrap_or(target);
    fs::create_dir_all(folder).map_err(PathError::at(folder))?;
    Staged::new(&path).map_err(PathError::at(&path))
}

/// Where under `target` a file of this name belongs. It writes nothing, and `target` need not exist.
///
/// It refuses a name that could lead anywhere else on some system, a hidden one, a path through a
/// symbolic link or a Kith home, and a path that is taken.
pub fn locate(target: &Path, name: &str) -> Result<PathBuf, PathError> {
    if let Some(fault) = name.split('/').find_map(fault) {
        return Err(PathError::UnsafeName { name: name.to_owned(), fault });
    }
    check_target(target)?;
    let mut path = target.to_owned();
    let mut parts = name.split('/').peekable();
    while let Some(part) = parts.next() {
        path.push(part);
        match path.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(cause) => return Err(PathError::Io { path, cause }),
            Ok(_) if parts.peek().is_none() => return Err(PathError::Exists(path)),
            Ok(found) if !found.is_dir() => return Err(PathError::NotFolder(path)),
            Ok(_) if is_home(&path) => return Err(PathError::InHome(path)),
            Ok(_) => {}
        }
    }
    Ok(path)
}

fn check_target(target: &Path) -> Result<(), PathError> {
    let target = std::path::absolute(target).map_err(PathError::at(target))?;
    let nearest = target.ancestors().find(|folder| folder.exists()).unwrap_or(&target);
    // Where `..` leads from a folder that is yet to be made cannot be checked.
    let mut unmade = target.iter().skip(nearest.iter().count());
    if unmade.any(|part| part == "..") {
        return Err(PathError::at(&target)(ErrorKind::NotFound.into()));
    }
    let is_folder = outside_homes(nearest)?.is_dir();
    is_folder.then_some(()).ok_or_else(|| PathError::NotFolder(nearest.to_owned()))
}

/// What is wrong with one part of a name. Windows' rules hold everywhere, since its disks can be
/// mounted anywhere.
fn fault(part: &str) -> Option<&'static str> {
    let is_drive = matches!(part.as_bytes(), [letter, b':', ..] if letter.is_ascii_alphabetic());
    Some(match part {
        "" => "is empty, absolute or has an empty part",
        "." | ".." => "has `.` or `..` as a part",
        _ if is_drive || part.contains('\\') => "has a drive or a backslash",
        _ if part.contains(is_control) => "has a control character",
        _ if is_hidden(part) => "is hidden, and programs act on such files unasked",
        _ if is_reserved(part) => "has a special meaning on Windows",
        _ => return None,
    })
}

/// That includes what breaks a line, or reorders the text after it.
fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{206f}')
}

fn is_reserved(part: &str) -> bool {
    let stem = part.split(['.', ':']).next().unwrap_or(part).trim_end().to_ascii_lowercase();
    let is_port = stem.strip_suffix(char::is_numeric).is_some_and(|it| PORTS.contains(&it));
    // `GIT~1` is another name for `.git`.
    let is_short_name = stem.len() <= 8
        && stem.rsplit_once('~').is_some_and(|(_, number)| number.parse::<u32>().is_ok());
    DEVICES.contains(&stem.as_str())
        || is_port
        || is_short_name
        || part.ends_with(['.', ' '])
        || cfg!(windows) && part.contains([':', '<', '>', '"', '|', '?', '*'])
}
