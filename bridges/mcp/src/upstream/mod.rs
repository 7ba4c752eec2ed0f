//! One connection to an MCP server. rmcp speaks the protocol, and [`wire`] keeps it from
//! rewriting what the server says.

use std::sync::Arc;
use std::time::Duration;

use kith_node::Payload;
use rmcp::model::{
    ClientCapabilities, ClientConfig, ClientRequest, CustomRequest, Implementation,
    ProtocolVersion, SubscriptionFilter,
};
use rmcp::service::{
    ClientInitializeError, ClientLifecycleMode, ClientServiceExt, PeerRequestOptions,
    RequestHandle, RunningService, Subscription,
};
use rmcp::transport::Transport;
use rmcp::{ErrorData, RoleClient, ServiceError};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::config::{Connector, SourceConfig};

mod child;
mod http;
mod listing;
mod sse;
mod streamable;
mod wire;

pub(crate) use wire::Notice;
use wire::{ConnectionState, NotificationFilter};

/// How long a connection that may be ending has to say why.
const CLOSE_REASON_TIMEOUT: Duration = Duration::from_millis(500);
/// Enough for `npx` to fetch a package first.
pub(crate) const START_TIME: Duration = Duration::from_secs(90);
const UNREAD_NOTICES: usize = 256;

pub(crate) struct Upstream {
    service: RunningService<RoleClient, ClientConfig>,
    pub(crate) state: Arc<ConnectionState>,
}

/// The fields of an MCP report of progress, less its token.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) progress: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) total: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) message: Option<String>,
}

/// Where the progress of a request is reported, if its caller wants to hear of it.
pub(crate) type Watcher = Option<mpsc::Sender<Progress>>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("it answered with the error {}: {:?}", .0.code.0, .0.message)]
    Refused(ErrorData),
    /// The words are for the operator alone, since they may repeat the server's own log.
    #[error("{0}")]
    Lost(String),
    #[error("its answer cannot be used: {0}")]
    Unusable(String),
}

impl Upstream {
    /// Starts or reaches the server, and greets it.
    pub(crate) async fn connect(
        config: &SourceConfig,
    ) -> Result<(Self, mpsc::Receiver<Notice>), String> {
        let connector = config.connector.as_ref().map_err(Clone::clone)?;
        let (notices, unread) = mpsc::channel(UNREAD_NOTICES);
        let open = |lifecycle| Self::open(&config.name, connector, lifecycle, notices.clone());
        let connecting = async {
            // Nearly every server takes the older greeting, and some fall silent at the newer.
            match open(ClientLifecycleMode::Initialize).await {
                Err(refusal @ Failure::Refused(_)) => {
                    let preferred_versions = vec![ProtocolVersion::LATEST];
                    let newer = ClientLifecycleMode::Discover { preferred_versions };
                    open(newer).await.or(Err(refusal))
                }
                opened => opened,
            }
        };
        match timeout(START_TIME, connecting).await {
            Ok(opened) => opened.map(|upstream| (upstream, unread)).map_err(|it| it.to_string()),
            Err(_) => Err(format!("it did not answer as an MCP server within {START_TIME:?}")),
        }
    }

    async fn open(
        name: &str,
        connector: &Connector,
        lifecycle: ClientLifecycleMode,
        notices: mpsc::Sender<Notice>,
    ) -> Result<Self, Failure> {
        let state = Arc::new(ConnectionState::new(notices));
        let site = match connector {
            Connector::Stdio(program) => {
                let lines = child::start(name, program, &state).map_err(Failure::Lost)?;
                return Self::greet(lines, lifecycle, state).await;
            }
            Connector::Http(site) | Connector::Sse(site) => site,
        };
        let client = http::Client::new(site).await.map_err(Failure::Lost)?;
        if let Connector::Sse(_) = connector
            && let Some(lines) = sse::open(&client, &state).await.map_err(Failure::Lost)?
        {
            return Self::greet(lines, lifecycle, state).await;
        }
        Self::greet(streamable::open(client, &state), lifecycle, state).await
    }

    async fn greet(
        transport: impl Transport<RoleClient> + 'static,
        lifecycle: ClientLifecycleMode,
        state: Arc<ConnectionState>,
    ) -> Result<Self, Failure> {
        let kith = Implementation::new("kith", crate::VERSION);
        let client = ClientConfig::new(ClientCapabilities::default(), kith)
            .with_protocol_version(ProtocolVersion::LATEST_WITH_INITIALIZE);
        let transport = NotificationFilter::new(transport, state.clone());
        match client.serve_with_lifecycle(transport, lifecycle).await {
            Ok(service) => Ok(Self { service, state }),
            Err(ClientInitializeError::JsonRpcError(error)) => Err(Failure::Refused(error)),
            Err(error) => {
                Err(state.explain(format!("it did not greet as an MCP server: {error}")).await)
            }
        }
    }

    /// Makes a request, and gives its result as the server wrote it. Dropping the future cancels it.
    pub(crate) async fn request(
        &self,
        method: &str,
        params: Value,
        progress: Watcher,
    ) -> Result<Payload, Failure> {
        let mut request = CustomRequest::new(method, Some(params));
        request.extensions.insert(progress);
        let request = ClientRequest::CustomRequest(request);
        let sending =
            self.service.send_cancellable_request(request, PeerRequestOptions::no_options());
        let mut pending = Pending(None);
        let answer = async {
            let handle = pending.0.insert(sending.await?);
            (&mut handle.rx).await.unwrap_or(Err(ServiceError::TransportClosed))
        };
        let answer = tokio::select! {
            biased;
            answer = answer => answer,
            reason = self.state.ended() => return Err(Failure::Lost(reason)),
        };
        pending.0 = None;
        match answer {
            Ok(result) => wire::result(result, self.is_modern()).map_err(Failure::Unusable),
            Err(ServiceError::McpError(error)) => Err(Failure::Refused(error)),
            // rmcp says this also of one request whose stream has ended, and keeps the session.
            Err(ServiceError::TransportClosed) if !self.service.is_transport_closed() => {
                let reason = timeout(CLOSE_REASON_TIMEOUT, self.state.ended()).await;
                Err(Failure::Lost(reason.unwrap_or_else(|_| "its answer broke off".to_owned())))
            }
            Err(error) => Err(self.state.explain(error.to_string()).await),
        }
    }

    /// Asks a server of 2026-07-28 or later for its notices, which come until the result is dropped.
    pub(crate) async fn listen(&self, uris: Vec<String>) -> Option<Subscription> {
        let mut filter = SubscriptionFilter::builder()
            .tools_list_changed()
            .prompts_list_changed()
            .resources_list_changed()
            .build();
        filter.resource_subscriptions = Some(uris).filter(|uris| !uris.is_empty());
        self.service.listen(filter).await.ok()
    }

    /// Whether it sends notices only to those who [listen](Self::listen).
    pub(crate) fn is_modern(&self) -> bool {
        self.service.peer_info().is_some_and(|info| !info.protocol_version.has_initialize())
    }

    /// Ends the connection, whoever still holds it, and with that the server's process.
    pub(crate) fn close(&self) {
        self.state.end("it was stopped");
        self.service.cancellation_token().cancel();
    }
}

/// A request that the server is told to give up, if this is dropped before its answer.
struct Pending(Option<RequestHandle<RoleClient>>);

impl Drop for Pending {
    fn drop(&mut self) {
        if let Some((handle, runtime)) =
            self.0.take().zip(tokio::runtime::Handle::try_current().ok())
        {
            runtime.spawn(handle.cancel(Some("the caller has gone".to_owned())));
        }
    }
}
