//! Who may call what: grants, key chains and revocations.
//!
//! Nothing is allowed unless a [`Grant`] says so. A grant to a key also serves the keys that are
//! certified under it, each narrowed by every [`Certificate`] on the way down.

use kith_identity::{AgentId, UnixTime};

use crate::contract::{Access, Auth};
use crate::query::Filter;
use crate::{Error, ErrorCode, Kind};

mod chain;
mod grant;
mod offers;
mod revocation;
mod scope;

use chain::Link;
pub use chain::{Certificate, Chain, Credentials, Role, ValidityProof};
pub use grant::{Grant, GrantId, Grants};
pub use offers::Offers;
pub use revocation::{KeyRevocation, Revocations};
use scope::Need;
pub use scope::{Constraint, Pattern, Scope};

/// What a node has granted, and the revocations that it has heard of.
#[derive(Debug, Default)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the types say it")]
pub struct Authority {
    pub grants: Grants,
    pub revocations: Revocations,
}

/// Whoever signed a request.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    id: AgentId,
    chains: &'a [Chain],
    standing: &'a dyn Fn(AgentId) -> Standing,
    teams: &'a dyn Fn(AgentId) -> Vec<AgentId>,
}

impl<'a> Caller<'a> {
    /// A key, the chains that it has presented, and the node's view of any key in them.
    pub fn new(
        id: AgentId,
        chains: &'a [Chain],
        standing: &'a dyn Fn(AgentId) -> Standing,
    ) -> Self {
        Self { id, chains, standing, teams: &|_| Vec::new() }
    }

    /// Lets each key use the grants to its `teams` as if they were its own.
    pub fn in_teams(self, teams: &'a dyn Fn(AgentId) -> Vec<AgentId>) -> Self {
        Self { teams, ..self }
    }

    fn knows(&self, key: AgentId) -> bool {
        (self.standing)(key) == Standing::Contact
    }
}

/// What a node's contacts make of a key, on the machine that a request came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub enum Standing {
    Contact,
    Stranger,
    Rejected,
}

/// Permission to make one call, as [`Authority::authorize`] gives it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Permit {
    /// Whom the caller acts for: what `$self` stood for.
    pub principal: AgentId,
    /// The entities that the call is confined to, if it is.
    pub constraint: Option<Filter>,
}

impl Permit {
    /// A permit for `principal` that confines the call to no entities in particular.
    pub fn unconstrained(principal: AgentId) -> Self {
        Self { principal, constraint: None }
    }
}

impl Authority {
    /// Checks, in this order, that the key is not revoked, that its chain holds, and that it has
    /// permission. What is left to check is the permit's constraint.
    ///
    /// `offers` are all the node's calls, which show whether a constraint fits what it was meant for.
    pub fn authorize(
        &self,
        caller: Caller<'_>,
        (kind, auth): (&Kind, &Auth),
        offers: &Offers,
        now: UnixTime,
    ) -> Result<Permit, Error> {
        self.revocations.check(caller.id)?;
        if auth.access == Access::Public {
            return Ok(Permit::unconstrained(caller.id));
        }
        let need = Need { kind, auth };
        let mut search =
            Search { grants: &self.grants, offers, caller, need, now, found: Vec::new() };
        let mut refusal = search.try_route(&[], 0).err();
        for chain in caller.chains.iter().filter(|chain| chain.issuers().any(|k| caller.knows(k))) {
            let links = chain.links();
            let faults = match chain.check(&self.revocations, caller.standing, now) {
                Ok(()) => {
                    (0..=links.len()).filter_map(|at| search.try_route(links, at).err()).collect()
                }
                Err(fault) => vec![fault],
            };
            refusal = refusal.into_iter().chain(faults).max_by_key(|fault| weight(fault.code()));
        }
        search.permit().ok_or_else(|| refusal.unwrap_or_else(|| need.unmet()))
    }

    /// The keys that a caller lets see its events: those above it in the chains that hold, and that it
    /// has [marked](Credentials::shares_history) so.
    pub fn overseers(&self, caller: Caller<'_>, now: UnixTime) -> Vec<AgentId> {
        self.holding(caller, now).flat_map(Chain::overseers).collect()
    }

    /// The contact that answers for a caller: itself, or the highest in a chain of its that holds.
    pub fn sponsor(&self, caller: Caller<'_>, now: UnixTime) -> Option<AgentId> {
        let above = self.holding(caller, now).flat_map(Chain::issuers);
        [caller.id].into_iter().chain(above).find(|key| caller.knows(*key))
    }

    fn holding<'a>(&self, caller: Caller<'a>, now: UnixTime) -> impl Iterator<Item = &'a Chain> {
        let holds = move |it: &&Chain| it.check(&self.revocations, caller.standing, now).is_ok();
        caller.chains.iter().filter(holds)
    }
}

/// Of several reasons to refuse, the one that the caller most needs to hear weighs most.
fn weight(code: ErrorCode) -> u8 {
    match code {
        ErrorCode::KeyUnknown => 0,
        ErrorCode::AuthorizationInsufficient => 1,
        ErrorCode::AuthorizationExpired => 2,
        ErrorCode::ChainOfAuthorityBroken => 3,
        _ => 4,
    }
}

struct Search<'a> {
    grants: &'a Grants,
    offers: &'a Offers,
    caller: Caller<'a>,
    need: Need<'a>,
    now: UnixTime,
    found: Vec<Permit>,
}

impl Search<'_> {
    /// Looks for a grant held by the issuer of link `at`, or by the caller if that is past the end.
    fn try_route(&mut self, links: &[Link], at: usize) -> Result<(), Error> {
        let Self { offers, caller, need, now, .. } = *self;
        let (above, below) = links.split_at(at);
        let holder = below.first().map_or(caller.id, |link| link.issuer);
        let is_above = |key| above.iter().any(|link| link.issuer == key);
        let scopes = || below.iter().filter_map(|link| link.certificate.scope.as_ref());
        let is_known = caller.knows(holder);

        let is_core = need.kind.is_reserved() && need.auth.access == Access::Contacts;
        if !is_core && !scopes().all(|scope| scope.allows(need, offers)) {
            return Err(need.unmet());
        }
        let mut admit = |principal: AgentId, granted: Option<&Scope>| {
            let certified = scopes().flat_map(|scope| scope.constraints_on(need));
            let granted = granted.into_iter().flat_map(|scope| scope.constraints_on(need));
            let bind = |filter: &Filter| filter.bind(&principal.to_string());
            let filters: Vec<_> = certified.map(bind).chain(granted.map(bind)).collect();
            let constraint = (!filters.is_empty()).then(|| Filter::all(filters));
            self.found.push(Permit { principal, constraint });
        };
        if is_known && need.auth.access == Access::Contacts {
            admit(holder, None);
            return Ok(());
        }

        let mut refusal = if is_known { need.unmet() } else { unknown() };
        let grantees = [holder].into_iter().chain((caller.teams)(holder));
        for grant in grantees.flat_map(|grantee| self.grants.allowing(grantee, need, offers)) {
            let is_vouched = grant.organization.is_some_and(|root| caller.knows(root));
            if !(is_known || is_vouched) || !(grant.delegable || below.is_empty()) {
                continue;
            }
            if let Some(root) = grant.organization.filter(|root| !is_above(*root)) {
                let message = format!("the grant needs a key chain from {root}");
                refusal = Error::new(ErrorCode::ChainOfAuthorityBroken, message);
            } else if let Err(lapse) = grant.check_time(now) {
                refusal = lapse;
            } else {
                let member = below.iter().rfind(|link| link.certificate.role == Role::Member);
                let member = member.filter(|_| grant.per_member);
                admit(member.map_or(holder, |link| link.certificate.key), Some(&grant.scope));
            }
        }
        if self.found.is_empty() { Err(refusal) } else { Ok(()) }
    }

    /// Whatever any one grant allows is allowed.
    fn permit(self) -> Option<Permit> {
        let principal = self.found.first()?.principal;
        let filters: Option<Vec<_>> =
            self.found.into_iter().map(|found| found.constraint).collect();
        Some(Permit { principal, constraint: filters.map(Filter::any) })
    }
}

fn unknown() -> Error {
    Error::new(ErrorCode::KeyUnknown, "this key is not a contact here; ask to be made one")
}

#[cfg(test)]
mod tests;
