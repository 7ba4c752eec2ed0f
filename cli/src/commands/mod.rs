use std::io::{self, Read};

use anyhow::{Context, Result};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub(crate) mod agents;
pub(crate) mod contacts;
pub(crate) mod demo;
pub(crate) mod event;
pub(crate) mod identity;
pub(crate) mod invite;
pub(crate) mod mail;
pub(crate) mod reach;
pub(crate) mod status;
pub(crate) mod topics;
pub(crate) mod up;

/// More threads than this cost memory on a large machine, and no task here could use them.
const MAX_THREADS: usize = 4;

/// The runtime for commands that run nodes, which log to stderr as `KITH_LOG` or `log` says.
fn runtime(log: &str) -> Result<tokio::runtime::Runtime> {
    let log =
        std::env::var("KITH_LOG").ok().filter(|set| !set.is_empty()).unwrap_or(log.to_owned());
    let filter: Targets =
        log.parse().context("KITH_LOG is a list such as `kith=debug,quinn=info`")?;
    let format = tracing_subscriber::fmt::layer().with_target(false).with_writer(io::stderr);
    tracing_subscriber::registry().with(format).with(filter).init();

    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
    Ok(tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?)
}

/// An argument's own bytes, or standard input's if it is `-`.
fn argument_or_stdin(argument: String) -> Result<Vec<u8>> {
    if argument != "-" {
        return Ok(argument.into_bytes());
    }
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).context("cannot read standard input")?;
    Ok(bytes)
}
