use anyhow::{Result, bail};
use kith_api::types::{CallResponse, StoreResult};
use kith_node::{Payload, XpError};
use kith_relay::Domain;
use serde::Serialize;

use super::json_argument;
use crate::client::Client;
use crate::output::print_json;

pub(crate) const STORE_HELP: &str =
    "Operations: query, get, stats, subscribe, retention, retention.set";

pub(crate) const GRAPH_HELP: &str =
    "Operations: annotate, annotate.bulk, annotation.history, annotation-schema.define,
  traverse, group.define, group.list, group.membership.add, group.membership.remove";

/// The longest that a call may last. A subscription is taken up again from its cursor after that.
const SUBSCRIPTION_MS: u64 = 24 * 3600 * 1000;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// One of the operations below
    operation: String,
    /// Its JSON payload; `-` reads standard input
    #[arg(default_value = "{}")]
    payload: String,
    /// Ask this agent's store instead, or the relay's at xp://DOMAIN
    #[arg(long, value_name = "AGENT")]
    at: Option<String>,
}

#[derive(Serialize)]
struct Call<'a, P> {
    to: &'a str,
    kind: &'a str,
    payload: P,
    timeout_ms: Option<u64>,
}

/// Prints the result, or each page of a subscription, as a line of JSON.
pub(crate) fn run(family: &str, args: Args, client: &Client) -> Result<()> {
    let operation = args.operation;
    let payload = json_argument::<Payload>(args.payload)?;
    if !operation.chars().all(|c| c.is_ascii_lowercase() || ".-".contains(c)) {
        bail!("{operation:?} is not an operation; `kith {family} --help` lists them");
    }
    let route = format!("/xp/{family}/{operation}");
    let kind = &format!("xp.{family}.{operation}");
    match (args.at.as_deref(), kind == "xp.store.subscribe") {
        (None, false) => print_json(&client.post::<StoreResult>(&route, &payload)?.result),
        (None, true) => {
            client.post_and_follow::<Payload, _>(&route, &payload)?.try_for_each(|item| {
                let item = item?;
                item.decode::<XpError>()
                    .map_or_else(|_| print_json(&item), |error| Err(error.into()))
            })
        }
        (Some(to), true) if to.starts_with(Domain::SCHEME) => {
            bail!("a subscription needs a link, so name a peer")
        }
        (Some(to), false) if to.starts_with(Domain::SCHEME) => {
            let route = format!("{route}?at={}", super::in_query(to));
            print_json(&client.post::<StoreResult>(&route, &payload)?.result)
        }
        (Some(to), false) => print_json(&answer(
            client.post("/xp/call", &Call { to, kind, payload, timeout_ms: None })?,
        )?),
        (Some(to), true) => subscribe(to, kind, payload.decode()?, client),
    }
}

fn subscribe(
    to: &str,
    kind: &str,
    mut request: kith_xprotocol::store::Subscribe,
    client: &Client,
) -> Result<()> {
    #[derive(serde::Deserialize)]
    struct Ended {
        cursor: String,
    }

    loop {
        let call = Call { to, kind, payload: request.clone(), timeout_ms: Some(SUBSCRIPTION_MS) };
        for response in client.post_and_follow::<CallResponse, _>("/xp/call/stream", &call)? {
            let response = response?;
            if response.last {
                request.cursor = Some(answer(response)?.decode::<Ended>()?.cursor);
                break;
            }
            print_json(&response.payload)?;
        }
    }
}

fn answer(response: CallResponse) -> Result<Payload> {
    match response.kind.as_str() == XpError::KIND {
        true => Err(response.payload.decode::<XpError>()?.into()),
        false => Ok(response.payload),
    }
}
