//! Asking for a passphrase.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use zeroize::Zeroizing;

const MIN_PASSPHRASE_LEN: usize = 8;

#[derive(clap::Args)]
pub(super) struct Passphrase {
    /// Take the passphrase from the first line of this file, or of standard input for `-`
    #[arg(long, value_name = "FILE")]
    pub(super) passphrase_file: Option<PathBuf>,
}

impl Passphrase {
    pub(super) fn read(&self, prompt: &str) -> Result<Zeroizing<String>> {
        let Some(path) = &self.passphrase_file else {
            ensure!(
                io::stdin().is_terminal(),
                "there is no terminal to ask for the passphrase; give --passphrase-file"
            );
            return Ok(rpassword::prompt_password(prompt)?.into());
        };
        Ok(Zeroizing::new(super::file_or_stdin(path)?)
            .lines()
            .next()
            .unwrap_or_default()
            .to_owned()
            .into())
    }

    pub(super) fn choose(&self) -> Result<Zeroizing<String>> {
        let chosen = self.read("Passphrase: ")?;
        ensure!(
            chosen.chars().count() >= MIN_PASSPHRASE_LEN,
            "give a passphrase of at least {MIN_PASSPHRASE_LEN} characters"
        );
        ensure!(
            self.passphrase_file.is_some() || self.read("Again: ")? == chosen,
            "the two passphrases differ"
        );
        Ok(chosen)
    }
}
