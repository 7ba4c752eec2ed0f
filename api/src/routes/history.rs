use futures::stream;
use kith_node::XpError;
use kith_ops::Result;
use kith_xprotocol::store::{Page, Subscribe};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::request::Request;
use crate::sse::{Chunk, Events};

operations! {
    "History";

    /// Follow the event store. Each page has its cursor as its id, and `Last-Event-ID` takes the
    /// place of `cursor`. An error is the last item, after which the client can resume. To follow a
    /// peer's store, call `xp.store.subscribe` with `POST /xp/call/stream`.
    POST "/xp/store/subscribe" Messages, resumable;
    FollowStore body(subscription: Subscribe) -> Events<FeedItem> = follow;
}

/// An item of `POST /xp/store/subscribe`.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
#[allow(missing_docs, reason = "the names say it")]
pub enum FeedItem {
    Page(Page),
    Error(XpError),
}

async fn follow(
    FollowStore { mut subscription }: FollowStore,
    request: &Request,
) -> Result<Events<FeedItem>> {
    subscription.cursor = request.last_event_id()?.map(|id| id.to_string()).or(subscription.cursor);
    let feed = request.cx.node.history().follow(subscription).await?;
    let chunks = stream::unfold(Some(feed), async |feed| {
        let mut feed = feed?;
        let mut chunk = Chunk::new();
        match feed.next().await {
            Ok(page) => {
                chunk.push("page", page.cursor.parse().ok(), &FeedItem::Page(page));
                Some((chunk, Some(feed)))
            }
            Err(error) => {
                chunk.push("error", None, &FeedItem::Error(error));
                Some((chunk, None))
            }
        }
    });
    Ok(Events::new(request, chunks))
}
