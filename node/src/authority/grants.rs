use std::sync::Arc;

use kith_store::{Changes, StoreError};
use kith_xprotocol::authority::{Grant, GrantId, Grants};
use kith_xprotocol::{Error, Kind, Payload};
use serde::{Deserialize, Serialize};

use super::{Authority, Reassessment, grantees};
use crate::mail::Outgoing;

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

impl Authority {
    /// Lets a key make some calls. On return the grant is on disk and in force.
    ///
    /// A grantee that is a contact is told with an `xp.authorization.grant` event. The grant may
    /// be for services that are not offered yet; [`check_scope`](crate::ServiceHost::check_scope)
    /// finds misspellings.
    pub async fn grant(self: &Arc<Self>, grant: Grant) -> Result<GrantId, Error> {
        grant.check()?;
        let id = grant.id();
        let grantee = grant.grantee;
        let this = self.clone();
        let granting = async move {
            if this.core.gate.rules.read().grants.get(id).is_none() {
                let stored = Stored { id, grant, is_suspended: Some(false) };
                let changes = grantees::list(&this, &stored.grant).put(SPACE, id, &stored);
                this.core.apply(changes).await?;
                this.tell("xp.authorization.grant", id, &stored.grant);
                this.suspension.write().grants.remove(id);
                this.core.gate.rules.write().grants.insert(id, Arc::new(stored.grant));
                this.listeners.tell(Reassessment::Granted(grantee));
            }
            Ok(id)
        };
        self.core.finish_locked(&self.changing, granting).await
    }

    /// Ends a grant, and the subscriptions that rested on it, and gives it if there was one.
    pub async fn revoke_grant(self: &Arc<Self>, id: GrantId) -> Result<Option<Arc<Grant>>, Error> {
        Ok(self.end_grant(id).await?)
    }

    pub(super) async fn end_grant(
        self: &Arc<Self>,
        id: GrantId,
    ) -> Result<Option<Arc<Grant>>, StoreError> {
        let this = self.clone();
        let ending = async move {
            this.core.apply(Changes::default().delete(SPACE, id)).await?;
            let grant = this.core.gate.rules.write().grants.remove(id);
            let grant = grant.or_else(|| this.suspension.write().grants.remove(id));
            if let Some(grant) = &grant {
                this.tell("xp.authorization.revoke", id, grant);
                this.listeners.tell(Reassessment::GrantEnded(grant.grantee));
            }
            Ok(grant)
        };
        self.core.finish_locked(&self.changing, ending).await
    }

    /// Every grant, in the order of their ids, with any that is
    /// [suspended](crate::Restore::suspended).
    pub fn grants(&self) -> Vec<(GrantId, Arc<Grant>)> {
        let list = |grants: &Grants| Vec::from_iter(grants.iter().map(|(id, it)| (id, it.clone())));
        let mut all = list(&self.core.gate.rules.read().grants);
        all.extend(list(&self.suspension.read().grants));
        all.sort_by_key(|(id, _)| *id);
        all
    }

    /// A courtesy, so nothing waits for it. The grant's id is the event's correlation id.
    fn tell(&self, kind: &'static str, id: GrantId, grant: &Grant) {
        let Ok(payload) = Payload::new(grant) else { return };
        let mut outgoing = Outgoing::new(grant.grantee, Kind::new(kind), payload);
        outgoing.correlation_id = id.to_string().parse().ok();
        outgoing.is_turn = false;
        let outbox = self.outbox.clone();
        if self.core.gate.is_contact(grant.grantee) {
            self.core.spawn(async move { _ = outbox.send(outgoing).await });
        }
    }
}
