use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

/// Listens from the moment it is called, so that a signal during the start is not fatal.
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Tells the service manager, if one started this process.
pub(crate) fn report_ready() {
    if let Err(cause) = sd_notify::notify(&[NotifyState::Ready]) {
        tracing::warn!("cannot tell systemd that the daemon is ready: {cause}");
    }
}

/// Each session and stream holds a descriptor, and the usual soft limit is 1,024.
pub(crate) fn allow_many_files() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(10_240);
    if limit.current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    }
}

/// Keeps the terminal's signals from the process.
pub(crate) fn detach(command: &mut Command) -> &mut Command {
    command.process_group(0)
}

/// Runs a line as the user's scripts would.
pub(crate) fn shell(line: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(line);
    command
}

/// The bytes that this account may still write to the disk that holds `path`.
pub(crate) fn free_space(path: &Path) -> Option<u64> {
    rustix::fs::statvfs(path).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// The user and the group.
pub(crate) fn owner(path: &Path) -> io::Result<(u32, u32)> {
    path.metadata().map(|file| (file.uid(), file.gid()))
}

/// What a file's owner may do with it.
pub(crate) fn owner_mode(file: &File) -> io::Result<u32> {
    Ok(file.metadata()?.mode() & 0o700)
}

pub(crate) fn set_owner_mode(file: &File, mode: u32) -> io::Result<()> {
    file.set_permissions(Permissions::from_mode(mode & 0o700))
}

/// What opens a URL in a browser, if there is a screen for one.
pub(crate) fn opener() -> Option<Command> {
    if cfg!(target_os = "macos") {
        return Some(Command::new("open"));
    }
    let has_screen = ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| std::env::var_os(name).is_some());
    has_screen.then(|| Command::new("xdg-open"))
}
