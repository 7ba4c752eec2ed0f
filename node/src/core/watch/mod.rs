//! Waiting for files to change.

use std::path::{self, Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::mpsc;

/// An editor saves a file in several steps, and this lets it finish.
const SETTLE_TIME: Duration = Duration::from_millis(50);

/// Starts to watch files, or folders' entries, and gives a future that ends once one may have
/// changed. Call it before reading them, so that no change is missed. They need not exist. Blocks.
pub fn watch_files(paths: &[PathBuf]) -> io::Result<impl Future<Output = ()> + use<>> {
    let targets = paths.iter().flat_map(|it| [path::absolute(it), fs::canonicalize(it)]);
    let targets = Vec::from_iter(targets.flatten());
    // Editors replace a file, and a watch on the file itself would stay with the old one.
    let folders = targets.iter().filter_map(|path| path.ancestors().find(|it| it.is_dir()));
    let folders = Vec::from_iter(folders.map(Path::to_owned));
    let matters = move |path: &PathBuf| {
        targets.iter().any(|it| it.starts_with(path) || path.parent() == Some(it))
    };
    let (sender, mut changes) = mpsc::channel(1);
    let on_event = move |event: notify::Result<Event>| {
        if event.ok().is_none_or(|it| it.need_rescan() || it.paths.iter().any(&matters)) {
            let _ = sender.try_send(());
        }
    };
    // Linux can report that a written file was closed, in place of each write to a database nearby.
    let mut kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
    kinds.set(EventKindMask::MODIFY_DATA, !cfg!(target_os = "linux"));
    let config = Config::default().with_event_kinds(kinds);
    let mut watcher = RecommendedWatcher::new(on_event, config).map_err(io::Error::other)?;
    for folder in folders {
        watcher.watch(&folder, RecursiveMode::NonRecursive).map_err(io::Error::other)?;
    }
    Ok(async move {
        changes.recv().await;
        drop(watcher);
        tokio::time::sleep(SETTLE_TIME).await;
    })
}

#[cfg(all(test, target_os = "linux"))]
mod tests;
