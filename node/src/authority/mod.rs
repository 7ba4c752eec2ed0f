//! The node's grants, key chains and revocations: on disk, in force, and shown to others.
//!
//! The rules are in [`kith_xprotocol::authority`]. Each change here is synced before it takes effect.

use std::sync::Arc;

use kith_contacts::ContactStore;
use kith_identity::{AgentId, UnixTime};
use kith_store::{Origin, Store, StoreError};
use kith_xprotocol::authority::{Authority, Caller, Chain, Grants, Permit, Standing};
use kith_xprotocol::contract::Auth;
use kith_xprotocol::{Error, Kind};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use crate::context::Context;

mod callers;
mod certificates;
mod grantees;
mod grants;
mod revocations;
mod spread;
mod suspension;
mod wallet;

use callers::Callers;
pub(crate) use callers::{MAX_CHAINS, take_chains};
pub(crate) use certificates::prove;
use revocations::Feed;
pub use revocations::Revoked;
pub(crate) use revocations::take_statement;
pub(crate) use spread::{REVOCATIONS_PROTOCOL, spread_revocations, take_revocations};
pub use suspension::Suspended;
use suspension::Suspension;
pub(crate) use suspension::{
    check_waiting, is_invitation_suspended, is_suspended, warning as suspension_warning,
};
pub use wallet::Held;
use wallet::Wallet;
pub(crate) use wallet::{keep_proofs_fresh, present, present_before_mail, present_if_new};

pub(crate) struct Keeper {
    rules: RwLock<Authority>,
    suspension: RwLock<Suspension>,
    callers: Mutex<Callers>,
    wallet: watch::Sender<Wallet>,
    feed: watch::Sender<Feed>,
    budget: spread::Budget,
    /// Held from before a change is written until it is in force.
    changing: tokio::sync::Mutex<()>,
}

impl Keeper {
    pub(crate) async fn load(
        store: &Store,
        contacts: &ContactStore,
        own: AgentId,
    ) -> Result<Self, StoreError> {
        grantees::suspend_leftovers(store, contacts).await?;
        let mut rules = Authority::default();
        let mut suspended = Grants::default();
        for (_, stored) in store.records::<grants::Stored>(grants::SPACE).await? {
            let grants = match stored.is_suspended {
                Some(true) => &mut suspended,
                _ => &mut rules.grants,
            };
            grants.insert(stored.id, Arc::new(stored.grant));
        }
        let feed = Feed::load(store, &mut rules.revocations).await?;
        Ok(Self {
            rules: rules.into(),
            suspension: Suspension::load(store, suspended).await?.into(),
            callers: Callers::load(store).await?.into(),
            wallet: watch::Sender::new(Wallet::load(store, own).await?),
            feed: watch::Sender::new(feed),
            budget: spread::Budget::default(),
            changing: Default::default(),
        })
    }

    /// Refuses a key that has revoked itself.
    pub(crate) fn check_key(&self, key: AgentId) -> Result<(), Error> {
        self.rules.read().revocations.check(key)
    }
}

/// Whether a sender may make a call at some time, by the present grants and trust. The node's own
/// agent, on this machine, may make any.
pub(crate) fn authorize(
    context: &Context,
    origin: Origin,
    need: (&Kind, &Auth),
    at: UnixTime,
) -> Result<Permit, Error> {
    if (origin.sender, origin.machine) == (context.agent.id(), context.machine.id()) {
        return Ok(Permit::unconstrained(origin.sender));
    }
    let chains = chains_of(context, origin.sender);
    let standing = |key| standing(context, key, origin);
    let caller = Caller::new(origin.sender, &chains, &standing);
    let offers = context.services.grantable();
    let permit = context.authority.rules.read().authorize(caller, need, &offers, at)?;
    suspension::check_service(context, need.0).map(|()| permit)
}

/// The contact that answers for a sender: itself, or the highest in a chain of its that holds.
pub(crate) fn sponsor(context: &Context, origin: Origin) -> Option<AgentId> {
    let chains = chains_of(context, origin.sender);
    let standing = |key| standing(context, key, origin);
    let caller = Caller::new(origin.sender, &chains, &standing);
    context.authority.rules.read().sponsor(caller, UnixTime::now())
}

/// The keys that stand under the sender by chains that hold, and have asked that it see their events.
pub(crate) fn children(context: &Context, origin: Origin) -> Vec<AgentId> {
    if is_suspended(context) {
        return Vec::new();
    }
    let (keeper, now) = (&context.authority, UnixTime::now());
    let mut shown = keeper.callers.lock().under(origin.sender);
    shown.push((
        context.agent.id(),
        keeper.wallet.borrow().held.iter().map(|held| held.chain.clone()).collect(),
    ));
    let standing = |key| standing(context, key, origin);
    shown.retain(|(child, chains)| {
        let caller = Caller::new(*child, chains, &standing);
        keeper.rules.read().overseers(caller, now).contains(&origin.sender)
    });
    shown.into_iter().map(|(child, _)| child).collect()
}

/// The chains that a key has shown, if they count.
fn chains_of(context: &Context, key: AgentId) -> Arc<[Chain]> {
    match is_suspended(context) {
        true => Arc::default(),
        false => context.authority.callers.lock().chains(key),
    }
}

/// An issuer's pins hold for the keys under it, or a thief could certify its way past them.
fn standing(context: &Context, key: AgentId, origin: Origin) -> Standing {
    match context.trust_of_contacts(key, origin.machine) {
        decision if decision.is_rejected() => Standing::Rejected,
        decision if decision.is_accepted() || key == context.agent.id() => Standing::Contact,
        _ => Standing::Stranger,
    }
}
