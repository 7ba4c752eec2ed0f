//! What the endpoint serves, as `docs/protocol/relay.md` gives it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hashlink::LruCache;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use kith_node::{ErrorCode, Node, Session, XpError};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::Role;

use crate::record::WELL_KNOWN;
use crate::server::Place;
use crate::{Record, socket};

const MAX_SESSIONS: usize = 4096;
/// A session over HTTP ends when it has not been used for this long.
const SESSION_TIME: Duration = Duration::from_secs(600);
const BODY_TIME: Duration = Duration::from_secs(60);

type Response = hyper::Response<Full<Bytes>>;
type Shared = Arc<tokio::sync::Mutex<Session>>;

pub(crate) struct Site {
    pub(crate) node: Node,
    record: Option<Record>,
    has_tls: bool,
    sessions: Mutex<LruCache<HeaderValue, (Shared, Instant)>>,
}

impl Site {
    pub(crate) fn new(node: Node, record: Option<Record>, has_tls: bool) -> Self {
        Self { node, record, has_tls, sessions: Mutex::new(LruCache::new(MAX_SESSIONS)) }
    }

    pub(crate) async fn respond(&self, request: Request<Incoming>, place: Arc<Place>) -> Response {
        match (request.method(), request.uri().path()) {
            (&Method::GET, WELL_KNOWN) => self.describe(&request),
            (&Method::GET, "/v1") => self.upgrade(request, place),
            (&Method::GET, "/v1/events") => self.begin(),
            (&Method::POST, "/v1/events") => self.post(request).await,
            _ => {
                let words =
                    "this is an XProtocol relay: open a WebSocket at /v1, or POST to /v1/events";
                refusal(StatusCode::NOT_FOUND, ErrorCode::EntityNotFound, words)
            }
        }
    }

    fn describe(&self, request: &Request<Incoming>) -> Response {
        let asked_at = || {
            let host = Authority::try_from(request.headers().get(header::HOST)?.as_bytes()).ok()?;
            Some(Record::of(
                &self.node,
                format!("{}://{host}/v1", if self.has_tls { "wss" } else { "ws" }),
            ))
        };
        match self.record.clone().or_else(asked_at) {
            Some(record) => json(StatusCode::OK, record.to_well_known()),
            None => refusal(
                StatusCode::BAD_REQUEST,
                ErrorCode::FieldRequired,
                "the request has no Host",
            ),
        }
    }

    fn upgrade(&self, request: Request<Incoming>, place: Arc<Place>) -> Response {
        let Ok(response) = create_response_with_body(&request, Full::default) else {
            return refusal(
                StatusCode::UPGRADE_REQUIRED,
                ErrorCode::FieldRequired,
                "this path takes only a WebSocket",
            );
        };
        let session = self.session();
        let config = socket::config(self.limit());
        self.node.spawn(async move {
            if let Ok(stream) = hyper::upgrade::on(request).await {
                let socket = WebSocketStream::from_raw_socket(
                    TokioIo::new(stream),
                    Role::Server,
                    Some(config),
                );
                session.serve(socket::pipe(socket.await)).await;
            }
            drop(place);
        });
        response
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

    async fn post(&self, request: Request<Incoming>) -> Response {
        let session = match request.headers().get(socket::SESSION) {
            Some(token) => self.resume(token),
            None => Some(Arc::new(self.session().into())),
        };
        let Some(session) = session else {
            return refusal(
                StatusCode::GONE,
                ErrorCode::EntityNotFound,
                "the session has ended; GET /v1/events for another",
            );
        };
        let body =
            match timeout(BODY_TIME, Limited::new(request.into_body(), self.limit()).collect())
                .await
            {
                Ok(Ok(body)) => body.to_bytes(),
                Ok(Err(error)) if error.is::<LengthLimitError>() => {
                    return refusal(
                        StatusCode::PAYLOAD_TOO_LARGE,
                        ErrorCode::FieldOutOfRange,
                        "the event is over max_payload_size",
                    );
                }
                _ => {
                    return refusal(
                        StatusCode::REQUEST_TIMEOUT,
                        ErrorCode::Timeout,
                        "the body did not all come",
                    );
                }
            };
        let message = String::from_utf8_lossy(&body).into_owned();
        let answer = self
            .node
            .core()
            .finish(async move { session.lock().await.answer(vec![message]).await })
            .await
            .swap_remove(0);
        json(status_of(&answer), answer)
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

fn refusal(status: StatusCode, code: ErrorCode, words: &str) -> Response {
    json(status, serde_json::to_string(&XpError::new(code, words)).expect("an error is JSON"))
}

fn json(status: StatusCode, body: String) -> Response {
    let response = hyper::Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, "application/json")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    response.body(body.into()).expect("the headers are fixed")
}
