use std::thread;
use std::time::Duration;

use anyhow::Result;
use kith_ops::{CheckNetwork, PingAgent};

use crate::client::Client;
use crate::output::{Output, facts, joined};

const PAUSE: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
#[command(
    after_help = "A link starts on a relay if it must, and moves to a direct path if it can."
)]
pub(crate) struct PingArgs {
    /// A contact's label, an id, or the start of a contact's id
    agent: String,
    /// How many pings to send
    #[arg(short, long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
}

pub(crate) fn ping(args: &PingArgs, client: &Client, output: Output) -> Result<()> {
    let id = client.resolve(&args.agent)?;
    for sent in 0..args.count {
        if sent > 0 {
            thread::sleep(PAUSE);
        }
        let pong = client.run(PingAgent { id })?;
        let way = if pong.path == "relayed" { "via" } else { "to" };
        let route = format!("{} {way} {}", path(&pong.path, &pong.transport), pong.address);
        let words = format!("reply from {}: {route} in {:.1} ms", id.short(), pong.rtt_ms);
        output.line(&pong, words)?;
    }
    Ok(())
}

pub(crate) fn netcheck(client: &Client, output: Output) -> Result<()> {
    output.result(&client.run(CheckNetwork {})?, |report| {
        let udp = match report.udp {
            Some(true) => "works",
            Some(false) => "blocked; using TCP",
            None => "not tested: no peer is on the internet",
        };
        let nat = match report.nat_type.as_str() {
            "cone" => "cone: one address for every peer, so holes can be punched",
            "symmetric" => "symmetric: a new port for each peer, so peers behind NATs need a relay",
            "unknown" => "unknown: it takes two peers on the internet, over UDP, to tell",
            other => other,
        };
        let families = [("IPv4", report.ipv4), ("IPv6", report.ipv6)];
        let in_use: Vec<_> =
            families.into_iter().filter_map(|(name, used)| used.then_some(name)).collect();
        let mapping = report
            .mapped_port
            .map_or(report.port_mapping.clone(), |port| format!("port {port}, by UPnP"));
        let mut rows = vec![
            ("udp", udp.to_owned()),
            ("in use", joined(&in_use)),
            ("listening", joined(&report.local_addrs)),
            ("seen at", joined(&report.observed_addrs)),
            ("nat", nat.to_owned()),
            ("port mapping", mapping),
            ("announced", joined(&report.external_addrs)),
            ("reach", summary(report.can_receive_direct, report.relays.len(), report.is_relay)),
        ];
        rows.extend(
            report.relays.iter().map(|r| {
                ("relay", format!("{} at {}", r.machine_id.short(), joined(&r.addresses)))
            }),
        );
        facts(rows)
    })
}

/// How others can get to this node, in a few words.
pub(super) fn summary(is_reachable: Option<bool>, relays: usize, is_relay: bool) -> String {
    match (is_reachable, relays) {
        (Some(true), _) if is_relay => "can be dialled, and relays for anyone".to_owned(),
        (Some(true), _) => "can be dialled, and relays for its contacts".to_owned(),
        (_, 1) => "through 1 relay".to_owned(),
        (_, 2..) => format!("through {relays} relays"),
        (Some(false), 0) => "cannot be dialled, and has no relay".to_owned(),
        (None, 0) => "not tested: no peer is on the internet".to_owned(),
    }
}

/// QUIC is the usual, and goes unsaid.
pub(super) fn path(path: &str, transport: &str) -> String {
    if transport == "tcp" { format!("{path} (TCP)") } else { path.to_owned() }
}
