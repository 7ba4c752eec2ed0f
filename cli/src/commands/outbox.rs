use anyhow::Result;
use kith_node::EventId;
use kith_ops::{
    Backlog, CancelEvent, CancelQueue, Cancelled, DeliveryState, DismissFailure, DismissFailures,
    Dismissed, FailedEvent, GetBacklog, GetOutboxEntry, Queue, RetryEvent,
};

use crate::client::Client;
use crate::output::{Output, list, name, or_dash, word};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Args {
    /// The id that `kith send` printed, or its start [default: list all that waits or has failed]
    id: Option<String>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Send again what an expired, refused or cancelled event said, as a new event
    Retry {
        /// Its id, or the start of that
        id: String,
    },
    /// Give up events that are still queued
    Cancel {
        /// One event's id, or the start of that
        #[arg(required_unless_present = "to", conflicts_with = "to")]
        id: Option<String>,
        /// All that are queued for this agent
        #[arg(long, value_name = "AGENT")]
        to: Option<String>,
    },
    /// Stop showing events that have failed
    Dismiss {
        /// One event's id, or the start of that
        #[arg(required_unless_present = "all", conflicts_with = "all")]
        id: Option<String>,
        /// All of them
        #[arg(long)]
        all: bool,
    },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let find = |start: &str| event_id(start, client);
    match (args.command, args.id) {
        (None, None) => output.result(&client.run(GetBacklog {})?, overview),
        (None, Some(id)) => {
            output.result(&client.run(GetOutboxEntry { id: find(&id)? })?, |entry| {
                let reading =
                    entry.read.map(|was_read| if was_read { "read" } else { "not read yet" });
                vec![fate(entry.id, entry.state, entry.reason.as_deref().or(reading))]
            })
        }
        (Some(Command::Retry { id }), _) => {
            let sent = client.run(RetryEvent { id: find(&id)? })?;
            output.result(&sent, |sent| vec![fate(sent.id, sent.state, sent.reason.as_deref())])
        }
        (Some(Command::Cancel { id, to }), _) => {
            let reply = match id {
                Some(id) => client.run(CancelEvent { id: find(&id)? })?,
                None => client.run(CancelQueue { to: client.resolve(&to.unwrap_or_default())? })?,
            };
            output.result(&reply, |Cancelled { cancelled }| vec![format!("cancelled {cancelled}")])
        }
        (Some(Command::Dismiss { id, .. }), _) => {
            let reply = match id {
                Some(id) => client.run(DismissFailure { id: find(&id)? })?,
                None => client.run(DismissFailures {})?,
            };
            output.result(&reply, |Dismissed { dismissed }| vec![format!("dismissed {dismissed}")])
        }
    }
}

/// A failed event need not be in the history, so the list of those is looked at first.
fn event_id(start: &str, client: &Client) -> Result<EventId> {
    start.parse().or_else(|_| {
        let failed = client.run(GetBacklog {})?.failures.into_iter().map(|failure| failure.id);
        super::by_prefix(start, failed, "outbox")
            .or_else(|_| super::history::event_id(start, client))
    })
}

fn overview(Backlog { queues, failed, failures }: &Backlog) -> Vec<String> {
    let waiting = |it: &Queue| {
        [name(it.to, it.label.as_deref()), it.events.to_string(), or_dash(it.reason.as_ref())]
    };
    let headings = ["TO", "EVENTS", "WHY THEY WAIT"];
    let mut lines = list(headings, queues.iter().map(waiting), "nothing waits for delivery");
    if failures.is_empty() {
        return lines;
    }

    let failure = |it: &FailedEvent| {
        let to = name(it.to, it.label.as_deref());
        let kind = match &it.group {
            Some(group) => format!("{} ({group})", it.kind),
            None => it.kind.to_string(),
        };
        [it.id.short(), to, kind, word(&it.state), or_dash(it.reason.as_ref())]
    };
    lines.push(String::new());
    lines.extend(list(["FAILED", "TO", "KIND", "STATE", "WHY"], failures.iter().map(failure), ""));
    let more = failed.saturating_sub(failures.len() as u64);
    lines.extend((more > 0).then(|| format!("and {more} earlier")));
    let advice = match failures.iter().all(|it| it.revoked) {
        true => "Nothing can be sent to a revoked key. Use `kith outbox dismiss ID` or `--all`.",
        false => "Use `kith outbox retry ID`, or `kith outbox dismiss ID` or `--all`.",
    };
    lines.push(advice.to_owned());
    lines
}

/// What has become of an event, on one line.
pub(super) fn fate(id: EventId, state: DeliveryState, reason: Option<&str>) -> String {
    let reason = reason.map(|reason| format!(": {reason}")).unwrap_or_default();
    format!("{} {id}{reason}", word(&state))
}
