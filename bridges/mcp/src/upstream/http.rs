//! Requests to one server. No redirect is followed and no proxy used, so its credential goes nowhere else.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use kith_relay::tls;
use kith_transport::http;
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::{Method, Response, StatusCode};
use sse_stream::{Sse, SseStream};
use url::Url;

use super::wire::ConnectionState;
use crate::config::HttpServer;
use crate::{MAX_MESSAGE_BYTES, blocking};

/// Under the 5 s for which many servers keep a connection, so that none is closed as it is used.
const IDLE_TIME: Duration = Duration::from_secs(4);
const EVENT_STREAM: &str = "text/event-stream";

#[derive(Clone)]
pub(super) struct Client {
    pool: reqwest::Client,
    pub(super) site: Arc<HttpServer>,
}

impl Client {
    pub(super) async fn new(site: &HttpServer) -> Result<Self, String> {
        let site = Arc::new(site.clone());
        blocking(move || Ok(Self { pool: pool(&site).map_err(|it| it.to_string())?, site })).await
    }

    pub(super) async fn send(
        &self,
        method: Method,
        url: &Url,
        mut headers: HeaderMap,
        body: String,
    ) -> io::Result<Response> {
        let accepted = match method {
            Method::GET => EVENT_STREAM,
            _ => "application/json, text/event-stream",
        };
        headers.insert(ACCEPT, HeaderValue::from_static(accepted));
        if method == Method::POST {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        headers.extend(self.site.credential.clone());
        let request = self.pool.request(method, url.clone()).headers(headers).body(body);
        request.send().await.map_err(|error| {
            let cause = http::root_cause(&error);
            io::Error::other(format!("cannot reach {}: {cause}", self.site.origin()))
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

pub(super) fn has_events(response: &Response) -> bool {
    let media = response.headers().get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
    response.status().is_success()
        && media.is_some_and(|it| it.to_ascii_lowercase().starts_with(EVENT_STREAM))
}

/// The events of a response. One that is larger than a message ends the connection, or rmcp would
/// ask for it again and again.
pub(super) fn events(
    response: Response,
    state: Arc<ConnectionState>,
) -> BoxStream<'static, Result<Sse, sse_stream::Error>> {
    let unparsed = Arc::new(AtomicUsize::new(0));
    let counted = unparsed.clone();
    let bytes = response.bytes_stream().map(move |bytes| {
        let bytes = bytes.map_err(|error| http::root_cause(&error))?;
        if counted.fetch_add(bytes.len(), Relaxed) <= MAX_MESSAGE_BYTES {
            return Ok(bytes);
        }
        let cause = io::Error::other(format!("an event of over {MAX_MESSAGE_BYTES} bytes"));
        state.end(&cause);
        Err(cause)
    });
    SseStream::from_bytes_stream(bytes).inspect(move |_| unparsed.store(0, Relaxed)).boxed()
}

/// Blocks, to read certificates.
fn pool(site: &HttpServer) -> Result<reqwest::Client, Box<dyn Error>> {
    let builder = if site.url.scheme() == "https" {
        let extra = site.ca_file.as_ref().map(|path| tls::certificates("ca_file", path));
        let settings = tls::client("ca_file", extra.transpose()?.unwrap_or_default())?;
        http::client(match &site.identity {
            Some([chain, key]) => {
                let chain = tls::certificates("auth.certificate", chain)?;
                let accept = |key| settings.with_client_auth_cert(chain, key);
                tls::with_private_key("auth.private_key", key, accept)?
            }
            None => settings.with_no_client_auth(),
        })
    } else {
        http::plain_client()
    };
    Ok(builder.pool_max_idle_per_host(usize::MAX).pool_idle_timeout(IDLE_TIME).build()?)
}
