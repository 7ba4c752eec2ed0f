//! The key chains that callers have shown.
//!
//! They are on disk because a queued request or a subscription may need one after a restart. One
//! that is forgotten is shown again when its holder is next refused.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use hashlink::LruCache;
use kith_identity::AgentId;
use kith_store::{Changes, Origin, Store, StoreError};
use kith_xprotocol::authority::{Chain, Credentials, Standing};
use kith_xprotocol::{Error, Payload};
use serde::{Deserialize, Serialize};

use super::Authority;

pub(super) const SPACE: &str = "kith.callers";
const MAX_CALLERS: usize = 10_000;
/// The most chains that one key may hold or show.
pub(crate) const MAX_CHAINS: usize = 4;

/// The payload of `xp.key.present`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Presentation {
    pub(crate) chains: Vec<Credentials>,
}

/// The payload of its response.
#[derive(Serialize, Deserialize)]
pub(crate) struct Presented {
    /// How many lead from a key that the node knows.
    pub(crate) recognized: usize,
}

pub(super) struct Callers {
    chains: LruCache<AgentId, Arc<[Chain]>>,
    /// How many callers each key stands above.
    issuers: HashMap<AgentId, usize>,
}

impl Callers {
    pub(super) async fn load(store: &Store) -> Result<Self, StoreError> {
        let mut callers = Self { chains: LruCache::new_unbounded(), issuers: HashMap::new() };
        for (caller, chains) in store.records(SPACE).await? {
            if let Ok(caller) = caller.parse() {
                callers.insert(caller, chains);
            }
        }
        Ok(callers)
    }

    pub(super) fn chains(&mut self, caller: AgentId) -> Arc<[Chain]> {
        self.chains.get(&caller).cloned().unwrap_or_default()
    }

    /// Whether a key holds a chain or stands in one.
    pub(super) fn involves(&self, key: AgentId) -> bool {
        self.chains.contains_key(&key) || self.issuers.contains_key(&key)
    }

    /// The callers that have shown a chain with `issuer` in it.
    pub(super) fn under(&self, issuer: AgentId) -> Vec<(AgentId, Arc<[Chain]>)> {
        let callers =
            self.issuers.contains_key(&issuer).then_some(&self.chains).into_iter().flatten();
        let under = callers.filter(|(_, chains)| issuers(chains).contains(&issuer));
        under.map(|(caller, chains)| (*caller, chains.clone())).collect()
    }

    fn insert(&mut self, caller: AgentId, chains: Arc<[Chain]>) {
        self.remove(caller);
        issuers(&chains).into_iter().for_each(|key| *self.issuers.entry(key).or_default() += 1);
        self.chains.insert(caller, chains);
    }

    fn remove(&mut self, caller: AgentId) {
        for key in issuers(&self.chains.remove(&caller).unwrap_or_default()) {
            match self.issuers.get_mut(&key) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.issuers.remove(&key),
            }
        }
    }

    /// Who has to go before `newcomer` fits: the oldest under the narrowest issuer that stands
    /// above most callers, so that a key that mints others displaces its own.
    fn surplus(&self, newcomer: AgentId) -> Option<AgentId> {
        if self.chains.len() < MAX_CALLERS || self.chains.contains_key(&newcomer) {
            return None;
        }
        let counts = || self.issuers.iter().map(|(key, count)| (*count, *key));
        let (_, crowded) = counts()
            .filter(|(count, _)| *count > MAX_CALLERS / 2)
            .min()
            .or_else(|| counts().max())?;
        let is_under =
            |chains: &[Chain]| chains.iter().flat_map(Chain::issuers).any(|key| key == crowded);
        self.chains.iter().find(|(_, chains)| is_under(chains)).map(|(caller, _)| *caller)
    }
}

fn issuers(chains: &[Chain]) -> HashSet<AgentId> {
    chains.iter().flat_map(Chain::issuers).collect()
}

impl Authority {
    pub(crate) async fn take_chains(
        self: &Arc<Self>,
        origin: Origin,
        shown: Presentation,
    ) -> Result<Payload, Error> {
        let mut chains = Vec::new();
        for (index, credentials) in shown.chains.iter().enumerate() {
            let chain =
                credentials.verify(origin.sender).map_err(|e| e.at(format!("chains[{index}]")))?;
            if chain.issuers().any(|key| self.standing(key, origin) == Standing::Contact) {
                chains.push(chain);
            }
        }
        let response = Payload::new(&Presented { recognized: chains.len() });
        let caller = origin.sender;
        if chains.is_empty() || *self.callers.lock().chains(caller) == *chains {
            return response;
        }
        let this = self.clone();
        let saving = async move {
            let surplus = this.callers.lock().surplus(caller);
            let changes =
                surplus.iter().fold(Changes::default(), |all, old| all.delete(SPACE, old));
            this.core.apply(changes.put(SPACE, caller, &chains)).await?;
            let mut callers = this.callers.lock();
            surplus.into_iter().for_each(|old| callers.remove(old));
            callers.insert(caller, chains.into());
            response
        };
        self.core.finish_locked(&self.changing, saving).await
    }
}
