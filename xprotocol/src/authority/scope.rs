use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Offers;
use crate::contract::Auth;
use crate::query::Filter;
use crate::{Error, ErrorCode, Kind};

/// The calls that a grant or a certificate covers: those that `permissions` allow on `entities`,
/// and those that `capabilities` name.
///
/// Where its parts disagree, the narrower holds. A wildcard among the capabilities adds nothing to the
/// permissions on an entity, and a call that a constraint should confine and does not is refused.
///
/// An unknown field is refused, since it may have been meant to narrow it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Scope {
    /// What may be done to the entities, such as `read`, `write` and `admin`. None implies another.
    pub permissions: Vec<String>,
    /// The entities to which the permissions apply, such as `acme.item`.
    pub entities: Vec<Pattern>,
    /// A contract's required capability, or its kind if it has none.
    pub capabilities: Vec<Pattern>,
    /// If given, it covers no call of any other kind.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kinds: Option<BTreeSet<Kind>>,
    /// What confines the calls of some kinds.
    pub constraints: BTreeMap<Pattern, Constraint>,
}

impl Scope {
    /// Refuses a scope that cannot be what its author meant.
    pub fn check(&self) -> Result<(), Error> {
        let missing = |field| {
            let advice = "give permissions together with entities (`--entity`), or capabilities, or all three";
            Err(Error::new(ErrorCode::FieldRequired, advice).at(field))
        };
        match (self.permissions.is_empty(), self.entities.is_empty()) {
            (true, false) => missing("permissions"),
            (false, true) if self.capabilities.is_empty() => missing("entities"),
            (false, true) => {
                let words = "permissions are for entities, and a capability allows every call that \
                             it names. Give the entities in place of the capabilities, or leave out \
                             the permissions";
                Err(Error::new(ErrorCode::FieldRequired, words).at("entities"))
            }
            (true, true) if self.capabilities.is_empty() => missing("capabilities"),
            _ => self.check_constraints(),
        }
    }

    /// One that confines nothing is a slip, which would leave the calls that it meant unconfined.
    fn check_constraints(&self) -> Result<(), Error> {
        match self.constraints.keys().find(|pattern| self.related(pattern).next().is_none()) {
            Some(pattern) => {
                let words = format!(
                    "{pattern} is none of the entities or capabilities, so it confines nothing"
                );
                Err(Error::invalid(words).at("constraints"))
            }
            None => Ok(()),
        }
    }

    pub(super) fn allows(&self, need: Need<'_>, offers: &Offers) -> bool {
        self.names(need) && !offers.escapes_constraint(self, need)
    }

    /// Whether it covers a call, with no regard to its constraints.
    pub(super) fn names(&self, need: Need<'_>) -> bool {
        if self.kinds.as_ref().is_some_and(|kinds| !kinds.contains(need.kind)) {
            return false;
        }
        let permission = need.permission();
        let is_permitted = self.permissions.iter().any(|held| Some(held.as_str()) == permission);
        let mut capabilities = self.capabilities.iter().filter(|it| it.matches(need.capability()));
        if permission.is_some() && self.entities.iter().any(|entity| entity.covers(need.kind)) {
            return is_permitted || capabilities.any(|it| !it.is_wildcard());
        }
        // Permissions that are on no entity can only have been meant to narrow the capabilities.
        let is_narrowed = self.entities.is_empty() && !self.permissions.is_empty();
        capabilities.next().is_some() && (is_permitted || !is_narrowed)
    }

    pub(super) fn constraints_on(&self, need: Need<'_>) -> impl Iterator<Item = &Filter> {
        let covering = self.constraints.iter().filter(move |(pattern, _)| pattern.confines(need));
        covering.map(|(_, constraint)| &constraint.filter)
    }

    /// Whether the pattern of a constraint, which fits no call, may be a misspelling that meant this one.
    pub(super) fn may_mean(&self, stray: &Pattern, need: Need<'_>) -> bool {
        let mut related = self.related(stray).peekable();
        related.peek().is_none() || related.any(|pattern| pattern.confines(need))
    }

    /// The entities and capabilities that a constraint's pattern could be about. A capability need not
    /// be named like its kinds, so there the namespace has to do.
    fn related(&self, constraint: &Pattern) -> impl Iterator<Item = &Pattern> {
        let entities = self.entities.iter().filter(|it| overlap(it.stem(), constraint.stem()));
        let capabilities = self.capabilities.iter();
        entities.chain(capabilities.filter(|it| overlap(it.namespace(), constraint.stem())))
    }
}

/// Confines a call to the entities that match a filter, in which `"$self"` is the caller's id.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Constraint {
    /// The filter that an entity must match.
    pub filter: Filter,
}

impl From<Filter> for Constraint {
    fn from(filter: Filter) -> Self {
        Self { filter }
    }
}

/// A dotted name, whose last part may be `*` to stand for one or more parts.
#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(try_from = "String")]
pub struct Pattern(String);

impl Pattern {
    /// Whether it stands for `name`.
    pub fn matches(&self, name: &str) -> bool {
        self.0.strip_suffix('*').map_or(self.0 == name, |start| name.starts_with(start))
    }

    /// Whether it stands for a kind, or for that kind's entity.
    pub(super) fn covers(&self, kind: &Kind) -> bool {
        self.matches(kind.as_str()) || self.0 == kind.entity()
    }

    /// Whether a constraint under it applies to a call. One on an entity's `.read` also applies to the
    /// other ways to see that entity.
    pub(super) fn confines(&self, need: Need<'_>) -> bool {
        let shows_entities = matches!(need.kind.operation(), "query" | "subscribe");
        self.covers(need.kind)
            || self.matches(need.capability())
            || shows_entities && self.0.strip_suffix(".read") == Some(need.kind.entity())
    }

    fn is_wildcard(&self) -> bool {
        self.0.ends_with('*')
    }

    /// What it is filed under. It can match only a name that has this among its [`stems`].
    pub(super) fn stem(&self) -> &str {
        self.0.trim_end_matches('*').trim_end_matches('.')
    }

    fn namespace(&self) -> &str {
        self.stem().split('.').next().unwrap_or_default()
    }
}

fn overlap(one: &str, other: &str) -> bool {
    stems(one).any(|stem| stem == other) || stems(other).any(|stem| stem == one)
}

/// `a.b.c` gives nothing, `a`, `a.b` and itself.
pub(super) fn stems(name: &str) -> impl Iterator<Item = &str> {
    let ends = name.match_indices('.').map(|(at, _)| at);
    [0].into_iter().chain(ends).chain([name.len()]).map(|end| &name[..end])
}

impl TryFrom<String> for Pattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        let name = text.strip_suffix(".*").unwrap_or(&text);
        match text == "*" || !name.contains('*') && name.parse::<Kind>().is_ok() {
            true => Ok(Self(text)),
            false => Err(Error::invalid("it must be a dotted name, with * only as its last part")),
        }
    }
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// What a call asks of a scope.
#[derive(Clone, Copy)]
pub(super) struct Need<'a> {
    pub(super) kind: &'a Kind,
    pub(super) auth: &'a Auth,
}

impl<'a> Need<'a> {
    pub(super) fn capability(self) -> &'a str {
        self.auth.required_capability.as_deref().unwrap_or(self.kind.as_str())
    }

    pub(super) fn permission(self) -> Option<&'a str> {
        self.auth.permission(self.kind)
    }

    pub(super) fn unmet(self) -> Error {
        let refusal = |what| {
            let message = format!(
                "this key lacks {what}; check the name with `kith describe`, or ask the agent's operator for a grant"
            );
            Error::new(ErrorCode::AuthorizationInsufficient, message)
        };
        let entity = self.kind.entity();
        let capability = self.capability();
        let error = match self.permission() {
            Some(permission) => refusal(format!("the {permission} permission on {entity}"))
                .with("required_permission", permission)
                .with("entity", entity),
            None => refusal(format!("the capability {capability}")),
        };
        error.with("required_capability", capability)
    }
}
