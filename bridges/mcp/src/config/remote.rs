//! One of the `xprotocol_sources`.

use std::time::Duration;

use kith_node::{Address, AgentId, Pattern, XpError};
use kith_relay::{Domain, Web};
use kith_xprotocol::RecipientKey;

use super::{
    ConfigError, ConfigFile, DEFAULT_REFRESH, DEFAULT_TIMEOUT, is_plain, seconds, written,
};

const LIVE_TIMEOUT: Duration = Duration::from_secs(3600);
const MAX_PREFIX_LEN: usize = 32;

#[derive(Clone, PartialEq)]
pub(crate) struct RemoteConfig {
    pub(crate) name: String,
    pub(crate) address: RemoteAddress,
    pub(crate) prefix: String,
    /// The kinds to make into tools. An empty list means all of them.
    pub(crate) filter: Vec<Pattern>,
    pub(crate) refresh: Duration,
    pub(crate) timeout: Duration,
    /// The longest that a request may wait at a relay.
    pub(crate) ttl: Duration,
    pub(crate) is_disclosed: bool,
}

#[derive(Clone, PartialEq)]
pub(crate) enum RemoteAddress {
    /// An id, an address or a contact's label.
    Peer(String),
    Endpoint(Domain),
    Relayed {
        key: Address,
        relay: String,
        seal_to: Option<RecipientKey>,
    },
}

impl RemoteConfig {
    pub(super) fn new(
        origin: &ConfigFile,
        written: written::Remote,
        (refresh, ttl): (Duration, Duration),
    ) -> Result<Self, ConfigError> {
        let address = match (&written.endpoint, &written.key, &written.relay) {
            (Some(endpoint), None, None) => {
                let unfit = |error: XpError| origin.at(endpoint).error(error.cause());
                RemoteAddress::Endpoint(endpoint.value.parse().map_err(unfit)?)
            }
            (None, Some(key), None) => RemoteAddress::Peer(key.value.trim().to_owned()),
            (None, Some(text), Some(relay)) => {
                Web::check_url(&relay.value)
                    .map_err(|error| origin.at(relay).error(error.cause()))?;
                let key = Address::typed(&text.value)
                    .or_else(|_| text.value.parse().map(Address::Hybrid));
                let key =
                    key.map_err(|_| origin.at(text).error("with a relay, give a whole address"))?;
                let seal_to = written.encryption_key.map(|bytes| RecipientKey::read(key, &bytes));
                let seal_to =
                    seal_to.transpose().map_err(|error| origin.at(text).error(error.cause()))?;
                RemoteAddress::Relayed { key, relay: relay.value.clone(), seal_to }
            }
            _ => {
                let words =
                    "give this source an `endpoint`, or else a `key` with or without a `relay`";
                return Err(origin.at(&written.name).error(words));
            }
        };
        let prefix = written.mcp_tool_prefix;
        let is_unfit = |prefix: &str| !is_plain(prefix) || prefix.len() > MAX_PREFIX_LEN;
        if let Some(unfit) = prefix.as_ref().filter(|it| is_unfit(&it.value)) {
            let words = format!(
                "a prefix is up to {MAX_PREFIX_LEN} letters, digits, dashes and underscores"
            );
            return Err(origin.at(unfit).error(words));
        }
        // A live call can be cancelled, and its far end notices a silent server.
        let usual =
            if let RemoteAddress::Peer(_) = address { LIVE_TIMEOUT } else { DEFAULT_TIMEOUT };
        Ok(Self {
            name: written.name.value,
            address,
            prefix: prefix.map(|it| it.value).unwrap_or_default(),
            filter: written.schema_filter,
            refresh: seconds(written.schema_refresh_interval_seconds, refresh),
            timeout: seconds(written.timeout_seconds, usual),
            ttl,
            is_disclosed: written.disclose.unwrap_or(true),
        })
    }

    /// The node's own services, under a name that no file can give.
    pub(crate) fn own(agent: AgentId) -> Self {
        Self {
            name: "this node".to_owned(),
            address: RemoteAddress::Peer(agent.to_string()),
            prefix: String::new(),
            filter: Vec::new(),
            refresh: DEFAULT_REFRESH,
            timeout: DEFAULT_TIMEOUT,
            ttl: DEFAULT_TIMEOUT,
            is_disclosed: false,
        }
    }

    /// The name by which a tool's description and the announcement refer to this source.
    pub(crate) fn shown(&self) -> String {
        match &self.address {
            RemoteAddress::Endpoint(_) => self.address.to_string(),
            _ => self.name.clone(),
        }
    }
}

impl std::fmt::Display for RemoteAddress {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Peer(name) => f.write_str(name),
            Self::Endpoint(domain) => write!(f, "{}{domain}", Domain::SCHEME),
            Self::Relayed { key, relay, .. } => write!(f, "{key} at {relay}"),
        }
    }
}
