use std::io::{self, Write};
use std::path::PathBuf;
use std::{fs, process};

use anyhow::{Context, Result, ensure};
use kith_identity::file;
use kith_node::Home;
use serde::Serialize;

use super::instances;
use crate::output::{Output, print_json};
use crate::platform::service::{Definition, Manager};

#[derive(clap::Subcommand)]
#[command(after_help = "The service reads its settings from config.toml in the home.")]
pub(crate) enum Command {
    /// Start the daemon now, and at every login or boot
    Install(Whose),
    /// Stop it and remove the service; the home stays
    Uninstall(Whose),
    /// Print a service's file, and change nothing
    Print {
        /// For which manager [default: the one that `install` would use]
        manager: Option<Manager>,
    },
}

#[derive(clap::Args)]
pub(crate) struct Whose {
    /// As a service of the system's, which needs root, and not of this user's
    #[arg(long)]
    system: bool,
}

#[derive(Serialize)]
struct Unit {
    path: PathBuf,
    text: String,
}

pub(crate) fn run(command: &Command, home: &Home, output: Output) -> Result<()> {
    let manager = match command {
        Command::Install(whose) | Command::Uninstall(whose) => Manager::native(whose.system)?,
        Command::Print { manager } => manager.map_or_else(|| Manager::native(false), Ok)?,
    };
    let Definition { path, text, claim, start, stop } = Definition::new(manager, home)?;
    let present = file::read_text(&path).ok();
    let shown = path.display().to_string();
    let is_its = present.as_ref().map(|present| present.contains(&claim));
    let done = match command {
        Command::Print { .. } if output.is_json() => return print_json(&Unit { path, text }),
        Command::Print { .. } => return Ok(io::stdout().write_all(text.as_bytes())?),
        Command::Install(_) => {
            ensure!(
                is_its != Some(false),
                "{shown} is for some other daemon; remove it, or give this home another name"
            );
            if is_its.is_some() && home.is_in_use() {
                let _ = execute(&stop);
            }
            instances::check_stopped(home)?;
            // launchd opens the log before the daemon can make its home.
            file::create_folder(home.path())?;
            let written = path
                .parent()
                .map_or(Ok(()), fs::create_dir_all)
                .and_then(|()| fs::write(&path, &text));
            written.with_context(|| format!("cannot write {shown}"))?;
            let started = start.iter().try_for_each(|words| execute(words));
            started.with_context(|| format!("{shown} is written, but not in use; mend the cause and install again, or use `kith up --detach`"))?;
            "installed and started"
        }
        Command::Uninstall(_) => {
            ensure!(is_its == Some(true), "this home has no service at {shown}");
            let stopped = execute(&stop);
            stopped.unwrap_or_else(|error| output.note(format_args!("warning: {error:#}")));
            fs::remove_file(&path).with_context(|| format!("cannot delete {shown}"))?;
            "removed"
        }
    };
    output.result(&Unit { path, text }, |_| vec![format!("{done} {shown}")])
}

fn execute(words: &[String]) -> Result<()> {
    let ran = process::Command::new(&words[0]).args(&words[1..]).output();
    let ran = ran
        .with_context(|| format!("cannot run {}; without it, use `kith up --detach`", words[0]))?;
    ensure!(
        ran.status.success(),
        "`{}` failed: {}",
        words.join(" "),
        String::from_utf8_lossy(&ran.stderr).trim()
    );
    Ok(())
}
