//! Who hears of changes to which entities.
//!
//! A subscription is on disk, and its changes go through the outbox, so it outlives restarts and
//! absences. It carries no authority of its own: each change is checked against the grants of the
//! day.

use std::collections::BTreeMap;
use std::sync::Arc;

use kith_identity::{AgentId, MachineId, hash_id};
use kith_store::{Changes, Origin, Store, StoreError};
use kith_xprotocol::authority::Permit;
use kith_xprotocol::contract::filter_of;
use kith_xprotocol::query::Filter;
use kith_xprotocol::{CorrelationId, Error, ErrorCode, Kind, Payload};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::host::ServiceHost;
use super::news::ServiceNews;
use super::quota::Account;
use super::request::Request;
use crate::call::Response;
use crate::mail::{Outgoing, SendError};

const SPACE: &str = "kith.subscriptions";
const MAX_FILTER_BYTES: usize = 16 * 1024;
/// For all strangers together, and for the keys under one contact.
const MAX_PER_ACCOUNT: usize = 1024;
/// A subscriber that is this many events behind is dropped.
const MAX_BACKLOG: u32 = 10_000;

hash_id!(
    /// Names a subscription to an entity.
    SubscriberId,
    "a subscription id"
);

/// An agent's subscription to an entity.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Subscriber {
    /// The same subscription made twice has the same id.
    pub subscription_id: SubscriberId,
    /// The agent that subscribed.
    pub agent_id: AgentId,
    /// The machine that it subscribed from.
    pub machine_id: MachineId,
    /// The entity's `.subscribe`.
    pub kind: Kind,
    /// The entities that it wants to hear of.
    pub filter: Option<Filter>,
    /// What its changes carry.
    pub correlation_id: CorrelationId,
}

/// Something that happened to an entity.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Change {
    /// The sort of entity, such as `acme.item`.
    pub entity: Kind,
    /// What has happened to the entity.
    pub change_type: ChangeType,
    /// The entity as it now stands, or last stood.
    pub record: Value,
    /// How it stood before an update, so that those whose filter it has left hear of it too.
    pub previous: Option<Value>,
}

impl Change {
    /// A change with no previous state.
    pub fn new(entity: Kind, change_type: ChangeType, record: Value) -> Self {
        Self { entity, change_type, record, previous: None }
    }
}

/// What happened to an entity.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub enum ChangeType {
    Created,
    Updated,
    Deleted,
}

impl ServiceHost {
    /// As [`Node::notify`](crate::Node::notify).
    pub(crate) async fn notify(self: &Arc<Self>, change: &Change) -> Result<usize, Error> {
        let notices =
            self.notices(change).await?.into_iter().map(|notice| self.outbox.send(notice));
        let mut count = 0;
        for sent in futures::future::join_all(notices).await {
            match sent {
                Err(SendError::Store(error)) => return Err(error.into()),
                sent => count += usize::from(sent.is_ok()),
            }
        }
        Ok(count)
    }

    /// The events that [`Node::notify`](crate::Node::notify) would send, for a service that puts
    /// them on disk together with the change itself.
    pub async fn notices(self: &Arc<Self>, change: &Change) -> Result<Vec<Outgoing>, Error> {
        #[derive(Serialize)]
        struct Changed<'a> {
            subscription_id: SubscriberId,
            change_type: ChangeType,
            entity: &'a Value,
        }

        let subscribe = change.entity.child("subscribe")?;
        let changed = change.entity.child("changed")?;
        let mut notices = Vec::new();
        let mut subscribers = self.subscribers();
        subscribers.retain(|it| it.kind == subscribe && it.wants(change, None));
        for subscriber in subscribers {
            let parties = (self.core.agent_id(), subscriber.agent_id);
            let permit = if self.core.store.has_backlog(parties, MAX_BACKLOG).await? {
                Err(Error::new(ErrorCode::QuotaExceeded, "too many changes went uncollected"))
            } else {
                subscriber.permit(self)
            };
            match permit {
                Err(reason) => {
                    self.end_subscription(subscriber.subscription_id, Some(reason)).await?
                }
                Ok(permit) if !subscriber.wants(change, permit.constraint.as_ref()) => {}
                Ok(_) => {
                    let payload = Payload::new(&Changed {
                        subscription_id: subscriber.subscription_id,
                        change_type: change.change_type,
                        entity: &change.record,
                    })?;
                    self.core.limits().events().check(&changed, &payload)?;
                    notices.push(subscriber.event(Response { kind: changed.clone(), payload }));
                }
            }
        }
        Ok(notices)
    }

    /// The subscriptions to this node's entities, in the order of their ids.
    pub fn subscribers(&self) -> Vec<Arc<Subscriber>> {
        self.subscriptions.all.lock().values().cloned().collect()
    }

    /// Ends the subscriptions that are no longer allowed, without waiting for a change to show it.
    pub(crate) async fn review_subscriptions(self: Arc<Self>) {
        for subscriber in self.subscribers() {
            // What a restore has suspended may yet be confirmed.
            let verdict = match self.authority.is_suspended() {
                true => self.core.gate.check_sender(subscriber.origin()),
                false => subscriber.permit(&self).map(drop),
            };
            if let Err(reason) = verdict
                && !reason.code().is_retry_eligible()
            {
                let _ = self.end_subscription(subscriber.subscription_id, Some(reason)).await;
            }
        }
    }

    /// Has the subscribers' keys kept on disk, since events may be owed to them.
    pub(super) fn note_subscribers(&self) {
        let agents = self.subscribers().into_iter().map(|subscriber| subscriber.agent_id).collect();
        *self.mesh.discovery.owed.lock() = agents;
        self.tell(ServiceNews::Subscribers);
    }

    /// Ends a subscription. Given a reason, it tells the subscriber.
    async fn end_subscription(
        self: &Arc<Self>,
        id: SubscriberId,
        reason: Option<Error>,
    ) -> Result<(), StoreError> {
        let this = self.clone();
        let ending = async move {
            this.core.apply(Changes::default().delete(SPACE, id)).await?;
            let ended = this.subscriptions.all.lock().remove(&id);
            this.note_subscribers();
            if let Some((subscriber, reason)) = ended.zip(reason) {
                subscriber.tell_end(&this, reason);
            }
            Ok(())
        };
        self.core.finish_locked(&self.subscriptions.changing, ending).await
    }
}

impl Subscriber {
    fn origin(&self) -> Origin {
        Origin { sender: self.agent_id, machine: self.machine_id }
    }

    /// A state outside the constraint is not shown, and does not decide what is.
    fn wants(&self, change: &Change, constraint: Option<&Filter>) -> bool {
        let passes =
            |filter: Option<&Filter>, state| filter.is_none_or(|filter| filter.matches(state));
        let mut states = [&change.record].into_iter().chain(&change.previous);
        passes(constraint, &change.record)
            && states.any(|state| passes(self.filter.as_ref(), state) && passes(constraint, state))
    }

    fn permit(&self, host: &Arc<ServiceHost>) -> Result<Permit, Error> {
        host.core.gate.check_sender(self.origin())?;
        let offer = host.newest(&self.kind);
        let offer = offer
            .ok_or_else(|| Error::new(ErrorCode::EntityDeleted, "the service was withdrawn"))?;
        let need = (&self.kind, &offer.contract.auth);
        host.authorize(self.origin(), need, host.core.now())
    }

    fn tell_end(&self, host: &Arc<ServiceHost>, reason: Error) {
        let notice =
            self.event(reason.with("subscription_id", self.subscription_id.to_string()).into());
        let sender = host.clone();
        host.core.spawn(async move { _ = sender.outbox.send(notice).await });
    }

    fn event(&self, Response { kind, payload }: Response) -> Outgoing {
        let mut outgoing = Outgoing::new(self.agent_id, kind, payload);
        outgoing.correlation_id = Some(self.correlation_id.clone());
        outgoing.is_turn = false;
        outgoing
    }
}

pub(super) struct Subscriptions {
    all: parking_lot::Mutex<BTreeMap<SubscriberId, Arc<Subscriber>>>,
    changing: Arc<tokio::sync::Mutex<()>>,
}

impl Subscriptions {
    pub(super) async fn load(store: &Store) -> Result<Self, StoreError> {
        let records = store.records::<Arc<Subscriber>>(SPACE).await?.into_iter();
        let all: BTreeMap<_, _> = records.map(|(_, s)| (s.subscription_id, s)).collect();
        Ok(Self { all: all.into(), changing: Default::default() })
    }
}

#[derive(Serialize, Deserialize)]
struct Named {
    subscription_id: SubscriberId,
}

pub(super) async fn subscribe(
    host: &Arc<ServiceHost>,
    request: &Request,
) -> Result<Payload, Error> {
    let filter = filter_of(&request.payload.to_value()?)?;
    if Payload::new(&filter)?.as_str().len() > MAX_FILTER_BYTES {
        let words = format!("a subscription's filter is at most {MAX_FILTER_BYTES} bytes");
        return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("filter"));
    }
    let name = Payload::new(&(request.sender, &request.kind, &filter))?;
    let subscription_id = <[u8; 32]>::from(blake3::hash(name.as_str().as_bytes())).into();
    let subscriber = Subscriber {
        subscription_id,
        agent_id: request.sender,
        machine_id: request.machine,
        kind: request.kind.clone(),
        filter,
        correlation_id: request.correlation_id.clone(),
    };
    host.core.finish_locked(&host.subscriptions.changing, add(host.clone(), subscriber)).await?;
    Payload::new(&Named { subscription_id })
}

async fn add(host: Arc<ServiceHost>, subscriber: Subscriber) -> Result<(), Error> {
    let subscriber = Arc::new(subscriber);
    let id = subscriber.subscription_id;
    check_room(&host, &subscriber)?;
    host.core.apply(Changes::default().put(SPACE, id, &subscriber)).await?;
    let old = host.subscriptions.all.lock().insert(id, subscriber.clone());
    host.note_subscribers();
    if let Some(old) = old.filter(|old| old.correlation_id != subscriber.correlation_id) {
        let words = "the same subscription was made again, and took its place";
        old.tell_end(&host, Error::new(ErrorCode::EventDuplicate, words));
    }
    if let Some(peer) = host.mesh.peer_for(subscriber.agent_id) {
        host.mesh.remember(&peer.announcement, Some(&peer.link)).await;
    }
    Ok(())
}

fn check_room(host: &ServiceHost, new: &Subscriber) -> Result<(), Error> {
    let payer = |subscriber: &Subscriber| Account::of(host, subscriber.origin()).contact();
    let mut others = host.subscribers();
    others.retain(|other| other.subscription_id != new.subscription_id);
    let own =
        others.iter().filter(|other| (other.agent_id, &other.kind) == (new.agent_id, &new.kind));
    let shared = others.iter().filter(|other| payer(other) == payer(new));
    let fault = if own.count() >= host.core.limits().subscriptions {
        "that is over the agent's limits.subscriptions".to_owned()
    } else if shared.count() >= MAX_PER_ACCOUNT {
        format!("a contact has at most {MAX_PER_ACCOUNT} subscriptions, and so have all strangers")
    } else {
        return Ok(());
    };
    let words = format!("{fault}; unsubscribe from another first");
    Err(Error::new(ErrorCode::QuotaExceeded, words))
}

pub(super) async fn unsubscribe(
    host: &Arc<ServiceHost>,
    request: &Request,
) -> Result<Payload, Error> {
    let named: Named = request.payload.decode()?;
    let held = host.subscriptions.all.lock().get(&named.subscription_id).cloned();
    if held.is_none_or(|subscriber| subscriber.agent_id != request.sender) {
        let words = "this key has no such subscription; it may have ended already";
        return Err(Error::new(ErrorCode::EntityNotFound, words).at("subscription_id"));
    }
    host.end_subscription(named.subscription_id, None).await?;
    Payload::new(&named)
}
