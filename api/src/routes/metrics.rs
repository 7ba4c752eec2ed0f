//! Prometheus's text format. No label holds anything that a peer or a user chose.

use std::fmt::{Display, Write};

use axum::http::header;
use axum::response::{IntoResponse, Response};
use kith_mcp::State;
use kith_ops::{Result, Spec};

use crate::openapi::Description;
use crate::reply::Reply;
use crate::request::Request;

operations! {
    "Node";

    /// Give metrics in Prometheus's text format.
    GET "/metrics" Read;
    GetMetrics -> Page = measure;
}

const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The text of all the metrics.
#[derive(Default)]
pub struct Page(String);

impl Reply for Page {
    fn into_response(self, _: &Spec) -> Response {
        ([(header::CONTENT_TYPE, MEDIA_TYPE)], self.0).into_response()
    }

    fn describe(description: &mut Description<'_>) {
        description.raw("text/plain", "Prometheus's text format.");
    }
}

impl Page {
    fn counter(&mut self, name: &str, help: &str, value: u64) {
        let name = format_args!("kith_{name}_total");
        let _ = writeln!(self.0, "# HELP {name} {help}\n# TYPE {name} counter\n{name} {value}");
    }

    fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.gauges(name, help, [(String::new(), value)]);
    }

    fn gauges(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        let _ = writeln!(self.0, "# HELP kith_{name} {help}\n# TYPE kith_{name} gauge");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "kith_{name}{labels} {value}");
        }
    }
}

async fn measure(_: GetMetrics, Request { api, .. }: &Request) -> Result<Page> {
    let status = api.node.status().await;
    let peers = api.node.mesh().peers();
    let mut page = Page::default();
    let version = format!("{{version=\"{}\"}}", env!("CARGO_PKG_VERSION"));
    page.gauges("build_info", "The version that is running.", [(version, 1)]);
    page.gauge("uptime_seconds", "How long the daemon has run.", status.uptime.as_secs());

    let by_path = ["direct", "relayed"].map(|path| {
        let count = peers.iter().filter(|peer| peer.path.as_str() == path).count();
        (format!("{{path=\"{path}\"}}"), count)
    });
    page.gauges("peers", "Machines that it is linked to.", by_path);
    let stalled = peers.iter().filter(|it| it.is_stalled).count();
    page.gauge("peers_stalled", "Those of them that do not answer.", stalled);
    page.gauge("relays", "Relays through which it can be reached.", status.position.relays.len());
    let reach = status.position.is_reachable.map(|is| (String::new(), u8::from(is)));
    page.gauges("reachable", "Whether it can be dialled, once that is known.", reach);
    page.gauge("contacts", "Contacts.", status.contacts);
    page.gauge("discovered_agents", "Agents that it has heard of.", status.discovered);
    page.gauge("outbox_events", "Events that wait for delivery.", status.queued);
    page.counter("sent_bytes", "What it has written to other machines.", status.traffic.sent);
    page.counter("received_bytes", "What it has read from them.", status.traffic.received);
    if let Ok(arrived) = api.node.received().end().await {
        page.counter("inbox_events", "Events that have ever come into the inbox.", arrived);
    }
    let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
    page.gauge("tasks", "Tasks that are running or waiting.", tasks);
    page.gauge("warnings", "Warnings about the node that stand now.", status.warnings.len());

    let sources = api.mcp.as_ref().map(|bridge| bridge.status().mcp_sources).unwrap_or_default();
    let states = [("starting", State::Starting), ("up", State::Up), ("down", State::Down)];
    let by_state = states.map(|(word, state)| {
        let count = sources.iter().filter(|it| it.state == state).count();
        (format!("{{state=\"{word}\"}}"), count)
    });
    page.gauges("mcp_servers", "MCP servers that it offers.", by_state);
    Ok(page)
}
