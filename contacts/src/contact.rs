use kith_identity::{AgentId, MachineId, UnixTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{IdentityType, TrustDecision, TrustLevel};

/// The most machines that are recorded for one contact.
pub(crate) const MAX_MACHINES: usize = 64;

// Unknown fields are refused throughout: a misspelt `pinned` must not quietly lift a pin.

/// An agent about which the operator has made a choice.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Contact {
    /// The contact's agent id.
    pub agent_id: AgentId,
    /// How far it is trusted.
    pub trust_level: TrustLevel,
    /// The operator's name for it.
    #[serde(default)]
    pub label: Option<String>,
    /// Whether it is tied to machines.
    #[serde(default)]
    pub identity_type: IdentityType,
    /// When it became a contact.
    #[serde(default)]
    pub added_at: UnixTime,
    /// When it last announced itself.
    #[serde(default)]
    pub last_seen: Option<UnixTime>,
    /// Where it has run, or may run.
    #[serde(default)]
    pub machines: Vec<MachineRecord>,
}

impl Contact {
    pub(crate) fn new(agent_id: AgentId, trust_level: TrustLevel, now: UnixTime) -> Self {
        Self {
            agent_id,
            trust_level,
            label: None,
            identity_type: IdentityType::default(),
            added_at: now,
            last_seen: None,
            machines: Vec::new(),
        }
    }

    /// The record of one machine.
    pub fn machine(&self, id: MachineId) -> Option<&MachineRecord> {
        self.machines.iter().find(|machine| machine.machine_id == id)
    }

    /// Rules 2 to 7 of trust evaluation, in order, taking the contact to be at `level`. Rule 1 is for
    /// agents that are no contact.
    pub(crate) fn evaluate(&self, level: TrustLevel, machine: MachineId) -> TrustDecision {
        let on_pinned_machine = self.machine(machine).is_some_and(|machine| machine.pinned);
        match (level, self.identity_type) {
            (TrustLevel::Blocked, _) => TrustDecision::RejectBlocked,
            (_, IdentityType::Pinned) if !on_pinned_machine => TrustDecision::RejectMachineMismatch,
            (_, IdentityType::Pinned) | (TrustLevel::Trusted, _) => TrustDecision::Accept,
            (TrustLevel::Known, _) => TrustDecision::AcceptWithFlag,
            (TrustLevel::Unknown, _) => TrustDecision::Unknown,
        }
    }

    /// The record of a machine, made if there is none.
    ///
    /// A full list gives up the longest unseen of the records that hold no choice of the
    /// operator's, and gives `None` if they all hold one.
    pub(crate) fn record(&mut self, id: MachineId, now: UnixTime) -> Option<&mut MachineRecord> {
        if let Some(at) = self.machines.iter().position(|machine| machine.machine_id == id) {
            return self.machines.get_mut(at);
        }
        if self.machines.len() >= MAX_MACHINES {
            let records = self.machines.iter().enumerate();
            let spare = records.filter(|(_, machine)| !machine.pinned && machine.label.is_none());
            let (oldest, _) = spare.min_by_key(|(_, machine)| machine.last_seen)?;
            self.machines.remove(oldest);
        }
        Some(self.machines.push_mut(MachineRecord {
            machine_id: id,
            label: None,
            first_seen: now,
            last_seen: now,
            pinned: false,
        }))
    }

    /// Ends the pinned state once the last pin has been taken away.
    pub(crate) fn after_unpin(&mut self) {
        if self.identity_type == IdentityType::Pinned && !self.machines.iter().any(|m| m.pinned) {
            self.identity_type = IdentityType::Known;
        }
    }
}

/// A machine that a contact has run on, or that the operator expects it on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MachineRecord {
    /// The machine's id.
    pub machine_id: MachineId,
    /// The operator's name for it.
    #[serde(default)]
    pub label: Option<String>,
    /// When the record was made.
    #[serde(default)]
    pub first_seen: UnixTime,
    /// When the contact last announced itself from it.
    #[serde(default)]
    pub last_seen: UnixTime,
    /// Whether a pinned contact is accepted from it.
    #[serde(default)]
    pub pinned: bool,
}

/// The lasting record that an agent's key is never to be accepted again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Revocation {
    /// The agent whose key is revoked.
    pub agent_id: AgentId,
    /// Why the key was revoked.
    #[serde(default)]
    pub reason: String,
    /// When the key was revoked.
    #[serde(default)]
    pub timestamp: UnixTime,
    /// The agent that revoked it.
    #[serde(default)]
    pub revoker_id: Option<AgentId>,
    /// The key that took its place, if that is why. What it sent before is then still shown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub successor: Option<AgentId>,
}

impl Revocation {
    pub(crate) fn new(agent_id: AgentId, reason: &str, revoker: AgentId, now: UnixTime) -> Self {
        let reason = reason.to_owned();
        Self { agent_id, reason, timestamp: now, revoker_id: Some(revoker), successor: None }
    }
}
