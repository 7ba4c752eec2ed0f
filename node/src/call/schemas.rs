//! Other agents' contracts, kept so that a call can be checked before it is sent.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use kith_identity::AgentId;
use kith_xprotocol::contract::Contract;
use kith_xprotocol::{Error, Kind, Payload};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::exchange::{Exchange, is_unanswered};
use super::{Call, Caller};

const LIFETIME: Duration = Duration::from_secs(600);
const MAX_KINDS: usize = 256;
/// Larger contracts are left to the other end to enforce.
const MAX_BYTES: usize = 256 * 1024;

/// The payload of `xp.schema.request`. Each field that is given leaves contracts out.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SchemaRequest {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) kind: Option<Kind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) namespace: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) entity: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) grammar: Option<bool>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SchemaResponse {
    pub(crate) schemas: Vec<Contract>,
}

pub(crate) struct Schemas(Mutex<LruCache<(AgentId, Kind), Fetched>>);

struct Fetched {
    contracts: Arc<[Contract]>,
    at: Instant,
}

impl Default for Schemas {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_KINDS)))
    }
}

impl Schemas {
    pub(super) fn cached(&self, call: &Call) -> Option<Arc<[Contract]>> {
        let mut cache = self.0.lock();
        let fetched = cache.get(&(call.to, call.kind.clone()))?;
        (fetched.at.elapsed() < LIFETIME).then(|| fetched.contracts.clone())
    }

    pub(crate) fn forget(&self, agent: AgentId) {
        let mut cache = self.0.lock();
        let stale: Vec<_> =
            cache.iter().map(|(key, _)| key).filter(|key| key.0 == agent).cloned().collect();
        stale.iter().for_each(|key| _ = cache.remove(key));
    }
}

/// The usable contracts for a call's kind. There are none if the agent will not show them, and it
/// is then for the call itself to find out why.
pub(super) async fn fetch(
    caller: &Caller,
    call: &Call,
    deadline: Instant,
) -> Result<Arc<[Contract]>, Error> {
    let kind = Some(call.kind.clone());
    let request = SchemaRequest { kind, grammar: Some(false), ..SchemaRequest::default() };
    let mut fetch = Call::new(call.to, Kind::new("xp.schema.request"), Payload::new(&request)?);
    fetch.retries = call.retries;
    let payload = match Exchange::new(caller, &fetch, deadline).run().await {
        Ok(response) => response.payload,
        Err(error) if is_unanswered(&error) => return Err(error.with_executed(false)),
        Err(_) => return Ok(Arc::default()),
    };
    let response =
        (payload.as_str().len() <= MAX_BYTES).then(|| payload.decode::<SchemaResponse>());
    let contracts = response.and_then(Result::ok).into_iter().flat_map(|response| response.schemas);
    let contracts: Arc<[_]> =
        contracts.filter(|c| c.kind == call.kind && c.check().is_ok()).collect();
    let fetched = Fetched { contracts: contracts.clone(), at: Instant::now() };
    caller.schemas.0.lock().insert((call.to, call.kind.clone()), fetched);
    Ok(contracts)
}
