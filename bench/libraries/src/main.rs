//! One publisher and its subscribers on loopback, in each of four libraries:
//! `cargo run --release --manifest-path bench/libraries/Cargo.toml [ROUNDS]`.
//!
//! All nodes of a run share one process and one tokio runtime, and each is given all the others as
//! peers. A message counts once every subscriber's application has it.

mod iroh;
mod kith;
mod stock;
mod tally;
mod unsigned;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::sync::mpsc;

use tally::{Outcome, Tally};

const TOPIC: &str = "bench";
const RUN_TIME: Duration = Duration::from_secs(3);
/// Nodes, bytes in a message, and messages on their way at once.
const CASES: [(usize, usize, usize); 5] =
    [(2, 256, 128), (10, 256, 128), (2, 16_384, 128), (10, 16_384, 128), (2, 256, 1)];

/// What the first node is to publish.
type Outgoing = mpsc::Receiver<Bytes>;

#[derive(Debug, Clone, Copy)]
enum Library {
    Kith,
    StockSigned,
    Iroh,
    Ceiling,
}

impl Library {
    const ALL: [Self; 4] = [Self::Kith, Self::StockSigned, Self::Iroh, Self::Ceiling];

    fn run(self, (nodes, bytes, window): (usize, usize, usize)) -> Result<Outcome> {
        let homes = tempfile::tempdir()?;
        // Dropping the runtime ends every node.
        tokio::runtime::Runtime::new()?.block_on(async {
            let tally = Arc::new(Tally::new(nodes - 1, window));
            let (publish, outgoing) = mpsc::channel(window);
            match self {
                Self::Kith => kith::start(nodes, outgoing, &tally, homes.path()).await,
                Self::StockSigned => stock::start(nodes, outgoing, &tally).await,
                Self::Iroh => iroh::start(nodes, outgoing, &tally).await,
                Self::Ceiling => unsigned::start(nodes, outgoing, &tally).await,
            }?;
            tally.drive(publish, bytes, RUN_TIME).await.with_context(|| format!("{self:?}"))
        })
    }
}

fn main() -> Result<()> {
    let rounds = std::env::args().nth(1).map_or(Ok(3), |n| n.parse::<usize>())?.max(1);
    for case @ (nodes, bytes, window) in CASES {
        println!("{nodes} nodes, {bytes} B, {window} on the way");
        let round = |_| Library::ALL.iter().map(|library| library.run(case)).collect();
        let rounds: Vec<Vec<Outcome>> = (0..rounds).map(round).collect::<Result<_>>()?;
        for (at, library) in Library::ALL.iter().enumerate() {
            let [low, rate, high] = spread(rounds.iter().map(|round| round[at].per_second));
            let [_, ratio, _] = spread(rounds.iter().map(|r| r[0].per_second / r[at].per_second));
            let lost: usize = rounds.iter().map(|round| round[at].lost).sum();
            let name = format!("{library:?}");
            println!(
                "  {name:12}{rate:8.0} /s ({low:.0} to {high:.0}), Kith {ratio:.2}x, {lost} lost"
            );
        }
    }
    Ok(())
}

/// The least, the median and the greatest.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|at| values[at])
}
