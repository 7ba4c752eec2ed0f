//! What one message or look-up costs in a node of the usual size, and in one ten times as large:
//! `cargo run --release -p kith-bench --bin kith-growth`. It takes minutes, and 6 GB of disk.
//!
//! Both are filled through the network, with real signatures, and then measured in turns.

#![allow(clippy::print_stdout, reason = "the figures are its result")]

mod crowd;
mod pair;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kith_node::{Delivery, Edit, TopicEvent, TrustLevel};

use pair::{Pair, Size};

const USUAL: Size = Size { contacts: 10_000, discovered: 10_000, events: 100_000, topics: 100 };
const TURNS: usize = 20;

#[tokio::main]
async fn main() -> Result<()> {
    let pairs = [Pair::filled(USUAL).await?, Pair::filled(USUAL.times(10)).await?];
    println!("{:34}{:>10}{:>10}  ratio", "median", "usual", "ten times");
    compare("an event, to both disks", &pairs, 25, async |pair| {
        ensure!(pair.send().await?.settled().await == Delivery::Delivered);
        Ok(())
    })
    .await?;
    compare("256 events at once", &pairs, 1, async |pair| pair.send_many(256).await.map(drop))
        .await?;
    compare("a topic message", &pairs, 25, async |pair| {
        let (topic, reader) = pick(&pair.topics);
        pair.sender.topics().publish(topic, vec![0; 256]).await?;
        ensure!(matches!(reader.lock().await.next().await, Some(TopicEvent::Message(_))));
        Ok(())
    })
    .await?;
    compare("a contact, by id", &pairs, 500, async |pair| {
        pair.recipient.contacts().get(*pick(&pair.contacts)).map(drop).context("no contact")
    })
    .await?;
    compare("a contact, by label", &pairs, 500, async |pair| {
        let label = pair::label(fastrand::usize(..pair.contacts.len()));
        Ok(pair.recipient.contacts().resolve(&label).map(drop)?)
    })
    .await?;
    compare("a discovered agent, by id", &pairs, 500, async |pair| {
        pair.recipient
            .mesh()
            .discovered_agent(*pick(&pair.discovered))
            .map(drop)
            .context("no agent")
    })
    .await?;
    compare("a contact, by prefix", &pairs, 500, async |pair| {
        Ok(pair.recipient.contacts().resolve(&pick(&pair.contacts).to_string()[..16]).map(drop)?)
    })
    .await?;
    compare("a sent event's state, by id", &pairs, 100, async |pair| {
        pair.sender.outbox().progress(pick(&pair.events).0).await?.map(drop).context("no event")
    })
    .await?;
    compare("a stored event, by exchange", &pairs, 100, async |pair| {
        let mut inbox = pair.recipient.inbox(0).of_exchange(pick(&pair.events).1.clone());
        ensure!(inbox.page(10).await?.len() == 1);
        Ok(())
    })
    .await?;

    compare("an edit of a contact", &pairs, 1, async |pair| {
        let edit = Edit::trust(*pick(&[TrustLevel::Known, TrustLevel::Trusted]));
        pair.recipient.edit_contact(*pick(&pair.contacts), edit).await?;
        // The first look-up after an edit makes the index of labels anew.
        Ok(pair.recipient.contacts().resolve(&pair::label(0)).map(drop)?)
    })
    .await?;

    let [usual, large] = pairs;
    report("start-up", [usual.restarts(5).await?, large.restarts(5).await?]);
    Ok(())
}

async fn compare(
    name: &str,
    pairs: &[Pair; 2],
    times_a_turn: usize,
    work: impl AsyncFn(&Pair) -> Result<()>,
) -> Result<()> {
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..TURNS {
        for (pair, times) in pairs.iter().zip(&mut times) {
            for _ in 0..times_a_turn {
                let began = Instant::now();
                work(pair).await.context(name.to_owned())?;
                times.push(began.elapsed());
            }
        }
    }
    report(name, times);
    Ok(())
}

fn report(name: &str, times: [Vec<Duration>; 2]) {
    let [usual, large] = times.map(|mut times| {
        times.sort();
        times[times.len() / 2]
    });
    println!("{name:34}{usual:>10.2?}{large:>10.2?}  {:.2}", large.div_duration_f64(usual));
}

fn pick<T>(items: &[T]) -> &T {
    &items[fastrand::usize(..items.len())]
}
