use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::serve::ListenerExt;
use axum::{Router, middleware};
use futures::future::OptionFuture;
use kith_mcp::Bridge;
use kith_node::{Node, StoreError};
use kith_ops::Scope;
use kith_relay::Web;
use kith_services::Services;
use tokio::net::TcpListener;
use tokio::sync::Notify;

use crate::bodies::{self, Budgets};
use crate::guard::{self, Guard};
use crate::router::Routes;
use crate::tokens::Tokens;
use crate::{Endpoint, EndpointError, routes};

/// How long requests get to finish once the node is stopping.
const GRACE: Duration = Duration::from_secs(1);

/// The REST API of one node, bound and ready to serve.
#[derive(Debug)]
pub struct Server {
    listener: TcpListener,
    /// For MCP alone, at an address that clients can be told once and for all.
    mcp_listener: Option<TcpListener>,
    state: Api,
}

#[derive(Debug)]
pub(crate) struct Api {
    pub(crate) node: Node,
    pub(crate) services: Arc<Services>,
    pub(crate) web: Option<Web>,
    pub(crate) mcp: Option<Bridge>,
    #[cfg(feature = "xslap")]
    pub(crate) xslap: Option<kith_xslap::Hub>,
    #[cfg(feature = "axp")]
    pub(crate) axp: Option<kith_axp::Commerce>,
    pub(crate) shutdown: Option<Arc<Notify>>,
    pub(crate) endpoint: Endpoint,
    pub(crate) tokens: Tokens,
    pub(crate) routes: Routes,
    pub(crate) budgets: Budgets,
}

impl Server {
    /// The TCP port that is tried first when no address is given.
    pub const DEFAULT_PORT: u16 = 7421;

    /// Binds a loopback `address`, or any free port if the default is taken and none was asked
    /// for, and notes it in the node's home.
    pub async fn bind(
        node: Node,
        services: Services,
        address: Option<SocketAddr>,
    ) -> Result<Self, ServerError> {
        let wanted = address.unwrap_or((Ipv4Addr::LOCALHOST, Self::DEFAULT_PORT).into());
        Self::check(wanted)?;
        let listener = match TcpListener::bind(wanted).await {
            Err(_) if address.is_none() => TcpListener::bind((wanted.ip(), 0)).await,
            bound => bound,
        };
        let bound = listener.and_then(|listener| Ok((listener.local_addr()?, listener)));
        let (address, listener) =
            bound.map_err(|cause| ServerError::Bind { address: wanted, cause })?;
        let endpoint = Endpoint::publish(node.home(), address)?;
        let tokens = Tokens::load(&node, endpoint.token()).await?;
        Ok(Self {
            listener,
            mcp_listener: None,
            state: Api {
                node,
                services: services.into(),
                web: None,
                mcp: None,
                #[cfg(feature = "xslap")]
                xslap: None,
                #[cfg(feature = "axp")]
                axp: None,
                shutdown: None,
                endpoint,
                tokens,
                routes: routes::all(),
                budgets: Budgets::default(),
            },
        })
    }

    /// Lets its routes take `xp://` names.
    pub fn with_web(mut self, web: Web) -> Self {
        self.state.web = Some(web);
        self
    }

    /// Serves MCP under `/mcp`, and on the loopback address in the bridge's configuration.
    pub async fn with_mcp(mut self, bridge: Bridge) -> Result<Self, ServerError> {
        if let Some(address) = bridge.config().listen {
            Self::check(address)?;
            let bound = TcpListener::bind(address).await;
            self.mcp_listener =
                Some(bound.map_err(|cause| ServerError::BindMcp { address, cause })?);
        }
        self.state.mcp = Some(bridge);
        Ok(self)
    }

    /// Serves an XSLAP hub under `/xslap`. Its tokens end if the one in `api-token` is replaced.
    #[cfg(feature = "xslap")]
    pub fn with_xslap(
        mut self,
        config: kith_xslap::Config,
    ) -> Result<Self, kith_xslap::ConfigError> {
        let Api { node, services, endpoint, xslap, .. } = &mut self.state;
        *xslap = Some(kith_xslap::Hub::new(
            node,
            services.clone(),
            config,
            endpoint.token().as_bytes(),
        )?);
        Ok(self)
    }

    /// Serves the routes under `/axp`.
    #[cfg(feature = "axp")]
    pub fn with_axp(mut self, commerce: kith_axp::Commerce) -> Self {
        self.state.axp = Some(commerce);
        self
    }

    /// Serves `POST /shutdown`, and gives a future that ends when that is asked for.
    pub fn shutdown_request(&mut self) -> impl Future<Output = ()> + use<> {
        let asked = self.state.shutdown.get_or_insert_default().clone();
        async move { asked.notified().await }
    }

    /// Refuses an address that [`bind`](Self::bind) would, before anything has been started.
    pub fn check(address: SocketAddr) -> Result<(), ServerError> {
        address.ip().is_loopback().then_some(()).ok_or(ServerError::NotLoopback(address))
    }

    /// The address that was bound.
    pub fn address(&self) -> SocketAddr {
        self.state.endpoint.address
    }

    /// Serves until the node stops.
    pub async fn run(self) {
        let node = self.state.node.clone();
        let state = Arc::new(self.state);
        let serve = |listener: TcpListener, routes: Router<Arc<Api>>, otherwise| {
            let guard = middleware::from_fn_with_state(
                Guard { api: state.clone(), otherwise },
                guard::check,
            );
            let app = routes.layer(guard).with_state(state.clone());
            let node = node.clone();
            axum::serve(
                listener.tap_io(|stream| _ = stream.set_nodelay(true)),
                app.into_make_service(),
            )
            .with_graceful_shutdown(async move { node.stopping().await })
            .into_future()
        };
        let mcp = state.mcp.as_ref().map(Bridge::router);
        let nest =
            |routes: Router<_>| mcp.iter().fold(routes, |all, mcp| all.nest("/mcp", mcp.clone()));
        let apart = self
            .mcp_listener
            .zip(mcp.clone())
            .map(|(listener, mcp)| serve(listener, nest(mcp), Scope::Messages));
        let read_small = middleware::from_fn(bodies::read_small);
        let routes = nest(state.routes.router().layer(read_small));
        #[cfg(feature = "xslap")]
        let routes = state.xslap.iter().fold(routes, |all, hub| all.nest("/xslap", hub.router()));
        let serving = futures::future::join(
            serve(self.listener, routes, Scope::Admin),
            OptionFuture::from(apart),
        );
        let overdue = async {
            node.stopping().await;
            Endpoint::withdraw(node.home());
            tokio::time::sleep(GRACE).await;
        };
        tokio::select! {
            biased;
            () = overdue => {}
            _ = serving => {}
        }
    }
}

/// Why the API did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ServerError {
    #[error("the API has no TLS, so it cannot listen on {0}. Give --api a loopback address")]
    NotLoopback(SocketAddr),
    #[error(
        "the API cannot listen on {address}: {cause}. Stop what holds it, or choose another with --api"
    )]
    Bind { address: SocketAddr, cause: io::Error },
    #[error(
        "MCP cannot be served on {address}: {cause}. Stop what holds it, or change mcp_server.sse_port"
    )]
    BindMcp { address: SocketAddr, cause: io::Error },
    #[error(transparent)]
    Endpoint(#[from] EndpointError),
    #[error(transparent)]
    Store(#[from] StoreError),
}
