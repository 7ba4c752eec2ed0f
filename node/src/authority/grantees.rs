//! Grants end with the contact that they were given through.
//!
//! A grant may be made before its grantee is a contact, and a contact may be taken out of
//! `contacts.json` while the node is down. So the node keeps a list of the contacts that hold
//! grants, and a listed key that is no contact must have been removed.

use std::collections::HashSet;
use std::sync::Arc;

use kith_contacts::ContactStore;
use kith_identity::AgentId;
use kith_store::{Changes, Store, StoreError};
use kith_xprotocol::authority::{Grant, GrantId};

use super::grants::Stored;
use super::{Authority, grants};

const SPACE: &str = "kith.grantees";

impl Authority {
    /// The grants that end when a contact is removed: its own, and those of its organisation's
    /// members.
    pub fn grants_through(&self, contact: AgentId) -> Vec<(GrantId, Arc<Grant>)> {
        let mut grants = self.grants();
        grants.retain(|(_, grant)| parties(grant).any(|party| party == contact));
        grants
    }

    pub(crate) async fn end_grants_through(
        self: &Arc<Self>,
        contact: AgentId,
    ) -> Result<(), StoreError> {
        for (id, _) in self.grants_through(contact) {
            self.end_grant(id).await?;
        }
        Ok(())
    }

    /// Ends the grants of the contacts that have been removed, and brings the list up to date.
    pub(crate) async fn review_grantees(self: &Arc<Self>) -> Result<(), StoreError> {
        let keys = self.core.store.record_keys(SPACE).await?;
        let mut listed =
            HashSet::<AgentId>::from_iter(keys.iter().filter_map(|it| it.parse().ok()));
        let mut changes = Changes::default();
        for agent in &listed {
            if self.core.contacts.read().get(*agent).is_none() {
                self.end_grants_through(*agent).await?;
                changes = changes.delete(SPACE, agent);
            }
        }
        for (_, grant) in self.grants() {
            for party in parties(&grant) {
                if self.core.contacts.read().get(party).is_some() && listed.insert(party) {
                    changes = changes.put(SPACE, party, &());
                }
            }
        }
        self.core.apply(changes).await
    }
}

/// Suspends the grants that version 0.1.0 had for keys that are no contacts.
///
/// That version kept the grants of a contact that was removed, and nothing tells them from grants
/// that were made in advance.
pub(super) async fn suspend_leftovers(
    store: &Store,
    contacts: &ContactStore,
) -> Result<(), StoreError> {
    let mut changes = Changes::default();
    for (key, stored) in store.records::<Stored>(grants::SPACE).await? {
        let has_contact = parties(&stored.grant).any(|party| contacts.read().get(party).is_some());
        if stored.is_suspended.is_none() && !has_contact {
            changes =
                changes.put(grants::SPACE, key, &Stored { is_suspended: Some(true), ..stored });
        }
    }
    if changes.is_empty() { Ok(()) } else { store.apply(changes).await }
}

/// Lists the contacts that a new grant is given through.
pub(super) fn list(authority: &Authority, grant: &Grant) -> Changes {
    parties(grant)
        .filter(|party| authority.core.contacts.read().get(*party).is_some())
        .fold(Changes::default(), |all, party| all.put(SPACE, party, &()))
}

fn parties(grant: &Grant) -> impl Iterator<Item = AgentId> {
    [grant.grantee].into_iter().chain(grant.organization)
}
