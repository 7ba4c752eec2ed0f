use std::future::poll_fn;
use std::io;
use std::sync::Arc;

use futures::StreamExt;
use kith_transport::{Link, Stream, StreamProtocol};
use libp2p_core::upgrade::{InboundUpgrade, OutboundUpgrade, UpgradeInfo};
use libp2p_swarm::handler::{ConnectionEvent, FullyNegotiatedOutbound};
use libp2p_swarm::{ConnectionHandler, ConnectionHandlerEvent, THandler, THandlerOutEvent};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::router::Gossipsub;

/// The protocol of gossip streams. Each end of a link opens one, and only writes to it.
pub const GOSSIP_PROTOCOL: StreamProtocol = StreamProtocol::new("/meshsub/1.3.0");

/// Frames from one link that may be in hand at once. Past this, the peer has to wait.
const FRAMES_IN_HAND: usize = 8;

type Handler = THandler<Gossipsub>;
type Codec = <Handler as ConnectionHandler>::OutboundProtocol;

/// Moves gossip between one link and the [`Router`](crate::Router).
pub struct Pump {
    link: Link,
    handler: Handler,
}

impl Pump {
    pub(crate) fn new(link: Link, handler: Handler) -> Self {
        Self { link, handler }
    }

    /// Runs until gossip fails in either direction. The link is of no use after that.
    ///
    /// `inbound` gives the streams that the peer opens for [`GOSSIP_PROTOCOL`].
    pub async fn run(self, mut inbound: mpsc::Receiver<Stream>, frames: mpsc::Sender<Frame>) {
        let Self { link, mut handler } = self;
        let Some(codec) = handler.listen_protocol().into_upgrade().0.left() else { return };
        let Some(version) =
            codec.protocol_info().into_iter().find(|p| p.protocol == GOSSIP_PROTOCOL)
        else {
            return;
        };
        let outlet = Outlet { link: &link, frames, room: Arc::new(Semaphore::new(FRAMES_IN_HAND)) };

        let Ok(stream) = link.open(GOSSIP_PROTOCOL).await else { return };
        let Ok(protocol) = Codec::upgrade_outbound(codec.clone(), stream, version.clone()).await;
        let opened = FullyNegotiatedOutbound { protocol, info: () };
        handler.on_connection_event(ConnectionEvent::FullyNegotiatedOutbound(opened));

        // Polling the handler is what writes. If it asks for another stream, its first has broken.
        let write = async {
            while let ConnectionHandlerEvent::NotifyBehaviour(event) =
                poll_fn(|cx| handler.poll(cx)).await
            {
                outlet.send(event).await?;
            }
            Some(())
        };
        // The handler could read too, but it hides a bad frame, and that must cost the link.
        let read = async {
            let stream = inbound.recv().await?;
            let Ok((mut decoded, _)) = Codec::upgrade_inbound(codec, stream, version).await;
            loop {
                match decoded.next().await?.map_err(io::Error::from) {
                    Ok(event) => outlet.send(event).await?,
                    Err(error) if is_senders_fault(&error) => break link.expel(&error),
                    Err(_) => break,
                }
            }
            Some(())
        };
        // Writing first: the handler's first event names the peer's version, which the router must
        // know before it hears the peer's subscriptions.
        tokio::select! {
            biased;
            _ = write => {}
            _ = read => {}
        }
    }
}

fn is_senders_fault(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::PermissionDenied)
}

struct Outlet<'a> {
    link: &'a Link,
    frames: mpsc::Sender<Frame>,
    room: Arc<Semaphore>,
}

impl Outlet<'_> {
    async fn send(&self, event: THandlerOutEvent<Gossipsub>) -> Option<()> {
        let hold = Hold { _permit: Arc::new(self.room.clone().acquire_owned().await.ok()?) };
        self.frames.send(Frame { link: self.link.clone(), event, hold }).await.ok()
    }
}

/// What a [`Pump`] has read, for [`Router::handle`](crate::Router::handle).
#[derive(Debug)]
pub struct Frame {
    pub(crate) link: Link,
    pub(crate) event: THandlerOutEvent<Gossipsub>,
    pub(crate) hold: Hold,
}

/// Counts a frame against its link for as long as any clone lives.
///
/// Keep one with each message that has to wait, and a peer cannot make many wait.
#[derive(Debug, Clone)]
pub struct Hold {
    _permit: Arc<OwnedSemaphorePermit>,
}
