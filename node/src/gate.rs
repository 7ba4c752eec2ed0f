//! The one place that decides what a key may get, do or show.

use kith_contacts::{TrustDecision, TrustLevel};
use kith_identity::{AgentId, MachineId};

use crate::SendError;
use crate::context::Context;

impl Context {
    /// The one trust filter, for every way in and every way out.
    pub(crate) fn trust(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        match agent != self.agent.id() && self.authority.check_key(agent).is_err() {
            true => TrustDecision::RejectBlocked,
            false => self.trust_of_contacts(agent, machine),
        }
    }

    /// As [`trust`](Self::trust), without regard to whether the key has since been revoked.
    pub(crate) fn trust_of_contacts(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        if (agent, machine) == (self.agent.id(), self.machine.id()) {
            return TrustDecision::Accept;
        }
        self.contacts.read().evaluate(agent, machine)
    }

    /// As [`Node::shows`](crate::Node::shows).
    pub(crate) fn shows(&self, agent: AgentId, machine: MachineId) -> bool {
        !self.trust_of_contacts(agent, machine).is_rejected()
    }

    /// Whether anything may leave for an agent, by any path. A link also needs [`trust`](Self::trust)
    /// in its machine.
    pub(crate) fn check_recipient(&self, agent: AgentId) -> Result<(), SendError> {
        if agent != self.agent.id()
            && self.contacts.read().trust_level(agent) == TrustLevel::Blocked
        {
            return Err(SendError::Blocked(agent));
        }
        self.authority.check_key(agent).map_err(SendError::Revoked)
    }
}
