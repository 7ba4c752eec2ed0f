//! From what a person types to the agent that they mean.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use kith_identity::AgentId;
use unicode_normalization::UnicodeNormalization;

use crate::{Contact, ContactBook, EditError};

/// A shorter prefix is more likely a mistyped label than the start of an id.
const MIN_PREFIX_LEN: usize = 4;
const ID_LEN: usize = 64;

/// The contacts under each [folded](Contact::fold_label) label. Only a file from elsewhere puts several under one.
pub(crate) type Labels = HashMap<String, Vec<AgentId>>;

impl ContactBook {
    /// Finds the agent that a person means by a whole id, a label, or the start of the id of a
    /// contact or of their `own` agent. A label wins over the start of an id.
    ///
    /// A stranger needs its whole id, since anyone can make a key whose id starts with chosen digits.
    pub fn resolve(&self, name: &str, own: AgentId) -> Result<AgentId, ResolveError> {
        let name = name.trim();
        if let Ok(id) = name.parse() {
            return Ok(id);
        }
        let mut found = self.labelled(name).to_vec();
        if found.is_empty()
            && let Some(range) = ids_starting_with(name)
        {
            found.extend(self.contacts.range::<AgentId, _>(range.clone()).map(|(id, _)| *id));
            if range.contains(&own) && !found.contains(&own) {
                found.push(own);
            }
        }
        let name = name.chars().take(80).collect();
        match found[..] {
            [] => Err(ResolveError::NotFound { name }),
            [agent] => Ok(agent),
            _ => Err(ResolveError::Ambiguous { name, count: found.len() }),
        }
    }

    /// Refuses a label that another contact has, unless `agent` has it already.
    pub fn check_label(&self, agent: Option<AgentId>, label: &str) -> Result<(), EditError> {
        let holders = self.labelled(label);
        match holders.first() {
            Some(holder) if agent.is_none_or(|agent| !holders.contains(&agent)) => {
                Err(EditError::LabelTaken { label: label.trim().to_owned(), holder: *holder })
            }
            _ => Ok(()),
        }
    }

    fn labelled(&self, label: &str) -> &[AgentId] {
        let labels = self.labels.get_or_init(|| {
            let mut labels = Labels::new();
            for contact in self.iter() {
                if let Some(label) = &contact.label {
                    labels.entry(Contact::fold_label(label)).or_default().push(contact.agent_id);
                }
            }
            Arc::new(labels)
        });
        labels.get(&Contact::fold_label(label)).map(Vec::as_slice).unwrap_or_default()
    }
}

impl Contact {
    /// The form in which labels are compared, which is the same in any letter case and normal form.
    pub fn fold_label(label: &str) -> String {
        // By way of upper case, so that `ß` and `SS` agree.
        String::from_iter(label.trim().nfd()).to_uppercase().to_lowercase().nfc().collect()
    }
}

fn ids_starting_with(prefix: &str) -> Option<RangeInclusive<AgentId>> {
    if !(MIN_PREFIX_LEN..ID_LEN).contains(&prefix.len()) {
        return None;
    }
    let padded = |digit: &str| format!("{prefix}{}", digit.repeat(ID_LEN - prefix.len()));
    Some(padded("0").parse().ok()?..=padded("f").parse().ok()?)
}

/// Why a name stands for no single agent.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ResolveError {
    #[error(
        "{name:?} names no agent: give a teammate's name, a contact's label or at least the first {MIN_PREFIX_LEN} \
         digits of its id. A stranger needs its whole id, which `kith agents` shows. A domain \
         starts with xp://"
    )]
    NotFound { name: String },
    #[error(
        "{name:?} fits {count} agents: name one by its id, or by more of it. `kith contacts list` shows their ids, and `kith contacts label` changes a label"
    )]
    Ambiguous { name: String, count: usize },
    #[error("{name:?} is a different agent in several teams. Say which, as in {name}@TEAM")]
    InSeveralTeams { name: String },
}
