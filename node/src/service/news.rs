//! For a service whose contracts or subscriptions follow something outside the node.

use std::sync::Arc;

use futures::{Stream, stream};
use kith_identity::AgentId;
use kith_xprotocol::Payload;
use kith_xprotocol::contract::Contract;
use tokio::sync::broadcast::error::RecvError;

use super::host::ServiceHost;

/// Gives more fields for `xp.endpoint.announce`, from the contracts that its reader may use.
pub(super) type Supplement = Arc<dyn Fn(&[&Contract]) -> Payload + Send + Sync>;

/// A sign that something should be looked at again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServiceNews {
    /// What this agent offers has changed. It may be the node's own, or a stranger.
    Changed(AgentId),
    /// This agent has sent `xp.schema.refresh`. It may be a stranger.
    RefreshAsked(AgentId),
    /// A [subscription](ServiceHost::subscribers) has begun or ended.
    Subscribers,
    /// The reader fell behind, so any of these may have happened.
    Missed,
}

impl ServiceHost {
    /// What happens from this call on.
    pub fn service_news(&self) -> impl Stream<Item = ServiceNews> + use<> {
        stream::unfold(self.news.subscribe(), async |mut news| match news.recv().await {
            Ok(item) => Some((item, news)),
            Err(RecvError::Lagged(_)) => Some((ServiceNews::Missed, news)),
            Err(RecvError::Closed) => None,
        })
    }

    /// Adds the fields of an object to each `xp.endpoint.announce`, but for those that the node
    /// writes itself. `fields` is given the contracts that the reader may use, and must not block.
    pub fn supplement_announcement(
        &self,
        fields: impl Fn(&[&Contract]) -> Payload + Send + Sync + 'static,
    ) {
        self.supplements.lock().push(Arc::new(fields));
    }
}
