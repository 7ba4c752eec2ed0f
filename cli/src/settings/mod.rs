//! The daemon's settings: `config.toml`, under the flags of `kith up` and those remembered from
//! earlier runs.

use std::fmt;
use std::io::ErrorKind;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use ipnet::IpNet;
use kith_api::DaemonConfig;
use kith_identity::file;
use kith_mcp::{Config as McpConfig, LogFormat, Logging};
use kith_node::{Config, Home, Limits, MailboxConfig, PeerAddress, StartError};
use kith_relay::{EndpointConfig, LookupConfig};
use serde::Deserialize;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer, StrDeserializer};
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};
use toml::de::{DeTable, DeValue};

mod remembered;

use remembered::{Flag, Remembered};

const FILE: &str = "config.toml";

/// Each flag is also a key of `config.toml`, spelt with `-` or `_`.
#[derive(Debug, Default, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// Where to listen for peers; repeatable [default: every interface, port 7420 if it is free]
    #[arg(long, value_name = "IP:PORT")]
    #[serde(deserialize_with = "one_or_many")]
    listen: Vec<SocketAddr>,
    /// Where to serve the REST API [default: 127.0.0.1, port 7421 if it is free]
    #[arg(long, value_name = "IP:PORT")]
    pub(crate) api: Option<SocketAddr>,
    /// A node to stay connected to; repeatable, and remembered until others are given
    #[arg(long, value_name = "HOST:PORT")]
    #[serde(deserialize_with = "one_or_many")]
    peer: Vec<PeerAddress>,
    /// Relay for every node, and not only for contacts; remembered
    #[arg(long)]
    relay: bool,
    /// Hold mail for contacts while they are away; remembered
    #[arg(long = "mailbox")]
    #[serde(skip)]
    holds_mail: bool,
    /// Turn off a flag that is remembered from an earlier start; repeatable
    #[arg(long, value_name = "FLAG", value_delimiter = ',')]
    #[serde(skip)]
    forget: Vec<Flag>,
    /// The flags that the home remembers, with this run's among them.
    #[arg(skip)]
    #[serde(skip)]
    remembered: Remembered,
    /// What the home remembered before this run.
    #[arg(skip)]
    #[serde(skip)]
    remembered_before: Remembered,
    /// Do not look for peers on the LAN
    #[arg(long)]
    #[serde(alias = "no-mdns")]
    no_mdns: bool,
    /// Do not ask the router to forward a port
    #[arg(long)]
    #[serde(alias = "no-port-mapping")]
    no_port_mapping: bool,
    /// Treat a range as globally routable; repeatable
    #[arg(long, value_name = "CIDR")]
    #[serde(alias = "public-range", deserialize_with = "one_or_many")]
    public_range: Vec<IpNet>,
    /// The YAML file of MCP servers to offer, and of agents to use as tools
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "mcp-config")]
    pub(crate) mcp_config: Option<PathBuf>,
    /// Log a line of JSON for each event, in place of text
    #[arg(long)]
    #[serde(alias = "log-json")]
    log_json: bool,
    #[arg(skip)]
    #[serde(alias = "heartbeat-secs")]
    heartbeat_secs: Option<u64>,
    #[arg(skip)]
    #[serde(alias = "retest-secs")]
    retest_secs: Option<u64>,
    #[arg(skip)]
    limits: Limits,
    #[arg(skip)]
    #[serde(deserialize_with = "flag_or_table")]
    mailbox: Option<MailboxConfig>,
    #[arg(skip)]
    pub(crate) endpoint: Option<EndpointConfig>,
    #[arg(skip)]
    pub(crate) lookup: LookupConfig,
    #[cfg(feature = "xslap")]
    #[arg(skip)]
    pub(crate) xslap: kith_xslap::Config,
    #[cfg(feature = "axp")]
    #[arg(skip)]
    pub(crate) axp: kith_axp::Config,
}

impl Settings {
    /// These flags and the remembered ones, over the home's `config.toml`. Peers and ranges add to the file's.
    pub(crate) fn over_file(self, home: &Home) -> Result<Self> {
        let saved = Self::read(home)?;
        let given = Remembered { relay: self.relay, mailbox: self.holds_mail, peers: self.peer };
        let remembered_before = Remembered::load(home)?;
        let remembered = remembered_before.updated(&self.forget, given);
        Ok(Self {
            listen: if self.listen.is_empty() { saved.listen } else { self.listen },
            api: self.api.or(saved.api),
            peer: [saved.peer, remembered.peers.clone()].concat(),
            relay: remembered.relay || saved.relay,
            holds_mail: remembered.mailbox,
            remembered,
            remembered_before,
            log_json: self.log_json || saved.log_json,
            no_mdns: self.no_mdns || saved.no_mdns,
            no_port_mapping: self.no_port_mapping || saved.no_port_mapping,
            public_range: [saved.public_range, self.public_range].concat(),
            mcp_config: self.mcp_config.or(saved.mcp_config.map(|path| home.path().join(path))),
            ..saved
        })
    }

    /// Saves the flags that the next start takes over. The caller's node must hold the home.
    pub(crate) fn remember(&self, home: &Home) {
        if self.remembered == self.remembered_before {
            self.remembered_flags().inspect(|flags| tracing::info!("remembered flags: {flags}"));
            return;
        }
        if let Some(flags) = self.remembered_before.describe() {
            tracing::info!("this start changes the remembered flags, which were {flags}");
        }
        if let Err(error) = self.remembered.save(home) {
            tracing::warn!("the next start will not remember these flags: {error:#}");
        }
    }

    /// The remembered flags as they would be typed, if there are any.
    pub(crate) fn remembered_flags(&self) -> Option<String> {
        self.remembered.describe()
    }

    /// Refuses what a daemon would, before anything is started.
    pub(crate) fn check(&self, home: &Home) -> Result<()> {
        self.node().check().map_err(|error| Self::place(error, home))?;
        #[cfg(feature = "xslap")]
        self.xslap.check(home)?;
        #[cfg(feature = "axp")]
        self.axp.check()?;
        Ok(self.api.map_or(Ok(()), kith_api::Server::check)?)
    }

    /// The certificate authorities to believe besides the system's.
    #[cfg(feature = "axp")]
    pub(crate) fn ca_file(&self, home: &Home) -> Option<PathBuf> {
        self.lookup.ca_file.as_ref().map(|path| home.path().join(path))
    }

    pub(crate) fn logging(&self, mcp: &McpConfig) -> Option<Logging> {
        let mut logging = mcp.logging.clone();
        if self.log_json {
            logging.get_or_insert_default().format = LogFormat::Json;
        }
        logging
    }

    /// Keeps a node to this machine, whatever the file says, with a relay of its own.
    pub(crate) fn for_development(self, relay: SocketAddr) -> Self {
        Self {
            listen: vec![(relay.ip(), 0).into()],
            peer: Vec::new(),
            no_mdns: true,
            no_port_mapping: true,
            endpoint: Some(EndpointConfig::new(relay)),
            ..self
        }
    }

    pub(crate) fn read(home: &Home) -> Result<Self> {
        let path = home.path().join(FILE);
        let text = match file::read_text(&path) {
            Ok(text) => text,
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                String::new()
            }
            Err(error) => bail!("cannot read {}: {error}", path.display()),
        };
        let settings = DeTable::parse(&text).and_then(|mut table| {
            table.get_mut().iter_mut().for_each(|(_, value)| trim(value.get_mut()));
            Self::deserialize(toml::de::Deserializer::from(table))
        });
        settings.map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            let line = before.matches('\n').count();
            let source = text.lines().nth(line).unwrap_or_default().trim();
            let cause = error.message().to_owned() + &file::explain_unseen(&text);
            anyhow!("{}, line {} ({source:.80}): {cause}", path.display(), line + 1)
        })
    }

    /// Says where a setting that is out of range was written.
    fn place(error: StartError, home: &Home) -> anyhow::Error {
        let (StartError::OutOfRange { key, .. }, path) = (&error, home.path().join(FILE)) else {
            return error.into();
        };
        let name = key.rsplit('.').next().unwrap_or(key);
        let text = file::read_text(&path).unwrap_or_default();
        let sets_it = |line: &str| {
            line.split('#').next().is_some_and(|code| code.replace('-', "_").contains(name))
        };
        match text.lines().position(sets_it) {
            Some(at) => anyhow!("{}, line {}: {error}", path.display(), at + 1),
            None => error.into(),
        }
    }

    pub(crate) fn daemon(&self, mcp: McpConfig) -> DaemonConfig {
        let mut config = DaemonConfig::default();
        config.api = self.api;
        config.endpoint = self.endpoint.clone();
        config.lookup = self.lookup.clone();
        config.mcp = Some(mcp);
        #[cfg(feature = "xslap")]
        config.xslap.clone_from(&self.xslap);
        #[cfg(feature = "axp")]
        config.axp.clone_from(&self.axp);
        config
    }

    pub(crate) fn node(&self) -> Config {
        let mut config = Config::default();
        config.listen = self.listen.clone();
        config.peers = self.peer.clone();
        config.peers.sort();
        config.peers.dedup();
        config.public_ranges = self.public_range.clone();
        config.heartbeat = self.heartbeat_secs.map_or(config.heartbeat, Duration::from_secs);
        config.retest = self.retest_secs.map_or(config.retest, Duration::from_secs);
        config.relay = self.relay;
        config.mdns = !self.no_mdns;
        config.port_mapping = !self.no_port_mapping;
        let is_implied = self.holds_mail || self.endpoint.is_some();
        config.mailbox = self.mailbox.clone().or_else(|| is_implied.then(MailboxConfig::default));
        config.limits = self.limits.clone();
        config
    }
}

/// Takes stray spaces off every string.
fn trim(value: &mut DeValue<'_>) {
    match value {
        DeValue::String(text) => *text = text.trim().to_owned().into(),
        DeValue::Array(items) => items.iter_mut().for_each(|item| trim(item.get_mut())),
        DeValue::Table(table) => table.iter_mut().for_each(|(_, item)| trim(item.get_mut())),
        _ => {}
    }
}

/// Unlike an untagged enum, this keeps the reason why a value is wrong.
fn one_or_many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct OneOrMany<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMany<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a string, or a list of strings")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
            Ok(vec![T::deserialize(StrDeserializer::new(text))?])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
            Vec::deserialize(SeqAccessDeserializer::new(items))
        }
    }

    deserializer.deserialize_any(OneOrMany(PhantomData))
}

/// `true` is the table with its defaults.
fn flag_or_table<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<MailboxConfig>, D::Error> {
    struct FlagOrTable;

    impl<'de> Visitor<'de> for FlagOrTable {
        type Value = Option<MailboxConfig>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("true, false or a table")
        }

        fn visit_bool<E: de::Error>(self, is_on: bool) -> Result<Self::Value, E> {
            Ok(is_on.then(MailboxConfig::default))
        }

        fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Self::Value, A::Error> {
            MailboxConfig::deserialize(MapAccessDeserializer::new(table)).map(Some)
        }
    }

    deserializer.deserialize_any(FlagOrTable)
}
