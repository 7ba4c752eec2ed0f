use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::contract::Auth;
use crate::query::Filter;
use crate::{Error, ErrorCode, Kind};

/// The calls that a grant or a certificate covers: those that `permissions` allow on `entities`,
/// and those that `capabilities` name.
///
/// An unknown field is refused, since it may have been meant to narrow it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Scope {
    /// Such as `read`, `write` and `admin`. None implies another.
    pub permissions: Vec<String>,
    /// Such as `acme.item`.
    pub entities: Vec<Pattern>,
    /// A contract's required capability, or its kind if it has none.
    pub capabilities: Vec<Pattern>,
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
            (true, true) if self.capabilities.is_empty() => missing("capabilities"),
            _ => self.check_constraints(),
        }
    }

    /// One that confines nothing is a slip, which would leave the calls that it meant unconfined.
    /// A capability need not be named like its kinds, so there the namespace has to do.
    fn check_constraints(&self) -> Result<(), Error> {
        let bears = |pattern: &Pattern| {
            self.entities.iter().any(|entity| overlap(entity.stem(), pattern.stem()))
                || self.capabilities.iter().any(|other| overlap(other.namespace(), pattern.stem()))
        };
        self.constraints.keys().find(|pattern| !bears(pattern)).map_or(Ok(()), |pattern| {
            let words = format!(
                "{pattern} is none of the entities or capabilities, so it confines nothing"
            );
            Err(Error::invalid(words).at("constraints"))
        })
    }

    pub(super) fn allows(&self, need: Need<'_>) -> bool {
        let is_permitted = |permission| self.permissions.iter().any(|held| held == permission);
        self.capabilities.iter().any(|pattern| pattern.matches(need.capability()))
            || need.auth.permission(need.kind).is_some_and(is_permitted)
                && self.entities.iter().any(|pattern| pattern.covers(need.kind))
    }

    pub(super) fn constraints_on(&self, need: Need<'_>) -> impl Iterator<Item = &Filter> {
        let applies = move |pattern: &Pattern| {
            pattern.covers(need.kind) || pattern.matches(need.capability())
        };
        let covering = self.constraints.iter().filter(move |(pattern, _)| applies(pattern));
        covering.map(|(_, constraint)| &constraint.filter)
    }
}

/// Confines a call to the entities that match a filter, in which `"$self"` is the caller's id.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Constraint {
    /// The filter.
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
    fn covers(&self, kind: &Kind) -> bool {
        self.matches(kind.as_str()) || self.0 == kind.entity()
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

    pub(super) fn unmet(self) -> Error {
        let refusal = |what| {
            let message = format!(
                "this key lacks {what}; check the name with `kith describe`, or ask the agent's operator for a grant"
            );
            Error::new(ErrorCode::AuthorizationInsufficient, message)
        };
        let (entity, capability) = (self.kind.entity(), self.capability());
        let error = match self.auth.permission(self.kind) {
            Some(permission) => refusal(format!("the {permission} permission on {entity}"))
                .with("required_permission", permission)
                .with("entity", entity),
            None => refusal(format!("the capability {capability}")),
        };
        error.with("required_capability", capability)
    }
}
