//! Prometheus's text format. No label holds anything that a peer or a user chose.

use std::fmt::{Display, Write};

use axum::http::header;
use axum::response::{IntoResponse, Response};
use kith_mcp::State as SourceState;

use super::State;
use crate::openapi::{Operation, Part};

const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Default)]
pub(super) struct Page(String);

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, MEDIA_TYPE)], self.0).into_response()
    }
}

impl Part for Page {
    fn describe(operation: &mut Operation<'_>) {
        operation.raw("text/plain", "Prometheus's text format.");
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

pub(super) async fn all(api: State) -> Page {
    let status = api.node.status().await;
    let peers = api.node.mesh().peers();
    let mut page = Page::default();
    let version = format!("{{version=\"{}\"}}", env!("CARGO_PKG_VERSION"));
    page.gauges("build_info", "The version that is running.", [(version, 1)]);
    page.gauge("uptime_seconds", "How long the daemon has run.", status.uptime.as_secs());

    let by_path = ["direct", "relayed"].map(|path| {
        (
            format!("{{path=\"{path}\"}}"),
            peers.iter().filter(|peer| peer.path.as_str() == path).count(),
        )
    });
    page.gauges("peers", "Machines that it is linked to.", by_path);
    page.gauge(
        "peers_stalled",
        "Those of them that do not answer.",
        peers.iter().filter(|it| it.is_stalled).count(),
    );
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
    let by_state =
        [("starting", SourceState::Starting), ("up", SourceState::Up), ("down", SourceState::Down)]
            .map(|(word, state)| {
                (
                    format!("{{state=\"{word}\"}}"),
                    sources.iter().filter(|it| it.state == state).count(),
                )
            });
    page.gauges("mcp_servers", "MCP servers that it offers.", by_state);
    page
}
