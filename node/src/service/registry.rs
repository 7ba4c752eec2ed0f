//! Which services are offered. Their contracts are kept on disk, so that after a restart a request
//! waits for its service instead of being taken for mail.

use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::{Changes, Store, StoreError};
use kith_xprotocol::authority::Offers;
use kith_xprotocol::contract::Contract;
use kith_xprotocol::{Error, ErrorCode, Kind};
use tokio::sync::{Mutex, broadcast, watch};

use super::catalogue::{Catalogue, Offer, Role};
use super::describe::{self, Readers};
use super::news::{ServiceNews, Supplement};
use super::subscriptions::{self, Subscriptions};
use super::transactions::Transactions;
use super::{Handler, Service};
use crate::Node;

const SPACE: &str = "kith.services";
const MAX_NAME_LEN: usize = 255;
const MAX_SERVICES: usize = 1024;
const MAX_CONTRACTS: usize = 1024;
const UNREAD_NEWS: usize = 64;

/// A service that a node offers.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Offered {
    /// The name that it was offered under.
    pub name: String,
    /// What it answers.
    pub contracts: Vec<Contract>,
    /// Whether it takes calls now.
    pub is_available: bool,
}

impl Node {
    /// Offers a service under a name, in place of any that had it.
    ///
    /// Its contracts stand until they are [withdrawn](Self::withdraw). After a restart, requests
    /// for them wait until the service is offered again.
    pub async fn offer(&self, name: &str, service: impl Service) -> Result<(), Error> {
        let contracts = service.contracts();
        if is_reserved(name) {
            return Err(reserved().at("name"));
        }
        for (index, contract) in contracts.iter().take(MAX_CONTRACTS).enumerate() {
            let checked = match contract.kind.is_reserved() || contract.kind.entity().is_empty() {
                true => Err(reserved().at("kind")),
                false => contract.check_extensions().and_then(|()| contract.check()),
            };
            checked.map_err(|error| error.at(format!("contracts[{index}]")))?;
        }
        self.register(name, contracts, Arc::new(service)).await
    }

    /// As [`offer`](Self::offer), for an implementation of kinds in XProtocol's own `xp` namespace.
    /// Its schemas are compiled when they are first used, so that one that never is costs nothing.
    pub async fn offer_extension(&self, name: &str, service: impl Service) -> Result<(), Error> {
        self.register(name, service.contracts(), Arc::new(service)).await
    }

    /// Stops offering a service, ends the subscriptions to it, and says whether it was offered.
    pub async fn withdraw(&self, name: &str) -> Result<bool, Error> {
        if name.is_empty() || is_reserved(name) {
            return Err(reserved().at("name"));
        }
        let (node, name) = (self.downgrade(), name.to_owned());
        self.finish(async move {
            let services = &node.context.services;
            let _turn = services.changing.lock().await;
            if !services.catalogue().providers.contains_key(&*name) {
                return Ok(false);
            }
            node.apply(unmark(&services.catalogue(), &name).delete(SPACE, &name)).await?;
            node.publish_catalogue(services.catalogue().without(&name));
            Ok(true)
        })
        .await
    }

    /// The services that are offered, in the order of their names.
    pub fn offered(&self) -> Vec<Offered> {
        let describe = |(name, offers): (&Arc<str>, &Vec<Arc<Offer>>)| Offered {
            name: name.to_string(),
            contracts: offers.iter().map(|offer| offer.contract.clone()).collect(),
            is_available: offers.iter().all(|offer| offer.is_available()),
        };
        let catalogue = self.context.services.catalogue();
        catalogue.providers.iter().filter(|(name, _)| !name.is_empty()).map(describe).collect()
    }

    async fn register(
        &self,
        name: &str,
        contracts: Vec<Contract>,
        handler: Arc<dyn Handler>,
    ) -> Result<(), Error> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        if !(1..=MAX_NAME_LEN).contains(&name.len()) || !name.chars().all(is_plain) {
            let words = format!(
                "it must be 1 to {MAX_NAME_LEN} letters, digits, dots, dashes and underscores"
            );
            return Err(Error::new(ErrorCode::FieldInvalidType, words).at("name"));
        }
        if !(1..=MAX_CONTRACTS).contains(&contracts.len()) {
            let words = format!("a service has from 1 to {MAX_CONTRACTS}");
            return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("contracts"));
        }
        let (node, name) = (self.downgrade(), name.to_owned());
        self.finish(async move {
            let services = &node.context.services;
            let _turn = services.changing.lock().await;
            let old = services.catalogue();
            let new = old.with(&name, contracts.clone(), Some(handler))?;
            let offered = new.providers.keys().filter(|it| !it.is_empty() && !is_reserved(it));
            if offered.count() > MAX_SERVICES {
                let words = format!("a node offers at most {MAX_SERVICES} services; withdraw one");
                return Err(Error::new(ErrorCode::QuotaExceeded, words));
            }
            let held = old.providers.get(&*name).into_iter().flatten().map(|offer| &offer.contract);
            if held.eq(&contracts) {
                services.catalogue.send_replace(Arc::new(new));
            } else {
                let transient = contracts.iter().filter(|it| it.transient);
                let changes = transient
                    .fold(unmark(&old, &name), |all, it| all.set_transient(&it.kind, true));
                node.apply(changes.put(SPACE, &name, &contracts)).await?;
                node.publish_catalogue(new);
            }
            Ok(())
        })
        .await
    }

    fn publish_catalogue(&self, catalogue: Catalogue) {
        self.context.services.catalogue.send_replace(Arc::new(catalogue));
        self.spawn(subscriptions::review(self.downgrade()));
        describe::announce_change(&self.context);
        self.context.services.tell(ServiceNews::Changed(self.agent_id()));
    }
}

/// Tells the store that a service's kinds are transient no longer.
fn unmark(catalogue: &Catalogue, name: &str) -> Changes {
    let offers = catalogue.providers.get(name).into_iter().flatten();
    offers
        .filter(|it| it.contract.transient)
        .fold(Changes::default(), |all, it| all.set_transient(&it.contract.kind, false))
}

fn is_reserved(name: &str) -> bool {
    name.split('.').next() == Some("xp")
}

fn reserved() -> Error {
    let words = "xp belongs to the protocol; use a namespace of your own, as in acme.order.create";
    Error::new(ErrorCode::FieldInvalidType, words)
}

pub(crate) struct Services {
    catalogue: watch::Sender<Arc<Catalogue>>,
    changing: Mutex<()>,
    pub(super) subscriptions: Subscriptions,
    pub(super) transactions: Transactions,
    pub(super) readers: Readers,
    pub(super) news: broadcast::Sender<ServiceNews>,
    pub(super) supplements: parking_lot::Mutex<Vec<Supplement>>,
}

impl Services {
    pub(crate) async fn load(store: &Store) -> Result<Self, StoreError> {
        let mut catalogue = Catalogue::new();
        for (name, contracts) in store.records(SPACE).await? {
            // A later version may have taken a kind for the node itself.
            catalogue = catalogue.with(&name, contracts, None).unwrap_or(catalogue);
        }
        let (changing, transactions, readers, supplements) = Default::default();
        let (catalogue, subscriptions) =
            (watch::Sender::new(Arc::new(catalogue)), Subscriptions::load(store).await?);
        let news = broadcast::Sender::new(UNREAD_NEWS);
        Ok(Self { catalogue, changing, subscriptions, transactions, readers, news, supplements })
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
    pub(crate) fn grantable(&self) -> Arc<Offers> {
        self.catalogue.borrow().grantable.clone()
    }

    /// The newest version of a kind.
    pub(crate) fn offer(&self, kind: &Kind) -> Option<Arc<Offer>> {
        let catalogue = self.catalogue.borrow();
        catalogue.versions(kind).iter().max_by_key(|offer| &offer.contract.version).cloned()
    }

    /// Whether an event of this kind is a request, and not just mail.
    pub(crate) fn handles(&self, kind: &Kind) -> bool {
        self.offer(kind).is_some_and(|offer| !matches!(offer.role, Role::Inbox))
    }

    pub(crate) fn is_transient(&self, kind: &Kind) -> bool {
        self.offer(kind).is_some_and(|offer| offer.contract.transient)
    }

    pub(crate) fn has_subscriber(&self, agent: AgentId) -> bool {
        self.subscriptions.has(agent)
    }

    pub(crate) fn provider_of(&self, kind: &Kind) -> Arc<str> {
        self.offer(kind).map(|offer| offer.provider.clone()).unwrap_or_default()
    }

    /// Ends at the next change to what is offered, counting from this call.
    pub(crate) fn changed(&self) -> impl Future<Output = ()> + use<> {
        let mut catalogue = self.catalogue.subscribe();
        async move { _ = catalogue.changed().await }
    }

    pub(crate) fn clear(&self) {
        self.catalogue.send_replace(Arc::default());
        self.supplements.lock().clear();
    }
}
