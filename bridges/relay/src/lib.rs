//! XProtocol on the web, both ways.
//!
//! With an [`EndpointConfig`], a node's mailbox is a relay that any client can reach by WebSocket or
//! HTTPS POST. With or without one, the node can use such relays, and find them by [`Domain`].
//!
//! Only messages pass through here. What they mean is up to [`kith_node::Session`].

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use kith_node::{Mailbox, Node, XpError};

mod client;
mod dialer;
mod directory;
mod lookup;
mod record;
mod routes;
mod server;
mod socket;
// Shared with the MCP bridge.
#[doc(hidden)]
pub mod tls;

pub use directory::{Directory, DirectoryConfig, Listing};
pub use lookup::{Found, LookupConfig, Source};
pub use record::{Domain, Record};
pub use server::EndpointConfig;

use client::Client;

/// A node's way to the web. Clones share it.
#[derive(Clone)]
pub struct Web(Arc<Inner>);

struct Inner {
    client: Client,
    directories: Vec<DirectoryConfig>,
    endpoint: Option<(SocketAddr, Option<Record>)>,
}

impl Web {
    /// Lets the node use relays, and serves its mailbox as one if there is an `endpoint`. Relative
    /// paths are in the node's home. Nothing is looked up until it is asked for.
    pub async fn start(
        node: &Node,
        endpoint: Option<EndpointConfig>,
        lookup: LookupConfig,
    ) -> Result<Self, StartError> {
        let home = node.home().path();
        let client = Client::new(lookup.ca_file.as_ref().map(|path| home.join(path)))?;
        let endpoint = match endpoint {
            Some(config) => Some(server::start(node, config).await?),
            None => None,
        };
        let web = Self(Arc::new(Inner { client, directories: lookup.directories, endpoint }));
        node.mailboxes().set_dialer(dialer::WebDialer { web: web.clone(), node: node.downgrade() });
        Ok(web)
    }

    /// Where the endpoint listens, if there is one.
    pub fn endpoint_address(&self) -> Option<SocketAddr> {
        self.0.endpoint.as_ref().map(|(address, _)| *address)
    }

    /// The record to publish for the endpoint, if it has been told its URL.
    pub fn own_record(&self) -> Option<&Record> {
        self.0.endpoint.as_ref()?.1.as_ref()
    }

    /// [Finds](Self::find) a domain's endpoint, and [adds](kith_node::Mailboxes::add) it to the node.
    pub async fn add(
        &self,
        node: &Node,
        domain: &Domain,
        is_announced: bool,
    ) -> Result<Mailbox, XpError> {
        let record = self.find(node, domain, false).await?.record;
        let mut mailbox = Mailbox::new(record.hybrid_key.unwrap_or(record.public_key));
        mailbox.pinned_key = record.public_key;
        mailbox.urls = record.endpoints;
        mailbox.domain = Some(domain.to_string());
        mailbox.is_announced = is_announced;
        node.mailboxes().add(mailbox).await
    }

    /// As [`add`](Self::add), for a relay that is known by its URL alone. Its key is the one that it
    /// first announces there. A URL with no path is also tried at `/v1`.
    pub async fn add_url(
        &self,
        node: &Node,
        url: &str,
        is_announced: bool,
    ) -> Result<Mailbox, XpError> {
        let (domain, urls) = record::read_url(url)?;
        let mut mailbox = Mailbox::new(self.key_at(node, &urls).await?);
        mailbox.urls = urls;
        mailbox.domain = Some(domain.to_string());
        mailbox.is_announced = is_announced;
        node.mailboxes().add(mailbox).await
    }

    /// Refuses a URL that [`add_url`](Self::add_url) would, with no connection.
    pub fn check_url(url: &str) -> Result<(), XpError> {
        record::read_url(url).map(drop)
    }
}

/// The body of a GET, of at most `limit` bytes. No redirect is followed. `ca_file` has certificate
/// authorities to believe besides the system's. Pass only a URL that the operator has named.
#[doc(hidden)]
pub async fn fetch(url: &url::Url, ca_file: Option<PathBuf>, limit: usize) -> io::Result<String> {
    Client::new(ca_file).map_err(io::Error::other)?.get(url, limit).await
}

impl fmt::Debug for Web {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Web").field(&self.endpoint_address()).finish()
    }
}

/// Why the way to the web did not open.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum StartError {
    #[error("cannot use {path} as {key}: {cause}. It must be a PEM file")]
    Pem { key: &'static str, path: PathBuf, cause: String },
    #[error(
        "an endpoint needs both endpoint.certificate and endpoint.private_key, unless it listens on loopback with neither"
    )]
    NoCertificate,
    #[error("an endpoint serves the node's mailbox, and this node has none")]
    NoMailbox,
    #[error("endpoint.url must be like wss://xp.example.com/v1")]
    InvalidUrl,
    #[error(
        "the endpoint cannot listen on {address}: {cause}. Stop what holds it, or change endpoint.listen"
    )]
    Bind { address: SocketAddr, cause: io::Error },
}

fn unavailable(reason: impl ToString) -> XpError {
    XpError::new(kith_node::ErrorCode::EndpointUnavailable, reason.to_string())
}
