use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::{Changes, StoreError};
use kith_xprotocol::authority::{Grant, GrantId, Grants, Scope};
use kith_xprotocol::{Error, Kind, Payload};
use serde::{Deserialize, Serialize};

use super::grantees;
use crate::{Node, Outgoing, discovery, service};

pub(super) const SPACE: &str = "kith.grants";

/// The id is kept, so that it stays the same if a later version writes grants differently.
#[derive(Serialize, Deserialize)]
pub(super) struct Stored {
    pub(super) id: GrantId,
    pub(super) grant: Grant,
    /// Whether it waits to be confirmed. Version 0.1.0 did not say.
    #[serde(default)]
    pub(super) is_suspended: Option<bool>,
}

impl Node {
    /// Lets a key make some calls. On return the grant is on disk and in force.
    ///
    /// A grantee that is a contact is told with an `xp.authorization.grant` event. The grant may
    /// be for services that are not offered yet; [`check_scope`](Self::check_scope) finds misspellings.
    pub async fn grant(&self, grant: Grant) -> Result<GrantId, Error> {
        grant.check()?;
        let (node, id) = (self.downgrade(), grant.id());
        self.finish(async move {
            let keeper = &node.context.authority;
            let _turn = keeper.changing.lock().await;
            if keeper.rules.read().grants.get(id).is_none() {
                let stored = Stored { id, grant, is_suspended: Some(false) };
                node.apply(grantees::list(&node, &stored.grant).put(SPACE, id, &stored)).await?;
                node.tell(stored.grant.grantee, "xp.authorization.grant", id, &stored.grant);
                let grantee = stored.grant.grantee;
                keeper.suspension.write().grants.remove(id);
                keeper.rules.write().grants.insert(id, Arc::new(stored.grant));
                service::announce_to(&node.context, grantee);
            }
            Ok(id)
        })
        .await
    }

    /// Refuses a scope with a name that nothing offered here needs, and gives the nearest that is
    /// needed. Also refuses what [`check_constraints`](Self::check_constraints) does.
    pub fn check_scope(&self, scope: &Scope) -> Result<(), Error> {
        scope.check()?;
        let offers = self.context.services.grantable();
        offers.check_names(scope)?;
        offers.check_constraints(scope)
    }

    /// Refuses a scope with a constraint that fits no offered call, or only some operations on an
    /// entity. A grant with such a scope does not allow the calls that the constraint misses.
    pub fn check_constraints(&self, scope: &Scope) -> Result<(), Error> {
        self.context.services.grantable().check_constraints(scope)
    }

    /// Ends a grant, and the subscriptions that rested on it, and gives it if there was one.
    pub async fn revoke_grant(&self, id: GrantId) -> Result<Option<Arc<Grant>>, Error> {
        Ok(self.end_grant(id).await?)
    }

    pub(super) async fn end_grant(&self, id: GrantId) -> Result<Option<Arc<Grant>>, StoreError> {
        let node = self.downgrade();
        self.finish(async move {
            let keeper = &node.context.authority;
            let _turn = keeper.changing.lock().await;
            node.apply(Changes::default().delete(SPACE, id)).await?;
            let grant = keeper.rules.write().grants.remove(id);
            let grant = grant.or_else(|| keeper.suspension.write().grants.remove(id));
            if let Some(grant) = &grant {
                node.tell(grant.grantee, "xp.authorization.revoke", id, grant);
                service::announce_to(&node.context, grant.grantee);
                node.spawn(service::review_subscriptions(node.clone()));
            }
            Ok(grant)
        })
        .await
    }

    /// Every grant, in the order of their ids, with any that is [suspended](Self::suspended).
    pub fn grants(&self) -> Vec<(GrantId, Arc<Grant>)> {
        let keeper = &self.context.authority;
        let list = |grants: &Grants| Vec::from_iter(grants.iter().map(|(id, it)| (id, it.clone())));
        let mut all = list(&keeper.rules.read().grants);
        all.extend(list(&keeper.suspension.read().grants));
        all.sort_by_key(|(id, _)| *id);
        all
    }

    /// A courtesy, so nothing waits for it. The grant's id is the event's correlation id.
    fn tell(&self, grantee: AgentId, kind: &'static str, id: GrantId, grant: &Grant) {
        let Ok(payload) = Payload::new(grant) else { return };
        let mut outgoing = Outgoing::new(grantee, Kind::new(kind), payload);
        (outgoing.correlation_id, outgoing.is_turn) = (id.to_string().parse().ok(), false);
        let node = self.downgrade();
        if discovery::is_contact(&self.context, grantee) {
            self.spawn(async move { _ = node.send(outgoing).await });
        }
    }
}
