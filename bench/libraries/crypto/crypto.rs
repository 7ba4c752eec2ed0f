//! `cargo bench --manifest-path bench/libraries/crypto/Cargo.toml [--features portable]`
//!
//! The time for a batch is that of all its events.

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use criterion::{BatchSize::SmallInput, Criterion, criterion_group, criterion_main};
use kith_discovery::{Announcement, Reach, Validity};
use kith_identity::{AgentKey, MachineKey, UnixTime};
use kith_transport::{Network, NetworkConfig, Sockets};
use kith_xprotocol::{Draft, Event, Kind, Limits, Payload, Verifier, sign};

const BACKEND: &str = if cfg!(feature = "portable") { "portable" } else { "aws-lc" };
const BATCH: usize = 32;

fn events(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group(BACKEND);
    let alice = AgentKey::generate();
    let bob = AgentKey::generate();
    let limits = Limits::default();
    let payload = Payload::new(&"x".repeat(254)).unwrap();
    let now = UnixTime::now();
    let seal = || {
        let draft = Draft::new(Kind::new("bench.note"), payload.clone(), now, now);
        draft.seal(alice.id(), bob.public_key(), &limits).unwrap()
    };
    group.bench_function("seal", |b| b.iter(seal));

    let parse = |event| Event::from_compact(event, &limits).unwrap();
    for count in [1, BATCH] {
        let unsigned: Vec<_> = (0..count).map(|_| seal()).collect();
        group.bench_function(format!("sign {count}"), |b| {
            b.iter_batched(|| unsigned.clone(), |events| sign(&alice, events), SmallInput);
        });
        let signed: Vec<_> = sign(&alice, unsigned).into_iter().map(parse).collect();
        let verify = |events: Vec<Event>| {
            let mut verifier = Verifier::default();
            events.into_iter().map(|event| verifier.verify(event).unwrap()).collect::<Vec<_>>()
        };
        group.bench_function(format!("verify {count}"), |b| {
            b.iter_batched(|| signed.clone(), verify, SmallInput);
        });
    }

    let verified = Verifier::default().verify(parse(sign(&alice, vec![seal()]).remove(0))).unwrap();
    group.bench_function("open", |b| b.iter(|| verified.open(&bob, &limits).unwrap()));
}

fn announcements(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group(BACKEND);
    let agent = AgentKey::generate();
    let machine = MachineKey::generate();
    let now = UnixTime::now();
    let validity = Validity { announced_at: now, expires_at: now };
    let make = || {
        Announcement::identity(
            &agent,
            &machine,
            None,
            Default::default(),
            Reach::default(),
            validity,
        )
    };
    group.bench_function("announcement, make", |b| b.iter(make));
    let bytes = make().encoded().clone();
    // A new verifier each time, so that its cache has no part in it.
    let check = || kith_discovery::Verifier::default().verify(black_box(&bytes), now).unwrap();
    group.bench_function("announcement, check", |b| b.iter(check));
}

/// From the dial to the link, between two machines that have never met, on one thread.
fn handshake(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let start = || {
        let sockets = Sockets::bind(&[(Ipv4Addr::LOCALHOST, 0).into()]).unwrap();
        let address = sockets.addresses()[0];
        let config = NetworkConfig::new(Arc::new(MachineKey::generate()), sockets);
        (Network::start(config).unwrap(), address)
    };
    let once = async || {
        let ((client, _events), _) = start();
        let ((server, _others), address) = start();
        let began = Instant::now();
        client.dial_unknown(address).await.unwrap();
        let time = began.elapsed();
        tokio::join!(client.shutdown(), server.shutdown());
        time
    };
    criterion.benchmark_group(BACKEND).sample_size(10).bench_function("handshake", |b| {
        b.iter_custom(|count| (0..count).map(|_| runtime.block_on(once())).sum());
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2));
    targets = events, announcements, handshake
}
criterion_main!(benches);
