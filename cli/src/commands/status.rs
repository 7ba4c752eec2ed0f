use anyhow::Result;
use kith_api::types::{Peer, Peers, Status};

use super::reach::path;
use crate::client::Client;
use crate::output::{Output, joined, list, or_dash, span, table};

pub(crate) fn status(client: &Client, output: Output) -> Result<()> {
    output.result(&client.get::<Status>("/status")?, |status| {
        let Status { health, discovered, contacts, .. } = status;
        let rows = [
            ("agent", status.agent_id.to_string()),
            ("machine", status.machine_id.to_string()),
            (
                "daemon",
                format!(
                    "{}, up {}, API on {}",
                    health.version,
                    span(health.uptime_secs),
                    status.api_address
                ),
            ),
            ("listening", joined(&status.local_addrs)),
            ("announced", joined(&status.external_addrs)),
            (
                "reach",
                super::reach::summary(
                    status.can_receive_direct,
                    status.relays.len(),
                    status.is_relay,
                ),
            ),
            (
                "network",
                format!(
                    "{} connected, {discovered} discovered, {contacts} in contacts",
                    health.peers
                ),
            ),
            ("outbox", format!("{} queued", status.queued)),
        ];
        let warnings = status.warnings.iter().map(|warning| ("warning", warning.clone()));
        table(rows.into_iter().chain(warnings).map(|(name, value)| [name.to_owned(), value]))
    })
}

pub(crate) fn peers(client: &Client, output: Output) -> Result<()> {
    let row = |peer: &Peer| {
        [
            peer.agent_id.short(),
            or_dash(peer.label.as_ref()),
            peer.id.short(),
            path(&peer.path, &peer.transport),
            peer.address.to_string(),
            if peer.stalled {
                "stalled".to_owned()
            } else {
                or_dash(peer.rtt_ms.map(|ms| format!("{ms:.1}ms")))
            },
            span(peer.connected_secs),
        ]
    };
    output.result(&client.get::<Peers>("/peers")?, |Peers { peers }| {
        let headings = ["AGENT", "LABEL", "MACHINE", "PATH", "ADDRESS", "RTT", "UP"];
        list(
            headings,
            peers.iter().map(row),
            "no peers; use `kith join LINK`, or `kith up --peer HOST:PORT`",
        )
    })
}
