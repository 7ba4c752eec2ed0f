//! The key chains that this node's agent holds.

use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::{Changes, Store, StoreError};
use kith_xprotocol::authority::{Chain, Credentials};
use kith_xprotocol::{Error, ErrorCode};

use super::Authority;
use super::callers::MAX_CHAINS;

pub(super) const SPACE: &str = "kith.wallet";

/// A chain that ends at this node's agent.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Held {
    /// The key that it starts from. An agent holds one chain from each.
    pub root: AgentId,
    /// The chain's signed certificates and proofs.
    pub credentials: Credentials,
    /// What those say, once verified.
    pub chain: Chain,
}

impl Held {
    pub(crate) fn new(credentials: Credentials, holder: AgentId) -> Result<Self, Error> {
        let chain = credentials.verify(holder)?;
        let root = chain.issuers().next().unwrap_or(holder);
        Ok(Self { root, credentials, chain })
    }
}

pub(crate) struct Wallet {
    pub(crate) held: Vec<Held>,
    /// Grows with each change, so that peers are shown it again.
    pub(crate) edition: u64,
}

impl Wallet {
    pub(super) async fn load(store: &Store, own: AgentId) -> Result<Self, StoreError> {
        // After agent.key has been replaced, the old key's chains are of no use.
        let records = store.records(SPACE).await?.into_iter();
        let held =
            records.filter_map(|(_, credentials)| Held::new(credentials, own).ok()).collect();
        Ok(Self { held, edition: 1 })
    }
}

impl Authority {
    /// Keeps a chain that ends at this agent, in place of any from the same root.
    ///
    /// From now on it is shown to every agent that this one calls or writes to. Its issuers get no
    /// sight of this agent's events, whatever `credentials` say.
    pub async fn install(self: &Arc<Self>, mut credentials: Credentials) -> Result<Held, Error> {
        credentials.shares_history = false;
        self.hold(credentials).await
    }

    /// As [`install`](Self::install), and lets the chain's issuers list all that this agent has
    /// sent and received: here, and at each node that is shown the chain.
    pub async fn install_sharing_history(
        self: &Arc<Self>,
        mut credentials: Credentials,
    ) -> Result<Held, Error> {
        credentials.shares_history = true;
        self.hold(credentials).await
    }

    async fn hold(self: &Arc<Self>, credentials: Credentials) -> Result<Held, Error> {
        let held = Held::new(credentials, self.core.agent_id())?;
        self.change_wallet(held.root, Some(held.clone()), |_| true).await.map(|_| held)
    }

    /// Forgets the chain from a root, and says whether there was one.
    pub async fn uninstall(self: &Arc<Self>, root: AgentId) -> Result<bool, Error> {
        self.change_wallet(root, None, |present| present.is_some()).await
    }

    /// The chains that this agent holds.
    pub fn held(&self) -> Vec<Held> {
        self.wallet.borrow().held.clone()
    }

    /// Makes a change, if what is held from `root` at that moment `allows` it.
    pub(crate) async fn change_wallet(
        self: &Arc<Self>,
        root: AgentId,
        new: Option<Held>,
        allows: impl FnOnce(Option<&Held>) -> bool + Send + 'static,
    ) -> Result<bool, Error> {
        let this = self.clone();
        let change = async move {
            let mut held = this.held();
            if !allows(held.iter().find(|held| held.root == root)) {
                return Ok(false);
            }
            let changes = match &new {
                Some(new) => Changes::default().put(SPACE, root, &new.credentials),
                None => Changes::default().delete(SPACE, root),
            };
            held.retain(|held| held.root != root);
            held.extend(new);
            if held.len() > MAX_CHAINS {
                let words = format!("an agent holds at most {MAX_CHAINS} chains; uninstall one");
                return Err(Error::new(ErrorCode::QuotaExceeded, words));
            }
            this.core.apply(changes).await?;
            this.wallet
                .send_modify(|wallet| *wallet = Wallet { held, edition: wallet.edition + 1 });
            Ok(true)
        };
        self.core.finish_locked(&self.changing, change).await
    }
}
