use anyhow::{Result, bail, ensure};
use kith_api::routes::{FeedItem, FollowCall, FollowStore};
use kith_node::{Kind, Payload};
use kith_ops::{AskGraph, AskStore, CallRequest, MakeCall};
use kith_relay::Domain;
use kith_xprotocol::store::Subscribe;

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

/// Prints the result, or each page of a subscription, as a line of JSON.
pub(crate) fn run(family: &str, args: Args, client: &Client) -> Result<()> {
    let operation = args.operation;
    let payload = json_argument::<Payload>(args.payload)?;
    if !operation.chars().all(|c| c.is_ascii_lowercase() || ".-".contains(c)) {
        bail!("{operation:?} is not an operation; `kith {family} --help` lists them");
    }
    let kind: Kind = format!("xp.{family}.{operation}").parse()?;
    let is_subscription = kind.as_str() == "xp.store.subscribe";
    let ask = |at, payload| match family {
        "store" => client.run(AskStore { operation, at, payload }),
        _ => client.run(AskGraph { operation, at, payload }),
    };
    match args.at {
        None if is_subscription => {
            let subscription = payload.decode()?;
            client.follow(FollowStore { subscription })?.try_for_each(|item| match item? {
                FeedItem::Page(page) => print_json(&page),
                FeedItem::Error(error) => Err(error.into()),
            })
        }
        None => print_json(&ask(None, payload)?.result),
        Some(to) if to.starts_with(Domain::SCHEME) => {
            ensure!(!is_subscription, "a subscription needs a link, so name a peer");
            print_json(&ask(Some(to.parse()?), payload)?.result)
        }
        Some(to) if is_subscription => subscribe(&to, &kind, payload.decode()?, client),
        Some(to) => {
            let request = CallRequest::new(to, kind, payload);
            print_json(&client.run(MakeCall { request })?.into_result()?.payload)
        }
    }
}

fn subscribe(to: &str, kind: &Kind, mut request: Subscribe, client: &Client) -> Result<()> {
    #[derive(serde::Deserialize)]
    struct Ended {
        cursor: String,
    }

    loop {
        let mut call = CallRequest::new(to.to_owned(), kind.clone(), Payload::new(&request)?);
        call.timeout_ms = Some(SUBSCRIPTION_MS);
        for response in client.follow(FollowCall { call })? {
            let response = response?.into_result()?;
            if response.last {
                request.cursor = Some(response.payload.decode::<Ended>()?.cursor);
                break;
            }
            print_json(&response.payload)?;
        }
    }
}
