//! What a backup allowed others to do, held back until the operator confirms it.
//!
//! A backup knows nothing of what was revoked after it was made. The suspension is kept in the
//! database, so it also goes along when only that file is taken from a restored home.

use std::collections::BTreeSet;

use kith_identity::UnixTime;
use kith_store::{Changes, Store, StoreError};
use kith_xprotocol::authority::{GrantId, Grants};
use kith_xprotocol::{Error, ErrorCode, Kind};
use serde::{Deserialize, Serialize};

use super::grants::Stored;
use super::{callers, certificates, grants, wallet};
use crate::context::Context;
use crate::service::{self, Services};
use crate::{Home, Node};

const SPACE: &str = "kith.suspension";
const KEY: &str = "restored";
/// The time of the last restore, in milliseconds. It outlasts the suspension.
const TIME_KEY: &str = "restored_at";

/// What came from a backup, and has no effect until [`Node::confirm_suspended`].
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Suspended {
    /// Grants, with those that shares rest on. Each can be revoked meanwhile, or made again.
    pub grants: Vec<GrantId>,
    /// The names of services, such as collections and MCP servers, that other agents cannot call.
    pub services: Vec<String>,
    /// How many invitations would still be good.
    pub invitations: usize,
    /// How many key chains the backup had issued, held or been shown. No chain counts meanwhile,
    /// since one may have been both issued and revoked after it.
    pub key_chains: usize,
}

#[derive(Default)]
pub(super) struct Suspension {
    /// They are in no other list.
    pub(super) grants: Grants,
    /// `None` unless a restore waits to be confirmed.
    record: Option<Record>,
}

#[derive(Default, PartialEq, Eq, Serialize, Deserialize)]
struct Record {
    services: BTreeSet<String>,
    /// The hashes of their secrets.
    invitations: BTreeSet<[u8; 32]>,
    key_chains: usize,
}

impl Suspension {
    pub(super) async fn load(store: &Store, grants: Grants) -> Result<Self, StoreError> {
        Ok(Self { grants, record: store.record(SPACE, KEY).await? })
    }

    pub(super) fn is_in_force(&self) -> bool {
        self.record.is_some()
    }
}

impl Home {
    /// [Suspends](Suspended) what this home allows others to do, and says whether there is anything.
    /// It also deletes the records of the `ended` spaces, for what is never to come back.
    ///
    /// Call it on a home that was copied from a backup, before a node runs there.
    pub async fn suspend_permissions(&self, ended: &[&str]) -> Result<bool, StoreError> {
        if !self.database_path().exists() {
            return Ok(false);
        }
        let store = Store::open(&self.database_path())?;
        let outcome = suspend(&store, ended).await;
        store.close().await;
        outcome
    }
}

async fn suspend(store: &Store, ended: &[&str]) -> Result<bool, StoreError> {
    let mut changes = Changes::default().put(SPACE, TIME_KEY, &UnixTime::now().as_millis());
    for space in ended {
        for key in store.record_keys(space).await? {
            changes = changes.delete(space, key);
        }
    }
    let mut record = Record {
        services: Services::stored_names(store).await?.into_iter().collect(),
        invitations: store.open_invitations(UnixTime::now()).await?.into_iter().collect(),
        key_chains: 0,
    };
    for space in [certificates::SPACE, wallet::SPACE, callers::SPACE] {
        record.key_chains += store.record_keys(space).await?.len();
    }
    let grants = store.records::<Stored>(grants::SPACE).await?;
    let has_any = !grants.is_empty() || record != Record::default();
    for (key, stored) in grants {
        changes = changes.put(grants::SPACE, key, &Stored { is_suspended: true, ..stored });
    }
    if has_any {
        changes = changes.put(SPACE, KEY, &record);
    }
    store.apply(changes).await.map(|()| has_any)
}

impl Node {
    /// When this home was last restored from a backup, if ever.
    pub async fn restored_at(&self) -> Result<Option<UnixTime>, StoreError> {
        Ok(self.record(SPACE, TIME_KEY).await?.map(UnixTime::from_millis))
    }

    /// What a restore has suspended, or `None` if nothing waits to be confirmed.
    pub async fn suspended(&self) -> Result<Option<Suspended>, StoreError> {
        let open = self.noting(self.context.store.open_invitations(UnixTime::now()).await)?;
        let offered = self.offered().into_iter().map(|service| service.name);
        let suspension = self.context.authority.suspension.read();
        Ok(suspension.record.as_ref().map(|record| Suspended {
            grants: suspension.grants.iter().map(|(id, _)| id).collect(),
            services: offered.filter(|name| record.services.contains(name)).collect(),
            invitations: open.iter().filter(|hash| record.invitations.contains(*hash)).count(),
            key_chains: record.key_chains,
        }))
    }

    /// Whether a grant came from a backup, and has no effect yet.
    pub fn is_grant_suspended(&self, id: GrantId) -> bool {
        self.context.authority.suspension.read().grants.get(id).is_some()
    }

    /// Puts all that is [suspended](Self::suspended) back in force, and gives what that was.
    pub async fn confirm_suspended(&self) -> Result<Option<Suspended>, StoreError> {
        let node = self.downgrade();
        self.finish(async move {
            let keeper = &node.context.authority;
            let _turn = keeper.changing.lock().await;
            let Some(confirmed) = node.suspended().await? else { return Ok(None) };
            let mut changes = Changes::default().delete(SPACE, KEY);
            for (id, grant) in keeper.suspension.read().grants.iter() {
                let stored = Stored { id, grant: (**grant).clone(), is_suspended: false };
                changes = changes.put(grants::SPACE, id, &stored);
            }
            node.apply(changes).await?;

            let lifted = std::mem::take(&mut *keeper.suspension.write());
            for (id, grant) in lifted.grants.iter() {
                keeper.rules.write().grants.insert(id, grant.clone());
            }
            service::announce_change(&node.context);
            node.spawn(service::review_subscriptions(node.clone()));
            Ok(Some(confirmed))
        })
        .await
    }
}

/// Whether a restore waits to be confirmed. No key chain counts, or is shown or proven, meanwhile.
pub(crate) fn is_suspended(context: &Context) -> bool {
    context.authority.suspension.read().is_in_force()
}

/// Whether the invitation whose secret has this hash came from a backup, and cannot be used yet.
pub(crate) fn is_invitation_suspended(context: &Context, secret_hash: &[u8; 32]) -> bool {
    let suspension = context.authority.suspension.read();
    suspension.record.as_ref().is_some_and(|record| record.invitations.contains(secret_hash))
}

/// Refuses a call of a service that is suspended.
pub(super) fn check_service(context: &Context, kind: &Kind) -> Result<(), Error> {
    match &context.authority.suspension.read().record {
        Some(record) if record.services.contains(&*context.services.provider_of(kind)) => {
            Err(refusal())
        }
        _ => Ok(()),
    }
}

pub(super) fn refusal() -> Error {
    let words =
        "the node was restored from a backup, and this is suspended until its operator confirms it";
    Error::new(ErrorCode::EndpointUnavailable, words)
}
