//! `kith history audit`. It goes by the signed events, which it checks itself, and not by the index.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use kith_api::routes::GetStatus;
use kith_node::{Address, AgentId, DirectMessage, EventId, Kind, UnixTime, XpError};
use kith_ops::{GetIdentity, HistoryItem, ListMailboxes};
use kith_xprotocol::blob::{FileDeclined, FileMessage, FileReceipt};
use kith_xprotocol::store::Request;
use kith_xprotocol::{Event, Header, Limits, Verifier};
use serde::Serialize;

use crate::client::Client;
use crate::output::{Names, Output, joined, moment};

/// As large and deep as any node can be set to store.
pub(super) const ANY_SIZE: Limits = Limits::new(32 << 20, 126);
const KINDS_SHOWN: usize = 8;

#[derive(Default, Serialize)]
struct Report {
    verified: u64,
    failed: Vec<EventId>,
    /// Those without a post-quantum signature.
    classical: u64,
    first: Option<UnixTime>,
    last: Option<UnixTime>,
    parties: BTreeMap<AgentId, Dealings>,
    /// Events of the keys under this agent, with others.
    of_children: u64,
    queued: u64,
}

/// How many events of each kind went each way.
#[derive(Default, Serialize)]
struct Dealings {
    sent: BTreeMap<Kind, u64>,
    received: BTreeMap<Kind, u64>,
    last: UnixTime,
}

pub(super) fn run(
    items: impl Iterator<Item = Result<HistoryItem>>,
    names: &Names,
    client: &Client,
    output: Output,
) -> Result<()> {
    let own = [
        client.run(GetIdentity {})?.agent_id,
        client.run(ListMailboxes {})?.classical_address.id(),
    ];
    let mut report = Report { queued: client.run(GetStatus {})?.node.queued, ..Report::default() };
    let mut verifier = Verifier::default();
    for item in items {
        let item = item?;
        match Event::from_json(item.event.get(), &ANY_SIZE).and_then(|event| verifier.verify(event))
        {
            Ok(event) => report.count(event.header(), &own),
            Err(_) => report.failed.push(item.id),
        }
    }
    output.result(&report, |report| report.lines(names))?;
    ensure!(
        report.failed.is_empty(),
        "some stored events do not verify; restore kith.db from a backup"
    );
    Ok(())
}

impl Report {
    fn count(&mut self, header: &Header, own: &[AgentId]) {
        self.verified += 1;
        self.classical += u64::from(matches!(header.sender, Address::Classical(_)));
        self.first = self.first.or(Some(header.timestamp));
        self.last = Some(header.timestamp);
        let sender = header.sender.id();
        let recipient = header.recipient.unwrap_or(header.sender).id();
        let is_sent = own.contains(&sender);
        if !is_sent && !own.contains(&recipient) {
            self.of_children += 1;
            return;
        }
        let dealings = self.parties.entry(if is_sent { recipient } else { sender }).or_default();
        dealings.last = header.timestamp;
        *if is_sent { &mut dealings.sent } else { &mut dealings.received }
            .entry(header.kind.clone())
            .or_default() += 1;
    }

    fn lines(&self, names: &Names) -> Vec<String> {
        let mut lines = vec![match self.first.zip(self.last) {
            Some((first, last)) => format!(
                "{} from {} to {} checked: each was signed by its sender, and has not been changed since.",
                some(self.verified, "event"),
                moment(first),
                moment(last)
            ),
            None => "No event was found whose signatures hold.".to_owned(),
        }];
        let mut say = |count, thing, rest: &str| {
            lines.extend((count > 0).then(|| format!("{} {rest}", some(count, thing))))
        };
        say(
            self.failed.len() as u64,
            "event",
            &format!("FAILED that check: {}.", joined(&self.failed)),
        );
        say(
            self.classical,
            "event",
            "had only a classical signature, which a quantum computer could forge.",
        );
        say(
            self.of_children,
            "event",
            "passed between others and the keys that are certified under you.",
        );
        say(self.queued, "event", "from you, in all of the history, had no receipt yet.");

        let mut parties = Vec::from_iter(&self.parties);
        parties.sort_by_key(|(_, dealings)| std::cmp::Reverse(dealings.last));
        for (party, dealings) in parties {
            let name = Some(names.of(*party))
                .filter(|name| name != "you")
                .unwrap_or("yourself".to_owned());
            lines.extend([
                String::new(),
                format!("With {name}, last at {}:", moment(dealings.last)),
            ]);
            for (verb, kinds) in [("sent", &dealings.sent), ("received", &dealings.received)] {
                lines.extend(
                    (!kinds.is_empty()).then(|| format!("  You {verb} {}.", in_words(kinds))),
                );
            }
        }
        let caveat = "This leaves out what was deleted, mail from senders that are now rejected, and live calls, which are not stored.";
        lines.extend([String::new(), caveat.to_owned()]);
        lines
    }
}

fn in_words(kinds: &BTreeMap<Kind, u64>) -> String {
    let mut things = BTreeMap::<String, u64>::new();
    for (kind, count) in kinds {
        let thing = match kind.as_str() {
            DirectMessage::KIND => "message".to_owned(),
            FileMessage::KIND => "file".to_owned(),
            FileDeclined::KIND => "declined file".to_owned(),
            FileReceipt::KIND => "file receipt".to_owned(),
            XpError::KIND => "error report".to_owned(),
            _ if Request::covers(kind) && kind.operation() != "result" => {
                format!("store request ({kind})")
            }
            _ => format!("{kind} event"),
        };
        *things.entry(thing).or_default() += count;
    }
    let mut things = Vec::from_iter(things);
    things.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    let others: u64 = things.iter().skip(KINDS_SHOWN).map(|(_, count)| count).sum();
    let shown = things.iter().take(KINDS_SHOWN).map(|(thing, count)| some(*count, thing));
    joined(&Vec::from_iter(shown.chain((others > 0).then(|| some(others, "other event")))))
}

/// A count and a noun, which may have a remark in brackets after it.
fn some(count: u64, thing: &str) -> String {
    let (noun, remark) = thing.split_at(thing.find(" (").unwrap_or(thing.len()));
    format!("{count} {noun}{}{remark}", if count == 1 { "" } else { "s" })
}
