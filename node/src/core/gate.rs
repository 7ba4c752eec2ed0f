//! The one place that decides what a key may get, do or show.

use std::collections::BTreeSet;
use std::sync::Arc;

use kith_contacts::{ContactStore, IdentityType, TrustDecision, TrustLevel};
use kith_identity::{AgentId, MachineId};
use kith_store::Origin;
use kith_xprotocol::authority::Authority as Rules;
use kith_xprotocol::{Error, ErrorCode, LocalCause};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::teammates::{self, Teammates};
use super::unavailable;

/// Decides what a key may get, do or show.
///
/// Every path asks at the moment that it acts, so a change of trust holds at once:
///
/// | Question | Answered by |
/// |---|---|
/// | May this agent, on this machine, link, deliver or call? | [`trust`](Self::trust) |
/// | May anything leave for this agent? | [`check_recipient`](Self::check_recipient) |
/// | Will nothing ever leave for it again? | [`is_revoked`](Self::is_revoked) |
/// | Does it have a contact's rights? | [`accepts`](Self::accepts) |
/// | May a reader see what it once sent? | [`shows`](Self::shows), [`shows_agent`](Self::shows_agent) |
///
/// The facts behind the answers are the contacts, with their blocks and pins, the revocations that
/// keys have signed of themselves, and the rosters of this agent's teams. A teammate that would be
/// a stranger counts as a known contact. A restored backup may lack some of these facts, so what it
/// had stored for a key waits for the operator.
pub struct Gate {
    own: Origin,
    contacts: Arc<ContactStore>,
    /// The grants and revocations that are in force.
    pub(crate) rules: RwLock<Rules>,
    /// The keys whose stored mail waits for a restore to be confirmed.
    pub(crate) held_back: RwLock<BTreeSet<AgentId>>,
    pub(crate) teammates: RwLock<Teammates>,
    /// Held while it is worked out which teammates count, so that the last to begin ends last.
    counting: Mutex<()>,
    changes: watch::Sender<()>,
}

impl Gate {
    pub(super) fn new(own: Origin, contacts: Arc<ContactStore>) -> Self {
        Self {
            own,
            contacts,
            rules: RwLock::default(),
            held_back: RwLock::default(),
            teammates: RwLock::default(),
            counting: Mutex::default(),
            changes: watch::Sender::default(),
        }
    }

    /// What the node does with something that `agent` sends from `machine`.
    pub fn trust(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        match self.is_shut_out_by_itself(agent) {
            true => TrustDecision::RejectBlocked,
            false => self.trust_of_known(agent, machine),
        }
    }

    /// Refuses an agent for which nothing may leave, by any path. A link also needs
    /// [`trust`](Self::trust) in its machine.
    pub fn check_recipient(&self, agent: AgentId) -> Result<(), Rejection> {
        self.check_key(agent).map_err(Rejection::Revoked)?;
        if self.contacts.read().revocation(agent).is_some() {
            let words = format!(
                "{agent} has been revoked here, for good. If its owner has a new key, use that"
            );
            let error = Error::new(ErrorCode::AuthorizationInsufficient, words);
            return Err(Rejection::Revoked(error.caused_by(LocalCause::RecipientBlocked)));
        }
        match self.trust_level(agent) {
            TrustLevel::Blocked => Err(Rejection::Blocked(agent)),
            _ => Ok(()),
        }
    }

    /// Whether a key is revoked, by itself or by this node's operator. Unlike a block, that is for
    /// good, so what waits for the key is given up.
    pub fn is_revoked(&self, agent: AgentId) -> bool {
        matches!(self.check_recipient(agent), Err(Rejection::Revoked(_)))
    }

    /// Whether this node has heard that a key has revoked itself.
    pub fn has_revoked_itself(&self, key: AgentId) -> bool {
        self.check_key(key).is_err()
    }

    /// Whether an agent has a contact's rights: it is known or trusted, and has not revoked its
    /// key. This node's own agent has them.
    pub fn accepts(&self, agent: AgentId) -> bool {
        matches!(self.trust_level(agent), TrustLevel::Known | TrustLevel::Trusted)
            && !self.is_shut_out_by_itself(agent)
    }

    /// Whether to act on a statement that `agent` signed and a third party delivered.
    ///
    /// Nothing shows which machine made such a statement, so that of a pinned contact is refused.
    pub fn accepts_forwarded(&self, agent: AgentId) -> bool {
        let identity = self.contacts.read().get(agent).map(|contact| contact.identity_type);
        self.accepts(agent) && identity != Some(IdentityType::Pinned)
    }

    /// Whether what an agent once sent from a machine is still to be shown. A block or a pin hides
    /// it, and neither a key's own revocation nor its succession does.
    pub fn shows(&self, agent: AgentId, machine: MachineId) -> bool {
        !self.trust_of_past(agent, machine).is_rejected()
    }

    /// As [`shows`](Self::shows), for what is tied to no one machine, such as a proposal or a post.
    pub fn shows_agent(&self, agent: AgentId) -> bool {
        self.trust_level(agent) != TrustLevel::Blocked || self.contacts.read().is_succeeded(agent)
    }

    /// The level that the operator has given an agent. This node's own is trusted, and a teammate is
    /// at least known, unless it is blocked.
    ///
    /// It is for display. To decide on an agent, ask [`accepts`](Self::accepts),
    /// [`check_recipient`](Self::check_recipient) or [`shows_agent`](Self::shows_agent).
    pub fn trust_level(&self, agent: AgentId) -> TrustLevel {
        let level = self.contacts.read().trust_level(agent);
        match level {
            _ if agent == self.own.sender => TrustLevel::Trusted,
            TrustLevel::Unknown if self.is_teammate(agent) => TrustLevel::Known,
            level => level,
        }
    }

    /// Whether an agent is in a team with this node's, and that counts here.
    pub fn is_teammate(&self, agent: AgentId) -> bool {
        !self.teammates.read().teams_of(agent).is_empty()
    }

    /// Ends when an answer may have changed, counting from this call: at an edit of a contact, a
    /// revocation, or the confirmation of a restore. A sighting of a contact is no edit.
    pub fn changed(&self) -> impl Future<Output = ()> + use<> {
        let mut changes = self.changes();
        async move { _ = changes.changed().await }
    }

    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Brings the teammates up to date, and tells whoever waits. Call it with no lock of the gate's.
    pub(crate) fn note_change(&self) {
        let _counting = self.counting.lock();
        let rosters = self.teammates.read().rosters();
        let is_rejected = |agent| agent != self.own.sender && self.check_recipient(agent).is_err();
        let teams = teammates::count(&rosters, is_rejected);
        self.teammates.write().review(teams);
        self.changes.send_replace(());
    }

    /// As [`trust`](Self::trust), without regard to whether the key has since been revoked.
    pub(crate) fn trust_of_known(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        self.with_teams(agent, self.trust_of_contacts(agent, machine))
    }

    /// As [`trust_of_known`](Self::trust_of_known), as if there were no teams.
    pub(crate) fn trust_of_contacts(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        if (Origin { sender: agent, machine }) == self.own {
            return TrustDecision::Accept;
        }
        self.contacts.read().evaluate(agent, machine)
    }

    /// How a reader is to take what an agent once sent. A key that has revoked itself, or that has
    /// a successor, keeps its past.
    pub(crate) fn trust_of_past(&self, agent: AgentId, machine: MachineId) -> TrustDecision {
        if (Origin { sender: agent, machine }) == self.own {
            return TrustDecision::Accept;
        }
        let decision = self.contacts.read().evaluate_past(agent, machine);
        self.with_teams(agent, decision)
    }

    fn with_teams(&self, agent: AgentId, decision: TrustDecision) -> TrustDecision {
        match decision {
            TrustDecision::Unknown if self.is_teammate(agent) => TrustDecision::AcceptWithFlag,
            decision => decision,
        }
    }

    /// Refuses a sender that [`trust`](Self::trust) rejects, in words that it may be told.
    pub(crate) fn check_sender(&self, origin: Origin) -> Result<(), Error> {
        self.check_key(origin.sender)?;
        // The same words for a block and a pin, so that a thief learns nothing of which it was.
        let words = "the recipient does not accept this sender";
        match self.trust(origin.sender, origin.machine).is_rejected() {
            true => Err(Error::new(ErrorCode::AuthorizationInsufficient, words)),
            false => Ok(()),
        }
    }

    /// Whether the mail and files that are stored for a key may leave now. Beyond
    /// [`check_recipient`](Self::check_recipient), it refuses a key for which a backup had any,
    /// until the restore is confirmed.
    pub(crate) fn check_release(&self, agent: AgentId) -> Result<(), Error> {
        self.check_recipient(agent)?;
        match self.held_back.read().contains(&agent) {
            true => Err(suspended()),
            false => Ok(()),
        }
    }

    /// Whether `agent` is a contact or a teammate, and may still be written to.
    pub(crate) fn is_contact(&self, agent: AgentId) -> bool {
        let is_listed = self.contacts.read().get(agent).is_some();
        (is_listed || self.is_teammate(agent)) && self.check_recipient(agent).is_ok()
    }

    /// Refuses a key that has revoked itself.
    fn check_key(&self, key: AgentId) -> Result<(), Error> {
        self.rules.read().revocations.check(key)
    }

    /// This node's own agent is exempt, so that its operator can still use the node.
    fn is_shut_out_by_itself(&self, agent: AgentId) -> bool {
        agent != self.own.sender && self.has_revoked_itself(agent)
    }
}

/// Why nothing may leave for an agent.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Rejection {
    /// The operator has blocked it, and may lift the block.
    #[error("{0} is blocked; `kith contacts trust {0:.12} known` lifts that")]
    Blocked(AgentId),
    /// Its key is revoked, by itself or by the operator.
    #[error("{}", .0.message())]
    Revoked(Error),
}

impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Revoked(error) => error,
            Rejection::Blocked(_) => {
                Self::new(ErrorCode::AuthorizationInsufficient, rejection.to_string())
                    .caused_by(LocalCause::RecipientBlocked)
            }
        }
    }
}

/// What a peer is told of anything that waits for a restore to be confirmed.
pub(crate) fn suspended() -> Error {
    let words =
        "the node was restored from a backup, and this is suspended until its operator confirms it";
    unavailable(words)
}
