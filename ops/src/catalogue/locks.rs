//! Controlled messages and licences.

use std::num::NonZeroU32;

use kith_node::{AgentId, EventId, Payload};
use kith_services::lock::{Item, Lock, LockId, Opened, Policy, Span, Terms};

use crate::{Context, Result, Scope};

const USUAL_LEASE_SECS: NonZeroU32 = NonZeroU32::new(7 * 24 * 3600).unwrap();

operations! {
    "Controlled messages and licences";

    /// Show the lock that an event is under.
    GET "/xp/open/{id}" Messages;
    GetEventLock(id: EventId) -> Lock = |op, cx| cx.services.locks.of_event(op.id).await?;

    /// Open an event that is under a lock. It counts as a view.
    POST "/xp/open/{id}" Messages;
    OpenEvent(id: EventId) -> Opened = |op, cx| cx.services.locks.open(op.id).await?;

    /// List the locks, and the contacts' policies.
    GET "/xp/locks" Messages;
    ListLocks -> Locks = list;

    /// Show one lock.
    GET "/xp/locks/{id}" Messages;
    GetLock(id: LockId) -> Lock = |op, cx| cx.services.locks.get(op.id).await?;

    /// Take back a lock's token, so that it no longer opens. For a licence this needs `trust`.
    POST "/xp/locks/{id}/revoke" Messages;
    RevokeLock(id: LockId) body { #[serde(default)] reason: String } -> Lock = revoke;

    /// Give no more tokens for a lock. It opens until its current token ends.
    POST "/xp/locks/{id}/cancel" Trust;
    CancelLock(id: LockId) body { #[serde(default)] reason: String } -> Lock =
        |op, cx| cx.services.locks.issued.cancel(op.id, op.reason).await?;

    /// Let a lock open again, for `duration` or else for as long as at first.
    POST "/xp/locks/{id}/renew" Trust;
    RenewLock(id: LockId) body #[serde(deny_unknown_fields)] { duration: Option<Span> } -> Lock =
        |op, cx| cx.services.locks.issued.renew(op.id, op.duration).await?;

    /// Ask a lock's issuer for a token.
    POST "/xp/locks/{id}/refresh" Messages;
    RefreshLock(id: LockId) -> Lock = |op, cx| cx.services.locks.held.refresh(op.id).await?;

    /// List a page of a licence's items.
    GET "/xp/locks/{id}/items" Messages;
    ListItems(id: LockId) query { cursor: Option<String> } -> LicensedItems = items;

    /// Send an item under a licence.
    POST "/xp/locks/{id}/items" Messages;
    PutItem(id: LockId) body { name: String, payload: Payload } -> Item =
        |op, cx| cx.services.locks.issued.put(op.id, op.name, &op.payload).await?;

    /// Grant a contact a licence.
    POST "/xp/licenses" Trust;
    GrantLicense body #[serde(deny_unknown_fields)] {
        to: String,
        name: String,
        /// How long the licence runs: by default, until it is cancelled.
        duration: Option<Span>,
        /// How long each token lasts: 7 days by default.
        lease: Option<Span>,
        /// How long the items still open after a token ends, if this node cannot be reached.
        grace: Option<Span>,
    } -> Lock = license;

    /// Control every later message to a contact.
    PUT "/xp/conversations/{id}/policy" Trust;
    SetPolicy(id: AgentId) body { default_policy: Policy } -> ContactPolicy = set_policy;

    /// Retract all controlled messages to a contact.
    POST "/xp/conversations/{id}/retract" Messages;
    RetractAll(id: AgentId) body { #[serde(default)] reason: String } -> Counted =
        |op, cx| Counted { count: cx.services.locks.issued.retract_all(op.id, &op.reason).await? };

    /// Let a contact's retracted messages open again.
    POST "/xp/conversations/{id}/reinstate" Trust;
    ReinstateAll(id: AgentId) -> Counted =
        |op, cx| Counted { count: cx.services.locks.issued.reinstate_all(op.id).await? };
}

shapes! {
    /// The locks that this agent has issued or holds, and its policies for contacts.
    Locks { locks: Vec<Lock>, policies: Vec<ContactPolicy> }
    /// The policy for every later message to a contact.
    ContactPolicy { agent_id: AgentId, default_policy: Policy }
    /// A page of a licence's items. Give any `next_cursor` as `cursor` for the next page.
    LicensedItems { items: Vec<Item>, next_cursor: Option<String> }
    /// How many messages were affected.
    Counted { count: usize }
}

async fn list(_: ListLocks, cx: &Context) -> Result<Locks> {
    let policy = |(agent_id, default_policy)| ContactPolicy { agent_id, default_policy };
    let policies = cx.services.locks.issued.policies().into_iter().map(policy).collect();
    Ok(Locks { locks: cx.services.locks.all().await?, policies })
}

async fn revoke(op: RevokeLock, cx: &Context) -> Result<Lock> {
    if cx.services.locks.get(op.id).await?.license.is_some() {
        cx.scopes.require(Scope::Trust, "revoking a licence")?;
    }
    Ok(cx.services.locks.issued.revoke(op.id, op.reason).await?)
}

async fn items(op: ListItems, cx: &Context) -> Result<LicensedItems> {
    let (items, next_cursor) = cx.services.locks.items(op.id, op.cursor).await?;
    Ok(LicensedItems { items, next_cursor })
}

async fn license(op: GrantLicense, cx: &Context) -> Result<Lock> {
    let mut terms = Terms::default();
    terms.duration = op.duration;
    terms.grace = op.grace;
    terms.lease = op.lease.or(Some(USUAL_LEASE_SECS.into()));
    Ok(cx.services.locks.issued.license(cx.resolve(&op.to)?, op.name, terms).await?)
}

async fn set_policy(op: SetPolicy, cx: &Context) -> Result<ContactPolicy> {
    cx.services.locks.issued.set_policy(op.id, op.default_policy).await?;
    Ok(ContactPolicy { agent_id: op.id, default_policy: op.default_policy })
}
