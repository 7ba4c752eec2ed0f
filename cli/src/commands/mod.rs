use std::fmt::Display;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, bail};
use kith_identity::file;
use kith_services::lock::Span;
use kith_xprotocol::json;
use serde::de::DeserializeOwned;

pub(crate) mod agents;
mod audit;
#[cfg(feature = "axp")]
pub(crate) mod axp;
pub(crate) mod backup;
pub(crate) mod call;
pub(crate) mod channels;
pub(crate) mod contact_requests;
pub(crate) mod contacts;
pub(crate) mod data_requests;
pub(crate) mod delegations;
pub(crate) mod demo;
pub(crate) mod doctor;
pub(crate) mod event;
pub(crate) mod feed;
pub(crate) mod files;
pub(crate) mod grants;
pub(crate) mod groups;
pub(crate) mod history;
pub(crate) mod identity;
pub(crate) mod inbox;
pub(crate) mod instances;
pub(crate) mod invite;
pub(crate) mod keys;
pub(crate) mod locks;
pub(crate) mod mail;
pub(crate) mod mailboxes;
pub(crate) mod manual;
pub(crate) mod mcp;
pub(crate) mod notes;
pub(crate) mod offers;
pub(crate) mod outbox;
mod passphrase;
pub(crate) mod proposals;
pub(crate) mod reach;
pub(crate) mod recovery;
pub(crate) mod recreate;
pub(crate) mod service;
pub(crate) mod shares;
pub(crate) mod status;
pub(crate) mod store;
pub(crate) mod suspended;
pub(crate) mod tasks;
pub(crate) mod team;
pub(crate) mod tokens;
pub(crate) mod topics;
pub(crate) mod transactions;
pub(crate) mod ui;
pub(crate) mod up;
#[cfg(feature = "xslap")]
pub(crate) mod xslap;

/// More threads than this cost memory on a large machine, and no task here could use them.
const MAX_THREADS: usize = 4;

/// The runtime for commands that run nodes.
fn runtime() -> Result<tokio::runtime::Runtime> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
    Ok(tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?)
}

/// An argument's own bytes, or standard input's if it is `-`.
fn argument_or_stdin(argument: String) -> Result<Vec<u8>> {
    if argument != "-" {
        return Ok(argument.into_bytes());
    }
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).context("cannot read standard input")?;
    Ok(bytes)
}

fn text_or_stdin(argument: String) -> Result<String> {
    Ok(file::decode_text(&argument_or_stdin(argument)?)?.trim_end_matches(['\r', '\n']).to_owned())
}

/// A file's text, or standard input's if its name is `-`.
fn file_or_stdin(path: &Path) -> Result<String> {
    let text = match path.to_str() {
        Some("-") => {
            file::decode_text(&argument_or_stdin("-".to_owned())?).map_err(io::Error::from)
        }
        _ => file::read_text(path),
    };
    text.with_context(|| format!("cannot read {}", path.display()))
}

fn json_file<T: DeserializeOwned>(path: &Path) -> Result<T> {
    json::read(&file_or_stdin(path)?).with_context(|| format!("in {}", path.display()))
}

/// An argument that is JSON, or `-` for standard input.
fn json_argument<T: DeserializeOwned>(argument: String) -> Result<T> {
    let text = file::decode_text(&argument_or_stdin(argument)?)?;
    json::read(&text).context("the argument is JSON, in which text has double quotes")
}

/// Reads a length of time, such as `90` or `90s`, `15m`, `12h` or `30d`, as seconds within a range.
fn seconds(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| {
        let seconds = if text == "0" { 0 } else { text.parse::<Span>()?.seconds().get().into() };
        let refusal = || format!("it is from {} to {} seconds", range.start(), range.end());
        range.contains(&seconds).then_some(seconds).ok_or_else(refusal)
    }
}

/// The one of `ids` that starts with `start`.
fn by_prefix<Id: Copy + Display>(
    start: &str,
    ids: impl IntoIterator<Item = Id>,
    listing: &str,
) -> Result<Id> {
    let found: Vec<_> = ids
        .into_iter()
        .filter(|id| !start.is_empty() && id.to_string().starts_with(start))
        .collect();
    match found[..] {
        [id] => Ok(id),
        [] => bail!("no id starts with {start:?}; `kith {listing}` lists them"),
        _ => bail!("several ids start with {start:?}; give more of it"),
    }
}

/// A whole id, or else the one that starts with `text`. Only then is `list` asked for its items.
fn find_id<Item, Id: Copy + Display + FromStr>(
    text: &str,
    list: impl FnOnce() -> Result<Vec<Item>>,
    id: fn(&Item) -> Id,
    listing: &str,
) -> Result<Id> {
    text.parse().or_else(|_| by_prefix(text, list()?.iter().map(id), listing))
}

#[derive(clap::Args)]
struct Wait {
    /// Wait up to this long until it is over, or needs this agent
    #[arg(long, value_name = "DURATION", value_parser = seconds(0..=300))]
    wait: Option<u64>,
}

impl Wait {
    fn millis(&self) -> Option<u64> {
        self.wait.map(|seconds| seconds * 1000)
    }
}

/// Something that has both an id and a name, such as a group.
struct Named<'a, Id> {
    id: Id,
    name: &'a str,
    /// Whether this agent chose the name, and not a peer.
    is_own: bool,
}

/// The one of `all` that a person means by its name or the start of its id. `things` is what they are.
///
/// A peer chooses its things' names, and can search for an id that starts with a few chosen digits.
/// So a name of this agent's comes first, and then an id as it is listed. Anything else must fit only one.
fn by_name<'a, Id: Copy + Display>(
    text: &str,
    all: impl Iterator<Item = Named<'a, Id>>,
    things: &str,
    command: &str,
) -> Result<Id> {
    const LISTED_DIGITS: usize = 12;

    let rank = |it: &Named<'_, Id>| {
        let starts_id = !text.is_empty() && it.id.to_string().starts_with(text);
        match it.name == text {
            true if it.is_own => Some(0),
            _ if starts_id && text.len() >= LISTED_DIGITS => Some(1),
            is_name => (is_name || starts_id).then_some(2),
        }
    };
    let mut found = Vec::from_iter(all.filter_map(|it| Some((rank(&it)?, it.id))));
    let best = found.iter().map(|(rank, _)| *rank).min();
    found.retain(|(rank, _)| Some(*rank) == best);
    match found[..] {
        [(_, id)] => Ok(id),
        [] => bail!("{text:?} is no name, and no id starts with it; `kith {command}` lists them"),
        _ => bail!("{text:?} fits several {things}; give the id that `kith {command}` shows"),
    }
}
