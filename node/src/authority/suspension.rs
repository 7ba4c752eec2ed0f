//! What a backup allowed others to do or had waiting for them, held back until the operator
//! confirms it.
//!
//! A backup knows nothing of what was revoked after it was made. The suspension is kept in the
//! database, so it also goes along when only that file is taken from a restored home.

use std::collections::BTreeSet;
use std::sync::Arc;

use kith_identity::{AgentId, UnixTime};
use kith_store::{Changes, Store, StoreError};
use kith_xprotocol::authority::{GrantId, Grants};
use kith_xprotocol::store::Request as StoreRequest;
use kith_xprotocol::{Error, Kind, Timestamp};
use serde::{Deserialize, Serialize};

use super::grants::Stored;
use super::{Authority, Reassessment, callers, certificates, grants, wallet};
use crate::core::{Core, suspended};

const SPACE: &str = "kith.suspension";
const KEY: &str = "restored";
/// The time of the last restore, in milliseconds. It outlasts the suspension.
const TIME_KEY: &str = "restored_at";

/// What came from a backup, and has no effect until [`Restore::confirm`](crate::Restore::confirm).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Suspended {
    /// Whether the home came from a backup. If not, only grants are suspended: those that version
    /// 0.1.0 had kept for keys that were no contacts, and so may have been removed.
    pub is_restored: bool,
    /// When the backup was made. One from version 0.1.0 does not say.
    pub backed_up_at: Option<UnixTime>,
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

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Record {
    services: BTreeSet<String>,
    /// The hashes of their secrets.
    invitations: BTreeSet<[u8; 32]>,
    key_chains: usize,
    #[serde(default)]
    recipients: BTreeSet<AgentId>,
    /// The keys whose mail the operator has released ahead of the rest.
    #[serde(default)]
    released: BTreeSet<AgentId>,
    #[serde(default)]
    backed_up_at: Option<UnixTime>,
}

impl Suspension {
    pub(super) async fn load(core: &Core, grants: Grants) -> Result<Self, StoreError> {
        let record: Option<Record> = core.store.record(SPACE, KEY).await?;
        let recipients = record.iter().flat_map(|record| record.recipients.iter().copied());
        *core.gate.held_back.write() = recipients.filter(|key| !core.is_own(*key)).collect();
        Ok(Self { grants, record })
    }
}

/// Suspends what a store allows others to do, and says whether there is anything.
#[expect(clippy::disallowed_methods, reason = "no node is running")]
pub(crate) async fn suspend(
    store: &Store,
    services: Vec<String>,
    has_contacts: bool,
    backed_up_at: Option<UnixTime>,
    ended: &[&str],
) -> Result<bool, StoreError> {
    let mut changes = Changes::default().put(SPACE, TIME_KEY, &UnixTime::now().as_millis());
    for space in ended {
        for key in store.record_keys(space).await? {
            changes = changes.delete(space, key);
        }
    }
    let mut record = Record {
        services: services.into_iter().collect(),
        invitations: store.open_invitations(UnixTime::now()).await?.into_iter().collect(),
        recipients: store.recipients().await?.into_iter().collect(),
        ..Record::default()
    };
    for space in [certificates::SPACE, wallet::SPACE, callers::SPACE] {
        record.key_chains += store.record_keys(space).await?.len();
    }
    let grants = store.records::<Stored>(grants::SPACE).await?;
    let has_teams = !store.teams().await?.is_empty();
    let has_any = has_contacts || has_teams || !grants.is_empty() || record != Record::default();
    for (key, stored) in grants {
        changes = changes.put(grants::SPACE, key, &Stored { is_suspended: Some(true), ..stored });
    }
    if has_any {
        changes = changes.put(SPACE, KEY, &Record { backed_up_at, ..record });
    }
    store.apply(changes).await.map(|()| has_any)
}

impl Authority {
    pub(crate) async fn restored_at(&self) -> Result<Option<UnixTime>, StoreError> {
        Ok(self.core.record(SPACE, TIME_KEY).await?.map(UnixTime::from_millis))
    }

    /// What waits to be confirmed, with every service that the backup had.
    pub(crate) async fn suspended(&self) -> Result<Option<Suspended>, StoreError> {
        let open = self.core.store.open_invitations(self.core.now()).await?;
        let suspension = self.suspension.read();
        let grants = Vec::from_iter(suspension.grants.iter().map(|(id, _)| id));
        let Some(record) = &suspension.record else {
            return Ok((!grants.is_empty()).then(|| Suspended { grants, ..Suspended::default() }));
        };
        Ok(Some(Suspended {
            is_restored: true,
            backed_up_at: record.backed_up_at,
            recipients: self.core.gate.held_back.read().iter().copied().collect(),
            grants,
            services: record.services.iter().cloned().collect(),
            invitations: open.iter().filter(|hash| record.invitations.contains(*hash)).count(),
            key_chains: record.key_chains,
        }))
    }

    /// Whether a restore waits to be confirmed. No key chain counts, or is shown or proven,
    /// meanwhile.
    pub(crate) fn is_suspended(&self) -> bool {
        self.suspension.read().record.is_some()
    }

    /// Refuses a call of a service that is suspended, and any query of the history, which has the
    /// suspended mail too.
    pub(crate) fn check_service(&self, kind: &Kind, provider: &str) -> Result<(), Error> {
        match &self.suspension.read().record {
            Some(record) if StoreRequest::covers(kind) || record.services.contains(provider) => {
                Err(suspended())
            }
            _ => Ok(()),
        }
    }

    /// Whether a grant is [suspended](crate::Restore::suspended), and has no effect yet.
    pub fn is_grant_suspended(&self, id: GrantId) -> bool {
        self.suspension.read().grants.get(id).is_some()
    }

    /// Whether what a backup had for an agent has to wait still.
    pub(crate) fn is_holding(&self, agent: AgentId) -> bool {
        self.suspension.read().record.as_ref().is_some_and(|it| !it.released.contains(&agent))
    }

    /// Lets the mail and files that a backup had for some agents leave.
    pub(crate) async fn release(self: &Arc<Self>, agents: Vec<AgentId>) -> Result<(), StoreError> {
        let this = self.clone();
        let releasing = async move {
            let record = this.suspension.read().record.clone();
            let Some(mut record) = record else { return Ok(()) };
            record.recipients.retain(|key| !agents.contains(key));
            record.released.extend(&agents);
            this.core.apply(Changes::default().put(SPACE, KEY, &record)).await?;

            this.suspension.write().record = Some(record);
            this.core.gate.held_back.write().retain(|key| !agents.contains(key));
            this.core.gate.note_change();
            Ok(())
        };
        self.core.finish_locked(&self.changing, releasing).await
    }

    /// Puts all that is [suspended](Self::suspended) back in force, and gives what that was.
    pub(crate) async fn confirm_suspended(
        self: &Arc<Self>,
    ) -> Result<Option<Suspended>, StoreError> {
        let this = self.clone();
        let confirming = async move {
            let Some(confirmed) = this.suspended().await? else { return Ok(None) };
            let mut changes = Changes::default().delete(SPACE, KEY);
            for (id, grant) in this.suspension.read().grants.iter() {
                let stored = Stored { id, grant: (**grant).clone(), is_suspended: Some(false) };
                changes = changes.put(grants::SPACE, id, &stored);
            }
            this.core.apply(changes).await?;

            let lifted = std::mem::take(&mut *this.suspension.write());
            for (id, grant) in lifted.grants.iter() {
                this.core.gate.rules.write().grants.insert(id, grant.clone());
            }
            this.core.gate.held_back.write().clear();
            this.core.gate.note_change();
            this.listeners.tell(Reassessment::Confirmed);
            Ok(Some(confirmed))
        };
        self.core.finish_locked(&self.changing, confirming).await
    }

    /// Whether the invitation whose secret has this hash came from a backup, and cannot be used
    /// yet.
    pub(crate) fn is_invitation_suspended(&self, secret_hash: &[u8; 32]) -> bool {
        let suspension = self.suspension.read();
        suspension.record.as_ref().is_some_and(|record| record.invitations.contains(secret_hash))
    }

    /// What the operator is to be told, while anything is suspended.
    pub(crate) fn suspension_warning(&self) -> Option<String> {
        let suspension = self.suspension.read();
        let what = match &suspension.record {
            Some(record) => {
                let made = record.backed_up_at.map(|at| format!(" of {}", Timestamp::from(at)));
                &format!(
                    "this home was restored from a backup{}, which knows of no later block or \
                     revocation. So its queued mail, groups, licences, grants, services, invitations \
                     and key chains are suspended",
                    made.unwrap_or_default()
                )
            }
            None if suspension.grants.iter().len() == 0 => return None,
            None => "grants from Kith 0.1.0 are suspended, since their grantees were not contacts",
        };
        Some(format!("{what}. Review them with `kith suspended`, and run `kith suspended confirm`"))
    }
}
