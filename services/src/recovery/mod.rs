//! Recovery: a new key takes the place of one that is lost or stolen.
//!
//! Beforehand the [`Owner`] signs a plan, which each contact's [`Keeper`] pins. Afterwards a
//! [`Successor`] gets the word of a key that the plan names, and shows it to those contacts. The
//! everyday key is not among those keys, and cannot change a plan that is pinned.

use kith_node::{Access, AgentId, Contract, Node, Payload, Request, Sealed, Service, Statement};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::lock::Issuer;
use crate::notice::{Notice, kinds};
use crate::secret::Secret;

mod keeper;
mod kept;
mod lists;
mod owner;
mod plan;
mod successor;
#[cfg(test)]
mod tests;

pub use keeper::{Keeper, Succession, SuccessionState};
pub use kept::{Basis, Kept};
pub use lists::ContactChange;
use lists::{Contacts, Lists};
pub use owner::{Arrangement, Owner, Setup};
use plan::SignedPlan;
pub use plan::{Heir, Plan, Way};
pub use successor::{Attempt, Successor};

/// From the owner to each contact.
#[derive(Serialize, Deserialize)]
struct Pin {
    plan: SignedPlan,
    deposit: Option<Sealed>,
    /// For those who will have to hand them to a successor: a copy for the recovery key if there is
    /// a deposit, and then one for the recipient if it is the organisation or the heir.
    contacts: Vec<Sealed>,
}

/// From a guardian to the successor, and a mailbox's answer to a [`Fetch`].
#[derive(Clone, Serialize, Deserialize)]
struct Release {
    plan: SignedPlan,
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

#[derive(Serialize, Deserialize)]
struct Fetch {
    agent_id: AgentId,
    proof: Secret,
}

/// From an organisation or an heir to the successor.
#[derive(Serialize, Deserialize)]
struct Issue {
    plan: SignedPlan,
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
#[derive(Serialize, Deserialize)]
struct Recover {
    authority: Statement,
    /// For a contact that has missed a change of plan.
    plan: Option<SignedPlan>,
}

kinds! {
    Notice:
    Pin = "xp.recovery.pin";
    Release = "xp.recovery.release";
    Fetch = "xp.recovery.fetch";
    Issue = "xp.recovery.issue";
    Recover = "xp.key.recover";
}

/// A node's three parts in recovery.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Recovery {
    /// Its own plan.
    pub owner: Owner,
    /// What it keeps for its contacts.
    pub keeper: Keeper,
    /// Its taking over from another key.
    pub successor: Successor,
}

impl Recovery {
    pub(crate) async fn start(node: &Node, locks: Issuer) -> Result<Self, Error> {
        let successor = Successor::start(node).await?;
        let keeper = Keeper::start(node, locks, successor.clone()).await?;
        let this = Self { owner: Owner::start(node).await?, keeper, successor };
        node.services().offer_extension("xp.recovery", this.clone()).await.map(|()| this)
    }
}

impl Service for Recovery {
    /// A successor is a stranger to all, and all to it.
    fn contracts(&self) -> Vec<Contract> {
        const PLAN: (&str, &str) = ("plan", "object");
        let mut fetch = Fetch::transient(
            "Fetches what a passphrase opens",
            &[("agent_id", "string"), ("proof", "string")],
        );
        fetch.one_way = false;
        vec![
            Pin::transient(
                "Says who may name the sender's successor",
                &[PLAN, ("contacts", "array")],
            ),
            fetch.open_to(Access::Public),
            Release::transient(
                "Gives a guardian's share to a successor",
                &[PLAN, ("holding", "object")],
            )
            .open_to(Access::Public),
            Issue::transient(
                "Names the recipient as a successor",
                &[PLAN, ("authority", "object")],
            )
            .open_to(Access::Public),
            Recover::contract("Moves a contact to its new key", &[("authority", "object")])
                .open_to(Access::Public),
        ]
    }

    async fn handle(
        &self,
        Request { sender, machine, kind, payload, .. }: Request,
    ) -> Result<Payload, Error> {
        match kind.as_str() {
            Fetch::KIND => return Payload::new(&self.keeper.on_fetch(payload.decode()?).await?),
            Pin::KIND => self.keeper.on_pin(sender, machine, payload.decode()?).await,
            Release::KIND => self.successor.on_release(sender, payload.decode()?).await,
            Issue::KIND => self.successor.on_issue(sender, payload.decode()?).await,
            _ => self.keeper.on_recover(sender, payload.decode()?).await,
        }
        .map(|()| Payload::empty())
    }
}
