//! Streamable HTTP. rmcp keeps the session, and begins another if the server has forgotten it.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use kith_transport::http::read_body;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::{Method, Response, StatusCode};
use rmcp::RoleClient;
use rmcp::model::{ClientJsonRpcMessage, JsonRpcMessage, RequestId};
use rmcp::transport::common::client_side_sse::ExponentialBackoff;
use rmcp::transport::streamable_http_client::{
    StreamableHttpClient, StreamableHttpClientTransportConfig, StreamableHttpError,
    StreamableHttpPostResponse,
};
use rmcp::transport::{StreamableHttpClientTransport, Transport};
use sse_stream::Sse;
use tokio::time::sleep;

use super::http::{self, Client};
use super::wire::{self, ConnectionState};
use crate::MAX_MESSAGE_BYTES;

const SESSION: &str = "mcp-session-id";
/// How often a stream that breaks is asked for again.
const RESUMPTIONS: usize = 3;
/// The waits before asking a busy server for its stream of notices again. They double, up to a minute.
const BUSY_BACKOFF: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(500)).without_max_times();
/// More than the calls that a node answers at once, so that slow ones hold up no other.
const MAX_REQUESTS: usize = 256;

type Failure = StreamableHttpError<io::Error>;
type Headers = HashMap<HeaderName, HeaderValue>;
type Events = BoxStream<'static, Result<Sse, sse_stream::Error>>;

pub(super) fn open(
    client: Client,
    state: &Arc<ConnectionState>,
) -> impl Transport<RoleClient> + use<> {
    let mut config = StreamableHttpClientTransportConfig::with_uri(client.site.origin());
    let mut pauses = ExponentialBackoff::default();
    pauses.max_times = Some(RESUMPTIONS);
    config.retry_config = Arc::new(pauses);
    config.max_concurrent_requests = MAX_REQUESTS;
    StreamableHttpClientTransport::with_client(Backend { client, state: state.clone() }, config)
}

#[derive(Clone)]
struct Backend {
    client: Client,
    state: Arc<ConnectionState>,
}

impl Backend {
    async fn send(
        &self,
        method: Method,
        session: Option<Arc<str>>,
        headers: Headers,
        body: String,
    ) -> Result<Response, Failure> {
        let mut headers = HeaderMap::from_iter(headers);
        if let Some(id) = session.as_deref().and_then(|id| id.parse().ok()) {
            headers.insert(SESSION, id);
        }
        let response = self.client.send(method, &self.client.site.url, headers, body).await;
        match response.map_err(|cause| self.fail(cause))? {
            response if response.status() == StatusCode::NOT_FOUND && session.is_some() => {
                Err(Failure::SessionExpired)
            }
            response => Ok(response),
        }
    }

    fn fail(&self, cause: io::Error) -> Failure {
        self.state.end(&cause);
        Failure::Client(cause)
    }
}

impl StreamableHttpClient for Backend {
    type Error = io::Error;

    async fn post_message(
        &self,
        _: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        _: Option<String>,
        headers: Headers,
    ) -> Result<StreamableHttpPostResponse, Failure> {
        if matches!(&message, JsonRpcMessage::Request(it) if it.request.method() == "initialize") {
            self.state.begin_session();
        }
        let had_session = session.is_some();
        let response =
            self.send(Method::POST, session, headers, serde_json::to_string(&message)?).await?;
        let status = response.status();
        let session =
            response.headers().get(SESSION).and_then(|id| id.to_str().ok()).map(str::to_owned);
        let request = match message {
            JsonRpcMessage::Request(request) if status != StatusCode::ACCEPTED => request,
            _ if status.is_success() => return Ok(StreamableHttpPostResponse::Accepted),
            _ => return Err(Failure::Client(self.client.refusal(status))),
        };
        if http::has_events(&response) {
            return Ok(StreamableHttpPostResponse::Sse(wrapped(response, &self.state), session));
        }
        let body =
            read_body(response, MAX_MESSAGE_BYTES).await.map_err(|cause| self.fail(cause))?;
        let is_greeting = ["initialize", "server/discover"].contains(&request.request.method());
        let answer = match wire::decode(&body) {
            _ if matches!(status.as_u16(), 401 | 403) => None,
            _ if had_session
                && status == StatusCode::BAD_REQUEST
                && is_of_session(&body, &request.id) =>
            {
                return Err(Failure::SessionExpired);
            }
            Some(JsonRpcMessage::Error(error)) => {
                Some(JsonRpcMessage::error(error.error, Some(request.id)))
            }
            _ if !is_greeting && http::refuses_one(status) => {
                wire::decode(wire::refusal(&request.id, status).as_bytes())
            }
            answer => answer.filter(|_| status.is_success()),
        };
        let answer = answer.ok_or_else(|| self.fail(self.client.refusal(status)))?;
        Ok(StreamableHttpPostResponse::Json(answer, session))
    }

    async fn delete_session(
        &self,
        _: Arc<str>,
        session: Arc<str>,
        _: Option<String>,
        headers: Headers,
    ) -> Result<(), Failure> {
        self.send(Method::DELETE, Some(session), headers, String::new()).await.map(drop)
    }

    async fn get_stream(
        &self,
        _: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        _: Option<String>,
        mut headers: Headers,
    ) -> Result<Events, Failure> {
        let last_event = last_event.and_then(|id| id.parse().ok());
        headers.extend(last_event.map(|id| (HeaderName::from_static("last-event-id"), id)));
        // rmcp takes one refusal as final, and the server's notices would be lost.
        for pause in BUSY_BACKOFF.build() {
            let response =
                self.send(Method::GET, session.clone(), headers.clone(), String::new()).await?;
            match response.status().as_u16() {
                _ if http::has_events(&response) => return Ok(wrapped(response, &self.state)),
                408 | 409 | 429 | 502..=504 => drop(response),
                _ => break,
            }
            sleep(pause).await;
        }
        Err(Failure::ServerDoesNotSupportSse)
    }
}

/// Many servers say 400, and not 404, of a session that they do not know. The request is then sent
/// again, so nothing else may be taken for that.
fn is_of_session(body: &[u8], request: &RequestId) -> bool {
    let is_its_answer = matches!(wire::decode(body), Some(JsonRpcMessage::Error(it)) if it.id.as_ref() == Some(request));
    let body = str::from_utf8(body).unwrap_or_default().to_ascii_lowercase();
    body.contains("no valid session id")
        || !is_its_answer && ["session", "not initialized"].iter().any(|it| body.contains(it))
}

fn wrapped(response: Response, state: &Arc<ConnectionState>) -> Events {
    http::events(response, state.clone())
        // rmcp reconnects as soon as the server says, which may be at once and for ever.
        .map_ok(|event| Sse {
            data: event.data.as_deref().and_then(wire::wrap),
            retry: event.retry.map(|ms| ms.max(250)),
            ..event
        })
        .boxed()
}
