use anyhow::Result;
use kith_api::routes::{GetStatus, Status};
use kith_node::UserId;
use kith_ops::{GetIdentity, GetWaiting, ListPeers, NodeStatus, Peer, Waiting};
use serde::Serialize;

use super::reach::{path, summary};
use crate::client::Client;
use crate::output::{Output, facts, joined, list, name, or_dash, size, span, table};

/// With these, all fits on a screen of 24 lines.
const MOST_PEERS: usize = 8;
const NO_PEERS: &str =
    "no peers; use `kith invite`, `kith join LINK`, or `kith up --peer HOST:PORT`";

#[derive(Serialize)]
struct Overview {
    #[serde(flatten)]
    status: Status,
    user_id: Option<UserId>,
    connected: Vec<Peer>,
    waiting: Waiting,
}

pub(crate) fn status(client: &Client, output: Output) -> Result<()> {
    let mut overview = Overview {
        status: client.run(GetStatus {})?,
        user_id: client.run(GetIdentity {})?.user_id,
        connected: client.run(ListPeers {})?.peers,
        waiting: client.run(GetWaiting {})?,
    };
    overview.connected.sort_by_key(|peer| (peer.label.is_none(), peer.label.clone()));
    output.result(&overview, |it| {
        let warnings = it.status.node.warnings.iter().map(|warning| format!("warning: {warning}"));
        let parts = [own(it), nearest(&it.connected), waiting(&it.waiting), warnings.collect()];
        Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(&String::new())
    })
}

fn own(Overview { status, user_id, .. }: &Overview) -> Vec<String> {
    let Status { node: status, api_address } = status;
    let NodeStatus { health, discovered, contacts, .. } = status;
    let daemon =
        format!("{}, up {}, API on {api_address}", health.version, span(health.uptime_secs));
    let network =
        format!("{} connected, {discovered} discovered, {contacts} in contacts", health.peers);
    facts([
        ("agent", Some(status.agent_id.to_string())),
        ("machine", Some(status.machine_id.to_string())),
        ("user", user_id.map(|id| id.to_string())),
        ("daemon", Some(daemon)),
        ("listening", Some(joined(&status.local_addrs))),
        ("announced", (!status.external_addrs.is_empty()).then(|| joined(&status.external_addrs))),
        ("reach", Some(summary(status.can_receive_direct, status.relays.len(), status.is_relay))),
        ("network", Some(network)),
    ])
}

fn nearest(peers: &[Peer]) -> Vec<String> {
    let row = |peer: &Peer| {
        let [sent, received] = [peer.bytes_sent, peer.bytes_received].map(size);
        [
            format!("{:.24}", name(peer.agent_id, peer.label.as_deref())),
            path(&peer.path, &peer.transport),
            rtt(peer),
            sent,
            received,
        ]
    };
    let mut lines = list(
        ["PEER", "PATH", "RTT", "SENT", "RECEIVED"],
        peers.iter().take(MOST_PEERS).map(row),
        NO_PEERS,
    );
    let more = peers.len().saturating_sub(MOST_PEERS);
    lines.extend((more > 0).then(|| format!("and {more} more; `kith peers` lists all")));
    lines
}

fn waiting(waiting: &Waiting) -> Vec<String> {
    let all = [
        (waiting.unread, "unread", "kith inbox"),
        (waiting.queued, "to be delivered", "kith outbox"),
        (waiting.failed, "not delivered", "kith outbox"),
        (waiting.contact_requests as u64, "asking to be contacts", "kith contact-requests"),
        (waiting.proposals as u64, "proposed", "kith proposals"),
        (waiting.delegations as u64, "to do", "kith delegations"),
        (waiting.files as u64, "to fetch", "kith files"),
        (waiting.failed_files, "given up", "kith files"),
        (waiting.data_requests as u64, "about personal data", "kith data-requests"),
        (waiting.successions as u64, "with a new key", "kith recovery"),
        (waiting.recovery_plans as u64, "with a new recovery plan", "kith recovery"),
        (waiting.contact_changes as u64, "recovered, to review", "kith recovery"),
    ];
    let some = all.into_iter().filter(|(count, ..)| *count > 0);
    let lines =
        table(some.map(|(count, what, command)| [format!("{count} {what}"), command.to_owned()]));
    if lines.is_empty() { vec!["nothing is waiting".to_owned()] } else { lines }
}

pub(crate) fn peers(client: &Client, output: Output) -> Result<()> {
    let row = |peer: &Peer| {
        [
            peer.agent_id.short(),
            or_dash(peer.label.as_ref()),
            peer.id.short(),
            path(&peer.path, &peer.transport),
            peer.address.to_string(),
            rtt(peer),
            span(peer.connected_secs),
        ]
    };
    let all = client.run(ListPeers {})?;
    let headings = ["AGENT", "LABEL", "MACHINE", "PATH", "ADDRESS", "RTT", "UP"];
    output.list(&all, headings, all.peers.iter().map(row), NO_PEERS)
}

fn rtt(peer: &Peer) -> String {
    match peer.stalled {
        true => "stalled".to_owned(),
        false => or_dash(peer.rtt_ms.map(|ms| format!("{ms:.1}ms"))),
    }
}
