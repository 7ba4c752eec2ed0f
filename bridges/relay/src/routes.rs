//! What the endpoint serves, as `docs/protocol/relay.md` gives it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hashlink::LruCache;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
use kith_node::{ErrorCode, Node, Session, XpError};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::Role;

use crate::record::WELL_KNOWN;
use crate::server::Permit;
use crate::{Record, socket};

const MAX_SESSIONS: usize = 4096;
/// A session over HTTP ends when it has not been used for this long.
const SESSION_TIME: Duration = Duration::from_secs(600);
const BODY_TIME: Duration = Duration::from_secs(60);

type Request = hyper::Request<Incoming>;
type Response = hyper::Response<Full<Bytes>>;
type Shared = Arc<tokio::sync::Mutex<Session>>;

pub(crate) struct Routes {
    pub(crate) node: Node,
    record: Option<Record>,
    has_tls: bool,
    sessions: Mutex<LruCache<HeaderValue, (Shared, Instant)>>,
}

impl Routes {
    pub(crate) fn new(node: Node, record: Option<Record>, has_tls: bool) -> Self {
        Self { node, record, has_tls, sessions: Mutex::new(LruCache::new(MAX_SESSIONS)) }
    }

    pub(crate) async fn respond(&self, request: Request, permit: Arc<Permit>) -> Response {
        let response = match (request.method(), request.uri().path()) {
            (&Method::GET, WELL_KNOWN) => self.describe(&request),
            (&Method::GET, "/v1") => self.upgrade(request, permit),
            (&Method::GET, "/v1/events") => Ok(self.begin()),
            (&Method::POST, "/v1/events") => self.post(request).await,
            _ => Err(Refusal::NoRoute),
        };
        response.unwrap_or_else(Refusal::response)
    }

    fn describe(&self, request: &Request) -> Result<Response, Refusal> {
        let asked_at = || {
            let host = Authority::try_from(request.headers().get(header::HOST)?.as_bytes()).ok()?;
            let scheme = if self.has_tls { "wss" } else { "ws" };
            Some(Record::of(&self.node, format!("{scheme}://{host}/v1")))
        };
        let record = self.record.clone().or_else(asked_at).ok_or(Refusal::NoHost)?;
        Ok(json(StatusCode::OK, record.to_well_known()))
    }

    fn upgrade(&self, request: Request, permit: Arc<Permit>) -> Result<Response, Refusal> {
        let response =
            create_response_with_body(&request, Full::default).or(Err(Refusal::NoUpgrade))?;
        let session = self.session();
        let config = socket::config(self.limit());
        self.node.spawn(async move {
            if let Ok(stream) = hyper::upgrade::on(request).await {
                let stream = TokioIo::new(stream);
                let socket = WebSocketStream::from_raw_socket(stream, Role::Server, Some(config));
                session.serve(socket::pipe(socket.await)).await;
            }
            drop(permit);
        });
        Ok(response)
    }

    fn begin(&self) -> Response {
        let session = self.session();
        let token = hex::encode(kith_identity::random::<32>());
        let mut response = json(StatusCode::OK, session.greeting());
        let token = HeaderValue::try_from(token).expect("it is hex");
        self.sessions.lock().insert(token.clone(), (Arc::new(session.into()), Instant::now()));
        response.headers_mut().insert(socket::SESSION, token);
        response
    }

    async fn post(&self, request: Request) -> Result<Response, Refusal> {
        let session = match request.headers().get(socket::SESSION) {
            Some(token) => self.resume(token).ok_or(Refusal::SessionEnded)?,
            None => Arc::new(self.session().into()),
        };
        let reading = Limited::new(request.into_body(), self.limit()).collect();
        let body = match timeout(BODY_TIME, reading).await {
            Ok(Ok(body)) => body.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(Refusal::TooLarge),
            _ => return Err(Refusal::Incomplete),
        };
        let message = String::from_utf8(body.into()).or(Err(Refusal::NotText))?;
        let answering = async move { session.lock().await.answer(vec![message]).await };
        let answer = self.node.core().finish(answering).await.swap_remove(0);
        Ok(json(status_of(&answer), answer))
    }

    fn resume(&self, token: &HeaderValue) -> Option<Shared> {
        let mut sessions = self.sessions.lock();
        let (session, used) =
            sessions.get_mut(token).filter(|(_, used)| used.elapsed() < SESSION_TIME)?;
        *used = Instant::now();
        Some(session.clone())
    }

    fn session(&self) -> Session {
        self.node.mailbox_server().session().expect("the endpoint starts only on a mailbox")
    }

    fn limit(&self) -> usize {
        self.node.limits().relay_message_bytes()
    }
}

fn status_of(answer: &str) -> StatusCode {
    #[derive(Deserialize)]
    struct Failure {
        payload: XpError,
    }

    let Ok(Failure { payload: error }) = serde_json::from_str(answer) else {
        return StatusCode::OK;
    };
    match (error.code(), error.code().category()) {
        (ErrorCode::EntityNotFound, _) => StatusCode::NOT_FOUND,
        (_, "authorization") => StatusCode::FORBIDDEN,
        (_, "rate_limit") => StatusCode::TOO_MANY_REQUESTS,
        (_, "system") => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    }
}

/// Why a request is refused before any event is read from it.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("this is an XProtocol relay: open a WebSocket at /v1, or POST to /v1/events")]
    NoRoute,
    #[error("the request has no Host")]
    NoHost,
    #[error("this path takes only a WebSocket")]
    NoUpgrade,
    #[error("the session has ended; GET /v1/events for another")]
    SessionEnded,
    #[error("the event is over max_payload_size")]
    TooLarge,
    #[error("the body did not all come")]
    Incomplete,
    #[error("the body is not UTF-8")]
    NotText,
}

impl Refusal {
    fn response(self) -> Response {
        let (status, code) = match self {
            Self::NoRoute => (StatusCode::NOT_FOUND, ErrorCode::EntityNotFound),
            Self::NoHost => (StatusCode::BAD_REQUEST, ErrorCode::FieldRequired),
            Self::NoUpgrade => (StatusCode::UPGRADE_REQUIRED, ErrorCode::FieldRequired),
            Self::SessionEnded => (StatusCode::GONE, ErrorCode::EntityNotFound),
            Self::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, ErrorCode::FieldOutOfRange),
            Self::Incomplete => (StatusCode::REQUEST_TIMEOUT, ErrorCode::Timeout),
            Self::NotText => (StatusCode::BAD_REQUEST, ErrorCode::FieldInvalidType),
        };
        let error = XpError::new(code, self.to_string());
        json(status, serde_json::to_string(&error).expect("an error is JSON"))
    }
}

fn json(status: StatusCode, body: String) -> Response {
    let response = hyper::Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, "application/json")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    response.body(body.into()).expect("the headers are fixed")
}
