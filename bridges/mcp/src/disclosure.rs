//! Saying what the adapter wraps: to each caller in its announcement, and to all at a well-known URL.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::header::HOST;
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use kith_node::{Address, Contract, Credentials, Kind, Payload};
use serde::Serialize;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::Bridge;
use crate::config::HttpServer;
use crate::remote::names_from;
use crate::translate::{LowQuality, Origin};

const MAX_CONNECTIONS: usize = 32;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const WELL_KNOWN: &str = "/.well-known/xprotocol-endpoint";
const SCHEMAS: &str = "/xp/schemas";

#[derive(Serialize)]
struct Announcement<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    display_name: Option<String>,
    adapter_version: &'a str,
    mcp_sources: Vec<Wrapped>,
    xprotocol_sources: Vec<Used>,
    low_quality_schemas: Vec<LowQuality>,
    /// The chain from the key that the adapter acts for.
    #[serde(skip_serializing_if = "Option::is_none")]
    delegation: Option<Credentials>,
}

#[derive(Serialize)]
struct Wrapped {
    name: String,
    transport: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    url: Option<String>,
    namespace: String,
    tool_count: usize,
}

#[derive(Serialize)]
struct Used {
    name: String,
    endpoint: String,
    tool_count: usize,
}

#[derive(Serialize)]
struct Record {
    version: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    endpoint: Option<String>,
    public_key: Address,
    hybrid_key: Address,
    schema_url: String,
    adapter: bool,
    mcp_sources: Vec<String>,
    xprotocol_sources: Vec<String>,
}

impl Bridge {
    /// The adapter's part of the announcement, for a reader that may use `visible`.
    pub(crate) fn disclose(&self, visible: &[&Contract]) -> Payload {
        let config = self.config();
        let sources = self.sources();
        let used = self.used();
        if sources.is_empty() && used.is_empty() {
            return Payload::empty();
        }
        let is_visible = |kind: &Kind| visible.iter().any(|it| it.kind == *kind);
        let mut mcp_sources = Vec::new();
        let mut low_quality_schemas = Vec::new();
        for source in sources {
            let config = &source.config;
            let translation = source.translation();
            let shown =
                Vec::from_iter(translation.schemas.iter().filter(|it| is_visible(&it.kind)));
            let vague = translation.low_quality_schemas.iter().filter(|it| is_visible(&it.kind));
            low_quality_schemas.extend(vague.cloned());
            mcp_sources.extend((!shown.is_empty()).then(|| Wrapped {
                name: config.name.clone(),
                transport: config.transport,
                url: config.site().filter(|_| config.is_disclosed).map(HttpServer::origin),
                namespace: config.translator.namespace.to_string(),
                tool_count: shown.iter().filter(|it| Origin::is_tool(it)).count(),
            }));
        }
        let announcement = Announcement {
            display_name: config.display_name.clone(),
            adapter_version: crate::VERSION,
            mcp_sources,
            xprotocol_sources: used,
            low_quality_schemas,
            delegation: config.delegation.as_ref().map(|it| it.credentials.clone()),
        };
        Payload::new(&announcement).unwrap_or_else(|_| Payload::empty())
    }

    fn used(&self) -> Vec<Used> {
        let registry = self.registry();
        let remotes = self.remotes();
        let disclosed = remotes.iter().map(|it| &it.config).filter(|it| it.is_disclosed);
        let used = disclosed.map(|it| Used {
            name: it.name.clone(),
            endpoint: it.address.to_string(),
            tool_count: names_from(&it.name, &registry.tools).len(),
        });
        used.collect()
    }

    /// Serves the catalogue to anyone.
    pub(crate) async fn publish(self, listener: TcpListener) {
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let bridge = self.clone();
            let service = service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(bridge.page(&request)))
            });
            self.0.node.spawn(async move {
                let serving = http1::Builder::new()
                    .keep_alive(false)
                    .serve_connection(TokioIo::new(stream), service);
                let _ = timeout(CONNECTION_TIME, serving).await;
                drop(permit);
            });
        }
    }

    fn page(&self, request: &Request<Incoming>) -> Response {
        #[derive(Serialize)]
        struct Catalogue<'a> {
            schemas: Vec<&'a Contract>,
        }

        let node = &self.0.node;
        let mut sources = self.sources();
        sources.retain(|it| it.config.is_disclosed);
        let host =
            request.headers().get(HOST).and_then(|it| Authority::try_from(it.as_bytes()).ok());
        match (request.uri().path(), host) {
            (WELL_KNOWN, Some(host)) => Json(Record {
                version: "xp1",
                endpoint: self.endpoint(),
                public_key: node.core().classical_address(),
                hybrid_key: Address::Hybrid(node.agent_id()),
                schema_url: format!("http://{host}{SCHEMAS}"),
                adapter: true,
                mcp_sources: sources.iter().map(|it| it.config.name.clone()).collect(),
                xprotocol_sources: self.used().into_iter().map(|it| it.name).collect(),
            })
            .into_response(),
            (SCHEMAS, _) => {
                let translations = Vec::from_iter(sources.iter().map(|it| it.translation()));
                let schemas = translations.iter().flat_map(|it| &it.schemas).collect();
                Json(Catalogue { schemas }).into_response()
            }
            _ => (StatusCode::NOT_FOUND, Json(Payload::empty())).into_response(),
        }
    }

    /// The node's own endpoint, or else its first relay.
    fn endpoint(&self) -> Option<String> {
        let web = &self.0.web;
        let own = web.own_record().and_then(|record| record.endpoints.first().cloned());
        let local = web
            .endpoint_address()
            .filter(|it| it.ip().is_loopback())
            .map(|it| format!("ws://{it}/v1"));
        own.or(local).or_else(|| self.config().relays.first().cloned())
    }
}
