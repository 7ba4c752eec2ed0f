use std::fs::File;
use std::io;
use std::path::Path;
use std::process::Command;

pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}

pub(crate) fn report_ready() {}

pub(crate) fn allow_many_files() {}

pub(crate) fn detach(command: &mut Command) -> &mut Command {
    command
}

pub(crate) fn shell(line: &str) -> Command {
    let mut command = Command::new("cmd");
    command.arg("/C").arg(line);
    command
}

pub(crate) fn free_space(_: &Path) -> Option<u64> {
    None
}

pub(crate) fn owner(_: &Path) -> io::Result<(u32, u32)> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn owner_mode(_: &File) -> io::Result<u32> {
    Ok(0o600)
}

pub(crate) fn set_owner_mode(_: &File, _: u32) -> io::Result<()> {
    Ok(())
}

pub(crate) fn opener() -> Option<Command> {
    None
}
