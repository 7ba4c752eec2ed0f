use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kith_axp::{Fault, Form, Keyring, Profile, SigningKey, Trial, Verified};
use kith_node::Home;
use serde::Serialize;
use zeroize::Zeroizing;

use super::{Believed, Lazy, profile};
use crate::commands::{file_or_stdin, json_file};
use crate::output::{Output, print_json, table, word};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Check documents, with no daemon
    #[command(subcommand)]
    Validate(Validate),
    /// Print a document with a signature
    Sign {
        file: PathBuf,
        /// Put the signature in the document, and not beside it
        #[arg(long)]
        inline: bool,
        /// A private key in PKCS #8 [default: this home's, which is made on first use]
        #[arg(long, value_name = "PEM_FILE")]
        key: Option<PathBuf>,
        /// That key's id [default: its thumbprint]
        #[arg(long, requires = "key")]
        kid: Option<String>,
    },
    /// Verify a signed document, bundle or capsule
    Verify {
        file: PathBuf,
        #[command(flatten)]
        believed: Believed,
    },
    /// Run the test vectors
    Conformance {
        /// One with golden, edge and invalid in it [default: those that are built in]
        folder: Option<PathBuf>,
    },
}

#[derive(clap::Subcommand)]
pub(super) enum Validate {
    /// Hold .json and .jsonl files to AXP's schemas. No signature is verified
    Schemas {
        #[arg(required = true)]
        files: Vec<PathBuf>,
        /// core, or retail for the controlled vocabularies and evidence too
        #[arg(long, default_value = "core", value_parser = profile)]
        profile: Profile,
    },
}

pub(super) fn run(command: Command, home: Lazy<'_, Home>, output: Output) -> Result<()> {
    match command {
        Command::Validate(Validate::Schemas { files, profile }) => {
            validate(&files, profile, output)
        }
        Command::Sign { file, inline, key, kid } => {
            let document = json_file(&file)?;
            let key = match key {
                Some(path) => SigningKey::from_pem(&Zeroizing::new(file_or_stdin(&path)?), kid)
                    .context(path.display().to_string())?,
                None => Keyring::open(&home()?)?.signer()?,
            };
            print_json(&key.sign(document, if inline { Form::Inline } else { Form::Envelope })?)
        }
        Command::Verify { file, believed } => {
            let keys = believed.keys(home)?;
            let mut start = [0; 2];
            let is_zip = file.is_file()
                && File::open(&file).and_then(|mut it| it.read_exact(&mut start)).is_ok()
                && start == *b"PK";
            let verified = match is_zip || file.extension().is_some_and(|it| it == "zip") {
                true => {
                    kith_axp::verify_bundle(File::open(&file).context(unreadable(&file))?, &keys)
                }
                false => keys.verify(json_file(&file)?),
            };
            let verified = verified.with_context(|| format!("{} is refused", file.display()))?;
            output.result(&verified, |Verified { kid, alg, .. }| {
                vec![format!("verified: signed by {kid}, with {}", word(alg))]
            })
        }
        Command::Conformance { folder } => conformance(folder.as_deref(), output),
    }
}

fn validate(files: &[PathBuf], profile: Profile, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Found {
        faults: Vec<Fault>,
    }

    let mut found = Found { faults: Vec::new() };
    for file in files {
        let bytes = fs::read(file).context(unreadable(file))?;
        found.faults.extend(kith_axp::validate(&file.display().to_string(), &bytes, profile));
    }
    output.result(&found, |Found { faults }| match &faults[..] {
        [] => vec!["valid".to_owned()],
        _ => faults.iter().map(Fault::to_string).collect(),
    })?;
    ensure!(found.faults.is_empty(), "not valid; mend each fault that is listed");
    Ok(())
}

fn conformance(folder: Option<&Path>, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Run {
        trials: Vec<Trial>,
    }

    let run = Run { trials: kith_axp::conformance(folder)? };
    let row = |trial: &Trial| {
        let how = match &trial.refusal {
            Some(reason) => format!("refused: {reason}"),
            None if trial.verified => "valid, and its signature holds".to_owned(),
            None => "valid, and unsigned".to_owned(),
        };
        [if trial.passed { "pass" } else { "FAIL" }.to_owned(), trial.vector.clone(), how]
    };
    output.result(&run, |run| table(run.trials.iter().map(row)))?;
    ensure!(run.trials.iter().all(|trial| trial.passed), "a vector did not give its stated result");
    Ok(())
}

fn unreadable(path: &Path) -> String {
    format!("cannot read {}", path.display())
}
