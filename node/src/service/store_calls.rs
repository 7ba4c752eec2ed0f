//! Calls of the event store and the graph store.

use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use kith_xprotocol::store::Request as StoreRequest;
use kith_xprotocol::{Error, Payload};
use serde_json::json;
use tokio::time::sleep_until;

use super::admission::Job;
use super::request::Request;
use crate::event_store::{EventStore, StoreFeed};

/// A subscription ends this long before its call would time out, so that it can give its cursor.
const CLOSING_TIME: Duration = Duration::from_secs(1);

/// Answers a call.
pub(super) async fn handle(
    event_store: &Arc<EventStore>,
    request: Request,
    job: Job,
) -> Result<Payload, Error> {
    let Request { kind, payload, reporter, .. } = request;
    let signed = job.signed.as_deref().cloned();
    let bytes = event_store.core.limits().event_payload_bytes / 8 * 7;
    let subscription = match StoreRequest::parse(&kind, &payload)? {
        StoreRequest::Subscribe(subscription) if job.is_live => subscription,
        _ => return event_store.answer(job.origin, signed, (kind, payload), bytes).await,
    };
    let mut feed = StoreFeed::open(event_store, job.origin, subscription, bytes).await?;
    event_store.record(job.origin, signed, payload).await?;
    loop {
        let page = tokio::select! {
            page = feed.next() => page?,
            () = sleep_until(job.deadline - CLOSING_TIME) => break,
            Some(()) = OptionFuture::from(job.log.as_ref().map(|log| log.abandoned())) => break,
        };
        reporter.chunk(Payload::new(&page)?).await?;
    }
    Payload::new(&json!({"cursor": feed.cursor()}))
}
