//! How long one node waits for a page of 50 from another, whose store has a million events that it
//! may see. It takes minutes, and 2 GB of disk.
//!
//! The events are hybrid-signed, and come in through the mailbox. They have 100 senders, 20 kinds,
//! and times that are spread over a year.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kith_identity::{AgentKey, UnixTime};
use kith_node::{
    Address, Audience, Call, Config, Edit, Home, Kind, MailboxConfig, Node, Payload, TrustLevel,
};
use kith_xprotocol::store::QueryResult;
use kith_xprotocol::{Draft, sign};
use serde_json::{Value, json};

const EVENTS: u64 = 1_000_000;
const BATCH: u64 = 250;
const SENDERS: u64 = 100;
const KINDS: u64 = 20;
const SPACING: Duration = Duration::from_secs(30);
const TRIES: usize = 100;

pub(crate) async fn run() -> Result<()> {
    let senders: Arc<[_]> = (0..SENDERS).map(|_| AgentKey::generate()).collect();
    let homes = tempfile::tempdir()?;
    let mut config = Config::loopback();
    let mut terms = MailboxConfig::default();
    terms.recipients = Audience::Only(senders.iter().map(AgentKey::id).collect());
    terms.recipient_bytes = u64::MAX;
    terms.total_bytes = u64::MAX;
    config.mailbox = Some(terms);
    let store = Node::start(Home::at(homes.path().join("store")), config).await?;
    let mut config = Config::loopback();
    config.peers.push(store.listen_addresses()[0].into());
    let reader = Node::start(Home::at(homes.path().join("reader")), config).await?;
    store.edit_contact(reader.agent_id(), Edit::trust(TrustLevel::Trusted)).await?;

    let began = Instant::now();
    let start = UnixTime::now() - SPACING * EVENTS as u32;
    let halves = [0, 1].map(|half| {
        tokio::spawn(fill(store.clone(), senders.clone(), reader.clone(), start, half))
    });
    for half in halves {
        half.await??;
    }
    println!("filled in {:.0?}", began.elapsed());

    let is =
        |field: &str, op: &str, value: Value| json!({"field": field, "op": op, "value": value});
    let since = || {
        is(
            "timestamp",
            "gte",
            (start + SPACING * fastrand::u32(..EVENTS as u32 / 2)).as_secs().into(),
        )
    };
    let kind = || is("kind", "eq", kind(fastrand::u64(..)).into());
    let sender =
        || is("sender", "eq", senders[fastrand::usize(..senders.len())].id().to_string().into());
    let shapes: [(&str, &dyn Fn() -> Value); 5] = [
        ("since a time", &since),
        ("kind and time", &|| json!({"and": [kind(), since()]})),
        ("sender and time", &|| json!({"and": [sender(), since()]})),
        ("kind, sender and time", &|| json!({"and": [kind(), sender(), since()]})),
        ("one exchange", &|| is("correlation_id", "eq", exchange(fastrand::u64(..EVENTS)).into())),
    ];
    for (name, filter) in shapes {
        let mut times = Vec::new();
        for _ in 0..=TRIES {
            let call = Call::new(
                store.agent_id(),
                Kind::new("xp.store.query"),
                Payload::new(&json!({"filter": filter()}))?,
            );
            let began = Instant::now();
            ensure!(reader.call(call).await?.payload.decode::<QueryResult>()?.events.len() == 50);
            times.push(began.elapsed());
        }
        let first = times.remove(0);
        times.sort();
        println!(
            "{name:24} median {:.1?}, 95th {:.1?}, first {first:.1?}",
            times[TRIES / 2],
            times[TRIES * 95 / 100]
        );
    }
    Ok(())
}

fn kind(n: u64) -> String {
    format!("bench.note.k{}", n % KINDS)
}

fn exchange(n: u64) -> String {
    format!("exchange-{}", n / 50)
}

async fn fill(
    store: Node,
    senders: Arc<[AgentKey]>,
    reader: Node,
    start: UnixTime,
    half: u64,
) -> Result<()> {
    let mut session = store.mailbox_server().session().context("no mailbox")?;
    let expires = UnixTime::now() + Duration::from_secs(86_400);
    for batch in (half..EVENTS / BATCH).step_by(2) {
        let key = &senders[(batch % SENDERS) as usize];
        let write = |n: u64| {
            let mut draft = Draft::new(
                kind(n).parse()?,
                Payload::new(&"x".repeat(254))?,
                start + SPACING * n as u32,
                expires,
            );
            draft.correlation_id = exchange(n).parse()?;
            draft.unsealed(Address::Hybrid(key.id()), Some(Address::Hybrid(reader.agent_id())))
        };
        let events =
            sign(key, (batch * BATCH..(batch + 1) * BATCH).map(write).collect::<Result<_, _>>()?);
        let messages = events
            .iter()
            .map(|event| Ok(event.to_json()?.get().to_owned()))
            .collect::<Result<_>>()?;
        for answer in session.answer(messages).await {
            ensure!(answer.contains(r#""kind":"xp.relay.ack""#), "{answer}");
        }
    }
    Ok(())
}
