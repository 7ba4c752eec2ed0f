//! Making a call: showing key chains, holding it to its contract, and one second look.

use std::sync::Arc;

use kith_xprotocol::Error;
use kith_xprotocol::contract::{Contract, Schema};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::exchange::Exchange;
use super::{Call, Caller, Response, schemas};

impl Caller {
    /// Calls another agent, and gives its last response.
    ///
    /// What was kept at either end may be out of date: the contract here, or the key chain there.
    /// So a refusal that either could explain is tried once more, with both fresh.
    pub(crate) async fn call(
        &self,
        call: &Call,
        deadline: Instant,
        interim: &mpsc::Sender<Response>,
    ) -> Result<Response, Error> {
        let schemas = &self.schemas;
        if call.kind.as_str() == "xp.schema.refresh" {
            schemas.forget(call.to);
        }
        self.present_if_new(call, deadline).await?;
        let cached = schemas.cached(call);
        let was_cached = cached.is_some();
        let refusal = match call_checked(self, call, cached, deadline, interim).await {
            Err(refusal) if refusal.executed() == Some(false) => refusal,
            settled => return settled,
        };
        let may_pass = match refusal.code().category() {
            "validation" => was_cached,
            "authorization" | "identity" => self.present(call, deadline).await == Ok(true),
            _ => false,
        };
        if may_pass {
            call_checked(self, call, None, deadline, interim).await
        } else {
            Err(refusal)
        }
    }
}

async fn call_checked(
    caller: &Caller,
    call: &Call,
    cached: Option<Arc<[Contract]>>,
    deadline: Instant,
    interim: &mpsc::Sender<Response>,
) -> Result<Response, Error> {
    let contracts = match cached {
        Some(contracts) => contracts,
        // Every node has the same contracts for these, so fetching them would only cost time.
        None if call.kind.is_reserved() => Arc::default(),
        None => schemas::fetch(caller, call, deadline).await?,
    };
    let mut call = call.clone();
    let unsent = |error: Error| error.with_executed(false).with("local", true);
    let contract = choose(&contracts, &call).map_err(unsent)?;
    if let Some(contract) = contract {
        // A contract is the other agent's text, so what would be slow here is left to that agent.
        if contract.payload.is_quick_for(call.payload.as_str().len()) {
            contract.validate(&call.payload).map_err(unsent)?;
        }
        call.schema_version.get_or_insert_with(|| contract.version.clone());
    }
    let response = Exchange::new(caller, &call, deadline).reporting_to(interim).run().await?;

    let check = |contract: Option<&Contract>| {
        let is_quick = |schema: &Schema| schema.is_quick_for(response.payload.as_str().len());
        let contract = contract
            .filter(|contract| contract.response_kind().is_ok_and(|kind| kind == response.kind))
            .filter(|contract| contract.response.payload.as_ref().is_some_and(is_quick));
        contract.map_or(Ok(()), |contract| contract.validate_response(&response.payload))
    };
    if let Err(misfit) = check(contract) {
        let fresh = schemas::fetch(caller, &call, deadline).await.unwrap_or_default();
        let verdict = choose(&fresh, &call).ok().flatten().map_or(Err(misfit), |c| check(Some(c)));
        verdict.map_err(|misfit| misfit.with_executed(true).with("local", true))?;
    }
    Ok(response)
}

fn choose<'a>(contracts: &'a [Contract], call: &Call) -> Result<Option<&'a Contract>, Error> {
    let version = call.schema_version.as_ref().map(ToString::to_string);
    (!contracts.is_empty()).then(|| Contract::choose(contracts, version.as_deref())).transpose()
}
