use std::future::poll_fn;
use std::hash::{Hash, Hasher};
use std::io;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt, StreamExt};
use kith_transport::{Link, Stream, StreamProtocol};
use libp2p_core::upgrade::{InboundUpgrade, OutboundUpgrade, UpgradeInfo};
use libp2p_swarm::handler::{ConnectionEvent, FullyNegotiatedOutbound};
use libp2p_swarm::{ConnectionHandler, ConnectionHandlerEvent, THandler, THandlerOutEvent};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep_until, timeout};

use crate::backlog::Backlog;
use crate::router::Gossipsub;

/// The protocol of gossip streams. Each end of a link writes to one at a time.
///
/// A stream starts with its number, and goes on as gossipsub 1.3. When the link moves, the writer
/// finishes one and starts the next, and the reader takes them in order.
pub const GOSSIP_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/gossip/1");
const MESHSUB: &str = "/meshsub/1.3.0";

/// Frames from one link that may be in hand at once. Past this, the peer has to wait.
const FRAMES_IN_HAND: usize = 8;
/// How far behind its successor a stream on a slower path may arrive.
const STRAGGLER_TIME: Duration = Duration::from_secs(10);

type Handler = THandler<Gossipsub>;
type Codec = <Handler as ConnectionHandler>::OutboundProtocol;
type Version = <Codec as UpgradeInfo>::Info;
pub(crate) type Rpc = THandlerOutEvent<Gossipsub>;

/// Moves gossip between one link and the [`Router`](crate::Router).
pub struct Pump {
    pub(crate) link: Link,
    pub(crate) handlers: [Handler; Link::MAX_PATHS],
    pub(crate) backlog: Backlog,
}

impl Pump {
    /// Runs until gossip fails in either direction. The link is of no use after that.
    ///
    /// `inbound` gives the streams that the peer opens for [`GOSSIP_PROTOCOL`].
    pub async fn run(self, inbound: mpsc::Receiver<Stream>, frames: mpsc::Sender<Frame>) {
        let Self { link, handlers, backlog } = self;
        let Some(codec) = handlers[0].listen_protocol().into_upgrade().0.left() else { return };
        let Some(version) = codec.protocol_info().into_iter().find(|p| p.as_ref() == MESHSUB)
        else {
            return;
        };
        let room = Arc::new(Semaphore::new(FRAMES_IN_HAND));
        let ends = Ends { link, codec, version, frames, room, backlog };
        // The router must know the peer's version before it hears its subscriptions.
        ends.pass_on(Rpc::PeerKind(ends.version.kind)).await;
        tokio::select! {
            _ = ends.write(handlers) => {}
            _ = ends.read(inbound) => {}
        }
    }
}

struct Ends {
    link: Link,
    codec: Codec,
    version: Version,
    frames: mpsc::Sender<Frame>,
    room: Arc<Semaphore>,
    backlog: Backlog,
}

impl Ends {
    async fn write(&self, handlers: [Handler; Link::MAX_PATHS]) -> Option<()> {
        for (number, mut handler) in (0..).zip(handlers) {
            let moved = self.link.moved();
            let mut stream = self.link.open(GOSSIP_PROTOCOL).await.ok()?;
            stream.write_all(&[number]).await.ok()?;
            stream.flush().await.ok()?;
            let Ok(protocol) =
                self.codec.clone().upgrade_outbound(stream, self.version.clone()).await;
            let opened = FullyNegotiatedOutbound { protocol, info: () };
            handler.on_connection_event(ConnectionEvent::FullyNegotiatedOutbound(opened));

            // Polling the handler is what writes. If it asks for a new stream, its own has broken.
            let writing = async {
                let mut write = |cx: &mut Context<'_>| self.backlog.watch(|| handler.poll(cx));
                while let ConnectionHandlerEvent::NotifyBehaviour(_) = poll_fn(&mut write).await {}
            };
            tokio::select! {
                biased;
                () = moved => {}
                () = writing => return None,
            }
        }
        None
    }

    /// The handler could read too, but it hides a bad frame, and that must cost the link.
    async fn read(&self, mut inbound: mpsc::Receiver<Stream>) -> Option<()> {
        let mut waiting = [const { None }; Link::MAX_PATHS];
        let mut control = ControlPace::default();
        for turn in 0..Link::MAX_PATHS {
            while waiting[turn].is_none() {
                let is_overtaken = waiting.iter().any(Option::is_some);
                let mut stream = match is_overtaken {
                    true => timeout(STRAGGLER_TIME, inbound.recv()).await.ok()??,
                    false => inbound.recv().await?,
                };
                let mut number = [0];
                stream.read_exact(&mut number).await.ok()?;
                match waiting.get_mut(usize::from(number[0])) {
                    Some(place @ None) => *place = Some(stream),
                    _ => self.link.expel(&"a gossip stream has a wrong number"),
                }
            }
            let stream = waiting[turn].take()?;
            let Ok((mut decoded, _)) =
                self.codec.clone().upgrade_inbound(stream, self.version.clone()).await;
            while let Some(frame) = decoded.next().await {
                let event =
                    frame.map_err(io::Error::from).inspect_err(|error| self.punish(error)).ok()?;
                if let Some(due) = control.count(&event, Instant::now()) {
                    sleep_until(due).await;
                }
                self.pass_on(event).await?;
            }
        }
        None
    }

    /// Ends the link if a frame could not be read through its sender's fault.
    fn punish(&self, error: &io::Error) {
        if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::PermissionDenied) {
            self.link.expel(error);
        }
    }

    async fn pass_on(&self, event: Rpc) -> Option<()> {
        let hold = Hold { _permit: Arc::new(self.room.clone().acquire_owned().await.ok()?) };
        self.frames.send(Frame { link: self.link.clone(), event, hold }).await.ok()
    }
}

/// Gossipsub keeps a peer's message ids for some seconds, however long they are. So control
/// messages are read at no more than a byte a microsecond.
#[derive(Default)]
struct ControlPace {
    bytes: u64,
    /// When what has been read so far is paid for.
    paid: Option<Instant>,
}

impl ControlPace {
    /// When to go on, if the peer is over a second ahead of that rate.
    fn count(&mut self, event: &Rpc, now: Instant) -> Option<Instant> {
        let Rpc::Message { rpc, .. } = event else { return None };
        // The ids are private, and hashing is the one way to their lengths.
        rpc.control_msgs.iter().for_each(|message| message.hash(self));
        let cost = Duration::from_micros(std::mem::take(&mut self.bytes));
        let paid = *self.paid.insert(self.paid.map_or(now, |paid| paid.max(now)) + cost);
        paid.checked_sub(Duration::from_secs(1)).filter(|due| *due > now)
    }
}

impl Hasher for ControlPace {
    fn write(&mut self, bytes: &[u8]) {
        self.bytes += bytes.len() as u64;
    }

    fn finish(&self) -> u64 {
        self.bytes
    }
}

/// What a [`Pump`] has read, for [`Router::handle`](crate::Router::handle).
#[derive(Debug)]
pub struct Frame {
    pub(crate) link: Link,
    pub(crate) event: Rpc,
    pub(crate) hold: Hold,
}

/// Counts a frame against its link for as long as any clone lives.
///
/// Keep one with each message that has to wait, and a peer cannot make many wait.
#[derive(Debug, Clone)]
pub struct Hold {
    _permit: Arc<OwnedSemaphorePermit>,
}
