//! Going on without a file that a home has lost.

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use kith_node::Home;
use serde::Serialize;

use crate::output::Output;

#[derive(clap::Args)]
#[command(after_help = "The file must be missing, and the daemon down.")]
pub(crate) struct Args {
    /// The file to make anew
    #[arg(value_parser = PossibleValuesParser::new(Home::ESSENTIAL_FILES))]
    file: String,
}

pub(crate) fn run(args: &Args, home: &Home, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Made {
        path: PathBuf,
    }

    let path = super::runtime()?.block_on(home.recreate(&args.file))?;
    output.result(&Made { path }, |it| vec![format!("made a new {}", it.path.display())])
}
