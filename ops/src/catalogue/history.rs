//! All that was sent and received, and the event and graph stores.

use kith_node::{
    AgentId, CorrelationId, Delivery, EventId, Filter, HistoryEntry, Kind, Payload, UnixTime,
    XpError,
};
use kith_relay::Domain;
use kith_xprotocol::store::{Annotations, Query};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::{Context, Deleted, DeliveryState, Result};

operations! {
    "History";

    /// Search what was sent and received. The body is the payload of `xp.store.query`.
    POST "/xp/history" Messages;
    SearchHistory query {
        /// Give only the messages whose text or file's name has all these words. Case, accents and
        /// punctuation make no difference. Such a search sorts only by `stored_at`, gives the newest
        /// first by default, and counts no further than a page without `exact_total`.
        grep: Option<String>,
    } body(query: Query) -> HistoryPage = search;

    /// Delete the events that match a filter.
    POST "/xp/history/delete" Messages;
    DeleteHistory body #[serde(deny_unknown_fields)] { filter: Filter } -> Deleted =
        |op, cx| Deleted { deleted: cx.node.history().delete(op.filter).await? };

    /// Ask the event store. The body is the payload of `xp.store.OPERATION`. An unknown field or
    /// parameter is refused. To ask a peer's store, call that kind with `POST /xp/call`.
    POST "/xp/store/{operation}" Messages;
    AskStore(operation: String) query #[serde(deny_unknown_fields)] {
        /// A domain, to ask its endpoint's store in place of this node's.
        at: Option<Domain>,
    } body(payload: Payload) -> StoreResult =
        |op, cx| ask(cx, op.at, Kind::new("xp.store").child(&op.operation)?, op.payload).await?;

    /// Ask the graph store. The body is the payload of `xp.graph.OPERATION`, such as
    /// `xp.graph.group.define`. An unknown field or parameter is refused.
    POST "/xp/graph/{operation}" Messages;
    AskGraph(operation: String) query #[serde(deny_unknown_fields)] {
        /// A domain, to ask its endpoint's store in place of this node's.
        at: Option<Domain>,
    } body(payload: Payload) -> StoreResult =
        |op, cx| ask(cx, op.at, Kind::new("xp.graph").child(&op.operation)?, op.payload).await?;
}

shapes! {
    /// A page of the events that match a search.
    HistoryPage {
        events: Vec<HistoryItem>,
        /// How many events match, on all pages.
        total_matching: u64,
        /// False if counting stopped early, which `exact_total` prevents.
        total_is_exact: bool,
        /// The `cursor` for the next page, if there is one.
        next_cursor: Option<String>,
    }
    /// An event that was sent or received. `event` is the signed original,
    /// which has the parties' addresses.
    HistoryItem {
        id: EventId,
        sender: AgentId,
        recipient: Option<AgentId>,
        kind: Kind,
        correlation_id: CorrelationId,
        /// When it was made, by its sender's clock.
        timestamp: UnixTime,
        /// When this node stored it.
        stored_at: UnixTime,
        /// Absent if this node cannot read it.
        #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
        payload: Option<Payload>,
        /// For an event that was sent, until a week after it expires or its failure is dismissed.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        state: Option<DeliveryState>,
        annotations: Annotations,
        event: Box<RawValue>,
    }
    /// The payload of the store's response.
    StoreResult { result: Payload }
}

async fn search(op: SearchHistory, cx: &Context) -> Result<HistoryPage> {
    let page = match &op.grep {
        Some(words) => cx.node.history().grep(words, op.query).await?,
        None => cx.node.history().search(op.query).await?,
    };
    let ids = page.entries.iter().map(|entry| entry.event.id).collect();
    let deliveries = cx.node.outbox().deliveries(ids).await?;
    Ok(HistoryPage {
        events: page.entries.into_iter().zip(deliveries).map(item).collect::<Result<_, _>>()?,
        total_matching: page.total,
        total_is_exact: page.total_is_exact,
        next_cursor: page.next_cursor,
    })
}

async fn ask(
    cx: &Context,
    at: Option<Domain>,
    kind: Kind,
    payload: Payload,
) -> Result<StoreResult> {
    let result = match at {
        Some(domain) => cx.node.mailboxes().ask(cx.endpoint(&domain).await?, kind, payload).await,
        None => cx.node.history().ask(kind, payload).await,
    };
    Ok(StoreResult { result: result? })
}

fn item((entry, delivery): (HistoryEntry, Option<Delivery>)) -> Result<HistoryItem, XpError> {
    let header = entry.event.header()?;
    Ok(HistoryItem {
        id: entry.event.id,
        sender: header.sender.id(),
        recipient: header.recipient.map(|to| to.id()),
        kind: header.kind,
        correlation_id: header.correlation_id,
        timestamp: header.timestamp,
        stored_at: entry.stored_at,
        payload: entry.payload,
        state: delivery.as_ref().map(Into::into),
        annotations: entry.annotations,
        event: entry.event.to_json()?,
    })
}

/// A payload of `null` is still a payload.
fn present<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Payload>, D::Error> {
    Payload::deserialize(deserializer).map(Some)
}
