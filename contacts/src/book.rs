use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use kith_identity::{AgentId, MachineId, UnixTime};

use crate::contact::MAX_MACHINES;
use crate::names::Labels;
use crate::{Contact, IdentityType, Revocation, TrustDecision, TrustLevel};

const MAX_LABEL_LEN: usize = 256;
const MAX_REASON_LEN: usize = 1024;

/// Contacts and revocations, in memory. A clone shares the contacts that it does not change.
#[derive(Debug, Clone, Default)]
pub struct ContactBook {
    pub(crate) contacts: BTreeMap<AgentId, Arc<Contact>>,
    pub(crate) revocations: BTreeMap<AgentId, Revocation>,
    /// Made when it is first needed after a label changes.
    pub(crate) labels: OnceLock<Arc<Labels>>,
}

impl ContactBook {
    /// Decides on something that `agent` sent from `machine`.
    pub fn evaluate(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        if self.revocations.contains_key(&agent) {
            return TrustDecision::RejectBlocked;
        }
        self.get(agent).map_or(TrustDecision::Unknown, |it| it.evaluate(it.trust_level, machine))
    }

    /// Decides on something that is already here. It differs from [`evaluate`](Self::evaluate) for a key
    /// that has a successor, whose past counts as that of a known contact.
    pub fn evaluate_past(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        if !self.is_succeeded(agent) {
            return self.evaluate(agent, machine);
        }
        self.get(agent).map_or(TrustDecision::Unknown, |it| it.evaluate(TrustLevel::Known, machine))
    }

    /// Whether `agent` is revoked only because another key has taken its place.
    pub fn is_succeeded(&self, agent: AgentId) -> bool {
        self.revocation(agent).is_some_and(|it| it.successor.is_some())
    }

    /// The level in force for `agent`, whatever its machine.
    pub fn trust_level(&self, agent: AgentId) -> TrustLevel {
        if self.revocations.contains_key(&agent) {
            return TrustLevel::Blocked;
        }
        self.get(agent).map_or(TrustLevel::Unknown, |contact| contact.trust_level)
    }

    /// The contact with this id, if there is one.
    pub fn get(&self, agent: AgentId) -> Option<&Arc<Contact>> {
        self.contacts.get(&agent)
    }

    /// All contacts, in the order of their ids.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Contact>> {
        self.contacts.values()
    }

    /// The revocation of `agent`, which outlives its contact.
    pub fn revocation(&self, agent: AgentId) -> Option<&Revocation> {
        self.revocations.get(&agent)
    }

    /// Notes that a contact was heard from on `machine`, and says whether it is a contact.
    ///
    /// This never adds a contact, and never changes a pin or a level.
    pub(crate) fn observe(&mut self, agent: AgentId, machine: MachineId, now: UnixTime) -> bool {
        let Some(contact) = self.contacts.get_mut(&agent).map(Arc::make_mut) else {
            return false;
        };
        contact.last_seen = Some(now);
        if let Some(record) = contact.record(machine, now) {
            record.last_seen = now;
        }
        true
    }

    /// Applies `edit` whole or not at all, and returns the contact as it then stands, or last stood.
    pub(crate) fn apply(
        &mut self,
        agent: AgentId,
        edit: &Edit,
        capacity: usize,
        now: UnixTime,
    ) -> Result<Arc<Contact>, EditError> {
        edit.check()?;
        let revoked = self.revocations.contains_key(&agent);
        let mut contact = match (self.get(agent), edit) {
            (Some(contact), _) => Contact::clone(contact),
            // There is always room to shut someone out.
            (None, Edit::Add { trust_level, .. })
                if self.contacts.len() >= capacity && *trust_level != Some(TrustLevel::Blocked) =>
            {
                return Err(EditError::Full { capacity });
            }
            (None, Edit::Add { .. } | Edit::Revoke { .. } | Edit::Succeed { .. }) => {
                Contact::new(agent, TrustLevel::Known, now)
            }
            (None, _) => return Err(EditError::NoSuchContact(agent)),
        };

        match edit {
            Edit::Add { trust_level, label } | Edit::Update { trust_level, label, .. } => {
                contact.trust_level = trust_level.unwrap_or(contact.trust_level);
                if revoked && contact.trust_level != TrustLevel::Blocked {
                    return Err(EditError::Revoked(agent));
                }
                if let Some(label) = label {
                    self.check_label(Some(agent), label)?;
                }
                relabel(&mut contact.label, label);
                if let Edit::Update { identity_type: Some(identity_type), .. } = edit {
                    contact.identity_type = *identity_type;
                    // A pin that is shown must be a pin that holds.
                    let stays = *identity_type == IdentityType::Pinned;
                    contact.machines.iter_mut().for_each(|machine| machine.pinned &= stays);
                }
            }
            Edit::Remove if contact.trust_level == TrustLevel::Blocked && !revoked => {
                contact = Contact::new(agent, TrustLevel::Blocked, contact.added_at);
            }
            Edit::Remove | Edit::RemoveAndUnblock => {
                self.contacts.remove(&agent);
                self.labels.take();
                return Ok(Arc::new(contact));
            }
            Edit::Revoke { reason, revoker } => {
                contact.trust_level = TrustLevel::Blocked;
                if !revoked || self.is_succeeded(agent) {
                    self.revocations.insert(agent, Revocation::new(agent, reason, *revoker, now));
                }
            }
            Edit::Succeed { successor, revoker } => {
                let plain = format!("it was succeeded by {successor}");
                let reason = match contact.trust_level {
                    TrustLevel::Blocked => {
                        &format!("it was blocked, and then succeeded by {successor}")
                    }
                    _ => &plain,
                };
                contact.trust_level = TrustLevel::Blocked;
                let new = Revocation::new(agent, reason, *revoker, now);
                let revocation = self.revocations.entry(agent).or_insert(new);
                // What the operator had hidden stays hidden.
                if revocation.reason == plain {
                    revocation.successor = Some(*successor);
                }
            }
            Edit::AddMachine { machine, label, pinned } => {
                let record = contact.record(*machine, now).ok_or(EditError::TooManyMachines)?;
                relabel(&mut record.label, label);
                if let Some(pinned) = pinned {
                    pin(&mut contact, *machine, *pinned)?;
                }
            }
            Edit::RemoveMachine(machine) => {
                pin(&mut contact, *machine, false)?;
                contact.machines.retain(|record| record.machine_id != *machine);
            }
            Edit::Pin(machine) => pin(&mut contact, *machine, true)?,
            Edit::Unpin(machine) => pin(&mut contact, *machine, false)?,
        }
        let contact = Arc::new(contact);
        let old = self.contacts.insert(agent, contact.clone());
        if old.as_ref().and_then(|old| old.label.as_ref()) != contact.label.as_ref() {
            self.labels.take();
        }
        Ok(contact)
    }
}

fn pin(contact: &mut Contact, machine: MachineId, pinned: bool) -> Result<(), EditError> {
    let record = contact.machines.iter_mut().find(|record| record.machine_id == machine);
    let record = record.ok_or(EditError::NoSuchMachine(machine))?;
    match (std::mem::replace(&mut record.pinned, pinned), pinned) {
        (_, true) => contact.identity_type = IdentityType::Pinned,
        (true, false) => contact.after_unpin(),
        (false, false) => {}
    }
    Ok(())
}

pub(crate) fn relabel(label: &mut Option<String>, new: &Option<String>) {
    if let Some(new) = new.as_deref().map(str::trim) {
        *label = (!new.is_empty()).then(|| new.to_owned());
    }
}

/// One change to one contact. `None` leaves a value as it is, and an empty label removes it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are those of `Contact` and `MachineRecord`")]
pub enum Edit {
    /// Adds the contact, as `Known` unless a level is given, or updates it if it exists.
    Add { trust_level: Option<TrustLevel>, label: Option<String> },
    /// Updates a contact that must exist.
    Update {
        trust_level: Option<TrustLevel>,
        label: Option<String>,
        identity_type: Option<IdentityType>,
    },
    /// Forgets the contact, which makes it a stranger. Of a blocked one, the block alone stays.
    Remove,
    /// Forgets the contact and its block. A revocation stays.
    RemoveAndUnblock,
    /// Blocks the agent for good.
    Revoke { reason: String, revoker: AgentId },
    /// Takes nothing more from the agent, because another key has its place. Its past is still shown,
    /// unless it was blocked or is later revoked.
    Succeed { successor: AgentId, revoker: AgentId },
    /// Records a machine, or updates its record.
    AddMachine { machine: MachineId, label: Option<String>, pinned: Option<bool> },
    /// Forgets a machine and its pin.
    RemoveMachine(MachineId),
    /// Pins a recorded machine, after which the contact is accepted only from pinned ones.
    Pin(MachineId),
    /// Takes a pin away. Without the last one, any machine will do again.
    Unpin(MachineId),
}

impl Edit {
    /// Adds the contact at `level`, or moves it there.
    pub fn trust(level: TrustLevel) -> Self {
        Self::Add { trust_level: Some(level), label: None }
    }

    /// Whether it forgets the contact.
    pub fn is_removal(&self) -> bool {
        matches!(self, Self::Remove | Self::RemoveAndUnblock)
    }

    /// Refuses an edit that no contact could take.
    pub fn check(&self) -> Result<(), EditError> {
        let (what, text, limit) = match self {
            Self::Add { label, .. }
            | Self::Update { label, .. }
            | Self::AddMachine { label, .. } => {
                ("label", label.as_deref().unwrap_or_default(), MAX_LABEL_LEN)
            }
            Self::Revoke { reason, .. } => ("reason", reason.as_str(), MAX_REASON_LEN),
            _ => return Ok(()),
        };
        if text.trim().len() > limit { Err(EditError::TooLong { what, limit }) } else { Ok(()) }
    }
}

/// Why an [`Edit`] was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum EditError {
    #[error("{0} is not a contact; add it first")]
    NoSuchContact(AgentId),
    #[error("the contact has no machine {0}; add the machine first")]
    NoSuchMachine(MachineId),
    #[error("{0} was revoked, which is final; its owner needs a new key")]
    Revoked(AgentId),
    #[error("there are {capacity} contacts already; remove one, or raise limits.contacts")]
    Full { capacity: usize },
    #[error("the contact has {MAX_MACHINES} pinned or labelled machines already; remove one")]
    TooManyMachines,
    #[error("the {what} is longer than {limit} bytes; shorten it")]
    TooLong { what: &'static str, limit: usize },
    #[error(
        "the label {label:?} belongs to the contact {holder:.12}; choose another, or rename that one with `kith contacts label`"
    )]
    LabelTaken { label: String, holder: AgentId },
}

#[cfg(test)]
mod tests;
