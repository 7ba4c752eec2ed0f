//! What a backup allowed others to do or had waiting for them, held back until the operator
//! confirms it.
//!
//! A backup knows nothing of what was revoked after it was made. The suspension is kept in the
//! database, so it also goes along when only that file is taken from a restored home.

use std::collections::BTreeSet;

use kith_identity::{AgentId, UnixTime};
use kith_store::{Changes, Store, StoreError};
use kith_xprotocol::authority::{GrantId, Grants};
use kith_xprotocol::store::Request as StoreRequest;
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
    /// Whether the home came from a backup. If not, only grants are suspended: those that version
    /// 0.1.0 had kept for keys that were no contacts, and so may have been removed.
    pub is_restored: bool,
    /// The keys for which the backup had mail or files waiting, in the outbox or as their mailbox.
    /// Nothing that is stored for them leaves meanwhile, and later mail waits its turn.
    pub recipients: Vec<AgentId>,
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
    #[serde(default)]
    recipients: BTreeSet<AgentId>,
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
        // A damaged file will be mended by hand, and may then have contacts.
        let has_contacts = !self.check_contacts().is_ok_and(|count| count == 0);
        let store = Store::open(&self.database_path())?;
        let outcome = suspend(&store, has_contacts, ended).await;
        store.close().await;
        outcome
    }
}

async fn suspend(store: &Store, has_contacts: bool, ended: &[&str]) -> Result<bool, StoreError> {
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
        recipients: store.recipients().await?.into_iter().collect(),
    };
    for space in [certificates::SPACE, wallet::SPACE, callers::SPACE] {
        record.key_chains += store.record_keys(space).await?.len();
    }
    let grants = store.records::<Stored>(grants::SPACE).await?;
    let has_any = has_contacts || !grants.is_empty() || record != Record::default();
    for (key, stored) in grants {
        changes = changes.put(grants::SPACE, key, &Stored { is_suspended: Some(true), ..stored });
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

    /// What a restore or an upgrade has suspended, or `None` if nothing waits to be confirmed.
    pub async fn suspended(&self) -> Result<Option<Suspended>, StoreError> {
        let open = self.noting(self.context.store.open_invitations(UnixTime::now()).await)?;
        let offered = self.offered().into_iter().map(|service| service.name);
        let suspension = self.context.authority.suspension.read();
        let grants = Vec::from_iter(suspension.grants.iter().map(|(id, _)| id));
        let Some(record) = &suspension.record else {
            return Ok((!grants.is_empty()).then(|| Suspended { grants, ..Suspended::default() }));
        };
        Ok(Some(Suspended {
            is_restored: true,
            recipients: record.recipients.iter().copied().filter(|it| !self.is_own(*it)).collect(),
            grants,
            services: offered.filter(|name| record.services.contains(name)).collect(),
            invitations: open.iter().filter(|hash| record.invitations.contains(*hash)).count(),
            key_chains: record.key_chains,
        }))
    }

    /// Whether a restore waits to be confirmed. Meanwhile a service should send nothing on the
    /// strength of its stored records alone.
    pub fn is_restore_pending(&self) -> bool {
        is_suspended(&self.context)
    }

    /// Waits until no restore is [pending](Self::is_restore_pending). Cancel-safe.
    pub async fn restore_confirmed(&self) {
        let mut changes = self.context.contact_changes.subscribe();
        let _ = changes.wait_for(|()| !self.is_restore_pending()).await;
    }

    /// Whether a grant is [suspended](Self::suspended), and has no effect yet.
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
                let stored = Stored { id, grant: (**grant).clone(), is_suspended: Some(false) };
                changes = changes.put(grants::SPACE, id, &stored);
            }
            node.apply(changes).await?;

            let lifted = std::mem::take(&mut *keeper.suspension.write());
            for (id, grant) in lifted.grants.iter() {
                keeper.rules.write().grants.insert(id, grant.clone());
            }
            node.context.contact_changes.send_replace(());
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

/// Refuses a key for which a backup had mail or files waiting.
pub(crate) fn check_waiting(context: &Context, key: AgentId) -> Result<(), Error> {
    let is_other = || context.addresses().iter().all(|own| own.id() != key);
    match &context.authority.suspension.read().record {
        Some(record) if record.recipients.contains(&key) && is_other() => Err(refusal()),
        _ => Ok(()),
    }
}

/// What the operator is to be told, while anything is suspended.
pub(crate) fn warning(context: &Context) -> Option<String> {
    let suspension = context.authority.suspension.read();
    let what = match &suspension.record {
        Some(_) => {
            "this home was restored from a backup, which knows of no later block or revocation. So \
             its queued mail, groups, licences, grants, services, invitations and key chains are \
             suspended"
        }
        None if suspension.grants.iter().len() == 0 => return None,
        None => "grants from Kith 0.1.0 are suspended, since their grantees were not contacts",
    };
    Some(format!("{what}. Review them with `kith suspended`, and run `kith suspended confirm`"))
}

/// Refuses a call of a service that is suspended, and any query of the history, which has the
/// suspended mail too.
pub(super) fn check_service(context: &Context, kind: &Kind) -> Result<(), Error> {
    match &context.authority.suspension.read().record {
        Some(_) if StoreRequest::covers(kind) => Err(refusal()),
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
