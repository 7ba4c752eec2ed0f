//! Requests to one server. No redirect is followed and no proxy used, so its credential goes nowhere else.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, iter};

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{ACCEPT, CONTENT_TYPE, HeaderMap, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use sse_stream::{Sse, SseStream};
use url::Url;

use super::wire::Vitals;
use crate::MAX_MESSAGE_BYTES;
use crate::config::Site;

const CONNECT_TIME: Duration = Duration::from_secs(10);
const KEEP_ALIVE: Duration = Duration::from_secs(45);
/// Under the 5 s for which many servers keep a connection, so that none is closed as it is used.
const IDLE_TIME: Duration = Duration::from_secs(4);
const EVENT_STREAM: &str = "text/event-stream";

#[derive(Clone)]
pub(super) struct Client {
    pool: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    pub(super) site: Arc<Site>,
}

impl Client {
    pub(super) async fn new(site: &Site) -> Result<Self, String> {
        let site = Arc::new(site.clone());
        let reading = tokio::task::spawn_blocking({
            let site = site.clone();
            move || tls(&site)
        });
        let tls = reading.await.map_err(|cause| cause.to_string())??;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEP_ALIVE));
        tcp.set_connect_timeout(Some(CONNECT_TIME));
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let mut pool = legacy::Client::builder(TokioExecutor::new());
        pool.pool_idle_timeout(IDLE_TIME).pool_timer(TokioTimer::new());
        Ok(Self { pool: pool.build(connector), site })
    }

    pub(super) async fn send(
        &self,
        method: Method,
        url: &Url,
        mut headers: HeaderMap,
        body: String,
    ) -> io::Result<Response<Incoming>> {
        let accepted = if method == Method::GET {
            EVENT_STREAM
        } else {
            "application/json, text/event-stream"
        };
        headers.insert(ACCEPT, HeaderValue::from_static(accepted));
        if method == Method::POST {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        headers.extend(self.site.credential.clone());
        let request = Request::builder().method(method).uri(url.as_str()).body(body.into());
        let mut request = request.map_err(io::Error::other)?;
        *request.headers_mut() = headers;
        self.pool.request(request).await.map_err(|error| {
            let deepest = iter::successors(Some(&error as &dyn Error), |&it| it.source()).last();
            io::Error::other(format!(
                "cannot reach {}: {}",
                self.site.origin(),
                deepest.unwrap_or(&error)
            ))
        })
    }

    pub(super) fn refusal(&self, status: StatusCode) -> io::Error {
        let key = if matches!(status.as_u16(), 401 | 403) { "auth" } else { "url" };
        let url = self.site.origin();
        io::Error::other(format!(
            "{url} answered {status}, and not as an MCP server. Check this source's `{key}`"
        ))
    }
}

/// Whether a refusal is of one request, such as for its size or its rate, and not of this client.
pub(super) fn refuses_one(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status.as_u16(), 400 | 408 | 409 | 413 | 422 | 429)
}

pub(super) fn has_events(response: &Response<Incoming>) -> bool {
    let media = response.headers().get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
    response.status().is_success()
        && media.is_some_and(|it| it.to_ascii_lowercase().starts_with(EVENT_STREAM))
}

/// The events of a response. One that is larger than a message ends the connection, or rmcp would
/// ask for it again and again.
pub(super) fn events(
    response: Response<Incoming>,
    vitals: Arc<Vitals>,
) -> BoxStream<'static, Result<Sse, sse_stream::Error>> {
    let unparsed = Arc::new(AtomicUsize::new(0));
    let counted = unparsed.clone();
    let bytes = response.into_body().into_data_stream().map(move |bytes| {
        let bytes = bytes.map_err(io::Error::other)?;
        if counted.fetch_add(bytes.len(), Relaxed) <= MAX_MESSAGE_BYTES {
            return Ok(bytes);
        }
        let cause = io::Error::other(format!("an event of over {MAX_MESSAGE_BYTES} bytes"));
        vitals.end(&cause);
        Err(cause)
    });
    SseStream::from_bytes_stream(bytes).inspect(move |_| unparsed.store(0, Relaxed)).boxed()
}

/// Blocks.
fn tls(site: &Site) -> Result<ClientConfig, String> {
    let unusable =
        |path: &Path, cause: &dyn Error| format!("cannot use {} as PEM: {cause}", path.display());
    let certificates = |path: &Path| {
        let all =
            CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        all.map_err(|cause| unusable(path, &cause))
    };
    let mut roots = RootCertStore::empty();
    if site.url.scheme() == "https" {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    roots.add_parsable_certificates(
        site.ca_file.as_deref().map(certificates).transpose()?.unwrap_or_default(),
    );
    let builder = ClientConfig::builder_with_provider(kith_relay::tls_provider())
        .with_safe_default_protocol_versions()
        .expect("the provider has suites for TLS 1.3")
        .with_root_certificates(roots);
    let Some([chain, key]) = &site.identity else { return Ok(builder.with_no_client_auth()) };
    let secret = PrivateKeyDer::from_pem_file(key).map_err(|cause| unusable(key, &cause))?;
    builder
        .with_client_auth_cert(certificates(chain)?, secret)
        .map_err(|cause| unusable(key, &cause))
}
