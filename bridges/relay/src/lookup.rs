//! From a domain to its endpoint: the cache, DNS, the well-known URL, and then the directories.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use hickory_resolver::Resolver;
use hickory_resolver::proto::rr::RData;
use kith_node::{Changes, ErrorCode, Node, UnixTime, XpError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use url::Url;

use crate::client::Client;
use crate::record::WELL_KNOWN;
use crate::{DirectoryConfig, Domain, Record, Web};

const SPACE: &str = "kith.endpoints";
const DNS_TIME: Duration = Duration::from_secs(8);
const MAX_RECORD_BYTES: usize = 16 * 1024;
/// How long a record is cached: as DNS says, within these bounds, and from elsewhere for an hour.
const CACHE_TIMES: (Duration, Duration) = (Duration::from_secs(60), Duration::from_secs(24 * 3600));
const DEFAULT_CACHE_TIME: Duration = Duration::from_secs(3600);

/// How a node finds endpoints, and whose certificates it believes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LookupConfig {
    /// Certificate authorities in PEM, to trust besides the system's.
    pub ca_file: Option<PathBuf>,
    /// Directories to try, in order. None is built in.
    pub directories: Vec<DirectoryConfig>,
}

/// A domain's record, and where it was found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "FoundEndpoint")]
#[non_exhaustive]
pub struct Found {
    /// Where the domain's endpoint is, and its key.
    #[serde(flatten)]
    pub record: Record,
    /// The source that gave the record.
    pub source: Source,
    /// Whether the record comes from the cache.
    pub cached: bool,
    /// When the cached record goes stale. A time in the past means that no source answers now.
    pub fresh_until: UnixTime,
}

/// Where a record came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "LookupSource")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub enum Source {
    Dns,
    WellKnown,
    Directory,
}

impl Web {
    /// Finds a domain's endpoint. Pass only a domain that the operator has named, never a peer's.
    pub async fn find(
        &self,
        node: &Node,
        domain: &Domain,
        skip_cache: bool,
    ) -> Result<Found, XpError> {
        let name = domain.to_string();
        let cached = node.core().record::<Found>(SPACE, &name).await?.filter(|_| !skip_cache);
        let cached = cached.map(|it| Found { cached: true, ..it });
        if let Some(found) = cached.as_ref().filter(|found| found.fresh_until > UnixTime::now()) {
            return Ok(found.clone());
        }
        match self.ask(node, domain).await {
            Ok(found) => {
                node.core().apply(Changes::default().put(SPACE, name, &found)).await?;
                Ok(found)
            }
            Err(failures) => cached.ok_or_else(|| {
                let why = failures.join(". ");
                let words = format!("{domain} has no endpoint that can be found. {why}");
                XpError::new(ErrorCode::EntityNotFound, words)
            }),
        }
    }

    /// Tries each source in turn, and says of each why it failed if all do.
    async fn ask(&self, node: &Node, domain: &Domain) -> Result<Found, Vec<String>> {
        let client = &self.0.client;
        let mut failures = Vec::new();
        let mut judge = |source, location: &str, answer: Result<(Record, Duration), String>| {
            let found = answer.and_then(|(record, time)| {
                let record = record.checked(domain.is_loopback() || source == Source::Directory)?;
                Ok(Found { record, source, cached: false, fresh_until: UnixTime::now() + time })
            });
            found.inspect_err(|cause| failures.push(format!("{location}: {cause}"))).ok()
        };
        if let Some(name) = domain.dns_name().map(|name| format!("_xp.{name}."))
            && let Some(found) = judge(Source::Dns, &format!("TXT at {name}"), ask_dns(&name).await)
        {
            return Ok(found);
        }
        for scheme in ["https"].into_iter().chain(domain.is_loopback().then_some("http")) {
            let url = format!("{scheme}://{domain}{WELL_KNOWN}");
            if let Some(found) = judge(Source::WellKnown, &url, ask_web(client, &url).await) {
                return Ok(found);
            }
        }
        for directory in &self.0.directories {
            let listed = directory.find(node, client, domain).await;
            let answer = listed.map(|record| (record, DEFAULT_CACHE_TIME));
            if let Some(found) = judge(Source::Directory, &directory.location, answer) {
                return Ok(found);
            }
        }
        Err(failures)
    }
}

async fn ask_dns(name: &str) -> Result<(Record, Duration), String> {
    let asking = async { Resolver::builder_tokio()?.build()?.txt_lookup(name).await };
    let answer = timeout(DNS_TIME, asking).await.map_err(|_| "the resolver does not answer")?;
    let answer = answer.map_err(|error| {
        if error.is_no_records_found() { "there is none".to_owned() } else { error.to_string() }
    })?;
    let texts = answer.answers().iter().filter_map(|record| match &record.data {
        RData::TXT(txt) => String::from_utf8(txt.txt_data.concat()).ok(),
        _ => None,
    });
    let time = answer.valid_until().saturating_duration_since(Instant::now());
    Ok((Record::from_txt(&Vec::from_iter(texts))?, time.clamp(CACHE_TIMES.0, CACHE_TIMES.1)))
}

async fn ask_web(client: &Client, url: &str) -> Result<(Record, Duration), String> {
    let url = Url::parse(url).map_err(|cause| cause.to_string())?;
    let text = client.get(&url, MAX_RECORD_BYTES).await.map_err(|cause| cause.to_string())?;
    Ok((Record::from_well_known(&text)?, DEFAULT_CACHE_TIME))
}
