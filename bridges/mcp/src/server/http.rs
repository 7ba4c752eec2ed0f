//! The ways in: streamable HTTP, the older SSE, and a plain stream of lines for `kith mcp serve`.

use std::collections::HashMap;
use std::convert::Infallible;
use std::future::ready;
use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use axum::Router;
use axum::body::{self, Body, HttpBody};
use axum::extract::{Query, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::sse::{Event, KeepAlive};
use axum::response::{IntoResponse, Response, Sse};
use axum::routing::{any, get, post};
use futures::channel::mpsc;
use futures::{SinkExt, StreamExt, stream};
use hyper_util::rt::TokioIo;
use kith_ops::{Pass, Scope};
use parking_lot::Mutex;
use rmcp::model::{ClientConfig, ProtocolVersion};
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::transport::streamable_http_server::session::{
    SessionState, SessionStore, SessionStoreError,
};
use rmcp::transport::{StreamableHttpServerConfig, StreamableHttpService};
use serde::Deserialize;
use tokio::time::timeout;
use tokio_util::sync::DropGuard;

use super::{DIVERSION, Disconnect, Session, WorkingFolder, divert};
use crate::{Bridge, MAX_MESSAGE_BYTES, blocking};

const METHOD: &str = "mcp-method";
const BODY_TIME: Duration = Duration::from_secs(10);
const UNREAD_MESSAGES: usize = 16;

struct Routes {
    bridge: Bridge,
    streamable: StreamableHttpService<Session, LocalSessionManager>,
    /// The clients of the older transport.
    listeners: Mutex<HashMap<String, mpsc::Sender<String>>>,
}

impl Bridge {
    /// Serves MCP: streamable HTTP at `/`, the older transport at `/sse`, and at `/stream` an upgrade
    /// to lines of JSON. These act as the agent, so put them behind a check of who is asking.
    #[doc(hidden)]
    pub fn router<S>(&self) -> Router<S> {
        let mut config = StreamableHttpServerConfig::default()
            .disable_allowed_hosts()
            .with_max_request_body_bytes(2 * MAX_MESSAGE_BYTES)
            .with_json_response(true)
            .with_cancellation_token(self.0.stop.child_token());
        config.session_store = Some(Arc::new(AnySession));
        let bridge = self.clone();
        let session = move || Ok(Session::new(bridge.clone(), false, Pass::default()));
        let streamable = StreamableHttpService::new(session, Arc::default(), config);
        let routes = Routes { bridge: self.clone(), streamable, listeners: Mutex::default() };
        Router::new()
            .route("/", any(exchange))
            .route("/stream", get(upgrade))
            .route("/sse", get(listen))
            .route("/messages", post(deliver))
            .with_state(Arc::new(routes))
    }
}

async fn exchange(
    State(routes): State<Arc<Routes>>,
    request: Request,
) -> Result<Response, StatusCode> {
    let (mut head, body) = request.into_parts();
    let mut text = read(body).await?;
    if let Some((method, diverted)) = divert(&text) {
        text = diverted;
        if let Some(named) = head.headers.get_mut(METHOD).filter(|named| **named == *method) {
            *named =
                HeaderValue::try_from(format!("{DIVERSION}{method}")).expect("the names are plain");
        }
    }
    let disconnect = Disconnect::default();
    // The server drops this future, or the body that it gives, when the client goes.
    let guard = disconnect.0.clone().drop_guard();
    head.extensions.insert(disconnect);
    let response = routes.streamable.handle(Request::from_parts(head, Body::from(text))).await;
    Ok(response.into_response().map(|body| disarming(guard, body)))
}

/// The same body, which disarms `guard` once all of it has been taken.
fn disarming(guard: DropGuard, body: Body) -> Body {
    if body.size_hint().exact().is_some() {
        guard.disarm();
        return body;
    }
    let mut guard = Some(guard);
    let end = stream::poll_fn(move |_| {
        guard.take().map(DropGuard::disarm);
        Poll::Ready(None)
    });
    Body::from_stream(body.into_data_stream().chain(end))
}

#[derive(Deserialize)]
struct StreamQuery {
    #[serde(default)]
    allow_trust_changes: bool,
    /// The name of a [`FolderTicket`](super::FolderTicket).
    ticket: Option<String>,
}

async fn upgrade(
    State(routes): State<Arc<Routes>>,
    Query(asked): Query<StreamQuery>,
    request: Request,
) -> Response {
    let headers = [(header::CONNECTION, "upgrade"), (header::UPGRADE, "mcp")];
    if request.headers().get(header::UPGRADE).is_none_or(|it| it != "mcp") {
        return (StatusCode::UPGRADE_REQUIRED, headers).into_response();
    }
    let mut session =
        Session::new(routes.bridge.clone(), asked.allow_trust_changes, pass(&request));
    if let Some(ticket) = asked.ticket.filter(|_| session.pass.scopes.has(Scope::Admin)) {
        let home = routes.bridge.0.node.home().clone();
        session.working_folder = blocking(move || WorkingFolder::from_ticket(&home, &ticket)).await;
    }
    routes.bridge.0.node.spawn(async move {
        let Ok(stream) = hyper::upgrade::on(request).await else { return };
        let (reader, writer) = tokio::io::split(TokioIo::new(stream));
        let incoming = crate::read_lines(reader).scan((), |(), line| ready(line.ok()));
        session.run(incoming, crate::write_lines(writer)).await;
    });
    (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
}

async fn listen(State(routes): State<Arc<Routes>>, request: Request) -> Response {
    let id = hex::encode(kith_identity::random::<16>());
    let session = Session::new(routes.bridge.clone(), false, pass(&request));
    let (posts, incoming) = mpsc::channel(UNREAD_MESSAGES);
    let (outgoing, messages) = mpsc::channel(UNREAD_MESSAGES);
    routes.listeners.lock().insert(id.clone(), posts);
    routes.bridge.0.node.spawn(session.run(incoming, outgoing.sink_map_err(io::Error::other)));

    let first = Event::default().event("endpoint").data(format!("messages?session_id={id}"));
    let rest = messages.scan(Listener { routes, id }, |_, text| {
        ready(Some(Event::default().event("message").data(text)))
    });
    Sse::new(stream::iter([first]).chain(rest).map(Ok::<_, Infallible>))
        .keep_alive(KeepAlive::new())
        .into_response()
}

/// Ends a session along with its stream.
struct Listener {
    routes: Arc<Routes>,
    id: String,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.routes.listeners.lock().remove(&self.id);
    }
}

#[derive(Deserialize)]
struct SessionQuery {
    session_id: String,
}

async fn deliver(
    State(routes): State<Arc<Routes>>,
    Query(to): Query<SessionQuery>,
    body: Body,
) -> Result<StatusCode, StatusCode> {
    let mut posts =
        routes.listeners.lock().get(&to.session_id).cloned().ok_or(StatusCode::NOT_FOUND)?;
    posts.send(read(body).await?).await.or(Err(StatusCode::NOT_FOUND))?;
    Ok(StatusCode::ACCEPTED)
}

fn pass(request: &Request) -> Pass {
    request.extensions().get().cloned().unwrap_or_default()
}

async fn read(body: Body) -> Result<String, StatusCode> {
    let reading = timeout(BODY_TIME, body::to_bytes(body, MAX_MESSAGE_BYTES)).await;
    let reading = reading.or(Err(StatusCode::REQUEST_TIMEOUT))?;
    let bytes = reading.or(Err(StatusCode::PAYLOAD_TOO_LARGE))?;
    String::from_utf8(bytes.into()).or(Err(StatusCode::BAD_REQUEST))
}

/// A session holds nothing worth keeping, and is no credential. So one that has expired, or is from
/// before a restart, is simply begun again, for the many clients that would not do that themselves.
struct AnySession;

#[async_trait::async_trait]
impl SessionStore for AnySession {
    async fn load(&self, _: &str) -> Result<Option<SessionState>, SessionStoreError> {
        let client =
            ClientConfig::default().with_protocol_version(ProtocolVersion::LATEST_WITH_INITIALIZE);
        Ok(Some(SessionState::new(client)))
    }

    async fn store(&self, _: &str, _: &SessionState) -> Result<(), SessionStoreError> {
        Ok(())
    }

    async fn delete(&self, _: &str) -> Result<(), SessionStoreError> {
        Ok(())
    }
}
