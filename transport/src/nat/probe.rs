//! One request that serves as a ping, as a question of where the peer sees this machine, and as
//! AutoNAT's request to be dialled back.

use std::net::SocketAddr;
use std::time::Duration;

use futures::future::join_all;
use kith_identity::random;
use prost::Message;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use crate::frame::{self, FrameError};
use crate::network::Core;
use crate::{
    Link, Path, Scope, Standing, Stream, StreamProtocol, decode_addresses, encode_addresses,
    peer_id, quic, tcp,
};

pub(crate) const PROBE_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/probe/1");

const MAX_LEN: usize = 256;
const MAX_PORTS: usize = 3;
const DIAL_BACK_TIME: Duration = Duration::from_millis(2500);
/// Each holds a socket for a moment. Past this, a peer is told that nothing was tested.
static DIAL_BACKS: Semaphore = Semaphore::const_new(32);

#[derive(Message)]
struct Probe {
    /// Ports to dial, at the address that the request came from and on the same transport. No other
    /// host can be named.
    #[prost(uint32, repeated, tag = "1")]
    ports: Vec<u32>,
    /// To be repeated, so that only a peer that has heard the question can answer it.
    #[prost(fixed64, tag = "2")]
    nonce: u64,
}

#[derive(Message)]
struct Echo {
    #[prost(bytes = "vec", repeated, tag = "1")]
    observed: Vec<Vec<u8>>,
    #[prost(bool, tag = "2")]
    tested: bool,
    /// The ports at which the asker's own key answered.
    #[prost(uint32, repeated, tag = "3")]
    reached: Vec<u32>,
    #[prost(bool, tag = "4")]
    unwelcome: bool,
    #[prost(fixed64, tag = "5")]
    nonce: u64,
}

/// A peer's answer to a ping.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pong {
    /// How long it took.
    pub rtt: Duration,
    /// The path that the ping took.
    pub path: Path,
    /// Where its packets went: to the peer, or to a relay.
    pub address: SocketAddr,
    /// Whether the peer rejects this node, and so will take nothing else from it.
    pub is_unwelcome: bool,
    pub(super) observed: Option<SocketAddr>,
    /// The ports that were reached, if any were tried.
    pub(super) reached: Option<Vec<u16>>,
}

impl Link {
    /// Times a round trip to the peer.
    pub async fn ping(&self) -> Result<Pong, FrameError> {
        self.probe(&[]).await.inspect(|pong| self.note_rtt(pong.rtt))
    }

    pub(super) async fn probe(&self, ports: &[u16]) -> Result<Pong, FrameError> {
        let way = self.way();
        let began = Instant::now();
        let nonce = u64::from_le_bytes(random());
        let probe = Probe { ports: ports.iter().copied().map(u32::from).collect(), nonce };
        let echo: Echo = frame::request(self, PROBE_PROTOCOL, &probe, MAX_LEN).await?;
        if echo.nonce != nonce {
            return Err(FrameError::Malformed);
        }
        let reached = ports.iter().copied().filter(|port| echo.reached.contains(&u32::from(*port)));
        Ok(Pong {
            rtt: began.elapsed(),
            path: way.path(),
            address: way.address(),
            is_unwelcome: echo.unwelcome,
            observed: decode_addresses(&echo.observed).first().copied(),
            reached: echo.tested.then(|| reached.collect()),
        })
    }
}

pub(crate) async fn answer_probe(core: &Core, link: &Link, stream: Stream) {
    let answer = |probe: Probe| async move {
        let way = link.way();
        let unwelcome = link.standing() == Standing::Rejected;
        let mut echo = Echo { unwelcome, nonce: probe.nonce, ..Echo::default() };
        if way.path() == Path::Relayed {
            return Some(echo);
        }
        echo.observed = encode_addresses(&[way.address()]);
        if link.scope() == Scope::Global
            && !unwelcome
            && !probe.ports.is_empty()
            && is_really_at(link, way.address()).await
            && let Ok(_turn) = DIAL_BACKS.try_acquire()
        {
            let ports =
                probe.ports.iter().filter_map(|port| u16::try_from(*port).ok()).take(MAX_PORTS);
            let dials = ports
                .map(|port| dial_back(core, link, (way.address().ip(), port).into(), way.path()));
            echo.reached = join_all(dials).await.into_iter().flatten().map(u32::from).collect();
            echo.tested = true;
        }
        Some(echo)
    };
    let _ = frame::respond(link, stream, MAX_LEN, answer).await;
}

/// quinn reports a new address before the peer has shown that it can hear there. A peer that can
/// forge its source, and moves back and forth at the right moments, can still pass this.
async fn is_really_at(link: &Link, address: SocketAddr) -> bool {
    !link.connection().has_moved() || link.ping().await.is_ok() && link.remote_address() == address
}

/// Gives the port if the link's own machine answers there.
async fn dial_back(core: &Core, link: &Link, address: SocketAddr, path: Path) -> Option<u16> {
    core.policy.scope(address)?;
    let handshake = async {
        match path {
            Path::Tcp => Some(tcp::connect(address, core.tls.clone()).await.ok()?.0),
            _ => Some(peer_id(
                quic::authenticate(core.endpoints.connect_afresh(address).ok()?).await.ok()?.0,
            )),
        }
    };
    let answered = timeout(DIAL_BACK_TIME, handshake).await.ok()??;
    (answered == peer_id(link.machine())).then_some(address.port())
}
