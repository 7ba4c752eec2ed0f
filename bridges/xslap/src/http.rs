//! The way in: SignalR's negotiation, and the upgrade to a WebSocket.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Query, Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use hashlink::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use uuid::Uuid;

use crate::wire::Wire;
use crate::{Config, Hub, session};

pub(crate) struct Connections {
    permits: Arc<Semaphore>,
    negotiated: Mutex<LruCache<Uuid, Negotiated>>,
}

#[derive(Clone, Copy)]
enum Negotiated {
    /// With the id that others will know the session by.
    Unused(Uuid),
    Used,
}

impl Connections {
    pub(crate) fn new(config: &Config) -> Self {
        let sessions = config.sessions.get() as usize;
        Self {
            permits: Arc::new(Semaphore::new(sessions)),
            negotiated: Mutex::new(LruCache::new(2 * sessions)),
        }
    }

    fn attach(&self, token: &str) -> Result<Uuid, Refusal> {
        let mut all = self.negotiated.lock();
        let found = token.parse::<Uuid>().ok().and_then(|token| all.get_mut(&token));
        match found.map(|it| std::mem::replace(it, Negotiated::Used)) {
            Some(Negotiated::Unused(id)) => Ok(id),
            Some(Negotiated::Used) => {
                Err((StatusCode::CONFLICT, "that id has been used; negotiate again"))
            }
            None => Err((StatusCode::NOT_FOUND, "that id is unknown; negotiate again")),
        }
    }
}

pub(crate) fn router<S>(hub: Hub) -> Router<S> {
    Router::new().route("/", get(connect)).route("/negotiate", post(negotiate)).with_state(hub)
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Wanted {
    #[serde(default)]
    negotiate_version: u32,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Offer {
    negotiate_version: u32,
    connection_id: Uuid,
    #[serde(skip_serializing_if = "Option::is_none")]
    connection_token: Option<Uuid>,
    available_transports: [Transport; 1],
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Transport {
    transport: &'static str,
    transfer_formats: [&'static str; 1],
}

async fn negotiate(State(hub): State<Hub>, Query(wanted): Query<Wanted>) -> Json<Offer> {
    let negotiate_version = wanted.negotiate_version.min(1);
    let connection_id = Uuid::new_v4();
    let connection_token = (negotiate_version == 1).then(Uuid::new_v4);
    let shown = connection_token.unwrap_or(connection_id);
    hub.0.connections.negotiated.lock().insert(shown, Negotiated::Unused(connection_id));
    let available_transports = [Transport { transport: "WebSockets", transfer_formats: ["Text"] }];
    Json(Offer { negotiate_version, connection_id, connection_token, available_transports })
}

#[derive(Deserialize)]
struct Attach {
    id: Option<String>,
}

async fn connect(
    State(hub): State<Hub>,
    Query(attach): Query<Attach>,
    request: Request,
) -> Result<Response, Refusal> {
    let response = create_response_with_body(&request, Body::empty).map_err(|_| {
        (StatusCode::UPGRADE_REQUIRED, "this is a SignalR hub; connect by WebSocket")
    })?;
    let permit = hub.0.connections.permits.clone().try_acquire_owned().map_err(|_| {
        (StatusCode::TOO_MANY_REQUESTS, "the hub has xslap.sessions connections; close one")
    })?;
    let id =
        attach.id.map_or_else(|| Ok(Uuid::new_v4()), |token| hub.0.connections.attach(&token))?;
    tokio::spawn(async move {
        if let Ok(stream) = hyper::upgrade::on(request).await {
            let node = hub.0.node.clone();
            let wire = Wire::new(stream, hub.0.node.limits()).await;
            // A stopping node waits for it, so that the client is told why.
            node.core().finish(session::serve(hub, id, wire)).await;
        }
        drop(permit);
    });
    Ok(response)
}

/// Why a connection is turned away.
type Refusal = (StatusCode, &'static str);
