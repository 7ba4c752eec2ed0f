use anyhow::{Result, bail};
use kith_api::routes::{FollowCall, FollowInbox};
use kith_node::{Contract, CorrelationId, ErrorCode, Kind, Payload, Version, XpError};
use kith_ops::{CallRequest, MakeCall};
use kith_xprotocol::contract::Match;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::json_argument;
use crate::client::Client;
use crate::output::{Output, print_json};

#[derive(clap::Args)]
#[command(
    after_help = "Each chunk and the answer are a line of JSON. Progress goes to standard error."
)]
pub(crate) struct CallArgs {
    /// A contact's label, an id, or the start of a contact's id
    agent: String,
    /// What to ask; `kith describe AGENT` lists the kinds
    kind: Kind,
    /// The JSON payload; `-` reads standard input
    #[arg(default_value = "{}")]
    payload: String,
    /// Give up after this long
    #[arg(long, value_name = "DURATION", default_value_t = 30, value_parser = super::seconds(1..=86_400))]
    timeout: u64,
    /// Make it safe to run this command again: within a day, the same key gets the first answer
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    /// The version of the contract that the payload is for [default: the oldest major one]
    #[arg(long, value_name = "VERSION")]
    schema_version: Option<Version>,
    /// After the answer, print the events that follow from it, such as a subscription's changes
    #[arg(short, long)]
    follow: bool,
}

pub(crate) fn call(args: CallArgs, client: &Client, output: Output) -> Result<()> {
    let to = client.resolve(&args.agent)?;
    let correlation_id = CorrelationId::random();
    let call = CallRequest {
        correlation_id: Some(correlation_id.clone()),
        expires_in: Some(args.timeout),
        idempotency_key: args.idempotency_key,
        schema_version: args.schema_version,
        ..CallRequest::new(to.to_string(), args.kind, json_argument(args.payload)?)
    };
    let events = FollowInbox {
        after: None,
        correlation_id: Some(correlation_id),
        from: None,
        unread: false,
        reader: None,
        peek: false,
    };
    let events = args.follow.then(|| client.follow(events)).transpose()?;
    for response in client.follow(FollowCall { call })? {
        let response = response?;
        let verdict = check(&response.kind, &response.payload);
        if output.is_json() {
            print_json(&response)?;
        } else if verdict.is_err() {
            warn_if_uncertain(&response.payload.decode()?, output);
        } else if response.last || response.kind.operation() == "chunk" {
            print_json(&response.payload)?;
        } else {
            output.note(format_args!("{} {}", response.kind, response.payload.as_str()));
        }
        verdict?;
        if response.last {
            break;
        }
    }
    for event in events.into_iter().flatten() {
        let event = event?;
        if event.sender == to {
            check(&event.kind, &event.payload)?;
            if output.is_json() { print_json(&event) } else { print_json(&event.payload) }?;
        }
    }
    Ok(())
}

#[derive(clap::Args)]
pub(crate) struct DescribeArgs {
    /// A contact's label, an id, or the start of a contact's id
    agent: String,
    /// What you mean to do, to rank its contracts by
    intent: Option<String>,
    /// Print one kind's whole contracts, with their grammars
    #[arg(long, conflicts_with = "intent")]
    kind: Option<Kind>,
}

#[derive(Serialize, Deserialize)]
struct Schemas {
    schemas: Vec<Contract>,
}

#[derive(Serialize, Deserialize)]
struct Matches {
    matches: Vec<Match>,
}

pub(crate) fn describe(args: DescribeArgs, client: &Client, output: Output) -> Result<()> {
    if let Some(kind) = args.kind {
        let found: Schemas = ask(client, args.agent, "xp.schema.request", &json!({"kind": kind}))?;
        let text = serde_json::to_string_pretty(&found.schemas)?;
        return output.text(&found, text);
    }
    if let Some(intent) = args.intent {
        let found: Matches =
            ask(client, args.agent, "xp.schema.describe", &json!({"query": {"intent": intent}}))?;
        let row = |found: &Match| {
            [
                format!("{:.2}", found.relevance_score),
                found.kind.to_string(),
                found.description.clone(),
            ]
        };
        let rows = found.matches.iter().map(row);
        return output.list(&found, ["SCORE", "KIND", "DESCRIPTION"], rows, "nothing matches");
    }
    let found: Schemas = ask(client, args.agent, "xp.schema.request", &json!({"grammar": false}))?;
    let row = |c: &Contract| [c.kind.to_string(), c.version.to_string(), c.description.clone()];
    let none = "it offers you no service; its operator may need to give you a grant";
    output.list(&found, ["KIND", "VERSION", "DESCRIPTION"], found.schemas.iter().map(row), none)
}

fn ask<T: DeserializeOwned>(
    client: &Client,
    to: String,
    kind: &'static str,
    payload: &impl Serialize,
) -> Result<T> {
    let request = CallRequest::new(to, Kind::new(kind), Payload::new(payload)?);
    Ok(client.run(MakeCall { request })?.into_result()?.payload.decode()?)
}

fn check(kind: &Kind, payload: &Payload) -> Result<()> {
    if kind.as_str() == XpError::KIND {
        bail!(payload.decode::<XpError>()?);
    }
    Ok(())
}

fn warn_if_uncertain(error: &XpError, output: Output) {
    let was_cut_short = matches!(
        error.code(),
        ErrorCode::Timeout | ErrorCode::InternalError | ErrorCode::EndpointUnavailable
    );
    if error.executed().is_none_or(|executed| executed && was_cut_short) {
        output.note("The request may have taken effect. Find out before you repeat it.");
    }
}
