//! Looking at a configuration and its servers, with no daemon.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use kith_mcp::{Config, Listing, Namespace, SourceStatus, Translation, Translator};
use serde::Serialize;

use super::{File, Instance, status};
use crate::commands::{json_file, runtime};
use crate::output::{Output, print_json, table};

pub(super) fn validate(config: &Config, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Valid<'a> {
        files: Vec<PathBuf>,
        warnings: &'a [String],
    }

    let files = config.files();
    let obstacles = config.obstacles();
    ensure!(!files.is_empty(), "there is no configuration to check; give --config");
    config.warnings.iter().for_each(|warning| output.note(format_args!("warning: {warning}")));
    ensure!(obstacles.is_empty(), "{}", obstacles.join(". "));
    output.result(&Valid { files, warnings: &config.warnings }, |valid| {
        valid.files.iter().map(|path| format!("{} is valid", path.display())).collect()
    })
}

#[derive(clap::Args)]
pub(super) struct SchemasArgs {
    /// The result of a `tools/list`, in place of a configuration; `-` reads standard input
    #[arg(long, value_name = "FILE", requires = "namespace", conflicts_with = "config")]
    tools: Option<PathBuf>,
    /// What the kinds of those tools start with, such as com.acme.files
    #[arg(long, requires = "tools")]
    namespace: Option<Namespace>,
    #[command(flatten)]
    file: File,
}

pub(super) fn schemas(args: SchemasArgs, instance: &Instance<'_>) -> Result<()> {
    if let Some((path, namespace)) = args.tools.zip(args.namespace) {
        return print_json(&Translator::new(namespace).translate(&json_file::<Listing>(&path)?));
    }
    let config = args.file.load(&instance.home()?)?;
    let mut all = Translation::default();
    let mut failures = Vec::new();
    for name in config.source_names() {
        let (status, mut translation) = inspect(&config, name)?;
        failures.extend(status.reason.map(|reason| format!("{name} is down: {reason}")));
        all.schemas.append(&mut translation.schemas);
        all.rejected.append(&mut translation.rejected);
        all.low_quality_schemas.append(&mut translation.low_quality_schemas);
    }
    print_json(&all)?;
    ensure!(failures.is_empty(), "{}", failures.join(". "));
    Ok(())
}

pub(super) fn test(config: &Config, name: &str, output: Output) -> Result<()> {
    let source = inspect(config, name)?.0;
    if let Some(reason) = source.reason {
        bail!("{name} is down: {reason}");
    }
    output.result(&source, |source| {
        let row = |(tool, needs)| [format!("  {tool}"), format!("needs {needs}")];
        [status::of_source(source), table(source.tools.iter().map(row))].concat()
    })
}

fn inspect(config: &Config, name: &str) -> Result<(SourceStatus, Translation)> {
    runtime()?.block_on(kith_mcp::inspect(config, name)).with_context(|| {
        let names = Vec::from_iter(config.source_names());
        format!("no source is named {name:?}; there are {names:?}")
    })
}
