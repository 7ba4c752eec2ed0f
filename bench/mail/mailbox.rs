//! How many events a second one daemon verifies, syncs and acknowledges, over WebSockets with TLS.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use kith_identity::{AgentKey, UnixTime};
use kith_node::{Address, Config, Home, Kind, Mailbox, Node, Payload, Pipe};
use kith_relay::{LookupConfig, Web};
use kith_xprotocol::{Draft, Limits, RecipientKey, sign};

use crate::daemon::Daemon;

const EVENTS: usize = 16_384;
const CONNECTIONS: usize = 4;
/// Events that each connection sends before it waits for their acknowledgements.
const WINDOW: usize = 64;
const ROUNDS: usize = 3;

pub(crate) async fn run() -> Result<()> {
    let sender = AgentKey::generate();
    let recipient = AgentKey::generate();
    let [hybrid, classical] = [Address::Hybrid(sender.id()), Address::classical(&sender)];
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
    let config = format!(
        "mailbox.recipients = ['{hybrid}', '{classical}', '{}']
        endpoint = {{listen = '127.0.0.1:0', certificate = 'cert.pem', private_key = 'key.pem'}}",
        recipient.id()
    );
    let relay = Daemon::with(&[
        ("config.toml", &config),
        ("cert.pem", &made.cert.pem()),
        ("key.pem", &made.signing_key.serialize_pem()),
    ])?;

    let home = tempfile::tempdir()?;
    let mut lookup = LookupConfig::default();
    let node = Node::start(Home::at(home.path()), Config::loopback()).await?;
    lookup.ca_file = Some(relay.file("cert.pem"));
    let web = Web::start(&node, None, lookup).await?;
    let mut mailbox = Mailbox::new(hybrid);
    mailbox.urls.push(format!("wss://{}/v1", relay.text(&["mailboxes"], "/holding/endpoint")?));

    for (name, from, batch) in [
        ("hybrid, each signed alone", hybrid, 1),
        ("hybrid, 32 to a signature", hybrid, 32),
        ("classical", classical, 1),
    ] {
        let to = RecipientKey::like(from, recipient.public_key());
        let mut rates = Vec::new();
        for _ in 0..ROUNDS {
            let events = (0..EVENTS / batch)
                .map(|_| signed(&sender, from, &to, batch))
                .collect::<Result<Vec<_>>>()?
                .concat();
            let pipes =
                try_join_all((0..CONNECTIONS).map(|_| web.dial(&node, &mailbox, 1 << 20))).await?;
            let began = Instant::now();
            try_join_all(pipes.into_iter().zip(events.chunks(EVENTS / CONNECTIONS)).map(leave))
                .await?;
            rates.push((EVENTS as f64 / began.elapsed().as_secs_f64()).round());
        }
        println!("{name:28}{rates:?} events/s");
    }
    println!("peak memory: {} MB", relay.peak_memory()?);
    Ok(())
}

fn signed(key: &AgentKey, from: Address, to: &RecipientKey, count: usize) -> Result<Vec<String>> {
    let seal =
        |_| {
            let now = UnixTime::now();
            let payload = Payload::new(&"x".repeat(254))?;
            Draft::new(Kind::new("bench.note"), payload, now, now + Duration::from_secs(3600))
                .seal_as(from, to, &Limits::default())
        };
    let events = sign(key, (0..count).map(seal).collect::<Result<_, _>>()?);
    events.iter().map(|event| Ok(event.to_json()?.get().to_owned())).collect()
}

async fn leave((mut pipe, events): (Pipe, &[String])) -> Result<()> {
    pipe.receive().await.context("there is no announcement")?;
    for window in events.chunks(WINDOW) {
        pipe.send(window.to_vec()).await?;
        for _ in window {
            let answer = pipe.receive().await.context("the relay has gone")?;
            ensure!(answer.contains(r#""kind":"xp.relay.ack""#), "{answer}");
        }
    }
    Ok(())
}
