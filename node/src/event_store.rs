//! The way to the event store and the graph store: for this node's agent, for a call, and for a
//! client of the mailbox.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use kith_store::{Feed, Origin, Requester, Viewer};
use kith_xprotocol::store::{Page, Request as StoreRequest, Subscribe};
use kith_xprotocol::{CompactEvent, Draft, Error, ErrorCode, Kind, Payload, sign};
use tokio::sync::watch;

use crate::authority::Authority;
use crate::core::Core;

const RECORD_LIFETIME: Duration = Duration::from_secs(60);

/// Answers requests to the store, for whoever makes them.
pub(crate) struct EventStore {
    pub(crate) core: Arc<Core>,
    pub(crate) authority: Arc<Authority>,
}

impl EventStore {
    pub(crate) fn viewer(&self, origin: Origin) -> Viewer {
        let children = self.authority.children(origin);
        if origin != self.core.origin() {
            return Viewer { own: vec![origin.sender], children, rejects: None };
        }
        // The store keeps this after the query, and is itself part of the core.
        let weak = Arc::downgrade(&self.core);
        let rejects = move |Origin { sender, machine }| {
            weak.upgrade().is_none_or(|core| !core.gate.shows(sender, machine))
        };
        let own = self.core.addresses().map(|own| own.id()).into();
        Viewer { own, children, rejects: Some(Arc::new(rejects)) }
    }

    /// Answers a request that is not a subscription, in about `bytes` at most. Only this node's own
    /// agent can ask without having `signed`.
    pub(crate) async fn answer(
        &self,
        origin: Origin,
        signed: Option<CompactEvent>,
        (kind, payload): (Kind, Payload),
        bytes: usize,
    ) -> Result<Payload, Error> {
        let now = self.core.now();
        match StoreRequest::parse(&kind, &payload)? {
            StoreRequest::Read(read) => {
                let response = self.core.store.answer(self.viewer(origin), read, bytes).await?;
                self.record(origin, signed, payload).await?;
                response
            }
            StoreRequest::Write(write) => {
                let event =
                    signed.map_or_else(|| sign_own(&self.core, kind, payload.clone()), Ok)?;
                let request = requester(self, origin, event, payload)?;
                self.core.store.change(request, write, self.core.agent_id(), now).await?
            }
            _ => Err(Error::new(
                ErrorCode::FieldInvalidType,
                "a subscription needs a stream: a live call, or a WebSocket",
            )),
        }
    }

    /// Keeps another's query. A full disk does not stop it from reading.
    pub(crate) async fn record(
        &self,
        origin: Origin,
        signed: Option<CompactEvent>,
        payload: Payload,
    ) -> Result<(), Error> {
        if let Some(event) = signed {
            let request = requester(self, origin, event, payload)?;
            let _ = self.core.store.record_query(request, self.core.now()).await;
        }
        Ok(())
    }
}

fn requester(
    event_store: &EventStore,
    origin: Origin,
    event: CompactEvent,
    payload: Payload,
) -> Result<Requester, Error> {
    let core = &event_store.core;
    let allowance =
        core.config.allowance(event_store.authority.sponsor(origin).is_some(), core.now());
    let viewer = event_store.viewer(origin);
    Ok(Requester { viewer, header: event.header()?, event, payload, allowance })
}

fn sign_own(core: &Core, kind: Kind, payload: Payload) -> Result<CompactEvent, Error> {
    let now = core.now();
    let draft = Draft::new(kind, payload, now, now + RECORD_LIFETIME);
    let event = draft.seal(core.agent_id(), core.agent.public_key(), &core.limits().events())?;
    Ok(sign(&core.agent, vec![event]).swap_remove(0))
}

/// A subscription to the store. It reads from disk, so a slow reader misses nothing and costs
/// nothing.
pub struct StoreFeed {
    event_store: Arc<EventStore>,
    origin: Origin,
    feed: Feed,
    bytes: usize,
    syncs: watch::Receiver<()>,
    is_due: bool,
}

impl StoreFeed {
    pub(crate) async fn open(
        event_store: &Arc<EventStore>,
        origin: Origin,
        request: Subscribe,
        bytes: usize,
    ) -> Result<Self, Error> {
        let syncs = event_store.core.store.syncs();
        let feed = event_store.core.store.subscribe(event_store.viewer(origin), request).await??;
        Ok(Self { event_store: event_store.clone(), origin, feed, bytes, syncs, is_due: true })
    }

    /// Where a later subscription can go on from.
    pub(crate) fn cursor(&self) -> String {
        self.feed.cursor()
    }

    /// Waits for the next page. The first to be `live` may be empty, and no other is. Cancel-safe.
    pub async fn next(&mut self) -> Result<Page, Error> {
        let event_store = &self.event_store;
        loop {
            if !self.is_due {
                let sync = event_store.core.stop.run_until_cancelled(self.syncs.changed()).await;
                sync.and_then(Result::ok).ok_or(kith_store::StoreError::Closed)?;
                self.is_due = true;
            }
            // Asked each time, so that a block or a revocation holds at once.
            if self.origin != event_store.core.origin() {
                event_store.core.gate.check_sender(self.origin)?;
            }
            let viewer = event_store.viewer(self.origin);
            let page = event_store.core.store.follow(viewer, &mut self.feed, self.bytes).await??;
            self.is_due = self.feed.has_more();
            if let Some(page) = page {
                return Ok(page);
            }
        }
    }
}

impl fmt::Debug for StoreFeed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreFeed").field("feed", &self.feed).finish_non_exhaustive()
    }
}
