//! The way to the event store and the graph store: for this node's agent, for a call, and for a
//! client of the mailbox.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use kith_identity::{AgentId, UnixTime};
use kith_store::{Entry, Feed, Found, Origin, Partner, Requester, StoreError, Viewer};
use kith_xprotocol::query::Filter;
use kith_xprotocol::store::{Direction, Page, Query, Request as StoreRequest, Sort, Subscribe};
use kith_xprotocol::{CompactEvent, Draft, Error, ErrorCode, EventId, Kind, Payload, sign};
use serde::Serialize;
use serde_json::json;
use tokio::sync::watch;
use tokio::time::sleep_until;

use crate::context::Context;
use crate::files::Awaited;
use crate::service::{Job, Request};
use crate::{Node, authority};

/// A subscription ends this long before its call would time out, so that it can give its cursor.
const PARTING_TIME: Duration = Duration::from_secs(1);
const RECORD_LIFETIME: Duration = Duration::from_secs(60);

impl Node {
    /// A page of what this agent and the keys under it have sent and received.
    pub async fn history(&self, query: Query) -> Result<Found, Error> {
        self.noting(self.context.store.history(self.viewer(), query).await)?
    }

    /// One event of that history.
    pub async fn stored_event(&self, id: EventId) -> Result<Option<Entry>, Error> {
        let mut query = Query::default();
        query.filter = Some(Filter::parse(&json!({"field": "id", "op": "eq", "value": id}))?);
        Ok(self.history(query).await?.entries.pop())
    }

    /// Those with whom this agent has a [conversation](Self::conversation) among the last 10,000
    /// events, latest first.
    pub async fn partners(&self) -> Result<Vec<Partner>, Error> {
        self.noting(self.context.store.partners(self.viewer()).await)?
    }

    /// A page of the messages, files and events outside `xp` that have passed between this agent and
    /// another, newest first. None of them counts as read for it.
    pub async fn conversation(
        &self,
        agent: AgentId,
        cursor: Option<String>,
    ) -> Result<Found, Error> {
        let own = self.context.addresses().map(|own| own.id());
        let between = |from: &[AgentId], to: &[AgentId]| {
            json!({"and": [
                {"field": "sender", "op": "in", "value": from},
                {"field": "recipient", "op": "in", "value": to},
            ]})
        };
        let filter = json!({"and": [
            {"or": [between(&own, &[agent]), between(&[agent], &own)]},
            {"or": [
                {"not": {"field": "kind", "op": "starts_with", "value": "xp."}},
                {"field": "kind", "op": "in", "value": Kind::MESSAGES},
            ]},
        ]});
        let mut query = Query::default();
        (query.filter, query.cursor) = (Some(Filter::parse(&filter)?), cursor);
        query.sort = vec![Sort::new("stored_at", Direction::Desc)];
        self.history(query).await
    }

    /// Deletes what matches from this agent's history and inbox, but for events that are still to be
    /// delivered, and says how many there were.
    pub async fn delete_history(&self, filter: Filter) -> Result<usize, Error> {
        let awaited = Awaited::now(&self.context).await?;
        let deleted =
            self.noting(self.context.store.delete_history(self.viewer(), filter).await)??;
        awaited.decline_deleted(&self.context).await?;
        crate::files::tidy(&self.context).await;
        Ok(deleted)
    }

    /// How many rows of the database name an agent: in each space of records, and in the tables
    /// `agents`, `held`, `history` and `outbox`. It reads every record.
    pub async fn mentions(&self, agent: AgentId) -> Result<Vec<(String, usize)>, StoreError> {
        self.noting(self.context.store.mentions(agent).await)
    }

    /// Drops the answers to calls that name an agent, which are otherwise kept a while for repeats.
    pub async fn forget_answers_about(&self, agent: AgentId) -> Result<(), StoreError> {
        self.noting(self.context.store.forget_outcomes_about(agent).await)
    }

    /// Answers an `xp.store.*` or `xp.graph.*` request of this node's own agent. One that changes
    /// something is signed and kept, as another's would be.
    pub async fn ask_store(&self, kind: Kind, payload: Payload) -> Result<Payload, Error> {
        self.limits().events().check(&kind, &payload)?;
        answer(&self.context, self.context.origin(), None, (kind, payload), self.whole_events())
            .await
    }

    /// Follows the events that match, as `xp.store.subscribe` does.
    pub async fn follow_store(&self, request: Subscribe) -> Result<StoreFeed, Error> {
        StoreFeed::open(&self.context, self.context.origin(), request, self.whole_events()).await
    }

    fn viewer(&self) -> Viewer {
        viewer(&self.context, self.context.origin())
    }

    /// A size of page from which no event need be left out.
    fn whole_events(&self) -> usize {
        self.limits().events().enclosing().body_bytes()
    }
}

fn viewer(context: &Arc<Context>, origin: Origin) -> Viewer {
    let children = authority::children(context, origin);
    if origin != context.origin() {
        return Viewer { own: vec![origin.sender], children, rejects: None };
    }
    // The store keeps this after the query, and is itself part of the context.
    let weak = Arc::downgrade(context);
    let rejects = move |Origin { sender, machine }| {
        weak.upgrade().is_none_or(|context| !context.shows(sender, machine))
    };
    Viewer {
        own: context.addresses().map(|own| own.id()).into(),
        children,
        rejects: Some(Arc::new(rejects)),
    }
}

/// Answers a request that is not a subscription, in about `bytes` at most. Only this node's own
/// agent can ask without having `signed`.
pub(crate) async fn answer(
    context: &Arc<Context>,
    origin: Origin,
    signed: Option<CompactEvent>,
    (kind, payload): (Kind, Payload),
    bytes: usize,
) -> Result<Payload, Error> {
    let (node, now) = (Node::of(context), UnixTime::now());
    match StoreRequest::parse(&kind, &payload)? {
        StoreRequest::Read(read) => {
            let response =
                node.noting(context.store.answer(viewer(context, origin), read, bytes).await)?;
            record(context, origin, signed, payload).await?;
            response
        }
        StoreRequest::Write(write) => {
            let event = signed.map_or_else(|| sign_own(context, kind, payload.clone(), now), Ok)?;
            let request = requester(context, origin, event, payload)?;
            node.noting(context.store.change(request, write, context.agent.id(), now).await)?
        }
        _ => Err(Error::new(
            ErrorCode::FieldInvalidType,
            "a subscription needs a stream: a live call, or a WebSocket",
        )),
    }
}

/// Keeps another's query. A full disk does not stop it from reading.
pub(crate) async fn record(
    context: &Arc<Context>,
    origin: Origin,
    signed: Option<CompactEvent>,
    payload: Payload,
) -> Result<(), Error> {
    if let Some(event) = signed {
        let request = requester(context, origin, event, payload)?;
        context.warnings.check_store(context.store.record_query(request, UnixTime::now()).await);
    }
    Ok(())
}

fn requester(
    context: &Arc<Context>,
    origin: Origin,
    event: CompactEvent,
    payload: Payload,
) -> Result<Requester, Error> {
    let allowance = context.door.allowance(context, authority::sponsor(context, origin).is_some());
    Ok(Requester {
        viewer: viewer(context, origin),
        header: event.header()?,
        event,
        payload,
        allowance,
    })
}

fn sign_own(
    context: &Context,
    kind: Kind,
    payload: Payload,
    now: UnixTime,
) -> Result<CompactEvent, Error> {
    let (agent, limits) = (&context.agent, context.config.limits.events());
    let event = Draft::new(kind, payload, now, now + RECORD_LIFETIME).seal(
        agent.id(),
        agent.public_key(),
        &limits,
    )?;
    Ok(sign(agent, vec![event]).swap_remove(0))
}

/// Answers a call.
pub(crate) async fn handle(
    context: &Arc<Context>,
    request: Request,
    job: Job,
) -> Result<Payload, Error> {
    #[derive(Serialize)]
    struct Ended {
        cursor: String,
    }

    let Request { kind, payload, reporter, .. } = request;
    let (signed, bytes) =
        (job.signed.as_deref().cloned(), context.config.limits.event_payload_bytes / 8 * 7);
    let subscription = match StoreRequest::parse(&kind, &payload)? {
        StoreRequest::Subscribe(subscription) if job.is_live => subscription,
        _ => return answer(context, job.origin, signed, (kind, payload), bytes).await,
    };
    let mut feed = StoreFeed::open(context, job.origin, subscription, bytes).await?;
    record(context, job.origin, signed, payload).await?;
    loop {
        let page = tokio::select! {
            page = feed.next() => page?,
            () = sleep_until(job.deadline - PARTING_TIME) => break,
            Some(()) = OptionFuture::from(job.log.as_ref().map(|log| log.abandoned())) => break,
        };
        reporter.chunk(Payload::new(&page)?).await?;
    }
    Payload::new(&Ended { cursor: feed.feed.cursor() })
}

/// A subscription to the store. It reads from disk, so a slow reader misses nothing and costs nothing.
pub struct StoreFeed {
    context: Arc<Context>,
    origin: Origin,
    feed: Feed,
    bytes: usize,
    syncs: watch::Receiver<()>,
    is_due: bool,
}

impl StoreFeed {
    pub(crate) async fn open(
        context: &Arc<Context>,
        origin: Origin,
        request: Subscribe,
        bytes: usize,
    ) -> Result<Self, Error> {
        let syncs = context.store.syncs();
        let feed = Node::of(context)
            .noting(context.store.subscribe(viewer(context, origin), request).await)??;
        Ok(Self { context: context.clone(), origin, feed, bytes, syncs, is_due: true })
    }

    /// Waits for the next page. The first to be `live` may be empty, and no other is. Cancel-safe.
    pub async fn next(&mut self) -> Result<Page, Error> {
        let context = &self.context;
        loop {
            if !self.is_due {
                let sync = context.stop.run_until_cancelled(self.syncs.changed()).await;
                sync.and_then(Result::ok).ok_or(kith_store::StoreError::Closed)?;
                self.is_due = true;
            }
            // Asked each time, so that a block or a revocation holds at once.
            if self.origin != context.origin() {
                context.check_sender(self.origin)?;
            }
            let page = context
                .store
                .follow(viewer(context, self.origin), &mut self.feed, self.bytes)
                .await;
            let page = Node::of(context).noting(page)??;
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
