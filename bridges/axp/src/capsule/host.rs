//! Serving a capsule. It and its host page each get a loopback port, and so an origin, of their own,
//! which close at the end of its lifetime. Neither page holds a token for the node.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use kith_node::{Node, UnixTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::OwnedSemaphorePermit;
use url::Url;

use super::{Capsule, Files, Manifest};
use crate::Error;
use crate::model::Size;

const PERMISSIONS: &str =
    "camera=(), microphone=(), geolocation=(), fullscreen=(), payment=(), usb=()";
const HOST_PAGE: &str = "index.html";
const HOST_FILES: [(&str, &str); 2] =
    [(HOST_PAGE, include_str!("host.html")), ("host.js", include_str!("host.js"))];

/// A capsule that is being served.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct OpenCapsule {
    /// Its host page, for a browser on this machine.
    pub url: String,
    /// The key that signed it.
    pub kid: String,
    /// When its lifetime ends.
    pub expires_at: UnixTime,
}

/// What the host page is told.
#[derive(Serialize)]
struct Session<'a> {
    manifest: &'a Manifest,
    url: String,
    size: Option<Size>,
    ends_ms: u64,
}

struct Site {
    files: std::collections::BTreeMap<String, Bytes>,
    policy: String,
    is_sandboxed: bool,
    ends: UnixTime,
}

impl Capsule {
    pub(crate) async fn serve(
        self,
        node: &Node,
        size: Option<Size>,
        permit: OwnedSemaphorePermit,
    ) -> Result<OpenCapsule, Error> {
        let Self { manifest, files, kid } = self;
        let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let outer = bind().await?;
        let inner = bind().await?;
        let secret = hex::encode(kith_identity::random::<16>());
        let [host, own] =
            [outer.local_addr()?, inner.local_addr()?].map(|address| format!("http://{address}"));
        let lifetime = Duration::from_secs(manifest.sandbox_policy.lifetime_seconds);
        let ends = UnixTime::now() + lifetime;

        let mut url = Url::parse(&own).map_err(Error::invalid)?;
        url.path_segments_mut()
            .iter_mut()
            .for_each(|path| _ = path.push(&secret).extend(manifest.entry.html.split('/')));
        let session =
            Session { manifest: &manifest, url: url.into(), size, ends_ms: ends.as_millis() };
        let mut pages = Files::from(HOST_FILES.map(|(name, text)| (name.to_owned(), text.into())));
        let session = serde_json::to_vec(&session).expect("plain data is JSON");
        pages.insert("session.json".to_owned(), session);

        let serve = |listener, files: Files, policy, is_sandboxed| {
            let files = files.into_iter().map(|(name, bytes)| (name, bytes.into())).collect();
            let site = Arc::new(Site { files, policy, is_sandboxed, ends });
            let router =
                Router::new().route(&format!("/{secret}/{{*name}}"), get(file)).with_state(site);
            axum::serve(listener, router)
                .with_graceful_shutdown(tokio::time::sleep(lifetime))
                .into_future()
        };
        let serving = futures::future::join(
            serve(outer, pages, host_policy(&own), false),
            serve(inner, files, capsule_policy(&manifest, &host), true),
        );
        node.spawn(async move {
            let _ = tokio::time::timeout(lifetime + Duration::from_secs(1), serving).await;
            drop(permit);
        });
        Ok(OpenCapsule { url: format!("{host}/{secret}/{HOST_PAGE}"), kid, expires_at: ends })
    }
}

/// The specification's policy, but that the host page may frame it: `'none'` would let nothing show it.
fn capsule_policy(manifest: &Manifest, host: &str) -> String {
    let allowed = manifest.sandbox_policy.network.allow.join(" ");
    let connect = if allowed.is_empty() { "'none'" } else { &allowed };
    format!(
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' {allowed}; \
         connect-src {connect}; frame-ancestors {host}; base-uri 'none'; form-action 'none'; sandbox allow-scripts"
    )
}

/// `frame-src` is what keeps the capsule from sending its own frame somewhere else.
fn host_policy(capsule: &str) -> String {
    format!(
        "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; connect-src 'self'; frame-src {capsule}; \
         frame-ancestors 'none'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
}

async fn file(
    State(site): State<Arc<Site>>,
    Path(name): Path<String>,
    asked: HeaderMap,
) -> Response {
    if site.ends <= UnixTime::now() {
        return (StatusCode::GONE, "the capsule's lifetime is over; open it again").into_response();
    }
    // With no page above it, nothing would limit where it navigates to.
    if site.is_sandboxed && asked.get("sec-fetch-dest").is_some_and(|it| it == "document") {
        return (StatusCode::FORBIDDEN, "a capsule runs only inside its host page").into_response();
    }
    let Some(bytes) = site.files.get(&name) else { return StatusCode::NOT_FOUND.into_response() };
    let headers = [
        (header::CONTENT_TYPE, media_type(&name)),
        (header::CONTENT_SECURITY_POLICY, &site.policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_DNS_PREFETCH_CONTROL, "off"),
        (header::HeaderName::from_static("permissions-policy"), PERMISSIONS),
    ];
    // A sandboxed page has no origin, so it loads even its own modules by CORS.
    let cors = site.is_sandboxed.then_some([(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")]);
    (headers, cors, bytes.clone()).into_response()
}

fn media_type(name: &str) -> &'static str {
    match &*name.rsplit('.').next().unwrap_or_default().to_ascii_lowercase() {
        "html" | "htm" => "text/html; charset=utf-8",
        "js" | "mjs" => "text/javascript; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "json" => "application/json",
        "svg" => "image/svg+xml",
        "png" => "image/png",
        "jpg" | "jpeg" => "image/jpeg",
        "gif" => "image/gif",
        "webp" => "image/webp",
        _ => "application/octet-stream",
    }
}
