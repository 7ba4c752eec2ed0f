//! The whole daemon: a node, with every service and bridge, behind its API.

use std::net::SocketAddr;

use futures::future::BoxFuture;
use kith_mcp::Bridge;
use kith_node::{Builder, Node, XpError};
use kith_relay::{EndpointConfig, LookupConfig, Web};
use kith_services::Services;

use crate::{Server, ServerError};

/// The settings of the parts that a [`Daemon`] puts around its node.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct DaemonConfig {
    /// Where to serve the API, as for [`Server::bind`].
    pub api: Option<SocketAddr>,
    /// The relay to serve on the web, if any.
    pub endpoint: Option<EndpointConfig>,
    /// How `xp://` names are looked up.
    pub lookup: LookupConfig,
    /// The MCP servers to offer, and the agents to use as tools. By default,
    /// those in the home's files.
    pub mcp: Option<kith_mcp::Config>,
    /// The XSLAP hub.
    #[cfg(feature = "xslap")]
    pub xslap: kith_xslap::Config,
    /// Buying and selling.
    #[cfg(feature = "axp")]
    pub axp: kith_axp::Config,
}

/// All that `kith up` runs, for a program to embed.
///
/// ```no_run
/// # use kith_api::{Daemon, DaemonConfig};
/// # async fn example(home: kith_node::Home) -> Result<(), kith_api::DaemonError> {
/// let builder = kith_node::Builder::open(home, kith_node::Config::default()).await?;
/// let daemon = Daemon::start(builder, DaemonConfig::default()).await?;
/// println!("the API is on {}", daemon.server.address());
/// daemon.server.run().await;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Daemon {
    /// The node, which is running.
    pub node: Node,
    /// Its collections, groups and other services.
    pub services: Services,
    /// Its way to relays on the web.
    pub web: Web,
    /// Its MCP bridge.
    pub mcp: Bridge,
    /// Its API, which is bound, and answers once it is [run](Server::run).
    pub server: Server,
}

impl Daemon {
    /// Gives a node every part, and starts it. No peer is met until all are in place, or at all if
    /// one fails.
    pub async fn start(builder: Builder, config: DaemonConfig) -> Result<Self, DaemonError> {
        let node = builder.node().clone();
        let started = Self::assemble(builder, config).await;
        if started.is_err() {
            node.shutdown().await;
        }
        started
    }

    fn assemble(
        builder: Builder,
        config: DaemonConfig,
    ) -> BoxFuture<'static, Result<Self, DaemonError>> {
        Box::pin(async move {
            let node = builder.node();
            let services = match Services::start(node).await {
                Ok(services) => services,
                Err(error) => return Err(DaemonError::services(node, error.into()).await),
            };
            #[cfg(feature = "axp")]
            let ca_file = config.lookup.ca_file.as_ref().map(|path| node.home().path().join(path));
            let mcp = config.mcp.map_or_else(|| kith_mcp::Config::load(node.home(), None), Ok)?;
            let web = Web::start(node, config.endpoint, config.lookup).await?;
            let mcp = Bridge::start(node, services.clone(), web.clone(), mcp).await?;
            #[cfg(feature = "axp")]
            let commerce = kith_axp::Commerce::start(node, config.axp, ca_file).await?;

            let server = Server::bind(node.clone(), services.clone(), config.api).await?;
            #[cfg(feature = "xslap")]
            let server = server.with_xslap(config.xslap)?;
            #[cfg(feature = "axp")]
            let server = server.with_axp(commerce);
            let server = server.with_web(web.clone()).with_mcp(mcp.clone()).await?;
            Ok(Self { node: builder.start().await?, services, web, mcp, server })
        })
    }
}

/// Which part of a daemon did not start, and why.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum DaemonError {
    #[error(transparent)]
    Node(#[from] kith_node::StartError),
    #[error("{0}")]
    Services(String),
    #[error(transparent)]
    Web(#[from] kith_relay::StartError),
    #[error(transparent)]
    Mcp(#[from] kith_mcp::StartError),
    #[error(transparent)]
    McpConfig(#[from] kith_mcp::ConfigError),
    #[cfg(feature = "axp")]
    #[error(transparent)]
    Axp(#[from] kith_axp::Error),
    #[cfg(feature = "xslap")]
    #[error(transparent)]
    Xslap(#[from] kith_xslap::ConfigError),
    #[error(transparent)]
    Server(#[from] ServerError),
}

impl DaemonError {
    /// A service is told only that the disk failed. The node's warning names file and cause.
    async fn services(node: &Node, error: XpError) -> Self {
        Self::Services(node.status().await.warnings.into_iter().next().unwrap_or(error.cause()))
    }
}
