use std::collections::HashMap;
use std::sync::Arc;

use hashlink::LruCache;
use kith_identity::{AgentId, UnixTime};
use kith_store::{Origin, Store, StoreError};
use kith_xprotocol::authority::{Offers, Permit, Scope};
use kith_xprotocol::contract::Auth;
use kith_xprotocol::{Error, Kind};
use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast, watch};

use super::catalogue::{Catalogue, Offer, Role};
use super::log::Log;
use super::news::{ServiceNews, Supplement};
use super::quota::Quotas;
use super::registry::{SPACE, is_reserved};
use super::subscriptions::Subscriptions;
use super::transactions::Transactions;
use super::{describe, live, queued};
use crate::authority::{Authority, Reassessment};
use crate::call::Caller;
use crate::call::wire::CALL_PROTOCOL;
use crate::core::Core;
use crate::event_store::EventStore;
use crate::mail::{Inbox, Mail, Notice, Outbox, RequestKind};
use crate::mesh::{Mesh, Protocol, Router};

const UNREAD_NEWS: usize = 64;
const MAX_READERS: usize = 1024;

/// The services that a node [offers](crate::Node::offer), and those who subscribe to them.
pub struct ServiceHost {
    pub(super) core: Arc<Core>,
    pub(super) mesh: Arc<Mesh>,
    pub(super) outbox: Arc<Outbox>,
    pub(super) authority: Arc<Authority>,
    pub(super) event_store: Arc<EventStore>,
    pub(super) caller: Arc<Caller>,
    inbox: Arc<Inbox>,
    catalogue: watch::Sender<Arc<Catalogue>>,
    pub(super) changing: Arc<tokio::sync::Mutex<()>>,
    pub(super) subscriptions: Subscriptions,
    pub(super) transactions: Transactions,
    /// The agents that may hold copies of this node's contracts.
    pub(super) readers: Mutex<LruCache<AgentId, ()>>,
    pub(super) news: broadcast::Sender<ServiceNews>,
    pub(super) supplements: Mutex<Vec<Supplement>>,
    /// The requests that are being answered, by their names.
    pub(super) running: Mutex<HashMap<[u8; 32], Arc<Log>>>,
    pub(crate) quotas: Quotas,
    /// Told when a request has reached the inbox.
    pub(super) queued: Notify,
}

impl ServiceHost {
    pub(crate) async fn load(
        mesh: &Arc<Mesh>,
        mail: &Mail,
        event_store: &Arc<EventStore>,
        caller: &Arc<Caller>,
        router: &mut Router,
    ) -> Result<Arc<Self>, StoreError> {
        let core = &mesh.core;
        let mut catalogue = Catalogue::new();
        for (name, contracts) in core.store.records(SPACE).await? {
            // A later version may have taken a kind for the node itself.
            catalogue = catalogue.with(&name, contracts, None).unwrap_or(catalogue);
        }
        let host = Arc::new(Self {
            core: core.clone(),
            mesh: mesh.clone(),
            outbox: mail.outbox.clone(),
            authority: event_store.authority.clone(),
            event_store: event_store.clone(),
            caller: caller.clone(),
            inbox: mail.inbox.clone(),
            catalogue: watch::Sender::default(),
            changing: Default::default(),
            subscriptions: Subscriptions::load(&core.store).await?,
            transactions: Transactions::default(),
            readers: Mutex::new(LruCache::new(MAX_READERS)),
            news: broadcast::Sender::new(UNREAD_NEWS),
            supplements: Mutex::default(),
            running: Mutex::default(),
            quotas: Quotas::new(core.limits()),
            queued: Notify::new(),
        });
        host.set_catalogue(catalogue);
        host.note_subscribers();
        mail.notices.add(&host, Self::on_mail);
        host.authority.listeners.add(&host, Self::on_reassessment);
        router.serve(Protocol::self_limited(CALL_PROTOCOL).open_to_rejected(), &host, live::accept);
        core.spawn_at_start(queued::answer_queued(host.clone()));
        Ok(host)
    }

    /// Refuses a scope with a name that nothing offered here needs, and gives the nearest that is
    /// needed. Also refuses what [`check_constraints`](Self::check_constraints) does.
    pub fn check_scope(&self, scope: &Scope) -> Result<(), Error> {
        scope.check()?;
        let offers = self.grantable();
        offers.check_names(scope)?;
        offers.check_constraints(scope)
    }

    /// Refuses a scope with a constraint that fits no offered call, or only some operations on an
    /// entity. A grant with such a scope does not allow the calls that the constraint misses.
    pub fn check_constraints(&self, scope: &Scope) -> Result<(), Error> {
        self.grantable().check_constraints(scope)
    }

    fn on_mail(self: &Arc<Self>, notice: &Notice) {
        if let Notice::Arrived(kinds) = notice
            && kinds.iter().any(|kind| self.inbox.requests.read().contains_key(kind))
        {
            self.queued.notify_one();
        }
    }

    fn on_reassessment(self: &Arc<Self>, reassessment: &Reassessment) {
        match *reassessment {
            Reassessment::Granted(agent) => return describe::announce_to_grantee(self, agent),
            Reassessment::GrantEnded(agent) => describe::announce_to_grantee(self, agent),
            Reassessment::Confirmed => describe::announce_change(self),
            Reassessment::KeyRevoked => {}
        }
        self.core.spawn(self.clone().review_subscriptions());
    }

    /// Whether a sender may make a call at some time. The node's own agent, on this machine, may
    /// make any.
    pub(super) fn authorize(
        &self,
        origin: Origin,
        need: (&Kind, &Auth),
        at: UnixTime,
    ) -> Result<Permit, Error> {
        if origin == self.core.origin() {
            return Ok(Permit::unconstrained(origin.sender));
        }
        let permit = self.authority.authorize(origin, need, &self.grantable(), at)?;
        self.authority.check_service(need.0, &self.provider_of(need.0)).map(|()| permit)
    }

    /// Puts a catalogue in force, and tells the inbox which events are requests from now on.
    pub(super) fn set_catalogue(&self, catalogue: Catalogue) {
        let answered = catalogue.offers().filter(|offer| !matches!(offer.role, Role::Inbox));
        let kinds = Vec::from_iter(answered.map(|offer| offer.contract.kind.clone()));
        self.catalogue.send_replace(Arc::new(catalogue));
        let describe = |kind| {
            let is_transient = self.is_transient(&kind);
            (kind, RequestKind { is_transient })
        };
        *self.inbox.requests.write() = kinds.into_iter().map(describe).collect();
    }

    /// The names of the services in a store, but for the protocol's own.
    pub(crate) async fn stored_names(store: &Store) -> Result<Vec<String>, StoreError> {
        let mut names = store.record_keys(SPACE).await?;
        names.retain(|name| !is_reserved(name));
        Ok(names)
    }

    pub(super) fn tell(&self, news: ServiceNews) {
        let _ = self.news.send(news);
    }

    pub(super) fn catalogue(&self) -> Arc<Catalogue> {
        self.catalogue.borrow().clone()
    }

    /// The calls that a grant can name.
    pub(super) fn grantable(&self) -> Arc<Offers> {
        self.catalogue.borrow().grantable.clone()
    }

    /// The newest version of a kind.
    pub(super) fn newest(&self, kind: &Kind) -> Option<Arc<Offer>> {
        let catalogue = self.catalogue.borrow();
        catalogue.versions(kind).iter().max_by_key(|offer| &offer.contract.version).cloned()
    }

    pub(super) fn is_transient(&self, kind: &Kind) -> bool {
        self.newest(kind).is_some_and(|offer| offer.contract.transient)
    }

    pub(super) fn provider_of(&self, kind: &Kind) -> Arc<str> {
        self.newest(kind).map(|offer| offer.provider.clone()).unwrap_or_default()
    }

    /// Ends at the next change to what is offered, counting from this call.
    pub(super) fn changed(&self) -> impl Future<Output = ()> + use<> {
        let mut catalogue = self.catalogue.subscribe();
        async move { _ = catalogue.changed().await }
    }

    pub(crate) fn clear(&self) {
        self.catalogue.send_replace(Arc::default());
        self.supplements.lock().clear();
    }
}
