//! A daemon as the system's service manager would run it.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use directories::BaseDirs;
use kith_node::Home;

use super::{launchd, systemd};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Manager {
    /// A systemd unit of this user's
    SystemdUser,
    /// A systemd unit of the system's, which runs as the owner of the home
    SystemdSystem,
    /// A launchd agent
    Launchd,
}

impl Manager {
    pub(crate) fn native(is_for_system: bool) -> Result<Self> {
        Ok(match (env::consts::OS, is_for_system) {
            ("linux", false) => Self::SystemdUser,
            ("linux", true) => Self::SystemdSystem,
            ("macos", false) => Self::Launchd,
            _ => bail!("Kith knows no such service manager here; use `kith up --detach`"),
        })
    }
}

pub(super) struct Daemon {
    /// `kith`, or `kith-NAME`.
    pub(super) name: String,
    pub(super) program: String,
    pub(super) home: String,
}

/// A manager's file for one daemon, and the commands that take it into use and out of it.
pub(crate) struct Definition {
    pub(crate) path: PathBuf,
    pub(crate) text: String,
    /// The part of the text that names the home.
    pub(crate) claim: String,
    pub(crate) start: Vec<Vec<String>>,
    pub(crate) stop: Vec<String>,
}

impl Definition {
    pub(crate) fn new(manager: Manager, home: &Home) -> Result<Self> {
        let home = PathBuf::from_iter(std::path::absolute(home.path())?.components());
        let folder = home.file_name().unwrap_or_default().to_string_lossy();
        let folder = folder.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        let name = if folder.split('-').next() == Some("kith") {
            folder
        } else {
            format!("kith-{folder}")
        };
        let daemon =
            Daemon { name, program: quotable(&env::current_exe()?)?, home: quotable(&home)? };
        let folders = || BaseDirs::new().context("this account has no home folder");
        Ok(match manager {
            Manager::SystemdUser => systemd::for_user(&daemon, folders()?.config_dir()),
            Manager::SystemdSystem => {
                let owner = super::owner(&home).with_context(|| {
                    format!(
                        "cannot tell who owns {}; run `kith id` as that user first",
                        daemon.home
                    )
                })?;
                systemd::for_system(&daemon, owner)
            }
            Manager::Launchd => launchd::agent(&daemon, folders()?.home_dir()),
        })
    }
}

/// systemd reads these characters in one way in a program's path, and another in its arguments.
fn quotable(path: &Path) -> Result<String> {
    let text = path.to_str().with_context(|| format!("{} is not UTF-8", path.display()))?;
    ensure!(
        !text.contains(|c: char| c.is_control() || "\"'\\$".contains(c)),
        "a service cannot name {text:?}; move it to a path with no quote, backslash or dollar"
    );
    Ok(text.to_owned())
}

pub(super) fn words(all: &[&str]) -> Vec<String> {
    all.iter().map(|word| (*word).to_owned()).collect()
}
