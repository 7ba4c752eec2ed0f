//! One of the `mcp_sources`.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsString;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::header::{AUTHORIZATION, HeaderName, HeaderValue};
use serde_saphyr::Spanned;
use url::Url;

use super::written::{self, Auth, AuthType, Inference, Transport};
use super::{ConfigError, ConfigFile, DEFAULT_TIMEOUT, Location, seconds};
use crate::translate::Translator;

/// All that a child inherits: what a program needs to find itself and its files.
const INHERITED: &[&str] = cfg_select! {
    windows => { &["PATH", "PATHEXT", "SYSTEMROOT", "APPDATA", "LOCALAPPDATA", "USERPROFILE", "TEMP"] }
    _ => { &["PATH", "HOME", "USER", "LOGNAME", "SHELL", "LANG", "LC_ALL", "TZ", "TMPDIR"] }
};

#[derive(Clone, PartialEq)]
pub(crate) struct SourceConfig {
    pub(crate) name: String,
    pub(crate) transport: &'static str,
    /// How to reach the server, or why it cannot be reached until the daemon's environment changes.
    pub(crate) connector: Result<Connector, String>,
    pub(crate) translator: Translator,
    pub(crate) has_resources: bool,
    pub(crate) has_prompts: bool,
    pub(crate) calls_per_minute: Option<NonZeroU32>,
    pub(crate) refresh: Duration,
    /// How long it may be silent about a request.
    pub(crate) timeout: Duration,
    pub(crate) is_disclosed: bool,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Connector {
    Stdio(Program),
    Http(HttpServer),
    Sse(HttpServer),
}

#[derive(Clone, PartialEq)]
pub(crate) struct Program {
    /// The program's name, and then its arguments.
    pub(crate) words: Vec<String>,
    pub(crate) env: BTreeMap<OsString, OsString>,
    pub(crate) folder: PathBuf,
    location: Location,
}

#[derive(Clone, PartialEq)]
pub(crate) struct HttpServer {
    pub(crate) url: Url,
    pub(crate) credential: Option<(HeaderName, HeaderValue)>,
    /// A client certificate and its key, in PEM.
    pub(crate) identity: Option<[PathBuf; 2]>,
    pub(crate) ca_file: Option<PathBuf>,
}

/// The outer error is a mistake in the file. The inner one is in the environment, such as an unset
/// variable.
type Usable<T> = Result<Result<T, ConfigError>, ConfigError>;

impl SourceConfig {
    pub(super) fn new(
        origin: &ConfigFile,
        written: written::Source,
        refresh: Duration,
    ) -> Result<Self, ConfigError> {
        let implied = if written.url.is_some() { Transport::Http } else { Transport::Stdio };
        let (transport, connector) = match written.transport.unwrap_or(implied) {
            Transport::Stdio => ("stdio", Program::new(origin, &written)?.map(Connector::Stdio)),
            Transport::Http => ("http", HttpServer::new(origin, &written)?.map(Connector::Http)),
            Transport::Sse => ("sse", HttpServer::new(origin, &written)?.map(Connector::Sse)),
        };
        let is_explicit = written.capability_inference == Some(Inference::Explicit);
        let mut translator = Translator::new(written.xprotocol_namespace.value);
        let score = |given: Option<Spanned<f64>>, usual| match given {
            Some(it) if !(0.0..=1.0).contains(&it.value) => {
                Err(origin.at(&it).error("a score is from 0 to 1"))
            }
            given => Ok(given.map_or(usual, |it| it.value)),
        };
        translator.threshold = score(written.description_quality_threshold, translator.threshold)?;
        translator.floor = score(written.description_quality_floor, translator.floor)?;
        translator.server = written.name.value.clone();
        translator.capabilities = is_explicit.then_some(written.capabilities);
        translator.overrides = written.schema_overrides;
        translator.allowlist = written.tool_allowlist;

        // Whoever lists what may be used does not expect a second way in.
        let is_open = translator.allowlist.is_none();
        Ok(Self {
            name: written.name.value,
            transport,
            connector: connector.map_err(String::from),
            translator,
            has_resources: written.resources.unwrap_or(is_open),
            has_prompts: written.prompts.unwrap_or(is_open),
            calls_per_minute: written.rate_limit.map(|limit| limit.requests_per_minute),
            refresh: seconds(written.schema_refresh_interval_seconds, refresh),
            timeout: seconds(written.timeout_seconds, DEFAULT_TIMEOUT),
            is_disclosed: written.disclose.unwrap_or(true),
        })
    }

    pub(crate) fn site(&self) -> Option<&HttpServer> {
        match &self.connector {
            Ok(Connector::Http(site) | Connector::Sse(site)) => Some(site),
            _ => None,
        }
    }
}

impl Program {
    fn new(origin: &ConfigFile, written: &written::Source) -> Usable<Self> {
        let url = written.url.as_ref().map(|it| origin.at(it));
        if let Some(stray) = url.or(written.auth.as_ref().map(|it| origin.at(it))) {
            return Err(stray.error("`url` and `auth` are for the transports http and sse"));
        }
        let Some(command) = &written.command else {
            let words = "this source needs a `command`, or a `url`";
            return Err(origin.at(&written.name).error(words));
        };
        let location = origin.at(command);
        let mut words = shlex::split(&command.value)
            .filter(|words| !words.is_empty())
            .ok_or_else(|| location.error("the command is empty, or has an unclosed quote"))?;
        words.extend(written.args.iter().cloned());

        let inherited =
            INHERITED.iter().filter_map(|name| Some(Ok((name.into(), env::var_os(name)?))));
        let given = written.env.iter().map(|(name, value)| {
            let expanded = expand(&value.value).map_err(|name| unset(&origin.at(value), name))?;
            Ok((name.into(), expanded.into()))
        });
        let folder = origin.path(written.cwd.as_deref().unwrap_or(".".as_ref()));
        let env = inherited.chain(given).collect::<Result<_, _>>();
        Ok(env.map(|env| Self { words, env, folder, location }))
    }

    /// The file to run. Blocks.
    pub(crate) fn locate(&self) -> Result<PathBuf, String> {
        let name = Path::new(&self.words[0]);
        if !self.folder.is_dir() {
            return Err(self.failure(format_args!("{} is not a folder", self.folder.display())));
        }
        let folders = match (name.components().count(), self.env.get(&OsString::from("PATH"))) {
            (1, Some(path)) => env::split_paths(path).collect(),
            _ => vec![PathBuf::new()],
        };
        let paths = folders.iter().map(|folder| self.folder.join(folder).join(name));
        let mut paths = paths.flat_map(|path| {
            let ends: &[&str] = if cfg!(windows) { &["exe", "cmd", ""] } else { &[""] };
            ends.iter().map(move |end| path.with_added_extension(end))
        });
        let words = "there is no such program. Install it, or give its whole path";
        paths.find(|path| path.is_file()).ok_or_else(|| self.failure(words))
    }

    pub(crate) fn failure(&self, cause: impl std::fmt::Display) -> String {
        self.location.error(format_args!("cannot run {:?}: {cause}", self.words[0])).into()
    }
}

impl HttpServer {
    fn new(origin: &ConfigFile, written: &written::Source) -> Usable<Self> {
        if let Some(command) = &written.command {
            return Err(origin.at(command).error("`command` is for the transport stdio"));
        }
        let Some(text) = &written.url else {
            return Err(origin.at(&written.name).error("this source needs a `url`"));
        };
        let is_fit =
            |url: &Url| ["http", "https"].contains(&url.scheme()) && !url.authority().contains('@');
        let Some(url) = Url::parse(&text.value).ok().filter(is_fit) else {
            let words = "a url is like https://example.com/mcp; credentials go under `auth`";
            return Err(origin.at(text).error(words));
        };
        let ca_file = written.ca_file.as_ref().map(|path| origin.path(path));
        let site = Self { url, credential: None, identity: None, ca_file };
        match &written.auth {
            Some(auth) => site.authenticated(origin, auth),
            None => Ok(Ok(site)),
        }
    }

    fn authenticated(self, origin: &ConfigFile, auth: &Spanned<Auth>) -> Usable<Self> {
        let needs = |what| origin.at(auth).error(format_args!("this type of auth needs {what}"));
        let Auth { r#type, token_env, header, certificate, private_key } = &auth.value;
        let (header, scheme) = match r#type {
            AuthType::Bearer => (AUTHORIZATION, "Bearer "),
            AuthType::ApiKey => {
                let header = header.as_deref().unwrap_or("x-api-key").parse();
                (header.map_err(|_| needs("a `header` that is a header's name"))?, "")
            }
            AuthType::ClientCertificate => {
                let files = certificate.as_ref().zip(private_key.as_ref());
                let files: [_; 2] =
                    files.ok_or_else(|| needs("`certificate` and `private_key`"))?.into();
                let identity = Some(files.map(|path| origin.path(path)));
                return Ok(Ok(Self { identity, ..self }));
            }
        };
        let variable = token_env.as_ref().ok_or_else(|| needs("`token_env`"))?;
        let location = origin.at(variable);
        let name = &variable.value;
        let token = env::var(name).ok().filter(|token| !token.trim().is_empty());
        Ok(token.ok_or_else(|| unset(&location, name)).and_then(|token| {
            let mut value = HeaderValue::try_from(format!("{scheme}{}", token.trim()))
                .map_err(|_| location.error(format_args!("{name} holds what no header may")))?;
            value.set_sensitive(true);
            Ok(Self { credential: Some((header, value)), ..self })
        }))
    }

    /// As much of its URL as may be shown, since a path or a query can hold a key.
    pub(crate) fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }
}

/// Puts the daemon's variables in place of each `${NAME}`, or gives the name of one that is not set.
/// `$${` stands for `${` itself.
fn expand(mut text: &str) -> Result<String, &str> {
    let mut expanded = String::new();
    while let Some((before, rest)) = text.split_once("${") {
        text = match (before.strip_suffix('$'), rest.split_once('}')) {
            (None, Some((name, rest))) => {
                expanded += &[before, &env::var(name).or(Err(name))?].concat();
                rest
            }
            (unescaped, _) => {
                expanded += &[unescaped.unwrap_or(before), "${"].concat();
                rest
            }
        };
    }
    Ok(expanded + text)
}

fn unset(location: &Location, name: &str) -> ConfigError {
    location.error(format_args!("the variable {name} is not set. Set it where the daemon starts"))
}
