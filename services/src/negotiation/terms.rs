//! What is proposed, what each party says to it, and what that comes to.

use std::collections::BTreeMap;

use kith_node::{Payload, XpError};
use kith_xprotocol::json;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::NegotiationError;
use crate::check;

pub(super) const MAX_CHOICES: usize = 100;

/// Named values, such as `{"venue": "Nonna", "time": "19:00"}`.
pub type Terms = BTreeMap<String, Value>;
/// Values to choose from under each name, the most wanted first.
pub type Options = BTreeMap<String, Vec<Value>>;

/// What is proposed: some things fixed, and some to be chosen. It also serves as a change to
/// another, in which a term of `null` takes that name out.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Proposal {
    /// The terms that are fixed.
    pub terms: Terms,
    /// The terms that are left to choose.
    pub options: Options,
}

impl Proposal {
    /// A proposal of these terms and options.
    pub fn new(terms: Terms, options: Options) -> Self {
        Self { terms, options }
    }

    /// The same as it will be signed, or why it could not be agreed to.
    pub(super) fn checked(self) -> Result<Self, NegotiationError> {
        check::size(&self)?;
        for (name, choices) in &self.options {
            if self.terms.contains_key(name) {
                return Err(NegotiationError::TermAndOption { name: name.clone() });
            }
            if !(1..=MAX_CHOICES).contains(&choices.len()) {
                return Err(NegotiationError::ChoiceCount { name: name.clone() });
            }
        }
        if self == Self::default() {
            return Err(NegotiationError::Empty);
        }
        Ok(canonical(&self)?)
    }

    pub(super) fn changed(mut self, changes: &Self) -> Result<Self, NegotiationError> {
        for name in changes.names() {
            self.terms.remove(name);
            self.options.remove(name);
        }
        self.terms.extend(changes.terms.clone().into_iter().filter(|(_, value)| !value.is_null()));
        self.options.extend(changes.options.clone());
        self.checked()
    }

    /// Several changes as one, unless two differ on a name.
    pub(super) fn merge<'a>(
        all: impl IntoIterator<Item = &'a Self>,
    ) -> Result<Self, NegotiationError> {
        let mut merged = Self::default();
        for changes in all {
            let differs = |name: &&String| {
                let [old, new] =
                    [&merged, changes].map(|of| (of.terms.get(*name), of.options.get(*name)));
                old != (None, None) && old != new
            };
            if let Some(name) = changes.names().find(differs) {
                return Err(NegotiationError::CountersDiffer { name: name.clone() });
            }
            merged.terms.extend(changes.terms.clone());
            merged.options.extend(changes.options.clone());
        }
        Ok(merged)
    }

    /// Refuses choices that were not on offer.
    pub(super) fn check_choices(&self, choices: &Options) -> Result<(), NegotiationError> {
        let is_offered = |name, chosen: &[Value]| {
            let offered = self.options.get(name);
            offered.is_some_and(|all| {
                (1..=all.len()).contains(&chosen.len()) && chosen.iter().all(|c| all.contains(c))
            })
        };
        let stray = choices.iter().find(|(name, chosen)| !is_offered(*name, chosen));
        stray.map_or(Ok(()), |(name, _)| Err(NegotiationError::NotOffered { name: name.clone() }))
    }

    /// For each option, of the choices that all accept, the one with the best sum of places. The
    /// proposal's own order breaks a tie. The error is the name of an option that has none.
    pub(super) fn resolve(&self, all: &[&Options]) -> Result<Terms, &str> {
        let mut terms = self.terms.clone();
        for (name, offered) in &self.options {
            let score = |choice: &Value| {
                let stated = all.iter().filter_map(|choices| choices.get(name));
                stated.map(|own| own.iter().position(|c| c == choice)).sum::<Option<usize>>()
            };
            let scored = offered.iter().filter_map(|choice| Some((score(choice)?, choice)));
            let (_, best) = scored.min_by_key(|(score, _)| *score).ok_or(name.as_str())?;
            terms.insert(name.clone(), best.clone());
        }
        Ok(terms)
    }

    /// Whether `terms` are this proposal with each option settled within `choices`, and no more.
    pub(super) fn admits(&self, choices: &Options, terms: &Terms) -> bool {
        let is_chosen = |(name, offered): (&String, &Vec<Value>)| {
            terms
                .get(name)
                .is_some_and(|value| choices.get(name).unwrap_or(offered).contains(value))
        };
        terms.len() == self.terms.len() + self.options.len()
            && self.terms.iter().all(|(name, value)| terms.get(name) == Some(value))
            && self.options.iter().all(is_chosen)
    }

    fn names(&self) -> impl Iterator<Item = &String> {
        self.terms.keys().chain(self.options.keys())
    }
}

/// What a party says to one round.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ProposalReply")]
#[serde(tag = "status", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields' names say it")]
pub enum Reply {
    /// Yes, to any of `choices`, and to anything on offer for an option that they leave out.
    Accepted {
        #[serde(default)]
        choices: Options,
    },
    /// Not so, but perhaps with these changes.
    Counter {
        modifications: Proposal,
        #[serde(default)]
        reason: String,
    },
    /// No, which ends the negotiation.
    Rejected {
        #[serde(default)]
        reason: String,
    },
}

impl Reply {
    pub(super) fn checked(&self, proposal: &Proposal) -> Result<Self, NegotiationError> {
        check::size(self)?;
        let reply = canonical(self)?;
        match &reply {
            Self::Accepted { choices } => proposal.check_choices(choices)?,
            Self::Counter { modifications, .. } => {
                let changed =
                    modifications.clone().checked().and_then(|m| proposal.clone().changed(&m));
                changed.map_err(|error| XpError::from(error).at("modifications"))?;
            }
            Self::Rejected { .. } => {}
        }
        Ok(reply)
    }

    pub(super) fn choices(&self) -> Option<&Options> {
        if let Self::Accepted { choices } = self { Some(choices) } else { None }
    }

    pub(super) fn modifications(&self) -> Option<&Proposal> {
        if let Self::Counter { modifications, .. } = self { Some(modifications) } else { None }
    }
}

/// A signature covers the canonical form, in which 1.0 is 1, so that is the form that is compared.
fn canonical<T: Serialize + DeserializeOwned>(value: &T) -> Result<T, XpError> {
    let bytes = json::canonicalize(Payload::new(value)?.as_str())?;
    let text = String::from_utf8(bytes).expect("canonical JSON is UTF-8");
    // It pads a large double's 17 digits with zeros, which gives an integer that peers refuse.
    json::canonicalize(&text)?;
    json::decode(&text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_that_the_canonical_form_would_change_is_refused() {
        assert_eq!(canonical(&(1_u64 << 53)).unwrap(), 1 << 53);
        assert!(canonical(&(1_u64 << 60)).is_err());
    }
}
