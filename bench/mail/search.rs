//! How long a node takes to search its own million messages for words, and to filter its inbox. It
//! takes a few minutes, and 2 GB of disk. A second argument sets another number of messages.
//!
//! Each message has 12 words out of 50,000, by Zipf's law. They come from 100 senders, over a year.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kith_identity::{AgentId, AgentKey, UnixTime};
use kith_node::{Address, Config, DirectMessage, Filter, Home, Node, Payload};
use kith_store::{Arrival, InboxQuota, Origin, Store};
use kith_xprotocol::store::Query;
use kith_xprotocol::{Draft, Event, Limits, Verifier, sign};
use serde_json::{Value, json};

const BATCH: u32 = 250;
const SENDERS: usize = 100;
const VOCABULARY: f64 = 50_000.0;
const WORDS_EACH: usize = 12;
const SPACING: Duration = Duration::from_secs(30);
const PAGE: usize = 50;
const TRIES: usize = 40;
const ROOMY: InboxQuota = InboxQuota {
    database_bytes: u64::MAX,
    stranger_events: 0,
    stranger_bytes: 0,
    all_strangers_bytes: 0,
    file_bytes: 0,
};

pub(crate) async fn run() -> Result<()> {
    let count = std::env::args().nth(2).map_or(Ok(1_000_000), |text| text.parse())?;
    let folder = tempfile::tempdir()?;
    let start = || Node::start(Home::at(folder.path()), Config::loopback());
    let node = start().await?;
    let mail = Arc::new(Mail {
        senders: (0..SENDERS).map(|_| AgentKey::generate()).collect(),
        recipient: node.agent_id(),
        count,
        end: UnixTime::now(),
    });
    node.shutdown().await;

    let began = Instant::now();
    let store = Store::open(&folder.path().join("kith.db"))?;
    for part in [0, 1, 2].map(|part| tokio::spawn(mail.clone().fill(store.clone(), part, 3))) {
        part.await??;
    }
    store.mark_read((1..count.saturating_sub(10).into()).collect()).await?;
    store.close().await;
    println!("{count} messages stored in {:.0?}", began.elapsed());

    let node = start().await?;
    let began = Instant::now();
    node.history().grep("w1", Query::default()).await?;
    println!("indexed in {:.0?}", began.elapsed());
    measure(&node, &mail).await?;
    node.shutdown().await;
    Ok(())
}

async fn measure(node: &Node, mail: &Mail) -> Result<()> {
    let is = |field: &str, op: &str, value: Value| {
        Some(json!({"field": field, "op": op, "value": value}))
    };
    let sender = mail.senders[0].id();
    let from = is("sender", "eq", sender.to_string().into());
    let hour = is("timestamp", "gte", (mail.end - Duration::from_secs(3600)).as_secs().into());
    let old = is("timestamp", "lt", (mail.end - SPACING * (mail.count / 2)).as_secs().into());
    for (name, words, filter) in [
        ("the commonest word", "w1", None),
        ("a rare word", "w40000", None),
        ("a word that is absent", "absent", None),
        ("two common words", "w1 w2", None),
        ("a common and a rare word", "w1 w40000", None),
        ("a phrase", "w50-w60", None),
        ("common, from one sender", "w1", from.clone()),
        ("rare, from one sender", "w40000", from),
        ("common, in the last hour", "w1", hour),
        ("common, in the older half", "w1", old),
    ] {
        let mut query = Query::default();
        query.filter = filter.as_ref().map(Filter::parse).transpose()?;
        let search = async || Ok(node.history().grep(words, query.clone()).await?.entries.len());
        time(name, search).await?;
    }
    let inbox = || node.inbox(0).peeking();
    time("inbox: unread", async || Ok(inbox().unread().page(PAGE).await?.len())).await?;
    let nobody = node.agent_id();
    time("inbox: from a silent agent", async || {
        Ok(inbox().of_sender(nobody).page(PAGE).await?.len())
    })
    .await?;
    time("inbox: from one sender", async || Ok(inbox().of_sender(sender).page(PAGE).await?.len()))
        .await
}

async fn time(name: &str, find: impl AsyncFn() -> Result<usize>) -> Result<()> {
    let count = find().await?;
    let mut times = Vec::new();
    for _ in 0..TRIES {
        let began = Instant::now();
        ensure!(find().await? == count);
        times.push(began.elapsed());
    }
    times.sort();
    let median = times[TRIES / 2];
    println!(
        "{name:28} {count:2} found, median {median:.1?}, 95th {:.1?}",
        times[TRIES * 95 / 100]
    );
    Ok(())
}

/// The messages that fill the store.
struct Mail {
    senders: Vec<AgentKey>,
    recipient: AgentId,
    count: u32,
    /// The time of the last one.
    end: UnixTime,
}

impl Mail {
    /// Stores one of `parts` shares of the messages.
    async fn fill(self: Arc<Self>, store: Store, part: u32, parts: usize) -> Result<()> {
        for batch in (part..self.count / BATCH).step_by(parts) {
            let key = &self.senders[batch as usize % SENDERS];
            let origin = Origin { sender: key.id(), machine: [0; 32].into() };
            store.receive(origin, false, self.batch(batch, key)?, ROOMY, self.end).await?;
        }
        Ok(())
    }

    fn batch(&self, batch: u32, key: &AgentKey) -> Result<Vec<Arrival>> {
        let mut payloads = Vec::new();
        let mut drafts = Vec::new();
        for n in batch * BATCH..(batch + 1) * BATCH {
            let words =
                (0..WORDS_EACH).map(|_| format!("w{}", VOCABULARY.powf(fastrand::f64()) as u32));
            let payload = Payload::new(&json!({"text": Vec::from_iter(words).join(" ")}))?;
            let sent_at = self.end - SPACING * (self.count - n);
            let draft = Draft::new(DirectMessage::kind(), payload.clone(), sent_at, self.end);
            let recipient = Some(Address::Hybrid(self.recipient));
            drafts.push(draft.unsealed(Address::Hybrid(key.id()), recipient)?);
            payloads.push(payload);
        }
        let mut verifier = Verifier::default();
        let arrival = |(event, payload)| {
            let event = verifier.verify(Event::from_compact(event, &Limits::default())?)?;
            Ok(Arrival { event, payload, is_request: false })
        };
        sign(key, drafts).into_iter().zip(payloads).map(arrival).collect()
    }
}
