//! Sharing: a grant on one resource, of which the other agent is told.

use kith_identity::hash_id;
use kith_node::{
    AgentId, Contract, ErrorCode, Filter, Grant, GrantId, Node, Pattern, Payload, Request, Scope,
    Service, Timestamp, UnixTime,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Error;
use crate::ledger::{Entry, Ledger};
use crate::notice::watched;
use crate::notice::{Notice, check_contact, check_opener, check_size, kinds};
use crate::refusal::Refusal;

hash_id!(
    /// Names what one agent shares of one resource with another.
    ShareId,
    "a share id"
);

/// What is shared. It is the payload of `xp.sharing.grant`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Sharing")]
#[non_exhaustive]
pub struct Terms {
    /// An entity, such as `calendar.availability`.
    pub resource: Pattern,
    /// Such as `read`.
    pub permissions: Vec<String>,
    /// The part of it that is shared.
    pub scope: Option<Filter>,
    /// When that ends.
    pub valid_until: Option<Timestamp>,
}

impl Terms {
    /// All of a resource, with no end.
    pub fn new(resource: Pattern, permissions: Vec<String>) -> Self {
        Self { resource, permissions, scope: None, valid_until: None }
    }

    /// What its grant covers.
    pub fn grant_scope(&self) -> Scope {
        let mut scope = Scope::default();
        scope.permissions = self.permissions.clone();
        scope.entities = vec![self.resource.clone()];
        if let Some(filter) = &self.scope {
            scope.constraints.insert(self.resource.clone(), filter.clone().into());
        }
        scope
    }

    fn grant(&self, to: AgentId) -> Grant {
        let mut grant = Grant::new(to, self.grant_scope());
        grant.valid_until = self.valid_until;
        grant.delegable = false;
        grant
    }
}

/// A share, as either end sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Share {
    /// Whose resource it is.
    pub from: AgentId,
    /// Who may use it.
    pub to: AgentId,
    /// How.
    #[serde(flatten)]
    pub terms: Terms,
    /// Why the other agent has not been told. The grant stands all the same.
    #[serde(default)]
    pub error: Option<Error>,
}

impl Entry for Share {
    type Id = ShareId;
    const SPACE: &str = "xp.shares";
    const NOUN: &str = "share";
    const MAX_PER_PAYER: usize = 10_000;
    const IS_RESTATED: bool = true;

    fn authors(&self) -> Vec<AgentId> {
        vec![self.from]
    }

    fn payer(&self) -> Option<AgentId> {
        Some(self.from)
    }

    fn due(&self) -> Option<UnixTime> {
        self.terms.valid_until.map(Timestamp::time)
    }
}

#[derive(Serialize, Deserialize)]
struct Revoke {
    resource: Pattern,
    #[serde(default)]
    reason: String,
}

kinds! {
    Notice:
    Terms = "xp.sharing.grant";
    Revoke = "xp.sharing.revoke";
}

/// What a node shares, and what is shared with it.
#[derive(Debug, Clone)]
pub struct Shares(Ledger<Share>);

impl Shares {
    pub(crate) async fn start(node: &Node) -> Result<Self, Error> {
        let this = Self(Ledger::open(node).await?);
        node.services().offer_extension("xp.sharing", this.clone()).await.map(|()| this)
    }

    /// Shares a resource with a contact, in place of what was shared of it before.
    pub async fn share(&self, to: AgentId, terms: Terms) -> Result<Share, Error> {
        let node = self.0.node();
        let from = self.0.node().agent_id();
        check_contact(node, to)?;
        check_size(&terms)?;
        if terms.valid_until.is_some_and(|end| end.time() <= UnixTime::now()) {
            return Err(Error::new(ErrorCode::FieldOutOfRange, "it has passed").at("valid_until"));
        }
        let id = share_id(from, to, &terms.resource);
        let grant = terms.grant(to);
        grant.check()?;
        // In this order, a crash leaves no grant that the list does not show.
        self.end_grant(id).await?;
        let share = self
            .0
            .put(id, |_, letters| {
                letters.push(terms.letter(to, id).map(watched)?);
                Ok(Share { from, to, terms, error: None })
            })
            .await?;
        node.authority().grant(grant).await.map(|_| share)
    }

    /// Stops that at once, and tells the contact.
    pub async fn revoke(
        &self,
        to: AgentId,
        resource: Pattern,
        reason: String,
    ) -> Result<(), Error> {
        let id = share_id(self.0.node().agent_id(), to, &resource);
        let revoke = Revoke { resource, reason };
        check_size(&revoke)?;
        self.end_grant(id).await?;
        self.0.change(id, |_, letters| revoke.letter(to, id).map(|it| letters.push(it))).await?;
        self.0.forget(id, |_| true).await
    }

    /// [Revokes](Self::revoke) all that is shared with an agent, and gives what that was.
    ///
    /// Call it before the agent is removed from the contacts, which ends the shares without telling it.
    pub async fn revoke_all(&self, to: AgentId) -> Result<Vec<Share>, Error> {
        let mut shares = self.all().await?;
        shares.retain(|share| share.from == self.0.node().agent_id() && share.to == to);
        for share in &shares {
            self.revoke(to, share.terms.resource.clone(), String::new()).await?;
        }
        Ok(shares)
    }

    /// Every share, but for this agent's own whose grant has been revoked some other way.
    pub async fn all(&self) -> Result<Vec<Share>, Error> {
        let node = self.0.node();
        let mut all = self.0.all().await?;
        let live: std::collections::HashSet<GrantId> =
            node.authority().grants().into_iter().map(|(id, _)| id).collect();
        all.retain(|it| it.from != node.agent_id() || live.contains(&it.terms.grant(it.to).id()));
        Ok(all)
    }

    /// Notes why a contact has not taken word of a share.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<(), Error> {
        let note = |share: &mut Share, _: &mut _| {
            if share.to == refusal.by {
                share.error = Some(refusal.error.clone());
            }
            Ok(())
        };
        refusal.apply(&self.0, note).await
    }

    /// Forgets what an agent shares with this one, and says how many shares there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize, Error> {
        self.0.erase(|share| share.from == agent).await
    }

    async fn end_grant(&self, id: ShareId) -> Result<(), Error> {
        if let Some(old) = self.0.find(id).await? {
            self.0.node().authority().revoke_grant(old.terms.grant(old.to).id()).await?;
        }
        Ok(())
    }
}

fn share_id(from: AgentId, to: AgentId, resource: &Pattern) -> ShareId {
    <[u8; 32]>::from(
        Sha256::new()
            .chain_update(from)
            .chain_update(to)
            .chain_update(resource.to_string())
            .finalize(),
    )
    .into()
}

impl Service for Shares {
    fn contracts(&self) -> Vec<Contract> {
        vec![
            Terms::contract(
                "Says that a resource is shared",
                &[("resource", "string"), ("permissions", "array")],
            ),
            Revoke::contract("Says that it no longer is", &[("resource", "string")]),
        ]
    }

    async fn handle(&self, request: Request) -> Result<Payload, Error> {
        let this = Self(self.0.hearing(&request));
        let Request { sender: from, kind, payload, .. } = request;
        let to = this.0.node().agent_id();
        check_opener(this.0.node(), from)?;
        check_size(&payload)?;
        if kind.as_str() == Terms::KIND {
            let terms: Terms = payload.decode()?;
            this.0
                .put(share_id(from, to, &terms.resource), |_, _| {
                    Ok(Share { from, to, terms, error: None })
                })
                .await?;
            return Ok(Payload::empty());
        }
        let id = share_id(from, to, &payload.decode::<Revoke>()?.resource);
        if this.0.find(id).await?.is_some() {
            this.0.forget(id, |_| true).await?;
        }
        Ok(Payload::empty())
    }
}
