//! Recovery: a new key takes the place of one that is lost or stolen.
//!
//! Beforehand the [`Owner`] signs a plan, which each contact's [`Keeper`] pins. Afterwards a
//! [`Successor`] gets the word of a key that the plan names, and shows it to those contacts. The
//! everyday key is not among those keys, and cannot change a plan that is pinned.

use kith_node::{Access, AgentId, Contract, Payload, Request, Sealed, Service, Statement};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::lock::Issuer;
use crate::notice::{Notice, kinds};
use crate::post::Post;
use crate::secret::Secret;

mod keeper;
mod owner;
mod plan;
mod successor;

pub use keeper::{Keeper, Kept, Succession, SuccessionState, Way};
pub use owner::{Arrangement, Owner, Setup};
use plan::{Contacts, SignedPlan};
pub use plan::{Heir, Plan};
pub use successor::{Attempt, Successor};

/// From the owner to each contact.
#[derive(Serialize, Deserialize)]
struct Pin {
    plan: SignedPlan,
    deposit: Option<Sealed>,
    /// For those who will have to hand them to a successor.
    contacts: Vec<Sealed>,
}

/// From a guardian to the successor, and a mailbox's answer to a [`Fetch`].
#[derive(Clone, Serialize, Deserialize)]
struct Release {
    plan: SignedPlan,
    holding: Statement,
    contacts: Vec<Sealed>,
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
    #[serde(flatten)]
    contacts: Contacts,
}

/// From the successor to each contact.
#[derive(Serialize, Deserialize)]
struct Recover {
    authority: Statement,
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
    pub(crate) async fn start(post: &Post, locks: Issuer) -> Result<Self, Error> {
        let successor = Successor::start(post).await?;
        let keeper = Keeper::start(post, locks, successor.clone()).await?;
        let this = Self { owner: Owner::start(post).await?, keeper, successor };
        post.node.offer_extension("xp.recovery", this.clone()).await.map(|()| this)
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
        Request { sender, kind, payload, .. }: Request,
    ) -> Result<Payload, Error> {
        match kind.as_str() {
            Fetch::KIND => return Payload::new(&self.keeper.on_fetch(payload.decode()?).await?),
            Pin::KIND => self.keeper.on_pin(sender, payload.decode()?).await,
            Release::KIND => self.successor.on_release(sender, payload.decode()?).await,
            Issue::KIND => self.successor.on_issue(payload.decode()?).await,
            _ => self.keeper.on_recover(sender, payload.decode()?).await,
        }
        .map(|()| Payload::empty())
    }
}
