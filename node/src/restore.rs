//! Taking up a home that came from a backup.

use std::sync::Arc;

use kith_identity::{AgentId, UnixTime};
use kith_store::{Store, StoreError};

use crate::authority::{self, Authority, Suspended};
use crate::core::Home;
use crate::service::ServiceHost;

/// What a restored backup has [suspended](Suspended), and the way to put that back in force.
pub struct Restore {
    pub(crate) authority: Arc<Authority>,
    pub(crate) host: Arc<ServiceHost>,
}

impl Restore {
    /// When this home was last restored from a backup, if ever.
    pub async fn time(&self) -> Result<Option<UnixTime>, StoreError> {
        self.authority.restored_at().await
    }

    /// What a restore or an upgrade has suspended, or `None` if nothing waits to be confirmed.
    pub async fn suspended(&self) -> Result<Option<Suspended>, StoreError> {
        Ok(self.authority.suspended().await?.map(|all| self.without_withdrawn(all)))
    }

    /// Puts all that is [suspended](Self::suspended) back in force, and gives what that was.
    pub async fn confirm(&self) -> Result<Option<Suspended>, StoreError> {
        Ok(self.authority.confirm_suspended().await?.map(|all| self.without_withdrawn(all)))
    }

    /// Lets the mail and files that the backup had for some agents leave. All else stays suspended.
    pub async fn release(&self, agents: Vec<AgentId>) -> Result<(), StoreError> {
        self.authority.release(agents).await
    }

    /// Waits until an agent's mail is [released](Self::release), or no restore is pending.
    /// Cancel-safe.
    pub async fn released(&self, agent: AgentId) {
        let mut changes = self.authority.core.gate.changes();
        let _ = changes.wait_for(|()| !self.authority.is_holding(agent)).await;
    }

    /// Whether a restore waits to be confirmed. Meanwhile a service should send nothing on the
    /// strength of its stored records alone.
    pub fn is_pending(&self) -> bool {
        self.authority.is_suspended()
    }

    /// Waits until no restore is [pending](Self::is_pending). Cancel-safe.
    pub async fn confirmed(&self) {
        let _ = self.authority.core.gate.changes().wait_for(|()| !self.is_pending()).await;
    }

    fn without_withdrawn(&self, mut suspended: Suspended) -> Suspended {
        let offered = self.host.offered();
        suspended.services.retain(|name| offered.iter().any(|service| service.name == *name));
        suspended
    }
}

impl Home {
    /// [Suspends](Suspended) what this home allows others to do, and says whether there is
    /// anything. It also deletes the records of the `ended` spaces, for what is never to come back.
    ///
    /// Call it on a home that was copied from a backup, before a node runs there.
    pub async fn suspend_permissions(
        &self,
        backed_up_at: Option<UnixTime>,
        ended: &[&str],
    ) -> Result<bool, StoreError> {
        if !self.database_path().exists() {
            return Ok(false);
        }
        // A damaged file will be mended by hand, and may then have contacts.
        let has_contacts = !self.check_contacts().is_ok_and(|count| count == 0);
        let store = Store::open(&self.database_path())?;
        let suspending = async {
            let services = ServiceHost::stored_names(&store).await?;
            authority::suspend(&store, services, has_contacts, backed_up_at, ended).await
        };
        let outcome = suspending.await;
        store.close().await;
        outcome
    }
}
