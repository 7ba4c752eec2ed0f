//! The log of a command that runs a node.

use std::fs::File;
use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use kith_mcp::{LogFormat, LogLevel, LogOutput, Logging};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

/// Logs what `KITH_LOG` says, or else `logging`, or else `usual`.
pub(crate) fn start(usual: &str, logging: Option<&Logging>) -> Result<()> {
    let configured = logging.map(|logging| match logging.level {
        LogLevel::Debug => "kith=debug",
        LogLevel::Warn => "kith=warn",
        LogLevel::Error => "kith=error",
        _ => "kith=info",
    });
    let asked = std::env::var("KITH_LOG").ok().filter(|set| !set.is_empty());
    let filter = asked.as_deref().or(configured).unwrap_or(usual).parse::<Targets>();
    let filter = filter.context("KITH_LOG is a list such as `kith=debug,quinn=info`")?;

    let Logging { format, output, .. } = logging.cloned().unwrap_or_default();
    let writer = match output {
        LogOutput::Stdout => BoxMakeWriter::new(io::stdout),
        LogOutput::File(path) => {
            let file = File::options().create(true).append(true).open(&path);
            BoxMakeWriter::new(Arc::new(
                file.with_context(|| format!("cannot log to {}", path.display()))?,
            ))
        }
        _ => BoxMakeWriter::new(io::stderr),
    };
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(writer);
    let lines = match format {
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
        _ => lines.boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
    Ok(())
}
