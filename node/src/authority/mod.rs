//! The node's grants, key chains and revocations: on disk, in force, and shown to others.
//!
//! The rules are in [`kith_xprotocol::authority`]. Each change here is synced before it takes
//! effect.

use std::sync::Arc;

use kith_contacts::TrustDecision;
use kith_identity::{AgentId, UnixTime};
use kith_store::{Origin, StoreError};
use kith_xprotocol::authority::{
    Authority as Rules, Caller, Chain, Grants, Offers, Permit, Standing,
};
use kith_xprotocol::contract::{Access, Auth};
use kith_xprotocol::{Error, Kind};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use crate::core::{Core, Listeners, RateLimiter, unavailable};
use crate::mail::Outbox;
use crate::mesh::{Mesh, Protocol, Router};

mod callers;
mod certificates;
mod grantees;
mod grants;
mod revocations;
mod spread;
mod suspension;
mod wallet;

use callers::Callers;
pub(crate) use callers::{MAX_CHAINS, Presentation, Presented};
pub(crate) use certificates::Proven;
use revocations::Feed;
pub use revocations::Revoked;
use spread::REVOCATIONS_PROTOCOL;
pub use suspension::Suspended;
use suspension::Suspension;
pub(crate) use suspension::suspend;
pub use wallet::Held;
use wallet::Wallet;

/// The grants that a node has made, the key chains that it has issued or holds, and revocations.
///
/// ```no_run
/// # use kith_node::{Grant, Node, XpError};
/// # async fn example(node: Node, grant: Grant) -> Result<(), XpError> {
/// let id = node.authority().grant(grant).await?;
/// node.authority().revoke_grant(id).await?;
/// # Ok(()) }
/// ```
pub struct Authority {
    pub(crate) core: Arc<Core>,
    mesh: Arc<Mesh>,
    outbox: Arc<Outbox>,
    pub(crate) listeners: Listeners<Reassessment>,
    pub(crate) wallet: watch::Sender<Wallet>,
    suspension: RwLock<Suspension>,
    callers: Mutex<Callers>,
    feed: watch::Sender<Feed>,
    /// Keyed by whether the peer is a contact.
    budget: RateLimiter<bool>,
    /// Held from before a change is written until it is in force.
    changing: Arc<tokio::sync::Mutex<()>>,
}

/// Why others may now do more or less than before.
pub(crate) enum Reassessment {
    /// This key, or team, has been given a grant.
    Granted(AgentId),
    /// This key, or team, has lost a grant.
    GrantEnded(AgentId),
    KeyRevoked,
    /// What a restore had suspended is in force again.
    Confirmed,
}

impl Authority {
    pub(crate) async fn load(
        mesh: &Arc<Mesh>,
        outbox: &Arc<Outbox>,
        router: &mut Router,
    ) -> Result<Arc<Self>, StoreError> {
        let core = &mesh.core;
        let store = &core.store;
        grantees::suspend_leftovers(store, &core.contacts).await?;
        let mut rules = Rules::default();
        let mut suspended = Grants::default();
        for (_, stored) in store.records::<grants::Stored>(grants::SPACE).await? {
            let grants = match stored.is_suspended {
                Some(true) => &mut suspended,
                _ => &mut rules.grants,
            };
            grants.insert(stored.id, Arc::new(stored.grant));
        }
        let feed = Feed::load(store, &mut rules.revocations).await?;
        *core.gate.rules.write() = rules;
        let authority = Arc::new(Self {
            core: core.clone(),
            mesh: mesh.clone(),
            outbox: outbox.clone(),
            listeners: Listeners::new(),
            wallet: watch::Sender::new(Wallet::load(store, core.agent_id()).await?),
            suspension: Suspension::load(core, suspended).await?.into(),
            callers: Callers::load(store).await?.into(),
            feed: watch::Sender::new(feed),
            budget: RateLimiter::new(spread::BUDGET),
            changing: Default::default(),
        });
        // Revocations are taken from anyone, since a rejected peer may bring its own.
        let protocol = Protocol::requests(REVOCATIONS_PROTOCOL).open_to_rejected();
        router.serve(protocol, &authority, spread::take_revocations);
        router.with_each_peer(&authority, spread::spread_revocations);
        Ok(authority)
    }

    /// Whether a sender may make a call at some time, by the present grants and trust.
    ///
    /// A grant that rests on a team waits until the node knows that its holder is still a member.
    pub(crate) fn authorize(
        &self,
        origin: Origin,
        need: (&Kind, &Auth),
        offers: &Offers,
        at: UnixTime,
    ) -> Result<Permit, Error> {
        let chains = self.chains_of(origin.sender);
        let gate = &self.core.gate;
        let decide = |must_be_confirmed: bool| {
            let teams = |key| {
                let teammates = gate.teammates.read();
                let is_confirmed = |team| teammates.is_confirmed(team, key, self.core.agent_id());
                let teams = teammates.teams_of(key).iter();
                let teams = teams.filter(|team| !must_be_confirmed || is_confirmed(**team));
                Vec::from_iter(teams.map(|team| team.party()))
            };
            let standing =
                |key| match self.standing_by(gate.trust_of_contacts(key, origin.machine), key) {
                    Standing::Stranger if !teams(key).is_empty() => Standing::Contact,
                    standing => standing,
                };
            let caller = Caller::new(origin.sender, &chains, &standing).in_teams(&teams);
            gate.rules.read().authorize(caller, need, offers, at)
        };
        decide(need.1.access == Access::Grant).map_err(|refusal| match decide(false) {
            Ok(_) => unconfirmed(),
            Err(_) => refusal,
        })
    }

    /// The contact that answers for a sender: itself, or the highest in a chain of its that holds.
    pub(crate) fn sponsor(&self, origin: Origin) -> Option<AgentId> {
        let chains = self.chains_of(origin.sender);
        let standing = |key| self.standing(key, origin);
        let caller = Caller::new(origin.sender, &chains, &standing);
        self.core.gate.rules.read().sponsor(caller, self.core.now())
    }

    /// The keys that stand under the sender by chains that hold, and have asked that it see their
    /// events.
    pub(crate) fn children(&self, origin: Origin) -> Vec<AgentId> {
        if self.is_suspended() {
            return Vec::new();
        }
        let now = self.core.now();
        let mut shown = self.callers.lock().under(origin.sender);
        let own = self.wallet.borrow().held.iter().map(|held| held.chain.clone()).collect();
        shown.push((self.core.agent_id(), own));
        let standing = |key| self.standing(key, origin);
        shown.retain(|(child, chains)| {
            let caller = Caller::new(*child, chains, &standing);
            self.core.gate.rules.read().overseers(caller, now).contains(&origin.sender)
        });
        shown.into_iter().map(|(child, _)| child).collect()
    }

    /// The chains that a key has shown, if they count.
    fn chains_of(&self, key: AgentId) -> Arc<[Chain]> {
        match self.is_suspended() {
            true => Arc::default(),
            false => self.callers.lock().chains(key),
        }
    }

    /// An issuer's pins hold for the keys under it, or a thief could certify its way past them.
    fn standing(&self, key: AgentId, origin: Origin) -> Standing {
        self.standing_by(self.core.gate.trust_of_known(key, origin.machine), key)
    }

    fn standing_by(&self, decision: TrustDecision, key: AgentId) -> Standing {
        match decision {
            decision if decision.is_rejected() => Standing::Rejected,
            decision if decision.is_accepted() || key == self.core.agent_id() => Standing::Contact,
            _ => Standing::Stranger,
        }
    }
}

fn unconfirmed() -> Error {
    let words = "the node has yet to hear from another member that the caller is still in the team";
    unavailable(words).with_executed(false)
}
