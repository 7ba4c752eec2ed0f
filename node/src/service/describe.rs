//! Telling a caller what it may use, and nothing of the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::Origin;
use kith_teams::TeamId;
use kith_xprotocol::contract::{Intent, Match, base_contracts};
use kith_xprotocol::{Address, Error, ErrorCode, Kind, Payload, gbnf};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::admission::permit;
use super::catalogue::Offer;
use super::host::ServiceHost;
use super::quota::Account;
use crate::call::{Call, SchemaRequest, SchemaResponse};

#[derive(Deserialize)]
pub(super) struct DescribeRequest {
    query: Intent,
}

pub(super) fn capabilities(host: &ServiceHost, origin: Origin) -> Result<Payload, Error> {
    let offers = visible(host, origin, |_| true);
    let kinds = BTreeSet::from_iter(offers.iter().map(|offer| &offer.contract.kind));
    Payload::new(&json!({"supports": kinds}))
}

pub(super) fn describe(
    host: &ServiceHost,
    origin: Origin,
    request: DescribeRequest,
) -> Result<Payload, Error> {
    #[derive(Serialize)]
    struct Described {
        matches: Vec<Match>,
        total_schemas_searched: usize,
        endpoint: String,
    }

    let offers = visible(host, origin, |_| true);
    let contracts: Vec<_> = offers.iter().map(|offer| offer.publish(false)).collect();
    Payload::new(&Described {
        matches: request.query.rank(&contracts),
        total_schemas_searched: contracts.len(),
        endpoint: Address::Hybrid(host.core.agent_id()).to_string(),
    })
}

pub(super) async fn schemas(
    host: &Arc<ServiceHost>,
    origin: Origin,
    request: SchemaRequest,
) -> Result<Payload, Error> {
    let offers = visible(host, origin, |kind| request.selects(kind));
    let base: Vec<_> = base_contracts().filter(|base| request.selects(&base.kind)).collect();
    if offers.is_empty() && base.is_empty() && !request.is_open() {
        let words = "no such contract is open to this key; `kith describe`, or \
            xp.agent.capabilities.request, lists those that are";
        return Err(Error::new(ErrorCode::EntityNotFound, words));
    }
    host.readers.lock().insert(origin.sender, ());
    let grammar = request.grammar.unwrap_or(true);
    let publish = move |_: &_| {
        let base = base.iter().map(|base| {
            base.publish(grammar.then(|| gbnf::compile(base.payload.as_value()).ok()).flatten())
        });
        let schemas = offers.iter().map(|offer| offer.publish(grammar)).chain(base).collect();
        Payload::new(&SchemaResponse { schemas })
    };
    host.core.blocking(publish).await
}

impl SchemaRequest {
    fn is_open(&self) -> bool {
        self.kind.is_none() && self.namespace.is_none() && self.entity.is_none()
    }

    /// With nothing named, it is the operator's services that are wanted.
    fn selects(&self, kind: &Kind) -> bool {
        let is_under =
            |name: &str| kind.as_str().strip_prefix(name).is_some_and(|rest| rest.starts_with('.'));
        let is_entity = |name: &str| kind.entity() == name || kind.as_str() == name;
        self.kind.as_ref().is_none_or(|wanted| wanted == kind)
            && match (&self.namespace, &self.entity) {
                (Some(namespace), Some(entity)) => is_entity(&format!("{namespace}.{entity}")),
                (Some(namespace), None) => is_under(namespace),
                (None, Some(entity)) => is_entity(entity),
                (None, None) => self.kind.is_some() || !kind.is_reserved(),
            }
    }
}

/// The payload of `xp.endpoint.announce`, as one caller is to see it.
pub(super) fn endpoint(host: &ServiceHost, origin: Origin) -> Result<Payload, Error> {
    #[derive(Serialize)]
    struct Announcement<'a> {
        public_key: String,
        transport: [&'static str; 1],
        capabilities: BTreeSet<&'a str>,
        rate_limits: RateLimits,
    }
    #[derive(Serialize)]
    struct RateLimits {
        requests_per_minute: u32,
        burst: u32,
    }

    let offers = visible(host, origin, |kind| !kind.is_reserved());
    let limits = host.core.limits();
    let (burst, stores) = match Account::of(host, origin) {
        Account::Contact(_) => (limits.calls_per_second, &["xp.store.*", "xp.graph.*"][..]),
        Account::Stranger(_) => (limits.stranger_calls_per_second, &[][..]),
    };
    let kinds = offers.iter().map(|offer| offer.contract.kind.as_str());
    let own = Payload::new(&Announcement {
        public_key: Address::Hybrid(host.core.agent_id()).to_string(),
        transport: ["kith"],
        capabilities: kinds.chain(stores.iter().copied()).collect(),
        rate_limits: RateLimits { requests_per_minute: 60 * burst, burst },
    })?;
    let contracts = Vec::from_iter(offers.iter().map(|offer| &offer.contract));
    let supplements = host.supplements.lock().clone();
    let mut fields = BTreeMap::<String, Payload>::new();
    for part in supplements.iter().map(|supplement| supplement(&contracts)).chain([own]) {
        fields.append(&mut part.decode()?);
    }
    Payload::new(&fields)
}

/// Tells those readers that are linked. The others find out when a call of theirs does not fit.
pub(crate) fn announce_change(host: &Arc<ServiceHost>) {
    let readers = Vec::from_iter(host.readers.lock().iter().map(|(agent, ())| *agent));
    readers.into_iter().for_each(|agent| announce_to(host, agent));
}

/// Tells a grantee or, if that is a team, its members.
pub(super) fn announce_to_grantee(host: &Arc<ServiceHost>, grantee: AgentId) {
    let team = TeamId::from(*grantee.as_bytes());
    let members = host.core.gate.teammates.read().linked(team);
    members.into_iter().chain([grantee]).for_each(|agent| announce_to(host, agent));
}

/// Tells one agent that what it may use has changed, if it is such a reader.
fn announce_to(host: &Arc<ServiceHost>, agent: AgentId) {
    let was_reader = host.readers.lock().remove(&agent).is_some();
    if let Some(peer) = host.mesh.peer_for(agent).filter(|_| was_reader)
        && let Ok(payload) = endpoint(host, peer.origin())
    {
        let call = Call::new(agent, Kind::new("xp.endpoint.announce"), payload);
        let caller = host.caller.clone();
        host.core.spawn(async move {
            let (interim, _) = tokio::sync::mpsc::channel(1);
            let _ = caller.call(&call, tokio::time::Instant::now() + call.timeout, &interim).await;
        });
    }
}

fn visible(host: &ServiceHost, origin: Origin, wanted: impl Fn(&Kind) -> bool) -> Vec<Arc<Offer>> {
    let catalogue = host.catalogue();
    let offers = catalogue.offers().filter(|offer| wanted(&offer.contract.kind));
    let now = host.core.now();
    offers.filter(|offer| permit(host, &catalogue, origin, offer, now).is_ok()).cloned().collect()
}
