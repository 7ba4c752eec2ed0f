//! The key chains that callers have shown.
//!
//! They are on disk because a queued request or a subscription may need one after a restart. One
//! that is forgotten is shown again when its holder is next refused.

use std::sync::Arc;

use hashlink::LruCache;
use kith_identity::AgentId;
use kith_store::{Changes, Origin, Store, StoreError};
use kith_xprotocol::authority::{Chain, Credentials, Standing};
use kith_xprotocol::{Error, Payload};
use serde::{Deserialize, Serialize};

use crate::Node;

const SPACE: &str = "kith.callers";
const MAX_CALLERS: usize = 10_000;
/// For one key.
pub(crate) const MAX_CHAINS: usize = 4;

/// The payload of `xp.key.present`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Presentation {
    pub(super) chains: Vec<Credentials>,
}

/// The payload of its response.
#[derive(Serialize, Deserialize)]
pub(super) struct Presented {
    /// How many lead from a key that the node knows.
    pub(super) recognized: usize,
}

pub(super) struct Callers(LruCache<AgentId, Arc<[Chain]>>);

impl Callers {
    pub(super) async fn load(store: &Store) -> Result<Self, StoreError> {
        let mut callers = LruCache::new_unbounded();
        let records = store.records(SPACE).await?.into_iter();
        callers.extend(records.filter_map(|(key, chains)| Some((key.parse().ok()?, chains))));
        Ok(Self(callers))
    }

    pub(super) fn chains(&mut self, caller: AgentId) -> Arc<[Chain]> {
        self.0.get(&caller).cloned().unwrap_or_default()
    }

    fn make_room(&mut self) -> Option<AgentId> {
        (self.0.len() >= MAX_CALLERS).then(|| self.0.remove_lru())?.map(|(oldest, _)| oldest)
    }

    /// Every key that holds a chain or stands in one.
    pub(super) fn keys(&self) -> impl Iterator<Item = AgentId> {
        let issuers = self.0.iter().flat_map(|(_, chains)| chains.iter().flat_map(Chain::issuers));
        self.0.iter().map(|(holder, _)| *holder).chain(issuers)
    }
}

pub(crate) async fn take_chains(
    node: &Node,
    origin: Origin,
    shown: Presentation,
) -> Result<Payload, Error> {
    let mut chains = Vec::new();
    for (index, credentials) in shown.chains.iter().enumerate() {
        let chain =
            credentials.verify(origin.sender).map_err(|e| e.at(format!("chains[{index}]")))?;
        if chain
            .issuers()
            .any(|key| super::standing(&node.context, key, origin) == Standing::Contact)
        {
            chains.push(chain);
        }
    }
    let response = Payload::new(&Presented { recognized: chains.len() });
    let owned = node.clone();
    node.finish(async move {
        let (keeper, caller) = (&owned.context.authority, origin.sender);
        if chains.is_empty() || *keeper.callers.lock().chains(caller) == *chains {
            return response;
        }
        let _turn = keeper.changing.lock().await;
        let mut changes = Changes::default();
        if let Some(oldest) = keeper.callers.lock().make_room() {
            changes = changes.delete(SPACE, oldest);
        }
        owned.apply(changes.put(SPACE, caller, &chains)).await?;
        keeper.callers.lock().0.insert(caller, chains.into());
        response
    })
    .await
}
