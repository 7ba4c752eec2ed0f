//! Which services are offered. Their contracts are kept on disk, so that after a restart a request
//! waits for its service instead of being taken for mail.

use std::sync::Arc;

use kith_store::Changes;
use kith_xprotocol::contract::Contract;
use kith_xprotocol::{Error, ErrorCode};

use super::catalogue::{Catalogue, Offer};
use super::host::ServiceHost;
use super::news::ServiceNews;
use super::{Handler, Service, describe};

pub(super) const SPACE: &str = "kith.services";
const MAX_NAME_LEN: usize = 255;
const MAX_SERVICES: usize = 1024;
const MAX_CONTRACTS: usize = 1024;

/// A service that a node offers.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Offered {
    /// The name that it was offered under.
    pub name: String,
    /// The contracts of the kinds that it answers.
    pub contracts: Vec<Contract>,
    /// Whether it takes calls now.
    pub is_available: bool,
}

impl ServiceHost {
    /// As [`Node::offer`](crate::Node::offer).
    pub(crate) async fn offer(
        self: &Arc<Self>,
        name: &str,
        service: impl Service,
    ) -> Result<(), Error> {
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

    /// As [`Node::offer`](crate::Node::offer), for an implementation of kinds in XProtocol's own
    /// `xp` namespace. Its schemas are compiled when they are first used, so that one that never is
    /// costs nothing.
    pub async fn offer_extension(
        self: &Arc<Self>,
        name: &str,
        service: impl Service,
    ) -> Result<(), Error> {
        self.register(name, service.contracts(), Arc::new(service)).await
    }

    /// Stops offering a service, ends the subscriptions to it, and says whether it was offered.
    pub async fn withdraw(self: &Arc<Self>, name: &str) -> Result<bool, Error> {
        if name.is_empty() || is_reserved(name) {
            return Err(reserved().at("name"));
        }
        let host = self.clone();
        let name = name.to_owned();
        let withdrawing = async move {
            if !host.catalogue().providers.contains_key(&*name) {
                return Ok(false);
            }
            host.core.apply(unmark(&host.catalogue(), &name).delete(SPACE, &name)).await?;
            host.publish_catalogue(host.catalogue().without(&name));
            Ok(true)
        };
        self.core.finish_locked(&self.changing, withdrawing).await
    }

    /// The services that are offered, in the order of their names.
    pub fn offered(&self) -> Vec<Offered> {
        let describe = |(name, offers): (&Arc<str>, &Vec<Arc<Offer>>)| Offered {
            name: name.to_string(),
            contracts: offers.iter().map(|offer| offer.contract.clone()).collect(),
            is_available: offers.iter().all(|offer| offer.is_available()),
        };
        let catalogue = self.catalogue();
        catalogue.providers.iter().filter(|(name, _)| !name.is_empty()).map(describe).collect()
    }

    async fn register(
        self: &Arc<Self>,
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
        let host = self.clone();
        let name = name.to_owned();
        let registering = async move {
            let old = host.catalogue();
            let new = old.with(&name, contracts.clone(), Some(handler))?;
            let offered = new.providers.keys().filter(|it| !it.is_empty() && !is_reserved(it));
            if offered.count() > MAX_SERVICES {
                let words = format!("a node offers at most {MAX_SERVICES} services; withdraw one");
                return Err(Error::new(ErrorCode::QuotaExceeded, words));
            }
            let held = old.providers.get(&*name).into_iter().flatten().map(|offer| &offer.contract);
            if held.eq(&contracts) {
                host.set_catalogue(new);
            } else {
                let transient = contracts.iter().filter(|it| it.transient);
                let changes = transient
                    .fold(unmark(&old, &name), |all, it| all.set_transient(&it.kind, true));
                host.core.apply(changes.put(SPACE, &name, &contracts)).await?;
                host.publish_catalogue(new);
            }
            Ok(())
        };
        self.core.finish_locked(&self.changing, registering).await
    }

    fn publish_catalogue(self: &Arc<Self>, catalogue: Catalogue) {
        self.set_catalogue(catalogue);
        self.core.spawn(self.clone().review_subscriptions());
        describe::announce_change(self);
        self.tell(ServiceNews::Changed(self.core.agent_id()));
    }
}

/// Tells the store that a service's kinds are transient no longer.
fn unmark(catalogue: &Catalogue, name: &str) -> Changes {
    let offers = catalogue.providers.get(name).into_iter().flatten();
    offers
        .filter(|it| it.contract.transient)
        .fold(Changes::default(), |all, it| all.set_transient(&it.contract.kind, false))
}

pub(super) fn is_reserved(name: &str) -> bool {
    name.split('.').next() == Some("xp")
}

fn reserved() -> Error {
    let words = "xp belongs to the protocol; use a namespace of your own, as in acme.order.create";
    Error::new(ErrorCode::FieldInvalidType, words)
}
