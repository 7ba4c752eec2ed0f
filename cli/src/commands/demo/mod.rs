//! Real nodes on loopback. Each line is printed only after it has been seen to be true.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::future::join_all;
use kith_node::{Config, Home, Node};
use serde::Serialize;
use tokio::time::timeout;

use crate::output::Output;

mod contacts;
mod team;

const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) fn run(output: Output) -> Result<()> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    crate::log::start("kith=warn", None)?;
    super::runtime()?.block_on(async {
        let story = Story { output, began: Instant::now() };
        let team = [
            start(folder.path(), "lead", None).await?,
            start(folder.path(), "coder", None).await?,
            start(folder.path(), "reviewer", None).await?,
        ];
        finish(&team, story.team(&team)).await?;

        let carol = start(folder.path(), "carol", None).await?;
        let alice = start(folder.path(), "alice", Some(&carol)).await?;
        let bob = start(folder.path(), "bob", Some(&carol)).await?;
        let strangers = [alice, bob, carol];
        finish(&strangers, story.contacts(&strangers)).await?;
        story.heading("Done. The README shows how to do the same with daemons and assistants.")
    })
}

/// Tells one part of the story, and then stops its nodes.
async fn finish(nodes: &[Node], part: impl Future<Output = Result<()>>) -> Result<()> {
    let told = timeout(PATIENCE, part).await;
    join_all(nodes.iter().map(Node::shutdown)).await;
    told.context("the demo got stuck")?
}

async fn start(folder: &Path, name: &str, peer: Option<&Node>) -> Result<Node> {
    let mut config = Config::loopback();
    config.peers.extend(peer.map(|peer| peer.listen_addresses()[0].into()));
    Ok(Node::start(Home::at(folder.join(name)), config).await?)
}

struct Story {
    output: Output,
    began: Instant,
}

impl Story {
    fn heading(&self, text: &str) -> Result<()> {
        self.line(text, || vec![String::new(), text.to_owned()])
    }

    fn say(&self, text: String) -> Result<()> {
        self.line(&text, || vec![format!("   {:>4} ms  {text}", self.began.elapsed().as_millis())])
    }

    fn line(&self, text: &str, lines: impl FnOnce() -> Vec<String>) -> Result<()> {
        #[derive(Serialize)]
        struct Step<'a> {
            elapsed_ms: u128,
            text: &'a str,
        }
        self.output
            .result(&Step { elapsed_ms: self.began.elapsed().as_millis(), text }, |_| lines())
    }
}
