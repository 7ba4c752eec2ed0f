//! A home as one encrypted file, and back.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kith_identity::file::{self, Staged};
use kith_node::{AgentId, Home, UnixTime};
use serde::Serialize;

use super::passphrase::Passphrase;
use crate::output::{Output, moment, size};
use crate::platform;

mod sealed;
mod snapshot;

use sealed::{Opener, Sealer};
use snapshot::SCRATCH;

const DATABASE: &str = "kith.db";
const MACHINE_KEY: &str = "machine.key";
/// What belongs to one run, or is copied in another way.
const PASSING: [&str; 14] = [
    SCRATCH,
    super::ui::REDIRECT_FILE,
    DATABASE,
    "kith.db-copy",
    "kith.db-mark",
    "kith.db-reserve",
    "kith.db-shm",
    "kith.db-wal",
    "api.port",
    "api-token",
    "daemon.lock",
    "daemon.log",
    "daemon.log.old",
    "hook.json",
];

#[derive(clap::Args)]
#[command(after_help = "The daemon may be running.")]
pub(crate) struct BackupArgs {
    /// The file to make
    file: PathBuf,
    #[command(flatten)]
    passphrase: Passphrase,
}

#[derive(clap::Args)]
#[command(after_help = "The home must be empty.")]
pub(crate) struct RestoreArgs {
    /// A file from `kith backup`
    file: PathBuf,
    /// Keep the machine's key too; only if the machine that had it will never use it again
    #[arg(long)]
    same_machine: bool,
    #[command(flatten)]
    passphrase: Passphrase,
}

#[derive(Serialize)]
struct Copied {
    agent_id: AgentId,
    path: PathBuf,
    /// A backup from version 0.1.0 does not say.
    backed_up_at: Option<UnixTime>,
}

pub(crate) fn back_up(args: BackupArgs, home: &Home, output: Output) -> Result<()> {
    let path = std::path::absolute(&args.file)?;
    let shown = args.file.display();
    home.check_files()?;
    ensure!(
        home.agent_key_path().exists(),
        "there is no agent in {}; choose one with --name or --home",
        home.path().display()
    );
    ensure!(!path.exists(), "{shown} exists; choose another name");
    home.check_keys()?;
    home.check_contacts()?;
    let passphrase = args.passphrase.choose()?;
    let staged = Staged::new(&path).with_context(|| format!("cannot write {shown}"))?;
    let now = UnixTime::from_secs(UnixTime::now().as_secs());
    let sealer = Sealer::new(staged.file(), &passphrase)?;
    let bytes =
        pack(home, sealer, now, output).context("no backup was made")?.finish()?.metadata()?.len();
    staged.create().with_context(|| format!("cannot write {shown}"))?;
    let agent_id = home.agent_key()?.id();
    let words = format!("agent {} is in {shown}, which has {}", agent_id.short(), size(bytes));
    output.line(&Copied { agent_id, path, backed_up_at: Some(now) }, words)
}

/// The database goes first, so that any blob that it names is either found or no longer needed.
fn pack<W: Write>(home: &Home, sealer: W, now: UnixTime, output: Output) -> Result<W> {
    let mut archive = tar::Builder::new(sealer);
    for (name, copy) in snapshot::databases(home)? {
        append(&mut archive, Path::new(name), copy, now)?;
    }
    let mut folders = vec![PathBuf::new()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(home.path().join(&folder))? {
            let entry = entry?;
            let name = folder.join(entry.file_name());
            let path = entry.path();
            // Links to folders are followed only at the top, so that none can make a circle.
            let is_folder = entry.file_type()?.is_dir() || folder == Path::new("") && path.is_dir();
            if is_passing(&name) {
                continue;
            } else if is_folder {
                folders.push(name);
            } else if let Some(opened) =
                path.is_file().then(|| File::open(&path)).filter(|_| path.exists())
            {
                let copied = opened.and_then(|it| append(&mut archive, &name, it, now));
                copied.with_context(|| format!("cannot copy {}", name.display()))?;
            } else if path.symlink_metadata().is_ok() {
                output.note(format_args!(
                    "warning: {} is no plain file, and is left out",
                    name.display()
                ));
            }
        }
    }
    Ok(archive.into_inner()?)
}

fn is_passing(name: &Path) -> bool {
    let is_unfinished = |it: &str| {
        it.starts_with(".tmp")
            || it.ends_with(".part") && (name.starts_with("blobs") || it.starts_with("kith-"))
    };
    #[cfg(feature = "axp")]
    if name
        .to_str()
        .and_then(|it| it.strip_prefix(kith_axp::Catalogue::FILE))
        .is_some_and(|rest| ["", "-wal", "-shm"].contains(&rest))
    {
        return true;
    }
    PASSING.iter().any(|it| name == Path::new(it))
        || name.file_name().and_then(|it| it.to_str()).is_some_and(is_unfinished)
}

/// Every entry is dated by the start of the backup.
fn append(
    archive: &mut tar::Builder<impl Write>,
    name: &Path,
    file: File,
    now: UnixTime,
) -> io::Result<()> {
    let len = file.metadata()?.len();
    let mut header = tar::Header::new_gnu();
    header.set_size(len);
    header.set_mtime(now.as_secs());
    header.set_mode(platform::owner_mode(&file)?);
    let mut contents = file.take(len);
    archive.append_data(&mut header, name, &mut contents)?;
    (contents.limit() == 0)
        .then_some(())
        .ok_or_else(|| io::Error::other("it shrank as it was read; try again"))
}

pub(crate) fn restore(args: &RestoreArgs, home: &Home, output: Output) -> Result<()> {
    let path = fs::canonicalize(home.path()).or_else(|_| std::path::absolute(home.path()))?;
    ensure!(
        fs::read_dir(&path).map_or(!path.exists(), |mut files| files.next().is_none()),
        "{} is not empty. Move it away, or choose another home with --name or --home",
        path.display()
    );
    let above = path.parent().unwrap_or(&path);
    let scratch = file::create_folder(above).and_then(|()| tempfile::tempdir_in(above));
    let scratch = scratch.with_context(|| format!("cannot write to {}", above.display()))?;
    let staged = Home::at(scratch.path().join("home"));
    let unpacked = File::open(&args.file).map_err(anyhow::Error::from).and_then(|file| {
        unpack(
            Opener::new(file, || args.passphrase.read("Passphrase: "))?,
            staged.path(),
            args.same_machine,
        )
    });
    let backed_up_at =
        unpacked.with_context(|| format!("cannot restore {}", args.file.display()))?;
    staged.check_keys()?;
    let agent_id = staged.agent_key()?.id();
    // A new `api-token` ends the scoped tokens, but not if `kith.db` is later copied beside the old one.
    let suspending = staged.suspend_permissions(backed_up_at, &[kith_api::TOKEN_RECORDS]);
    let is_suspended = super::runtime()?.block_on(suspending)?;
    let moved = fs::rename(staged.path(), &path).and_then(|()| file::sync_folder(&path));
    moved.with_context(|| format!("cannot make {}", path.display()))?;
    let made = backed_up_at.map(|at| format!(", as it was at {}", moment(at))).unwrap_or_default();
    let words = format!("agent {} is in {}{made}", agent_id.short(), path.display());
    output.line(&Copied { agent_id, path, backed_up_at }, words)?;
    if is_suspended {
        output.note(
            "A backup knows of no later block or revocation, so its queued mail, groups, licences \
             and grants are suspended, and its contacts may be out of date. Start the daemon, review \
             them with `kith suspended`, and run `kith suspended confirm`.",
        );
    }
    if !args.same_machine {
        output.note("This is a new machine to others. A contact who has pinned the agent must pin it again.");
    }
    Ok(())
}

/// Gives the time of the backup, if it has one.
fn unpack(input: impl Read, folder: &Path, keeps_machine: bool) -> Result<Option<UnixTime>> {
    let mut made = None;
    let mut archive = tar::Archive::new(input);
    for entry in archive.entries()? {
        let mut entry = entry?;
        made = entry.header().mtime().ok().filter(|secs| *secs > 0).map(UnixTime::from_secs);
        let name = entry.path()?.into_owned();
        ensure!(
            name.components().all(|it| matches!(it, Component::Normal(_))),
            "it names {name:?}, which is outside a home"
        );
        if keeps_machine || name != Path::new(MACHINE_KEY) {
            let path = folder.join(name);
            file::create_folder(path.parent().unwrap_or(folder))?;
            let staged = Staged::new(&path)?;
            io::copy(&mut entry, &mut staged.file())?;
            platform::set_owner_mode(staged.file(), entry.header().mode()?)?;
            staged.create()?;
        }
    }
    // Only its last chunk shows that nothing is missing.
    io::copy(&mut archive.into_inner(), &mut io::sink())?;
    Ok(made)
}
