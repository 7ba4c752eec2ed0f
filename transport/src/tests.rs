//! Real handshakes on loopback.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use kith_identity::{MachineKey, Signature};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::sign::{Signer, SigningKey};
use rustls::{SignatureAlgorithm, SignatureScheme};
use tokio::time::timeout;

use crate::tls::{HybridSigner, Tls};
use crate::*;

const ECHO: StreamProtocol = StreamProtocol::new("/test/echo");

struct Machine {
    key: Arc<MachineKey>,
    address: SocketAddr,
    network: Network,
    links: NetworkEvents,
}

impl Machine {
    fn new() -> Self {
        Self::start(Arc::new(MachineKey::generate()), "127.0.0.1:0", Tls::new)
    }

    fn start(key: Arc<MachineKey>, listen: &str, tls: impl Fn(&Arc<MachineKey>) -> Tls) -> Self {
        let sockets = Sockets::bind(&[listen.parse().unwrap()]).unwrap();
        let address = sockets.addresses()[0];
        let mut config = NetworkConfig::new(key.clone(), sockets);
        config.protocols = vec![ECHO];
        config.greeting = address.to_string().into();
        let (network, launcher) = Network::prepare_with(config, tls(&key)).unwrap();
        let links = launcher.launch([]).unwrap();
        Self { key, address, network, links }
    }

    async fn dial(&self, other: &Self) -> Result<Link, DialError> {
        self.network.dial(Route::new(other.key.id(), vec![other.address])).await
    }

    async fn next(&mut self) -> (Link, Incoming) {
        match timeout(Duration::from_secs(20), self.links.next()).await.unwrap() {
            Some(NetworkEvent::Linked(link, incoming)) => (link, incoming),
            other => panic!("{other:?}"),
        }
    }
}

async fn assert_carries(from: &Link, to: &mut Incoming) {
    let mut sent = from.open(ECHO).await.unwrap();
    sent.write_all(b"ping").await.unwrap();
    sent.flush().await.unwrap();
    let (protocol, mut received) = to.accept().await.unwrap();
    let mut bytes = [0; 4];
    received.read_exact(&mut bytes).await.unwrap();
    assert_eq!((protocol, &bytes), (ECHO, b"ping"));
}

#[tokio::test]
async fn machines_learn_each_other_over_ipv4_and_ipv6() {
    for listen in ["127.0.0.1:0", "[::1]:0"] {
        if std::net::UdpSocket::bind(listen).is_err() {
            continue; // Some containers have no IPv6 at all.
        }
        let start = || Machine::start(Arc::new(MachineKey::generate()), listen, Tls::new);
        let mut a = start();
        let mut b = start();
        let dialled = a.network.dial_unknown(b.address).await.unwrap();
        let (ours, _ours) = a.next().await;
        let (theirs, mut incoming) = b.next().await;

        assert_eq!(dialled, ours);
        assert_eq!((ours.machine(), theirs.machine()), (b.key.id(), a.key.id()));
        assert_eq!(ours.greeting(), &b.address.to_string());
        assert_eq!((ours.addresses(), theirs.addresses()), (vec![b.address], vec![a.address]));
        assert!(ours.supports(&ECHO) && ours.rtt().is_some());
        assert_carries(&ours, &mut incoming).await;

        a.network.shutdown().await;
        theirs.closed().await;
    }
}

#[tokio::test]
async fn dialling_each_other_at_once_makes_one_link() {
    for _ in 0..10 {
        let mut a = Machine::new();
        let mut b = Machine::new();
        let _ = tokio::join!(a.dial(&b), b.dial(&a), a.dial(&b));
        let (ours, mut to_us) = a.next().await;
        let (theirs, mut to_them) = b.next().await;
        assert_carries(&ours, &mut to_them).await;
        assert_carries(&theirs, &mut to_us).await;
        assert!(a.links.0.is_empty() && b.links.0.is_empty());
    }
}

#[tokio::test]
async fn a_new_process_with_the_same_key_replaces_the_link() {
    let mut a = Machine::new();
    let b = Machine::new();
    b.dial(&a).await.unwrap();
    let (old, _incoming) = a.next().await;

    let mut reborn = Machine::start(b.key.clone(), "127.0.0.1:0", Tls::new);
    reborn.dial(&a).await.unwrap();
    let (new, _incoming) = a.next().await;
    assert!(old.is_closed());
    assert_carries(&new, &mut reborn.next().await.1).await;
}

#[tokio::test]
async fn another_machine_at_the_address_is_refused() {
    let a = Machine::new();
    let b = Machine::new();
    let dialled = a.network.dial(Route::new(MachineKey::generate().id(), vec![b.address])).await;
    assert!(dialled.unwrap_err().to_string().contains("another machine answered"));
    assert_eq!(a.network.dial_unknown(a.address).await, Err(DialError::OwnKey));
}

/// Signs honestly, then flips a bit of the signature if it is told which.
#[derive(Debug, Clone)]
struct Cheat(HybridSigner, Option<usize>);

impl SigningKey for Cheat {
    fn choose_scheme(&self, _: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        Some(Box::new(self.clone()))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        self.0.algorithm()
    }
}

impl Signer for Cheat {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let mut signature = self.0.sign(message)?;
        self.1.into_iter().for_each(|at| signature[at] ^= 1);
        Ok(signature)
    }

    fn scheme(&self) -> SignatureScheme {
        self.0.scheme()
    }
}

#[tokio::test]
async fn only_a_post_quantum_handshake_with_both_halves_succeeds() {
    use aws_lc_rs::kx_group::{X25519, X25519MLKEM768};

    for (name, group, own_key, flip, succeeds) in [
        ("honest", X25519MLKEM768, true, None, true),
        ("classical only", X25519, true, None, false),
        ("another's key", X25519MLKEM768, false, None, false),
        ("bad ML-DSA half", X25519MLKEM768, true, Some(0), false),
        ("bad Ed25519 half", X25519MLKEM768, true, Some(Signature::LEN - 40), false),
    ] {
        let cheat = Machine::start(Arc::new(MachineKey::generate()), "127.0.0.1:0", |key| {
            let signer = if own_key { key.clone() } else { Arc::new(MachineKey::generate()) };
            let provider =
                CryptoProvider { kx_groups: vec![group], ..aws_lc_rs::default_provider() };
            Tls::from_parts(
                provider,
                key.verifying_key(),
                Arc::new(Cheat(HybridSigner(signer), flip)),
            )
        });
        let server = Machine::new();
        let client = Machine::new();
        assert_eq!(cheat.dial(&server).await.is_ok(), succeeds, "{name}, as client");
        assert_eq!(client.dial(&cheat).await.is_ok(), succeeds, "{name}, as server");
        assert_eq!(server.links.0.is_empty(), !succeeds, "{name}");
    }
}

#[tokio::test]
async fn a_stream_that_is_written_and_dropped_at_once_is_still_read() {
    let mut a = Machine::new();
    let mut b = Machine::new();
    let link = a.dial(&b).await.unwrap();
    let _ours = a.next().await;
    let (_theirs, mut incoming) = b.next().await;
    for round in 0..20 {
        let mut stream = link.open(ECHO).await.unwrap();
        stream.write_all(&[round]).await.unwrap();
        stream.close().await.unwrap();
        drop(stream);
        let accepted = timeout(Duration::from_secs(20), incoming.accept()).await;
        let mut bytes = Vec::new();
        accepted.unwrap().unwrap().1.read_to_end(&mut bytes).await.unwrap();
        assert_eq!(bytes, [round]);
    }
}

#[tokio::test]
async fn a_contacts_unread_streams_do_not_hold_up_the_rest() {
    let mut a = Machine::new();
    let mut b = Machine::new();
    let link = a.dial(&b).await.unwrap();
    let _ours = a.next().await;
    let (theirs, mut incoming) = b.next().await;
    theirs.set_standing(Standing::Contact);
    let mut unread = Vec::new();
    let filling = async {
        for _ in 0..6 {
            let mut stream = link.open(ECHO).await.unwrap();
            stream.write_all(&vec![0; 2_000_000]).await.unwrap();
            unread.push((stream, incoming.accept().await.unwrap()));
        }
        assert_carries(&link, &mut incoming).await;
    };
    timeout(Duration::from_secs(60), filling).await.unwrap();
}

#[tokio::test]
async fn a_peer_may_open_256_streams_and_then_waits() {
    let mut a = Machine::new();
    let mut b = Machine::new();
    let link = a.dial(&b).await.unwrap();
    let _ours = a.next().await;
    let (_theirs, mut incoming) = b.next().await;
    let mut open = async || {
        let mut stream = link.open(ECHO).await.unwrap();
        stream.write_all(b"?").await.unwrap();
        stream.flush().await.unwrap();
        (stream, incoming.accept().await.unwrap())
    };
    let mut held = Vec::new();
    // quinn tells a peer of streams that have ended only once they are an eighth of the allowance.
    for _ in 0..256 - 32 {
        held.push(timeout(Duration::from_secs(20), open()).await.unwrap());
    }
    while let Ok(ends) = timeout(Duration::from_secs(1), open()).await {
        held.push(ends);
        assert!(held.len() <= 256);
    }
    held.clear();
    timeout(Duration::from_secs(20), open()).await.unwrap();
}

/// Passes datagrams between `server` and its one client, until it is dropped.
async fn forward(socket: tokio::net::UdpSocket, server: SocketAddr) {
    let mut client = server;
    let mut buffer = [0; 2000];
    while let Ok((len, from)) = socket.recv_from(&mut buffer).await {
        client = if from == server { client } else { from };
        let _ = socket.send_to(&buffer[..len], if from == server { client } else { server }).await;
    }
}

#[tokio::test]
async fn a_peer_that_vanishes_just_after_it_spoke_is_given_up_before_the_idle_timeout() {
    let mut a = Machine::new();
    let mut b = Machine::new();
    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let route = Route::new(b.key.id(), vec![socket.local_addr().unwrap()]);
    let cable = tokio::spawn(forward(socket, b.address));
    let link = a.network.dial(route).await.unwrap();
    let _held = (a.next().await, b.next().await);
    link.ping().await.unwrap();
    cable.abort();
    let mut stream = link.open(ECHO).await.unwrap();
    stream.write_all(b"anyone?").await.unwrap();
    let quic = link.connection().probe.upgrade().unwrap();
    assert_eq!(quic.closed().await, quinn::ConnectionError::LocallyClosed);
    link.closed().await;
    assert_eq!(link.ending(), Some(Ending::Silent));
}
