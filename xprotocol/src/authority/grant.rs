use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use kith_identity::{AgentId, UnixTime, hash_id};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Offers;
use super::scope::{Constraint, Need, Pattern, Scope, stems};
use crate::address::Party;
use crate::{Error, ErrorCode, Kind, Timestamp};

hash_id!(
    /// Names a grant. The same grant made twice has the same name.
    GrantId,
    "a grant id"
);

/// Permission for a key to make some calls: the payload of `xp.authorization.grant`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(from = "Written", into = "Written")]
#[non_exhaustive]
pub struct Grant {
    /// The key that may make the calls.
    pub grantee: AgentId,
    /// The calls that the grant covers.
    pub scope: Scope,
    /// When the grant takes effect.
    pub valid_from: Option<Timestamp>,
    /// When the grant expires.
    pub valid_until: Option<Timestamp>,
    /// Whether keys that are certified under the grantee may use it. They may by default.
    pub delegable: bool,
    /// Whether `$self` is the member that calls, and not the grantee that it calls under.
    pub per_member: bool,
    /// A key that the grantee must be certified under, and which can thereby end the grant.
    pub organization: Option<AgentId>,
}

impl Grant {
    /// A grant with no end.
    pub fn new(grantee: AgentId, scope: Scope) -> Self {
        Self {
            grantee,
            scope,
            valid_from: None,
            valid_until: None,
            delegable: true,
            per_member: false,
            organization: None,
        }
    }

    /// The grant's id, which is the hash of its JSON.
    pub fn id(&self) -> GrantId {
        let text = serde_json::to_vec(self).expect("a grant is JSON");
        <[u8; 32]>::from(Sha256::digest(text)).into()
    }

    /// Refuses a grant that cannot be what its author meant.
    pub fn check(&self) -> Result<(), Error> {
        if self.valid_from.zip(self.valid_until).is_some_and(|(from, until)| until <= from) {
            return Err(Error::out_of_range("it must be after valid_from").at("valid_until"));
        }
        self.scope.check()
    }

    pub(super) fn check_time(&self, now: UnixTime) -> Result<(), Error> {
        if let Some(until) = self.valid_until.filter(|until| until.time() <= now) {
            let message = format!("the grant ended at {until}; ask for a new one");
            return Err(Error::new(ErrorCode::AuthorizationExpired, message));
        }
        self.valid_from.filter(|from| from.time() > now).map_or(Ok(()), |from| {
            let message = format!("the grant begins at {from}");
            Err(Error::new(ErrorCode::AuthorizationInsufficient, message))
        })
    }

    fn stems(&self) -> HashSet<&str> {
        self.scope.entities.iter().chain(&self.scope.capabilities).map(Pattern::stem).collect()
    }
}

/// The scope's fields are spelt out, since serde cannot refuse unknown fields beside flattened ones.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Written {
    grantee: Party,
    #[serde(default)]
    permissions: Vec<String>,
    #[serde(default)]
    entities: Vec<Pattern>,
    #[serde(default)]
    capabilities: Vec<Pattern>,
    /// If given, the grant covers no call of any other kind.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    kinds: Option<BTreeSet<Kind>>,
    #[serde(default)]
    constraints: BTreeMap<Pattern, Constraint>,
    valid_from: Option<Timestamp>,
    valid_until: Option<Timestamp>,
    delegable: Option<bool>,
    #[serde(default)]
    per_member: bool,
    organization: Option<Party>,
}

impl From<Written> for Grant {
    fn from(written: Written) -> Self {
        let Written { permissions, entities, capabilities, kinds, constraints, .. } = written;
        Self {
            grantee: written.grantee.0,
            scope: Scope { permissions, entities, capabilities, kinds, constraints },
            valid_from: written.valid_from,
            valid_until: written.valid_until,
            delegable: written.delegable.unwrap_or(true),
            per_member: written.per_member,
            organization: written.organization.map(|party| party.0),
        }
    }
}

impl From<Grant> for Written {
    fn from(grant: Grant) -> Self {
        let Scope { permissions, entities, capabilities, kinds, constraints } = grant.scope;
        Self {
            grantee: Party(grant.grantee),
            permissions,
            entities,
            capabilities,
            kinds,
            constraints,
            valid_from: grant.valid_from,
            valid_until: grant.valid_until,
            delegable: Some(grant.delegable),
            per_member: grant.per_member,
            organization: grant.organization.map(Party),
        }
    }
}

/// Grants, filed so that a check looks only at those that could cover the call.
#[derive(Debug, Default)]
pub struct Grants {
    all: BTreeMap<GrantId, Arc<Grant>>,
    by_stem: HashMap<Box<str>, HashMap<AgentId, Vec<Arc<Grant>>>>,
}

impl Grants {
    /// Adds a grant under its id.
    pub fn insert(&mut self, id: GrantId, grant: Arc<Grant>) {
        self.remove(id);
        for stem in grant.stems() {
            let holders = self.by_stem.entry(stem.into()).or_default();
            holders.entry(grant.grantee).or_default().push(grant.clone());
        }
        self.all.insert(id, grant);
    }

    /// Removes the grant with this id, and gives it if there was one.
    pub fn remove(&mut self, id: GrantId) -> Option<Arc<Grant>> {
        let grant = self.all.remove(&id)?;
        for stem in grant.stems() {
            let holders = self.by_stem.get_mut(stem)?;
            let held = holders.get_mut(&grant.grantee)?;
            held.retain(|other| !Arc::ptr_eq(other, &grant));
            if held.is_empty() {
                holders.remove(&grant.grantee);
            }
            if holders.is_empty() {
                self.by_stem.remove(stem);
            }
        }
        Some(grant)
    }

    /// The grant with this id, if there is one.
    pub fn get(&self, id: GrantId) -> Option<&Arc<Grant>> {
        self.all.get(&id)
    }

    /// Every grant, in the order of their ids.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (GrantId, &Arc<Grant>)> {
        self.all.iter().map(|(id, grant)| (*id, grant))
    }

    /// The grants to `holder` whose scope covers a call. One may be given more than once.
    pub(super) fn allowing(
        &self,
        holder: AgentId,
        need: Need<'_>,
        offers: &Offers,
    ) -> impl Iterator<Item = &Grant> {
        let name = need.capability();
        let filed = stems(name).filter_map(move |stem| self.by_stem.get(stem)?.get(&holder));
        filed.flatten().map(Arc::as_ref).filter(move |grant| grant.scope.allows(need, offers))
    }
}
