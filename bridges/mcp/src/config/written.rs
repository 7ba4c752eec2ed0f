//! The YAML file, as it is written.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU32;
use std::path::PathBuf;

use kith_node::Pattern;
use kith_xprotocol::Binary;
use serde::Deserialize;
use serde_saphyr::Spanned;

use super::Logging;
use crate::translate::{Namespace, Override};

/// Defines structs that refuse unknown keys.
macro_rules! sections {
    ($($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)? })*) => {$(
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        $(#[$meta])*
        pub(super) struct $name {
            $($(#[$field_meta])* pub(super) $field: $type),*
        }
    )*};
}

sections! {
    #[derive(Default)]
    #[serde(default)]
    File {
        identity: Identity,
        relay: Relay,
        mcp_sources: Vec<Source>,
        xprotocol_sources: Vec<Remote>,
        mcp_server: Server,
        discovery: Discovery,
        logging: Option<Logging>,
        schema_refresh_interval_seconds: Option<NonZeroU32>,
    }

    /// A file in the home's `mcp.d`.
    #[derive(Default)]
    #[serde(default)]
    Part { mcp_sources: Vec<Source>, xprotocol_sources: Vec<Remote> }

    #[derive(Default)]
    Identity {
        key_file: Option<PathBuf>,
        display_name: Option<String>,
        parent_key: Option<Spanned<String>>,
        parent_delegation_event: Option<Spanned<String>>,
    }

    #[derive(Default)]
    #[serde(default)]
    Relay {
        urls: Vec<Spanned<String>>,
        reconnect_interval_seconds: Option<NonZeroU32>,
        event_ttl_seconds: Option<NonZeroU32>,
    }

    Source {
        name: Spanned<String>,
        transport: Option<Transport>,
        command: Option<Spanned<String>>,
        #[serde(default)]
        args: Vec<String>,
        #[serde(default)]
        env: BTreeMap<String, Spanned<String>>,
        cwd: Option<PathBuf>,
        url: Option<Spanned<String>>,
        auth: Option<Spanned<Auth>>,
        ca_file: Option<PathBuf>,
        xprotocol_namespace: Spanned<Namespace>,
        capability_inference: Option<Inference>,
        #[serde(default)]
        capabilities: Vec<Namespace>,
        #[serde(default)]
        schema_overrides: BTreeMap<String, Override>,
        tool_allowlist: Option<Vec<String>>,
        resources: Option<bool>,
        prompts: Option<bool>,
        rate_limit: Option<RateLimit>,
        description_quality_threshold: Option<Spanned<f64>>,
        description_quality_floor: Option<Spanned<f64>>,
        schema_refresh_interval_seconds: Option<NonZeroU32>,
        timeout_seconds: Option<NonZeroU32>,
        disclose: Option<bool>,
    }

    Auth {
        r#type: AuthType,
        token_env: Option<Spanned<String>>,
        header: Option<String>,
        certificate: Option<PathBuf>,
        private_key: Option<PathBuf>,
    }

    RateLimit { requests_per_minute: NonZeroU32 }

    Remote {
        name: Spanned<String>,
        endpoint: Option<Spanned<String>>,
        key: Option<Spanned<String>>,
        relay: Option<Spanned<String>>,
        encryption_key: Option<Binary>,
        mcp_tool_prefix: Option<Spanned<String>>,
        #[serde(default)]
        schema_filter: Vec<Pattern>,
        schema_refresh_interval_seconds: Option<NonZeroU32>,
        timeout_seconds: Option<NonZeroU32>,
        disclose: Option<bool>,
    }

    #[derive(Default)]
    #[serde(default)]
    Server {
        transport: Option<Transport>,
        sse_port: Option<u16>,
        sse_host: Option<Spanned<Host>>,
        allow_trust_changes: bool,
    }

    #[derive(Default)]
    #[serde(default)]
    Discovery { publish_dns: bool, well_known_port: Option<u16>, well_known_host: Option<Host> }
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Transport {
    Stdio,
    Sse,
    Http,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Inference {
    Auto,
    Explicit,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum AuthType {
    Bearer,
    ApiKey,
    ClientCertificate,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Host(pub(super) IpAddr);

impl Default for Host {
    fn default() -> Self {
        Self(Ipv4Addr::LOCALHOST.into())
    }
}

impl TryFrom<String> for Host {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match &*text {
            "localhost" => Ok(Self::default()),
            _ => text.parse().map(Self).or(Err("it must be an IP address, such as 127.0.0.1")),
        }
    }
}
