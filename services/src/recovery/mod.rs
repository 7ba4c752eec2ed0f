//! Recovery: a new key takes the place of one that is lost or stolen.
//!
//! Beforehand the [`Owner`] signs a plan, which each contact's [`Keeper`] pins. Afterwards a
//! [`Successor`] gets the word of a key that the plan names, and shows it to those contacts. The
//! agent key is not among those keys, and cannot change a plan that is pinned.

use kith_node::{AgentId, Node, Sealed, Statement};
use kith_xprotocol::secret::Secret;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::lists::{Contacts, Lists};
use self::plan::SignedPlan;
use crate::Result;
use crate::lock::Issuer;
use crate::protocol::{Object, Protocol, protocol};

mod error;
mod keeper;
mod kept;
mod lists;
mod owner;
mod plan;
mod succession;
mod successor;
#[cfg(test)]
mod tests;

pub use error::{KeeperError, PlanError, SuccessorError};
pub use keeper::Keeper;
pub use kept::{Basis, Kept};
pub use lists::ContactChange;
pub use owner::{Arrangement, Owner, Setup};
pub use plan::{Heir, Plan, Way};
pub use succession::{Succession, SuccessionState};
pub use successor::{Attempt, Successor};

/// From the owner to each contact.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Pin {
    plan: SignedPlan,
    deposit: Option<Sealed>,
    /// For those who will have to hand them to a successor: a copy for the recovery key if there is
    /// a deposit, and then one for the recipient if it is the organisation or the heir.
    contacts: Vec<Sealed>,
}

/// From a guardian to the successor, and a mailbox's answer to a [`Fetch`].
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
struct Release {
    plan: SignedPlan,
    #[schemars(with = "Object")]
    holding: Statement,
    /// The settled lists, oldest first.
    contacts: Vec<Sealed>,
    #[serde(default)]
    recent_contacts: Vec<Sealed>,
}

impl Release {
    fn lists(&self) -> Lists<Sealed> {
        Lists { settled: self.contacts.clone(), recent: self.recent_contacts.clone() }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Fetch {
    agent_id: AgentId,
    #[schemars(with = "String")]
    proof: Secret,
}

/// From an organisation or an heir to the successor.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Issue {
    plan: SignedPlan,
    #[schemars(with = "Object")]
    authority: Statement,
    /// The standing list.
    #[serde(flatten)]
    contacts: Contacts,
    #[serde(default)]
    earlier_contacts: Vec<Contacts>,
    #[serde(default)]
    recent_contacts: Vec<Contacts>,
}

impl Issue {
    fn new(plan: SignedPlan, authority: Statement, mut lists: Lists<Contacts>) -> Self {
        let contacts = lists.settled.pop().unwrap_or_default();
        Self {
            plan,
            authority,
            contacts,
            earlier_contacts: lists.settled,
            recent_contacts: lists.recent,
        }
    }

    fn lists(&self) -> Lists<Contacts> {
        let settled = self.earlier_contacts.iter().chain([&self.contacts]).cloned().collect();
        Lists { settled, recent: self.recent_contacts.clone() }
    }
}

/// From the successor to each contact.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Recover {
    #[schemars(with = "Object")]
    authority: Statement,
    /// For a contact that has missed a change of plan.
    plan: Option<SignedPlan>,
}

// A successor is a stranger to all, and all to it.
protocol! {
    impl Recovery as "xp.recovery" {
        /// Says who may name the sender's successor
        "xp.recovery.pin" => keeper.on_pin(Pin) { is_transient: true }
        /// Fetches what a passphrase opens
        "xp.recovery.fetch" => keeper.on_fetch(Fetch) -> Release {
            is_public: true, is_transient: true,
        }
        /// Gives a guardian's share to a successor
        "xp.recovery.release" => successor.on_release(Release) {
            is_public: true, is_transient: true,
        }
        /// Names the recipient as a successor
        "xp.recovery.issue" => successor.on_issue(Issue) { is_public: true, is_transient: true }
        /// Moves a contact to its new key
        "xp.key.recover" => keeper.on_recover(Recover) { is_public: true, is_lasting: true }
    }
}

/// A node's three parts in recovery.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Recovery {
    /// This agent's own plan.
    pub owner: Owner,
    /// What this node keeps for its contacts.
    pub keeper: Keeper,
    /// This agent's attempts to take over from another key.
    pub successor: Successor,
}

impl Recovery {
    pub(crate) async fn start(node: &Node, locks: Issuer) -> Result<Self> {
        let successor = Successor::start(node).await?;
        let keeper = Keeper::start(node, locks, successor.clone()).await?;
        Self { owner: Owner::start(node).await?, keeper, successor }.offer(node).await
    }
}
