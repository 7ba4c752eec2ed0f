//! Sharing: a grant on one resource, of which the other agent is told.

use std::collections::HashSet;

use kith_identity::hash_id;
use kith_node::team::TeamState;
use kith_node::{AgentId, Filter, Grant, Node, Pattern, Scope, Timestamp, UnixTime, XpError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::error::service_error;
use crate::protocol::{Origin, Protocol, protocol};
use crate::refusal::Refusal;
use crate::table::{Row, Table};
use crate::{Result, check};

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
    /// What may be done with the resource, such as `read`.
    pub permissions: Vec<String>,
    /// The part of the resource that is shared.
    pub scope: Option<Filter>,
    /// When the share ends.
    pub valid_until: Option<Timestamp>,
}

impl Terms {
    /// All of a resource, with no end.
    pub fn new(resource: Pattern, permissions: Vec<String>) -> Self {
        Self { resource, permissions, scope: None, valid_until: None }
    }

    /// What the share's grant covers.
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
    /// The agent that has the resource.
    pub from: AgentId,
    /// The agent, or the team, that may use the resource.
    pub to: AgentId,
    /// What is shared, and until when.
    #[serde(flatten)]
    pub terms: Terms,
    /// Why the other agent has not been told. The grant stands all the same.
    #[serde(default)]
    pub error: Option<XpError>,
}

impl Row for Share {
    type Id = ShareId;
    const SPACE: &str = "xp.shares";
    const NOUN: &str = "share";
    const QUOTA: usize = 10_000;
    const IS_RESTATED: bool = true;

    fn authors(&self) -> Vec<AgentId> {
        vec![self.from]
    }

    fn account(&self) -> Option<AgentId> {
        Some(self.from)
    }

    fn due(&self) -> Option<UnixTime> {
        self.terms.valid_until.map(Timestamp::time)
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Revoke {
    resource: Pattern,
    #[serde(default)]
    reason: String,
}

protocol! {
    impl Shares as "xp.sharing" {
        /// Says that a resource is shared
        "xp.sharing.grant" => on_grant(Terms) { bounces: true }
        /// Says that a resource is no longer shared
        "xp.sharing.revoke" => on_revoke(Revoke) {}
    }
}

service_error! {
    /// Why a resource could not be shared.
    pub enum ShareError {
        #[error("it has passed")]
        AlreadyEnded => FieldOutOfRange at "valid_until",
        #[error("this agent takes no part in that team; `kith team list` shows why")]
        NotInTeam => AuthorizationInsufficient at "to",
    }
}

/// What a node shares, and what is shared with it.
#[derive(Debug, Clone)]
pub struct Shares(Table<Share>);

impl Shares {
    pub(crate) async fn start(node: &Node) -> Result<Self> {
        Self(Table::open(node).await?).offer(node).await
    }

    /// Shares a resource with a contact, in place of what was shared of it before.
    ///
    /// `to` may be a [team](kith_node::team::TeamId::party). Its members are not told, since they
    /// come and go.
    pub async fn share(&self, to: AgentId, terms: Terms) -> Result<Share, ShareError> {
        let node = &self.0.node;
        let from = node.agent_id();
        let team = node.teams().of_party(to);
        match team.as_ref().map(|team| team.state()) {
            None => check::contact(node, to)?,
            Some(TeamState::Member) => {}
            Some(_) => return Err(ShareError::NotInTeam),
        }
        check::size(&terms)?;
        if terms.valid_until.is_some_and(|end| end.time() <= node.core().now()) {
            return Err(ShareError::AlreadyEnded);
        }
        let id = share_id(from, to, &terms.resource);
        let grant = terms.grant(to);
        grant.check()?;
        // In this order, a crash leaves no grant that the list does not show.
        self.end_grant(id).await?;
        let mut entry = self.0.entry(id).await?;
        if team.is_none() {
            entry.send(to, &terms)?;
        }
        let share = entry.set(Share { from, to, terms, error: None }).commit().await?;
        node.authority().grant(grant).await?;
        Ok(share)
    }

    /// Stops sharing a resource at once, and tells the contact.
    pub async fn revoke(&self, to: AgentId, resource: Pattern, reason: String) -> Result<()> {
        let id = share_id(self.0.node.agent_id(), to, &resource);
        let revoke = Revoke { resource, reason };
        check::size(&revoke)?;
        self.end_grant(id).await?;
        let mut share = self.0.edit(id).await?;
        if self.0.node.teams().of_party(to).is_none() {
            share.send(to, &revoke)?;
        }
        share.delete().await
    }

    /// [Revokes](Self::revoke) all that is shared with an agent, and gives what that was.
    ///
    /// Call it before the agent is removed from the contacts, which ends the shares without telling it.
    pub async fn revoke_all(&self, to: AgentId) -> Result<Vec<Share>> {
        let mut shares = self.all().await?;
        shares.retain(|share| share.from == self.0.node.agent_id() && share.to == to);
        for share in &shares {
            self.revoke(to, share.terms.resource.clone(), String::new()).await?;
        }
        Ok(shares)
    }

    /// Every share, but for this agent's own whose grant has been revoked some other way.
    pub async fn all(&self) -> Result<Vec<Share>> {
        let node = &self.0.node;
        let mut all = self.0.all().await?;
        let live: HashSet<_> = node.authority().grants().into_iter().map(|(id, _)| id).collect();
        all.retain(|it| it.from != node.agent_id() || live.contains(&it.terms.grant(it.to).id()));
        Ok(all)
    }

    /// Notes why a contact has not taken word of a share.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<()> {
        let note = |share: &mut Share| {
            if share.to == refusal.by {
                share.error = Some(refusal.error.clone());
            }
        };
        refusal.apply(&self.0, note).await
    }

    /// Forgets what an agent shares with this one, and says how many shares there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize> {
        self.0.erase(|share| share.from == agent).await
    }

    async fn end_grant(&self, id: ShareId) -> Result<()> {
        if let Some(old) = self.0.find(id).await? {
            self.0.node.authority().revoke_grant(old.terms.grant(old.to).id()).await?;
        }
        Ok(())
    }

    async fn on_grant(&self, origin: Origin, terms: Terms) -> Result<()> {
        check::sender(&self.0.node, origin.agent)?;
        check::size(&terms)?;
        let share = Share { from: origin.agent, to: self.0.node.agent_id(), terms, error: None };
        let id = share_id(share.from, share.to, &share.terms.resource);
        self.0.entry(id).await?.set(share).commit_from(origin).await
    }

    async fn on_revoke(&self, from: Origin, revoke: Revoke) -> Result<()> {
        check::sender(&self.0.node, from.agent)?;
        check::size(&revoke)?;
        let id = share_id(from.agent, self.0.node.agent_id(), &revoke.resource);
        self.0.entry(id).await?.delete().await
    }
}

fn share_id(from: AgentId, to: AgentId, resource: &Pattern) -> ShareId {
    let hash = Sha256::new().chain_update(from).chain_update(to).chain_update(resource.to_string());
    <[u8; 32]>::from(hash.finalize()).into()
}
