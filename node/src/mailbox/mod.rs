//! This node as a mailbox: a relay that holds events for those who are away.
//!
//! Whichever way a client comes, on a link, over the web or from this same node, it gets a
//! [`Session`], and everything that it leaves passes one [`admission`].

use std::sync::Arc;

use kith_store::{StoreError, Usage};
use kith_transport::Stream;

use crate::event_store::EventStore;
use crate::mail::{MAX_EVENT_STREAMS, Mailboxes, Pipe, RELAY_PROTOCOL};
use crate::mesh::{Peer, Protocol, Router};

mod admission;
mod commands;
mod session;

pub use admission::MailboxServer;
pub(crate) use admission::Visitor;
pub use session::Session;

/// A client may connect under two keys, and a new stream may come before the old one has ended.
const MAX_SESSIONS: usize = 2 * MAX_EVENT_STREAMS;

impl MailboxServer {
    pub(crate) fn start(
        event_store: &Arc<EventStore>,
        mailboxes: &Mailboxes,
        router: &mut Router,
    ) -> Arc<Self> {
        let server = Arc::new(Self::new(event_store));
        let protocol = Protocol::lasting(RELAY_PROTOCOL, MAX_SESSIONS).open_to_rejected();
        router.serve(protocol, &server, Self::serve);
        let weak = Arc::downgrade(&server);
        let _ = mailboxes.own.set(Box::new(move || weak.upgrade()?.connect_locally()));
        server
    }

    /// Begins a session for a client that has come by some other way than a link, or gives `None`
    /// if this node is not a mailbox.
    pub fn session(self: &Arc<Self>) -> Option<Session> {
        Session::new(self, None)
    }

    /// What this node holds for others, or `None` if it is not a mailbox.
    pub async fn usage(&self) -> Result<Option<Usage>, StoreError> {
        let usage = self.core.store.usage().await?;
        Ok(self.core.config.mailbox.as_ref().map(|_| usage))
    }

    /// Serves a stream that a peer has opened. A node that is not a mailbox just ends it.
    async fn serve(self: Arc<Self>, peer: Arc<Peer>, stream: Stream) {
        if let Some(session) = Session::new(&self, Some(peer.origin())) {
            let limit = self.core.limits().relay_message_bytes();
            session.serve(Pipe::of_stream(peer, stream, limit)).await;
        }
    }

    /// Begins a session for this node's own agent.
    fn connect_locally(self: &Arc<Self>) -> Option<Pipe> {
        let session = Session::new(self, Some(self.core.origin()))?;
        let (near, far) = Pipe::pair();
        self.core.spawn(session.serve(far));
        Some(near)
    }
}
