//! The state that sessions share. A snapshot and its reader of updates are made under the lock that
//! every update is sent under, so nothing falls between the two.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, ready, select};
use kith_node::{AgentId, Contact, Node, UnixTime, XpError};
use kith_ops::Scope;
use kith_services::Services;
use kith_services::negotiation::{Negotiation, Negotiations, ProposalId};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::broadcast;
use tokio_util::sync::{CancellationToken, DropGuard};
use uuid::Uuid;

use crate::events::EventType;
use crate::frame::Records;
use crate::token::User;

/// A session that is further behind than this is closed, and starts again from the full state.
const UNREAD_UPDATES: usize = 8192;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

type Signal = Shared<BoxFuture<'static, ()>>;

pub(crate) struct SharedState {
    node: Node,
    negotiations: Negotiations,
    replica: Mutex<Replica>,
    /// Held for the whole of a refresh.
    invalidations: tokio::sync::Mutex<Invalidations>,
    /// Held by a command from the check of its state's version until its change is in the shared
    /// state.
    pub(crate) turn: tokio::sync::Mutex<()>,
    _watching: DropGuard,
}

/// Each future ends once its part of the replica is out of date.
#[derive(Clone)]
struct Invalidations {
    contacts: Signal,
    proposals: Signal,
}

/// The version of the last change to each part of the state.
#[derive(Clone, Copy)]
pub(crate) struct Versions {
    contacts: u64,
    proposals: u64,
}

impl Versions {
    pub(crate) fn latest(self) -> u64 {
        self.contacts.max(self.proposals)
    }

    /// A session is not held to changes that it is never told of.
    pub(crate) fn is_current(self, held: u64, with_proposals: bool) -> bool {
        (if with_proposals { self.latest() } else { self.contacts }..=self.latest()).contains(&held)
    }
}

struct Replica {
    versions: Versions,
    contacts: BTreeMap<AgentId, Arc<Contact>>,
    proposals: BTreeMap<ProposalId, Arc<Negotiation>>,
    sessions: BTreeMap<Uuid, Arc<Presence>>,
    updates: broadcast::Sender<Arc<Update>>,
}

/// A change to the state. It is serialised once, for all the sessions that hear it.
pub(crate) struct Update {
    pub(crate) event_type: EventType,
    pub(crate) record: Records,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Delta<K, V> {
    state_version: u64,
    changed: Vec<Arc<V>>,
    removed: Vec<K>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Presence {
    connection_id: Uuid,
    sub: String,
    species: String,
    role: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Snapshot {
    state_version: u64,
    contacts: Vec<Arc<Contact>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    proposals: Option<Vec<Arc<Negotiation>>>,
    sessions: Vec<Arc<Presence>>,
}

/// A session's subscription to the shared state. Dropping it tells the others that the session has
/// gone.
pub(crate) struct Subscription {
    pub(crate) state: Arc<SharedState>,
    pub(crate) updates: broadcast::Receiver<Arc<Update>>,
    id: Uuid,
}

impl SharedState {
    pub(crate) fn open(node: &Node, services: &Services) -> Arc<Self> {
        let closed = CancellationToken::new();
        let now = ready(()).boxed().shared();
        // Counting on from the time, no instance gives out a version that an earlier one did.
        let version = 1000 * UnixTime::now().as_millis();
        let updates = broadcast::Sender::new(UNREAD_UPDATES);
        let state = Arc::new(Self {
            node: node.clone(),
            negotiations: services.negotiations.clone(),
            replica: Mutex::new(Replica {
                versions: Versions { contacts: version, proposals: version },
                contacts: BTreeMap::new(),
                proposals: BTreeMap::new(),
                sessions: BTreeMap::new(),
                updates,
            }),
            invalidations: Invalidations { contacts: now.clone(), proposals: now }.into(),
            turn: Default::default(),
            _watching: closed.clone().drop_guard(),
        });
        node.spawn(closed.run_until_cancelled_owned(watch(Arc::downgrade(&state))).map(drop));
        state
    }

    pub(crate) async fn join(
        self: Arc<Self>,
        id: Uuid,
        user: &User,
    ) -> Result<(Snapshot, Subscription), XpError> {
        self.refresh().await?;
        let sub = user.sub.clone();
        let species = user.species.clone();
        let role = user.role.clone();
        let presence = Arc::new(Presence { connection_id: id, sub, species, role });
        let mut replica = self.replica.lock();
        replica.sessions.insert(id, presence.clone());
        replica.tell(EventType::Presence, (vec![presence], Vec::<Uuid>::new()));
        let proposals = || replica.proposals.values().cloned().collect();
        let snapshot = Snapshot {
            state_version: replica.versions.latest(),
            contacts: replica.contacts.values().cloned().collect(),
            proposals: user.may(Scope::Messages).then(proposals),
            sessions: replica.sessions.values().cloned().collect(),
        };
        let updates = replica.updates.subscribe();
        Ok((snapshot, Subscription { state: self.clone(), updates, id }))
    }

    /// Tells of every change that the node has made so far, and gives the versions that result.
    pub(crate) async fn refresh(&self) -> Result<Versions, XpError> {
        let has_ended =
            |it: &Signal| tokio::task::unconstrained(it.clone()).now_or_never().is_some();
        let mut invalidations = self.invalidations.lock().await;
        if has_ended(&invalidations.contacts) {
            invalidations.contacts = self.node.gate().changed().boxed().shared();
            let all = self.node.contacts().all().into_iter().map(|it| (it.agent_id, it)).collect();
            let mut replica = self.replica.lock();
            let delta = replace(&mut replica.contacts, all, is_judged_alike);
            replica.advance(EventType::Contacts, delta);
        }
        if has_ended(&invalidations.proposals) {
            let next = self.negotiations.changed().boxed().shared();
            let all = self.negotiations.all().await?.into_iter();
            let all = all.map(|it| (it.proposal_id, Arc::new(it))).collect();
            let mut replica = self.replica.lock();
            let delta = replace(&mut replica.proposals, all, Negotiation::eq);
            replica.advance(EventType::Proposals, delta);
            invalidations.proposals = next;
        }
        Ok(self.replica.lock().versions)
    }
}

impl Replica {
    fn advance(&mut self, event_type: EventType, delta: Parts<impl Serialize, impl Serialize>) {
        if !delta.0.is_empty() || !delta.1.is_empty() {
            let next = self.versions.latest() + 1;
            match event_type {
                EventType::Proposals => self.versions.proposals = next,
                _ => self.versions.contacts = next,
            }
            self.tell(event_type, delta);
        }
    }

    fn tell(
        &self,
        event_type: EventType,
        (changed, removed): Parts<impl Serialize, impl Serialize>,
    ) {
        if self.updates.receiver_count() > 0 {
            let delta = Delta { state_version: self.versions.latest(), changed, removed };
            let mut record = Records::default();
            record.invoke(event_type.name(), &delta);
            let _ = self.updates.send(Arc::new(Update { event_type, record }));
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut replica = self.state.replica.lock();
        replica.sessions.remove(&self.id);
        replica.tell(EventType::Presence, (Vec::<Arc<Presence>>::new(), vec![self.id]));
    }
}

async fn watch(state: Weak<SharedState>) -> Option<()> {
    loop {
        let Invalidations { contacts, proposals } =
            state.upgrade()?.invalidations.lock().await.clone();
        select(contacts, proposals).await;
        if state.upgrade()?.refresh().await.is_err() {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

/// What has changed or is new, and the keys of what has gone.
type Parts<K, V> = (Vec<Arc<V>>, Vec<K>);

fn replace<K: Ord + Copy, V>(
    held: &mut BTreeMap<K, Arc<V>>,
    new: BTreeMap<K, Arc<V>>,
    is_same: impl Fn(&V, &V) -> bool,
) -> Parts<K, V> {
    let old = std::mem::replace(held, new);
    let changed =
        held.iter().filter(|(key, new)| old.get(key).is_none_or(|old| !is_same(old, new)));
    let changed = changed.map(|(_, new)| new.clone()).collect();
    (changed, old.into_keys().filter(|key| !held.contains_key(key)).collect())
}

/// A contact that has only been seen again makes nobody's state stale.
fn is_judged_alike(a: &Contact, b: &Contact) -> bool {
    fn pins(contact: &Contact) -> impl Iterator<Item = kith_node::MachineId> {
        contact.machines.iter().filter(|it| it.pinned).map(|it| it.machine_id)
    }

    (a.trust_level, a.identity_type, &a.label) == (b.trust_level, b.identity_type, &b.label)
        && pins(a).eq(pins(b))
}
