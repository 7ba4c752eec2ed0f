//! What a shell and `man` need, made from the same definitions as `--help`.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;
use serde::Serialize;

use crate::output::{Output, print_json};

pub(crate) fn completions(shell: Shell, mut command: Command, output: Output) -> Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "kith", &mut script);
    print(String::from_utf8(script)?, output)
}

pub(crate) fn pages(folder: Option<&Path>, command: Command, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Written<'a> {
        folder: &'a Path,
    }

    let Some(folder) = folder else {
        let mut page = Vec::new();
        clap_mangen::Man::new(command).render(&mut page)?;
        return print(String::from_utf8(page)?, output);
    };
    let written =
        fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
    written.with_context(|| format!("cannot write to {}", folder.display()))?;
    output.result(&Written { folder }, |_| Vec::new())
}

fn print(text: String, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Text {
        text: String,
    }

    if output.is_json() {
        print_json(&Text { text })
    } else {
        Ok(io::stdout().write_all(text.as_bytes())?)
    }
}
