//! Where each protocol registers, so that the mesh names none of them.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, select_all};
use kith_transport::{Incoming, Standing, Stream, StreamProtocol};
use tokio::sync::Semaphore;
use tracing::{Instrument, debug_span};

use super::peer::Peer;
use crate::core::Core;

/// Requests of all protocols together that one peer may have open.
const MAX_REQUESTS: usize = 16;

type Handler = Box<dyn Fn(Arc<Peer>, Stream) -> BoxFuture<'static, ()> + Send + Sync>;
type PeerTask = Box<dyn Fn(Arc<Peer>) -> BoxFuture<'static, ()> + Send + Sync>;

/// What a node does on its links.
#[derive(Default)]
pub(crate) struct Router {
    handlers: Vec<(Protocol, Handler)>,
    peer_tasks: Vec<PeerTask>,
}

impl Router {
    /// Has `handler` take each stream that a peer opens for `protocol`.
    pub(crate) fn serve<T: Send + Sync + 'static, F: Future<Output = ()> + Send + 'static>(
        &mut self,
        protocol: Protocol,
        part: &Arc<T>,
        handler: fn(Arc<T>, Arc<Peer>, Stream) -> F,
    ) {
        let part = part.clone();
        let handler = move |peer, stream| handler(part.clone(), peer, stream).boxed();
        self.handlers.push((protocol, Box::new(handler)));
    }

    /// Has `task` run for each peer that the gate lets in. It ends with the link, and the link with
    /// it.
    pub(crate) fn with_each_peer<
        T: Send + Sync + 'static,
        F: Future<Output = ()> + Send + 'static,
    >(
        &mut self,
        part: &Arc<T>,
        task: fn(Arc<T>, Arc<Peer>) -> F,
    ) {
        let part = part.clone();
        self.peer_tasks.push(Box::new(move |peer| task(part.clone(), peer).boxed()));
    }

    pub(super) fn names(&self) -> impl Iterator<Item = StreamProtocol> {
        self.handlers.iter().map(|(protocol, _)| protocol.name.clone())
    }

    /// Runs a peer's tasks until one of them ends.
    pub(super) async fn run_tasks(&self, peer: &Arc<Peer>) {
        select_all(self.peer_tasks.iter().map(|task| task(peer.clone()))).await;
    }

    /// Gives each stream that a peer opens to its handler. One that there is no room for is
    /// dropped.
    pub(super) async fn dispatch(&self, core: &Core, peer: &Arc<Peer>, mut incoming: Incoming) {
        let requests = Arc::new(Semaphore::new(MAX_REQUESTS));
        let permits =
            Vec::from_iter(self.handlers.iter().map(|(protocol, _)| match protocol.limit {
                Limit::Lasting(most) => Arc::new(Semaphore::new(most)),
                _ => requests.clone(),
            }));
        while let Some((name, stream)) = incoming.accept().await {
            let mut all = self.handlers.iter().zip(&permits);
            let Some(((protocol, handler), permits)) = all.find(|((it, _), _)| it.name == name)
            else {
                continue;
            };
            if protocol.limit != Limit::Own {
                peer.pace().await;
            }
            if peer.link.standing() == Standing::Rejected && !protocol.is_open_to_rejected {
                continue;
            }
            let permit = match protocol.limit {
                Limit::Requests => permits.clone().acquire_owned().await.ok(),
                Limit::Lasting(_) => permits.clone().try_acquire_owned().ok(),
                Limit::Own => {
                    handler(peer.clone(), stream).await;
                    continue;
                }
            };
            if let Some(permit) = permit {
                let span = debug_span!("stream", peer = %peer.agent().short(), protocol = %name);
                core.spawn(handler(peer.clone(), stream).map(|()| drop(permit)).instrument(span));
            }
        }
    }
}

/// A protocol's name, and the terms on which its streams are taken up.
pub(crate) struct Protocol {
    name: StreamProtocol,
    limit: Limit,
    is_open_to_rejected: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Limit {
    Requests,
    Lasting(usize),
    Own,
}

impl Protocol {
    /// Its streams are brief, so a new one waits its turn among the peer's other requests.
    pub(crate) fn requests(name: StreamProtocol) -> Self {
        Self { name, limit: Limit::Requests, is_open_to_rejected: false }
    }

    /// Its streams last, so to wait would hold up every other. Past `most`, a new one is dropped.
    pub(crate) fn lasting(name: StreamProtocol, most: usize) -> Self {
        Self { limit: Limit::Lasting(most), ..Self::requests(name) }
    }

    /// Its handler applies limits of its own. The peer's next stream waits until it returns.
    pub(crate) fn self_limited(name: StreamProtocol) -> Self {
        Self { limit: Limit::Own, ..Self::requests(name) }
    }

    /// Lets an agent that the gate rejects open it too. The handler must then ask the gate itself.
    pub(crate) fn open_to_rejected(self) -> Self {
        Self { is_open_to_rejected: true, ..self }
    }
}
