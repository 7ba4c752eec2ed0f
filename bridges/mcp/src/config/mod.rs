//! The adapter's settings: one YAML file, and the parts in the home's `mcp.d`.
//!
//! What is wrong with a file is an error. What is wrong with its surroundings, such as a variable
//! that is not set, stops only the source that needs it. Both name their line.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fmt, fs};

use kith_identity::file;
use kith_node::{AgentId, Credentials, Home};
use kith_relay::Web;
use kith_xprotocol::json;
use kith_xprotocol::store::Party;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_saphyr::{Spanned, UserMessageFormatter};

mod remote;
mod source;
mod written;

pub(crate) use remote::{RemoteAddress, RemoteConfig};
pub(crate) use source::{Connector, HttpServer, Program, SourceConfig};
use written::{File, Part, Transport};

const DEFAULT_REFRESH: Duration = Duration::from_secs(300);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(300);
const DEFAULT_RECONNECT: Duration = Duration::from_secs(5);
const DEFAULT_SSE_PORT: u16 = 8765;
const LONGEST_SPAN: Duration = Duration::from_secs(24 * 3600);
const MAX_NAME_LEN: usize = 64;
const SCRIPTS: [&str; 9] = ["py", "js", "mjs", "cjs", "ts", "rb", "php", "sh", "jar"];

/// Everything that the files say.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The key to give a home that has none.
    pub key_file: Option<PathBuf>,
    /// Where MCP clients are served, besides the local API.
    pub listen: Option<SocketAddr>,
    /// Where the catalogue is published.
    pub well_known: Option<SocketAddr>,
    /// How the daemon logs, if the file says.
    pub logging: Option<Logging>,
    /// What cannot be done as it is written, but stops no source.
    pub warnings: Vec<String>,
    pub(crate) display_name: Option<String>,
    pub(crate) delegation: Option<Delegation>,
    pub(crate) relays: Vec<String>,
    pub(crate) reconnect: Duration,
    pub(crate) sources: Vec<SourceConfig>,
    pub(crate) remotes: Vec<RemoteConfig>,
    pub(crate) allow_trust_changes: bool,
    home: Home,
    file: Option<PathBuf>,
}

/// A chain under which the agent acts, and the root that it must have.
#[derive(Clone)]
pub(crate) struct Delegation {
    pub(crate) credentials: Credentials,
    pub(crate) root: Option<AgentId>,
    pub(crate) location: Location,
}

/// The `logging` section.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the types say it")]
pub struct Logging {
    pub level: LogLevel,
    pub format: LogFormat,
    pub output: LogOutput,
}

/// The least grave thing that is logged.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "the names say it")]
#[non_exhaustive]
pub enum LogLevel {
    Debug,
    #[default]
    Info,
    Warn,
    Error,
}

/// The form of a line of the log.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "the names say it")]
#[non_exhaustive]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Where the log goes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(from = "String")]
#[allow(missing_docs, reason = "the names say it")]
#[non_exhaustive]
pub enum LogOutput {
    #[default]
    Stderr,
    Stdout,
    File(PathBuf),
}

impl From<String> for LogOutput {
    fn from(text: String) -> Self {
        match &*text {
            "stderr" => Self::Stderr,
            "stdout" => Self::Stdout,
            _ => Self::File(text.into()),
        }
    }
}

impl Config {
    /// The folder of a home's own parts. Each `.yml` there has `mcp_sources` or `xprotocol_sources`.
    pub fn parts_folder(home: &Home) -> PathBuf {
        home.path().join("mcp.d")
    }

    /// Reads `file`, if there is one, and the home's parts. Blocks.
    pub fn load(home: &Home, file: Option<&Path>) -> Result<Self, ConfigError> {
        let main = ConfigFile::of(file.unwrap_or(home.path()));
        let mut written: File = file.map(|_| main.read()).transpose()?.unwrap_or_default();
        let refresh = seconds(written.schema_refresh_interval_seconds, DEFAULT_REFRESH);
        let ttl = seconds(written.relay.event_ttl_seconds, LONGEST_SPAN);
        let first = Part {
            mcp_sources: std::mem::take(&mut written.mcp_sources),
            xprotocol_sources: std::mem::take(&mut written.xprotocol_sources),
        };
        let mut config = Self::new(home, file, &main, written)?;
        config.add(&main, first, (refresh, ttl))?;
        for origin in parts(home).iter().map(|path| ConfigFile::of(path)) {
            config.add(&origin, origin.read()?, (refresh, ttl))?;
        }
        Ok(config)
    }

    /// Reads the same files again. Blocks.
    pub(crate) fn reread(&self) -> Result<Self, ConfigError> {
        Self::load(&self.home, self.file.as_deref())
    }

    /// The names of the `mcp_sources`.
    pub fn source_names(&self) -> impl Iterator<Item = &str> {
        self.sources.iter().map(|source| &*source.name)
    }

    /// Why sources could not start now, as far as can be told without starting them. Blocks.
    pub fn obstacles(&self) -> Vec<String> {
        let obstacle = |source: &SourceConfig| match &source.connector {
            Ok(Connector::Stdio(program)) => program.locate().err(),
            connector => connector.as_ref().err().cloned(),
        };
        self.sources.iter().filter_map(obstacle).collect()
    }

    /// The files that it was read from. Blocks.
    pub fn files(&self) -> Vec<PathBuf> {
        self.file.iter().cloned().chain(parts(&self.home)).collect()
    }

    /// For each source, the program and the scripts that its command names by their paths. They
    /// need not exist. Blocks.
    pub fn scripts(&self) -> Vec<(String, PathBuf)> {
        let mut scripts = Vec::new();
        for SourceConfig { name, connector, .. } in &self.sources {
            let Ok(Connector::Stdio(Program { words, folder, .. })) = connector else { continue };
            for (index, path) in words.iter().map(|word| folder.join(word)).enumerate() {
                // Not its data, or each write to that would restart it.
                let is_code =
                    path.extension().is_some_and(|it| SCRIPTS.iter().any(|end| it == *end));
                if (index == 0 || is_code) && !path.is_dir() {
                    scripts.push((name.clone(), path));
                }
            }
        }
        scripts
    }

    fn new(
        home: &Home,
        file: Option<&Path>,
        origin: &ConfigFile,
        written: File,
    ) -> Result<Self, ConfigError> {
        let File { identity, relay, mcp_server: server, discovery, mut logging, .. } = written;
        for url in &relay.urls {
            Web::check_url(&url.value).map_err(|error| origin.at(url).error(error.cause()))?;
        }
        if let Some(host) = server.sse_host.as_ref().filter(|host| !host.value.0.is_loopback()) {
            let words = "this listener has no TLS, so give it a loopback address";
            return Err(origin.at(host).error(words));
        }
        if let Some(Logging { output: LogOutput::File(path), .. }) = &mut logging {
            *path = origin.path(path);
        }
        let mut warnings = Vec::new();
        if discovery.publish_dns {
            let words =
                "Kith cannot write to DNS. `kith mailboxes` prints the TXT record to publish";
            warnings.push(format!("{}: discovery.publish_dns: {words}", origin.0.display()));
        }
        let host = server.sse_host.map(|host| host.value).unwrap_or_default().0;
        let is_listening = server.transport.is_some_and(|it| it != Transport::Stdio);
        let well_known_host = discovery.well_known_host.unwrap_or_default().0;
        Ok(Self {
            key_file: identity.key_file.as_ref().map(|path| origin.path(path)),
            listen: is_listening
                .then_some((host, server.sse_port.unwrap_or(DEFAULT_SSE_PORT)).into()),
            well_known: discovery.well_known_port.map(|port| (well_known_host, port).into()),
            logging,
            delegation: delegation(origin, &identity).unwrap_or_else(|problem| {
                warnings.push(format!("{problem}. The agent acts for itself alone"));
                None
            }),
            warnings,
            display_name: identity.display_name,
            relays: relay.urls.into_iter().map(|url| url.value).collect(),
            reconnect: seconds(relay.reconnect_interval_seconds, DEFAULT_RECONNECT),
            sources: Vec::new(),
            remotes: Vec::new(),
            allow_trust_changes: server.allow_trust_changes,
            home: home.clone(),
            file: file.map(|_| origin.0.clone()),
        })
    }

    fn add(
        &mut self,
        origin: &ConfigFile,
        part: Part,
        (refresh, ttl): (Duration, Duration),
    ) -> Result<(), ConfigError> {
        for written in part.mcp_sources {
            check_name(origin, &written.name, self.source_names())?;
            let namespace = &written.xprotocol_namespace;
            let is_shared = |other: &&SourceConfig| other.translator.namespace == namespace.value;
            if let Some(other) = self.sources.iter().find(is_shared) {
                let words = format!("the source {} has this namespace; choose another", other.name);
                return Err(origin.at(namespace).error(words));
            }
            let is_explicit = written.capability_inference == Some(written::Inference::Explicit);
            if !is_explicit && !written.capabilities.is_empty() {
                let words =
                    "this source's `capabilities` count only with `capability_inference: explicit`";
                self.warnings.push(origin.at(&written.name).error(words).into());
            }
            self.sources.push(SourceConfig::new(origin, written, refresh)?);
        }
        for written in part.xprotocol_sources {
            check_name(origin, &written.name, self.remotes.iter().map(|remote| &*remote.name))?;
            self.remotes.push(RemoteConfig::new(origin, written, (refresh, ttl))?);
        }
        Ok(())
    }
}

/// It shows nothing that the files say, since some of that is secret.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("file", &self.file).finish_non_exhaustive()
    }
}

fn parts(home: &Home) -> Vec<PathBuf> {
    let entries = fs::read_dir(Config::parts_folder(home)).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.retain(|path| path.extension().is_some_and(|end| end == "yml" || end == "yaml"));
    paths.sort();
    paths
}

fn delegation(
    origin: &ConfigFile,
    identity: &written::Identity,
) -> Result<Option<Delegation>, ConfigError> {
    #[derive(Deserialize)]
    struct Certified {
        chain: Credentials,
    }

    let key = |key: &Spanned<String>| {
        let words = "parent_key is not a whole id or address; `kith mcp register` prints it";
        key.value.parse::<Party>().map(|party| party.0).map_err(|_| origin.at(key).error(words))
    };
    let parent = identity.parent_key.as_ref();
    let root = parent.map(key).transpose()?;
    let Some(named) = &identity.parent_delegation_event else {
        let words = "parent_key needs a parent_delegation_event, which `kith mcp register` makes";
        return parent.map_or(Ok(None), |key| Err(origin.at(key).error(words)));
    };
    let location = origin.at(named);
    let path = origin.path(named.value.as_ref());
    let unusable =
        |cause: String| location.error(format_args!("cannot use {}: {cause}", path.display()));
    let text = file::read_text(&path).map_err(|cause| unusable(cause.to_string()))?;
    let Certified { chain } = json::read(&text).map_err(|error| unusable(error.cause()))?;
    Ok(Some(Delegation { credentials: chain, root, location }))
}

fn check_name<'a>(
    origin: &ConfigFile,
    name: &Spanned<String>,
    mut others: impl Iterator<Item = &'a str>,
) -> Result<(), ConfigError> {
    if !is_plain(&name.value) || !(1..=MAX_NAME_LEN).contains(&name.value.len()) {
        let words =
            format!("a name is 1 to {MAX_NAME_LEN} letters, digits, dashes and underscores");
        return Err(origin.at(name).error(words));
    }
    match others.any(|other| other == name.value) {
        true => Err(origin.at(name).error(format_args!("another source is named {}", name.value))),
        false => Ok(()),
    }
}

fn is_plain(text: &str) -> bool {
    text.chars().all(crate::is_plain)
}

fn seconds(given: Option<NonZeroU32>, usual: Duration) -> Duration {
    given.map_or(usual, |count| Duration::from_secs(count.get().into()).min(LONGEST_SPAN))
}

/// One file, against whose folder its paths are read.
struct ConfigFile(PathBuf);

impl ConfigFile {
    fn of(path: &Path) -> Self {
        Self(std::path::absolute(path).unwrap_or_else(|_| path.to_owned()))
    }

    fn read<T: DeserializeOwned + Default>(&self) -> Result<T, ConfigError> {
        let text = file::read_text(&self.0)
            .map_err(|cause| ConfigError(format!("cannot read {}: {cause}", self.0.display())))?;
        let parsed = serde_saphyr::from_str::<Option<T>>(&text).map_err(|error| {
            // The line itself is not shown, since it may hold a secret.
            let words = error.without_snippet().render_with_formatter(&UserMessageFormatter);
            let words = words.rsplit_once(" at line ").map_or(&*words, |(cause, _)| cause);
            let words = words.replace("invalid u32", "it must be a whole number, without quotes");
            Location { file: self.0.clone(), line: error.location().map_or(1, |at| at.line()) }
                .error(words + &file::explain_unseen(&text))
        });
        parsed.map(Option::unwrap_or_default)
    }

    fn at<T>(&self, value: &Spanned<T>) -> Location {
        Location { file: self.0.clone(), line: value.referenced.line() }
    }

    fn path(&self, written: &Path) -> PathBuf {
        match written.strip_prefix("~").ok().zip(env::home_dir()) {
            Some((rest, home)) => home.join(rest),
            None => self.0.parent().unwrap_or(&self.0).join(written),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Location {
    file: PathBuf,
    line: u64,
}

impl Location {
    pub(crate) fn error(&self, words: impl fmt::Display) -> ConfigError {
        ConfigError(format!("{}, line {}: {words}", self.file.display(), self.line))
    }
}

/// What is wrong with a file, and on which line.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl From<ConfigError> for String {
    fn from(error: ConfigError) -> Self {
        error.0
    }
}
