//! Making a direct message a controlled one, by its own policy or by its recipient's.

use std::collections::HashMap;

use futures::future::BoxFuture;
use kith_node::{
    AgentId, Changes, CorrelationId, DirectMessage, Kind, Node, Outgoing, SendPolicy, StoreError,
    XpError,
};
use sha2::{Digest, Sha256};

use super::{Issuer, Policy, Terms};
use crate::{Result, check, table};

const POLICIES: &str = "xp.message.policies";

/// The policy of each contact that has one.
pub(super) async fn load(node: &Node) -> Result<HashMap<AgentId, Policy>, StoreError> {
    let stored = node.core().records(POLICIES).await?.into_iter();
    Ok(stored.filter_map(|(agent, policy)| Some((agent.parse().ok()?, policy))).collect())
}

/// Makes a direct message a controlled one, if its `access_policy` or its recipient's policy says so.
impl SendPolicy for Issuer {
    fn applies_to(&self, outgoing: &Outgoing) -> bool {
        outgoing.kind.as_str() == DirectMessage::KIND
    }

    fn apply(&self, outgoing: Outgoing) -> BoxFuture<'_, Result<Outgoing, XpError>> {
        Box::pin(self.control(outgoing))
    }
}

impl Issuer {
    /// Locks a message if its policy says so, and sends the token.
    async fn control(&self, mut outgoing: Outgoing) -> Result<Outgoing, XpError> {
        let own = Policy::of(&outgoing.payload)?;
        let (duration, views) = match own.or_else(|| self.policy_for(outgoing.to)) {
            None | Some(Policy::Permanent) => return Ok(outgoing),
            Some(Policy::Revocable) => (None, None),
            Some(Policy::TimeLimited { expires_after }) => (Some(expires_after), None),
            Some(Policy::ViewLimited { views }) => (None, Some(views.get())),
        };
        // A message that is sent again under the same key must come out the same.
        let nonce = match &outgoing.idempotency_key {
            Some(key) => {
                hex::encode(Sha256::new().chain_update(outgoing.to).chain_update(key).finalize())
                    .parse()?
            }
            None => CorrelationId::random(),
        };
        let terms = Terms { duration, ..Terms::default() };
        // Boxed, so that the many events that need none of this do not carry its state.
        let issued = Box::pin(self.issue(outgoing.to, nonce, None, terms, views)).await?;
        outgoing.kind = Kind::new(DirectMessage::CONTROLLED);
        outgoing.payload = issued.encrypt(String::new(), &outgoing.payload)?;
        Ok(outgoing)
    }

    /// Whether an event is a direct message whose own `access_policy` allows more than its recipient's
    /// policy does. Only those who may [set that policy](Self::set_policy) should be let send it.
    pub fn loosens_policy(&self, outgoing: &Outgoing) -> bool {
        let Some(standing) = self.policy_for(outgoing.to) else { return false };
        outgoing.kind.as_str() == DirectMessage::KIND
            && matches!(Policy::of(&outgoing.payload), Ok(Some(own)) if !own.is_within(standing))
    }

    /// Sets the policy of every later direct message to a contact that names none of its own.
    pub async fn set_policy(&self, agent: AgentId, policy: Policy) -> Result<()> {
        let changes = if policy == Policy::Permanent {
            Changes::default().delete(POLICIES, agent)
        } else {
            check::contact(self.node(), agent)?;
            Changes::default().put(POLICIES, agent, &policy)
        };
        let policies = self.policies.clone();
        let applied = move || match policy {
            Policy::Permanent => _ = policies.write().remove(&agent),
            _ => _ = policies.write().insert(agent, policy),
        };
        table::commit(self.node(), changes, Vec::new(), Box::new(applied)).await
    }

    /// Gives a contact's new key the policy of its old one.
    pub(crate) async fn pass_on(&self, old: AgentId, new: AgentId) -> Result<()> {
        let Some(policy) = self.policy_for(old) else { return Ok(()) };
        self.set_policy(new, policy).await?;
        self.set_policy(old, Policy::Permanent).await
    }

    /// The contacts that have a policy for their direct messages.
    pub fn policies(&self) -> Vec<(AgentId, Policy)> {
        self.policies.read().clone().into_iter().collect()
    }

    fn policy_for(&self, agent: AgentId) -> Option<Policy> {
        self.policies.read().get(&agent).copied()
    }
}
