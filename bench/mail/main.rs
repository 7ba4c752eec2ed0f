//! Mailboxes, queries, searches and files: `kith-mail mailbox`, `query`, `search` or `file`.
//!
//! It runs the `kith` that is beside it, so build both: `cargo build --release -p kith-cli -p kith-bench`.

#![allow(clippy::print_stdout, reason = "the figures are its result")]

mod daemon;
mod file;
mod mailbox;
mod query;
mod search;

use anyhow::{Result, bail};

#[tokio::main]
async fn main() -> Result<()> {
    match std::env::args().nth(1).as_deref() {
        Some("mailbox") => mailbox::run().await,
        Some("query") => query::run().await,
        Some("search") => search::run().await,
        Some("file") => file::run().await,
        _ => bail!("name one of mailbox, query, search and file"),
    }
}
