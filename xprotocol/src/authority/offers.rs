//! Reads a scope against the calls that a node offers, to find what its author cannot have meant.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::scope::{Need, Pattern, Scope};
use crate::contract::{Access, Auth, Contract};
use crate::{Error, Kind};

const USUAL_PERMISSIONS: [&str; 3] = ["read", "write", "admin"];
const FORCE: &str = "If it is for something that is not offered yet, use --force (`force=true`)";

/// The calls that a node offers, and what each asks of a scope.
#[derive(Debug, Default)]
pub struct Offers(Vec<(Kind, Auth)>);

impl<'a> FromIterator<&'a Contract> for Offers {
    fn from_iter<I: IntoIterator<Item = &'a Contract>>(contracts: I) -> Self {
        Self(contracts.into_iter().map(|it| (it.kind.clone(), it.auth.clone())).collect())
    }
}

impl Offers {
    /// Refuses a permission, an entity, a capability or a kind that no offered call needs. The error
    /// gives the nearest name that one does.
    pub fn check_names(&self, scope: &Scope) -> Result<(), Error> {
        let permissions = || self.needs().filter_map(Need::permission).chain(USUAL_PERMISSIONS);
        for permission in &scope.permissions {
            if permissions().all(|known| known != permission) {
                return Err(unknown("permission", permission, permissions()).at("permissions"));
            }
        }
        let by_permission = || self.needs().filter(|need| need.permission().is_some());
        for entity in &scope.entities {
            if by_permission().any(|need| entity.covers(need.kind)) {
                continue;
            }
            let error = match self.needs().find(|need| entity.covers(need.kind)) {
                Some(need) => Error::invalid(format!(
                    "no permission reaches {entity}; grant a capability, such as {}",
                    need.capability()
                )),
                None => unknown("entity", entity, by_permission().map(|need| need.kind.entity())),
            };
            return Err(error.at("entities"));
        }
        let capabilities = || self.needs().map(Need::capability);
        for capability in &scope.capabilities {
            if !capabilities().any(|known| capability.matches(known)) {
                return Err(unknown("capability", capability, capabilities()).at("capabilities"));
            }
        }
        for kind in scope.kinds.iter().flatten() {
            if self.needs().all(|need| need.kind != kind) {
                let kinds = self.needs().map(|need| need.kind.as_str());
                return Err(unknown("kind", kind, kinds).at("kinds"));
            }
        }
        Ok(())
    }

    /// Refuses a constraint that confines no offered call, or only some of the calls that the scope
    /// allows on an entity.
    pub fn check_constraints(&self, scope: &Scope) -> Result<(), Error> {
        for pattern in scope.constraints.keys() {
            self.check_constraint(pattern, scope).map_err(|error| error.at("constraints"))?;
        }
        Ok(())
    }

    fn check_constraint(&self, pattern: &Pattern, scope: &Scope) -> Result<(), Error> {
        let Some(confined) = self.confined_by(pattern).next() else {
            let names = self.needs().flat_map(|need| [need.kind.entity(), need.kind.as_str()]);
            return Err(unknown("entity or kind", pattern, names));
        };
        if self.confined_by(pattern).all(|need| need.auth.access != Access::Grant) {
            return Err(Error::invalid(format!(
                "{} is open without a grant, so no constraint confines it; offer it with the access `grant`",
                confined.kind
            )));
        }
        let mut allowed = self.needs().filter(|need| scope.names(*need));
        match allowed.find(|need| self.leaves_out(pattern, scope, *need)) {
            Some(Need { kind, .. }) => Err(Error::invalid(format!(
                "the constraint on {pattern} leaves out {kind}, which is therefore not allowed. Put \
                 it on all of {}, or give the other operations a grant of their own",
                kind.entity()
            ))),
            None => Ok(()),
        }
    }

    /// Whether a scope has a constraint that may have been meant for a call, and does not confine it.
    /// Such a call is refused, since to allow it could show or change what was to be kept back.
    pub(super) fn escapes_constraint(&self, scope: &Scope, need: Need<'_>) -> bool {
        let mut others = scope.constraints.keys().filter(|pattern| !pattern.confines(need));
        others.any(|pattern| match self.confined_by(pattern).next() {
            Some(_) => self.leaves_out(pattern, scope, need),
            None => scope.may_mean(pattern, need),
        })
    }

    /// Whether `pattern` confines another operation on a call's entity, while nothing confines the call.
    fn leaves_out(&self, pattern: &Pattern, scope: &Scope, need: Need<'_>) -> bool {
        scope.constraints_on(need).next().is_none()
            && self.confined_by(pattern).any(|other| other.kind.entity() == need.kind.entity())
    }

    fn confined_by(&self, pattern: &Pattern) -> impl Iterator<Item = Need<'_>> {
        self.needs().filter(move |need| pattern.confines(*need))
    }

    fn needs(&self) -> impl Iterator<Item = Need<'_>> {
        self.0.iter().map(|(kind, auth)| Need { kind, auth })
    }
}

fn unknown<'a>(what: &str, name: impl Display, known: impl Iterator<Item = &'a str>) -> Error {
    let name = name.to_string();
    let mut known: BTreeSet<_> = known.collect();
    // The protocol's own kinds are seldom what was meant.
    known.retain(|it| name.starts_with("xp.") || !it.starts_with("xp."));
    let nearest = known.into_iter().min_by_key(|it| strsim::osa_distance(it, &name));
    let hint = nearest.map(|it| format!("; the nearest is {it}")).unwrap_or_default();
    Error::invalid(format!("nothing that is offered here has the {what} {name}{hint}. {FORCE}"))
}
