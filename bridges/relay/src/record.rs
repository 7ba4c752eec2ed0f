//! Domains, and what they say of their endpoints.

use std::fmt;
use std::str::FromStr;

use kith_node::{Address, ErrorCode, Node, XpError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

pub(crate) const WELL_KNOWN: &str = "/.well-known/xprotocol-endpoint";
const VERSION: &str = "xp1";
const MAX_ENDPOINTS: usize = 8;

/// The host of `xp://example.com`, in lower-case ASCII, with a port if it was given one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(into = "String", try_from = "String")]
pub struct Domain {
    host: Host,
    port: Option<u16>,
}

impl Domain {
    /// What marks a name as a domain, where it could also be an agent.
    pub const SCHEME: &str = "xp://";

    /// The namespace of kinds that it owns: `acme` of `acme.com`.
    ///
    /// A longer name owns none, or anyone with a domain could make `acme.` a part of it.
    pub fn namespace(&self) -> Option<&str> {
        let (first, rest) = self.dns_name()?.split_once('.')?;
        (!rest.contains('.') && first != "xp").then_some(first)
    }

    fn of(url: &Url) -> Option<Self> {
        Some(Self { host: url.host()?.to_owned(), port: url.port() })
    }

    /// Its name, if DNS can speak for it: a port is for one server alone.
    pub(crate) fn dns_name(&self) -> Option<&str> {
        match &self.host {
            Host::Domain(name) if self.port.is_none() && !self.is_loopback() => Some(name),
            _ => None,
        }
    }

    pub(crate) fn is_loopback(&self) -> bool {
        is_loopback(&self.host)
    }
}

fn is_loopback(host: &Host<impl AsRef<str>>) -> bool {
    match host {
        Host::Domain(name) => name.as_ref() == "localhost",
        Host::Ipv4(ip) => ip.is_loopback(),
        Host::Ipv6(ip) => ip.is_loopback(),
    }
}

fn is_fit(url: &Url, is_local: bool) -> bool {
    // The HTTP client would send them as a login.
    if !url.username().is_empty() || url.password().is_some() {
        return false;
    }
    match url.host().is_some_and(|host| is_loopback(&host)) {
        true => is_local && ["wss", "https", "ws", "http"].contains(&url.scheme()),
        false => ["wss", "https"].contains(&url.scheme()),
    }
}

/// The domain of a relay's URL that the operator gave, and the URLs to try for it.
pub(crate) fn read_url(text: &str) -> Result<(Domain, Vec<String>), XpError> {
    let read = |url: Url| {
        let domain = Domain::of(&url)?;
        let usual = url.join(if url.scheme().starts_with("ws") { "v1" } else { "v1/events" }).ok();
        let usual = usual.filter(|_| url.path() == "/");
        Some((domain, [url].into_iter().chain(usual).map(String::from).collect()))
    };
    Url::parse(text.trim()).ok().filter(|url| is_fit(url, true)).and_then(read).ok_or_else(|| {
        let words = "a relay's URL is like wss://relay.example.com/v1";
        XpError::new(ErrorCode::FieldInvalidType, words)
    })
}

impl FromStr for Domain {
    type Err = XpError;

    fn from_str(text: &str) -> Result<Self, XpError> {
        let bare = text.trim().trim_start_matches(Self::SCHEME);
        let bare = bare.trim_end_matches('/').trim_end_matches('.');
        let url = Url::parse(&format!("https://{bare}")).ok();
        let url = url.filter(|_| !bare.contains(['/', '\\', '@', '?', '#']));
        let words = "a domain is like xp://example.com, with no other scheme and no path";
        let unfit = || XpError::new(ErrorCode::FieldInvalidType, words);
        url.as_ref().and_then(Self::of).ok_or_else(unfit)
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host.fmt(f)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl From<Domain> for String {
    fn from(domain: Domain) -> Self {
        domain.to_string()
    }
}

impl TryFrom<String> for Domain {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map_err(|error: XpError| error.cause())
    }
}

/// Where an endpoint is, and the keys that it must prove.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Record {
    /// The endpoint's URLs, best first.
    pub endpoints: Vec<String>,
    /// The endpoint's key, which also owns its domain's namespace.
    pub public_key: Address,
    /// The endpoint's post-quantum key, if it has one and `public_key` is classical.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hybrid_key: Option<Address>,
}

#[derive(Serialize, Deserialize)]
struct WellKnown {
    version: String,
    endpoint: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    fallbacks: Vec<String>,
    public_key: Address,
    hybrid_key: Option<Address>,
}

impl Record {
    /// The text of a TXT record at `_xp.DOMAIN` that says this of the first URL.
    pub fn to_txt(&self) -> String {
        let hybrid = self.hybrid_key.map(|key| format!(" pqkey={key}")).unwrap_or_default();
        let url = self.endpoints.first().map_or("", |url| url);
        format!("v={VERSION} endpoint={url} key={}{hybrid}", self.public_key)
    }

    pub(crate) fn of(node: &Node, url: String) -> Self {
        Self {
            endpoints: vec![url],
            public_key: node.core().classical_address(),
            hybrid_key: Some(Address::Hybrid(node.agent_id())),
        }
    }

    /// Reads a domain's TXT records. They may give several URLs, but only one key.
    pub(crate) fn from_txt(texts: &[String]) -> Result<Self, &'static str> {
        let read = |text: &String| {
            let field = |name| text.split_whitespace().find_map(|pair| pair.strip_prefix(name));
            let record = Self {
                endpoints: vec![field("endpoint=")?.to_owned()],
                public_key: field("key=")?.parse().ok()?,
                hybrid_key: field("pqkey=").map(str::parse).transpose().ok()?,
            };
            let priority =
                field("priority=").map_or(Some(0), |number| number.parse::<u16>().ok())?;
            (field("v=")? == VERSION).then_some((priority, record))
        };
        let mut records: Vec<_> = texts.iter().filter_map(read).collect();
        records
            .sort_by(|(a, first), (b, second)| (a, &first.endpoints).cmp(&(b, &second.endpoints)));
        let mut records = records.into_iter().map(|(_, record)| record);
        let first = records.next().ok_or("no record there is like `v=xp1 endpoint=… key=…`")?;
        records.try_fold(first, |mut all, next| {
            all.endpoints.extend(next.endpoints);
            let agrees = (all.public_key, all.hybrid_key) == (next.public_key, next.hybrid_key);
            agrees.then_some(all).ok_or("its records name different keys")
        })
    }

    pub(crate) fn from_well_known(text: &str) -> Result<Self, &'static str> {
        let known =
            serde_json::from_str::<WellKnown>(text).ok().filter(|known| known.version == VERSION);
        let WellKnown { endpoint, fallbacks, public_key, hybrid_key, .. } =
            known.ok_or("it is not an xp1 record")?;
        Ok(Self { endpoints: [vec![endpoint], fallbacks].concat(), public_key, hybrid_key })
    }

    pub(crate) fn to_well_known(&self) -> String {
        let mut urls = self.endpoints.iter().cloned();
        let known = WellKnown {
            version: VERSION.to_owned(),
            endpoint: urls.next().unwrap_or_default(),
            fallbacks: urls.collect(),
            public_key: self.public_key,
            hybrid_key: self.hybrid_key,
        };
        serde_json::to_string(&known).expect("it is JSON")
    }

    /// Keeps the URLs that have TLS. Only a record that `is_local` may point at this machine.
    pub(crate) fn checked(mut self, is_local: bool) -> Result<Self, &'static str> {
        let urls = self.endpoints.iter().filter_map(|url| Url::parse(url).ok());
        let urls = urls.filter(|url| is_fit(url, is_local));
        self.endpoints = urls.map(String::from).take(MAX_ENDPOINTS).collect();
        self.hybrid_key = self.hybrid_key.filter(|key| matches!(key, Address::Hybrid(_)));
        if self.endpoints.is_empty() {
            Err("it has no usable wss:// or https:// endpoint")
        } else {
            Ok(self)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_of_two_parts_owns_a_namespace() {
        let owned = |text: &str| text.parse::<Domain>().unwrap().namespace().map(str::to_owned);
        assert_eq!(owned("xp://Acme-Corp.com./").as_deref(), Some("acme-corp"));
        for domain in ["acme.evil.com", "xp.org", "localhost", "acme.com:8443", "10.1.2.3"] {
            assert_eq!(owned(domain), None, "{domain}");
        }
        for text in ["", "xp://a.com/path", "user@a.com", "https://a.com", "a b"] {
            assert!(text.parse::<Domain>().is_err(), "{text}");
        }
    }

    #[test]
    fn records_give_their_urls_in_order_and_must_agree_on_the_key() {
        let txt = |url: &str, key: &str, more: &str| {
            format!("v=xp1 endpoint={url} key=ed25519:{} {more}", key.repeat(64))
        };
        let texts = [
            txt("wss://a.example/v1", "a", "priority=9"),
            "v=spf1 -all".to_owned(),
            txt("wss://b.example/v1", "a", "later=field"),
            txt("ws://c.example/v1", "a", ""),
            txt("wss://user:secret@d.example/v1", "a", ""),
            txt("wss://127.0.0.1/v1", "a", ""),
        ];
        let record = Record::from_txt(&texts).unwrap().checked(false).unwrap();
        assert_eq!(record.endpoints, ["wss://b.example/v1", "wss://a.example/v1"]);
        assert_eq!(Record::from_well_known(&record.to_well_known()), Ok(record));
        assert!(Record::from_txt(&[texts[0].clone(), txt("wss://b.example", "b", "")]).is_err());
    }
}
