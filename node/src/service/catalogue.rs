//! Every kind that a node answers, and what answers it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use kith_xprotocol::authority::Offers;
use kith_xprotocol::contract::{Access, Contract};
use kith_xprotocol::{Error, ErrorCode, Kind, gbnf};

use super::builtin::Builtin;
use super::{Handler, builtin};

/// One version of one kind.
pub(crate) struct Offer {
    pub(crate) contract: Contract,
    /// The name of its service, which is empty for the node's own kinds.
    pub(super) provider: Arc<str>,
    pub(super) role: Role,
    grammar: OnceLock<Option<String>>,
}

pub(super) enum Role {
    /// There is no handler for a service that was offered before the node last started.
    Service(Option<Arc<dyn Handler>>),
    Builtin(Builtin),
    /// It is left in the inbox for the agent to read.
    Inbox,
}

impl Offer {
    pub(super) fn new(contract: Contract, provider: &Arc<str>, role: Role) -> Arc<Self> {
        Arc::new(Self { contract, provider: provider.clone(), role, grammar: OnceLock::new() })
    }

    /// Whether the node added it beside a service's own. It is open to whoever can use those.
    pub(super) fn is_derived(&self) -> bool {
        matches!(
            self.role,
            Role::Builtin(Builtin::Batch | Builtin::EntitySchema | Builtin::Unsubscribe)
        )
    }

    pub(super) fn is_available(&self) -> bool {
        let Role::Service(handler) = &self.role else { return true };
        handler.as_ref().is_some_and(|handler| handler.is_available())
    }

    pub(super) fn handler(&self) -> Option<&Arc<dyn Handler>> {
        if let Role::Service(handler) = &self.role { handler.as_ref() } else { None }
    }

    /// The contract as callers see it. Compiling a grammar can take a while, the first time.
    pub(super) fn publish(&self, with_grammar: bool) -> Contract {
        let grammar =
            || self.grammar.get_or_init(|| gbnf::compile(self.contract.payload.as_value()).ok());
        self.contract.publish(with_grammar.then(grammar).cloned().flatten())
    }
}

/// Lets [`Contract::choose`] choose among offers.
#[derive(Clone, Copy)]
pub(super) struct ByContract<'a>(pub(super) &'a Arc<Offer>);

impl AsRef<Contract> for ByContract<'_> {
    fn as_ref(&self) -> &Contract {
        &self.0.contract
    }
}

#[derive(Clone, Default)]
pub(super) struct Catalogue {
    /// Each service's own offers.
    pub(super) providers: BTreeMap<Arc<str>, Vec<Arc<Offer>>>,
    /// Those and the derived ones.
    kinds: BTreeMap<Kind, Vec<Arc<Offer>>>,
    /// What a grant can name: the services' own offers, since the derived ones follow those.
    pub(super) grantable: Arc<Offers>,
}

impl Catalogue {
    pub(super) fn new() -> Self {
        let name = Arc::default();
        let own = builtin::contracts().map(|(contract, role)| Offer::new(contract, &name, role));
        Self::of(BTreeMap::from([(name.clone(), own.collect())]))
    }

    /// The same with a service added or replaced.
    pub(super) fn with(
        &self,
        name: &str,
        contracts: Vec<Contract>,
        handler: Option<Arc<dyn Handler>>,
    ) -> Result<Self, Error> {
        let name = Arc::from(name);
        let mut seen = BTreeSet::new();
        let mut offers = Vec::new();
        for (index, contract) in contracts.into_iter().enumerate() {
            let taken = |words| {
                Err(Error::new(ErrorCode::EntityAlreadyExists, words)
                    .at(format!("contracts[{index}].kind")))
            };
            let is_rival = |offer: &&Arc<Offer>| offer.provider != name && !offer.is_derived();
            if let Some(rival) = self.versions(&contract.kind).iter().find(is_rival) {
                let rival = &rival.provider;
                return taken(format!("the service {rival:?} has it; withdraw that first"));
            }
            if !seen.insert((contract.kind.clone(), contract.version.clone())) {
                return taken("it is given twice at one version".to_owned());
            }
            let role = match contract.kind.operation() {
                "subscribe" => Role::Builtin(Builtin::Subscribe),
                _ => Role::Service(handler.clone()),
            };
            offers.push(Offer::new(contract, &name, role));
        }
        let mut providers = self.providers.clone();
        providers.insert(name, offers);
        Ok(Self::of(providers))
    }

    pub(super) fn without(&self, name: &str) -> Self {
        let mut providers = self.providers.clone();
        providers.remove(name);
        Self::of(providers)
    }

    fn of(providers: BTreeMap<Arc<str>, Vec<Arc<Offer>>>) -> Self {
        let mut kinds: BTreeMap<_, Vec<_>> = BTreeMap::new();
        let offers = providers.values().flatten();
        for offer in offers.clone() {
            kinds.entry(offer.contract.kind.clone()).or_default().push(offer.clone());
        }
        for offer in offers.clone().filter(|offer| !offer.contract.kind.is_reserved()) {
            let mut derived = vec![("batch", Builtin::Batch), ("schema", Builtin::EntitySchema)];
            if offer.contract.kind.operation() == "subscribe" {
                derived.push(("unsubscribe", Builtin::Unsubscribe));
            }
            for (operation, builtin) in derived {
                let Ok(kind) = offer.contract.kind.sibling(operation) else { continue };
                kinds.entry(kind).or_insert_with_key(|kind| {
                    let contract = builtin.contract(kind.clone());
                    vec![Offer::new(contract, &offer.provider, Role::Builtin(builtin))]
                });
            }
        }
        let grantable = Arc::new(offers.map(|offer| &offer.contract).collect());
        Self { providers, kinds, grantable }
    }

    pub(super) fn versions(&self, kind: &Kind) -> &[Arc<Offer>] {
        self.kinds.get(kind).map_or(&[], Vec::as_slice)
    }

    /// In the order of their kinds.
    pub(super) fn offers(&self) -> impl Iterator<Item = &Arc<Offer>> {
        self.kinds.values().flatten()
    }

    /// Whether a service of the operator's is open to strangers.
    pub(super) fn has_public_service(&self) -> bool {
        let mut contracts = self.offers().map(|offer| &offer.contract);
        contracts
            .any(|contract| contract.auth.access == Access::Public && !contract.kind.is_reserved())
    }
}
