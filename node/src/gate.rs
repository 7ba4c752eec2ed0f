//! The one place that decides what a key may get, do or show.
//!
//! Every path asks here at the moment that it acts, so a change of trust holds at once:
//!
//! | Question | Answered by |
//! |---|---|
//! | May this agent, on this machine, link, deliver or call? | `trust`, `check_sender` |
//! | May anything leave for this agent? | `check_recipient` |
//! | May what is stored for it leave now? | `check_release` |
//! | Will nothing ever leave for it again? | `is_revoked` |
//! | Does it have a contact's rights? | `accepts`, `accepts_forwarded` |
//! | May a reader see what it once sent? | `shows`, `shows_agent` |
//!
//! The facts behind the answers are the contacts, with their blocks and pins, and the revocations
//! that keys have signed of themselves. A restored backup may lack some of either, so what it had
//! stored for a key waits for the operator.

use kith_contacts::{IdentityType, TrustDecision, TrustLevel};
use kith_identity::{AgentId, MachineId};
use kith_store::Origin;
use kith_xprotocol::{Error, ErrorCode, LocalCause};

use crate::context::Context;
use crate::{Node, SendError, authority};

impl Node {
    /// What the node does with something that `agent` sends from `machine`.
    pub fn evaluate(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        self.context.trust(agent, machine)
    }

    /// Refuses an agent to which nothing may be sent, because it is blocked or revoked.
    pub fn check_recipient(&self, agent: AgentId) -> Result<(), SendError> {
        self.context.check_recipient(agent)
    }

    /// Whether a key is revoked, by itself or by this node's operator. Unlike a block, that is for
    /// good, so what waits for the key is given up.
    pub fn is_revoked(&self, agent: AgentId) -> bool {
        self.context.is_revoked(agent)
    }

    /// Whether an agent has a contact's rights: it is known or trusted, and has not revoked its key.
    /// This node's own agent has them.
    pub fn accepts(&self, agent: AgentId) -> bool {
        self.context.accepts(agent)
    }

    /// Whether to act on a statement that `agent` signed and a third party delivered.
    ///
    /// Nothing shows which machine made such a statement, so that of a pinned contact is refused.
    pub fn accepts_forwarded(&self, agent: AgentId) -> bool {
        let is_pinned =
            self.contact(agent).is_some_and(|it| it.identity_type == IdentityType::Pinned);
        self.accepts(agent) && !is_pinned
    }

    /// Whether what an agent once sent from a machine is still to be shown. A block or a pin hides it,
    /// and neither a key's own revocation nor its succession does.
    pub fn shows(&self, agent: AgentId, machine: MachineId) -> bool {
        self.context.shows(agent, machine)
    }

    /// As [`shows`](Self::shows), for what is tied to no one machine, such as a proposal or a post.
    pub fn shows_agent(&self, agent: AgentId) -> bool {
        self.context.shows_agent(agent)
    }

    /// The level that the operator has given an agent. This node's own is trusted.
    ///
    /// It is for display. To decide on an agent, ask [`accepts`](Self::accepts),
    /// [`check_recipient`](Self::check_recipient) or [`shows_agent`](Self::shows_agent).
    pub fn trust_level(&self, agent: AgentId) -> TrustLevel {
        self.context.trust_level(agent)
    }
}

impl Context {
    /// The one trust filter, for every way in and every way out.
    pub(crate) fn trust(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        match self.has_revoked_itself(agent) {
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

    /// Refuses a sender that [`trust`](Self::trust) rejects, in words that it may be told.
    pub(crate) fn check_sender(&self, origin: Origin) -> Result<(), Error> {
        self.authority.check_key(origin.sender)?;
        // The same words for a block and a pin, so that a thief learns nothing of which it was.
        let words = "the recipient does not accept this sender";
        match self.trust(origin.sender, origin.machine).is_rejected() {
            true => Err(Error::new(ErrorCode::AuthorizationInsufficient, words)),
            false => Ok(()),
        }
    }

    /// Whether anything may leave for an agent, by any path. A link also needs [`trust`](Self::trust)
    /// in its machine.
    pub(crate) fn check_recipient(&self, agent: AgentId) -> Result<(), SendError> {
        self.authority.check_key(agent).map_err(SendError::Revoked)?;
        if self.contacts.read().revocation(agent).is_some() {
            let words = format!(
                "{agent} has been revoked here, for good. If its owner has a new key, use that"
            );
            let error = Error::new(ErrorCode::AuthorizationInsufficient, words);
            return Err(SendError::Revoked(error.caused_by(LocalCause::RecipientBlocked)));
        }
        match self.trust_level(agent) {
            TrustLevel::Blocked => Err(SendError::Blocked(agent)),
            _ => Ok(()),
        }
    }

    /// Whether the mail and files that are stored for a key may leave now. Beyond
    /// [`check_recipient`](Self::check_recipient), it refuses a key for which a backup had any,
    /// until the restore is confirmed.
    pub(crate) fn check_release(&self, agent: AgentId) -> Result<(), Error> {
        self.check_recipient(agent)?;
        authority::check_waiting(self, agent)
    }

    /// As [`Node::is_revoked`].
    pub(crate) fn is_revoked(&self, agent: AgentId) -> bool {
        matches!(self.check_recipient(agent), Err(SendError::Revoked(_)))
    }

    /// As [`Node::accepts`].
    pub(crate) fn accepts(&self, agent: AgentId) -> bool {
        matches!(self.trust_level(agent), TrustLevel::Known | TrustLevel::Trusted)
            && !self.has_revoked_itself(agent)
    }

    /// As [`Node::shows`].
    pub(crate) fn shows(&self, agent: AgentId, machine: MachineId) -> bool {
        !self.trust_of_past(agent, machine).is_rejected()
    }

    /// How a reader is to take what an agent once sent. A key that has revoked itself, or that has a
    /// successor, keeps its past.
    pub(crate) fn trust_of_past(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        if (agent, machine) == (self.agent.id(), self.machine.id()) {
            return TrustDecision::Accept;
        }
        self.contacts.read().evaluate_past(agent, machine)
    }

    /// As [`Node::shows_agent`].
    pub(crate) fn shows_agent(&self, agent: AgentId) -> bool {
        self.trust_level(agent) != TrustLevel::Blocked || self.contacts.read().is_succeeded(agent)
    }

    fn trust_level(&self, agent: AgentId) -> TrustLevel {
        match agent == self.agent.id() {
            true => TrustLevel::Trusted,
            false => self.contacts.read().trust_level(agent),
        }
    }

    /// This node's own agent is exempt, so that its operator can still use the node.
    fn has_revoked_itself(&self, agent: AgentId) -> bool {
        agent != self.agent.id() && self.authority.check_key(agent).is_err()
    }
}
