use std::time::Duration;

use anyhow::{Result, ensure};
use kith_node::team::RoomMessage;
use kith_node::{CorrelationId, EventId, Filter, Timestamp, UnixTime};
use kith_ops::DeliveryState::{Cancelled, Expired, Refused};
use kith_ops::{DeleteHistory, GetTeam, HistoryItem, ListMailboxes, SearchHistory};
use kith_xprotocol::store::{Direction, Query, Sort};
use serde_json::{Value, json};

use super::{audit, mail};
use crate::client::Client;
use crate::output::{Names, Output, moment, or_dash, print_json, word};

const PAGE: usize = 500;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Args {
    #[command(flatten)]
    selection: Selection,
    /// Only the messages whose text or file's name has all these words, in any case
    #[arg(long, value_name = "WORDS", allow_hyphen_values = true)]
    grep: Option<String>,
    /// Show the last this many events
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: usize,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the signed events, oldest first, as JSON Lines that `kith event verify` checks
    Export(Selection),
    /// Check every signature, and say in plain words who did what
    Audit(Selection),
    /// Delete events from the history and the inbox
    Delete {
        #[command(flatten)]
        selection: Selection,
        /// Needed to delete every event; requests to the store then go too, but groups' messages stay
        #[arg(long)]
        all: bool,
    },
}

#[derive(Clone, clap::Args)]
struct Selection {
    /// Only what was sent to this agent, or came from it, or was said in a room such as '#acme'
    #[arg(long, value_name = "AGENT")]
    with: Option<String>,
    /// Only this kind, or those that start like `acme.*`
    #[arg(long)]
    kind: Option<String>,
    /// Only one exchange
    #[arg(long, value_name = "ID")]
    correlation_id: Option<CorrelationId>,
    /// From this time on: a date in UTC, an RFC 3339 time, or an age such as 90m, 12h or 7d
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<UnixTime>,
    /// Before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    before: Option<UnixTime>,
    /// Only what matches a filter: JSON, or for text, one such as annotations.ai.topics=invoice
    #[arg(long, value_parser = filter)]
    filter: Option<Filter>,
}

impl Selection {
    fn parts(self, client: &Client) -> Result<Vec<Filter>> {
        let parts = [
            self.with.map(|name| with(&name, client)).transpose()?,
            self.kind.map(|kind| match kind.strip_suffix('*') {
                Some(start) => test("kind", "starts_with", start),
                None => test("kind", "eq", kind),
            }),
            self.correlation_id.map(|id| test("correlation_id", "eq", id.as_str())),
            self.since.map(|time| test("timestamp", "gte", time.as_secs())),
            self.before.map(|time| test("timestamp", "lt", time.as_secs())),
        ];
        Ok(parts
            .iter()
            .flatten()
            .map(Filter::parse)
            .chain(self.filter.map(Ok))
            .collect::<Result<_, _>>()?)
    }
}

/// The filter for what has passed between this agent and another, or was said in a room.
fn with(name: &str, client: &Client) -> Result<Value> {
    let Some(room) = mail::room(name)? else {
        let id = client.resolve(name)?.to_string();
        return Ok(json!({"or": [test("sender", "eq", &*id), test("recipient", "eq", &*id)]}));
    };
    let team = client.run(GetTeam { team: room.team.to_string() })?.team_id;
    let in_room = test("correlation_id", "eq", room.correlation_id(team).as_str());
    Ok(json!({"and": [in_room, test("kind", "eq", RoomMessage::KIND)]}))
}

fn test(field: &str, op: &str, value: impl Into<Value>) -> Value {
    json!({"field": field, "op": op, "value": value.into()})
}

pub(super) fn filter(text: &str) -> Result<Filter> {
    Ok(Filter::parse(&if text.trim_start().starts_with('{') {
        serde_json::from_str(text)?
    } else {
        text.into()
    })?)
}

fn time(text: &str) -> Result<UnixTime, &'static str> {
    let age = [("s", 1), ("m", 60), ("h", 3600), ("d", 86_400)].into_iter().find_map(
        |(unit, seconds)| {
            Some(Duration::from_secs(
                text.strip_suffix(unit)?.parse::<u64>().ok()?.saturating_mul(seconds),
            ))
        },
    );
    let moment =
        || text.parse().or_else(|_| format!("{text}T00:00:00Z").parse()).ok().map(Timestamp::time);
    age.map(|age| UnixTime::now() - age)
        .or_else(moment)
        .ok_or("it is like 2027-01-31, 2027-01-31T09:00:00+01:00 or 7d")
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let limit = args.limit;
    let mut parts = match &args.command {
        Some(
            Command::Export(selection)
            | Command::Audit(selection)
            | Command::Delete { selection, .. },
        ) => selection,
        None => &args.selection,
    }
    .clone()
    .parts(client)?;
    if let Some(Command::Export(_) | Command::Audit(_) | Command::Delete { all: true, .. }) =
        args.command
    {
        // A filter that names the kind also finds the requests that were made of the store.
        parts.push(Filter::parse(&test("kind", "exists", true))?);
    }
    let is_everything = parts.is_empty();
    let filter = Filter::all(parts);
    let names = || {
        anyhow::Ok(
            Names::fetch(client)?.with_own(client.run(ListMailboxes {})?.classical_address.id()),
        )
    };
    match args.command {
        None => {
            let latest =
                items(client, filter, args.grep, Direction::Desc, limit.clamp(1, PAGE)).take(limit);
            let latest = latest.collect::<Result<Vec<_>>>()?;
            let names = names()?;
            if latest.is_empty() {
                output.note("no events");
            }
            latest
                .iter()
                .rev()
                .try_for_each(|item| output.result(item, |item| vec![line(item, &names)]))
        }
        Some(Command::Export(_)) => items(client, filter, None, Direction::Asc, PAGE)
            .try_for_each(|item| print_json(&item?.event)),
        Some(Command::Audit(_)) => {
            audit::run(items(client, filter, None, Direction::Asc, PAGE), &names()?, client, output)
        }
        Some(Command::Delete { all, .. }) => {
            ensure!(
                all || !is_everything,
                "choose events, as with --before or --with, or pass --all"
            );
            let deleted = client.run(DeleteHistory { filter })?;
            output.line(&deleted, format_args!("deleted {}", deleted.deleted))?;
            if all {
                output.note(
                    "Groups' messages are not in the history, and remain: `kith groups clear GROUP` \
                     deletes them. So do events that are still queued: see `kith outbox`.",
                );
            }
            Ok(())
        }
    }
}

/// The event whose id is `start`, or begins with it.
pub(super) fn event_id(start: &str, client: &Client) -> Result<EventId> {
    start.parse().or_else(|_| {
        let filter = Filter::parse(&test("id", "starts_with", start))?;
        let found =
            items(client, filter, None, Direction::Desc, 2).take(2).map(|item| Ok(item?.id));
        super::by_prefix(start, found.collect::<Result<Vec<_>>>()?, "history")
    })
}

/// Every event that matches, a page at a time.
fn items(
    client: &Client,
    filter: Filter,
    grep: Option<String>,
    direction: Direction,
    page: usize,
) -> impl Iterator<Item = Result<HistoryItem>> {
    let mut first = Query::default();
    first.filter = Some(filter);
    first.sort = vec![Sort::new("stored_at", direction)];
    first.page_size = Some(page);
    let mut next = Some(first);
    let pages = std::iter::from_fn(move || {
        let mut query = next.take()?;
        Some(match client.run(SearchHistory { grep: grep.clone(), query: query.clone() }) {
            Ok(page) => {
                query.cursor = page.next_cursor;
                next = query.cursor.is_some().then_some(query);
                page.events.into_iter().map(Ok).collect()
            }
            Err(error) => vec![Err(error)],
        })
    });
    pages.flatten()
}

fn line(item: &HistoryItem, names: &Names) -> String {
    let says = item.payload.as_ref().map_or_else(
        || item.kind.to_string(),
        |payload| mail::summary(item.id, &item.kind, payload),
    );
    let from = names.of(item.sender);
    let room = item.payload.as_ref().and_then(|payload| mail::room_of(&item.kind, payload));
    let to = or_dash(room.map(String::from).or(item.recipient.map(|to| names.of(to))));
    let failure = match item.state {
        Some(state @ (Expired | Refused | Cancelled)) => format!("[{}]  ", word(&state)),
        _ => String::new(),
    };
    format!("{}  {}  {from} -> {to}  {failure}{says}", moment(item.timestamp), item.id.short())
}
