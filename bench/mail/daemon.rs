use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

/// A `kith up` on loopback.
pub(crate) struct Daemon {
    home: TempDir,
    process: Option<Child>,
}

impl Daemon {
    /// A home with these files in it, and its daemon.
    pub(crate) fn with(files: &[(&str, &str)]) -> Result<Self> {
        let mut daemon = Self { home: tempfile::tempdir()?, process: None };
        files.iter().try_for_each(|(name, text)| fs::write(daemon.file(name), text))?;
        daemon.start()?;
        Ok(daemon)
    }

    pub(crate) fn start(&mut self) -> Result<()> {
        let _ = fs::remove_file(self.file("api.port"));
        let mut up = self.command(&["up", "--listen", "127.0.0.1:0", "--api", "127.0.0.1:0"])?;
        self.process = Some(up.stderr(Stdio::null()).spawn()?);
        self.ask(&["status"]).map(drop)
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = (process.kill(), process.wait());
        }
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub(crate) fn ask(&self, args: &[&str]) -> Result<Value> {
        let output = self.command(args)?.arg("--json").output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// The text at a JSON pointer in what a command prints.
    pub(crate) fn text(&self, args: &[&str], pointer: &str) -> Result<String> {
        Ok(self
            .ask(args)?
            .pointer(pointer)
            .and_then(Value::as_str)
            .context(pointer.to_owned())?
            .to_owned())
    }

    /// The most memory that it has held, in MB.
    pub(crate) fn peak_memory(&self) -> Result<u64> {
        let status = fs::read_to_string(format!(
            "/proc/{}/status",
            self.process.as_ref().context("it is down")?.id()
        ))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("no VmHWM")?;
        Ok(line.trim_end_matches("kB").trim().parse::<u64>()? * 1024 / 1_000_000)
    }

    fn command(&self, args: &[&str]) -> Result<Command> {
        let mut command = Command::new(env::current_exe()?.with_file_name("kith"));
        command.arg("--home").arg(self.home.path()).args(args);
        Ok(command)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
    }
}
